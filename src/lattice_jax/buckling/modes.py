"""Shapes of buckling modes."""

import dataclasses
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from lattice_jax.assembly.bloch import wrap
from lattice_jax.buckling.by_wave_vector import surface_on
from lattice_jax.buckling.cell_periodic import ends_periodic, search_periodic
from lattice_jax.errors import InputError
from lattice_jax.model.lattice import Lattice
from lattice_jax.paths.admission import admit
from lattice_jax.paths.path import follow, known_state
from lattice_jax.paths.state import State
from lattice_jax.runtime.arguments import is_concrete, whole_number
from lattice_jax.runtime.programs import program
from lattice_jax.runtime.pytrees import choose
from lattice_jax.solvers.implicit import frozen
from lattice_jax.solvers.status import Status, conclude, not_nan, unless, worst
from lattice_jax.waves.modes import ModeShape, mode_shape, one_wave_vector


@program(0)
def _softest(points: int, state: State, eta: Array) -> tuple[ModeShape, Array]:
    zero = jnp.zeros(())
    shape = mode_shape(state, 0, zero, eta, jnp.array(0), points, True)
    return ModeShape(zero, state.load, eta, *shape), not_nan(shape)


def softest_mode(lattice: Lattice, eta: Any, load: float) -> ModeShape:
    """The wave that is nearest to buckling at a known `load`."""
    state = known_state(lattice, load, "softest_mode")
    mode, status = _softest(21, state, one_wave_vector(eta))
    return conclude(mode, status, "the search for the buckling mode")


@program(0)
def _buckling_mode(points: int, lattice: Lattice, eta: Array) -> tuple[ModeShape, Array]:
    path, eta = follow(lattice), wrap(eta)
    periodic = search_periodic(path)
    own = jnp.where(ends_periodic(path), periodic.load, jnp.inf), periodic.status
    load, status = choose((eta == 0).all(), own, surface_on(path, eta))
    mode, found = _softest(points, dataclasses.replace(path.at(load), lattice=lattice), eta)
    return mode, worst(status, found, unless(~jnp.isinf(load), Status.PAST_THE_END))


def buckling_mode(lattice: Lattice, eta: Any, points: int = 21) -> ModeShape:
    """The first buckling mode at one wave vector; at eta = 0, the first cell-periodic mode.

    >>> mode = lj.buckling_mode(lj.rhombic_grid(), [np.pi, np.pi])
    >>> print(f"{mode.load:.4f}", mode.rods.shape)
    9.8696 (4, 21, 2)
    """
    status = admit(lattice)
    if is_concrete(lattice) and not lattice.deforms and (np.asarray(lattice.preload) >= 0).all():
        raise InputError("no rod is compressed, so the lattice has no buckling mode")
    solve = partial(_buckling_mode, whole_number("points", points, 2, 1000))
    mode, found = frozen(solve, lattice, one_wave_vector(eta))
    if is_concrete(found) and found == Status.PAST_THE_END:
        raise InputError("the cell's path ends before it buckles at this wave vector")
    return conclude(mode, worst(status, found), "the search for the buckling mode")
