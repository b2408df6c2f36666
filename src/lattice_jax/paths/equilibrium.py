"""The equilibrium of deformed rods: the residual, the tangent stiffness, and Newton's method.

Nothing here knows how the joints are held and loaded, which is up to the `Constraints`, nor how a
linear system is solved, which is up to a `Factorization`. Lattices are in their own units.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lattice_jax.assembly.constraints import Constraints, PeriodicStretch
from lattice_jax.elements.deformed import (
    DeformedMembers,
    end_block,
    energy_units,
    inner_size,
    rod_layout,
    rod_measures,
)
from lattice_jax.elements.polynomials import grading_for
from lattice_jax.model.lattice import Lattice
from lattice_jax.runtime.arguments import Numeric
from lattice_jax.runtime.loops import iterate
from lattice_jax.runtime.pytrees import pytree, static
from lattice_jax.solvers.linear import Factorization, dense_cholesky
from lattice_jax.solvers.tolerances import NEWTON_STEP

_MOST_STEPS = 12
# A rod's force follows from its small stretch, so it has fewer digits than a rotation, and counts
# less in the test of convergence.
_FORCE_WEIGHT = 1e-2


class Configuration(NamedTuple):
    """All unknowns of a deformed lattice, free of units. Forces and rates take this form too."""

    free: Array  # The free unknowns of the constraints.
    inner: Array  # [rod, unknown]: those inside each rod.
    grading: Array  # [rod]: how its points crowd toward the ends. It is chosen, not solved for.

    def plus(self, change: "Configuration", factor: Numeric = 1.0) -> "Configuration":
        return jax.tree.map(lambda a, b: a + factor * b, self, change)


@pytree
class EquilibriumProblem:
    """The members of a lattice under constraints, and the linear solver to use for them."""

    lattice: Lattice
    constraints: Constraints
    factorize: Callable[[Any], Factorization] = static(default=dense_cholesky)

    def at_rest(self) -> Configuration:
        lattice = self.lattice
        rods = len(self.lattice.axial)
        free: Any = np.zeros(self.constraints.size(lattice))
        inner: Any = np.zeros((rods, inner_size(lattice)))
        return Configuration(free, inner, grading_for(inner[:, 0]))

    def members(self, load: Any, at: Configuration) -> DeformedMembers:
        lattice, constraints = self.lattice, self.constraints
        ends = constraints.end_motions(lattice, at.free)
        ends += constraints.prescribed_motions(lattice, load)
        return DeformedMembers(lattice, ends, at.inner, lax.stop_gradient(at.grading))

    def potential(self, load: Array, at: Configuration) -> Array:
        """The members' energy, less the work of the applied forces."""
        work = self.constraints.work(self.lattice, load, at.free)
        return self.members(load, at).potential() - work


def periodic_cell(lattice: Lattice) -> EquilibriumProblem:
    """One cell of the infinite lattice, under its mean stress."""
    return EquilibriumProblem(lattice, PeriodicStretch())


@jax.jit
def residual(problem: EquilibriumProblem, load: Array, at: Configuration) -> Configuration:
    """The forces that are out of balance: the gradient of the potential."""
    return jax.grad(problem.potential, argnums=1)(load, at)


class Tangent(NamedTuple):
    """The tangent stiffness, with the inside of each rod statically condensed."""

    members: Array  # [member, end unknown, end unknown]; NaN if a rod has buckled between its ends.
    inner: Array  # [rod, inner unknown, unknown]: the inner rows of `Eliminated.matrix`.


@jax.jit
def tangent(problem: EquilibriumProblem, load: Array, at: Configuration) -> Tangent:
    members = problem.members(load, at)
    eliminated = members.condensed()
    matrices = jnp.where(members.are_stable(eliminated), members.matrices(eliminated), jnp.nan)
    return Tangent(matrices, eliminated.matrix[:, : inner_size(problem.lattice)])


@jax.jit
def displacements(
    problem: EquilibriumProblem, stiffness: Tangent, *forces: Configuration
) -> list[Configuration]:
    """The linear response to each of the `forces`. It is NaN if the configuration is unstable."""
    lattice, constraints = problem.lattice, problem.constraints
    measures = rod_measures(lattice)
    coupling = stiffness.inner[:, :, end_block(lattice.space)]
    on_joints = jnp.stack([force.free for force in forces])
    on_rods = jnp.stack([force.inner for force in forces])

    @jax.vmap
    def inner_motions(free: Array) -> Array:
        ends = constraints.end_motions(lattice, free)[: len(measures), None]
        return -(coupling * (measures * ends).sum(axis=2)[:, None]).sum(axis=2)

    # By reciprocity, the transpose carries the forces inside the rods to the joints.
    on_joints += jax.linear_transpose(inner_motions, on_joints)(on_rods)[0]
    factors = problem.factorize(constraints.assemble(lattice, stiffness.members))
    free = factors.solve(on_joints.T).T
    clamped = -(stiffness.inner[:, :, : inner_size(lattice)] * on_rods[:, :, None]).sum(axis=3)
    inner = clamped / energy_units(lattice)[:, None] + inner_motions(free)
    return [Configuration(free[k], inner[k], jnp.zeros(len(measures))) for k in range(len(forces))]


class EquilibriumPoint(NamedTuple):
    """A point of the equilibrium path, and the path's direction there."""

    configuration: Configuration
    rate: Configuration  # The derivative of the configuration by the load.


class _Iterate(NamedTuple):
    point: EquilibriumPoint
    correction: Array  # The size of the last step.


@jax.jit
def newton_equilibrium(
    problem: EquilibriumProblem, load: Array, guess: Configuration
) -> EquilibriumPoint:
    """The equilibrium near `guess`, by the Newton-Raphson method.

    It is NaN if the iteration does not converge, or passes through an unstable configuration.
    """
    bubbles = rod_layout(problem.lattice.space).bubbles

    def step(now: _Iterate) -> _Iterate:
        at = now.point.configuration
        forces = jax.jvp(lambda x: residual(problem, x, at), (load,), (-jnp.ones_like(load),))
        excess, rate = displacements(problem, tangent(problem, load, at), *forces)
        rotations, force = jnp.split(jnp.abs(excess.inner), [bubbles], axis=1)
        force *= _FORCE_WEIGHT / (1 + jnp.abs(at.inner).max(axis=1, keepdims=True))
        size = jnp.abs(excess.free).max() + rotations.max() + force.max()
        return _Iterate(EquilibriumPoint(at.plus(excess, -1.0), rate), size)

    first = _Iterate(EquilibriumPoint(guess, guess), jnp.full((), jnp.inf, float))
    last = iterate(step, first, lambda now: now.correction > NEWTON_STEP, _MOST_STEPS)
    return jax.tree.map(lambda x: jnp.where(last.correction <= NEWTON_STEP, x, jnp.nan), last.point)


@jax.custom_jvp
def implicit_equilibrium(
    problem: EquilibriumProblem, load: Array, solved: Configuration
) -> Configuration:
    """Return a `solved` configuration, with the derivatives that keep its residual at zero."""
    return solved


@implicit_equilibrium.defjvp
def _configuration_change(
    primals: tuple[EquilibriumProblem, Array, Configuration],
    tangents: tuple[EquilibriumProblem, Array, Configuration],
) -> tuple[Configuration, Configuration]:
    problem, load, _ = primals
    solved = implicit_equilibrium(*primals)
    _, excess = jax.jvp(lambda *data: residual(*data, solved), (problem, load), tangents[:2])
    (change,) = displacements(problem, tangent(problem, load, solved), excess)
    return solved, jax.tree.map(jnp.negative, change)
