"""Root counts of the Bloch matrix for a batch of wave vectors, each at its own load or frequency.

As in `condensation`, the last two unknowns are a translation of the whole cell, which keeps the
digits of long waves. The batch is the last axis of every array.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lattice_jax.elements.exact_rod import (
    Rods,
    Stiffness,
    clamped_count,
    dynamic_stiffness,
    static_stiffness,
)
from lattice_jax.elements.straight import (
    TRANSLATIONS,
    UNKNOWNS,
    blocks,
    directions,
    rods_of,
    translation_forces,
    with_springs,
)
from lattice_jax.model.lattice import Lattice, Topology
from lattice_jax.solvers.inertia import (
    UNROLLED_SIZE,
    ZERO,
    Entries,
    batch_width,
    looped_inertia,
    unrolled_inertia,
)

ORIGIN = 1e-13  # a wave vector this short is the origin, give or take the rounding of 2π


def wrap(eta: Array) -> Array:
    """Phases in [-π, π]; exactly zero at the origin and its images."""
    eta = eta - 2 * np.pi * jnp.round(eta / (2 * np.pi))
    return jnp.where(jnp.abs(eta).max(axis=-1, keepdims=True) < ORIGIN, 0.0, eta)


def lanes_per_block(topology: Topology) -> int:
    return batch_width(UNKNOWNS * len(topology.names))


def _distinct_cells(topology: Topology) -> tuple[np.ndarray, np.ndarray]:
    cells, which = np.unique(topology.cell, axis=0, return_inverse=True)
    return cells, which.ravel()


def phase_table(topology: Topology, eta: Array) -> Array:
    """cos - 1, then sin, of each distinct cell's phase: [2 · cell, batch] for eta [batch, 2]."""
    cells = _distinct_cells(topology)[0].astype(float)
    half = (cells[:, :1] * eta[:, 0] + cells[:, 1:] * eta[:, 1]) / 2
    return jnp.concatenate([-2 * jnp.sin(half) ** 2, jnp.sin(2 * half)])


def _member_entries(k: Stiffness, cos: Array, sin: Array, less_one: Any, sine: Any) -> Entries:
    """Upper triangle on (start's unknowns, end's unknowns, the cell's translation)."""
    near, across, far = blocks(k, cos, sin)
    on_start, on_end = translation_forces(k, cos, sin)
    n, entries = UNKNOWNS, {}
    for i in range(n):
        for j in range(n):
            if i <= j:
                entries[i, j], entries[n + i, n + j] = (near[i][j], ZERO), (far[i][j], ZERO)
            entries[i, n + j] = across[i][j] + across[i][j] * less_one, across[i][j] * sine
        for j in range(TRANSLATIONS):
            out, back = across[i][j], across[j][i]
            entries[i, 2 * n + j] = on_start[i][j] + out * less_one, out * sine
            entries[n + i, 2 * n + j] = on_end[i][j] + back * less_one, -(back * sine)
            if i <= j:
                entries[2 * n + i, 2 * n + j] = 2 * (on_start[i][j] + out * less_one), ZERO
    return entries


def _positions(topology: Topology) -> np.ndarray:
    """[member, 8]: where a member's unknowns go; -1 for the first node's translation."""
    size = UNKNOWNS * len(topology.names)
    # The first node goes last: it is usually the best connected, so this limits fill.
    order = np.concatenate([[-1] * TRANSLATIONS, [size - UNKNOWNS], np.arange(size - UNKNOWNS)])
    ends = order.reshape(-1, UNKNOWNS)[topology.links[:, :2]].reshape(-1, 2 * UNKNOWNS)
    whole = np.broadcast_to(np.arange(size - TRANSLATIONS, size), (len(ends), TRANSLATIONS))
    return np.hstack([ends, whole])


def _small_entries(
    lattice: Lattice, k: Stiffness, axes: tuple[Array, Array], table: Array
) -> Entries:
    topology = lattice.topology
    cells, which = _distinct_cells(topology)
    cos, sin = axes
    rods, total = len(topology.rods), Entries()
    for member, positions in enumerate(_positions(topology).tolist()):
        if member < rods:
            own = Stiffness(*(field if field is ZERO else field[member] for field in k))
        else:
            own = Stiffness(lattice.spring_stiffness[member - rods])
        cell = which[member]
        phase = (table[cell], table[len(cells) + cell]) if cells[cell].any() else (ZERO, ZERO)
        for (i, j), (real, imaginary) in _member_entries(
            own, cos[member], sin[member], *phase
        ).items():
            row, column = positions[i], positions[j]
            if row > column:
                row, column, imaginary = column, row, -imaginary
            elif row == column and i != j:
                real = 2 * real
            if row >= 0:
                before = total.get((row, column), (ZERO, ZERO))
                total[row, column] = before[0] + real, before[1] + imaginary
    return total


def _general_inertia(lattice: Lattice, k: Stiffness, table: Array) -> tuple[Array, Array]:
    topology = lattice.topology
    size, (cells, which) = UNKNOWNS * len(topology.names), _distinct_cells(topology)
    cos, sin = directions(lattice)
    k = with_springs(k, lattice.spring_stiffness)
    less_one = table[which]
    entries = _member_entries(k, cos[:, None], sin[:, None], less_one, table[len(cells) + which])
    positions = _positions(topology)
    parts = []
    for part, sign in enumerate((1, -1)):
        present = {key: value[part] for key, value in entries.items() if value[part] is not ZERO}
        # Half the diagonal, since the transpose is added.
        values = [value / 2 if i == j else value for (i, j), value in present.items()]
        rows, columns = positions.T[np.array(list(present)).T].reshape(2, -1)
        flat = np.where((rows < 0) | (columns < 0), size * size, rows * size + columns)
        stacked = jnp.concatenate([jnp.broadcast_to(value, less_one.shape) for value in values])
        half = jnp.zeros((size * size, table.shape[1])).at[flat].add(stacked, mode="drop")
        half = half.reshape(size, size, -1)
        parts.append(half + sign * half.swapaxes(0, 1))
    return looped_inertia(*parts)


def _inertia(lattice: Lattice, k: Stiffness, poles: Array, table: Array) -> tuple[Array, Array]:
    """Negative pivots, and log |det| with the rods' poles cleared."""
    unknowns, axes = UNKNOWNS * len(lattice.nodes), directions(lattice)
    if unknowns <= UNROLLED_SIZE and len(lattice.topology.links) <= 16:
        negative, size = unrolled_inertia(lambda: _small_entries(lattice, k, axes, table), unknowns)
        return negative, jnp.log(size * jnp.abs(math.prod(poles)))
    negative, size = _general_inertia(lattice, k, table)
    return negative, size + jnp.log(jnp.abs(poles)).sum(axis=0)


def _columns(rods: Rods) -> Rods:
    return jax.tree.map(lambda numbers: numbers[:, None], rods)


def count_loads(lattice: Lattice, load: Array, table: Array) -> tuple[Array, Array]:
    """Bifurcations below each `load`, which is below every clamped rod's, and log |det|."""
    rods = _columns(rods_of(lattice, 1.0))
    k, poles = static_stiffness(rods._replace(force=rods.force * load), past_clamped=False)
    return _inertia(lattice, k, poles, table)


def count_frequencies(
    lattice: Lattice, omega2: Array, table: Array, doublings: Array
) -> tuple[Array, Array]:
    """Eigenvalues below each ω² (Wittrick and Williams) at multiplier 1, and log |det|."""
    rods = _columns(rods_of(lattice, 1.0))
    k, poles = dynamic_stiffness(rods, omega2, doublings)
    negative, size = _inertia(lattice, k, poles, table)
    return negative + clamped_count(rods, omega2, k).sum(axis=0), size
