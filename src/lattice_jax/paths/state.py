"""A lattice at one multiplier: all that the continuum, waves and response need to know of it."""

import dataclasses
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lattice_jax.assembly.constraints import mean_strain
from lattice_jax.assembly.matrices import unpinned
from lattice_jax.elements.deformed import DeformedMembers
from lattice_jax.elements.frozen import straight_members
from lattice_jax.elements.joints import joined
from lattice_jax.elements.members import Members
from lattice_jax.elements.straight import clamped_loads
from lattice_jax.elements.vibrating import degree_for, vibrating
from lattice_jax.model.lattice import Lattice, cell_volume, loaded, member_vectors, rod_lengths
from lattice_jax.model.units import Units, nondimensional
from lattice_jax.paths.equilibrium import Configuration, periodic_cell
from lattice_jax.runtime.pytrees import pytree, static


def axial_stress(lattice: Lattice) -> Array:
    """The mean stress that the rods' preloads carry."""
    vectors = member_vectors(lattice)[: len(lattice.preload)]
    return (vectors.T * lattice.preload / rod_lengths(lattice)) @ vectors / cell_volume(lattice)


@pytree
class FrozenState:
    """A frozen lattice at a multiplier, which scales its preloads and changes nothing else."""

    lattice: Lattice
    load: Any
    past_clamped: bool = static(default=True)

    @property
    def geometry(self) -> Lattice:
        """A lattice with the present basis and nodes."""
        return self.lattice

    framework = geometry

    def stiffness(self, *, periodic: bool = False) -> Array:
        """The static stiffness matrices of the members."""
        return self.members().matrices(periodic=periodic)

    def energy(self, ends: Array) -> Array:
        return self.members().energy(ends)

    def members(self, bands: int = 0) -> Members:
        """The members, resolved well enough for the lowest `bands` frequencies."""
        return straight_members(self.lattice, self.load, self.past_clamped)

    def prestress(self) -> Array:
        return self.load * axial_stress(self.lattice)

    def rods_are_stable(self) -> Array:
        """Whether every rod is stable between clamped ends."""
        return clamped_loads(loaded(self.lattice, self.load)).min() > 1

    def centre_lines(self, share: np.ndarray) -> Array:
        """The points [rod, point, axis] at each `share` of the rods' lengths."""
        lattice = self.lattice
        rods = len(self.lattice.axial)
        starts = lattice.nodes[lattice.topology.start[:rods], None]
        return starts + share[:, None] * member_vectors(lattice)[:rods, None]


@pytree
class DeformedState:
    """A cell in equilibrium on its path. `lattice` is the cell at rest, in any units."""

    lattice: Lattice
    load: Any
    configuration: Configuration

    def _free_unknowns(self) -> Array:
        space = self.lattice.space
        is_length = np.tile(space.is_translation, len(self.lattice.nodes))[space.dimension :]
        unit = lax.stop_gradient(rod_lengths(self.lattice).mean())
        return self.configuration.free * jnp.where(np.pad(is_length, (0, space.strains)), unit, 1.0)

    def static_members(self) -> DeformedMembers:
        at = self.configuration._replace(free=self._free_unknowns())
        return periodic_cell(self.lattice).members(self.load, at)

    @property
    def stretch(self) -> Array:
        space = self.lattice.space
        return mean_strain(space, self.configuration.free) + np.eye(space.dimension)

    @property
    def nodal(self) -> Array:
        """The nodes' motion [node, unknown], relative to the mean stretch."""
        space = self.lattice.space
        return unpinned(space, self._free_unknowns()[: -space.strains])

    @property
    def geometry(self) -> Lattice:
        """A lattice of straight rods between the current nodes, preloaded by their axial forces."""
        moved = self.framework
        rods = len(self.lattice.axial)
        pull = (self.static_members().forces() * member_vectors(moved)).sum(axis=1)[:rods]
        preload = pull / rod_lengths(moved)
        return dataclasses.replace(moved, preload=preload, stress=None, max_strain=None)

    @property
    def framework(self) -> Lattice:
        """The lattice with its present basis and nodes, and all its other numbers as at rest."""
        lattice, stretch = self.lattice, self.stretch
        nodes = lattice.nodes @ stretch + self.nodal[:, : lattice.space.dimension]
        return dataclasses.replace(lattice, basis=lattice.basis @ stretch, nodes=nodes)

    def rod_log_dets(self) -> Array:
        """For each rod log |det| of its stiffness between clamped ends."""
        return self.static_members().condensed().log_det

    def stiffness(self, *, periodic: bool = False) -> Array:
        members = self.static_members()
        return members.matrices(members.condensed())

    def energy(self, ends: Array) -> Array:
        return (ends.conj()[:, :, None] * self.stiffness() * ends[:, None]).real.sum()

    def members(self, bands: int = 0) -> Members:
        rods = vibrating(self.static_members(), degree_for(bands, len(self.lattice.axial)))
        return joined(rods, self.lattice)

    def prestress(self) -> Array:
        """The mean Cauchy stress."""
        geometry = self.geometry
        return self.static_members().forces().T @ member_vectors(geometry) / cell_volume(geometry)

    def rods_are_stable(self) -> Array:
        return jnp.array(True)  # The path ends before any rod buckles on its own.

    def centre_lines(self, share: np.ndarray) -> Array:
        starts = self.geometry.nodes[self.lattice.topology.start[: len(self.lattice.axial)], None]
        drawn = FrozenState(self.lattice, 0.0).centre_lines(share)
        return starts + drawn - drawn[:, :1] + self.static_members().deflections(share)

    def axial_strains(self) -> Array:
        """The greatest axial strain in each rod."""
        lattice = self.lattice
        force = jnp.abs(self.static_members().section_forces()[..., 0]).max(axis=1)
        return force * lattice.bending / (lattice.axial * rod_lengths(lattice) ** 2)


State = FrozenState | DeformedState
S = TypeVar("S", bound=State)


def in_own_units(state: S) -> tuple[S, Units]:
    lattice, units = nondimensional(state.lattice)
    return dataclasses.replace(state, lattice=lattice), units
