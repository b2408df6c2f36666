"""The numbers of a test, as smooth functions of the cell's and the specimen's.

They are computed in NumPy for a test, and traced for its gradient.
"""

import dataclasses
import functools
import hashlib
import pickle
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from scipy.linalg import null_space

from lattice_jax.elements.deformed import energy_units, own_rods, rod_measures
from lattice_jax.elements.fibres import fibres_of
from lattice_jax.model.axes import rod_axes
from lattice_jax.model.lattice import HINGES, Lattice, member_vectors, optional, rod_lengths
from lattice_jax.model.transform import is_round
from lattice_jax.parts.flaws import Flaws, random_flaws, with_flaws
from lattice_jax.parts.layout import Layout, laid_out, perfect_part, struts_of
from lattice_jax.parts.part import Part
from lattice_jax.parts.specimen import Specimen
from lattice_jax.parts.terms.rods import RodNumbers
from lattice_jax.parts.terms.springs import SpringNumbers
from lattice_jax.parts.terms.term import TermNumbers
from lattice_jax.runtime.arguments import namespace
from lattice_jax.runtime.pytrees import take

Inputs = tuple[Lattice, Specimen]


class Geometry(NamedTuple):
    """What places a part's rods in space.

    Attributes:
        nodes: Their places at rest.
        edges: Those of the box or the block.
        vectors: From each rod's start to its end.
        axes: Each rod's own axes [rod, own axis, axis], times its length.
        radii: How far each strut reaches from its centre line.
        node_motions: The `_mean_motions` of the nodes.
        edge_motions: Those of the edges.
    """

    nodes: Array
    edges: Array
    vectors: Array
    axes: Array
    radii: Array
    node_motions: Array
    edge_motions: Array


class RigNumbers(NamedTuple):
    """All that a test depends on. The terms are the rods, and any frames, springs and hinges."""

    terms: list[TermNumbers]
    geometry: Geometry
    volume: Array
    density: Array  # That of the part without its flaws.
    strain: Array


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    """What is discrete in a test. Equal plans share the compiled derivative of their numbers."""

    layout: Layout
    hinged: tuple[np.ndarray, ...]  # The rods and the ends that have a hinge.
    can_yield: bool

    @functools.cached_property
    def _digest(self) -> bytes:
        return hashlib.sha256(pickle.dumps((self.layout, self.hinged, self.can_yield))).digest()

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Plan) and self._digest == other._digest


class Settings(NamedTuple):
    """Numbers that are chosen for a test, and stay fixed under differentiation.

    Attributes:
        flaws: Those of the part, if it has any.
        drag: As in `RodNumbers`. Short rods have less, or they would lock their joints.
        free_stretches: For a block, a basis [axis, axis, border] of the stretches that do no work.
    """

    flaws: Flaws | None
    drag: np.ndarray
    free_stretches: np.ndarray | None


def hinges_of(lattice: Lattice) -> Array:
    """The stiffnesses [rod, end] of the hinges, which are infinite for a rigid end."""
    return namespace(lattice).stack([optional(lattice, name) for name in HINGES], axis=1)


def planned(lattice: Lattice, specimen: Specimen) -> tuple[Plan, Settings, Part]:
    """The plan and the settings of a known specimen, and its part without flaws."""
    layout, drawn = laid_out(lattice, specimen)
    flaws = random_flaws(struts_of(lattice, layout.role), specimen, drawn)
    part = perfect_part(lattice, specimen, layout)
    hinged = np.nonzero(np.isfinite(hinges_of(part.lattice)))
    can_yield = bool(np.isfinite(optional(part.lattice, "yield_force")).any())
    lengths = rod_lengths(part.lattice)
    drag = np.minimum(lengths / np.median(lengths[part.is_strut]), 1.0) ** 2
    free = None
    if specimen.cells is not None:
        voigt = lattice.space.voigt
        free = voigt @ null_space(lattice.stress.reshape(1, -1) @ voigt)
        free = free.reshape(*lattice.stress.shape, -1)
    return Plan(layout, hinged, can_yield), Settings(flaws, drag, free), part


def _mean_motions(
    part: Part, specimen: Specimen, settings: Settings, vectors: Array, rises: np.ndarray
) -> Array:
    """[row, axis, unknown]: the motion that each unknown of the border gives, and then the strain.

    In a block they stretch the `vectors`. Between platens they move the upper one, to which each
    row `rises` by 1, 0 or -1.
    """
    xp = namespace(part)
    stress = part.lattice.stress
    if (free := settings.free_stretches) is None:
        axes = np.eye(len(part.edges))[:, 0 if specimen.slide else -1 :]
        is_strain = np.arange(axes.shape[1]) == axes.shape[1] - 1
        return rises[:, None, None] * axes * xp.where(is_strain, -part.edges[-1, -1], 1.0)
    along = (stress / xp.sqrt((stress**2).sum()))[:, :, None]
    free = free - along * (along * free).sum(axis=(0, 1))
    return xp.einsum("ijb,mj->mib", xp.dstack([free, along]), vectors)


def section_sides(part: Lattice) -> Any:
    """[rod, side]: in space the depth, and then the thickness. A direct section is a rectangle."""
    xp = namespace(part)
    bending = xp.stack([part.bending_depth, part.bending][3 - part.space.dimension :], axis=1)
    given = optional(part, "thickness")[:, None]
    return xp.where(given > 0, given, xp.sqrt(12 * bending / part.axial[:, None]))


def _radii(part: Part) -> Array:
    xp = namespace(part)
    sides = section_sides(part.lattice)[part.is_strut]
    if len(part.edges) == 2:
        return sides[:, 0] / 2
    # A rectangle in space counts as a round bar of the same area.
    equal_bar = xp.sqrt(4 / np.pi * sides[:, 0] * sides[:, 1])
    return xp.where(is_round(part.lattice)[part.is_strut], sides[:, 0], equal_bar) / 2


def _geometry(settings: Settings, part: Part, specimen: Specimen) -> Geometry:
    lattice = part.lattice
    dimension = len(part.edges)
    axes = rod_axes(lattice)[:, :dimension, :dimension]
    is_on_top = np.where(part.platen > 0, 1.0, 0.0)
    return Geometry(
        lattice.nodes,
        part.edges,
        member_vectors(lattice)[: len(part.strut)],
        rod_lengths(lattice)[:, None, None] * axes,
        _radii(part),
        _mean_motions(part, specimen, settings, lattice.nodes, is_on_top),
        _mean_motions(part, specimen, settings, part.edges, np.eye(dimension)[-1]),
    )


def rig_numbers(plan: Plan, settings: Settings, perfect: Part, specimen: Specimen) -> RigNumbers:
    part = with_flaws(perfect, settings.flaws)
    lattice = part.lattice
    count = len(part.strut)
    xp = namespace(part)
    space = lattice.space
    vectors = member_vectors(lattice)
    rises = np.where(part.platen[part.ends] > 0, [-1.0, 1.0], 0.0).sum(axis=1)
    moved = _mean_motions(part, specimen, settings, vectors, rises)
    measures = rod_measures(lattice)
    on_end = measures[:, :, space.unknowns : space.unknowns + space.dimension]
    unloaded = RodNumbers(
        own_rods(lattice, np.zeros(count)), energy_units(lattice), settings.drag, None
    )
    rods = TermNumbers(unloaded, xp.dstack([measures, on_end @ moved[:count]]))
    struts = slice(int(part.is_strut.sum()))
    terms = [take(rods, struts)]
    if plan.can_yield:
        fibres = take(fibres_of(lattice), struts)
        terms[0] = terms[0]._replace(of_law=terms[0].of_law._replace(fibres=fibres))
    if struts.stop < count:
        terms.append(take(rods, slice(struts.stop, None)))
    if springs := len(vectors) - count:
        gaps = xp.dstack([np.tile(space.gap, (springs, 1, 1)), moved[count:]])
        terms.append(TermNumbers(SpringNumbers(lattice.spring_stiffness, vectors[count:]), gaps))
    if hinged := len(plan.hinged[0]):
        hinges = SpringNumbers(hinges_of(lattice)[plan.hinged])
        terms.append(TermNumbers(hinges, np.tile([1.0, -1.0], (hinged, 1, 1))))
    geometry = _geometry(settings, part, specimen)
    return RigNumbers(terms, geometry, part.volume, perfect.density, specimen.strain)


def _numbers_of(plan: Plan, settings: Settings, inputs: Inputs) -> RigNumbers:
    return rig_numbers(plan, settings, perfect_part(*inputs, plan.layout), inputs[1])


@functools.partial(jax.jit, static_argnums=0)
def pulled_back(plan: Plan, settings: Settings, inputs: Inputs, weights: RigNumbers) -> Inputs:
    """The derivative of a weighted sum of the numbers by the lattice and the specimen."""
    return jax.vjp(functools.partial(_numbers_of, plan, settings), inputs)[1](weights)[0]


@functools.partial(jax.jit, static_argnums=0)
def pushed_forward(plan: Plan, settings: Settings, inputs: Inputs, change: Inputs) -> RigNumbers:
    """How the numbers follow a `change` of the lattice and the specimen."""
    return jax.jvp(functools.partial(_numbers_of, plan, settings), (inputs,), (change,))[1]
