"""A specimen in its testing machine: how its joints are held, and how the strain moves them."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.linalg import null_space

from lattice_jax.assembly.structure import Group, GroupNumbers, Structure
from lattice_jax.elements.deformed import energy_units, own_rods, rod_measures
from lattice_jax.elements.fibres import fibres_of
from lattice_jax.elements.laws import RodLaw, RodNumbers, SpringLaw, SpringNumbers
from lattice_jax.errors import InputError
from lattice_jax.model.lattice import (
    HINGES,
    Lattice,
    cell_volume,
    member_vectors,
    optional,
    rod_lengths,
)
from lattice_jax.paths.descent import NEUTRAL, lowest_mode, random_motion
from lattice_jax.runtime.arguments import namespace
from lattice_jax.solvers.banded import narrowest_order
from lattice_jax.specimens.cutting import cut_specimen
from lattice_jax.specimens.part import perfect_part, random_flaws, with_flaws
from lattice_jax.specimens.specimen import Specimen

MOST_MATRIX_BYTES = 2**31  # The limit on the banded stiffness matrix.
# A motion is a mechanism if its stiffness is below this share of a rod's stiffness in bending.
_MECHANISM = 10 * NEUTRAL
_LOST_PIVOT = 1e-14  # One that turns no rod shows as a pivot that is lost in rounding.


class RigNumbers(NamedTuple):
    """All that a test depends on, as smooth functions of the lattice and the specimen."""

    groups: list[GroupNumbers]
    volume: Any
    strain: Any


class Rig:
    """A known specimen under its constraints, whose load is the strain.

    The border of its stiffness matrix holds the sideways motion of a platen that slides, or the
    parts of a block's mean stretch that are not prescribed.
    """

    def __init__(self, lattice: Lattice, specimen: Specimen) -> None:
        self.lattice, self.specimen = lattice, specimen
        self.cut = cut_specimen(lattice, specimen)
        perfect = perfect_part(lattice, specimen, self.cut)
        self._flaws = specimen.flaws and random_flaws(lattice, specimen, self.cut, perfect)
        self.part = part = with_flaws(perfect, *self._flaws) if self._flaws else perfect
        lengths = rod_lengths(part)
        typical = np.median(lengths[optional(part, "in_joint") == 0])
        self._drag = np.minimum(lengths / typical, 1.0) ** 2
        hinges = np.stack([optional(part, name) for name in HINGES], axis=1)
        self._hinged = np.nonzero(np.isfinite(hinges))
        self._can_yield = bool(np.isfinite(optional(part, "yield_force")).any())
        self.numbers = self._numbers_of(part, specimen)
        self.structure = self._structure(perfect, hinges)

    def _moved(self, part: Lattice, vectors: Any, rises: np.ndarray) -> Any:
        """[row, axis, border or load]: the motion that each of those unknowns gives.

        In a block it strains the `vectors`. Between platens it moves the upper one, to which each
        row `rises` by 1, 0 or -1.
        """
        xp, space = namespace(part), part.space
        if self.specimen.cells is None:
            axes = np.eye(space.dimension)[:, 0 if self.specimen.slide else -1 :]
            is_load = np.arange(axes.shape[1]) == axes.shape[1] - 1
            return rises[:, None, None] * axes * xp.where(is_load, -part.basis[-1, -1], 1.0)
        along = part.stress / xp.sqrt((part.stress**2).sum())
        others = space.voigt @ null_space(self.lattice.stress.reshape(1, -1) @ space.voigt)
        others = others.reshape(*along.shape, -1)
        others = others - along[:, :, None] * (along[:, :, None] * others).sum(axis=(0, 1))
        return xp.einsum("ijb,mj->mib", xp.dstack([others, along]), vectors)

    def _numbers_of(self, part: Lattice, specimen: Specimen) -> RigNumbers:
        xp, space, count = namespace(part), part.space, len(part.axial)
        vectors, is_upper = member_vectors(part), 1.0 * (self.cut.points.platen > 0)
        moved = self._moved(part, vectors, is_upper[self.cut.ends] @ [-1, 1])
        measures = rod_measures(part)
        on_end = measures[:, :, space.unknowns : space.unknowns + space.dimension]
        fibres = fibres_of(part) if self._can_yield else None
        rods = RodNumbers(own_rods(part, np.zeros(count)), energy_units(part), self._drag, fibres)
        groups = [GroupNumbers(rods, xp.dstack([measures, on_end @ moved[:count]]))]
        if springs := len(vectors) - count:
            own = SpringNumbers(part.spring_stiffness, vectors[count:])
            gaps = xp.dstack([np.tile(space.gap, (springs, 1, 1)), moved[count:]])
            groups.append(GroupNumbers(own, gaps))
        if hinged := len(self._hinged[0]):
            hinges = xp.stack([optional(part, name) for name in HINGES], axis=1)[self._hinged]
            groups.append(GroupNumbers(SpringNumbers(hinges), np.tile([1.0, -1], (hinged, 1, 1))))
        return RigNumbers(groups, cell_volume(part), specimen.strain)

    def pulled_back(self, inputs: tuple[Lattice, Specimen], weights: RigNumbers) -> Any:
        """The derivative of a weighted sum of the `numbers` by the lattice and the specimen."""

        def numbers(lattice: Lattice, specimen: Specimen) -> RigNumbers:
            part = perfect_part(lattice, specimen, self.cut)
            return self._numbers_of(with_flaws(part, *self._flaws) if self._flaws else part, specimen)

        return jax.vjp(numbers, *inputs)[1](weights)

    def _structure(self, perfect: Lattice, hinges: np.ndarray) -> Structure:
        space, ends, count = perfect.space, self.cut.ends, len(hinges)
        is_free = np.repeat((self.cut.points.platen == 0)[:, None], space.unknowns, axis=1)
        if self.specimen.cells is not None:
            is_free[0, : space.dimension] = False  # A rigid translation changes nothing.
        # A joint at which every rod is pinned has a rotation that nothing resists or depends on.
        is_gripped = np.isin(np.arange(len(is_free)), ends[:count][hinges > 0])
        is_free[~is_gripped, space.dimension :] = False
        # A hinged rod's end has a rotation of its own, which is numbered beside its joint's.
        at_hinge = ends[self._hinged]
        owner = np.append(np.nonzero(is_free)[0], at_hinge)
        order = narrowest_order(ends, perfect.nodes @ np.linalg.inv(perfect.basis))
        number = np.argsort(np.argsort(np.argsort(order)[owner], kind="stable"))
        size, borders = len(owner), self.numbers.groups[0].measures.shape[2] - 2 * space.unknowns - 1
        self._joint_places = np.full(is_free.shape, size + borders + 1)
        self._joint_places[is_free], own_turns = np.split(number, [is_free.sum()])
        on_ends = self._joint_places[ends]
        on_ends[*self._hinged, -1] = own_turns
        shared = np.tile(size + np.arange(borders + 1), (len(ends), 1))
        on_members = np.column_stack([on_ends.reshape(len(ends), -1), shared])
        on_hinges = np.column_stack([own_turns, self._joint_places[at_hinge, -1]])
        places = [x for x in (on_members[:count], on_members[count:], on_hinges) if len(x)]
        inside = np.ma.masked_greater_equal(on_members, size)
        width = 1 + np.ma.filled(inside.max(axis=1) - inside.min(axis=1), 0).max()
        if (needed := 8 * size * int(width)) > MOST_MATRIX_BYTES:
            raise InputError(
                f"its stiffness matrix would take {needed / 2**30:.1f} GB; the limit is "
                f"{MOST_MATRIX_BYTES / 2**30:.0f} GB"
            )
        laws = [RodLaw(space.dimension, self._can_yield), SpringLaw(), SpringLaw()]
        return Structure(list(map(Group, laws, self.numbers.groups, places)), size, borders)

    def _mean(self, vectors: np.ndarray, rises: np.ndarray, at: np.ndarray) -> np.ndarray:
        moved = self._moved(self.part, vectors, rises)
        return moved @ at[self.structure.load + 1 - moved.shape[2] : self.structure.load + 1]

    def displacements(self, at: np.ndarray) -> np.ndarray:
        """The joints' displacements [joint, axis] in a configuration."""
        own = at[self._joint_places[:, : self.part.space.dimension]]
        return own + self._mean(self.part.nodes, 1.0 * (self.cut.points.platen > 0), at)

    def basis(self, at: np.ndarray) -> np.ndarray:
        """The edges of the block in a configuration; or those of the box, sheared to its platen."""
        basis = self.part.basis
        return basis + self._mean(basis, np.eye(len(basis))[-1], at)

    def check_stable_at_rest(self) -> None:
        structure = self.structure
        tangent = structure.tangent(np.zeros(structure.size), structure.rods.no_history, NEUTRAL)
        how = "some of its joints can move"
        if tangent and tangent.factors.least_pivot > _LOST_PIVOT:
            mode, stiffness = lowest_mode(tangent, random_motion(structure), 4)
            if stiffness > _MECHANISM:
                return
            place = self.part.nodes[np.linalg.norm(self.displacements(mode), axis=1).argmax()]
            how = f"the joint at {(place.round(6) + 0).tolist()} can move"
        advice = "Change its `size` or `origin`" + ", leave out `slide`" * self.specimen.slide
        raise InputError(
            f"it is a mechanism: {how} without straining a rod. {advice}, or give some hinges a "
            "stiffness"
        )

    @functools.cached_property
    def clamped_hinges(self) -> int:
        """The number of hinges of the cell that lie in a platen's face."""
        count, points = len(self.part.axial), self.cut.points
        parent = self.cut.parent[:count]
        hinges = np.stack([optional(self.lattice, name) for name in HINGES], axis=1)[parent]
        in_face = ((points.platen != 0) & (points.member < 0))[self.cut.ends[:count]]
        return int((np.isfinite(hinges) & in_face)[parent >= 0].sum())


def make_rig(lattice: Lattice, specimen: Specimen) -> Rig:
    """The rig for a checked specimen, which must be able to bear a load."""
    rig = Rig(*jax.tree.map(np.asarray, (lattice, specimen)))
    rig.check_stable_at_rest()
    return rig
