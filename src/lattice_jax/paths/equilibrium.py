"""Equilibrium of a cell that deforms, by Newton's method. Lattices here are in their own units."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lattice_jax.assembly.matrices import strain_matrix, strained_motions
from lattice_jax.elements.deformed import (
    DeformedMembers,
    end_block,
    energy_units,
    inner_size,
    rod_layout,
    rod_measures,
)
from lattice_jax.model.lattice import Lattice, cell_volume
from lattice_jax.model.unknowns import Space
from lattice_jax.runtime.lapack import cholesky, solve_factorized
from lattice_jax.solvers.tolerances import NEWTON_STEP

_MOST_STEPS = 12
_FORCE_WEIGHT = 1e-2  # a force is found from a small stretch, and has fewer digits than a turn


class Shape(NamedTuple):
    """Free of units. `cell` holds the unknowns of `strain_matrix`, in mean rod lengths."""

    cell: Array
    inner: Array  # [rod, unknown]
    grading: Array  # [rod]; it belongs to the discretization, so nothing is solved for it

    def strain(self, space: Space) -> Array:
        """U - I"""
        return (space.voigt @ self.cell[-space.strains :]).reshape(space.dimension, -1)

    def plus(self, change: "Shape", factor: Any = 1.0) -> "Shape":
        return jax.tree.map(lambda a, b: a + factor * b, self, change)


def at_rest(lattice: Lattice) -> Shape:
    space = lattice.space
    rods, size = (
        len(lattice.axial),
        space.unknowns * len(lattice.nodes) - space.dimension + space.strains,
    )
    return Shape(jnp.zeros(size), jnp.zeros((rods, inner_size(lattice))), jnp.zeros(rods))


def bent_members(lattice: Lattice, shape: Shape) -> DeformedMembers:
    ends = strained_motions(lattice, shape.cell)
    return DeformedMembers(lattice, ends, shape.inner, lax.stop_gradient(shape.grading))


def _work(lattice: Lattice, shape: Shape) -> Array:
    return cell_volume(lattice) * (lattice.stress * shape.strain(lattice.space)).sum()


@jax.jit
def _imbalance(lattice: Lattice, load: Array, shape: Shape) -> Shape:
    return jax.grad(lambda x: bent_members(lattice, x).potential() - load * _work(lattice, x))(
        shape
    )


class _Factors(NamedTuple):
    matrix: Array
    lower: Array  # Cholesky's, of the cell; NaN unless the cell and every rod are stable
    rods: Array  # their inner rows, swept


@jax.jit
def _factorize(lattice: Lattice, shape: Shape) -> _Factors:
    members = bent_members(lattice, shape)
    swept = members.condensed()
    matrix = strain_matrix(lattice, members.matrices(swept))
    matrix = jnp.where((swept.negative == lattice.space.dimension).all(), matrix, jnp.nan)
    return _Factors(matrix, cholesky(matrix), swept.matrix[:, : inner_size(lattice)])


def _solve(lattice: Lattice, factors: _Factors, *forces: Shape) -> list[Shape]:
    """The change of shape that each of the further `forces` brings."""
    measures, coupling = rod_measures(lattice), factors.rods[:, :, end_block(lattice.space)]
    on_cell, on_rods = (jnp.stack([force[part] for force in forces]) for part in range(2))

    @jax.vmap
    def follows(cell: Array) -> Array:
        ends = strained_motions(lattice, cell)[: len(measures), None]
        return -(coupling * (measures * ends).sum(axis=2)[:, None]).sum(axis=2)

    on_cell += jax.linear_transpose(follows, on_cell)(on_rods)[0]
    cell = solve_factorized(factors.matrix, factors.lower, on_cell.T).T
    clamped = -(factors.rods[:, :, : inner_size(lattice)] * on_rods[:, :, None]).sum(axis=3)
    inner = clamped / energy_units(lattice)[:, None] + follows(cell)
    return [Shape(cell[k], inner[k], jnp.zeros(len(measures))) for k in range(len(forces))]


class Settled(NamedTuple):
    shape: Shape  # NaN if Newton's method failed, or left the stable shapes on its way
    rate: Shape  # by the load


@jax.jit
def settle(lattice: Lattice, load: Array, guess: Shape) -> Settled:
    push = jax.grad(partial(_work, lattice))(guess)

    def step(state: tuple[Settled, Array, Array]) -> tuple[Settled, Array, Array]:
        shape = state[0].shape
        factors = _factorize(lattice, shape)
        excess, rate = _solve(lattice, factors, _imbalance(lattice, load, shape), push)
        turns, force = jnp.split(jnp.abs(excess.inner), [rod_layout(lattice.space).bubbles], axis=1)
        force *= _FORCE_WEIGHT / (1 + jnp.abs(shape.inner).max(axis=1, keepdims=True))
        size = jnp.abs(excess.cell).max() + turns.max() + force.max()
        return Settled(shape.plus(excess, -1.0), rate), size, state[2] + 1

    found, size, _ = lax.while_loop(
        lambda state: (state[1] > NEWTON_STEP) & (state[2] < _MOST_STEPS),
        step,
        (Settled(guess, guess), jnp.full((), jnp.inf, float), jnp.array(0)),
    )
    return jax.tree.map(lambda x: jnp.where(size <= NEWTON_STEP, x, jnp.nan), found)


@jax.custom_jvp
def following_equilibrium(lattice: Lattice, load: Array, shape: Shape) -> Shape:
    """`shape`, with the derivatives that keep it in equilibrium."""
    return shape


@following_equilibrium.defjvp
def _shape_tangent(primals: Any, tangents: Any) -> tuple[Shape, Shape]:
    lattice, shape = primals[0], following_equilibrium(*primals)
    excess = jax.jvp(lambda *data: _imbalance(*data, shape), primals[:2], tangents[:2])[1]
    (change,) = _solve(lattice, _factorize(lattice, shape), excess)
    return shape, jax.tree.map(jnp.negative, change)
