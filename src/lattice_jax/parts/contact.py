"""Where rods that share no joint come to touch. Each rod is a chain of capsules."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from lattice_jax.model.geometry import nearest_shares
from lattice_jax.parts.rig import Rig
from lattice_jax.parts.shapes import Shape

_PAIRS_AT_ONCE = 2000
_BISECTIONS = 40


class _Pairs(NamedTuple):
    first: np.ndarray
    second: np.ndarray
    block: np.ndarray  # The periodic image in which the second rod lies.

    def where(self, kept: np.ndarray | slice) -> "_Pairs":
        return _Pairs(*(column[kept] for column in self))


class Touch(NamedTuple):
    """The first touch of two rods, between two shapes.

    Attributes:
        strain: The strain at which it happens.
        share: How far that is from the earlier shape to the later one.
        rods: The two rods.
        block: The periodic image in which the second lies.
        samples: The two nearest points, as weights [rod, sample] of the rods' samples.
        normal: The direction from the first of them to the second.
        strain_per_gap: The further strain that would close a unit gap between them.
    """

    strain: float
    share: float
    rods: np.ndarray
    block: np.ndarray
    samples: np.ndarray
    normal: np.ndarray
    strain_per_gap: float


def _nearest(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nearest points of segments [..., end, axis], by clamping (Ericson 2005, 5.1.9).

    It returns their shares [segment, ...] of the two lengths, and their distances.
    """
    a, b = (line[..., 1, :] - line[..., 0, :] for line in (first, second))
    offset = second[..., 0, :] - first[..., 0, :]

    def foot(point: np.ndarray, line: np.ndarray) -> np.ndarray:
        share = (point * line).sum(-1) / np.maximum((line * line).sum(-1), np.finfo(float).tiny)
        return np.clip(share, 0, 1)

    along_first = np.clip(nearest_shares(a, b, offset)[0][0], 0, 1)
    along_second = foot(along_first[..., None] * a - offset, b)
    on_second = offset + along_second[..., None] * b
    along_first = foot(on_second, a)
    distances = np.linalg.norm(on_second - along_first[..., None] * a, axis=-1)
    return np.array([along_first, along_second]), distances


def _between(before: Shape, after: Shape, share: float) -> Shape:
    """The strain, the basis and the rods at a `share` of the way."""
    return before._replace(
        strain=before.strain + share * (after.strain - before.strain),
        basis=before.basis + share * (after.basis - before.basis),
        rods=before.rods + share * (after.rods - before.rods),
    )


def _lines(pairs: _Pairs, shape: Shape) -> np.ndarray:
    """[first or second, pair, sample, axis]"""
    shifts = (pairs.block @ shape.basis)[:, None]
    return np.array([shape.rods[pairs.first], shape.rods[pairs.second] + shifts])


def _segments(lines: np.ndarray) -> np.ndarray:
    return np.stack([lines[:, :-1], lines[:, 1:]], axis=2)


class ContactSearch:
    """Finds the first touch of rods that are apart in the shape `rest`."""

    def __init__(self, rig: Rig, rest: Shape) -> None:
        part = rig.part.lattice
        self._rods = np.flatnonzero(rig.part.is_strut)
        self._radii = np.asarray(rig.numbers.geometry.radii)
        self._joints = rig.part.joint[rig.part.ends]
        self._blocks = np.stack([0 * part.topology.cell, part.topology.cell], axis=1)
        self._is_periodic = rig.specimen.cells is not None
        self._at_rest = set(self._names(self._touching(rest)))

    @staticmethod
    def _names(pairs: _Pairs) -> list[tuple[int, ...]]:
        return list(map(tuple, np.column_stack(pairs).tolist()))

    def _nearby(self, shape: Shape) -> _Pairs:
        """The pairs without a common joint whose bounding spheres overlap."""
        lines = shape.rods[self._rods]
        dimension = len(shape.basis)
        middles = (lines[:, 0] + lines[:, -1]) / 2
        reach = np.linalg.norm(lines - middles[:, None], axis=2).max(axis=1) + self._radii
        inverse = np.linalg.inv(shape.basis) if self._is_periodic else np.zeros_like(shape.basis)
        home = np.floor(middles @ inverse).astype(int)
        middles = middles - home @ shape.basis
        found = []
        spans = np.ceil(2 * reach.max() * np.linalg.norm(inverse, axis=0)).astype(int)
        tree = KDTree(middles)
        for image in itertools.product(*(range(-n, n + 1) for n in spans)):
            other = KDTree(middles + image @ shape.basis) if any(image) else tree
            near = tree.sparse_distance_matrix(other, 2 * reach.max(), output_type="ndarray")
            i, j = near["i"], near["j"]
            is_once = (i < j) | ((i == j) & (image > (0,) * dimension))
            i, j = (x[is_once & (near["v"] <= reach[i] + reach[j])] for x in (i, j))
            found.append((self._rods[i], self._rods[j], home[i] - home[j] + image))
        pairs = _Pairs(*map(np.concatenate, zip(*found, strict=True)))
        is_shared = self._joints[pairs.first, :, None] == self._joints[pairs.second, None]
        if self._is_periodic:
            moved = self._blocks[pairs.second] + pairs.block[:, None]
            is_shared &= (self._blocks[pairs.first, :, None] == moved[:, None]).all(axis=-1)
        return pairs.where(~is_shared.any(axis=(1, 2)))

    def _gaps(self, pairs: _Pairs, shape: Shape) -> np.ndarray:
        gaps = [np.zeros(0)]
        for start in range(0, len(pairs.first), _PAIRS_AT_ONCE):
            some = pairs.where(slice(start, start + _PAIRS_AT_ONCE))
            first, second = map(_segments, _lines(some, shape))
            distances = _nearest(first[:, :, None], second[:, None])[1].min(axis=(1, 2))
            gaps.append(distances - self._radii[some.first] - self._radii[some.second])
        return np.concatenate(gaps)

    def _touching(self, shape: Shape) -> _Pairs:
        pairs = self._nearby(shape)
        lines = shape.rods[self._rods]
        chords = lines[:, [0, -1]]
        # A rod lies within its bow of its chord, which rules out most pairs cheaply.
        straight = np.linspace(chords[:, 0], chords[:, 1], lines.shape[1], axis=1)
        reach = np.linalg.norm(lines - straight, axis=2).max(axis=1) + self._radii
        distances = _nearest(*_lines(pairs, shape._replace(rods=chords)))[1]
        pairs = pairs.where(distances <= reach[pairs.first] + reach[pairs.second])
        return pairs.where(self._gaps(pairs, shape) <= 0)

    def first_touch(self, before: Shape, after: Shape) -> Touch | None:
        """How rods come to touch between two nearby shapes, if they do in the later one."""
        pairs = self._touching(after)
        pairs = pairs.where(np.array([x not in self._at_rest for x in self._names(pairs)], bool))
        if not len(pairs.first):
            return None
        apart, touching = 0.0, 1.0
        for _ in range(_BISECTIONS):
            share = (apart + touching) / 2
            if self._gaps(pairs, _between(before, after, share)).min() <= 0:
                touching = share
            else:
                apart = share
        nearest = self._gaps(pairs, _between(before, after, touching)).argmin()
        return _touch(pairs.where(slice(nearest, nearest + 1)), before, after, touching)


def _touch(pair: _Pairs, before: Shape, after: Shape, share: float) -> Touch:
    shape = _between(before, after, share)
    first, second = _segments(_lines(pair, shape)[:, 0])
    along, distances = _nearest(first[:, None], second[None])
    i, j = np.unravel_index(distances.argmin(), distances.shape)
    places = np.array([i, j]) + along[:, i, j]
    samples = np.maximum(1 - abs(np.arange(shape.rods.shape[1]) - places[:, None]), 0)

    def apart(shape: Shape) -> np.ndarray:
        points = np.einsum("rs,rsa->ra", samples, _lines(pair, shape)[:, 0])
        return np.asarray(points[1] - points[0])

    normal = apart(shape) / np.linalg.norm(apart(shape))
    closing = float(normal @ (apart(before) - apart(after)))
    strain_per_gap = (after.strain - before.strain) / closing if closing else 0.0
    rods = np.append(pair.first, pair.second)
    return Touch(shape.strain, share, rods, pair.block[0], samples, normal, strain_per_gap)
