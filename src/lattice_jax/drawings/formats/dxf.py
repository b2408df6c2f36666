"""Lines and filled shapes from DXF, by ezdxf."""

import codecs
import contextlib
import io
import logging
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lattice_jax.drawings.areas import enclosed
from lattice_jax.drawings.sketch import (
    MOST_DRAWING_BYTES,
    SAMPLES,
    Fill,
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

_STROKE = rb"(?:LINE|ARC|CIRCLE|ELLIPSE|SPLINE)"
_FRAME_VERTEX = 16  # This flag marks a vertex of a spline's control frame.
_BINARY = b"AutoCAD Binary DXF"


class _Shape(NamedTuple):
    pieces: list[np.ndarray]
    layers: tuple[str, ...]  # Its own layer, and then those of the blocks that it is in.
    is_filled: bool = False  # The pieces are then the rings round an area.
    width: float = 0.0


@contextlib.contextmanager
def _silent() -> Iterator[None]:
    log = logging.getLogger("ezdxf")
    before, log.disabled = log.disabled, True
    try:
        yield
    finally:
        log.disabled = before


def _check_text_size(raw: bytes) -> None:
    """Count the lines before ezdxf loads them, which takes a hundred times as long."""

    def count(names: bytes) -> int:
        return len(re.findall(rb"\n *0\n" + names + rb"\n", raw))

    corners = re.findall(rb"\nAcDbPolyline\n *90\n *(\d{1,9})\n", raw)
    polylines = count(b"VERTEX") - count(b"POLYLINE") + sum(int(n) - 1 for n in corners)
    check_count(max(count(_STROKE) + polylines, count(b"INSERT")))


def _document(path: Path) -> Any:
    ezdxf = extra("ezdxf", "reading DXF")
    raw = read_bytes(path, MOST_DRAWING_BYTES)
    if raw.startswith(b"AC10"):
        raise InputError("this is a DWG file; save it as DXF")
    if raw.startswith(_BINARY):
        check_count(len(re.findall(rb"\0(?:" + _STROKE + rb"|VERTEX|LWPOLYLINE)(?=\0)", raw)))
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
    _check_text_size(raw)
    document, auditor = extra("ezdxf.recover", "reading DXF").read(io.BytesIO(raw))
    for fault in (
        x
        for x in auditor.fixes
        if "undefined" in x.message.lower() and "BLOCK" in x.message.upper()
    ):
        raise InputError(f"a block is used but not defined: {fault.message}")
    return document


def _is_polyline(entity: Any) -> bool:
    kind = entity.dxftype()
    return kind == "LWPOLYLINE" or (
        kind == "POLYLINE" and (entity.is_2d_polyline or entity.is_3d_polyline)
    )


def _widths(entity: Any) -> set[float]:
    """The widths at the ends of a polyline's parts."""
    data = entity.dxf
    if entity.dxftype() == "LWPOLYLINE":
        pairs = entity.get_points("se")
        usual = (data.const_width,) * 2
    else:
        pairs = [(x.dxf.start_width, x.dxf.end_width) for x in entity.vertices]
        usual = data.default_start_width, data.default_end_width
    pairs = pairs if entity.is_closed else pairs[:-1]
    return {float(x) for pair in pairs for x in (pair if any(pair) else usual)}


def _rings(entity: Any) -> list[np.ndarray] | None:
    """The rings round the area that the entity fills, or None if it fills none."""
    if entity.dxftype() in ("SOLID", "TRACE"):
        return [np.array([tuple(point) for point in entity.wcs_vertices()])]
    if entity.dxftype() not in ("HATCH", "MPOLYGON"):
        return None
    paths = extra("ezdxf.path", "reading DXF").from_hatch(entity)
    return [
        np.array([tuple(point) for point in ring.flattening(1e-4 * size)])
        for path in paths
        for ring in path.sub_paths()
        if (size := np.ptp([tuple(x) for x in ring.control_vertices()] or [(0,)], axis=0).max())
    ]


def _pieces(entity: Any) -> list[np.ndarray] | None:
    """The entity's polylines in the coordinates of its block, or None if it is not a line."""
    kind = entity.dxftype()
    data = entity.dxf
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
    elif _is_polyline(entity):
        if kind == "POLYLINE" and any(not x.dxf.flags & _FRAME_VERTEX for x in entity.vertices):
            entity.vertices[:] = [x for x in entity.vertices if not x.dxf.flags & _FRAME_VERTEX]
        return _chained([(_pieces(part) or [])[0] for part in entity.virtual_entities()])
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


def _layer_of(layers: tuple[str, ...]) -> str:
    """Within a block, layer 0 stands for the layer that the block is put on."""
    return next((name for name in layers if name != "0"), "0")


class _Reader:
    def __init__(self, document: Any) -> None:
        self.document = document
        self.sketch = Sketch()
        self._blocks: dict[str, list[_Shape]] = {}

    def _is_frozen(self, name: str) -> bool:
        return name in self.document.layers and self.document.layers.get(name).is_frozen()

    def _is_hidden(self, name: str) -> bool:
        is_off = name in self.document.layers and self.document.layers.get(name).is_off()
        return is_off or self._is_frozen(name)

    def _inserted(self, insert: Any, depth: int) -> Iterator[_Shape]:
        name = insert.dxf.name
        block = insert.block()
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
            scales = np.linalg.norm(matrix[:2, :3], axis=1)
            for pieces, layers, is_filled, width in self._blocks[name]:
                if width and np.ptp(scales) > 1e-6 * scales[0]:
                    self.sketch.note(
                        f"the block '{name}' is stretched; its widths take the mean scale"
                    )
                moved = [x @ matrix[:3, :3] + matrix[3, :3] for x in pieces]
                yield _Shape(moved, (*layers, insert.dxf.layer), is_filled, width * scales.mean())
        if insert.has_extension_dict and "ACAD_FILTER" in insert.get_extension_dict():
            self.sketch.note(f"the clip of the block '{name}' is not applied: it is read whole")
        self.sketch.leave_out("ATTRIB", len(insert.attribs))

    def _drawn(self, entity: Any, layer: str) -> list[_Shape]:
        if pieces := _pieces(entity):
            widths = _widths(entity) if _is_polyline(entity) else {0.0}
            if len(widths) > 1:
                self.sketch.note("the widths that vary along a polyline are not read")
                widths = {0.0}
            return [_Shape(pieces, (layer,), width=max(widths))]
        if rings := _rings(entity):
            return [_Shape(rings, (layer,), is_filled=True)]
        self.sketch.leave_out(entity.dxftype())
        return []

    def shapes(self, entities: Any, depth: int) -> list[_Shape]:
        found, strokes, points = [], 0, 0
        for entity in entities:
            new: Iterable[_Shape] = []
            layer = entity.dxf.get("layer", "0") if entity.dxf.is_supported("layer") else "0"
            is_block = entity.dxftype() == "INSERT"
            # A block's own shapes are on their layers, so only freezing hides it as a whole.
            if (entity.dxf.is_supported("invisible") and entity.dxf.invisible) or (
                layer != "0" and (self._is_frozen(layer) if is_block else self._is_hidden(layer))
            ):
                self.sketch.leave_out("hidden")
            else:
                new = self._inserted(entity, depth + 1) if is_block else self._drawn(entity, layer)
            for shape in new:
                strokes = strokes + len(shape.pieces)
                points = points + sum(map(len, shape.pieces))
                check_count(strokes, points)
                found.append(shape)
        return found

    def read(self) -> Sketch:
        for pieces, layers, is_filled, width in self.shapes(self.document.modelspace(), 0):
            if self._is_hidden(layer := _layer_of(layers)):
                self.sketch.leave_out("hidden")
                continue
            if layer in self.document.layers:  # Layer names match in any letter case.
                layer = self.document.layers.get(layer).dxf.name
            if is_filled:
                self.sketch.fills.append(Fill(enclosed([x[:, :2] for x in pieces]), layer))
                continue
            size = ("thickness", float(f"{width:.9g}")) if width else None
            for piece in pieces:
                self.sketch.add(piece, Kind(layer, size=size))
            if is_loop(pieces):
                self.sketch.loops.append(np.concatenate(pieces))
        sheets = [x for x in self.document.layouts if not x.is_modelspace]
        on_paper = sum(x.dxftype() != "VIEWPORT" for sheet in sheets for x in sheet)
        self.sketch.leave_out("item~ of the paper space", on_paper)
        return self.sketch


def read_dxf(path: Path) -> Sketch:
    with _silent(), blamed_on("DXF"):
        return _Reader(_document(path)).read()
