"""A finite drawing as a graph: its joints and corners, and the branches between them."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from lattice_jax.drawings.lines import Lines, along, length_of, pieces_of
from lattice_jax.drawings.net import simplified
from lattice_jax.model.geometry import nearest_shares
from lattice_jax.model.graph import groups_of

# A line goes on smoothly if it turns by less than this angle, which no regular polygon has.
_SMOOTH = np.cos(np.radians(16.7))
_FINE = 0.02  # Curves are followed to this share of the tolerance.
_MOST_PIECES, _MOST_PAIRS = 1_000_000, 20_000_000


class Branch(NamedTuple):
    points: np.ndarray
    stroke: int  # The number of a stroke that it is part of.
    start: int
    end: int

    def reversed(self) -> "Branch":
        return Branch(self.points[::-1], self.stroke, self.end, self.start)


def _goes_on(first: np.ndarray, second: np.ndarray) -> bool:
    a, b = first[-1] - first[-2], second[1] - second[0]
    return bool(a @ b > _SMOOTH * np.sqrt((a @ a) * (b @ b)))


def smooth_runs(
    lines: Sequence[np.ndarray], labels: np.ndarray
) -> tuple[list[np.ndarray], list[int]]:
    """The lines, with the parts of each finely divided polyline as one, and where each starts."""
    firsts = [
        n
        for n, line in enumerate(lines)
        if not (
            n
            and labels[n] == labels[n - 1]
            and (line[0] == lines[n - 1][-1]).all()
            and _goes_on(lines[n - 1], line)
        )
    ]
    runs = [
        np.vstack([lines[a], *(x[1:] for x in lines[a + 1 : b])]) if b > a + 1 else lines[a]
        for a, b in zip(firsts, [*firsts[1:], len(lines)], strict=True)
    ]
    return runs, firsts


def _contacts(index: Lines, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pieces that another line crosses or ends on, and the share of each at which it does."""
    pieces, tolerance = index.pieces, index.tolerance
    point, touched = index.near(ends)
    feet, shares = pieces.nearest(ends[point], touched)
    # An end touches each other line once, where it is nearest.
    order = np.argsort(np.linalg.norm(feet - ends[point], axis=1), kind="stable")
    order = order[pieces.owner[touched[order]] != point[order] // 2]
    once = order[
        np.unique(
            np.column_stack([point, pieces.owner[touched]])[order], axis=0, return_index=True
        )[1]
    ]
    found, at = [touched[once]], [shares[once]]
    pairs = index.tree.query_pairs(index.step + tolerance, output_type="ndarray")
    pairs = pairs[pieces.owner[pairs[:, 0]] != pieces.owner[pairs[:, 1]]]
    starts = pieces.segments[:, 0]
    chords = np.diff(pieces.segments, axis=1)[:, 0]
    for some in np.array_split(pairs, len(pairs) // 10**6 + 1):
        a, b = chords[some.T]
        offset = starts[some[:, 1]] - starts[some[:, 0]]
        (s, t), meets = nearest_shares(a, b, offset)
        meets &= (np.abs(s - 0.5) <= 0.5 + 1e-9) & (np.abs(t - 0.5) <= 0.5 + 1e-9)
        meets &= np.linalg.norm(offset + t[:, None] * b - s[:, None] * a, axis=1) <= tolerance
        # Lines that are drawn over each other may cross anywhere, by rounding.
        meets &= (a * b).sum(1) ** 2 < 0.995 * (a * a).sum(1) * (b * b).sum(1)
        found = [*found, *some[meets].T]
        at = [*at, s[meets], t[meets]]
    return np.concatenate(found), np.concatenate(at)


def _edges(lines: list[np.ndarray], index: Lines, joins: bool) -> list[Branch]:
    """The lines, cut wherever they meet."""
    tolerance = index.tolerance
    pieces = index.pieces
    count = len(lines)
    points = np.array([(line[0], line[-1]) for line in lines]).reshape(2 * count, -1)
    owner = np.arange(2 * count) // 2
    at = np.zeros(2 * count)
    at[1::2] = list(map(length_of, lines))
    if joins:
        piece, share = _contacts(index, points)
        chords = np.diff(pieces.segments[piece], axis=1)[:, 0]
        points = np.vstack([points, pieces.segments[piece, 0] + share[:, None] * chords])
        owner = np.append(owner, pieces.owner[piece])
        at = np.append(at, pieces.start[piece] + share * np.linalg.norm(chords, axis=1))
    _, first, same = np.unique(
        np.rint(8 * points / tolerance), axis=0, return_index=True, return_inverse=True
    )
    joint = groups_of(
        len(first), KDTree(points[first]).query_pairs(tolerance, output_type="ndarray")
    )[same.ravel()]
    # A joint follows the points that agree. An end that stops short of a line goes to that line.
    votes = np.bincount(same.ravel(), np.where(np.arange(len(joint)) < 2 * count, 1, 2))
    weights = votes[same.ravel()] ** 16.0
    joints = (
        np.transpose([np.bincount(joint, weights * x) for x in points.T])
        / np.bincount(joint, weights)[:, None]
    )
    order = np.lexsort([at, owner])
    edges = []
    a, b = order[:-1], order[1:]
    is_edge = (owner[a] == owner[b]) & ((joint[a] != joint[b]) | (at[b] - at[a] > 8 * tolerance))
    for one, other in zip(a[is_edge].tolist(), b[is_edge].tolist(), strict=True):
        line = lines[owner[one]]
        vertices = joints[[joint[one], joint[other]]]
        if len(line) > 2:
            start = pieces_of([line]).start
            inner = line[:-1][(start > at[one] + tolerance) & (start < at[other] - tolerance)]
            vertices = np.vstack([vertices[0], inner, vertices[1]])
        edges.append(Branch(vertices, int(owner[one]), int(joint[one]), int(joint[other])))
    return edges


def _without_repeats(edges: list[Branch], labels: np.ndarray, tolerance: float) -> list[Branch]:
    middles = along([x.points for x in edges], [0.5])[:, 0]
    kept = defaultdict[frozenset, list[int]](list)
    for number in np.argsort(labels[[x.stroke for x in edges]], kind="stable").tolist():
        others = kept[frozenset(edges[number][2:])]
        if all(np.abs(middles[number] - middles[x]).max() > 2 * tolerance for x in others):
            others.append(number)
    return [edges[number] for numbers in kept.values() for number in numbers]


def _merged(edges: list[Branch], labels: np.ndarray) -> list[Branch]:
    """The edges, joined wherever one merely goes on as another."""
    arms = defaultdict(list)
    left = set(range(len(edges)))
    found = []
    for number, edge in enumerate(edges):
        arms[edge.start].append(number)
        arms[edge.end].append(number)
    for number, branch in enumerate(edges):
        if number not in left:
            continue
        left.remove(number)
        for _ in range(2):
            while len(arms[branch.end]) == 2 and (others := left.intersection(arms[branch.end])):
                other = others.pop()
                following = edges[other]
                following = following if following.start == branch.end else following.reversed()
                if labels[following.stroke] != labels[branch.stroke] or not _goes_on(
                    branch.points, following.points
                ):
                    break
                left.remove(other)
                points = np.vstack([branch.points, following.points[1:]])
                branch = branch._replace(points=points, end=following.end)
            branch = branch.reversed()
        found.append(branch)
    return found


def branches_of(
    lines: list[np.ndarray], labels: np.ndarray, tolerance: float, step: float, joins: bool
) -> list[Branch]:
    """The branches of labelled lines. There are none if the drawing is too dense to search."""
    lines = [x if len(x) == 2 else simplified(x, _FINE * tolerance) for x in lines]
    if sum(map(length_of, lines)) > _MOST_PIECES * step:
        return []
    index = Lines(lines, labels, tolerance, step)
    if index.tree.count_neighbors(index.tree, index.step + tolerance) > 2 * _MOST_PAIRS:
        return []
    edges = _edges(lines, index, joins)
    return _merged(_without_repeats(edges, labels, tolerance), labels) if edges else []
