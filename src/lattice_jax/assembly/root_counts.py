"""Root counts of the Bloch matrix for a batch of wave vectors, each at its own load or frequency.

This is `bloch.relative_matrix` written entry by entry, in real arithmetic and with the batch as the
last axis of every array, which is what lets XLA fuse it with the factorization.
"""

import math
from functools import reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from lattice_jax.assembly.bloch import phase_parts
from lattice_jax.elements.members import Blocks, CountTerms
from lattice_jax.model.lattice import Topology
from lattice_jax.model.unknowns import PLANE, Space
from lattice_jax.runtime.chunks import matrix_bytes
from lattice_jax.runtime.staging import materialized
from lattice_jax.solvers.inertia import (
    UNROLLED_SIZE,
    ZERO,
    Entries,
    batch_width,
    looped_inertia,
    unrolled_inertia,
)

_MOST_UNROLLED_MEMBERS = 16  # Unrolling more members than this takes too long to compile.


def lanes_per_block(topology: Topology) -> int:
    unknowns = topology.space.unknowns
    members = len(topology.links) * matrix_bytes(unknowns)
    return batch_width(unknowns * len(topology.names), 2 * members)


def _distinct_cells(topology: Topology) -> tuple[np.ndarray, np.ndarray]:
    cells, which = np.unique(topology.cell, axis=0, return_inverse=True)
    return cells, which.ravel()


def phase_table(topology: Topology, eta: Array) -> Array:
    """cos - 1 and then sin of each distinct cell's phase, as [2 cell, batch]."""
    return jnp.concatenate(phase_parts(_distinct_cells(topology)[0], eta))


def _member_entries(space: Space, blocks: Blocks, less_one: Any, sine: Any) -> Entries:
    """Upper triangle on (start's unknowns, end's unknowns, the cell's translation)."""
    near, across, far, on_start, on_end = blocks
    n, entries = space.unknowns, {}
    for i in range(n):
        for j in range(n):
            if i <= j:
                entries[i, j] = (near[i][j], ZERO)
                entries[n + i, n + j] = (far[i][j], ZERO)
            entries[i, n + j] = across[i][j] + across[i][j] * less_one, across[i][j] * sine
        for j in range(space.dimension):
            out, back = across[i][j], across[j][i]
            entries[i, 2 * n + j] = on_start[i][j] + out * less_one, out * sine
            entries[n + i, 2 * n + j] = on_end[i][j] + back * less_one, -(back * sine)
            if i <= j:
                entries[2 * n + i, 2 * n + j] = (
                    on_start[i][j] + on_end[i][j] + (out + back) * less_one,
                    ZERO if out is back else (out - back) * sine,
                )
    return entries


def _positions(topology: Topology) -> np.ndarray:
    """Where each member's unknowns go in the matrix; -1 stands for the first node's translation."""
    space = topology.space
    size = space.unknowns * len(topology.names)
    # The first node goes last: it is usually the best connected, so this limits fill.
    turns = size - space.unknowns + np.arange(space.rotations)
    order = np.concatenate([[-1] * space.dimension, turns, np.arange(size - space.unknowns)])
    ends = order.reshape(-1, space.unknowns)[topology.links[:, :2]].reshape(-1, 2 * space.unknowns)
    whole = np.broadcast_to(np.arange(size - space.dimension, size), (len(ends), space.dimension))
    return np.hstack([ends, whole])


def _add_member(total: Entries, entries: Entries, positions: list[int]) -> None:
    for (i, j), (real, imaginary) in entries.items():
        row, column = positions[i], positions[j]
        if row > column:
            row, column, imaginary = column, row, -imaginary
        elif row == column and i != j:
            real = 2 * real
        if row >= 0:
            before = total.get((row, column), (ZERO, ZERO))
            total[row, column] = before[0] + real, before[1] + imaginary


def _small_entries(topology: Topology, count_terms: CountTerms, table: Array) -> Entries:
    cells, which = _distinct_cells(topology)
    total = Entries()
    for member, positions in enumerate(_positions(topology).tolist()):
        cell = which[member]
        phase = (table[cell], table[len(cells) + cell]) if cells[cell].any() else (ZERO, ZERO)
        _add_member(
            total, _member_entries(topology.space, count_terms.blocks(member), *phase), positions
        )
    return total


def _all_entries(topology: Topology, count_terms: CountTerms, table: Array) -> Entries:
    """The entries of all members, along a first axis."""
    cells, which = _distinct_cells(topology)
    phases = table[which], table[len(cells) + which]
    return _member_entries(topology.space, count_terms.blocks(None), *phases)


def _one_node_entries(topology: Topology, count_terms: CountTerms, table: Array) -> Entries:
    """With one node all members add to the same places, which saves a costly scatter."""
    total = Entries()
    shape = (len(topology.links), table.shape[1])
    _add_member(total, _all_entries(topology, count_terms, table), _positions(topology)[0].tolist())
    parts = [x for pair in total.values() for x in pair if x is not ZERO]
    stacked = jnp.stack([jnp.broadcast_to(x, shape) for x in parts])
    sums = iter(materialized(lambda: reduce(jnp.add, jnp.unstack(stacked, axis=1))))
    return {at: tuple(x if x is ZERO else next(sums) for x in pair) for at, pair in total.items()}


def _general_inertia(
    topology: Topology, count_terms: CountTerms, table: Array
) -> tuple[Array, Array]:
    size = topology.space.unknowns * len(topology.names)
    shape = (len(topology.links), table.shape[1])
    entries = _all_entries(topology, count_terms, table)
    positions = _positions(topology)
    parts = []
    for part, sign in enumerate((1, -1)):
        present = {key: value[part] for key, value in entries.items() if value[part] is not ZERO}
        # The diagonal is halved, since the transpose is added below.
        values = [value / 2 if i == j else value for (i, j), value in present.items()]
        rows, columns = positions.T[np.array(list(present)).T].reshape(2, -1)
        flat = np.where((rows < 0) | (columns < 0), size * size, rows * size + columns)
        stacked = jnp.concatenate([jnp.broadcast_to(value, shape) for value in values])
        half = jnp.zeros((size * size, table.shape[1])).at[flat].add(stacked, mode="drop")
        half = half.reshape(size, size, -1)
        parts.append(half + sign * half.swapaxes(0, 1))
    return looped_inertia(*parts)


def count_roots(topology: Topology, count_terms: CountTerms, table: Array) -> tuple[Array, Array]:
    """The number of roots below each trial value, and log |det| without its poles.

    The count is that of Wittrick and Williams (1971): the negative pivots of the dynamic stiffness,
    plus the modes that the rods have below the trial value with their ends clamped.
    """
    unknowns = topology.space.unknowns * len(topology.names)
    # In space, even one member has too many entries to unroll.
    is_small = unknowns <= UNROLLED_SIZE and topology.space is PLANE
    if is_small and len(topology.links) <= _MOST_UNROLLED_MEMBERS:
        negative, size = unrolled_inertia(
            lambda: _small_entries(topology, count_terms, table), unknowns
        )
        return count_terms.clamped + negative, jnp.log(size * jnp.abs(math.prod(count_terms.poles)))
    if len(topology.names) == 1:
        entries = _one_node_entries(topology, count_terms, table)
        negative, size = unrolled_inertia(lambda: entries, unknowns)
        size = jnp.log(size)
    else:
        negative, size = _general_inertia(topology, count_terms, table)
    return count_terms.clamped + negative, size + jnp.log(jnp.abs(count_terms.poles)).sum(axis=0)
