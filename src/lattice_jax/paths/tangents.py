"""A load path linearized at a trial load, which is what a search for instability examines.

The searches rank modes by a linear eigenproblem, K + (eigenvalue - origin) G, in which the model
chooses the geometric stiffness G. It then turns the eigenvalues into estimates of buckling loads.

Up to the load at which a clamped rod buckles, a frozen stiffness is concave in the load. So its
true slope serves as G, and each eigenvalue bounds a buckling load from above.

The stiffness of a cell that deforms is far from linear in the load, because its rods rotate. So G
is that of a fictitious compression of all members. The load at which each mode would buckle is
extrapolated from its own energy, by Newton's method.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from lattice_jax.assembly.matrices import fictitious_pressure
from lattice_jax.model.lattice import (
    Lattice,
    cell_volume,
    member_vectors,
    without,
    without_inert_numbers,
)
from lattice_jax.runtime.pytrees import pytree
from lattice_jax.solvers.load_search import newton_load

# The fictitious force acts on each end's rotation with this share of the rod's length, which is
# about the 2/15 of a cubic beam element.
_ROTATION_SHARE = 0.15


@pytree
class PathTangent:
    """The stiffness at one load, and how it changes there.

    The model is one of its numbers, so that both models share the compiled searches.
    """

    lattice: Lattice  # The cell at rest, with only the numbers that both models have.
    load: Array
    matrices: Array  # A stack of the static member matrices and their slopes by the load.
    basis: Array  # The present lattice vectors.
    nodes: Array  # The present places of the nodes.
    forces: Array  # The size of each member's force. Only a cell that deforms needs it.
    is_frozen: Array | bool

    @property
    def framework(self) -> Lattice:
        """The lattice with its present basis and nodes."""
        return dataclasses.replace(self.lattice, basis=self.basis, nodes=self.nodes)

    @property
    def origin(self) -> Array:
        return jnp.where(self.is_frozen, self.load, 1.0)

    def _lengths(self) -> Array:
        return jnp.linalg.norm(member_vectors(self.lattice), axis=1)

    def geometric_stiffness(self) -> Array:
        """G by member. The fictitious compression is the greatest force of any member."""
        space = self.lattice.space
        lengths = self._lengths()[:, None, None]
        rotations = np.diag(~np.tile(space.is_translation, 2))
        per_force = space.gap.T @ space.gap / lengths + _ROTATION_SHARE * lengths * rotations
        is_real = self.lattice.topology.is_real[:, None, None]
        fictitious = jnp.where(is_real, -self.forces.max() * per_force, 0.0)
        return jnp.where(self.is_frozen, self.matrices[1], fictitious)

    def geometric_moduli(self, tensor: Array, slope: Array) -> Array:
        """G for the homogenized `tensor`, which has this `slope` by the load.

        The fictitious pressure is as large as the members' forces could make it.
        """
        pressure = self.forces @ self._lengths() / cell_volume(self.lattice)
        _, loss = fictitious_pressure(tensor, pressure)
        return jnp.where(self.is_frozen, slope, -loss)

    def estimate_loads(self, eigenvalues: Array, energy: Array, slope: Array) -> Array:
        """The buckling loads of modes, from their eigenvalues, energies and slopes."""
        extrapolated = newton_load(self.load, energy, slope)
        extrapolated = jnp.where(jnp.isinf(eigenvalues), jnp.inf, extrapolated)
        return jnp.where(self.is_frozen, eigenvalues, extrapolated)

    def load_spread(self, spread: Array, geometric: Array, slope: Array) -> Array:
        """The relative spread of buckling loads that goes with a relative spread of eigenvalues.

        `geometric` and `slope` are the energy of the first mode in G, and its true slope.
        """
        return spread * jnp.where(self.is_frozen, 1.0, jnp.abs(geometric / (self.load * slope)))


def at_rest(lattice: Lattice) -> Lattice:
    """The `lattice` of a `PathTangent`."""
    return without(without_inert_numbers(lattice), "stress", "max_strain", "frozen_stress")
