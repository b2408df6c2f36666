"""Stability margins: how far a deformed cell is from each way in which its path can end.

The margins are three eigenvalues of the cell's tangent stiffness, the determinant of one clamped
rod, and the room that each principal strain has left below `max_strain`. Each eigenvalue is
extrapolated on its own. The matrix as a whole is far from linear in the load, because the rotation
of a slender rod mixes its stiff and soft directions.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lattice_jax.assembly.constraints import mean_strain
from lattice_jax.assembly.matrices import strain_matrix
from lattice_jax.elements.deformed import truncation
from lattice_jax.model.lattice import Lattice
from lattice_jax.paths.equilibrium import Configuration, EquilibriumPoint, periodic_cell
from lattice_jax.runtime.lapack import eigh
from lattice_jax.solvers.eigenproblems import load_from_inverse

MODES = 3
# These select the margins at which the stiffness turns singular, and those of the strains.
SINGULAR, STRAINED = slice(MODES + 1), slice(MODES + 1, None)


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


def _stiffness(
    lattice: Lattice, at: Configuration
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """The member matrices and the rods' log |det|, and then the rods' stability and error."""
    members = periodic_cell(lattice).members(0.0, at)
    eliminated = members.condensed()
    error = truncation(lattice.space, eliminated, at.grading)
    return (members.matrices(eliminated), eliminated.log_det), (
        members.are_stable(eliminated),
        error,
    )


def forecast(lattice: Lattice, point: EquilibriumPoint) -> Forecast:
    (matrices, _), (slopes, growth), (rods_are_stable, error) = jax.jvp(
        lambda at: _stiffness(lattice, at), (point.configuration,), (point.rate,), has_aux=True
    )
    matrix, slope = strain_matrix(lattice, jnp.stack([matrices, slopes]))
    values, vectors = eigh(matrix)
    falls = -((slope @ vectors) * vectors).sum(axis=0) / values
    urgent, rod = jnp.argsort(-falls)[:MODES], jnp.argmin(growth)
    strains, axes = eigh(mean_strain(lattice.space, point.configuration.free))
    rates = ((mean_strain(lattice.space, point.rate.free) @ axes) * axes).sum(axis=0)
    senses = jnp.where(rates < 0, -1.0, 1.0)
    room = (lattice.max_strain - senses * strains) / jnp.abs(rates)
    return Forecast(
        jnp.concatenate([load_from_inverse(jnp.append(falls[urgent], -growth[rod])), room]),
        Watched(vectors[:, urgent], 1.0 * (np.arange(len(growth)) == rod), axes, senses),
        (values[0] > 0) & rods_are_stable,
        error,
    )


def margins(lattice: Lattice, at: Configuration, watched: Watched) -> Array:
    """The watched margins, as smooth functions for differentiating the loads at which they vanish.

    Only ratios of their slopes are used, so the rod's determinant may enter by its logarithm.
    """
    (matrices, log_det), _ = _stiffness(lattice, at)
    modes, axes = watched.modes, watched.axes
    energies = ((strain_matrix(lattice, matrices) @ modes) * modes).sum(axis=0)
    strains = watched.senses * ((mean_strain(lattice.space, at.free) @ axes) * axes).sum(axis=0)
    return jnp.concatenate([energies, (watched.rod @ log_det)[None], lattice.max_strain - strains])
