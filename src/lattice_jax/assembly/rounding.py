"""How many digits a cell's matrices keep.

When a very stiff member moves almost rigidly, its rounding error can swamp the energy of the soft
members beside it. That needs a large contrast of stiffness, but a large contrast is often harmless.
So the contrast only decides whether the loss is measured.
"""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lattice_jax.assembly.bloch import bloch_matrix
from lattice_jax.assembly.matrices import strain_matrix, unpinned
from lattice_jax.elements.frozen import straight_members
from lattice_jax.model.graph import rods_are_rigid
from lattice_jax.model.lattice import Lattice, rod_lengths
from lattice_jax.model.units import nondimensional
from lattice_jax.runtime.arguments import held, namespace
from lattice_jax.runtime.lapack import cholesky, eigh, solve_lower
from lattice_jax.runtime.programs import program
from lattice_jax.runtime.pytrees import choose
from lattice_jax.solvers.tolerances import EPSILON, MOST_ROUNDING, SAME_LOAD

_LOW_CONTRAST = 1e7
_FREE = 1e-12  # An eigenvalue below this share of the greatest one belongs to a mechanism.


def member_stiffnesses(lattice: Lattice) -> tuple[Any, Any]:
    """Force per displacement along each member, and across each rod."""
    lengths = rod_lengths(lattice)
    along = namespace(lattice).concatenate([lattice.axial / lengths, lattice.spring_stiffness])
    bending = lattice.bending
    if lattice.torsion is not None:
        bending = namespace(lattice).stack([bending, lattice.bending_depth, lattice.torsion]).min(0)
    across = 12 * bending / lengths**3
    return along, across if lattice.shear is None else 1 / (1 / across + lengths / lattice.shear)


def contrast(lattice: Lattice) -> Array:
    xp = namespace(lattice)
    along, across = member_stiffnesses(lattice)
    # A soft spring matters only where the rods would fall apart without it.
    needed = along[: len(across)] if rods_are_rigid(lattice.topology) else along
    softest = xp.minimum(xp.where(needed > 0, needed, xp.inf).min(), across.min())
    return xp.maximum(along.max(), across.max()) / softest


def has_low_contrast(lattice: Lattice) -> Array:
    """Whether `relative_rounding` need not be measured."""
    return (contrast(lattice) <= _LOW_CONTRAST) & (not lattice.has_hinges)


def load_rounding(lattice: Lattice) -> Array:
    """The relative difference that rounding can cause between two searches for one load."""
    return namespace(lattice).clip(4 * EPSILON * contrast(held(lattice)), SAME_LOAD, MOST_ROUNDING)


def _corners(lattice: Lattice) -> np.ndarray:
    return np.array(list(itertools.product((0.0, np.pi), repeat=lattice.space.dimension))[1:])


def _amplification(matrix: Array, sizes: Array) -> Array:
    """By how much the softest motion is softer than the terms of its energy."""
    inverse = solve_lower(cholesky(matrix), jnp.eye(len(matrix)))
    return jnp.nan_to_num(((inverse**2).sum(axis=0) * jnp.diag(sizes)).max(), nan=jnp.inf)


@program()
def relative_rounding(lattice: Lattice) -> Array:
    """The relative rounding error of the unloaded cell's stiffness.

    It is measured under a mean strain, and at the corners of the Brillouin zone.
    """
    lattice, topology = nondimensional(lattice)[0], lattice.topology
    matrices = straight_members(lattice, 0.0, False).matrices()
    sizes = matrices * np.eye(2 * lattice.space.unknowns)
    strained = _amplification(*(strain_matrix(lattice, m) for m in (matrices, sizes)))

    def at(eta: Array) -> Array:
        return _amplification(*(bloch_matrix(topology, m, eta).real for m in (matrices, sizes)))

    return EPSILON * jnp.maximum(strained, lax.map(at, _corners(lattice)).max())


@jax.jit
def softest_motion(lattice: Lattice) -> tuple[Array, Array, Array]:
    """The softest motion that `relative_rounding` tries: its mean strain, nodal motion and eta."""
    space = lattice.space
    lattice, topology = nondimensional(lattice)[0], lattice.topology
    matrices = straight_members(lattice, 0.0, False).matrices()
    values, vectors = eigh(strain_matrix(lattice, matrices))
    strain = (space.voigt @ vectors[-space.strains :, 0]).reshape(space.dimension, space.dimension)
    least, waves = lax.map(
        lambda eta: eigh(bloch_matrix(topology, matrices, eta).real), _corners(lattice)
    )
    corner = least[:, 0].argmin()
    wave = (
        0 * strain,
        waves[corner, :, 0].reshape(-1, space.unknowns),
        jnp.asarray(_corners(lattice))[corner],
    )
    periodic = strain, unpinned(space, vectors[: -space.strains, 0]), jnp.zeros(space.dimension)
    is_own = values[0] <= jnp.maximum(least[corner, 0], _FREE * values[-1])
    strain, motion, eta = choose(is_own, periodic, wave)
    return strain, motion[:, : space.dimension], eta
