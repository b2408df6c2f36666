"""Constraints: how the members' ends follow from the free unknowns of a boundary value problem."""

from typing import Any, Protocol

from jax import Array

from lattice_jax.assembly.matrices import strain_matrix, strained_motions
from lattice_jax.model.lattice import Lattice, cell_volume
from lattice_jax.model.unknowns import Space
from lattice_jax.runtime.pytrees import pytree


class Constraints(Protocol):
    """The supports and the loading of a lattice's joints, as a pytree.

    The members' end motions are T x + q(load), where x holds the free unknowns. Loads may be
    applied as forces, through `work`, or as displacements, through `prescribed_motions`.
    """

    def size(self, lattice: Lattice) -> int:
        """The number of free unknowns."""

    def end_motions(self, lattice: Lattice, free: Array) -> Array:
        """T x, as [member, end unknown]. It must be linear in `free`."""

    def prescribed_motions(self, lattice: Lattice, load: Array) -> Any:
        """q(load), in the same form."""

    def work(self, lattice: Lattice, load: Array, free: Array) -> Array:
        """The work of the applied forces, which must be linear in `free`."""

    def assemble(self, lattice: Lattice, matrices: Array) -> Any:
        """Tᵀ K T for the members' stiffness `matrices`, in the form that the solver takes."""


@pytree
class PeriodicStretch:
    """The `Constraints` of a periodic cell under the mean stress `lattice.stress`.

    The free unknowns are the nodes' motions relative to a mean stretch U, and then the components
    of U - I. The first node's translation is held, since a rigid translation changes nothing.
    """

    def size(self, lattice: Lattice) -> int:
        space = lattice.space
        return space.unknowns * len(lattice.nodes) - space.dimension + space.strains

    def end_motions(self, lattice: Lattice, free: Array) -> Array:
        return strained_motions(lattice, free)

    def prescribed_motions(self, lattice: Lattice, load: Array) -> float:
        return 0.0

    def work(self, lattice: Lattice, load: Array, free: Array) -> Array:
        strain = mean_strain(lattice.space, free)
        return load * (cell_volume(lattice) * (lattice.stress * strain).sum())

    def assemble(self, lattice: Lattice, matrices: Array) -> Array:
        return strain_matrix(lattice, matrices)


def mean_strain(space: Space, free: Array) -> Array:
    """U - I, from the free unknowns of `PeriodicStretch`."""
    return (space.voigt @ free[-space.strains :]).reshape(space.dimension, -1)
