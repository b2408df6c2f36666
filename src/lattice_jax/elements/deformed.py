"""The members of a cell that has deformed, in statics: Cosserat rods and central springs."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lattice_jax.elements import cosserat
from lattice_jax.elements.joints import end_conditions
from lattice_jax.elements.polynomials import coordinate, gauss, grading_for
from lattice_jax.model.axes import rod_axes
from lattice_jax.model.lattice import Lattice, member_vectors, optional, rod_lengths
from lattice_jax.model.unknowns import PLANE, Space
from lattice_jax.runtime.arguments import namespace
from lattice_jax.runtime.pytrees import pytree, take
from lattice_jax.solvers.elimination import Eliminated, eliminate_inner

# An end stiffness above this many times B / l means that the rod is close to a pole.
_NEAR_POLE = 1e3
# Stresses are sampled here, ends included. A peak between two samples is missed by under 1e-3.
_SAMPLES = np.linspace(-1, 1, 129)


def rod_measures(lattice: Lattice) -> Array:
    """Matrices [rod, measure, end unknown] that give each rod's `gap` and end rotations."""
    space = lattice.space
    axes = rod_axes(lattice)
    gap = axes[:, : space.dimension, : space.dimension] / rod_lengths(lattice)[:, None, None]
    turns = [axes[:, space.dimension :] @ end for end in lattice.space.ends]
    return namespace(gap).concatenate([gap @ space.gap, *turns], axis=1)


def rod_layout(space: Space) -> cosserat.Fields:
    return cosserat.fields(space.dimension)


def end_block(space: Space) -> slice:
    """The rows of the gap and the end rotations in a rod's matrix, with or without hinges."""
    return slice(-space.dimension - 2 * space.rotations, None)


def inner_size(lattice: Lattice) -> int:
    hinges = 2 * lattice.space.rotations if lattice.has_hinges else 0
    return rod_layout(lattice.space).inner + hinges


def bending_shares(lattice: Lattice, moments: Array) -> Array:
    """[rod, point]: the share of the yield stress that `moments` [rod, point, axis] give."""
    first = abs(moments[..., -1]) * (1 / lattice.yield_moment)[:, None]
    if lattice.space is PLANE:
        return first
    second = abs(moments[..., 1]) * (1 / lattice.yield_moment_depth)[:, None]
    square = first**2 + second**2
    is_round = optional(lattice, "thickness")[:, None] > 0
    return jnp.where(
        is_round & (square > 0), jnp.sqrt(jnp.where(square > 0, square, 1.0)), first + second
    )


def energy_units(lattice: Lattice) -> Array:
    return lattice.bending / rod_lengths(lattice)


def own_rods(lattice: Lattice, grading: Any) -> cosserat.Rod:
    """The rods in their own units."""
    space = lattice.space
    lengths = rod_lengths(lattice)
    xp = namespace(lattice, lengths)
    across = xp.zeros(len(lengths)) if lattice.shear is None else 1 / lattice.shear
    compliance = xp.stack([1 / lattice.axial, *[across] * (space.dimension - 1)], axis=1)
    compliance = compliance * (lattice.bending / lengths**2)[:, None]
    stiffnesses = [lattice.torsion, lattice.bending_depth, lattice.bending][-space.rotations :]
    return cosserat.Rod(compliance, xp.stack(stiffnesses, 1) / lattice.bending[:, None], grading)


def stretched(rest: Array, gap: Array) -> tuple[Array, Array, Array]:
    """The directions, lengths and extensions of springs whose vectors `rest` change by `gap`."""
    before, now = (jnp.sqrt((x**2).sum(axis=-1)) for x in (rest, rest + gap))
    extension = ((2 * rest + gap) * gap).sum(axis=-1) / (before + now)
    return (rest + gap) / now[..., None], now, extension


def _with_stout(rods: Eliminated, matrices: Array, inner: int) -> Eliminated:
    """Append stout rods with these smaller `matrices`. Their missing unknowns never move."""
    missing = rods.matrix.shape[1] - matrices.shape[1]
    stout = eliminate_inner(matrices, inner - missing)
    stout = stout._replace(matrix=jnp.pad(stout.matrix, [(0, 0), (missing, 0), (missing, 0)]))
    return jax.tree.map(lambda *both: jnp.concatenate(both), rods, stout)


@pytree
class DeformedMembers:
    """The rods and springs of a cell in a deformed configuration.

    Attributes:
        lattice: The cell at rest.
        ends: The motions [member, end unknown] of the members' ends, measured from rest.
        inner: The rods' inner unknowns [rod, unknown], which are dimensionless.
        grading: How strongly each rod's integration points crowd toward its ends.
    """

    lattice: Lattice
    ends: Array
    inner: Array
    grading: Array

    def own_states(self) -> tuple[cosserat.Rod, Array]:
        """The rods in their own axes and units, and all the unknowns of each."""
        space = self.lattice.space
        lattice = self.lattice
        count = len(self.inner)
        measures = (rod_measures(lattice) * self.ends[:count, None]).sum(axis=2)
        rods = own_rods(lattice, self.grading)
        if lattice.has_hinges:
            angles = self.inner[:, rod_layout(space).inner :] * self._hinges()[0]
            measures += jnp.pad(angles, [(0, 0), (space.dimension, 0)])
        return rods, jnp.concatenate([self.inner[:, : rod_layout(space).inner], measures], axis=1)

    def _hinges(self) -> tuple[Array, Array]:
        """Which rotations of the rod's ends have a hinge, and each hinge's stiffness.

        A rigid one keeps an unknown that is coupled to nothing, so that all rods have the same
        size.
        """
        space = self.lattice.space
        hinges = end_conditions(self.lattice).hinges.repeat(space.rotations, axis=1)
        is_hinge = jnp.isfinite(hinges)
        if space is not PLANE:
            # A rod between ball joints could spin. Holding its start's twist only prevents that.
            is_hinge = is_hinge.at[:, 0].set(False)
        stiffness = jnp.where(is_hinge, hinges, 0.0) / energy_units(self.lattice)[:, None]
        return is_hinge.astype(float), jnp.where(is_hinge, stiffness, 1.0)

    def _springs(self) -> tuple[Array, Array, Array]:
        """The springs' current directions, lengths and extensions."""
        count = len(self.inner)
        gap = self.ends[count:] @ self.lattice.space.gap.T
        return stretched(member_vectors(self.lattice)[count:], gap)

    def _by_degree(self, function: Callable[..., Array]) -> list[Array]:
        """A function of `cosserat`, for the rods of full degree and then for any stout ones."""
        count = len(self.inner)
        stout = self.lattice.topology.stout
        stout = 0 if self.lattice.has_hinges else stout
        groups = [(slice(count - stout), cosserat.DEGREE)]
        if stout:
            groups.append((slice(count - stout, count), cosserat.STOUT_DEGREE))
        states = self.own_states()
        return [jax.vmap(partial(function, degree=n))(*take(states, rods)) for rods, n in groups]

    def potential(self) -> Array:
        rods = jnp.concatenate(self._by_degree(cosserat.energy))
        total = (self.lattice.spring_stiffness * self._springs()[2] ** 2).sum() / 2
        if self.lattice.has_hinges:
            rods += (
                self._hinges()[1] * self.inner[:, rod_layout(self.lattice.space).inner :] ** 2
            ).sum(axis=1) / 2
            total += (end_conditions(self.lattice).grounding * self.ends**2).sum() / 2
        return total + (energy_units(self.lattice) * rods).sum()

    def condensed(self) -> Eliminated:
        """The rods' tangent stiffness matrices, with their inner unknowns condensed out."""
        space = self.lattice.space
        matrices, *of_stout = self._by_degree(cosserat.hessian)
        inner = self.inner.shape[1]
        if of_stout:
            return _with_stout(eliminate_inner(matrices, inner), of_stout[0], inner)
        if self.lattice.has_hinges:
            # A hinge's angle acts on the rod just as the rotation of that end does.
            rows = np.arange(rod_layout(space).ends.stop)
            rows = np.insert(rows, rod_layout(space).inner, rows[-2 * space.rotations :])
            sides = [(0, 0), (rod_layout(space).inner, len(rows) - inner)]
            acts = jnp.pad(self._hinges()[0], sides, constant_values=1)
            matrices = matrices[:, rows][:, :, rows] * acts[:, None] * acts[:, :, None]
            matrices += jnp.pad(self._hinges()[1], sides)[:, None] * np.eye(len(rows))
        return eliminate_inner(matrices, inner)

    def are_stable(self, eliminated: Eliminated) -> Array:
        """Whether every rod is stable between clamped ends.

        The energy is a saddle in the rod's force, which gives one negative pivot for each axis. Any
        further one is a buckling mode.
        """
        return (eliminated.negative == self.lattice.space.dimension).all()

    def spring_matrices(self) -> Array:
        space = self.lattice.space
        along, length, extension = self._springs()
        dyad = along[:, :, None] * along[:, None]
        local = dyad + (extension / length)[:, None, None] * (np.eye(space.dimension) - dyad)
        return (self.lattice.spring_stiffness[:, None, None] * local @ space.gap).swapaxes(
            1, 2
        ) @ space.gap

    def matrices(self, eliminated: Eliminated) -> Array:
        space = self.lattice.space
        measures = rod_measures(self.lattice)
        on_measures = (
            energy_units(self.lattice)[:, None, None]
            * eliminated.matrix[:, end_block(space), end_block(space)]
        )
        whole = jnp.concatenate(
            [measures.swapaxes(1, 2) @ on_measures @ measures, self.spring_matrices()]
        )
        if self.lattice.has_hinges:
            whole += end_conditions(self.lattice).grounding[:, None] * np.eye(2 * space.unknowns)
        return whole

    def forces(self) -> Array:
        """The force [member, axis] that pulls on each member's end, in global axes."""
        space = self.lattice.space
        lattice = self.lattice
        along, _, extension = self._springs()
        in_own_axes = jax.vmap(cosserat.force)(*self.own_states())
        in_own_axes *= (lattice.bending / rod_lengths(lattice) ** 2)[:, None]
        rods = (
            in_own_axes[:, :, None] * rod_axes(lattice)[:, : space.dimension, : space.dimension]
        ).sum(axis=1)
        return jnp.concatenate([rods, (lattice.spring_stiffness * extension)[:, None] * along])

    def section_forces(self) -> Array:
        """The axial force and the shear forces [rod, point, axis], in units of B / l²."""
        nodes = gauss(cosserat.POINTS)[0]
        return jax.vmap(partial(cosserat.section_forces, xi=nodes))(*self.own_states())

    def fibre_shares(self) -> Array:
        """The stress of each rod's most stressed fibre, as a share of its yield stress."""
        lattice = self.lattice
        lengths = rod_lengths(self.lattice)
        force, moment = jax.vmap(partial(cosserat.section_loads, xi=_SAMPLES))(*self.own_states())
        shares = abs(force) * (1 / lattice.yield_force / lengths)[:, None]
        shares += bending_shares(lattice, moment)
        return energy_units(lattice) * shares.max(axis=1)

    def needed_grading(self) -> Array:
        softest = self.own_states()[0].bending[:, -2:].min(axis=1)
        return grading_for(self.section_forces()[..., 0].max(axis=1) / softest)

    def deflections(self, share: np.ndarray) -> Array:
        """The displacements [rod, point, axis] of the centre lines, relative to their starts."""
        space = self.lattice.space
        in_own_axes = jax.vmap(cosserat.deflection)(
            *self.own_states(), coordinate(share, self.grading[:, None])
        )
        axes = rod_axes(self.lattice)[:, : space.dimension, : space.dimension]
        return rod_lengths(self.lattice)[:, None, None] * in_own_axes @ axes


def truncation(lattice: Lattice, eliminated: Eliminated, grading: Array) -> Array:
    """An estimate of the rods' discretization error.

    It is the largest share of an end stiffness that the two highest bubble functions remove.
    """
    space = lattice.space
    rods = slice(len(grading) - lattice.topology.stout)
    eliminated, grading = take((eliminated, grading), rods)
    diagonal = jnp.abs(jnp.diagonal(eliminated.matrix, axis1=1, axis2=2))
    top = 2 * space.rotations
    taken = (eliminated.matrix[:, :top, end_block(space)] ** 2 / diagonal[:, :top, None]).sum(
        axis=1
    )
    ends = diagonal[:, end_block(space)]
    # Close to a pole, a tiny error in the pole's position is a large error in every stiffness that
    # has it, so those entries count for less.
    pole = jnp.maximum(ends, ends[:, -top:].max(axis=1, keepdims=True))
    shares = (taken / ((1 + ends) * (1 + pole / _NEAR_POLE))).max(axis=1)
    # In a taut rod the thin bending layers at the ends matter little beside the tension.
    return (shares * jnp.exp(-2 * grading)).max()
