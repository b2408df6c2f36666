"""The members of a cell that has deformed, in statics: Cosserat rods and central springs."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lattice_jax.elements import cosserat
from lattice_jax.elements.joints import end_conditions
from lattice_jax.elements.polynomials import coordinate, gauss, grading_for
from lattice_jax.model.lattice import Lattice, member_vectors, rod_lengths
from lattice_jax.model.unknowns import DIMENSION, ROTATIONS, TRANSLATIONS, UNKNOWNS
from lattice_jax.runtime.pytrees import pytree
from lattice_jax.solvers.elimination import Swept, sweep_out

PLAN = cosserat.fields(DIMENSION)
ENDS = slice(PLAN.inner - PLAN.ends.stop, None)  # of a swept matrix, whether or not it has hinges
_NEAR_POLE = 1e3  # in B / l
_SAMPLES = np.linspace(-1, 1, 129)  # ends included; a peak between two is missed by under 1e-3
_START, _END = np.split(np.eye(2 * UNKNOWNS), 2)
_GAP = (_END - _START)[:TRANSLATIONS]


def rod_axes(lattice: Lattice) -> Array:
    """[rod, 3, 3]: from a node's unknowns to the same in the axes of the rod as drawn."""
    cos, sin = (member_vectors(lattice)[: len(lattice.axial)] / rod_lengths(lattice)[:, None]).T
    turn = np.array([[0.0, 1, 0], [-1, 0, 0], [0, 0, 0]])
    plane = np.diag([1.0, 1, 0])
    return cos[:, None, None] * plane + sin[:, None, None] * turn + (np.eye(UNKNOWNS) - plane)


def rod_measures(lattice: Lattice) -> Array:
    """[rod, 4, 6]: from a rod's end unknowns to its own gap and end rotations."""
    axes = rod_axes(lattice)
    gap = axes[:, :TRANSLATIONS, :TRANSLATIONS] / rod_lengths(lattice)[:, None, None]
    turns = [axes[:, TRANSLATIONS:] @ end for end in (_START, _END)]
    return jnp.concatenate([gap @ _GAP, *turns], axis=1)


def inner_size(lattice: Lattice) -> int:
    return PLAN.inner + 2 * lattice.has_hinges


def energy_units(lattice: Lattice) -> Array:
    return lattice.bending / rod_lengths(lattice)


@pytree
class BentMembers:
    """`ends` [member, 6] are measured from rest; the rods' `inner` unknowns are free of units."""

    lattice: Lattice
    ends: Array
    inner: Array
    grading: Array

    def own(self) -> tuple[cosserat.Rod, Array]:
        """The rods in their own terms, and all their unknowns."""
        lattice, count = self.lattice, len(self.inner)
        across = jnp.zeros(count) if lattice.shear is None else 1 / lattice.shear
        compliance = jnp.stack([1 / lattice.axial, *[across] * (DIMENSION - 1)], axis=1)
        compliance *= (lattice.bending / rod_lengths(lattice) ** 2)[:, None]
        measures = (rod_measures(lattice) * self.ends[:count, None]).sum(axis=2)
        rods = cosserat.Rod(compliance, jnp.ones((count, ROTATIONS)), self.grading)
        if lattice.has_hinges:
            angles = self.inner[:, PLAN.inner :] * self._hinges()[0]
            measures += jnp.pad(angles, [(0, 0), (TRANSLATIONS, 0)])
        return rods, jnp.concatenate([self.inner[:, : PLAN.inner], measures], axis=1)

    def _hinges(self) -> tuple[Array, Array]:
        """Which ends have one, and its stiffness; a rigid end keeps an idle unknown."""
        hinges = end_conditions(self.lattice).hinges
        is_hinge = jnp.isfinite(hinges)
        stiffness = jnp.where(is_hinge, hinges, 0.0) / energy_units(self.lattice)[:, None]
        return 1.0 * is_hinge, stiffness + ~is_hinge

    def _springs(self) -> tuple[Array, Array, Array]:
        """Their directions, lengths and extensions."""
        count = len(self.inner)
        rest, gap = member_vectors(self.lattice)[count:], self.ends[count:] @ _GAP.T
        before, now = (jnp.sqrt((x**2).sum(axis=1)) for x in (rest, rest + gap))
        extension = ((2 * rest + gap) * gap).sum(axis=1) / (before + now)
        return (rest + gap) / now[:, None], now, extension

    def potential(self) -> Array:
        rods = jax.vmap(cosserat.energy)(*self.own())
        total = (self.lattice.spring_stiffness * self._springs()[2] ** 2).sum() / 2
        if self.lattice.has_hinges:
            rods += (self._hinges()[1] * self.inner[:, PLAN.inner :] ** 2).sum(axis=1) / 2
            total += (end_conditions(self.lattice).grounding * self.ends**2).sum() / 2
        return total + (energy_units(self.lattice) * rods).sum()

    def condensed(self) -> Swept:
        """A rod is stable between clamped ends if only its force gives negative pivots."""
        matrices, inner = jax.vmap(cosserat.hessian)(*self.own()), self.inner.shape[1]
        if self.lattice.has_hinges:
            # A hinge's angle acts on the rod as its end's turn does.
            rows = np.arange(PLAN.ends.stop)
            rows = np.insert(rows, PLAN.inner, rows[-2:])
            sides = [(0, 0), (PLAN.inner, len(rows) - inner)]
            acts = jnp.pad(self._hinges()[0], sides, constant_values=1)
            matrices = matrices[:, rows][:, :, rows] * acts[:, None] * acts[:, :, None]
            matrices += jnp.pad(self._hinges()[1], sides)[:, None] * np.eye(len(rows))
        return sweep_out(matrices, inner)

    def spring_matrices(self) -> Array:
        along, length, extension = self._springs()
        dyad = along[:, :, None] * along[:, None]
        local = dyad + (extension / length)[:, None, None] * (np.eye(DIMENSION) - dyad)
        return (self.lattice.spring_stiffness[:, None, None] * local @ _GAP).swapaxes(1, 2) @ _GAP

    def matrices(self, swept: Swept) -> Array:
        measures = rod_measures(self.lattice)
        own = energy_units(self.lattice)[:, None, None] * swept.matrix[:, ENDS, ENDS]
        whole = jnp.concatenate([measures.swapaxes(1, 2) @ own @ measures, self.spring_matrices()])
        if self.lattice.has_hinges:
            whole += end_conditions(self.lattice).grounding[:, None] * np.eye(2 * UNKNOWNS)
        return whole

    def forces(self) -> Array:
        """[member, 2]: what pulls on each member's end, in global axes."""
        lattice, (along, _, extension) = self.lattice, self._springs()
        own = jax.vmap(cosserat.force)(*self.own())
        own *= (lattice.bending / rod_lengths(lattice) ** 2)[:, None]
        rods = (own[:, :, None] * rod_axes(lattice)[:, :TRANSLATIONS, :TRANSLATIONS]).sum(axis=1)
        return jnp.concatenate([rods, (lattice.spring_stiffness * extension)[:, None] * along])

    def section_forces(self) -> Array:
        """[rod, point, 2]: the axial force and the shear along each rod, over B / l²."""
        nodes = gauss(cosserat.POINTS)[0]
        return jax.vmap(partial(cosserat.section_forces, xi=nodes))(*self.own())

    def fibre_shares(self) -> Array:
        """How near each rod's most stressed fibre is to yielding."""
        lattice, lengths = self.lattice, rod_lengths(self.lattice)
        force, moment = jax.vmap(partial(cosserat.section_loads, xi=_SAMPLES))(*self.own())
        shares = abs(force) * (1 / lattice.yield_force / lengths)[:, None]
        shares += abs(moment[..., 0]) * (1 / lattice.yield_moment)[:, None]
        return energy_units(lattice) * shares.max(axis=1)

    def needed_grading(self) -> Array:
        return grading_for(self.section_forces()[..., 0].max(axis=1))

    def deflections(self, share: Any) -> Array:
        """[rod, point, 2]: the motion of the centre lines beyond that of their starts."""
        own = jax.vmap(cosserat.deflection)(*self.own(), coordinate(share, self.grading[:, None]))
        axes = rod_axes(self.lattice)[:, :TRANSLATIONS, :TRANSLATIONS]
        return rod_lengths(self.lattice)[:, None, None] * own @ axes


def truncation(swept: Swept, grading: Array) -> Array:
    """The share of any rod's end stiffness that its two highest bubbles still take away."""
    diagonal, top = jnp.abs(jnp.diagonal(swept.matrix, axis1=1, axis2=2)), 2 * ROTATIONS
    taken = (swept.matrix[:, :top, ENDS] ** 2 / diagonal[:, :top, None]).sum(axis=1)
    ends = diagonal[:, ENDS]
    # Next to a pole, a tiny error in its place is a large one in the stiffness.
    shares = (taken / ((1 + ends) * (1 + ends / _NEAR_POLE))).max(axis=1)
    # The tauter a rod, the less its thin end layers matter beside its tension.
    return (shares * jnp.exp(-2 * grading)).max()
