"""One cell's lines: cut from a patch, repeated to a larger cell, or reduced to the smallest."""

import itertools
from typing import NamedTuple

import numpy as np

from lattice_jax.drawings.folding import check_basis
from lattice_jax.drawings.lines import Lines, along, length_of, marks_of, shapes_of, spacing
from lattice_jax.drawings.net import Net, clusters
from lattice_jax.drawings.patch import Patch
from lattice_jax.drawings.period import Period, independent, upright
from lattice_jax.drawings.sketch import Kind, Stroke
from lattice_jax.model.checks import check_size
from lattice_jax.model.geometry import reduced

_SAME = 2e-3  # Rods of one cell are copies if they agree to this share of their spacing.
_MOST_SINGLY = 100  # So many branches of a rim are added one by one, to avoid overlaps.


class Cut(NamedTuple):
    strokes: list[Stroke]
    basis: np.ndarray


def _classes(
    marks: np.ndarray, shapes: np.ndarray, basis: np.ndarray, tolerance: float
) -> np.ndarray:
    """For each line, the number of its class, whose members are whole cells apart."""
    places = clusters(marks[:, 2], reduced(basis)[0], tolerance)
    return np.unique(np.column_stack([shapes, places]), axis=0, return_inverse=True)[1].ravel()


def fitted(
    places: np.ndarray, classes: np.ndarray, basis: np.ndarray, trust: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The basis that fits the copies best, the cell of each, and how far each is from its place."""

    def centred(rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
        sums = np.transpose([np.bincount(classes, weights * x) for x in rows.T])
        return np.asarray(rows - (sums / np.bincount(classes, weights)[:, None])[classes])

    inverse = np.linalg.inv(basis)
    first = np.unique(classes, return_index=True)[1]
    cells = np.rint((places - places[first][classes]) @ inverse)
    cells += np.rint((places[first] - np.median(places, axis=0)) @ inverse)[classes]
    weights = trust
    floor = 1e-13 * np.abs(basis).max()
    # Each round gives less weight to the copies that stray, after Huber (1964).
    for _ in range(6):
        counts, offsets = centred(cells, weights), centred(places, weights)
        roots = np.sqrt(weights)[:, None]
        basis = basis + np.linalg.lstsq(roots * counts, roots * (offsets - counts @ basis))[0]
        errors = np.linalg.norm(offsets - counts @ basis, axis=1)
        usual = 2 * np.quantile(errors[trust == trust.max()], 0.8) + floor
        weights = trust * usual / errors.clip(usual)
    # What is below the scatter of the drawing is no turn of the lattice.
    least = min(
        usual / 2 / max(np.abs(counts).max(), 1), 1e-3 * np.linalg.norm(basis, axis=1).min()
    )
    return np.where(np.abs(basis) <= least, 0.0, basis), cells, errors


def undrawn_share(cut: Cut, patch: Patch) -> float:
    """The share of the cell's copies that the patch lacks, within its convex hull."""
    short = reduced(cut.basis)[0]
    points = along([x.points for x in cut.strokes], [0.3, 0.7])
    inverse, random = np.linalg.inv(short), np.random.default_rng(0)
    drawn = patch.marks.reshape(-1, len(short))
    places = random.uniform(drawn.min(axis=0), drawn.max(axis=0), (4000, len(short)))
    points = random.choice(points.reshape(-1, len(short)), len(places))
    points = points + np.rint((places - points) @ inverse) @ short
    points = points[patch.hull.holds(points, True)]
    return float(1 - patch.index.cover(points).mean()) if len(points) else 0.0


def cut_out(period: Period, kinds: list[Kind]) -> tuple[Cut, float]:
    """One of each branch of a patch, and how far the worst copy is from its place."""
    patch, basis = period.patch, period.basis
    classes = _classes(patch.marks, patch.shapes, basis, 3 * patch.tolerance)
    counts = np.bincount(classes)
    is_inner = patch.inside.is_inner & patch.is_whole
    # A cut near a joint displaces it a little, so the copies at the rim are least trusted.
    trust = np.where(is_inner, 1.0, np.where(patch.is_whole, 1e-3, 1e-9))
    basis, cells, errors = fitted(patch.marks[:, 2], classes, basis, trust)
    check_basis(basis, "as found")
    weights = trust / np.bincount(classes, trust)[classes]
    at_home = patch.marks - (cells @ basis)[:, None]
    ends = np.zeros((len(counts), 2, len(basis)))
    np.add.at(ends, classes, at_home[:, [0, 4]] * weights[:, None, None])
    worst = float(errors[is_inner if is_inner.any() else patch.is_whole].max())
    least = 0 if period.is_exact else np.median(counts[classes]) / 2
    is_usual = counts[classes] >= least
    chosen = dict[int, np.ndarray]()
    left = np.flatnonzero(is_usual)

    def take(numbers: np.ndarray) -> np.ndarray:
        """Add one of each class, and return the branches that the lattice does not yet have."""
        for n in numbers[np.unique(classes[numbers], return_index=True)[1]].tolist():
            line = patch.lines[n] - cells[n] @ basis
            chosen[n] = ends[classes[n]] if len(line) == 2 else line
        if not chosen:
            return left
        index = Lines(
            list(chosen.values()),
            patch.labels[list(chosen)],
            2 * patch.tolerance,
            patch.step,
            basis,
        )
        return np.asarray(
            left[~index.cover(at_home[left, 1:4], patch.labels[left, None]).all(axis=1)]
        )

    # At the rim a branch may be cut short, or run through a joint whose other rods are missing.
    left = take(left[is_inner[left]])
    if len(np.unique(classes[left[patch.is_whole[left]]])) > _MOST_SINGLY:
        left = take(left[patch.is_whole[left]])
    # Of whole branches the commonest and shortest come first, and of stubs the longest.
    lengths = np.array(list(map(length_of, patch.lines)))
    rank = np.lexsort(
        [np.where(patch.is_whole, lengths, -lengths), np.where(patch.is_whole, -counts[classes], 0)]
    )
    for _ in range(2 * _MOST_SINGLY):
        if len(left):
            left = take(rank[np.isin(rank, left)][:1])
    take(left)
    return Cut(
        [Stroke(line, kinds[patch.branches[n].stroke]) for n, line in chosen.items()], basis
    ), worst


def repeated(cut: Cut, counts: np.ndarray, basis: np.ndarray) -> Cut:
    """The larger cell of `counts @ cut.basis`, stretched by the little that makes that `basis`."""
    check_size(0, round(abs(np.linalg.det(counts))) * len(cut.strokes))
    short = reduced(counts)[0]
    corners = np.array(list(itertools.product((0, 1), repeat=len(basis)))) @ short
    cells = np.array(list(itertools.product(*map(np.arange, corners.min(0), corners.max(0) + 1))))
    cells = cells[(np.floor(cells @ np.linalg.inv(short) + 1e-9) == 0).all(axis=1)]
    stretch = np.linalg.solve(counts @ cut.basis, basis)
    origin = cut.strokes[0].points[0]
    shifts = (cells - np.rint(cells.mean(axis=0))) @ cut.basis - origin
    return Cut(
        [
            Stroke((x + shift) @ stretch + origin, kind)
            for shift in shifts
            for x, kind in cut.strokes
        ],
        basis,
    )


def chains_of(net: Net) -> list[Stroke]:
    """The rods of a net, joined into one line wherever only two of one kind meet."""
    arms = net.arms()
    left = set(net.rods)
    found = []
    passed = {
        n
        for n, at_node in arms.items()
        if len(at_node) == 2 and net.rods[at_node[0][0]] == net.rods[at_node[1][0]]
    }
    for start in arms.keys() - passed:
        for link, node, cell in arms[start]:
            if link not in left:
                continue
            left.remove(link)
            points = [net.nodes[start], net.nodes[node] + cell @ net.basis]
            while node in passed:
                link, node, step = next(arm for arm in arms[node] if arm[0] in left)
                left.remove(link)
                cell = cell + step
                points.append(net.nodes[node] + cell @ net.basis)
            found.append(Stroke(np.array(points), net.rods[link]))
    return found


def smallest(net: Net, slack: float) -> Cut | None:
    """The smallest cell of a net, if that is smaller. Curves may be out of place by the `slack`."""
    strokes = chains_of(net)
    short = reduced(net.basis)[0]
    lines = [x.points for x in strokes]
    numbers = {x: n for n, x in enumerate(dict.fromkeys(net.rods.values()))}
    labels = np.array([numbers[x.kind] for x in strokes])
    step = spacing(lines, abs(np.linalg.det(short)))
    tolerance = _SAME * step + slack
    marks = marks_of(lines)
    samples = along(lines, np.linspace(0, 1, 8))
    shapes = shapes_of(marks, labels, 2 * tolerance)
    rarest = shapes == shapes[np.bincount(shapes)[shapes].argmin()]
    shares = (marks[rarest, 2] - marks[rarest, 2][0]) @ np.linalg.inv(short)
    shifts = (shares - np.rint(shares)) @ short
    index = Lines(lines, labels, tolerance, step / 2, short)
    few = np.random.default_rng(0).permutation(len(lines))[:8]
    shifts = shifts[
        index.cover(samples[few] + shifts[:, None, None], labels[few, None]).all(axis=(1, 2))
    ]
    images = np.array(list(itertools.product((-1, 0, 1), repeat=len(short)))) @ short
    shifts = (shifts[:, None] + images).reshape(-1, len(short))
    lengths = np.linalg.norm(shifts, axis=1)
    shifts = shifts[np.argsort(lengths, kind="stable")[(lengths <= 4 * tolerance).sum() :]]
    found = independent(shifts, lambda n: index.cover(samples + shifts[n], labels[:, None]).all())
    if len(found) < len(short):
        return None
    counts = np.rint(short @ np.linalg.inv(upright(shifts[found])))
    if (copies := round(abs(np.linalg.det(counts)))) < 2:
        return None
    basis = np.linalg.solve(counts, short)
    _, first, sizes = np.unique(
        _classes(marks, shapes, basis, 3 * tolerance), return_index=True, return_counts=True
    )
    return Cut([strokes[n] for n in sorted(first)], basis) if (sizes == copies).all() else None
