"""The equilibrium of a periodic cell at one load, with its stiffness and the slope of that."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lattice_jax.elements.deformed import truncation
from lattice_jax.model.lattice import Lattice
from lattice_jax.paths.equilibrium import (
    Configuration,
    EquilibriumPoint,
    newton_equilibrium,
    periodic_cell,
)
from lattice_jax.paths.state import DeformedState
from lattice_jax.runtime.programs import kernel


class Solution(NamedTuple):
    """All that the continuation, the searches and their derivatives need of one load."""

    point: EquilibriumPoint
    matrices: Array  # A stack of the member matrices and their slopes by the load.
    log_dets: Array  # The same for each rod's log |det| between clamped ends.
    rods_are_stable: Array
    truncation: Array  # The estimated error of the rods' polynomials.
    basis: Array  # The lattice vectors as they have deformed.
    nodes: Array
    forces: Array  # The size of each member's force.


@kernel()
def solve_at(lattice: Lattice, load: Array, guess: Configuration) -> Solution:
    """The equilibrium near `guess`, of a lattice in its own units. It is NaN if there is none."""
    problem = periodic_cell(lattice)

    def stiffness(at: Configuration) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        members = problem.members(0.0, at)
        eliminated = members.condensed()
        checks = members.are_stable(eliminated), truncation(lattice, eliminated, at.grading)
        return (members.matrices(eliminated), eliminated.log_det), checks

    point = newton_equilibrium(problem, load, guess)
    values, slopes, checks = jax.jvp(stiffness, (point.configuration,), (point.rate,), has_aux=True)
    are_stable, error = checks
    matrices, log_dets = (jnp.stack(pair) for pair in zip(values, slopes, strict=True))
    state = DeformedState(lattice, load, point.configuration)
    moved = state.framework
    forces = jnp.linalg.norm(state.static_members().forces(), axis=1)
    return Solution(point, matrices, log_dets, are_stable, error, moved.basis, moved.nodes, forces)
