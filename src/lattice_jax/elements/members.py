"""What the engine asks of the members of a cell, whatever model describes them.

A member's unknowns are those of its start, then those of its end, in global axes. Rods come before
springs. A frequency of None is statics.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from jax import Array

from lattice_jax.model.lattice import Topology
from lattice_jax.solvers.inertia import ZERO

Block = list[list[Any]]  # entry by entry, so that a structural zero costs nothing
GOLDEN = (3 - 5**0.5) / 2


class Blocks(NamedTuple):
    """A member's stiffness for a batch of loads or frequencies."""

    near: Block
    across: Block
    far: Block
    on_start: Block  # forces under a rigid translation, free of cancellation
    on_end: Block


class CountTerms(NamedTuple):
    """What a count of roots needs, for a batch on the last axis."""

    blocks: Callable[[int | None], Blocks]  # of one member, or of all along a first axis
    poles: Array  # [rod, batch]: factors that clear the rods' poles from a determinant
    clamped: Any  # [batch]: the rods' own modes below


class Members(Protocol):
    @property
    def topology(self) -> Topology: ...

    def matrices(self, omega2: Array | None = None, *, periodic: bool = False) -> Array:
        """[member, 6, 6]. If `periodic`, they need hold only for motions with the cell's period."""

    def inertia_forces(self, omega2: Array) -> Array:
        """[member, 6, 2]: end forces under a rigid translation, free of cancellation."""

    def energy(self, ends: Array, omega2: Array | None = None, translation: Any = 0.0) -> Array:
        """qᴴ K q, for end motions q that are `ends` [member, 6] on top of a rigid translation."""

    def eigenvalue_bounds(self, count: int) -> tuple[Array, Array]:
        """For any lattice of these rods: a bound below all ω², and one above the lowest `count`."""

    def count_terms(self, *extremes: Array) -> Callable[[Array], CountTerms]:
        """A function of ω² [batch], valid from zero to each of the `extremes`."""

    def resolution(self, omega2: Array) -> Any:
        """A status: whether these members describe their rods up to this frequency."""

    def split(self) -> "Members":
        """Every rod cut at `GOLDEN` of its length, numbered as by `subdivide`.

        A mode can sit on a rod's own pole, with all joints still. The pieces have their poles
        elsewhere, so on them every mode is an ordinary null vector.
        """

    def along(self, omega2: Array, ends: Array, rod: np.ndarray, share: np.ndarray) -> Array:
        """[..., *rod.shape, 2]: motion at `share` of each `rod`, for `ends` [..., member, 6]."""


def dense_count_terms(
    matrices: Array, carried: Array | None, poles: Array, clamped: Any
) -> CountTerms:
    """From `matrices` [member, 6, 6, batch], and in dynamics their `inertia_forces`."""

    axes = 0 if carried is None else carried.shape[2]

    def blocks(member: int | None) -> Blocks:
        which, n = slice(None) if member is None else member, matrices.shape[1] // 2

        def block(source: Array | None, row: int, column: int, width: int) -> Block:
            return [
                [ZERO if source is None else source[which, i, column + j] for j in range(width)]
                for i in range(row, row + n)
            ]

        corners = (block(matrices, *corner, n) for corner in ((0, 0), (0, n), (n, n)))
        return Blocks(*corners, *(block(carried, row, 0, axes or n) for row in (0, n)))

    return CountTerms(blocks, poles, clamped)
