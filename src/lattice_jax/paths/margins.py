"""Stability margins: how far a deformed cell is from each way in which its path can end.

The margins are three eigenvalues of the cell's tangent stiffness, the determinant of one clamped
rod, and the room that each principal strain has left below `max_strain`. Each eigenvalue is
extrapolated on its own. The matrix as a whole is far from linear in the load, because the rotation
of a slender rod mixes its stiff and soft directions.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from lattice_jax.assembly.constraints import mean_strain
from lattice_jax.assembly.matrices import strain_matrix
from lattice_jax.model.lattice import Lattice
from lattice_jax.paths.equilibrium import periodic_cell
from lattice_jax.paths.solution import Solution
from lattice_jax.paths.state import DeformedState
from lattice_jax.runtime.lapack import eigh
from lattice_jax.solvers.eigenproblems import load_from_inverse

MODES = 3
# These select the margins at which the stiffness turns singular, and those of the strains.
SINGULAR = slice(MODES + 1)
STRAINED = slice(MODES + 1, None)


class Watched(NamedTuple):
    """The modes, the rod and the principal strains that the margins belong to."""

    modes: Array  # [unknown, mode], with the one that is due to buckle soonest first.
    rod: Array  # [rod]: 1 for the watched rod, and 0 for the others.
    axes: Array  # [axis, strain]
    senses: Array  # +1 for a strain that grows, and -1 for one that falls.


class Forecast(NamedTuple):
    """What can be told at one point of the path about the way ahead."""

    distances: Array  # The further load at which each margin would vanish; infinite if it grows.
    watched: Watched
    is_stable: Array
    truncation: Array  # The estimated error of the rods' polynomials.


def no_forecast(lattice: Lattice) -> Forecast:
    """A forecast of the right shapes, for the start of a loop."""
    zeros: Any = np.zeros
    axes = lattice.space.dimension
    unknowns = len(periodic_cell(lattice).at_rest().free)
    modes = zeros((unknowns, MODES))
    rods = zeros(len(lattice.axial))
    watched = Watched(modes, rods, zeros((axes, axes)), zeros(axes))
    return Forecast(zeros(MODES + 1 + axes), watched, zeros((), bool), zeros(()))


def forecast(lattice: Lattice, solution: Solution) -> Forecast:
    point = solution.point
    growth = solution.log_dets[1]
    matrix, slope = strain_matrix(lattice, solution.matrices)
    values, vectors = eigh(matrix)
    falls = -((slope @ vectors) * vectors).sum(axis=0) / values
    urgent = jnp.argsort(-falls)[:MODES]
    rod = jnp.argmin(growth)
    strains, axes = eigh(mean_strain(lattice.space, point.configuration.free))
    rates = ((mean_strain(lattice.space, point.rate.free) @ axes) * axes).sum(axis=0)
    senses = jnp.where(rates < 0, -1.0, 1.0)
    room = (lattice.max_strain - senses * strains) / jnp.abs(rates)
    return Forecast(
        jnp.concatenate([load_from_inverse(jnp.append(falls[urgent], -growth[rod])), room]),
        Watched(vectors[:, urgent], (np.arange(len(growth)) == rod).astype(float), axes, senses),
        (values[0] > 0) & solution.rods_are_stable,
        solution.truncation,
    )


def end_margin(state: DeformedState, row: tuple[Watched, Array]) -> tuple[Array, None]:
    """One of the watched margins, as a smooth function for differentiating the load of its root.

    Only ratios of its slopes are used, so the rod's determinant may enter by its logarithm.
    """
    lattice = state.lattice
    (modes, rod, axes, senses), which = row
    energies = ((strain_matrix(lattice, state.stiffness()) @ modes) * modes).sum(axis=0)
    strains = ((mean_strain(lattice.space, state.configuration.free) @ axes) * axes).sum(axis=0)
    every = energies, (rod @ state.rod_log_dets())[None], lattice.max_strain - senses * strains
    return jnp.concatenate(every) @ which, None
