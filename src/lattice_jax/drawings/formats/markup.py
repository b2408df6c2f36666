"""XML that is safe to read: no outside entity, no entity that swells, and no deep nesting."""

import re
from typing import Any
from xml.etree import ElementTree
from xml.parsers import expat

from lattice_jax.drawings.sketch import check_nesting, outside
from lattice_jax.errors import InputError
from lattice_jax.files.text import decode

_LONGEST_ENTITY = 1000


def name_of(element: ElementTree.Element) -> str:
    return element.tag.rpartition("}")[2]


def xml_tree(raw: bytes, root_name: str, format: str) -> ElementTree.Element:
    """Illustrator's entities, which abbreviate plain text, are the only ones allowed."""
    depth = 0

    def entity(name: str, _: int, value: str | None, *rest: Any) -> None:
        if value is None:
            raise outside(f"the entity '{name}'")
        if "&" in value or "<" in value or len(value) > _LONGEST_ENTITY:
            raise InputError(f"the entity '{name}' holds more than a short, plain text")

    def instruction(target: str, _: str) -> None:
        if target == "xml-stylesheet":
            raise outside("<?xml-stylesheet?>")

    def nest(step: int) -> None:
        nonlocal depth
        depth = depth + step
        check_nesting(depth, "elements are")

    # The declaration may name an encoding that an editor has since changed.
    declared = re.match(rb"\s*<\?xml[^>]*encoding=.([-\w]+)", raw)
    if declared and not declared[1].lower().startswith(b"utf") and not raw.isascii():
        raw = raw.decode(declared[1].decode(), errors="replace").encode()
    text = re.sub(r"^\s*<\?xml\s[^>]*>", "", decode(raw))
    guard = expat.ParserCreate()
    guard.EntityDeclHandler, guard.ProcessingInstructionHandler = entity, instruction
    guard.StartElementHandler = lambda *_: nest(1)
    guard.EndElementHandler = lambda _: nest(-1)
    guard.Parse(text, True)
    root = ElementTree.fromstring(text)
    if name_of(root) != root_name:
        raise InputError(f"this is not {format} file: its root is <{name_of(root)}>")
    return root
