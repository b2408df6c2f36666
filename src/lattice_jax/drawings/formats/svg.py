"""The lines and filled shapes that a browser shows of an SVG file, in the file's own numbers."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING
from xml.etree.ElementTree import Element

import numpy as np

from lattice_jax.drawings.areas import cut_to, geometry
from lattice_jax.drawings.formats.css import NUMBER, WHITE
from lattice_jax.drawings.formats.markup import name_of, xml_tree
from lattice_jax.drawings.formats.svg_painter import Frame, Mark, Painter
from lattice_jax.drawings.formats.svg_shapes import Box, affine, fitted, measure, placed, view_box
from lattice_jax.drawings.sketch import (
    MOST_DRAWING_BYTES,
    Fill,
    Kind,
    Sketch,
    Stroke,
    blamed_on,
    check_count,
    check_nesting,
    is_loop,
)
from lattice_jax.files.text import read_bytes

if TYPE_CHECKING:
    from shapely import Geometry

# A line this near to the edge of a clip, as a share of its size, lies on that edge.
_ON_EDGE = 2e-3


def _check_size(painter: Painter) -> None:
    """Refuse a drawing that is too large once every `use` is expanded, without expanding any."""
    sizes = dict[Element, tuple[int, int]]()

    def measured(element: Element, depth: int) -> tuple[int, int]:
        check_nesting(depth, "groups and `use` are")
        if element not in sizes:
            children = [painter.target(element)] if name_of(element) == "use" else element
            below = [measured(child, depth + 1) for child in children]
            numbers = re.findall(r"\d+\.?\d*", element.get("d", "") + element.get("points", ""))
            sizes[element] = (
                1 + len(numbers) // 6 + sum(n for n, _ in below),
                1 + max((n for _, n in below), default=0),
            )
            check_count(sizes[element][0])
        return sizes[element]

    check_nesting(measured(painter.root, 0)[1], "groups and `use` are")


def _outermost(root: Element) -> tuple[Frame, float]:
    """The frame of the file, with y flipped to point up, and the size of a pixel in it."""
    frame = Frame(affine(1, 0, 0, -1), None, None, {}, root)
    view = view_box(root.get("viewBox"))
    texts = {x: root.get(x, "") for x in ("width", "height")}
    sides = [
        measure(x, t, None, {}) if re.fullmatch(rf"\s*{NUMBER}[a-z]*\s*", t) else 0
        for x, t in texts.items()
    ]
    if view is None:
        port = Box(0, 0, *sides)
        return frame.within_box(port)._replace(view=port) if min(sides) > 0 else frame, 1.0
    scale = max(np.divide(sides, view[2:])) or 1.0
    port = Box(
        0, 0, *(side or scale * in_view for side, in_view in zip(sides, view[2:], strict=True))
    )
    # The drawing keeps the numbers of its viewBox, but all that the viewport shows of it counts.
    shown = fitted(view, port, root.get("preserveAspectRatio"))
    stretch = shown[1, 1] / shown[0, 0]
    frame = frame.after(affine(1, 0, 0, stretch))._replace(view=view)
    (x, y), (right, bottom) = placed(port.corners()[::2], np.linalg.inv(shown))
    return frame.within_box(Box(x, y, right - x, bottom - y)), 1 / shown[0, 0]


def _expanded(painter: Painter, marks: list[Mark]) -> Iterator[Mark]:
    """The marks, with the tiles of each pattern laid over the shape that it fills."""
    for mark in marks:
        if not isinstance(mark.fill, Element):
            yield mark
            continue
        if (tile := painter.tile(mark, mark.fill)) and (area := mark.area()).area:
            corners = geometry().get_coordinates(area)
            shares = (placed(corners, np.linalg.inv(tile.frame.matrix)) - tile.box[:2]) / tile.box[
                2:
            ]
            low = np.floor(shares.min(axis=0) + 1e-9)
            high = np.ceil(shares.max(axis=0) - 1e-9)
            check_count(int((high - low).prod()))
            for cell in np.ndindex(*(high - low).astype(int)):
                yield from _expanded(painter, list(painter.tile_marks(tile, low + cell, area)))
        if mark.stroke:
            yield mark._replace(fill=None)


def _pattern_alone(painter: Painter, marks: list[Mark]) -> list[Mark] | None:
    """The marks of one tile, if the file shows only one pattern, at most on a background."""
    if not marks or not isinstance((last := marks[-1]).fill, Element):
        return None
    area = last.area()
    tile = painter.tile(last, last.fill)
    is_behind = [
        not (x.stroke or isinstance(x.fill, Element)) and x.area().covers(area) for x in marks[:-1]
    ]
    if not tile or not area.area or not all(is_behind):
        return None
    painter.sketch.basis = tile.basis() * [[1], [-1]] + 0.0, "the tile of the pattern"
    painter.sketch.leave_out("border of the pattern", bool(last.stroke))
    return list(painter.tile_marks(tile, np.zeros(2), None))


def _width(mark: Mark, piece: np.ndarray, pixel: float, sketch: Sketch) -> float:
    """The width of a stroke in the drawing. An uneven scale makes it depend on the direction."""
    style = mark.frame.style
    turn = mark.frame.matrix[:2, :2]
    width = measure("", style["stroke-width"] or "1", mark.frame.view, style)
    if style.get("vector-effect") == "non-scaling-stroke":
        return width * pixel
    before, after = (np.linalg.norm(np.diff(x, axis=0), axis=1) for x in (piece, piece @ turn))
    if (
        len(piece) > 2
        and np.ptp(after[before > 0] / before[before > 0]) * before.sum() > 0.01 * after.sum()
    ):
        sketch.note("a stretch makes the width of a curve vary; it is given its mean width")
    area = abs(turn[0, 0] * turn[1, 1] - turn[0, 1] * turn[1, 0])
    return float(width * area * before.sum() / (after.sum() or 1.0))


def _margin(area: "Geometry", width: float) -> float:
    size = np.ptp(np.reshape(area.bounds, (2, 2)), axis=0).max()
    return min(width / 2, _ON_EDGE * size)


class _Canvas:
    """Turns marks into the strokes and fills of a sketch."""

    def __init__(self, sketch: Sketch, marks: list[Mark], pixel: float) -> None:
        self.sketch, self.pixel, self.cut = sketch, pixel, 0
        self.areas = [
            x.area() if x.fill and any(len(s) > 1 or len(s[0]) > 2 for s in x.subpaths) else None
            for x in marks
        ]
        self.is_sized = any(x.stroke and x.frame.style["stroke-width"] for x in marks)
        is_filled = [area is not None and area.area > 0 for area in self.areas]
        colours = {x.fill for x, filled in zip(marks, is_filled, strict=True) if filled}
        # A white line shows only on a fill. Where there is no other line it is meant all the same.
        self.is_blank = colours <= {WHITE} and any(x.stroke not in (None, WHITE) for x in marks)
        self.covers = [
            n for n, x in enumerate(marks) if is_filled[n] and x.fill == WHITE and x.is_opaque
        ]
        self.tree = geometry().STRtree([self.areas[n] for n in self.covers])

    def _shown(self, line: np.ndarray, mark: Mark, number: int, width: float) -> list[np.ndarray]:
        """The parts of a line that are within its clip, and not under a later white fill."""
        shapely = geometry()
        parts = [line]
        clip = mark.frame.clip
        if clip is not None:
            parts = cut_to(line, clip, _margin(clip, width)) if clip.area else []
        if self.covers and self.covers[-1] > number:
            shape = shapely.LineString(line)
            found = self.tree.query(shape, "intersects")
            for cover in (self.areas[self.covers[n]] for n in found if self.covers[n] > number):
                rest = shape.buffer(shape.length).envelope.difference(cover)
                parts = [x for part in parts for x in cut_to(part, rest, _margin(cover, width))]
        return parts

    def add_strokes(self, number: int, mark: Mark) -> None:
        style, sketch = mark.frame.style, self.sketch
        if mark.stroke == WHITE and self.is_blank:
            return sketch.leave_out("white line~")
        name = mark.stroke or "black"
        if any(map(float, re.findall(NUMBER, style["stroke-dasharray"]))):
            sketch.note(f"the dashes of the {name} lines are not applied: they are read whole")
        is_measured = self.is_sized or self.covers or mark.frame.clip is not None
        for subpath in mark.subpaths:
            lines = [placed(x, mark.frame.matrix) for x in subpath]
            is_whole = True
            for piece, line in zip(subpath, lines, strict=True):
                if (line == line[0]).all():
                    continue
                width = _width(mark, piece, self.pixel, sketch) if is_measured else 0.0
                size = ("thickness", float(f"{width:.6g}")) if self.is_sized else None
                parts = self._shown(line, mark, number, width)
                if len(parts) != 1 or not np.array_equal(parts[0], line):
                    is_whole = False
                    if parts:
                        self.cut += 1
                    sketch.leave_out("line~ outside the view or a clip, or under white", not parts)
                for part in parts:
                    sketch.add(part, Kind(f"{mark.frame.layer}\n{name}", size=size))
            if is_whole and len(lines) + len(lines[0]) > 3 and is_loop(lines):
                sketch.loops.append(np.concatenate(lines))

    def add(self, number: int, mark: Mark) -> None:
        if (area := self.areas[number]) is not None and area.area > 0:
            colour = str(mark.fill)
            is_rimmed = mark.stroke == mark.fill
            rim = (
                _width(mark, np.vstack(mark.subpaths[0]), self.pixel, self.sketch) / 2
                if is_rimmed
                else 0.0
            )
            self.sketch.fills.append(
                Fill(area, f"{mark.frame.layer}\n{colour}", colour, bool(mark.stroke), rim)
            )
        elif not mark.stroke:
            self.sketch.leave_out("hidden")
        if mark.stroke:
            self.add_strokes(number, mark)


def _counted(found: Iterator[Mark]) -> list[Mark]:
    marks, strokes, points = [], 0, 0
    for mark in found:
        strokes += sum(map(len, mark.subpaths))
        points += sum(len(piece) for subpath in mark.subpaths for piece in subpath)
        check_count(strokes, points)
        marks.append(mark)
    return marks


def _read(path: Path, sketch: Sketch) -> None:
    painter = Painter(xml_tree(read_bytes(path, MOST_DRAWING_BYTES), "svg", "an SVG"), sketch)
    _check_size(painter)
    frame, pixel = _outermost(painter.root)
    marks = _counted(painter.marks(painter.root, frame))
    marks = _counted(_expanded(painter, _pattern_alone(painter, marks) or marks))
    canvas = _Canvas(sketch, marks, pixel)
    if marks and not any(x.stroke for x in marks) and not any(canvas.areas):
        # A bare line has no inside, so if the file has nothing else it can only be meant as a line.
        sketch.note("the lines have no stroke, so a browser shows none; they are read all the same")
        marks = [mark._replace(stroke="black") for mark in marks]
    for number, mark in enumerate(marks):
        canvas.add(number, mark)
    if canvas.cut:
        sketch.steps.append(f"cut {canvas.cut:,} lines back to what the view shows of them")


def _names(layers: set[str]) -> dict[str, str]:
    """Sections are named by layer or by colour, or by both if both vary within each other."""
    pairs = {both: both.rpartition("\n")[::2] for both in layers}
    outer = [layer for layer, _ in pairs.values()]

    def name(layer: str, colour: str) -> str:
        if len(set(outer)) == 1 or not layer:
            return colour
        return f"{layer} {colour}" if outer.count(layer) > 1 else layer

    return {both: name(*pair) for both, pair in pairs.items()}


def read_svg(path: Path) -> Sketch:
    sketch = Sketch()
    with blamed_on("SVG"):
        _read(path, sketch)
    names = _names({kind.layer for _, kind in sketch.strokes})
    sketch.strokes = [
        Stroke(x, kind._replace(layer=names[kind.layer])) for x, kind in sketch.strokes
    ]
    names = _names({fill.layer for fill in sketch.fills})
    sketch.fills = [fill._replace(layer=names[fill.layer]) for fill in sketch.fills]
    return sketch
