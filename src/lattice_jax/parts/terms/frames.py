"""The frames of a part's solid joints.

A member of a frame is so stout that it hardly deforms, however far it turns. So it needs no inner
unknowns: it is a Timoshenko beam in axes that turn with its middle section (Crisfield 1990). Its
energy is that of the rod of `cosserat` up to third order in its deformation, which includes the
geometric stiffness. A part therefore buckles as its cell does.
"""

import dataclasses
from functools import cached_property

import numpy as np
from jax import Array

from lattice_jax.elements.components import Components, back_turn, cross, curvatures, dot
from lattice_jax.elements.cosserat import Rod, rotations_in
from lattice_jax.parts.terms.law import ElasticLaw, Fields
from lattice_jax.parts.terms.rods import SHARES, Beams, RodNumbers, RodShapes

_BOW = 1.2  # The mean square of the parabola that vanishes at both ends, and has a mean of 1.


def _sway_compliances(rod: Rod) -> Components:
    """Those against a gap across the member: by its shear, and by its double curvature."""
    across = zip(rod.compliance[1:], rod.bending[::-1], strict=False)
    return [shear + 1 / (12 * bending) for shear, bending in across]


def _plane_shortening(rod: Rod, bend: Components, force: Components) -> Components:
    bow = force[1] / (12 * rod.bending[0])
    coupling = (rod.compliance[1] - rod.compliance[0]) * force[1] * bow
    return [bend[0] ** 2 / 24 + _BOW / 2 * bow**2 + coupling, 0 * bow]


def _space_shortening(rod: Rod, bend: Components, force: Components) -> Components:
    twist, about_y, about_z = bend
    bow_y = -force[2] / (12 * rod.bending[1])
    bow_z = force[1] / (12 * rod.bending[2])
    coupling = (rod.compliance[1] - rod.compliance[0]) * (force[1] * bow_z - force[2] * bow_y)
    along = (about_y**2 + about_z**2) / 24 + _BOW / 2 * (bow_y**2 + bow_z**2) + coupling
    # The moments work on the bow too, unless they are parallel to the bend.
    skew = cross([b * k for b, k in zip(rod.bending, bend, strict=True)], bend)
    return [
        along,
        skew[2] / (12 * rod.bending[2]) - twist * about_y / 24,
        -skew[1] / (12 * rod.bending[1]) - twist * about_z / 24,
    ]


@dataclasses.dataclass(frozen=True)
class FrameLaw(ElasticLaw):
    """The `Law` of a frame's member. Its fields are the mean of ψ, its change, and the gap."""

    dimension: int

    @cached_property
    def basis(self) -> np.ndarray:
        turns = rotations_in(self.dimension)
        unknowns = np.eye(self.dimension + 2 * turns)
        gap, start, end = np.split(unknowns, [self.dimension, self.dimension + turns])
        return np.vstack([(start + end) / 2, end - start, gap])[:, None]

    def energy(self, numbers: RodNumbers, fields: Fields) -> Array:
        rod = numbers.rod
        turns = rotations_in(self.dimension)
        psi = fields[:turns]
        change = fields[turns : 2 * turns]
        gap = fields[2 * turns :]
        bend = curvatures(psi, change)
        turned = back_turn(psi, [1 + gap[0], *gap[1:]])
        strain = [x + y for x, y in zip(gap, turned, strict=True)]
        compliances = [rod.compliance[0], *_sway_compliances(rod)]
        force = [x / compliance for x, compliance in zip(strain, compliances, strict=True)]
        shortening = _plane_shortening if self.dimension == 2 else _space_shortening
        # What the bent centre line takes from the chord strains it, so the energy stays positive.
        strain = [x + y for x, y in zip(strain, shortening(rod, bend, force), strict=True)]
        force = [x / compliance for x, compliance in zip(strain, compliances, strict=True)]
        moment = [b * k for b, k in zip(rod.bending, bend, strict=True)]
        return numbers.unit * (dot(force, strain) + dot(moment, bend)) / 2


class Frames(Beams):
    """The term of all members of frames."""

    law: FrameLaw

    def shapes(self, at: np.ndarray) -> RodShapes:
        """They are drawn straight."""
        gap, start, end = np.split(self.outer(at), [self.law.dimension, -len(self._psi)])
        axial = np.linalg.norm(gap.T + np.eye(len(gap))[0], axis=1, keepdims=True) - 1
        axial = axial.repeat(len(SHARES), axis=1)
        curvature = (end - start).T[:, None].repeat(len(SHARES), axis=1)
        return RodShapes(SHARES[:, None] * gap.T[:, None], axial, curvature, 0 * axial)
