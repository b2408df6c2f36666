"""The first bifurcation with the cell's own period, and the derivative of any buckling load."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lattice_jax.assembly.matrices import (
    end_unknowns,
    matrices_and_slopes,
    periodic_matrix,
    unpinned,
)
from lattice_jax.elements.straight import UNKNOWNS, clamped_loads, energy, member_stiffness
from lattice_jax.model.lattice import Lattice
from lattice_jax.solvers.concave import POLE_GAP, first_zero, pencil, reciprocal
from lattice_jax.solvers.implicit import frozen, root_tangent

TIE = 1e-6  # loads this close, relatively, count as tied


def static_energy(lattice: Lattice, load: Array, ends: Array) -> Array:
    return energy(lattice, member_stiffness(lattice, load, past_clamped=False), ends)


@jax.custom_jvp
def following_mode(lattice: Lattice, value: Array, load: Array, ends: Array) -> Array:
    """`value`, with the derivative of the `load` at which the mode `ends` has no energy.

    The load is stationary in the mode and in its wave vector, so both may stay fixed.
    """
    return value


@following_mode.defjvp
def _following_mode(primals: Any, tangents: Any) -> tuple[Array, Array]:
    lattice, value, load, ends = primals
    ends = frozen(lambda _, ends: ends, lattice, ends)
    residual = lambda lattice, load: static_energy(lattice, load, ends)  # noqa: E731
    return value, root_tangent(residual, lattice, load, tangents[0])


class Periodic(NamedTuple):
    load: Array  # finite even if nothing is compressed, so that searches below it are defined
    ends: Array
    joints_move: Array
    repeated: Array


def search_periodic(lattice: Lattice) -> Periodic:
    clamped = clamped_loads(lattice).min()
    pole = jnp.where(jnp.isinf(clamped), 1.0, clamped)

    def probe(load: Array, _: Any) -> tuple[Array, tuple[Array, Array]]:
        matrices = matrices_and_slopes(lattice, load, periodic=True)
        stiffness, slope = periodic_matrix(lattice.topology, matrices)
        softness, vectors = pencil(-slope, stiffness - load * slope)
        repeated = jnp.sum(softness > softness[-1] * (1 - TIE)) > 1
        return reciprocal(softness[-1]), (vectors[:, -1], repeated)

    blank = jnp.zeros(UNKNOWNS * len(lattice.nodes) - 2), jnp.array(False)
    root, (vector, repeated) = first_zero(probe, blank, pole / 2, pole * (1 - POLE_GAP), pole)
    ends = unpinned(vector).ravel()[end_unknowns(lattice.topology)]
    return Periodic(jnp.minimum(root, pole), ends, root < pole, repeated & (root < pole))


def periodic_load(lattice: Lattice, found: Periodic) -> Array:
    """The load of `search_periodic`, differentiable; infinite if nothing is compressed."""
    at = jnp.where(found.joints_move, found.load, 0.0)
    clamped = clamped_loads(lattice)
    still = jnp.where(jnp.isnan(found.load), jnp.nan, clamped[jnp.argmin(clamped)])
    return jnp.where(found.joints_move, following_mode(lattice, found.load, at, found.ends), still)
