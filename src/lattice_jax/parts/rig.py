"""A specimen in its testing machine: how its joints are held, and how the strain moves them."""

import functools

import jax
import numpy as np

from lattice_jax.errors import InputError
from lattice_jax.model.lattice import Lattice, on_host
from lattice_jax.parts.flaws import with_flaws
from lattice_jax.parts.limits import check_matrix
from lattice_jax.parts.newton import NEUTRAL, lowest_mode, random_motion
from lattice_jax.parts.numbers import hinges_of, planned, rig_numbers
from lattice_jax.parts.specimen import Specimen
from lattice_jax.parts.structure import Members, Structure
from lattice_jax.parts.terms.law import Law
from lattice_jax.parts.terms.rods import frame_law, strut_law
from lattice_jax.parts.terms.springs import SpringLaw
from lattice_jax.solvers.banded import narrowest_order

# A motion is a mechanism if its stiffness is below this share of a rod's stiffness in bending.
_MECHANISM = 10 * NEUTRAL
_LOST_PIVOT = 1e-14  # One that turns no rod shows as a pivot that is lost in rounding.


class Rig:
    """A known specimen under its constraints, whose load is the strain.

    The border of its stiffness matrix holds the sideways motion of a platen that slides, or the
    parts of a block's mean stretch that are not prescribed.
    """

    def __init__(self, lattice: Lattice, specimen: Specimen, refinement: int = 0) -> None:
        self.lattice, self.specimen, self.refinement = lattice, specimen, refinement
        self.plan, self.settings, self.perfect = planned(lattice, specimen)
        self.part = with_flaws(self.perfect, self.settings.flaws)
        self.numbers = rig_numbers(self.plan, self.settings, self.perfect, specimen)

    @functools.cached_property
    def structure(self) -> Structure:
        space, ends, count = self.part.lattice.space, self.part.ends, len(self.part.strut)
        is_free = np.repeat((self.part.platen == 0)[:, None], space.unknowns, axis=1)
        if self.specimen.cells is not None:
            is_free[0, : space.dimension] = False  # A rigid translation changes nothing.
        # A joint at which every rod is pinned has a rotation that nothing resists or depends on.
        is_gripped = np.isin(
            np.arange(len(is_free)), ends[:count][hinges_of(self.perfect.lattice) > 0]
        )
        is_free[~is_gripped, space.dimension :] = False
        # A hinged rod's end has a rotation of its own, which is numbered beside its joint's.
        at_hinge = ends[self.plan.hinged]
        owner = np.append(np.nonzero(is_free)[0], at_hinge)
        in_the_box = np.linalg.solve(self.perfect.edges.T, self.perfect.lattice.nodes.T).T
        order = narrowest_order(ends, in_the_box)
        rank = np.argsort(order)
        in_turn = np.argsort(rank[owner], kind="stable")
        number = np.argsort(in_turn)
        size = len(owner)
        borders = self.numbers.terms[0].measures.shape[2] - 2 * space.unknowns - 1
        self._joint_places = np.full(is_free.shape, size + borders + 1)
        self._joint_places[is_free], own_turns = np.split(number, [is_free.sum()])
        on_ends = self._joint_places[ends]
        on_ends[*self.plan.hinged, -1] = own_turns
        shared = np.tile(size + np.arange(borders + 1), (len(ends), 1))
        on_members = np.column_stack([on_ends.reshape(len(ends), -1), shared])
        on_hinges = np.column_stack([own_turns, self._joint_places[at_hinge, -1]])
        inside = np.ma.masked_greater_equal(on_members, size)
        width = 1 + np.ma.filled(inside.max(axis=1) - inside.min(axis=1), 0).max()
        check_matrix(8 * size * int(width))
        struts, frames, springs = np.split(on_members, [self.part.is_strut.sum(), count])
        every: list[tuple[Law, np.ndarray]] = [
            (strut_law(space.dimension, self.plan.can_yield, self.refinement), struts),
            (frame_law(space.dimension), frames),
            (SpringLaw(space.dimension), springs),
            (SpringLaw(1), on_hinges),
        ]
        present = [(law, places) for law, places in every if len(places)]
        pairs = zip(present, self.numbers.terms, strict=True)
        return Structure([Members(law, own, places) for (law, places), own in pairs], size, borders)

    @property
    def border(self) -> slice:
        """The places of the border's unknowns, and then that of the strain."""
        end = self.structure.load + 1
        return slice(end - self.numbers.geometry.edge_motions.shape[2], end)

    @property
    def translations(self) -> np.ndarray:
        """The places [node, axis] of the nodes' own translations."""
        return self._joint_places[:, : len(self.part.edges)]

    def displacements(self, at: np.ndarray) -> np.ndarray:
        """The joints' displacements [joint, axis] in a configuration."""
        mean = self.numbers.geometry.node_motions @ at[self.border]
        return np.asarray(at[self.translations] + mean)

    def basis(self, at: np.ndarray) -> np.ndarray:
        """The edges of the block in a configuration; or those of the box, sheared to its platen."""
        geometry = self.numbers.geometry
        return np.asarray(geometry.edges + geometry.edge_motions @ at[self.border])

    def check_stable_at_rest(self) -> None:
        structure = self.structure
        tangent = structure.linearized(np.zeros(structure.size), structure.no_history).tangent(
            NEUTRAL
        )
        how = "some of its joints can move"
        if tangent and tangent.factors.least_pivot > _LOST_PIVOT:
            mode, stiffness = lowest_mode(tangent, random_motion(structure), 4)
            if stiffness > _MECHANISM:
                return
            moved = np.linalg.norm(self.displacements(mode), axis=1)
            place = self.part.lattice.nodes[moved.argmax()]
            how = f"the joint at {(place.round(6) + 0).tolist()} can move"
        advice = "Add a rod" if self.lattice.is_part else "Change its `size` or `origin`"
        if self.specimen.slide:
            advice += ", leave out `slide`"
        raise InputError(
            f"it is a mechanism: {how} without straining a rod. {advice}, or give some hinges a "
            "stiffness"
        )

    @property
    def clamped_hinges(self) -> int:
        """The number of hinges of the cell that lie in a platen's face."""
        cut = self.plan.layout.cut
        count = int(self.part.is_strut.sum())
        parent = cut.parent[:count]
        hinges = hinges_of(self.lattice)[parent]
        in_face = ((cut.points.platen != 0) & ~cut.points.is_cut)[cut.ends[:count]]
        return int((np.isfinite(hinges) & in_face)[parent >= 0].sum())


def make_rig(lattice: Lattice, specimen: Specimen) -> Rig:
    """The rig for a checked specimen, which must be able to bear a load."""
    rig = Rig(on_host(lattice), jax.tree.map(np.asarray, specimen))
    rig.check_stable_at_rest()
    return rig
