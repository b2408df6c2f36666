"""Floquet-Bloch waves: their frequencies, by the Wittrick-Williams count, and derivatives."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from lattice_jax.assembly.bloch import Wave, wrap
from lattice_jax.assembly.null_vectors import (
    iterated_null_vectors,
    null_vector,
    null_vectors,
    wave_energy,
)
from lattice_jax.assembly.root_counts import count_roots, lanes_per_block, phase_table
from lattice_jax.elements.joints import free_joints
from lattice_jax.elements.members import Members
from lattice_jax.errors import InputError
from lattice_jax.model.checks import require_not_negative
from lattice_jax.model.lattice import Lattice, on_host, optional
from lattice_jax.paths.follow import state_at
from lattice_jax.paths.state import State, in_own_units
from lattice_jax.paths.validation import dimension_of
from lattice_jax.runtime.arguments import (
    Numeric,
    is_concrete,
    real_array,
    real_scalar,
    whole_number,
)
from lattice_jax.runtime.chunks import map_chunks, redo_rows
from lattice_jax.runtime.memory import check_output
from lattice_jax.runtime.programs import program
from lattice_jax.runtime.threads import across_cores
from lattice_jax.solvers.implicit import call_as_constant, root_tangent
from lattice_jax.solvers.status import Status, checked_result, fail_unless, worst_status
from lattice_jax.solvers.wittrick_williams import counted_roots, roots_at_once
from lattice_jax.waves.large_cells import is_large, lowest_eigenvalues, reduce_cell

MOST_BANDS = 2000
# A frequency below this share of the highest one sought is zero. No phase resolves so long a wave.
_ZERO = 1e-20
_CLEAR = 1.0012345  # This odd factor keeps the trial frequencies off the rods' own frequencies.
_TRIALS_PER_BAND = 16
# If ω² is below the rods' clamped modes by this factor, the rods need not be split in two.
_OFF_POLE = 1.05

Search = Callable[[Array, Array], tuple[Array, Array]]


def squared(omega: Array) -> Array:
    """ω² from the reported frequency, which is negative for an unstable wave."""
    return omega * jnp.abs(omega)


def checked_count(lattice: Lattice, count: int) -> int:
    count = whole_number("count", count, 1, MOST_BANDS)
    if (
        isinstance(lattice, Lattice)
        and is_concrete(lattice)
        and not (np.asarray([lattice.mass, lattice.rotary]).any())
    ):
        host = on_host(lattice)
        turning = (optional(host, "node_rotary") > 0) & ~free_joints(host)
        most = (
            host.space.dimension * np.count_nonzero(optional(host, "node_mass"))
            + host.space.rotations * turning.sum()
        )
        if count > most:
            raise InputError(
                f"the lattice has only {most} bands, not {count}: its rods are massless, so there "
                "is one for each way in which a point mass can move"
            )
    return count


def _counted(members: Members, count: int, eta: Array, index: Array) -> tuple[Array, Array]:
    topology = members.topology
    lowest, highest = members.eigenvalue_bounds(count)
    count_terms = members.count_terms(lowest, _CLEAR**2 * highest)
    tolerance = _ZERO * jnp.sqrt(highest)
    # The first trial, next to zero, tells stable waves from unstable ones.
    unstable = jnp.stack([-jnp.sqrt(-lowest) - 10 * tolerance, -tolerance])
    # A fine, even trial grid repays its cost if every root in its range is wanted.
    is_even = index.shape[1] == count
    trials = np.linspace(0, 1, (_TRIALS_PER_BAND if is_even else 4) * index.shape[1] + 5)[1:]
    trials = trials if is_even else trials**1.6
    trial_grid = jnp.concatenate([unstable, _CLEAR * jnp.sqrt(highest) * trials])

    def solve(eta: Array, index: Array) -> tuple[Array, Array]:
        return counted_roots(
            lambda omega, table: count_roots(topology, count_terms(squared(omega)), table),
            phase_table(topology, eta),
            index,
            trial_grid,
            tolerance,
            lanes_per_block(topology),
            is_even,
        )

    omega, status = map_chunks(solve, (eta, index), max(1, roots_at_once() // index.shape[1]))
    return jnp.where(jnp.abs(omega) <= 2 * tolerance, 0.0, omega), status


def frequency_search(members: Members, count: int) -> Search:
    """A function that gives the frequencies of the bands `index` [batch, band], and statuses.

    It takes wrapped wave vectors, and every index must be below `count`.
    """
    cell = reduce_cell(members, count) if is_large(members.topology, count) else None

    def search(eta: Array, index: Array) -> tuple[Array, Array]:
        if cell is None:
            omega, status = _counted(members, count, eta, index)
        else:
            omega2, is_proved = lowest_eigenvalues(cell, count, eta)
            omega2 = jnp.take_along_axis(omega2, index, axis=1)
            found = jnp.sign(omega2) * jnp.sqrt(jnp.abs(omega2)), jnp.zeros(index.shape, np.int8)
            width = lanes_per_block(members.topology)
            count_all = partial(_counted, members, count)
            omega, status = redo_rows(count_all, (eta, index), ~is_proved, found, width)
        return omega, worst_status(status, members.resolution(omega.max() ** 2))

    return search


@jax.custom_jvp
def _implicit_frequencies(members: Members, eta: Array, index: Array, omega: Array) -> Array:
    """`omega`, with the derivatives that keep each wave's energy at zero."""
    return omega


@_implicit_frequencies.defjvp
def _frequency_changes(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    members, eta, index, table = primals
    omega = table.ravel()
    eta, d_eta = (jnp.repeat(x, table.shape[1], axis=0) for x in (eta, tangents[1]))

    def solve(pieces: Members, *rows: Array) -> Wave:
        return null_vectors(partial(null_vector, pieces), members.topology, *rows)

    def tangent(is_split: bool, omega2: Array, wave: Wave, eta: Array, d_eta: Array) -> Array:
        def residual(data: tuple[Members, Array], omega2: Array) -> Array:
            return wave_energy(data[0].split() if is_split else data[0], wave, data[1], omega2)

        return root_tangent(residual, (members, eta), omega2, (tangents[0], d_eta))

    def on_pieces(omega2: Array, eta: Array, index: Array, d_eta: Array) -> Array:
        waves = call_as_constant(solve, members.split(), omega2, eta, index)
        return jax.vmap(partial(tangent, True))(omega2, waves, eta, d_eta)

    def on_whole_rods(omega2: Array, eta: Array, _: Array, d_eta: Array) -> Array:
        waves = call_as_constant(iterated_null_vectors, members, omega2, eta)
        return jax.vmap(partial(tangent, False))(omega2, waves, eta, d_eta)

    rows = squared(omega), eta, index.ravel(), d_eta
    if is_large(members.topology, 1):
        highest = lax.stop_gradient(_OFF_POLE * rows[0].max())
        clamped = lax.stop_gradient(members).count_terms(highest)(highest[None]).clamped[0]
        change = lax.cond(clamped == 0, on_whole_rods, on_pieces, *rows)
    else:
        change = on_pieces(*rows)
    # A rigid translation stays at zero whatever changes.
    weight = 1 / jnp.where(omega == 0, jnp.inf, 2 * jnp.abs(omega))
    return table, (weight * change).reshape(table.shape)


def frequencies(members: Members, search: Search, eta: Array, index: Array) -> tuple[Array, Array]:
    """The results of a `frequency_search` of these members held fixed, made differentiable."""
    omega, status = search(lax.stop_gradient(eta), index)
    return _implicit_frequencies(members, eta, index, omega), status


@program(2)
def bands_of(state: State, eta: Array, count: int) -> tuple[Array, Array]:
    state, units = in_own_units(state)
    flat = wrap(eta.reshape(-1, state.lattice.space.dimension))
    shape = (*eta.shape[:-1], count)
    index = jnp.tile(jnp.arange(count), (len(flat), 1))
    members = state.members(count)
    search = frequency_search(lax.stop_gradient(members), count)
    omega, status = frequencies(members, search, flat, index)
    omega = omega.reshape(shape) * units.frequency
    # Repeated roots are found one by one, and rounding may leave them out of order.
    level = lax.stop_gradient(omega)
    return omega + (lax.cummax(level, axis=level.ndim - 1) - level), status.reshape(shape)


def bands(lattice: Lattice, eta: ArrayLike, count: int = 6, load: Numeric = 1.0) -> Array:
    """The dispersion relation: the lowest angular frequencies of Floquet-Bloch waves.

    Divide by 2π for hertz. An unstable wave, with ω² < 0, is reported as -√(-ω²). Where bands
    touch, the derivatives are those of one mode in the shared eigenspace.

    Args:
        lattice: The unit cell, with its load.
        eta: Wave vectors as phases per cell, (k·a1, k·a2) or (k·a1, k·a2, k·a3), of shape [...,
            axis].
        count: The number of bands, from the lowest up.
        load: The load multiplier at which the lattice is analysed.

    Returns:
        An ascending array [..., count], in which a repeated frequency appears repeatedly.

    >>> print(f"{lj.bands(lj.rhombic_grid(), [np.pi, np.pi], load=0.0)[0]:.4f}")  # π² √(B / γ)
    0.9870
    """
    eta = real_array("eta", eta, dimension_of(lattice))
    count = checked_count(lattice, count)
    state, status = state_at(lattice, load)
    if not eta.size:
        return jnp.zeros((*eta.shape[:-1], count))
    if is_concrete(eta):
        check_output("the bands", 4 * eta.size * count, on_device=True)
    omega, found = across_cores(bands_of, state, eta, count, nodes=len(lattice.nodes))
    return checked_result(omega, worst_status(status, found), "the search for frequencies")


@program(2)
def _group_velocity(state: State, eta: Array, count: int) -> tuple[Array, Array]:
    def omega(k: Array) -> tuple[Array, Array]:
        return bands_of(state, eta + state.geometry.basis @ k, count)

    velocity, status = jax.jacfwd(omega, has_aux=True)(jnp.zeros(state.lattice.space.dimension))
    return velocity, worst_status(
        status[..., None], fail_unless(~jnp.isnan(velocity), Status.NOT_FINITE)
    )


def group_velocity(lattice: Lattice, eta: ArrayLike, count: int = 6, load: Numeric = 1.0) -> Array:
    """The group velocity dω/dk of the lowest bands, in Cartesian axes.

    Args:
        lattice: The unit cell, with its load.
        eta: Wave vectors as phases per cell, (k·a1, k·a2) or (k·a1, k·a2, k·a3), of shape [...,
            axis].
        count: The number of bands, from the lowest up.
        load: The load multiplier at which the lattice is analysed.

    Returns:
        An array [..., count, axis]. It is zero for the acoustic branches at eta = 0.

    >>> print(lj.group_velocity(lj.rhombic_grid(), [1e-3, 0], 2, load=0.0)[:, 0].round(4))
    [0.1732 0.7071]
    """
    eta = real_array("eta", eta, dimension_of(lattice))
    state, status = state_at(lattice, load)
    velocity, found = _group_velocity(state, eta, checked_count(lattice, count))
    return checked_result(velocity, worst_status(status, found), "the search for frequencies")


def checked_frequency(omega: Numeric, damping: Numeric) -> tuple[Any, Any]:
    require_not_negative(omega=omega, damping=damping)
    return real_scalar("omega", omega), real_scalar("damping", damping)
