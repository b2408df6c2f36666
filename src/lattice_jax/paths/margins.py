"""How far a deformed cell is from each way in which its path can end.

The margins are three eigenvalues of the cell's stiffness, the determinant of one clamped rod, and
the room that each principal strain has left. Each eigenvalue is extrapolated on its own: the matrix
as a whole is far from linear, since turning a slender rod mixes its stiff and soft directions.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lattice_jax.assembly.matrices import strain_matrix
from lattice_jax.elements.deformed import truncation
from lattice_jax.model.lattice import Lattice
from lattice_jax.paths.equilibrium import Settled, Shape, bent_members
from lattice_jax.runtime.lapack import eigh
from lattice_jax.solvers.concave import load_from_inverse

MODES = 3
SINGULAR, STRAINED = slice(MODES + 1), slice(MODES + 1, None)  # of the margins


class Watch(NamedTuple):
    """Which modes, rod and strains the margins are those of."""

    modes: Array  # [unknown, mode], the most urgent first
    rod: Array  # [rod]: 1 for the one that is watched
    axes: Array  # [axis, strain]
    senses: Array  # +1 for a strain that grows


class Outlook(NamedTuple):
    distances: Array  # in load, to each margin's zero; infinite if it grows
    watch: Watch
    is_stable: Array
    truncation: Array


def _matrices(lattice: Lattice, shape: Shape) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    members = bent_members(lattice, shape)
    swept = members.condensed()
    return (members.matrices(swept), swept.log_size), (
        swept.negative,
        truncation(lattice.space, swept, shape.grading),
    )


def look_ahead(lattice: Lattice, settled: Settled) -> Outlook:
    (matrices, _), (slopes, growth), (negative, error) = jax.jvp(
        lambda shape: _matrices(lattice, shape), (settled.shape,), (settled.rate,), has_aux=True
    )
    matrix, slope = strain_matrix(lattice, jnp.stack([matrices, slopes]))
    values, vectors = eigh(matrix)
    falls = -((slope @ vectors) * vectors).sum(axis=0) / values
    urgent, rod = jnp.argsort(-falls)[:MODES], jnp.argmin(growth)
    strains, axes = eigh(settled.shape.strain(lattice.space))
    rates = ((settled.rate.strain(lattice.space) @ axes) * axes).sum(axis=0)
    senses = jnp.where(rates < 0, -1.0, 1.0)
    room = (lattice.max_strain - senses * strains) / jnp.abs(rates)
    return Outlook(
        jnp.concatenate([load_from_inverse(jnp.append(falls[urgent], -growth[rod])), room]),
        Watch(vectors[:, urgent], 1.0 * (np.arange(len(growth)) == rod), axes, senses),
        (values[0] > 0) & (negative == lattice.space.dimension).all(),
        error,
    )


def margins(lattice: Lattice, shape: Shape, watch: Watch) -> Array:
    """Each up to a constant, and the rod's as a logarithm; only ratios of slopes are used."""
    matrices, log_size = _matrices(lattice, shape)[0]
    energies = ((strain_matrix(lattice, matrices) @ watch.modes) * watch.modes).sum(axis=0)
    strains = watch.senses * ((shape.strain(lattice.space) @ watch.axes) * watch.axes).sum(axis=0)
    return jnp.concatenate([energies, (watch.rod @ log_size)[None], lattice.max_strain - strains])
