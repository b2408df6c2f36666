"""A lattice at one multiplier: all that the continuum, waves and response need to know of it."""

import dataclasses
from typing import Any

from jax import Array

from lattice_jax.elements.element import Members
from lattice_jax.elements.straight import StraightMembers, clamped_loads
from lattice_jax.model.lattice import (
    Lattice,
    Units,
    cell_area,
    loaded,
    member_vectors,
    nondimensional,
    rod_lengths,
)
from lattice_jax.runtime.pytrees import pytree, static


def axial_stress(lattice: Lattice) -> Array:
    """The mean stress that the rods' preloads carry."""
    vectors = member_vectors(lattice)[: len(lattice.preload)]
    return (vectors.T * lattice.preload / rod_lengths(lattice)) @ vectors / cell_area(lattice)


@pytree
class FrozenState:
    """The preloads are scaled, and nothing else changes."""

    lattice: Lattice
    load: Any
    past_clamped: bool = static(default=True)

    @property
    def geometry(self) -> Lattice:
        """A lattice with the present basis and nodes."""
        return self.lattice

    def members(self, bands: int = 0) -> Members:
        """Good for the lowest `bands` frequencies."""
        return StraightMembers(self.lattice, self.load, self.past_clamped)

    def prestress(self) -> Array:
        return self.load * axial_stress(self.lattice)

    def rods_are_stable(self) -> Array:
        """Between clamped ends."""
        return clamped_loads(loaded(self.lattice, self.load)).min() > 1


State = FrozenState


def in_own_units(state: State) -> tuple[State, Units]:
    lattice, units = nondimensional(state.lattice)
    return dataclasses.replace(state, lattice=lattice), units
