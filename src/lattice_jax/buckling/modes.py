"""Shapes of buckling modes."""

import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from lattice_jax.assembly.bloch import relative_matrix, wrap
from lattice_jax.buckling.report import Stability
from lattice_jax.buckling.surface import surface_on
from lattice_jax.errors import InputError
from lattice_jax.model.lattice import Lattice, may_buckle, on_host
from lattice_jax.paths.follow import follow
from lattice_jax.paths.shapes import present_cell
from lattice_jax.paths.state import State
from lattice_jax.paths.validation import validate_lattice
from lattice_jax.runtime.arguments import Numbers, is_concrete, whole_number
from lattice_jax.runtime.lapack import eigh
from lattice_jax.runtime.programs import program
from lattice_jax.runtime.pytrees import choose
from lattice_jax.solvers.implicit import call_as_constant
from lattice_jax.solvers.status import Status, checked_result, fail_unless, not_nan, worst_status
from lattice_jax.solvers.tolerances import EPSILON, SAME_LOAD
from lattice_jax.solvers.wittrick_williams import counted_roots
from lattice_jax.waves.modes import ModeShape, mode_shape, one_wave_vector

# By dimension. A macro mode is infinitely long, and a wave of this many cells stands in for it.
MACRO_CELLS = {2: 8, 3: 4}
_MOST_MODES = 100
# The first trials, as shares of a bound on the loads. They avoid simple ratios, at which rods have
# poles. The last lies just past the bound, so that a root which is not below it ends its search.
_TRIAL_GRID = np.concatenate([[0], 0.4137 ** np.arange(12, -1, -1), [1 + 1e-12]])


@program(0)
def _softest(points: int, state: State, eta: Array) -> tuple[ModeShape, Array]:
    zero = jnp.zeros(())
    shape = mode_shape(state, 0, zero, eta, jnp.array(0), points, True)
    return ModeShape(zero, state.load, eta, *shape), not_nan(shape)


@program(0)
def _buckling_mode(points: int, lattice: Lattice, eta: Array) -> tuple[ModeShape, Array]:
    path, eta = follow(lattice), wrap(eta)
    end = path.find_end()
    periodic = jnp.where(path.ends_in_bifurcation, end.load, jnp.inf), end.status
    load, status = choose((eta == 0).all(), periodic, surface_on(path, eta))
    mode, found = _softest(points, dataclasses.replace(path.at(load), lattice=lattice), eta)
    return mode, worst_status(status, found, fail_unless(~jnp.isinf(load), Status.PAST_THE_END))


def _validate_compressed(lattice: Lattice) -> Numbers | np.int8:
    status = validate_lattice(lattice)
    if is_concrete(lattice) and not may_buckle(on_host(lattice)):
        raise InputError("no rod is compressed, so the lattice has no buckling mode")
    return status


def buckling_mode(lattice: Lattice, eta: ArrayLike, points: int = 21) -> ModeShape:
    """The first buckling mode at one wave vector.

    Args:
        lattice: The unit cell, with its load.
        eta: One wave vector, as phases per cell. Zero gives the first cell-periodic mode.
        points: The number of points along each rod.

    Returns:
        The `ModeShape`, with its buckling multiplier as `load`.

    >>> mode = lj.buckling_mode(lj.rhombic_grid(), [np.pi, np.pi])
    >>> print(f"{mode.load:.4f}", mode.rods.shape)
    9.8696 (4, 21, 2)
    """
    status = _validate_compressed(lattice)
    solve = partial(_buckling_mode, whole_number("points", points, 2, 1000))
    mode, found = call_as_constant(solve, lattice, one_wave_vector(lattice, eta))
    if is_concrete(found) and found == Status.PAST_THE_END:
        raise InputError("the cell's path ends before it buckles at this wave vector")
    return checked_result(mode, worst_status(status, found), "the search for the buckling mode")


def critical_shape(state: State, report: Stability) -> ModeShape:
    """The mode of a `report` that has one, from the known state at its critical load."""
    eta = np.asarray(report.critical.eta)
    if report.critical.kind == "macro":
        direction = np.asarray(present_cell(state).basis) @ report.macro.bands[0].normal
        eta = direction * (2 * np.pi / MACRO_CELLS[len(eta)]) / np.abs(direction).max()
    return checked_result(*_softest(21, state, eta), "the search for the buckling mode")


def _count_below(state: State, eta: Array) -> tuple[Array, Array]:
    """The Wittrick-Williams count of buckling loads below the state's, and log |det|.

    Unlike `count_roots` it holds the cell's translation at eta = 0, and it takes eigenvalues, since
    past the first load an unpivoted factorization may meet a zero pivot.
    """
    pieces = state.members().split()
    zero = jnp.zeros(())
    matrix = relative_matrix(
        pieces.topology, pieces.matrices(zero), pieces.inertia_forces(zero), eta
    )
    is_translation = np.arange(len(matrix)) >= len(matrix) - state.lattice.space.dimension
    is_held = (eta == 0).all() & is_translation
    sizes = jnp.where(is_held, 1.0, jnp.abs(jnp.diag(matrix)))
    scale = jnp.where(is_held, 0.0, sizes**-0.5)
    values = eigh(scale[:, None] * matrix * scale + jnp.diag(is_held.astype(float)))[0]
    rods = pieces.count_terms(zero)(zero[None])
    count = (values < 0).sum() + rods.clamped[0]
    log_det = jnp.log(jnp.abs(values * sizes)).sum() + jnp.log(jnp.abs(rods.poles)).sum()
    # The matrix is NaN once a rod is pushed past its shear stiffness, below which it has infinitely
    # many buckling loads.
    is_past = jnp.isnan(count + log_det)
    return jnp.where(is_past, _MOST_MODES + 1.0, count), jnp.where(is_past, jnp.inf, log_det)


@program(0, 1)
def _buckling_modes(
    count: int, points: int, lattice: Lattice, eta: Array
) -> tuple[ModeShape, Array]:
    path, eta, index = follow(lattice), wrap(eta), jnp.arange(count)
    end = path.find_end()
    bound = path.load_bound(end, count)
    loads, found = counted_roots(
        lambda loads, _: lax.map(lambda load: _count_below(path.at(load), eta), loads),
        eta[:, None],
        index[None],
        bound * _TRIAL_GRID,
        EPSILON * end.load,
        width=1,
    )
    is_past_bound = found[0] == Status.OUT_OF_BRACKET
    unreached = jnp.where((eta == 0).all(), path.loads_at_end(count), jnp.inf)
    # Repeated loads are found one by one, and rounding may leave them out of order.
    loads = lax.cummax(jnp.where(is_past_bound, unreached, loads[0]))
    # They must also share one matrix, for their shapes to come out independent.
    shared = loads[lax.cummax(jnp.where(jnp.diff(loads, prepend=0) <= SAME_LOAD * loads, 0, index))]

    def shape(load: Array, number: Array) -> tuple[Array, Array]:
        state = dataclasses.replace(path.at(load), lattice=lattice)
        motion = mode_shape(state, 0, jnp.zeros(()), eta, number, points, True)
        return jax.tree.map(lambda x: jnp.where(jnp.isinf(load), 0.0, x), motion)

    shapes = lax.map(lambda row: shape(*row), (shared, index))
    status = worst_status(end.status, not_nan(shapes), fail_unless(is_past_bound, found[0]).max())
    return ModeShape(jnp.zeros(count), loads, eta, *shapes), status


def buckling_modes(lattice: Lattice, eta: ArrayLike, count: int = 4, points: int = 21) -> ModeShape:
    """The lowest buckling loads and modes at one wave vector.

    For a cell that deforms, a load beyond the end of its path is infinite, and its shape is zero.

    Args:
        lattice: The unit cell, with its load.
        eta: One wave vector, as phases per cell. Zero gives the cell-periodic modes.
        count: The number of modes.
        points: The number of points along each rod.

    Returns:
        A `ModeShape` whose first axis is the mode.

    >>> print((lj.buckling_modes(lj.rhombic_grid(), [np.pi, np.pi], 2).load / np.pi**2).round(4))
    [1. 4.]
    """
    status = _validate_compressed(lattice)
    count = whole_number("count", count, 1, _MOST_MODES)
    solve = partial(_buckling_modes, count, whole_number("points", points, 2, 1000))
    modes, found = call_as_constant(solve, lattice, one_wave_vector(lattice, eta))
    return checked_result(modes, worst_status(status, found), "the search for buckling modes")
