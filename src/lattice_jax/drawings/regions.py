"""The ways in which fills or contours can be read as the shape of a part."""

import itertools
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from lattice_jax.drawings.areas import enclosed, faces_of, geometry, points_of, polygons_of
from lattice_jax.drawings.branches import smooth_runs
from lattice_jax.drawings.formats.css import WHITE
from lattice_jax.drawings.lines import alike, along, length_of
from lattice_jax.drawings.sketch import Fill, Sketch

if TYPE_CHECKING:
    from shapely import Geometry

# A loop is a strip if 4 area / perimeter², which is then its width over its length, is below this.
_SLENDER = 0.15
_GAP = 1e-3  # Contours may have gaps of this share of the drawing's size.


class Region(NamedTuple):
    shape: "Geometry"
    source: str
    is_filled: bool = False
    # These are the holes, if they are all that is drawn. Such a plate has no edge to be a tile.
    holes: list[Any] | None = None


def _bounds_cover(shape: "Geometry", others: list[Fill]) -> bool:
    return all(shape.buffer(1e-6 * shape.length).covers(x.shape) for x in others)


def _as_holes(shape: "Geometry", source: str, is_filled: bool) -> Iterator[Region]:
    if len(parts := polygons_of(shape)) > 3:
        plate = shape.convex_hull.difference(shape)
        yield Region(plate, f"the {source} as the holes of a plate", is_filled, parts)


def filled_regions(fills: list[Fill]) -> Iterator[Region]:
    """White is empty, and so is the colour of a first shape that all others are painted on."""
    shapely = geometry()
    ink = geometry().Polygon()
    empty = {WHITE}
    if all(x.colour == WHITE for x in fills):
        empty.clear()
    has_ground = (
        len(fills) > 1
        and fills[0].shape.envelope.area < 1.001 * fills[0].shape.area
        and _bounds_cover(fills[0].shape, fills[1:])
    )
    if has_ground and {x.colour for x in fills} - {WHITE, fills[0].colour}:
        empty.add(fills[0].colour)
    for is_empty, group in itertools.groupby(fills, lambda x: x.colour in empty):
        shapes = [x.shape.buffer(x.rim, join_style="mitre") if x.rim else x.shape for x in group]
        ink = (ink.difference if is_empty else ink.union)(shapely.union_all(shapes))
    if ink.area:
        # Shapes that are meant to touch may be a rounding error apart.
        gap = 2e-3 * ink.area / ink.length
        ink = ink.buffer(gap, join_style="mitre", mitre_limit=50).buffer(
            -gap, join_style="mitre", mitre_limit=50
        )
        yield Region(ink, "the filled shapes", True)
        if (
            has_ground
            and fills[0].colour != WHITE
            and (
                rest := fills[0]
                .shape.difference(ink)
                .buffer(-gap, join_style="mitre")
                .buffer(gap, join_style="mitre")
            ).area
        ):
            yield Region(rest, "the shapes in the colour of the ground", True)
        yield from _as_holes(ink, "filled shapes", True)


def count_beside(sketch: Sketch) -> int:
    """The number of strokes that are not the edges of fills."""
    if not sketch.strokes:
        return 0
    shapely = geometry()
    lines = [stroke.points for stroke in sketch.strokes]
    edges = shapely.STRtree([x.shape.boundary for x in sketch.fills if x.is_stroked])
    near = 1e-6 * np.ptp(np.vstack(lines), axis=0).max()
    on_edges = edges.query(shapely.points(along(lines, [0.5])[:, 0]), "dwithin", near)[0]
    return len(lines) - len(set(on_edges))


def _are_apart(rings: list[np.ndarray]) -> bool:
    """Whether most rings touch no other. A few holes may touch the edge of their plate."""
    shapely = geometry()
    lines = np.array([shapely.LineString(ring) for ring in rings], object)
    one, other = shapely.STRtree(lines).query(lines, "intersects")
    return bool(shapely.is_simple(lines).all() and 2 * len(set(one[one != other])) < len(rings))


class Contours:
    """The strokes of a plane drawing, with their loose ends brought together."""

    def __init__(self, sketch: Sketch, snap: float | None) -> None:
        lines = smooth_runs([x.points for x in sketch.strokes], np.zeros(len(sketch.strokes)))[0]
        lengths = list(map(length_of, lines))
        size = np.ptp(np.vstack(lines), axis=0).max()
        gap = snap or max(min(_GAP * size, np.quantile(lengths, 0.1) / 8), 1e-9 * size)
        ends = along(lines, [0, 1]).reshape(-1, 2)
        joints = alike(ends, gap).reshape(-1, 2)
        keys = np.column_stack([np.sort(joints), alike(along(lines, [0.5])[:, 0], gap)])
        firsts = np.sort(np.unique(keys, axis=0, return_index=True)[1])
        once = [n for n in firsts if joints[n, 0] != joints[n, 1] or lengths[n] > 4 * gap]
        self.lines = [lines[n] for n in once]
        self._ends = ends[joints[once]]
        self.loops = sketch.loops
        self._length = sum(lengths)
        # Loops that the file itself closes need no mending, which could tangle their finest parts.
        is_looped = sum(map(length_of, self.loops)) > 0.999 * self._length
        degrees = np.bincount(joints[once].ravel(), minlength=1)
        shapely = geometry()
        self.rings = list[np.ndarray]()
        self.are_closed = False
        self.are_unbranched = False
        rings = [np.vstack([x[:-1], x[:1]]) for x in self.loops]
        if is_looped and _are_apart(rings):
            self.rings, self.are_closed = rings, True
        elif len(once) and 2 * (degrees > 2).sum() < (degrees > 0).sum():
            merged = shapely.line_merge(shapely.multilinestrings(self._mended()))
            self.rings = [points_of(x) for x in shapely.get_parts(merged) if x.is_ring]
            self.are_unbranched = bool(degrees.max() <= 2 and merged.is_simple)
            self.are_closed = self.are_unbranched and not (degrees == 1).any()

    def _mended(self) -> list[Any]:
        pairs = zip(self.lines, self._ends, strict=True)
        return [geometry().LineString(np.vstack([a, x[1:-1], b])) for x, (a, b) in pairs]

    def are_dented(self) -> bool:
        """Whether a loop is concave. A convex one, such as a square, outlines no rods."""
        shapes = [enclosed([ring]) for ring in self.rings]
        return any(x.area < 0.99 * x.convex_hull.area for x in shapes)

    def are_strips(self) -> bool:
        """Whether most of the length goes round slender loops, as if each rod were outlined."""
        around = np.array(list(map(length_of, self.loops)))
        if 2 * around.sum() <= self._length:
            return False
        areas = np.array([enclosed([loop]).area for loop in self.loops])
        return bool(
            2 * around[(areas > 0) & (4 * areas < _SLENDER * around**2)].sum() > self._length
        )

    def regions(self) -> Iterator[Region]:
        shapely = geometry()
        if self.are_closed:
            shape = enclosed(self.rings)
            yield Region(shape, "the closed contours")
            yield from _as_holes(shape, "closed contours", False)
        elif self.loops:
            yield Region(
                shapely.union_all([enclosed([x]) for x in self.loops]), "the closed shapes"
            )

    def inner_face(self) -> Iterator[Region]:
        """The face with the longest edge, for contours within a border, or open at the box."""
        shapely = geometry()
        lines = self._mended()
        box = shapely.MultiLineString(lines).envelope
        if box.area and len(faces := faces_of([*lines, box.exterior])) > 1:
            yield Region(faces[shapely.length(faces).argmax()], "the area between the contours")
