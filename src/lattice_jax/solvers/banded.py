"""The Cholesky factorization of a large stiffness matrix, by LAPACK's banded routine, on the host.

The last few unknowns, the border, may be coupled to all others. They are condensed separately, so
that they do not widen the band.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee


def narrowest_order(pairs: np.ndarray, places: np.ndarray) -> np.ndarray:
    """An order of the points `places` in which those of each of the `pairs` are close together.

    It is the best of the reverse Cuthill-McKee order (George 1971) and a sweep along each axis.
    """
    count = len(places)
    graph = sparse.csr_matrix((np.ones(len(pairs)), tuple(pairs.T)), shape=(count, count))
    orders = [reverse_cuthill_mckee(graph + graph.T, symmetric_mode=True)]
    level = np.round(places / (np.ptp(places) or 1.0), 6)
    for axis in range(places.shape[1]):
        others = np.delete(level, axis, axis=1).T
        # A periodic block closes into a ring, which a sweep from its middle cuts in two places.
        for key in (level[:, axis], abs(level[:, axis] - level[:, axis].mean())):
            orders.append(np.lexsort([*others, key]))
    return min(orders, key=lambda order: abs(np.diff(np.argsort(order)[pairs])).max(initial=0))


def _solved(lower: np.ndarray, forces: np.ndarray) -> np.ndarray:
    # A specimen of one storey may have no free joints, and LAPACK refuses an empty matrix.
    return lapack.dpbtrs(lower, forces, lower=1)[0] if len(forces) else forces


class BandedCholesky(NamedTuple):
    """A `Factorization` of [[A, B], [Bᵀ, C]], in which A is banded."""

    lower: np.ndarray  # The factor of A, in LAPACK's banded storage.
    following: np.ndarray  # A⁻¹B
    border: np.ndarray  # C - BᵀA⁻¹B
    least_pivot: float  # The least share of its diagonal entry that a pivot of A keeps.

    def solve(self, forces: np.ndarray) -> np.ndarray:
        inside, outside = np.split(forces, [len(self.following)])
        held = _solved(self.lower, inside)
        if not len(outside):
            return held
        moved = np.linalg.solve(self.border, outside - self.following.T @ inside)
        return np.concatenate([held - self.following @ moved, moved])


class BandedPattern:
    """Where the entries of members' matrices go in a banded matrix with a border.

    Each array of `places` [unknown, member] numbers its members' unknowns. Those below `size` are
    in the band, the next `borders` are the border, and any others are held.
    """

    def __init__(self, places: Sequence[np.ndarray], size: int, borders: int) -> None:
        row, column = (
            np.concatenate([np.broadcast_arrays(p[:, None], p[None])[k].ravel() for p in places])
            for k in (0, 1)
        )
        in_band = (row < size) & (column <= row)
        in_border = (row < size + borders) & (column >= size) & (column < size + borders)
        self.size, self.borders = size, borders
        self.width = 1 + int((row - column)[in_band].max(initial=0))
        self._kept = np.flatnonzero(in_band | in_border)
        beyond = size * self.width + row * borders + column - size
        self._targets = np.where(in_band, column * self.width + row - column, beyond)[self._kept]

    def factorize(self, matrices: Sequence[np.ndarray]) -> BandedCholesky | None:
        """The factors of the sum of the `matrices`, or None if it is not positive definite."""
        entries = np.concatenate([matrix.ravel() for matrix in matrices])[self._kept]
        if not np.isfinite(entries).all():
            return None
        size, borders, stored = self.size, self.borders, self.size * self.width
        sums = np.bincount(self._targets, entries, stored + (size + borders) * borders)
        band = sums[:stored].reshape(size, self.width).T
        diagonal = band[0].copy()
        lower, failure = lapack.dpbtrf(band, lower=1, overwrite_ab=1) if size else (band, 0)
        if failure:
            return None
        coupling, own = np.split(sums[stored:].reshape(size + borders, borders), [size])
        following = _solved(lower, coupling) if borders else coupling
        border = own - coupling.T @ following
        if borders and lapack.dpotrf(border)[1]:
            return None
        return BandedCholesky(lower, following, border, (lower[0] ** 2 / diagonal).min(initial=1.0))
