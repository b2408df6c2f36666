"""How many digits a cell's matrices keep.

A stiff member that moves almost rigidly leaves only rounding of the soft ones beside it. A large
contrast of stiffness is needed for that but is not enough, so it only prompts the real measure.
"""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lattice_jax.assembly.bloch import bloch_matrix
from lattice_jax.assembly.matrices import strain_matrix
from lattice_jax.elements.straight import StraightMembers
from lattice_jax.model.graph import rods_are_rigid
from lattice_jax.model.lattice import Lattice, nondimensional, rod_lengths
from lattice_jax.model.unknowns import DIMENSION, UNKNOWNS
from lattice_jax.runtime.arguments import namespace
from lattice_jax.runtime.lapack import cholesky, solve_lower
from lattice_jax.solvers.tolerances import EPSILON, MOST_ROUNDING, SAME_LOAD

HARMLESS_CONTRAST = 1e7


def member_stiffnesses(lattice: Lattice) -> tuple[Any, Any]:
    """Force per displacement along each member, and across each rod."""
    lengths = rod_lengths(lattice)
    along = namespace(lattice).concatenate([lattice.axial / lengths, lattice.spring_stiffness])
    across = 12 * lattice.bending / lengths**3
    return along, across if lattice.shear is None else 1 / (1 / across + lengths / lattice.shear)


def contrast(lattice: Lattice) -> Any:
    xp, (along, across) = namespace(lattice), member_stiffnesses(lattice)
    # A soft spring matters only where the rods would fall apart without it.
    needed = along[: len(across)] if rods_are_rigid(lattice.topology) else along
    softest = xp.minimum(xp.where(needed > 0, needed, xp.inf).min(), across.min())
    return xp.maximum(along.max(), across.max()) / softest


def load_rounding(lattice: Lattice) -> Array:
    """How far apart, relatively, two searches may put one load."""
    return jnp.clip(4 * EPSILON * contrast(lax.stop_gradient(lattice)), SAME_LOAD, MOST_ROUNDING)


def _amplification(matrix: Array, sizes: Array) -> Array:
    """By how much the softest motion is softer than the terms of its energy."""
    inverse = solve_lower(cholesky(matrix), jnp.eye(len(matrix)))
    return jnp.nan_to_num(((inverse**2).sum(axis=0) * jnp.diag(sizes)).max(), nan=jnp.inf)


@jax.jit
def relative_rounding(lattice: Lattice) -> Array:
    """Of the unloaded cell's stiffness: under a mean strain, and at the corners of the zone."""
    lattice, topology = nondimensional(lattice)[0], lattice.topology
    matrices = StraightMembers(lattice, 0.0, False).matrices()
    sizes = matrices * np.eye(2 * UNKNOWNS)
    strained = _amplification(*(strain_matrix(lattice, m) for m in (matrices, sizes)))

    def at(eta: Array) -> Array:
        return _amplification(*(bloch_matrix(topology, m, eta).real for m in (matrices, sizes)))

    corners = np.array(list(itertools.product((0.0, np.pi), repeat=DIMENSION))[1:])
    return EPSILON * jnp.maximum(strained, lax.map(at, corners).max())
