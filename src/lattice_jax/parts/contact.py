"""Where rods that share no joint come to touch. Each rod is a chain of capsules."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from lattice_jax.model.geometry import nearest_shares
from lattice_jax.model.transform import is_round
from lattice_jax.model.unknowns import PLANE
from lattice_jax.parts.rig import Rig
from lattice_jax.parts.shapes import Shape, section_sides

_PAIRS_AT_ONCE = 2000
_BISECTIONS = 48  # Enough for the strain at contact to have a difference quotient.


class _Pairs(NamedTuple):
    first: np.ndarray
    second: np.ndarray
    block: np.ndarray  # The periodic image in which the second rod lies.

    def where(self, kept: np.ndarray) -> "_Pairs":
        return _Pairs(*(column[kept] for column in self))


def segment_distances(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The distances between segments [..., end, axis], by clamping (Ericson 2005, 5.1.9)."""
    a, b = (line[..., 1, :] - line[..., 0, :] for line in (first, second))
    offset = second[..., 0, :] - first[..., 0, :]

    def foot(point: np.ndarray, line: np.ndarray) -> np.ndarray:
        share = (point * line).sum(-1) / np.maximum((line * line).sum(-1), np.finfo(float).tiny)
        return np.clip(share, 0, 1)[..., None] * line

    on_first = np.clip(nearest_shares(a, b, offset)[0][0], 0, 1)[..., None] * a
    on_second = offset + foot(on_first - offset, b)
    return np.linalg.norm(foot(on_second, a) - on_second, axis=-1)


def _segments(lines: np.ndarray) -> np.ndarray:
    return np.stack([lines[:, :-1], lines[:, 1:]], axis=2)


class ContactSearch:
    """Finds the first touch of rods that are apart in the shape `rest`."""

    def __init__(self, rig: Rig, rest: Shape) -> None:
        part, sides = rig.part.lattice, section_sides(rig.part.lattice)
        self._rods = np.flatnonzero(rig.part.is_strut)
        # A rectangle in space counts as a round bar of the same area.
        bar = np.where(is_round(part), sides[:, 0], np.sqrt(4 / np.pi * sides.prod(axis=1)))
        self._radii = (sides[:, 0] if part.space is PLANE else bar) / 2
        self._joints = rig.part.joint[rig.part.ends]
        self._blocks = np.stack([0 * part.topology.cell, part.topology.cell], axis=1)
        self._is_periodic = rig.specimen.cells is not None
        self._at_rest = set(self._names(self._touching(rest)))

    @staticmethod
    def _names(pairs: _Pairs) -> list[tuple[int, ...]]:
        return list(map(tuple, np.column_stack(pairs).tolist()))

    def _nearby(self, shape: Shape) -> _Pairs:
        """The pairs without a common joint whose bounding spheres overlap."""
        lines, dimension = shape.rods[self._rods], len(shape.basis)
        middles = (lines[:, 0] + lines[:, -1]) / 2
        reach = (
            np.linalg.norm(lines - middles[:, None], axis=2).max(axis=1) + self._radii[self._rods]
        )
        inverse = np.linalg.inv(shape.basis) * self._is_periodic
        home = np.floor(middles @ inverse).astype(int)
        middles, found = middles - home @ shape.basis, []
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

    def _touch(self, pairs: _Pairs, rods: np.ndarray, basis: np.ndarray) -> np.ndarray:
        touches = [np.zeros(0, bool)]
        for start in range(0, len(pairs.first), _PAIRS_AT_ONCE):
            first, second, block = (x[start : start + _PAIRS_AT_ONCE] for x in pairs)
            lines = _segments(rods[first]), _segments(rods[second] + (block @ basis)[:, None])
            distance = segment_distances(lines[0][:, :, None], lines[1][:, None]).min(axis=(1, 2))
            touches.append(distance <= self._radii[first] + self._radii[second])
        return np.concatenate(touches)

    def _touching(self, shape: Shape) -> _Pairs:
        pairs, chords = self._nearby(shape), shape.rods[:, [0, -1]]
        # A rod lies within its bow of its chord, which rules out most pairs cheaply.
        straight = np.linspace(chords[:, 0], chords[:, 1], shape.rods.shape[1], axis=1)
        reach = np.linalg.norm(shape.rods - straight, axis=2).max(axis=1) + self._radii
        others = chords[pairs.second] + (pairs.block @ shape.basis)[:, None]
        distance = segment_distances(chords[pairs.first], others)
        pairs = pairs.where(distance <= reach[pairs.first] + reach[pairs.second])
        return pairs.where(self._touch(pairs, shape.rods, shape.basis))

    def first_touch(self, before: Shape, after: Shape) -> float | None:
        """The strain between two nearby shapes at which rods touch, if they do in the later one."""
        pairs = self._touching(after)
        pairs = pairs.where(np.array([x not in self._at_rest for x in self._names(pairs)], bool))
        if not len(pairs.first):
            return None
        apart, touching = 0.0, 1.0
        for _ in range(_BISECTIONS):
            share = (apart + touching) / 2
            rods = before.rods + share * (after.rods - before.rods)
            if self._touch(pairs, rods, before.basis + share * (after.basis - before.basis)).any():
                touching = share
            else:
                apart = share
        return before.strain + touching * (after.strain - before.strain)
