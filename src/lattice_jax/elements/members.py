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

Block = list[list[Any]]  # A block is kept entry by entry, so that a structural zero costs nothing.
GOLDEN = (3 - 5**0.5) / 2


class Blocks(NamedTuple):
    """A member's stiffness for a batch of loads or frequencies."""

    near: Block
    across: Block
    far: Block
    # `on_start` and `on_end` are the forces under a rigid translation, free of cancellation.
    on_start: Block
    on_end: Block


class CountTerms(NamedTuple):
    """What the Wittrick-Williams count needs from the members, for a batch on the last axis.

    Attributes:
        blocks: A function that gives one member's blocks, or for None those of all along a first
            axis.
        poles: Factors [rod, batch] that clear the rods' poles from a determinant.
        clamped: The number [batch] of modes below the trial value that the rods have with clamped
            ends.
    """

    blocks: Callable[[int | None], Blocks]
    poles: Array
    clamped: Any


class Members(Protocol):
    @property
    def topology(self) -> Topology: ...

    def matrices(self, omega2: Array | None = None, *, periodic: bool = False) -> Array:
        """The stiffness matrices [member, end unknown, end unknown].

        If `periodic`, they need hold only for motions with the cell's period.
        """

    def inertia_forces(self, omega2: Array) -> Array:
        """The end forces [member, end unknown, axis] of a rigid translation."""

    def energy(self, ends: Array, omega2: Array | None = None, translation: Any = 0.0) -> Array:
        """qᴴ K q, where q is a rigid `translation` plus the `ends` [member, end unknown]."""

    def eigenvalue_bounds(self, count: int) -> tuple[Array, Array]:
        """For any lattice of these rods: a bound below all ω², and one above the lowest `count`."""

    def count_terms(self, *extremes: Array) -> Callable[[Array], CountTerms]:
        """A function of ω² [batch], valid from zero to each of the `extremes`."""

    def resolution(self, omega2: Array) -> Any:
        """A status: whether these members describe their rods up to this frequency."""

    def split(self) -> "Members":
        """The members with each rod cut at `GOLDEN` of its length, numbered as by `subdivide`.

        A mode can coincide with a pole of one rod, so that no joint moves. The pieces have their
        poles elsewhere, so every mode is then an ordinary null vector.
        """

    def along(self, omega2: Array, ends: Array, rod: np.ndarray, share: np.ndarray) -> Array:
        """The displacement [..., *rod.shape, axis] at `share` of the length of each `rod`.

        The end motions `ends` are [..., member, end unknown].
        """


def count_terms_of(
    entry: Callable[[Any, int, int], Any], unknowns: int, axes: int, poles: Array, clamped: Any
) -> CountTerms:
    """The terms of members that have this many `unknowns` at each end.

    `entry(members, row, column)` gives one entry of their matrices, with a batch last. In dynamics
    the columns go on to hold the `inertia_forces` along the `axes`.
    """

    def blocks(member: int | None) -> Blocks:
        which = slice(None) if member is None else member
        n = unknowns

        def block(row: int, column: int, width: int) -> Block:
            return [[entry(which, row + i, column + j) for j in range(width)] for i in range(n)]

        corners = (block(*corner, n) for corner in ((0, 0), (0, n), (n, n)))
        carried = (block(row, 2 * n, axes) if axes else [[ZERO] * n] * n for row in (0, n))
        return Blocks(*corners, *carried)

    return CountTerms(blocks, poles, clamped)


def dense_count_terms(matrices: Array, carried: Array, poles: Array, clamped: Array) -> CountTerms:
    """The terms for dense `matrices` with a batch last, and their `inertia_forces`."""
    size = matrices.shape[1]

    def entry(which: int | slice, row: int, column: int) -> Array:
        return matrices[which, row, column] if column < size else carried[which, row, column - size]

    return count_terms_of(entry, size // 2, carried.shape[2], poles, clamped)
