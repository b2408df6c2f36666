"""Shapes of buckling modes."""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lattice_jax.assembly.bloch import relative_matrix, wrap
from lattice_jax.buckling.cell_periodic import ends_periodic, search_periodic
from lattice_jax.buckling.report import Stability
from lattice_jax.buckling.surface import surface_on
from lattice_jax.elements.members import GOLDEN
from lattice_jax.errors import InputError
from lattice_jax.model.lattice import Lattice
from lattice_jax.paths.margins import SINGULAR
from lattice_jax.paths.path import DeformingPath, follow, known_state
from lattice_jax.paths.shapes import cell_at
from lattice_jax.paths.state import FrozenState, State
from lattice_jax.paths.validation import validate_lattice
from lattice_jax.runtime.arguments import is_concrete, whole_number
from lattice_jax.runtime.lapack import eigh
from lattice_jax.runtime.programs import program
from lattice_jax.runtime.pytrees import choose
from lattice_jax.solvers.implicit import call_as_constant
from lattice_jax.solvers.status import Status, checked_result, fail_unless, not_nan, worst_status
from lattice_jax.solvers.tolerances import SAME_LOAD, TIE
from lattice_jax.waves.modes import ModeShape, mode_shape, one_wave_vector

# By dimension. A macro mode is infinitely long, and a wave of this many cells stands in for it.
MACRO_CELLS = {2: 8, 3: 4}
_GROWTH, _BRACKET, _MOST_STEPS = 1.7, 1e-12, 300


@program(0)
def _softest(points: int, state: State, eta: Array) -> tuple[ModeShape, Array]:
    zero = jnp.zeros(())
    shape = mode_shape(state, 0, zero, eta, jnp.array(0), points, True)
    return ModeShape(zero, state.load, eta, *shape), not_nan(shape)


def softest_mode(lattice: Lattice, eta: Any, load: float) -> ModeShape:
    """The wave that is nearest to buckling at a known `load`."""
    state = known_state(lattice, load, "softest_mode")
    mode, status = _softest(21, state, one_wave_vector(lattice, eta))
    return checked_result(mode, status, "the search for the buckling mode")


@program(0)
def _buckling_mode(points: int, lattice: Lattice, eta: Array) -> tuple[ModeShape, Array]:
    path, eta = follow(lattice), wrap(eta)
    periodic = search_periodic(path)
    own = jnp.where(ends_periodic(path), periodic.load, jnp.inf), periodic.status
    load, status = choose((eta == 0).all(), own, surface_on(path, eta))
    mode, found = _softest(points, dataclasses.replace(path.at(load), lattice=lattice), eta)
    return mode, worst_status(status, found, fail_unless(~jnp.isinf(load), Status.PAST_THE_END))


def _admit_compressed(lattice: Lattice) -> Any:
    status = validate_lattice(lattice)
    if is_concrete(lattice) and not lattice.deforms and (np.asarray(lattice.preload) >= 0).all():
        raise InputError("no rod is compressed, so the lattice has no buckling mode")
    return status


def buckling_mode(lattice: Lattice, eta: Any, points: int = 21) -> ModeShape:
    """The first buckling mode at one wave vector; at eta = 0, the first cell-periodic mode.

    >>> mode = lj.buckling_mode(lj.rhombic_grid(), [np.pi, np.pi])
    >>> print(f"{mode.load:.4f}", mode.rods.shape)
    9.8696 (4, 21, 2)
    """
    status = _admit_compressed(lattice)
    solve = partial(_buckling_mode, whole_number("points", points, 2, 1000))
    mode, found = call_as_constant(solve, lattice, one_wave_vector(lattice, eta))
    if is_concrete(found) and found == Status.PAST_THE_END:
        raise InputError("the cell's path ends before it buckles at this wave vector")
    return checked_result(mode, worst_status(status, found), "the search for the buckling mode")


def critical_shape(lattice: Lattice, report: Stability) -> ModeShape:
    """For a `report` whose critical load has a mode."""
    critical, eta = report.critical, np.asarray(report.critical.eta)
    if critical.kind == "macro":
        direction = (
            np.asarray(cell_at(lattice, critical.multiplier).basis) @ report.macro.bands[0].normal
        )
        eta = direction * (2 * np.pi / MACRO_CELLS[len(eta)]) / np.abs(direction).max()
    if lattice.deforms:  # whose path may end before a wave of finite length buckles
        return softest_mode(lattice, eta, critical.multiplier)
    return buckling_mode(lattice, eta)


def _roots_below(state: State, eta: Array) -> Array:
    """NaN stands for too many. At eta = 0 the cell's translation is held."""
    pieces, zero = state.members().split(), jnp.zeros(())
    matrix = relative_matrix(
        pieces.topology, pieces.matrices(zero), pieces.inertia_forces(zero), eta
    )
    scale = jnp.abs(jnp.diag(matrix)) ** -0.5
    is_held = (eta == 0).all() & (
        np.arange(len(matrix)) >= len(matrix) - state.lattice.space.dimension
    )
    scale = jnp.where(is_held, 0.0, scale)
    values = eigh(scale[:, None] * matrix * scale + jnp.diag(1.0 * is_held))[0]
    return (values < 0).sum() + pieces.count_terms(zero)(zero[None]).clamped[0] + 0 * values[0]


@program(0, 1)
def _buckling_modes(
    count: int, points: int, lattice: Lattice, eta: Array
) -> tuple[ModeShape, Array]:
    path, eta = follow(lattice), wrap(eta)
    periodic = search_periodic(path)

    def state(load: Array) -> State:
        return path.at(load) if lattice.deforms else FrozenState(path.lattice, load)

    def root(index: Array) -> Array:
        def step(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = bracket
            trial = jnp.where(jnp.isinf(high), _GROWTH * low, low + GOLDEN * (high - low))
            trial = jnp.where(
                jnp.isinf(high) & (lattice.deforms | (low == 0)), periodic.load, trial
            )
            is_below = _roots_below(state(trial), eta) <= index
            return jnp.where(is_below, trial, low), jnp.where(is_below, high, trial)

        def is_open(search: tuple[Array, tuple[Array, Array]]) -> Array:
            steps, (low, high) = search
            is_beyond = lattice.deforms & (low >= periodic.load)
            return (low < (1 - _BRACKET) * high) & ~is_beyond & (steps < _MOST_STEPS)

        start = jnp.array(0), (jnp.zeros(()), jnp.full((), jnp.inf, float))
        steps, (_, high) = lax.while_loop(is_open, lambda x: (x[0] + 1, step(*x)), start)
        return jnp.where(steps < _MOST_STEPS, high, jnp.nan)

    index = jnp.arange(count)
    loads = lax.map(root, index)
    if isinstance(path, DeformingPath):  # its cell-periodic modes lie just beyond its last knot
        ends = jnp.sort(path.track.ends[SINGULAR])
        ends = jnp.where(ends_periodic(path) & (ends < ends[0] * (1 + TIE)), ends, jnp.inf)
        ends = jnp.pad(ends, (0, count), constant_values=jnp.inf)[:count]
        loads = jnp.where((eta == 0).all(), ends, loads)
    # Repeated loads must share one matrix, for their shapes to come out independent.
    shared = loads[lax.cummax(jnp.where(jnp.diff(loads, prepend=0) <= SAME_LOAD * loads, 0, index))]

    def shape(row: tuple[Array, Array]) -> tuple[Array, Array]:
        own = dataclasses.replace(state(row[0]), lattice=lattice)
        found = mode_shape(own, 0, jnp.zeros(()), eta, row[1], points, True)
        return jax.tree.map(lambda x: jnp.where(jnp.isinf(row[0]), 0.0, x), found)

    shapes = lax.map(shape, (shared, index))
    status = worst_status(
        periodic.status, not_nan(shapes), fail_unless(~jnp.isnan(loads).any(), Status.STEP_LIMIT)
    )
    return ModeShape(jnp.zeros(count), loads, eta, *shapes), status


def buckling_modes(lattice: Lattice, eta: Any, count: int = 4, points: int = 21) -> ModeShape:
    """The lowest `count` buckling loads at one wave vector, with their shapes on a first axis.

    At eta = 0 they are the cell-periodic ones. For a cell that deforms, a load beyond the end of
    its path is infinite, and its shape zero.

    >>> print((lj.buckling_modes(lj.rhombic_grid(), [np.pi, np.pi], 2).load / np.pi**2).round(4))
    [1. 4.]
    """
    status, count = _admit_compressed(lattice), whole_number("count", count, 1, 100)
    solve = partial(_buckling_modes, count, whole_number("points", points, 2, 1000))
    modes, found = call_as_constant(solve, lattice, one_wave_vector(lattice, eta))
    return checked_result(modes, worst_status(status, found), "the search for buckling modes")
