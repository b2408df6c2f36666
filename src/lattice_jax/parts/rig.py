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
from lattice_jax.parts.terms.frames import FrameLaw
from lattice_jax.parts.terms.law import Law
from lattice_jax.parts.terms.rods import strut_law
from lattice_jax.parts.terms.springs import SpringLaw

# A motion is a mechanism if its stiffness is below this share of a rod's stiffness in bending.
_MECHANISM = 10 * NEUTRAL
_LOST_PIVOT = 1e-14  # One that turns no rod shows as a pivot that is lost in rounding.
_LEVEL_DIGITS = 6  # Joints whose coordinates agree this far lie in one plane.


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

    def _free_unknowns(self) -> np.ndarray:
        """[node, unknown]: those that nothing holds."""
        space, rod_ends = self.part.lattice.space, self.part.rod_ends
        is_free = np.repeat((self.part.platen == 0)[:, None], space.unknowns, axis=1)
        if self.specimen.cells is not None:
            is_free[0, : space.dimension] = False  # A rigid translation changes nothing.
        # A joint at which every rod is pinned has a rotation that nothing resists or depends on.
        gripped = rod_ends[hinges_of(self.perfect.lattice) > 0]
        is_free[~np.isin(np.arange(len(is_free)), gripped), space.dimension :] = False
        return is_free

    def _in_the_box(self) -> np.ndarray:
        """Where each node's joint is, in shares of the edges. So no frame is dissected."""
        _, first_node, joint = np.unique(self.part.joint, return_index=True, return_inverse=True)
        centres = self.perfect.lattice.nodes[first_node[joint]]
        return np.linalg.solve(self.perfect.edges.T, centres.T).T.round(_LEVEL_DIGITS)

    @functools.cached_property
    def _joint_places(self) -> np.ndarray:
        """The places [node, unknown] in a configuration."""
        is_free = self._free_unknowns()
        held = is_free.sum() + len(self.plan.hinged[0]) + self._borders + 1
        places = np.full(is_free.shape, held)
        places[is_free] = np.arange(is_free.sum())
        return places

    @property
    def _borders(self) -> int:
        return int(self.numbers.geometry.edge_motions.shape[2]) - 1

    @functools.cached_property
    def structure(self) -> Structure:
        dimension = len(self.part.edges)
        ends = self.part.ends
        # A hinged rod's end has a rotation of its own, which comes after the joints' unknowns.
        at_hinge = ends[self.plan.hinged]
        node_of_unknown = np.append(np.nonzero(self._free_unknowns())[0], at_hinge)
        size = len(node_of_unknown)
        hinge_turns = np.arange(size - len(at_hinge), size)
        on_ends = self._joint_places[ends]
        on_ends[*self.plan.hinged, -1] = hinge_turns
        shared = np.tile(size + np.arange(self._borders + 1), (len(ends), 1))
        on_members = np.column_stack([on_ends.reshape(len(ends), -1), shared])
        on_hinges = np.column_stack([hinge_turns, self._joint_places[at_hinge, -1]])
        counts = self.part.is_strut.sum(), len(self.part.strut)
        struts, frames, springs = np.split(on_members, counts)
        every: list[tuple[Law, np.ndarray]] = [
            (strut_law(dimension, self.plan.can_yield, self.refinement), struts),
            (FrameLaw(dimension), frames),
            (SpringLaw(dimension), springs),
            (SpringLaw(1), on_hinges),
        ]
        present = [(law, places) for law, places in every if len(places)]
        pairs = zip(present, self.numbers.terms, strict=True)
        kinds = [Members(law, numbers, places) for (law, places), numbers in pairs]
        structure = Structure(kinds, self._in_the_box()[node_of_unknown], self._borders)
        check_matrix(structure.pattern.needed_bytes)
        return structure

    @property
    def border(self) -> slice:
        """The places of the border's unknowns, and then that of the strain."""
        end = self.structure.load + 1
        return slice(end - self._borders - 1, end)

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
