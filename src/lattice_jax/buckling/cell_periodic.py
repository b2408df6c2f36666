"""The first bifurcation with the cell's own period, and the derivative of any buckling load."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lattice_jax.assembly.matrices import end_unknowns, periodic_matrix, unpinned
from lattice_jax.elements.straight import clamped_loads
from lattice_jax.model.lattice import Lattice
from lattice_jax.paths.continuation import Ending
from lattice_jax.paths.path import DeformingPath, LoadPath, state_of
from lattice_jax.solvers.concave import first_zero, generalized_eigh, load_from_inverse
from lattice_jax.solvers.implicit import as_constant, root_tangent_reverse
from lattice_jax.solvers.tolerances import POLE_GAP, TIE


@jax.custom_jvp
def following_mode(path: LoadPath, value: Array, load: Array, ends: Array) -> Array:
    """`value`, with the derivative of the `load` at which the mode `ends` has no energy.

    The load is stationary in the mode and in its wave vector, so both may stay fixed.
    """
    return value


@following_mode.defjvp
def _following_mode(primals: Any, tangents: Any) -> tuple[Array, Array]:
    path, value, load, ends = primals
    ends, state = as_constant(path, ends), state_of(path, load)

    def energy(lattice: Lattice, load: Array) -> Array:
        return state(lattice, load).energy(ends)

    return value, root_tangent_reverse(energy, path.lattice, load, tangents[0].lattice)


class Periodic(NamedTuple):
    load: Array  # up to which the other searches go; finite even if nothing is compressed
    ends: Array
    joints_move: Array
    repeated: Array
    status: Array


def search_periodic(path: LoadPath) -> Periodic:
    space = path.lattice.space
    if isinstance(path, DeformingPath):  # which was found on the way
        found, none = path.track, jnp.zeros((len(path.lattice.topology.links), 2 * space.unknowns))
        return Periodic(found.reached, none, jnp.array(False), found.is_tied, found.status)
    clamped, topology = clamped_loads(path.lattice).min(), path.lattice.topology
    pole = jnp.where(jnp.isinf(clamped), 1.0, clamped)

    def probe(load: Array, _: Any) -> tuple[Array, tuple[Array, Array]]:
        stiffness, slope = periodic_matrix(topology, path.tangent(load, periodic=True)[1])
        inverse_load, vectors = generalized_eigh(-slope, stiffness - load * slope)
        repeated = jnp.sum(inverse_load > inverse_load[-1] * (1 - TIE)) > 1
        return load_from_inverse(inverse_load[-1]), (vectors[:, -1], repeated)

    blank = jnp.zeros(space.unknowns * len(topology.names) - space.dimension), jnp.array(False)
    root, (vector, repeated), status = first_zero(
        probe, blank, pole / 2, pole * (1 - POLE_GAP), pole
    )
    ends = unpinned(space, vector).ravel()[end_unknowns(topology)]
    return Periodic(jnp.minimum(root, pole), ends, root < pole, repeated & (root < pole), status)


def last_load(path: LoadPath, found: Periodic) -> Array:
    """Where the searches end, differentiable; infinite if nothing can happen."""
    if isinstance(path, DeformingPath):
        return path.ends[jnp.argmin(path.track.ends)]
    at = jnp.where(found.joints_move, found.load, 0.0)
    clamped = clamped_loads(path.lattice)
    moving = following_mode(path, found.load, at, found.ends)
    return jnp.where(found.joints_move, moving, clamped[jnp.argmin(clamped)])


def ends_periodic(path: LoadPath) -> Any:
    """Whether `last_load` is a bifurcation with the cell's period."""
    return path.track.ending == Ending.PERIODIC if isinstance(path, DeformingPath) else True


def periodic_load(path: LoadPath, found: Periodic) -> Array:
    return jnp.where(ends_periodic(path), last_load(path, found), jnp.inf)
