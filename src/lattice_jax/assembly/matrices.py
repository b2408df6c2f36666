"""The sum of member matrices: for motions with the cell's period, and under a mean gradient."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from lattice_jax.model.lattice import Lattice, Topology, cell_area, member_vectors
from lattice_jax.model.unknowns import (
    DIMENSION,
    GRADIENT,
    ROTATIONS,
    STRAINS,
    TRANSLATIONS,
    UNKNOWNS,
    VOIGT,
    unknowns_of,
)
from lattice_jax.runtime.arguments import namespace
from lattice_jax.solvers.concave import relaxation


def scatter(matrices: Array, unknowns: np.ndarray, size: int) -> Array:
    """The sum of member matrices [..., member, m, m] placed at `unknowns` [member, m]."""
    flat = (unknowns[:, :, None] * size + unknowns[:, None, :]).ravel()
    batch = matrices.shape[:-3]
    total = jnp.zeros((*batch, size * size), matrices.dtype)
    return total.at[..., flat].add(matrices.reshape(*batch, -1)).reshape(*batch, size, size)


def end_unknowns(topology: Topology) -> np.ndarray:
    return unknowns_of(topology.links[:, :2]).reshape(-1, 2 * UNKNOWNS)


def periodic_matrix(topology: Topology, matrices: Array) -> Array:
    """For motions with the cell's period; the first node's translation is held."""
    full = scatter(matrices, end_unknowns(topology), UNKNOWNS * len(topology.names))
    return full[..., TRANSLATIONS:, TRANSLATIONS:]


def unpinned(vector: Array) -> Array:
    """The unknowns of `periodic_matrix` as nodal motions [node, 3]."""
    return jnp.pad(vector, (TRANSLATIONS, 0)).reshape(-1, UNKNOWNS)


def gradient_matrix(lattice: Lattice, matrices: Array) -> Array:
    """`periodic_matrix`, bordered by the components du_i/dx_j of a mean gradient."""
    size, members = UNKNOWNS * len(lattice.nodes), len(lattice.topology.links)
    # The gradient moves each member's far end by H d.
    moved = np.eye(2 * UNKNOWNS)[:, UNKNOWNS : UNKNOWNS + TRANSLATIONS]
    affine = (moved[:, :, None] * member_vectors(lattice)[:, None, None]).reshape(
        members, -1, GRADIENT
    )
    identity = jnp.broadcast_to(np.eye(2 * UNKNOWNS), (members, 2 * UNKNOWNS, 2 * UNKNOWNS))
    spread = jnp.concatenate([identity, affine], axis=2)
    border = np.broadcast_to(size + np.arange(GRADIENT), (members, GRADIENT))
    ends = end_unknowns(lattice.topology)
    unknowns = namespace(ends).concatenate([ends, border], axis=1)
    full = scatter(spread.swapaxes(1, 2) @ matrices @ spread, unknowns, size + GRADIENT)
    return full[..., TRANSLATIONS:, TRANSLATIONS:]


def relaxed_tensor(lattice: Lattice, matrix: Array, relaxed: Array) -> Array:
    return (relaxed.T @ matrix @ relaxed / cell_area(lattice)).reshape(
        *matrix.shape[:-2], *[DIMENSION] * 4
    )


def voigt_stiffness(tensor: Array) -> Array:
    return VOIGT.T @ tensor.reshape(GRADIENT, GRADIENT) @ VOIGT


def relaxed_under_gradient(lattice: Lattice, matrices: Array) -> tuple[Array, Array]:
    """The tensor of a cell that is stable with its own period, else NaN, and the cell's unknowns
    per unit gradient. Further member matrices on a first axis give their share of that tensor."""
    matrix = gradient_matrix(lattice, matrices)
    relaxed = relaxation(matrix if matrix.ndim == 2 else matrix[0], matrix.shape[-1] - GRADIENT)
    return relaxed_tensor(lattice, matrix, relaxed), relaxed


def strain_matrix(lattice: Lattice, matrices: Array) -> Array:
    """`gradient_matrix` for a symmetric gradient, given by its strains."""
    full = gradient_matrix(lattice, matrices)
    full = jnp.concatenate([full[..., :-GRADIENT], full[..., -GRADIENT:] @ VOIGT], axis=-1)
    return jnp.concatenate([full[..., :-GRADIENT, :], VOIGT.T @ full[..., -GRADIENT:, :]], axis=-2)


def strained_motions(lattice: Lattice, vector: Array) -> Array:
    """The members' end motions [member, 6] for the unknowns of `strain_matrix`."""
    gradient = (VOIGT @ vector[-STRAINS:]).reshape(DIMENSION, DIMENSION)
    affine = jnp.pad(member_vectors(lattice) @ gradient.T, [(0, 0), (UNKNOWNS, ROTATIONS)])
    return unpinned(vector[:-STRAINS]).ravel()[end_unknowns(lattice.topology)] + affine
