"""Centre lines from SVG, by svgelements, after the document has been made safe for it."""

import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.parsers import expat

import numpy as np

from lattice_jax.drawings.sketch import (
    MOST_DRAWING_BYTES,
    SAMPLES,
    Kind,
    Sketch,
    Stroke,
    blamed_on,
    check_count,
    check_nesting,
    is_loop,
    outside,
)
from lattice_jax.errors import InputError
from lattice_jax.files.text import decode, read_bytes
from lattice_jax.runtime.extras import extra

_LABEL, _MODE = (
    f"{{http://www.inkscape.org/namespaces/inkscape}}{x}" for x in ("label", "groupmode")
)
_LAYER = "data-lattice-layer"
_NO_LINES = ("text", "image", "foreignObject", "script")
# These are drawn only where they are used.
_TEMPLATES = ("symbol", "marker", "mask", "clipPath", "pattern")
_COLOURS = ("black", "red", "green", "lime", "blue", "yellow", "cyan", "magenta", "orange", "gray")
_LONGEST_ENTITY = 1000


def _name(element: ElementTree.Element) -> str:
    return element.tag.rpartition("}")[2]


def _link(element: ElementTree.Element) -> str:
    return element.get("href") or element.get("{http://www.w3.org/1999/xlink}href") or ""


def _tree(raw: bytes) -> ElementTree.Element:
    """Illustrator's entities, which abbreviate plain text, are the only ones allowed."""

    def entity(name: str, _: Any, value: str | None, *rest: Any) -> None:
        if value is None:
            raise outside(f"the entity '{name}'")
        if "&" in value or "<" in value or len(value) > _LONGEST_ENTITY:
            raise InputError(f"the entity '{name}' holds more than a short, plain text")

    # The declaration may name an encoding that an editor has since changed.
    declared = re.match(rb"\s*<\?xml[^>]*encoding=.([-\w]+)", raw)
    if declared and not declared[1].lower().startswith(b"utf") and not raw.isascii():
        raw = raw.decode(declared[1].decode(), errors="replace").encode()
    text, guard = re.sub(r"^\s*<\?xml[^>]*>", "", decode(raw)), expat.ParserCreate()
    guard.EntityDeclHandler = entity
    guard.Parse(text, True)
    root = ElementTree.fromstring(text)
    if _name(root) != "svg":
        raise InputError(f"this is not an SVG file: its root is <{_name(root)}>")
    return root


def _check_size(root: ElementTree.Element) -> None:
    """Refuse a drawing that is too large once every `use` is expanded, without expanding any."""
    known, sizes = {x.get("id"): x for x in root.iter()}, dict[int, tuple[int, int]]()

    def measured(element: ElementTree.Element, depth: int) -> tuple[int, int]:
        check_nesting(depth, "groups and `use` are")
        if id(element) not in sizes:
            children = list(element)
            if _name(element) == "use":
                if not (link := _link(element)).startswith("#"):
                    raise outside(f"<use href='{link[:60]}'>")
                if link[1:] not in known:
                    raise InputError(f"<use> refers to '{link[:60]}', which the file does not have")
                children = [known[link[1:]]]
            below = [measured(child, depth + 1) for child in children]
            own = (
                1
                + len(re.findall(r"\d+\.?\d*", element.get("d", "") + element.get("points", "")))
                // 6
            )
            sizes[id(element)] = (
                own + sum(n for n, _ in below),
                1 + max((n for _, n in below), default=0),
            )
            check_count(sizes[id(element)][0])
        return sizes[id(element)]

    check_nesting(measured(root, 0)[1], "groups and `use` are")


def _prepare(root: ElementTree.Element, sketch: Sketch) -> None:
    # The viewport is given the size of the viewBox, so that the drawing keeps its own numbers.
    box = re.split(r"[\s,]+", root.attrib.pop("viewBox", "").strip())
    if len(box) == 4:
        root.attrib |= {"width": box[2], "height": box[3]}
    space = root.tag.removesuffix("svg")
    first, styles = ElementTree.Element(f"{space}defs"), []
    for parent in list(root.iter()):
        if parent.get(_MODE) == "layer" or (parent.get("data-name") and parent in root):
            parent.set(
                _LAYER, parent.get(_LABEL) or parent.get("data-name") or parent.get("id", "")
            )
        if parent.get("clip-path") and not sketch.notes:
            sketch.notes.append("clip paths are not applied: lines are read whole")
        for child in list(parent):
            if (name := _name(child)) in (*_NO_LINES, *_TEMPLATES, "style"):
                parent.remove(child)
                sketch.ignored.update([name] * (name in _NO_LINES))
                first.extend([child] * (name in _TEMPLATES))
                styles += [child] * (name == "style")
    _scale_symbols(root, first)
    root[:0] = [*styles, first]  # svgelements applies a style only to what follows it.


def _scale_symbols(root: ElementTree.Element, templates: ElementTree.Element) -> None:
    """svgelements leaves out a symbol's viewBox, so each `use` takes it as a transform."""
    library = extra("svgelements", "reading SVG")
    symbols = {f"#{x.get('id')}": x for x in templates if _name(x) == "symbol"}
    for use in [*root.iter(), *templates.iter()]:
        symbol = symbols.get(_link(use)) if _name(use) == "use" else None
        if symbol is None or not symbol.get("viewBox"):
            continue
        sizes = (
            use.attrib.pop(x, None) or symbol.get(x) or root.get(x) for x in ("width", "height")
        )
        port = [
            library.Length(x).value(ppi=96)
            for x in (use.attrib.pop("x", 0), use.attrib.pop("y", 0), *sizes)
        ]
        box = library.Viewbox(symbol.get("viewBox"))
        fitted = library.Viewbox.viewbox_transform(
            *port, box.x, box.y, box.width, box.height, symbol.get("preserveAspectRatio")
        )
        use.set("transform", f"{use.get('transform', '')} {fitted}")
    for symbol in symbols.values():
        symbol.tag = symbol.tag.removesuffix("symbol") + "g"


def _subpaths(library: Any, shape: Any) -> Iterator[list[np.ndarray]]:
    """Curves are sampled before they are transformed, which is exact under any skew."""
    matrix, pieces = shape.transform, list[np.ndarray]()
    turn, shift = np.array([[matrix.a, matrix.b], [matrix.c, matrix.d]]), [matrix.e, matrix.f]
    for segment in shape.segments(transformed=False):
        if isinstance(segment, library.Move):
            yield pieces
            pieces = []
            continue
        if isinstance(segment, library.Linear):
            points = np.array([tuple(segment.start), tuple(segment.end)], float)
        else:
            points = np.array(segment.npoint(np.linspace(0, 1, SAMPLES + 1)), float)
        pieces.append((points @ turn + shift) * [1, -1])
    yield pieces


def _colour(library: Any, stroke: Any) -> str:
    code = stroke.hexrgb if stroke is not None and stroke.value is not None else "#000000"
    return next((name for name in _COLOURS if library.Color(name).hexrgb == code), code[1:])


def _read(path: Path, sketch: Sketch) -> None:
    library, root = extra("svgelements", "reading SVG"), _tree(read_bytes(path, MOST_DRAWING_BYTES))
    _check_size(root)
    _prepare(root, sketch)
    document = library.SVG.parse(
        io.BytesIO(ElementTree.tostring(root)), reify=False, on_error="raise"
    )
    for shape in (x for x in document.elements() if isinstance(x, library.Shape)):
        if shape.values.get("visibility") in ("hidden", "collapse"):
            sketch.ignored["hidden"] += 1
            continue
        has_line, has_fill = (
            x is not None and x.value is not None for x in (shape.stroke, shape.fill)
        )
        kind = Kind(f"{shape.values.get(_LAYER, '')}\n{_colour(library, shape.stroke)}")
        for pieces in filter(None, _subpaths(library, shape)):
            # A bare line has no inside, so it can only be meant as a line.
            if has_line or (has_fill and len(pieces) == 1 and len(pieces[0]) == 2):
                for piece in pieces:
                    sketch.add(piece, kind)
                sketch.loops += [np.concatenate(pieces)] * is_loop(pieces)
                continue
            sketch.ignored["filled shape" if has_fill else "hidden"] += 1
            if has_fill and sketch.filled is None:
                sketch.filled = pieces[0][0]


def read_svg(path: Path) -> Sketch:
    """Sections are named by layer or by colour, or by both if both vary within each other."""
    sketch = Sketch()
    with blamed_on("SVG"):
        _read(path, sketch)
    pairs = {stroke.kind: stroke.kind.layer.rpartition("\n")[::2] for stroke in sketch.strokes}
    layers = [layer for layer, _ in pairs.values()]
    names = {
        kind: colour
        if len(set(layers)) == 1 or not layer
        else layer + f" {colour}" * (layers.count(layer) > 1)
        for kind, (layer, colour) in pairs.items()
    }
    sketch.strokes = [Stroke(points, Kind(names[kind])) for points, kind in sketch.strokes]
    return sketch
