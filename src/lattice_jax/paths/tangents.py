"""A load path linearized at a trial load, which is what a search for instability examines.

The searches rank modes by a linear eigenproblem, K + (eigenvalue - origin) G, in which the model
chooses the geometric stiffness G. It then turns the eigenvalues into estimates of buckling loads.
"""

import abc
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from lattice_jax.assembly.matrices import fictitious_pressure
from lattice_jax.model.lattice import cell_volume, member_vectors
from lattice_jax.paths.state import DeformedState, FrozenState
from lattice_jax.runtime.pytrees import pytree
from lattice_jax.solvers.load_search import newton_load

# The fictitious force acts on each end's rotation with this share of the rod's length, which is
# about the 2/15 of a cubic beam element.
_ROTATION_SHARE = 0.15


class PathTangent(abc.ABC):
    """A pytree of the `state` at one load, and of how its stiffness changes there."""

    state: Any
    matrices: Array  # A stack of the static member matrices and their slopes by the load.

    @abc.abstractmethod
    def geometric_stiffness(self) -> tuple[Array, Array]:
        """G by member, and its origin."""

    @abc.abstractmethod
    def geometric_moduli(self, tensor: Array, slope: Array) -> tuple[Array, Array]:
        """The same for the homogenized `tensor`, which has this `slope` by the load."""

    @abc.abstractmethod
    def estimate_loads(self, eigenvalues: Array, energy: Array, slope: Array) -> Array:
        """The buckling loads of modes, from their eigenvalues, energies and slopes."""

    @abc.abstractmethod
    def load_spread(self, spread: Array, geometric: Array, slope: Array) -> Array:
        """The relative spread of buckling loads that goes with a relative spread of eigenvalues.

        `geometric` and `slope` are the energy of the first mode in G, and its true slope.
        """


@pytree
class FrozenTangent(PathTangent):
    """Up to the load at which a clamped rod buckles, a frozen stiffness is concave in the load.

    So its true slope serves as G, and each eigenvalue bounds a buckling load from above.
    """

    state: FrozenState
    matrices: Array

    def geometric_stiffness(self) -> tuple[Array, Array]:
        return self.matrices[1], self.state.load

    def geometric_moduli(self, tensor: Array, slope: Array) -> tuple[Array, Array]:
        return slope, self.state.load

    def estimate_loads(self, eigenvalues: Array, energy: Array, slope: Array) -> Array:
        return eigenvalues

    def load_spread(self, spread: Array, geometric: Array, slope: Array) -> Array:
        return spread


@pytree
class DeformedTangent(PathTangent):
    """The stiffness of a cell that deforms is far from linear in the load, because its rods rotate.

    So G is that of a fictitious compression of all members. The load at which each mode would
    buckle is extrapolated from its own energy, by Newton's method.
    """

    state: DeformedState
    matrices: Array

    def _forces_and_lengths(self) -> tuple[Array, Array]:
        forces, vectors = self.state.static_members().forces(), member_vectors(self.state.lattice)
        return jnp.linalg.norm(forces, axis=1), jnp.linalg.norm(vectors, axis=1)

    def geometric_stiffness(self) -> tuple[Array, Array]:
        """The geometric stiffness if every member were compressed by the greatest force of any."""
        lattice, (forces, lengths) = self.state.lattice, self._forces_and_lengths()
        lengths, is_real = lengths[:, None, None], lattice.topology.is_real[:, None, None]
        gap, rotations = lattice.space.gap, np.diag(~np.tile(lattice.space.is_translation, 2))
        per_force = gap.T @ gap / lengths + _ROTATION_SHARE * lengths * rotations
        return -forces.max() * is_real * per_force, jnp.ones(())

    def geometric_moduli(self, tensor: Array, slope: Array) -> tuple[Array, Array]:
        """The moduli of a pressure that is as large as the members' forces could make it."""
        forces, lengths = self._forces_and_lengths()
        _, loss = fictitious_pressure(tensor, forces @ lengths / cell_volume(self.state.lattice))
        return -loss, jnp.ones(())

    def estimate_loads(self, eigenvalues: Array, energy: Array, slope: Array) -> Array:
        loads = newton_load(self.state.load, energy, slope)
        return jnp.where(jnp.isinf(eigenvalues), jnp.inf, loads)

    def load_spread(self, spread: Array, geometric: Array, slope: Array) -> Array:
        return spread * jnp.abs(geometric / (self.state.load * slope))
