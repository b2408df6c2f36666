"""The gradients of a deformed cell's margins on the host, with one costly kernel for all of them.

A margin is a simple function of the lattice, its configuration and its member matrices. A small
kernel for each kind of margin gives its derivatives by those three. The shared kernel carries these
back through the matrices and the equilibrium, by the adjoint method.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from lattice_jax.model.lattice import Lattice, numbers_of, without_inert_numbers
from lattice_jax.model.numbering import carried_over
from lattice_jax.paths.equilibrium import Configuration, implicit_equilibrium, periodic_cell
from lattice_jax.paths.load_path import Margin, as_gradient
from lattice_jax.paths.solution import Solution
from lattice_jax.paths.state import DeformedState
from lattice_jax.runtime.arguments import Numeric
from lattice_jax.runtime.chunks import in_batches
from lattice_jax.runtime.programs import kernel
from lattice_jax.runtime.pytrees import pytree


class _Outputs(NamedTuple):
    """What follows from the lattice and the load, or else a margin's derivatives by that."""

    configuration: Configuration
    matrices: Array
    log_dets: Array


@pytree
class _Assembled(DeformedState):
    """A state that is given its stiffness, and does not compute it."""

    matrices: Array
    log_dets: Array

    def stiffness(self, *, periodic: bool = False) -> Array:
        return self.matrices

    def rod_log_dets(self) -> Array:
        return self.log_dets


@kernel(0)
def _partial_derivatives(
    margin: Margin, lattice: Lattice, load: Array, outputs: _Outputs, rows: PyTree
) -> tuple[Array, _Outputs, Any]:
    def of_parts(numbers: dict[str, Any], load: Array, outputs: _Outputs, row: PyTree) -> Any:
        return margin(_Assembled(dataclasses.replace(lattice, **numbers), load, *outputs), row)

    def derivatives(row: PyTree) -> tuple[Array, _Outputs, Any]:
        slopes = jax.grad(of_parts, (0, 1, 2), has_aux=True)
        (by_numbers, by_load, by_outputs), rest = slopes(numbers_of(lattice), load, outputs, row)
        return as_gradient(lattice, by_numbers, by_load), by_outputs, rest

    return jax.vmap(derivatives)(rows)


@kernel()
def _carried_back(lattice: Lattice, load: Array, solved: Configuration, weights: _Outputs) -> Array:
    def outputs(numbers: dict[str, Any], load: Array) -> _Outputs:
        problem = periodic_cell(dataclasses.replace(lattice, **numbers))
        at = implicit_equilibrium(problem, load, solved)
        members = problem.members(load, at)
        eliminated = members.condensed()
        return _Outputs(at, members.matrices(eliminated), eliminated.log_det)

    pull = jax.vjp(outputs, numbers_of(lattice), load)[1]
    return jax.vmap(lambda row: as_gradient(lattice, *pull(row)))(weights)


def known_margin_gradients(
    margin: Margin, lattice: Lattice, load: Numeric, solution: Solution, rows: PyTree
) -> tuple[np.ndarray, Any]:
    """`LoadPath.margin_gradients` for known numbers, and the `solution` at the load."""
    solved = solution.point.configuration
    elastic = without_inert_numbers(lattice)
    outputs = _Outputs(solved, solution.matrices[0], solution.log_dets[0])

    def gradients(batch: PyTree) -> tuple[np.ndarray, Any]:
        direct, weights, rest = _partial_derivatives(margin, lattice, load, outputs, batch)
        indirect = np.asarray(_carried_back(elastic, load, solved, weights))
        by_numbers = carried_over(indirect[:, :-1], elastic, lattice)
        return np.hstack([by_numbers, indirect[:, -1:]]) + np.asarray(direct), rest

    # One call then holds the margins of one band.
    return in_batches(gradients, rows, lattice.space.gradient)
