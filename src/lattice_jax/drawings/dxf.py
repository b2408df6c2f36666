"""Centre lines from DXF, by ezdxf."""

import codecs
import contextlib
import io
import logging
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lattice_jax.drawings.sketch import (
    MOST_DRAWING_BYTES,
    SAMPLES,
    Kind,
    Sketch,
    blamed_on,
    check_count,
    check_nesting,
    is_loop,
    outside,
)
from lattice_jax.errors import InputError
from lattice_jax.files.text import decode, read_bytes
from lattice_jax.runtime.extras import extra

_FILLS = ("HATCH", "MPOLYGON", "SOLID", "TRACE", "3DFACE", "MESH", "REGION", "3DSOLID", "BODY")
_BINARY = b"AutoCAD Binary DXF"


class _Shape(NamedTuple):
    pieces: list[np.ndarray]
    layers: tuple[str, ...]  # Its own layer, and then those of the blocks that it is in.
    is_closed: bool


@contextlib.contextmanager
def _silent() -> Iterator[None]:
    log = logging.getLogger("ezdxf")
    before, log.disabled = log.disabled, True
    try:
        yield
    finally:
        log.disabled = before


def _document(path: Path) -> Any:
    ezdxf, raw = extra("ezdxf", "reading DXF"), read_bytes(path, MOST_DRAWING_BYTES)
    if raw.startswith(b"AC10"):
        raise InputError("this is a DWG file; save it as DXF")
    if raw.startswith(_BINARY):
        return ezdxf.readfile(path)
    if b"\0" in raw[:4]:  # An editor has saved it again as UTF-16.
        raw = decode(raw).encode()
    raw = raw.removeprefix(codecs.BOM_UTF8).lstrip()
    if not re.search(
        rb"(?im)^\s*ENTITIES\s*$", raw := b"\n".join(map(bytes.rstrip, raw.splitlines()))
    ):
        raise InputError("this is not a DXF file: it has no ENTITIES section")
    if not re.search(rb"(?im)^\s*EOF\b", raw[-2000:]):
        raise InputError("the DXF file is cut short: it has no EOF mark")
    document, auditor = extra("ezdxf.recover", "reading DXF").read(io.BytesIO(raw))
    for fault in (
        x
        for x in auditor.fixes
        if "undefined" in x.message.lower() and "BLOCK" in x.message.upper()
    ):
        raise InputError(f"a block is used but not defined: {fault.message}")
    return document


def _pieces(entity: Any) -> list[np.ndarray] | None:
    """The entity's polylines in the coordinates of its block, or None if it is not a line."""
    kind, data = entity.dxftype(), entity.dxf
    if kind == "LINE":
        points = [data.start, data.end]
    elif kind == "CIRCLE":
        points = entity.vertices(np.linspace(0, 360, 2 * SAMPLES + 1))
    elif kind == "ARC":
        points = entity.vertices(entity.angles(SAMPLES + 1))
    elif kind == "ELLIPSE":
        points = entity.vertices(entity.params(2 * SAMPLES + 1))
    elif kind == "SPLINE":
        curve = entity.construction_tool()
        points = curve.approximate(min(max(SAMPLES, 32 * curve.count), 32 * SAMPLES))
    elif kind == "LWPOLYLINE" or (
        kind == "POLYLINE" and (entity.is_2d_polyline or entity.is_3d_polyline)
    ):
        parts = [(_pieces(part) or [])[0] for part in entity.virtual_entities()]
        return _chained(parts)
    else:
        return None
    return [np.array([tuple(point) for point in points])]


def _chained(parts: list[np.ndarray]) -> list[np.ndarray]:
    """A polyline's parts, turned to run its way, since a DXF arc is always counter-clockwise."""
    for number, part in enumerate(parts if len(parts) > 1 else ()):
        others = parts[number - 1][-1:] if number else parts[1][[0, -1]]
        start, end = np.linalg.norm(part[[0, -1], None] - others, axis=-1).min(axis=1)
        parts[number] = part[::-1] if (end < start if number else start < end) else part
    return parts


class _Reader:
    def __init__(self, document: Any) -> None:
        self.document, self.sketch = document, Sketch()
        self._blocks: dict[str, list[_Shape]] = {}

    def _is_off(self, name: str) -> bool:
        layer = self.document.layers.get(name) if name in self.document.layers else None
        return layer is not None and (layer.is_off() or layer.is_frozen())

    def _inserted(self, insert: Any, depth: int) -> Iterator[_Shape]:
        name, block = insert.dxf.name, insert.block()
        check_nesting(depth, f"the block '{name}' is")
        if block is None:
            raise InputError(f"the block '{name}' is used but not defined")
        if block.block.is_xref or block.block.is_xref_overlay:
            raise outside(f"the block '{name}'")
        if name not in self._blocks:
            self._blocks[name] = self.shapes(block, depth)
        check_count(insert.mcount * max(len(self._blocks[name]), 1))
        for copy in insert.multi_insert() if insert.mcount > 1 else [insert]:
            matrix = np.array(list(copy.matrix44().rows()))
            for pieces, layers, is_closed in self._blocks[name]:
                moved = [x @ matrix[:3, :3] + matrix[3, :3] for x in pieces]
                yield _Shape(moved, (*layers, insert.dxf.layer), is_closed)

    def shapes(self, entities: Any, depth: int) -> list[_Shape]:
        found, strokes, points = [], 0, 0
        for entity in entities:
            kind, new = entity.dxftype(), iter(list[_Shape]())
            layer = entity.dxf.get("layer", "0") if entity.dxf.is_supported("layer") else "0"
            if (entity.dxf.is_supported("invisible") and entity.dxf.invisible) or (
                layer != "0" and self._is_off(layer)
            ):
                self.sketch.ignored["hidden"] += 1
            elif kind == "INSERT":
                new = self._inserted(entity, depth + 1)
            elif pieces := _pieces(entity):
                new = iter([_Shape(pieces, (layer,), is_loop(pieces))])
            else:
                self.sketch.ignored[kind] += 1
                if kind in _FILLS and self.sketch.filled is None:
                    box = extra("ezdxf.bbox", "reading DXF").extents([entity], fast=True)
                    self.sketch.filled = np.array(tuple(box.extmin if box.has_data else (0, 0)))[:2]
            for shape in new:
                strokes, points = strokes + len(shape.pieces), points + sum(map(len, shape.pieces))
                check_count(strokes, points)
                found.append(shape)
        return found

    def read(self) -> Sketch:
        for pieces, layers, is_closed in self.shapes(self.document.modelspace(), 0):
            # Within a block, layer 0 stands for the layer that the block is put on.
            layer = next((name for name in layers if name != "0"), "0")
            if self._is_off(layer):
                self.sketch.ignored["hidden"] += 1
                continue
            if layer in self.document.layers:  # Layer names match in any letter case.
                layer = self.document.layers.get(layer).dxf.name
            for piece in pieces:
                self.sketch.add(piece, Kind(layer))
            self.sketch.loops += [np.concatenate(pieces)] * is_closed
        return self.sketch


def read_dxf(path: Path) -> Sketch:
    with _silent(), blamed_on("DXF"):
        return _Reader(_document(path)).read()
