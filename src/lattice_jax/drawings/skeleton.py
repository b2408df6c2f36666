"""The centre lines and thicknesses of the walls between periodic holes.

The medial axis (Blum 1967) is found from the Voronoi diagram of points along the holes (Brandt and
Algazi 1992). It bends near a joint, so only its parts between parallel sides are kept, and the
joint is put where those point to.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import Delaunay

from lattice_jax.drawings.areas import geometry, points_of
from lattice_jax.drawings.lines import alike, along, length_of
from lattice_jax.drawings.net import clusters
from lattice_jax.errors import InputError
from lattice_jax.model.geometry import cell_size
from lattice_jax.model.graph import groups_of
from lattice_jax.model.lattice import cross

_PARALLEL = np.cos(np.radians(6))  # Two sides are parallel if they open by less than this angle.
_STRAIGHT = 0.02  # A wall is straight if it strays by less than this share of its thickness.
_SAME_THICKNESS = 5e-3
_MOST_SAMPLES, _MOST_PER_WALL = 60_000, 1500


class Wall(NamedTuple):
    points: np.ndarray
    thickness: float
    even: float = 0.0  # The length over which its sides are parallel.

    def tip(self, end: int) -> tuple[np.ndarray, np.ndarray]:
        """The first point (0) or the last (1), and the normal of the wall there."""
        points = self.points[::-1] if end else self.points
        away = np.linalg.norm(points - points[0], axis=1)
        x, y = points[np.argmax(away >= min(self.thickness / 2, away.max()))] - points[0]
        return points[0], np.array([-y, x]) / (np.hypot(x, y) or 1.0)


class _Ridge(NamedTuple):
    """The medial axis between two holes, from one junction to the next."""

    ends: np.ndarray
    walls: list[Wall]  # Its parts between parallel sides.
    tapered: Wall  # The whole of it, for want of those.
    is_short: bool  # Whether it lies within the circles that fit into its two junctions.


def not_rods(why: str) -> InputError:
    return InputError(f"the shape is not made of rods: {why}")


def images_near(bounds: np.ndarray, basis: np.ndarray, margin: float) -> np.ndarray:
    """The shifts that may bring something within the box `bounds` [2, axis] near that box."""
    reach = np.ceil((np.ptp(bounds, axis=0) + margin) @ np.abs(np.linalg.inv(basis))).astype(int)
    return np.array(list(itertools.product(*(range(-n, n + 1) for n in reach)))) @ basis


def _circumcentres(triangles: np.ndarray) -> np.ndarray:
    b, c = (triangles[:, n] - triangles[:, 0] for n in (1, 2))
    sums = c * (b * b).sum(axis=1)[:, None] - b * (c * c).sum(axis=1)[:, None]
    with np.errstate(all="ignore"):  # The flat triangles at the rim are never used.
        return np.asarray(triangles[:, 0] + sums[:, ::-1] * [1, -1] / (2 * cross(b, c))[:, None])


def _axes(rings: np.ndarray, basis: np.ndarray, step: float) -> list[tuple[np.ndarray, Any, Any]]:
    """Each ridge of the Voronoi diagram as its points, and the two holes with their shifts."""
    coarse = geometry().segmentize(geometry().simplify(rings, step / 500), step)
    corners = [points_of(ring)[:-1] for ring in coarse]
    home = np.vstack(corners)
    hole = np.repeat(np.arange(len(corners)), list(map(len, corners)))
    # Points on a common circle could be triangulated differently in each image.
    home = home + np.random.default_rng(0).normal(0, 1e-4 * step, home.shape)
    bounds = np.array([home.min(axis=0), home.max(axis=0)])
    margin = 0.5 * cell_size(basis)
    shifts = images_near(bounds, basis, margin)
    near = [
        np.flatnonzero(
            (np.abs(home + x - bounds.mean(0)) < np.ptp(bounds, axis=0) / 2 + margin).all(1)
        )
        for x in shifts
    ]
    image = np.repeat(np.arange(len(shifts)), list(map(len, near)))
    sample = np.concatenate(near)
    points = home[sample] + shifts[image]
    centre = bounds.mean(axis=0)
    mesh = Delaunay(points - centre)
    # Of the images of a ridge, the one is taken whose lesser hole is at home.
    owner = (hole[sample] * len(shifts) + image)[mesh.simplices]
    centres = _circumcentres(points[mesh.simplices])
    is_junction = (owner != np.roll(owner, 1, axis=1)).all(axis=1)
    left, right = np.roll(owner, -1, axis=1), np.roll(owner, -2, axis=1)
    is_start = is_junction[:, None] & (left < right) & (left % len(shifts) == len(shifts) // 2)
    found = []
    for start, corner in np.argwhere(is_start).tolist():
        path = [start, mesh.neighbors[start, corner]]
        while path[-1] >= 0 and not is_junction[here := path[-1]]:
            ways = mesh.neighbors[here][left[here] != right[here]]
            path.append(ways[ways != path[-2]][0])
        if path[-1] < 0:
            raise not_rods("its solid parts are as wide as its cell")
        sides = (divmod(x[start, corner], len(shifts)) for x in (left, right))
        # Between two corners a ridge has no vertices, so it is sampled anew.
        count = min(int(length_of(centres[path]) / step) + 3, _MOST_PER_WALL)
        first, second = ((rings[n], shifts[m]) for n, m in sides)
        found.append((along([centres[path]], np.linspace(0, 1, count))[0], first, second))
    return found


def _wall(points: np.ndarray, widths: np.ndarray) -> Wall:
    """The wall along points of the medial axis, made exactly straight if it is nearly so."""
    thickness = float(np.median(widths))
    inner = points[len(points) // 5 : len(points) - len(points) // 5]
    centre = inner.mean(axis=0)
    heading = np.linalg.svd(inner - centre, full_matrices=False)[2][0]
    if np.abs(cross(points - centre, heading)).max() < _STRAIGHT * thickness:
        points = centre + ((points[[0, -1]] - centre) @ heading)[:, None] * heading
    return Wall(points, thickness, length_of(points))


def _ridge(axis: np.ndarray, *sides: tuple[Any, np.ndarray]) -> _Ridge:
    shapely = geometry()
    a, b = (
        points_of(shapely.shortest_line(ring, shapely.points(axis - x)))[::2] + x
        for ring, x in sides
    )
    radii = np.linalg.norm([a - axis, b - axis], axis=2)
    widths = np.linalg.norm(a - b, axis=1)
    is_parallel = -((a - axis) * (b - axis)).sum(axis=1) > _PARALLEL * radii.prod(axis=0)
    middles = (a + b) / 2
    reach = radii.mean(axis=0)[[0, -1]]
    edges = np.flatnonzero(np.diff(is_parallel, prepend=False, append=False)).reshape(-1, 2)
    walls = [
        _wall(middles[first:last], widths[first:last])
        for first, last in edges
        if np.linalg.norm(np.ptp(middles[first:last], axis=0)) > 0.3 * widths[first:last].max()
    ]
    is_free = (np.linalg.norm(axis[:, None] - axis[[0, -1]], axis=2) > reach).all(axis=1)
    if is_free.sum() < 2:
        return _Ridge(axis[[0, -1]], walls, Wall(axis, float(widths.min())), True)
    tapered = _wall(middles[is_free], widths[is_free])._replace(even=0.0)
    if walls and 4 * sum(length_of(x.points) for x in walls) < length_of(tapered.points):
        walls = [tapered]
    return _Ridge(axis[[0, -1]], walls, tapered, False)


def _meeting(
    tips: list[tuple[np.ndarray, np.ndarray]], guess: np.ndarray
) -> tuple[np.ndarray, float]:
    """The point nearest to lines, and how far the worst is from it. Parallels keep `guess`."""
    points, normals = np.swapaxes(tips, 0, 1)
    offsets = ((points - guess) * normals).sum(axis=1)
    move = np.linalg.lstsq(normals, offsets, rcond=0.05)[0]
    return guess + move, float(np.abs(normals @ move - offsets).max())


class _Joints:
    """The junctions of the medial axis, gathered into joints by the ridges that are no walls."""

    def __init__(self, ridges: list[_Ridge], basis: np.ndarray, step: float) -> None:
        self.ridges = ridges
        self.ends = np.array([x.ends for x in ridges])
        self.basis = basis
        self.junction = clusters(self.ends.reshape(-1, 2), basis, step / 10).reshape(-1, 2)

    def gathered(self, is_inner: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each end of a ridge: its joint, its shift from that, and whether that is endless."""
        joint = groups_of(self.junction.size, self.junction[is_inner])[self.junction]
        places = {
            n: self.ends.reshape(-1, 2)[n]
            for n in self.junction.ravel()[np.unique(joint, return_index=True)[1]]
        }
        waiting = np.flatnonzero(is_inner).tolist()
        endless = []
        while waiting:
            number = waiting.pop(0)
            a, b = self.junction[number]
            chord = np.diff(self.ends[number], axis=0)[0]
            if a in places and b in places:
                is_round = (
                    np.abs((places[b] - places[a] - chord) @ np.linalg.inv(self.basis)).max() > 0.5
                )
                if is_round:
                    endless.append(joint[number, 0])
            elif a in places or b in places:
                places |= {b: places[a] + chord} if a in places else {a: places[b] - chord}
            else:
                waiting.append(number)
        away = self.ends - np.array([places[n] for n in self.junction.ravel()]).reshape(-1, 2, 2)
        return (
            joint,
            np.rint(away @ np.linalg.inv(self.basis)) @ self.basis,
            np.isin(joint, endless),
        )

    def placed(self, joint: np.ndarray, shifts: np.ndarray) -> dict[int, tuple[np.ndarray, float]]:
        """Each joint's place, and by what share of their thickness its walls miss that."""
        found = {}
        for label in np.unique(joint).tolist():
            arms = [
                (n, end) for n, end in np.argwhere(joint == label).tolist() if self.ridges[n].walls
            ]
            guess = (self.ends - shifts)[joint == label].mean(axis=0)
            walls = [self.ridges[n].walls[-end] for n, end in arms]
            tips = [
                (x.tip(end)[0] - shifts[n, end], x.tip(end)[1])
                for x, (n, end) in zip(walls, arms, strict=True)
            ]
            place, miss = _meeting(tips, guess) if tips else (guess, np.inf)
            found[label] = place, miss / min((x.thickness for x in walls), default=1.0)
        return found


def _joined(ridge: _Ridge, start: np.ndarray, end: np.ndarray) -> list[Wall]:
    """The walls of a ridge, lengthened to its joints and to each other."""
    corners = [start]
    for one, other in itertools.pairwise(ridge.walls):
        tips = [one.tip(1), other.tip(0)]
        middle = (tips[0][0] + tips[1][0]) / 2
        if abs(np.log(one.thickness / other.thickness)) > _SAME_THICKNESS:
            # At a step the thinner wall's sides stay parallel right up to the shoulder.
            middle = tips[one.thickness > other.thickness][0]
        corner = _meeting(tips, middle)[0]
        gap = np.linalg.norm(tips[0][0] - tips[1][0]) + one.thickness + other.thickness
        corners.append(corner if np.linalg.norm(corner - middle) < 4 * gap else middle)
    return [
        x._replace(points=np.vstack([a, x.points, b] if len(x.points) > 2 else [a, b]))
        for x, (a, b) in zip(ridge.walls, itertools.pairwise([*corners, end]), strict=True)
    ]


def walls_between(holes: list[Any], basis: np.ndarray) -> list[Wall]:
    """The walls of one cell, whose holes are shapely's polygons. The basis must be reduced."""
    shapely = geometry()
    around = sum(hole.exterior.length for hole in holes)
    usual = 2 * (abs(np.linalg.det(basis)) - sum(hole.area for hole in holes)) / around
    rings = shapely.get_exterior_ring(holes)
    step = max(usual / 6, around / _MOST_SAMPLES)
    ridges = [_ridge(*axis) for axis in _axes(rings, basis, step)]
    if not ridges:
        raise not_rods("its pieces touch only in points")
    joints = _Joints(ridges, basis, step)
    # Where rods meet at a sharp angle, a long wedge lies between two junctions of one joint.
    is_inner = np.array([not x.walls for x in ridges])
    joint, shifts, is_endless = joints.gathered(is_inner)
    places = joints.placed(joint, shifts)
    for n in np.flatnonzero(is_inner):
        if not ridges[n].is_short and (is_endless[n, 0] or places[joint[n, 0]][1] > 0.3):
            ridges[n] = ridges[n]._replace(walls=[ridges[n].tapered])
            is_inner[n] = False
    joint, shifts, is_endless = joints.gathered(is_inner)
    if is_endless.any():
        raise not_rods("its joints run into each other")
    places = joints.placed(joint, shifts)
    ends = np.array([places[n][0] for n in joint.ravel()]).reshape(-1, 2, 2) + shifts
    walls = [x for n in np.flatnonzero(~is_inner) for x in _joined(ridges[n], *ends[n])]
    if not (walls := [x for x in walls if length_of(x.points) > step / 100]):
        raise not_rods("it has no walls")
    widths = np.array([x.thickness for x in walls])
    same = alike(np.log(widths.clip(1e-300))[:, None], _SAME_THICKNESS)
    return [
        x._replace(thickness=float(f"{np.mean(widths[same == n]):.6g}"))
        for x, n in zip(walls, same, strict=True)
    ]
