"""Bloch waves: frequencies by counting roots, and their derivatives."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lattice_jax.assembly.counts import count_frequencies, lanes_per_block, phase_table, wrap
from lattice_jax.assembly.matrices import end_motions
from lattice_jax.assembly.null_vectors import null_vector, split
from lattice_jax.elements.exact_rod import doublings_needed, eigenvalue_bounds
from lattice_jax.elements.straight import UNKNOWNS, energy, member_stiffness, rods_of
from lattice_jax.model.lattice import Lattice, is_physical, loaded, nondimensional
from lattice_jax.runtime.arguments import (
    is_concrete,
    raise_if_nan,
    real_array,
    real_scalar,
    whole_number,
)
from lattice_jax.runtime.chunks import map_chunks, map_matrices
from lattice_jax.runtime.memory import check_output
from lattice_jax.runtime.threads import across_cores
from lattice_jax.solvers.counting import counted_roots
from lattice_jax.solvers.implicit import frozen, root_tangent

LANES = 32_768  # roots sought together
MOST_BANDS = 2000
_LONG_WAVE = 1e-4
_RUNGS = 16  # per band


def squared(omega: Array) -> Array:
    """ω² from the reported frequency, which is negative for an unstable wave."""
    return omega * jnp.abs(omega)


def lengthening(eta: Array) -> Array:
    """The factor ≥ 1 that takes a very long wave to one whose null vector still has digits.

    In that range the acoustic branches are straight, so only the scale changes.
    """
    size = lax.stop_gradient(jnp.abs(eta).max(axis=-1))
    return jnp.where((size > 0) & (size < _LONG_WAVE), _LONG_WAVE / size, 1.0)


def mode_vectors(pieces: Lattice, load: Array, omega2: Array, eta: Array, index: Array) -> Array:
    """`null_vector` for a batch, in bounded memory."""
    size, rows = UNKNOWNS * len(pieces.nodes), (load, omega2, eta, index)
    return map_matrices(
        jax.vmap(partial(null_vector, pieces)), rows, 10 * size**3, max(1, 2**22 // size**2)
    )


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def frequencies(count: int, lattice: Lattice, eta: Array, index: Array) -> Array:
    """Frequencies `index` [batch, band] < `count` at wrapped `eta`; the lattice is
    nondimensional."""
    rods = rods_of(lattice, 1.0)
    lowest, highest = eigenvalue_bounds(rods, count)
    doublings = jnp.maximum(*(doublings_needed(rods, x) for x in (lowest, 1.01 * highest)))
    floor = 1e-20 * jnp.sqrt(highest)
    # The first trial, next to zero, tells stable waves from unstable ones.
    unstable = jnp.stack([-jnp.sqrt(-lowest) - 10 * floor, -floor])
    # A fine ladder repays its cost when every root that it passes is wanted.
    is_even = index.shape[1] == count
    rungs = np.linspace(0, 1, (_RUNGS if is_even else 4) * index.shape[1] + 5)[1:]
    rungs = rungs if is_even else rungs**1.6
    ladder = jnp.concatenate([unstable, 1.0012345 * jnp.sqrt(highest) * rungs])

    def solve(eta: Array, index: Array) -> Array:
        return counted_roots(
            lambda omega, table: count_frequencies(lattice, squared(omega), table, doublings),
            phase_table(lattice.topology, eta),
            index,
            ladder,
            floor,
            lanes_per_block(lattice.topology),
            is_even,
        )

    omega = map_chunks(solve, (eta, index), max(1, LANES // index.shape[1]))
    omega = jnp.where(jnp.abs(omega) <= 2 * floor, 0.0, omega)
    return jnp.where(is_physical(lattice), omega, jnp.nan)


@frequencies.defjvp
def _frequency_tangent(count: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    lattice, eta, index = primals
    table = frequencies(count, lattice, eta, index)
    omega, index = table.ravel(), index.ravel()
    eta, d_eta = (jnp.repeat(x, table.shape[1], axis=0) for x in (eta, tangents[1]))
    is_acoustic = jnp.abs(omega) <= 100 * jnp.abs(eta).max(axis=1)
    stretch = jnp.where(is_acoustic, lengthening(eta), 1.0)
    omega2, eta, d_eta = (
        squared(omega * stretch),
        eta * stretch[:, None],
        d_eta * stretch[:, None],
    )
    vectors = frozen(mode_vectors, split(lattice), jnp.ones_like(omega), omega2, eta, index)

    def tangent(omega2: Array, vector: Array, eta: Array, d_eta: Array) -> Array:
        def residual(data: tuple[Lattice, Array], omega2: Array) -> Array:
            pieces = split(data[0])
            ends = end_motions(pieces.topology, vector, data[1])
            return energy(pieces, member_stiffness(pieces, 1.0, omega2), ends)

        return root_tangent(residual, (lattice, eta), omega2, (tangents[0], d_eta))

    # A rigid translation stays at zero whatever changes.
    weight = 1 / jnp.where(omega == 0, jnp.inf, 2 * jnp.abs(omega) * stretch**2)
    return table, (weight * jax.vmap(tangent)(omega2, vectors, eta, d_eta)).reshape(table.shape)


@partial(jax.jit, static_argnums=2)
def bands_at(lattice: Lattice, eta: Array, count: int, load: Array) -> Array:
    lattice, units = nondimensional(loaded(lattice, load))
    flat = wrap(eta.reshape(-1, 2))
    omega = frequencies(count, lattice, flat, jnp.tile(jnp.arange(count), (len(flat), 1)))
    omega = omega.reshape(*eta.shape[:-1], count) * units.frequency
    # Repeated roots are found one by one, and rounding may leave them out of order.
    level = lax.stop_gradient(omega)
    return omega + (lax.cummax(level, axis=level.ndim - 1) - level)


def checked_count(count: int) -> int:
    return whole_number("count", count, 1, MOST_BANDS)


def bands(lattice: Lattice, eta: Any, count: int = 6, load: Any = 1.0) -> Array:
    """The lowest `count` frequencies at each wave vector `eta` [..., 2], ascending: [..., count].

    Repeated frequencies appear as often as they are repeated. An unstable wave is reported as
    -√(-ω²). Where bands touch, derivatives are those of one mode in the shared eigenspace.
    """
    eta, count = real_array("eta", eta, 2), checked_count(count)
    if not eta.size:
        return jnp.zeros((*eta.shape[:-1], count))
    if is_concrete(eta):
        check_output("the bands", 4 * eta.size * count)
    omega = across_cores(bands_at, lattice, eta, count, real_scalar("load", load))
    raise_if_nan(omega, "the search for frequencies")
    return omega


@partial(jax.jit, static_argnums=2)
def _group_velocity(lattice: Lattice, eta: Array, count: int, load: Array) -> Array:
    return jax.jacfwd(lambda k: bands_at(lattice, eta + lattice.basis @ k, count, load))(
        jnp.zeros(2)
    )


def group_velocity(lattice: Lattice, eta: Any, count: int = 6, load: Any = 1.0) -> Array:
    """dω/dk in Cartesian axes: [..., count, 2]. Zero for the acoustic branches at eta = 0."""
    eta = real_array("eta", eta, 2)
    velocity = _group_velocity(lattice, eta, checked_count(count), real_scalar("load", load))
    raise_if_nan(velocity, "the search for frequencies")
    return velocity
