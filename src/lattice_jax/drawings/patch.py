"""A patch of a lattice: where its inside is, and how well a shift maps it onto itself."""

import functools
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import ConvexHull, KDTree, QhullError

from lattice_jax.drawings.branches import Branch
from lattice_jax.drawings.lines import Lines, along, length_of, marks_of, shapes_of
from lattice_jax.model.graph import groups_of
from lattice_jax.model.lattice import cross


class Fit(NamedTuple):
    """Of the points along the branches, the shares that a shift takes onto lines, and into gaps."""

    hits: float
    misses: float
    place: np.ndarray | None  # A point of the inside where the shift finds no line.
    is_deep: bool  # Whether that is too far inside to be due to a ragged rim.


class _Faces:
    """The inside of a plane graph: all that its closed faces cover."""

    def __init__(self, branches: list[Branch], tolerance: float, step: float) -> None:
        from matplotlib.path import Path

        # Half-edge 2 n runs along branch n, and 2 n + 1 runs back.
        halves = [x for branch in branches for x in (branch, branch.reversed())]
        lines = [x.points for x in halves]
        start = np.array([x.start for x in halves])
        heading = np.diff(along(lines, [0, 0.1]), axis=1)[:, 0]
        order = np.lexsort([np.arctan2(heading[:, 1], heading[:, 0]), start])
        first, last = (
            np.searchsorted(start[order], start[order], side) for side in ("left", "right")
        )
        previous = np.empty(len(order), int)
        previous[order] = order[
            np.where(np.arange(len(order)) == first, last, np.arange(len(order))) - 1
        ]
        following = previous[np.arange(len(order)) ^ 1]
        face = groups_of(len(order), np.column_stack([np.arange(len(order)), following]))
        swept = (
            np.array([cross(x[:-1] - lines[0][0], x[1:] - lines[0][0]).sum() for x in lines[::2]])
            / 2
        )
        areas = np.bincount(face, np.column_stack([swept, -swept]).ravel())
        # Only the face outside the graph is walked clockwise.
        is_outer = face == areas.argmin()
        walk = [int(np.argmax(is_outer))]
        while following[walk[-1]] != walk[0]:
            walk.append(following[walk[-1]])
        self.volume = -areas.min()
        self.is_rim = is_outer.reshape(-1, 2).any(axis=1)
        ends = start.reshape(-1, 2)
        self.is_inner = ~np.isin(ends, ends[self.is_rim]).any(axis=1)
        self._path = Path(np.vstack([lines[n] for n in walk]))
        self._rim = Lines([lines[n] for n in walk], 0, 2 * tolerance, step)

    def holds(self, points: np.ndarray, has_ends: Any) -> np.ndarray:
        is_inside = self._path.contains_points(points)
        is_inside[is_inside] = ~self._rim.cover(points[is_inside])
        return is_inside


class _Hull:
    """The inside of a graph that has no faces: its convex hull, whose rim may be ragged."""

    def __init__(self, marks: np.ndarray, tolerance: float, margin: float) -> None:
        points = marks[:, [0, -1]].reshape(-1, marks.shape[2])
        try:
            hull = ConvexHull(np.vstack([points, marks[:, 2]]))
            self.volume = hull.volume
            self._planes = np.unique(hull.equations.round(9), axis=0)
        except QhullError:
            self.volume = 0.0
            self._planes = np.zeros((1, marks.shape[2] + 1))
        self._tolerance = 2 * tolerance
        self._margin = margin
        self.is_rim = self._depth(marks[:, 2]) <= self._tolerance
        self.is_inner = (self._depth(points) > 2 * self._tolerance).reshape(-1, 2).all(axis=1)

    def _depth(self, points: np.ndarray) -> np.ndarray:
        parts = np.array_split(points, len(points) * len(self._planes) // 10**7 + 1)
        return -np.concatenate(
            [(x @ self._planes[:, :-1].T + self._planes[:, -1]).max(axis=1) for x in parts]
        )

    def holds(self, points: np.ndarray, has_ends: Any) -> np.ndarray:
        """Near the rim, a rod is missed only if the drawing has both its ends."""
        return self._depth(points) > np.where(has_ends, self._tolerance, self._margin)


class Patch:
    """The largest connected part of a drawing's branches."""

    def __init__(
        self,
        branches: list[Branch],
        labels: np.ndarray,
        tolerance: float,
        step: float,
        has_faces: bool,
    ) -> None:
        self._settings = labels, tolerance, step, has_faces
        ends = np.array([x[2:] for x in branches])
        group = groups_of(ends.max() + 1, ends)[ends[:, 0]]
        kept = np.flatnonzero(group == np.bincount(group).argmax())
        self.branches = [branches[n] for n in kept]
        ends = ends[kept]
        self.tolerance, self.step, self._has_faces = tolerance, step, has_faces
        self.lines = [x.points for x in self.branches]
        self.labels = labels[[x.stroke for x in self.branches]]
        self.marks = marks_of(self.lines)
        self.shapes = shapes_of(self.marks, self.labels, 2 * tolerance)
        # A branch with a free end may have been cut short.
        self.is_whole = (np.bincount(ends.ravel())[ends] > 1).all(axis=1)
        self.index = Lines(self.lines, self.labels, 2 * tolerance, step)
        self._tree = KDTree(self._keys(0))
        self._shuffled = np.random.default_rng(0).permutation(len(kept))

    @functools.cached_property
    def hull(self) -> _Hull:
        longest = float(np.quantile(list(map(length_of, self.lines)), 0.9))
        return _Hull(self.marks, self.tolerance, longest)

    @functools.cached_property
    def inside(self) -> _Faces | _Hull:
        return _Faces(self.branches, self.tolerance, self.step) if self._has_faces else self.hull

    def peeled(self) -> "Patch | None":
        """The patch without its rim, which may be a frame."""
        inner = [
            x for x, is_rim in zip(self.branches, self.inside.is_rim, strict=True) if not is_rim
        ]
        return Patch(inner, *self._settings) if 3 < len(inner) < len(self.branches) else None

    def _keys(self, shift: np.ndarray | float) -> np.ndarray:
        return np.column_stack([self.marks[:, 2] + shift, 8 * self.tolerance * self.shapes])

    def copies(self, shift: np.ndarray) -> np.ndarray:
        """For each branch, the one that the shift takes it to, or -1."""
        found = self._tree.query(self._keys(shift), distance_upper_bound=3 * self.tolerance)[1]
        return np.where(found < len(found), found, -1)

    def fit(self, shift: np.ndarray, most: int | None = None) -> Fit:
        """How well the shift and its reverse map the drawing, or `most` branches, onto itself."""
        some = self._shuffled[:most]
        moved = np.concatenate([self.marks[some] + shift, self.marks[some] - shift])
        is_hit = self.index.cover(moved[:, 1:4], np.tile(self.labels[some], 2)[:, None])
        row, column = np.nonzero(~is_hit)
        points = moved[row, column + 1]
        is_within = self.inside.holds(points, True)
        points = points[is_within]
        has_ends = self.index.cover(moved[row[is_within]][:, [0, 4]])
        lost = points[self.inside.holds(points, has_ends.all(axis=1))]
        deep = lost[self.inside.holds(lost, False)]
        place = next(iter([*deep[:1], *lost[:1]]), None)
        return Fit(is_hit.mean(), len(lost) / is_hit.size, place, bool(len(deep)))
