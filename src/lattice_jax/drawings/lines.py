"""Quick questions about many polylines: which points lie on them, and which of them are alike."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from lattice_jax.model.geometry import reduced
from lattice_jax.runtime.arguments import Numeric

_NEIGHBOURS = 16  # So many of the nearest pieces are tried for a point.
# A line's ends are ordered along this direction, which hardly any line is square to.
_ODD_DIRECTION = np.array([0.8191, 0.4663, 0.3343])


def length_of(line: np.ndarray) -> float:
    if len(line) == 2:
        return math.dist(*line.tolist())
    return float(np.linalg.norm(np.diff(line, axis=0), axis=1).sum())


def spacing(lines: Sequence[np.ndarray], volume: float) -> float:
    """The side of a square grid, or about that of a cubic one, with as much line in the volume."""
    segments = pieces_of(lines).segments
    total = np.linalg.norm(segments[:, 1] - segments[:, 0], axis=1).sum()
    return float(2 * (volume / total) ** (1 / (segments.shape[2] - 1)))


def alike(rows: np.ndarray, tolerance: float, labels: Numeric = 0) -> np.ndarray:
    """For each row, the first one that has its label and is within the tolerance of it."""
    rows = np.column_stack([rows / tolerance, np.broadcast_to(labels, len(rows)) * 4])
    _, first, same = np.unique(np.rint(8 * rows), axis=0, return_index=True, return_inverse=True)
    tree = KDTree(rows[first])
    leader = np.full(len(first), -1)
    for one in np.argsort(first):
        if leader[one] < 0:
            near = np.array(tree.query_ball_point(rows[first[one]], 1, p=np.inf))
            leader[near[leader[near] < 0]] = first[one]
    return leader[same.ravel()]


def along(lines: Sequence[np.ndarray], shares: ArrayLike) -> np.ndarray:
    """[line, share, axis]: the points at shares of each line's length."""
    shares = np.asarray(shares)
    ends = np.array([(line[0], line[-1]) for line in lines])
    points = ends[:, :1] + shares[:, None] * (ends[:, 1:] - ends[:, :1])
    for number, line in enumerate(lines):
        if len(line) > 2:
            at = np.append(0, np.linalg.norm(np.diff(line, axis=0), axis=1).cumsum())
            points[number] = np.transpose([np.interp(shares * at[-1], at, x) for x in line.T])
    return np.asarray(points)


def marks_of(lines: Sequence[np.ndarray]) -> np.ndarray:
    """Five points of each line, in an order that is the same for all its shifted copies."""
    marks = along(lines, np.linspace(0, 1, 5))
    heading = marks[:, 4] - marks[:, 0] + (marks[:, 3] - marks[:, 1]) / np.e
    is_backward = heading @ _ODD_DIRECTION[: marks.shape[2]] < 0
    return np.where(is_backward[:, None, None], marks[:, ::-1], marks)


def shapes_of(marks: np.ndarray, labels: np.ndarray, tolerance: float) -> np.ndarray:
    """For each line, the first one of which it is a shifted copy."""
    return alike((marks - marks[:, 2:3]).reshape(len(marks), -1), tolerance, labels)


class Pieces(NamedTuple):
    segments: np.ndarray  # [piece, end, axis]
    owner: np.ndarray  # The line that each piece is part of.
    start: np.ndarray  # How far along that line it starts.

    def nearest(self, points: np.ndarray, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The point of each piece in `which` that is nearest to each point, and its share."""
        first = self.segments[which, 0]
        chord = np.diff(self.segments[which], axis=1)[:, 0]
        share = (((points - first) * chord).sum(-1) / (chord**2).sum(-1).clip(1e-300)).clip(0, 1)
        return first + share[:, None] * chord, share


def pieces_of(lines: Sequence[np.ndarray], longest: float = np.inf) -> Pieces:
    points = np.vstack(lines)
    counts = np.array([len(line) for line in lines])
    first = np.delete(np.arange(len(points)), counts.cumsum() - 1)
    owner = np.repeat(np.arange(len(lines)), counts - 1)
    chords = points[first + 1] - points[first]
    lengths = np.linalg.norm(chords, axis=1)
    before = lengths.cumsum() - lengths
    before -= before[np.searchsorted(owner, owner)]
    cuts = np.ceil(lengths / longest).clip(1).astype(int)
    parent = np.repeat(np.arange(len(cuts)), cuts)
    step = np.arange(len(parent)) - (cuts.cumsum() - cuts)[parent]
    shares = (step[:, None] + [0, 1]) / cuts[parent, None]
    segments = points[first[parent], None] + shares[..., None] * chords[parent, None]
    return Pieces(segments, owner[parent], before[parent] + shares[:, 0] * lengths[parent])


def piece_length(lines: Sequence[np.ndarray], most: float) -> float:
    """A length for pieces, at which curves do not crowd the neighbourhood of a straight piece."""
    chords = np.diff(pieces_of(lines).segments, axis=1)
    return float(min(most, 2 * np.linalg.norm(chords, axis=2).mean()))


class Lines:
    """Labelled polylines. With a basis, they stand for all their periodic images."""

    def __init__(
        self,
        lines: Sequence[np.ndarray],
        labels: ArrayLike,
        tolerance: float,
        step: float,
        basis: np.ndarray | None = None,
    ) -> None:
        self.tolerance = tolerance
        self.basis = None if basis is None else reduced(basis)[0]
        if self.basis is not None:
            step = min(step, 0.5 / np.linalg.norm(np.linalg.inv(self.basis), axis=0).max())
        self.step = piece_length(lines, step)
        segments, owner, start = pieces_of(lines, self.step)
        if self.basis is not None:
            middles = segments.mean(axis=1)
            inverse = np.linalg.inv(self.basis)
            images = np.array(list(itertools.product((-1, 0, 1), repeat=len(inverse))))
            shares = (middles @ inverse % 1)[:, None] + images
            margin = (self.step + tolerance) * np.linalg.norm(inverse, axis=0)
            kept, image = np.nonzero((np.abs(shares - 0.5) < 0.5 + margin).all(axis=-1))
            shifts = shares[kept, image] @ self.basis - middles[kept]
            segments = segments[kept] + shifts[:, None]
            owner = owner[kept]
            start = start[kept]
        self.pieces = Pieces(segments, owner, start)
        self.tree = KDTree(segments.mean(axis=1))
        self.labels = np.broadcast_to(labels, len(lines))[owner]

    def near(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The pairs of a point and a piece that are within the tolerance."""
        if self.basis is not None:
            points = points @ np.linalg.inv(self.basis) % 1 @ self.basis
        reach = self.step / 2 + self.tolerance
        found = self.tree.query(points, _NEIGHBOURS, distance_upper_bound=reach)[1]
        point, rank = np.nonzero(found < self.tree.n)
        piece = found[point, rank]
        away = self.pieces.nearest(points[point], piece)[0] - points[point]
        is_near = np.linalg.norm(away, axis=1) <= self.tolerance
        return point[is_near], piece[is_near]

    def cover(self, points: np.ndarray, labels: np.ndarray | None = None) -> np.ndarray:
        """Whether each point [..., axis] lies on a line, which has its label if that is given."""
        point, piece = self.near(points.reshape(-1, points.shape[-1]))
        if labels is not None:
            point = point[
                np.broadcast_to(labels, points.shape[:-1]).ravel()[point] == self.labels[piece]
            ]
        return np.bincount(point, minlength=points[..., 0].size).reshape(points.shape[:-1]) > 0
