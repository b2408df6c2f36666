"""The cell that the shape of a part stands for, and how well its rods match that shape."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from lattice_jax.drawings.areas import geometry, moved, points_of, polygons_of
from lattice_jax.drawings.cells import FOUND, MANY_CELLS, as_option, could_be_patch, no_period
from lattice_jax.drawings.cutting import Cut, repeated
from lattice_jax.drawings.folding import check_basis
from lattice_jax.drawings.holes import Holes, holes_of, periodic_holes, thickness_of, tiled_holes
from lattice_jax.drawings.lines import length_of
from lattice_jax.drawings.period import multiples
from lattice_jax.drawings.regions import Region
from lattice_jax.drawings.skeleton import Wall, images_near, not_rods, walls_between
from lattice_jax.drawings.sketch import Kind, Stroke, basis_text, place_text
from lattice_jax.errors import InputError
from lattice_jax.model.geometry import cell_size, reduced

if TYPE_CHECKING:
    from shapely import Geometry

# Above these shares of the area, a mismatch gets a warning, and a refusal.
_NOTABLE, _WORST = 0.02, 0.2
_WORST_TAPERED = 0.05  # The stiffness of a wall with a neck is far from that of its area.
_DENSEST = 0.8  # A lattice that fills more of the plane than this is a plate with holes.


_RAGGED = "opposite sides of the bounding box differ, so it may be no period"


class Traced(NamedTuple):
    cut: Cut
    source: str  # Where the basis comes from.
    notes: list[str]
    mismatch: float
    counts: np.ndarray | None = None  # The cells of the bounding box, if that is a period.


def _mismatch(walls: list[Wall], holes: Holes) -> tuple[float, np.ndarray]:
    """The area that only the rods have, or only the shape, over the shape's, and where most is."""
    shapely = geometry()
    basis = reduced(holes.basis)[0]
    rods = [shapely.LineString(x.points).buffer(x.thickness / 2) for x in walls]
    centre = points_of(shapely.centroid(holes.shapes)).mean(axis=0)
    window = shapely.Polygon(centre + (np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) - 0.4937) @ basis)

    def in_window(shapes: list[Any]) -> "Geometry":
        boxes = shapely.bounds(shapes).reshape(-1, 2, 2)
        window_box = np.reshape(window.bounds, (2, 2))
        shifts = images_near(np.vstack([*boxes, window_box]), basis, 0)
        is_near = (
            (boxes[:, None, 0] + shifts < window_box[1])
            & (boxes[:, None, 1] + shifts > window_box[0])
        ).all(-1)
        return shapely.union_all(
            [moved(shapes[n], shifts[m]) for n, m in np.argwhere(is_near)]
        ).intersection(window)

    solid = window.difference(in_window(holes.shapes))
    wrong = solid.symmetric_difference(in_window(rods))
    worst = max(polygons_of(wrong), key=lambda x: x.area, default=window)
    return wrong.area / solid.area, points_of(worst.point_on_surface())[0]


def traced_holes(holes: Holes, source: str, *notes: str) -> Traced:
    if not holes.shapes or holes.solid_share > _DENSEST:
        raise not_rods(
            f"repeated by {basis_text(holes.basis)}, it fills {holes.solid_share:.0%} of the plane"
        )
    walls = walls_between(holes.shapes, reduced(holes.basis)[0])
    share, place = _mismatch(walls, holes)
    fault = f"rods fail to match {share:.1%} of its area, most of all at {place_text(place)}"
    if share > _WORST:
        raise not_rods(f"{fault}; the limit is {_WORST:.0%}")
    lengths = np.array([length_of(x.points) for x in walls])
    if share > _WORST_TAPERED and sum(x.even for x in walls) < lengths.sum() / 4:
        raise not_rods(f"its walls have no parallel sides, and {fault}")
    if np.average([x.thickness for x in walls] / lengths, weights=lengths) > 0.55:
        raise not_rods("its walls are more than half as thick as they are long")
    warned = [f"the shape has fillets, tapers or lumps: {fault}"] if share > _NOTABLE else []
    strokes = [Stroke(x.points, Kind("wall", size=("thickness", x.thickness))) for x in walls]
    return Traced(Cut(strokes, holes.basis), source, [*notes, *holes.doubts, *warned], share)


def _box(shape: "Geometry") -> np.ndarray:
    return np.diag(np.ptp(np.reshape(shape.bounds, (2, 2)), axis=0))


def _edge_notes(shape: "Geometry") -> Iterator[str]:
    """Doubts about a tile: its walls along the box may be whole, and its sides may not match."""
    shapely = geometry()
    corners = points_of(shape.envelope)
    near = shape.buffer(thickness_of(shape) / 100)
    box = _box(shape)
    low = corners.min(axis=0)
    for along, across in (box, box[::-1]):
        first, second = (
            moved(shapely.LineString([low + x, low + x + along]).intersection(near), -x)
            for x in (0 * across, across)
        )
        cover = np.array([first.length, second.length]) / np.linalg.norm(along)
        if cover.min() > 0.99:
            yield (
                "the walls along the bounding box are taken for halves, as in one tile; if they "
                "are whole, give the distance between their middles by --basis"
            )
        elif cover.max() < 0.99:
            shared = first.intersection(second.buffer(1e-9 * shape.length)).length
            if shared < 0.4 * (first.length + second.length):
                yield _RAGGED


def _as_tile(shape: "Geometry", *notes: str) -> Traced:
    box = _box(shape)
    check_basis(box, "the bounding box")
    doubts = dict.fromkeys(_edge_notes(shape))
    traced = traced_holes(tiled_holes(shape, box), "the bounding box", *notes, *doubts)
    if _RAGGED in doubts and traced.mismatch > _NOTABLE:
        raise InputError(f"{_RAGGED}, and no other is found; give it by --basis")
    return traced


def _with_basis(region: Region, found: Holes | None, basis: np.ndarray, source: str) -> Traced:
    is_tile = region.holes is None and region.shape.convex_hull.area < 1.01 * abs(
        np.linalg.det(basis)
    )
    if found and not is_tile:
        counts = multiples(basis, found.basis, 3e-3 * cell_size(found.basis))
        if counts is None and found.cells > 4:
            raise no_period(basis, f"it repeats by {basis_text(found.basis)}")
        if counts is not None and (not found.is_flawed or abs(np.linalg.det(counts)) < 1.5):
            traced = traced_holes(found, source)
            return traced._replace(cut=repeated(traced.cut, counts, basis))
    if region.holes is not None:
        raise no_period(basis, "its holes do not repeat so")
    return traced_holes(tiled_holes(region.shape, basis), source)


def trace(region: Region, stated: tuple[np.ndarray, str] | None) -> Traced:
    """The centre lines of a region, whose basis the user or the file may have `stated`."""
    shape = region.shape
    parts = polygons_of(region.shape)
    if not parts:
        raise not_rods("it has no area")
    plate = max(parts, key=lambda x: x.length)
    holes = region.holes or holes_of(plate)
    # The walls are thinner than the plate as a whole, whose frame counts too.
    between = (
        geometry().geometrycollections(holes).convex_hull.intersection(plate) if holes else plate
    )
    found = periodic_holes(
        holes, min(thickness_of(between if between.area else plate), thickness_of(plate))
    )
    if stated:
        return _with_basis(region, found, *stated)
    if not found:
        if region.holes is not None:
            raise InputError("the holes do not repeat, and no contour goes round them")
        return _as_tile(shape)
    box = _box(shape)
    counts = multiples(box, found.basis, 3e-3 * cell_size(found.basis))
    if region.holes is None and counts is not None:
        # A frame adds much to the area. A little may be a wall that is meant to differ.
        excess = abs(shape.area / np.linalg.det(box) / found.solid_share - 1)
        if excess < 5e-3 and found.are_all_copies:
            return traced_holes(found, FOUND)._replace(counts=counts)
        if excess < _NOTABLE or found.is_flawed or found.cells < MANY_CELLS[2]:
            other = could_be_patch(found.basis)
            try:
                return _as_tile(shape, other)
            except InputError:
                pass
    notes = []
    if region.holes is None and found.cells < MANY_CELLS[2]:
        notes.append(
            f"the shape is taken for a patch, of the period {basis_text(found.basis)}; if it is "
            f"one cell as a whole, give {as_option(box)}"
        )
    loose = [
        x
        for x in parts
        if x is not plate and region.holes is None and not x.intersects(shape.envelope.exterior)
    ]
    notes += [
        f"{len(loose)} loose pieces are left out, as at {place_text(points_of(x)[0])}"
        for x in loose[:1]
    ]
    try:
        return traced_holes(found, FOUND, *notes)
    except InputError:
        # A few equal holes may be only a part of one cell.
        if region.holes is not None or found.cells >= MANY_CELLS[2]:
            raise
        return _as_tile(shape)
