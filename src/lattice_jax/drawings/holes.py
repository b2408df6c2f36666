"""The holes of one cell, from a plate with many holes or from the shape of one tile."""

import itertools
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from lattice_jax.drawings.areas import geometry, moved, points_of, polygons_of
from lattice_jax.drawings.cells import no_period
from lattice_jax.drawings.cutting import fitted
from lattice_jax.drawings.lines import alike
from lattice_jax.drawings.net import clusters
from lattice_jax.drawings.period import FLAWS, OVERLAP, differences, independent, upright
from lattice_jax.drawings.sketch import basis_text, place_text
from lattice_jax.errors import InputError
from lattice_jax.model.geometry import cell_size, reduced

if TYPE_CHECKING:
    from shapely import Geometry

_TOLERANCE = 0.03  # Holes are copies if they agree to this share of the walls' thickness.
_WIDEST_TILE = 4  # A shape that is repeated as a whole may span so many cells.


class Holes(NamedTuple):
    shapes: list[Any]  # Shapely's polygons.
    basis: np.ndarray
    cells: float = 1.0  # How many cells of the drawing have them.
    doubts: tuple[str, ...] = ()  # Where the drawing departs from them.
    is_flawed: bool = False  # Whether it does so on its inside.
    are_all_copies: bool = False  # Whether no hole of the drawing is smaller than its like.

    @property
    def solid_share(self) -> float:
        return float(1 - sum(x.area for x in self.shapes) / abs(np.linalg.det(self.basis)))


def holes_of(shape: "Geometry") -> list[Any]:
    return [geometry().Polygon(ring) for part in polygons_of(shape) for ring in part.interiors]


def thickness_of(shape: "Geometry") -> float:
    """The mean thickness of a shape that consists of strips."""
    return float(2 * shape.area / shape.length)


def _centres(shapes: list[Any]) -> np.ndarray:
    return points_of(geometry().centroid(shapes))


def _whole_ones(holes: list[Any], kinds: np.ndarray, tolerance: float) -> Iterator[np.ndarray]:
    """Guesses at which holes are whole, and not cut short by the plate's edge."""
    shapely = geometry()
    counts = np.bincount(kinds)[kinds]
    hull = shapely.convex_hull(shapely.geometrycollections(holes))
    is_inner = shapely.contains(hull.buffer(-tolerance), holes)
    guesses = np.isin(kinds, kinds[is_inner]) & (counts > 1), 2 * counts > counts.max(), counts > 0
    for number, guess in enumerate(guesses):
        if guess.sum() > 2 and not any((guess == x).all() for x in guesses[:number]):
            yield guess


def _repeating(
    holes: list[Any], kinds: np.ndarray, is_whole: np.ndarray, tolerance: float, flaws: float
) -> Holes | None:
    shapely = geometry()
    centres = _centres(holes)[is_whole]
    kinds = kinds[is_whole]
    inside = shapely.convex_hull(shapely.multipoints(centres)).buffer(-2 * tolerance)
    tree = KDTree(np.column_stack([centres, 8 * tolerance * kinds]))
    gaps = list[np.ndarray]()
    whole = np.array(holes, object)[is_whole]
    edge = shapely.geometrycollections(holes).convex_hull.exterior
    radii = shapely.hausdorff_distance(whole, shapely.points(centres))
    shapely.prepare(inside)

    def holds(number: int) -> bool:
        steps = np.array([[*shifts[number], 0], [*-shifts[number], 0]])
        targets = (tree.data + steps[:, None]).reshape(-1, 3)
        away, copy = tree.query(targets, distance_upper_bound=3 * tolerance)
        is_hit = np.isfinite(away)
        is_lost = ~is_hit & shapely.contains_xy(inside, *targets.T[:2])
        # A hole that would reach the plate's edge may have been cut short there.
        lost = targets[is_lost, :2]
        room = shapely.distance(edge, shapely.points(lost))
        lost = lost[room > np.tile(radii, 2)[is_lost]]
        if is_hit.mean() < OVERLAP or len(lost) > flaws * is_hit.sum():
            return False
        has = is_hit[: len(centres)]
        shifts[number] = (centres[copy[: len(centres)][has]] - centres[has]).mean(axis=0)
        gaps.extend(lost)
        return True

    shifts = differences(centres, kinds, tolerance)
    if len(found := independent(shifts, holds)) < 2:
        return None
    basis = upright(shifts[found])
    places = clusters(centres, reduced(basis)[0], 3 * tolerance)
    classes = np.unique(np.column_stack([kinds, places]), axis=0, return_inverse=True)[1].ravel()
    basis, cells, _ = fitted(centres, classes, basis, np.ones(len(centres)))
    counts = np.bincount(classes)
    # The largest come first, since a hole that the rim cuts short lies within a whole one.
    firsts = sorted(np.unique(classes, return_index=True)[1], key=lambda n: -whole[n].area)
    repeating = Holes([], basis, float(np.median(counts[classes])))
    for n in (n for n in firsts if 2 * counts[classes[n]] >= (repeating.cells if gaps else 0)):
        shape = moved(whole[n], -cells[n] @ basis)
        shape = moved(
            shape,
            (centres - cells @ basis)[classes == classes[n]].mean(axis=0) - _centres([shape])[0],
        )
        if not repeating.shapes or _uncovered([shape], repeating, tolerance)[0] > 0.5:
            repeating.shapes.append(shape)
    strays = _centres(holes)[_uncovered(holes, repeating, tolerance) > 0.02]
    gaps.extend(strays[shapely.contains_xy(inside, *strays.T)])
    if len(gaps) > 4 * flaws * len(centres) or repeating.solid_share <= 0:
        return None
    doubts = [
        f"{len(strays):,} holes do not repeat; the first is at {place_text(x)}" for x in strays[:1]
    ]
    doubts += [f"the drawing departs from the lattice, as at {place_text(x)}" for x in gaps[:1]]
    are_all_copies = bool(is_whole.all()) and len(repeating.shapes) == len(counts) and not doubts
    return repeating._replace(
        doubts=tuple(doubts), is_flawed=bool(gaps), are_all_copies=are_all_copies
    )


def _uncovered(shapes: list[Any], holes: Holes, tolerance: float) -> np.ndarray:
    """For each shape, the share of its area that no image of any one of the holes covers."""
    shapely = geometry()
    short = reduced(holes.basis)[0]

    def at_home(some: list[Any]) -> list[Any]:
        cells = np.floor(_centres(some) @ np.linalg.inv(short))
        return [moved(x, -cell @ short) for x, cell in zip(some, cells, strict=True)]

    whole = np.array(at_home(shapes), object)
    wide = at_home(list(shapely.buffer(holes.shapes, 2 * tolerance)))
    images = np.array(
        [
            moved(x, cell @ short)
            for cell in np.array(list(itertools.product((-1, 0, 1), repeat=2)))
            for x in wide
        ],
        object,
    )
    one, other = shapely.STRtree(images).query(shapely.point_on_surface(whole), "within")
    shares = np.ones(len(whole))
    np.minimum.at(
        shares,
        one,
        shapely.area(shapely.difference(whole[one], images[other])) / shapely.area(whole[one]),
    )
    return shares


def periodic_holes(holes: list[Any], thickness: float) -> Holes | None:
    """The holes that repeat in a plate, if it is a patch of a lattice."""
    if len(holes) < 3:
        return None
    # A hole's shape is told by how far it reaches from its centre in each direction.
    directions = np.array([(np.cos(x), np.sin(x)) for x in np.arange(16) * np.pi / 8]).T
    reaches = np.array(
        [
            ((points_of(x) - c) @ directions).max(axis=0)
            for x, c in zip(holes, _centres(holes), strict=True)
        ]
    )
    for flaws, tolerance in ((0, _TOLERANCE), (0, 3 * _TOLERANCE), (FLAWS, _TOLERANCE)):
        kinds = alike(reaches, tolerance * thickness)
        for is_whole in _whole_ones(holes, kinds, tolerance * thickness):
            if found := _repeating(holes, kinds, is_whole, tolerance * thickness, flaws):
                return found
    return None


def tiled_holes(shape: "Geometry", basis: np.ndarray) -> Holes:
    """The holes that a shape leaves when it is repeated."""
    shapely = geometry()
    short = reduced(basis)[0]
    shares = points_of(shape) @ np.linalg.inv(short)
    spans = np.ceil(np.ptp(shares, axis=0) - 1e-3).astype(int)
    if spans.max() > _WIDEST_TILE:
        raise no_period(basis, "its holes do not repeat so")
    # Rounding leaves hairline gaps between the tiles, which a slightly wider shape closes.
    seam = min(2e-4 * cell_size(basis), thickness_of(shape) / 20)
    wide = shape.buffer(seam, join_style="mitre", mitre_limit=50)
    corner = (shares.min(axis=0) + shares.max(axis=0)) / 2 - [0.5137, 0.5291]
    window = shapely.Polygon((corner + np.array([[0, 0], [1, 0], [1, 1], [0, 1]])) @ short)
    spans = np.where(spans > 1, spans + 1, spans)
    # The holes of a small tile may reach farther than its neighbours.
    for more in range(3 if len(shares) < 2000 else 1):
        cells = itertools.product(*(range(-n, n + 1) for n in spans + more))
        solid = shapely.union_all([moved(wide, cell @ short) for cell in np.array(list(cells))])
        plate = max(polygons_of(solid), key=lambda x: x.area)
        found = holes_of(plate)
        tiled = (
            [
                x
                for x, inside in zip(
                    found, shapely.contains_xy(window, *_centres(found).T), strict=True
                )
                if inside
            ]
            if found
            else []
        )
        if np.isclose(sum(x.area for x in tiled), window.difference(plate).area, rtol=1e-3, atol=0):
            break
    else:
        raise InputError(f"repeated by {basis_text(basis)}, the shape does not form one lattice")
    for hole in holes_of(shape):
        inner = hole.buffer(-2 * seam).difference(shape)
        if (
            len(spans[spans > 1])
            and inner.intersection(plate).area > 0.1 * thickness_of(shape) ** 2
        ):
            raise no_period(
                basis, f"its copies run through the hole at {place_text(_centres([hole])[0])}"
            )
    loose = solid.difference(plate).intersection(window)
    if loose.area > 0.1 * plate.intersection(window).area:
        raise InputError(
            f"the shape falls apart: the piece at {place_text(points_of(loose)[0])} is loose"
        )
    doubts = (
        [f"a loose piece is left out, at {place_text(points_of(loose)[0])}"] if loose.area else []
    )
    return Holes(
        list(shapely.buffer(tiled, seam, join_style="mitre", mitre_limit=50)),
        basis,
        doubts=tuple(doubts),
    )
