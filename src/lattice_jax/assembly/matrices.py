"""The sum of member matrices: for motions with the cell's period, and under a mean gradient."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from lattice_jax.model.lattice import Lattice, Topology, cell_volume, member_vectors
from lattice_jax.model.unknowns import SPACES, Space
from lattice_jax.runtime.arguments import namespace
from lattice_jax.runtime.lapack import eigh
from lattice_jax.solvers.linear import static_condensation


def scatter(matrices: Array, unknowns: np.ndarray, size: int) -> Array:
    """The sum of member matrices [..., member, m, m] placed at `unknowns` [member, m]."""
    flat = (unknowns[:, :, None] * size + unknowns[:, None, :]).ravel()
    batch = matrices.shape[:-3]
    total = jnp.zeros((*batch, size * size), matrices.dtype)
    return total.at[..., flat].add(matrices.reshape(*batch, -1)).reshape(*batch, size, size)


def end_unknowns(topology: Topology) -> np.ndarray:
    space = topology.space
    return space.unknowns_of(topology.links[:, :2]).reshape(-1, 2 * space.unknowns)


def periodic_matrix(topology: Topology, matrices: Array) -> Array:
    """For motions with the cell's period; the first node's translation is held."""
    space = topology.space
    full = scatter(matrices, end_unknowns(topology), space.unknowns * len(topology.names))
    return full[..., space.dimension :, space.dimension :]


def unpinned(space: Space, vector: Array) -> Array:
    """The unknowns of `periodic_matrix` as nodal motions [node, unknown]."""
    return jnp.pad(vector, (space.dimension, 0)).reshape(-1, space.unknowns)


def gradient_matrix(lattice: Lattice, matrices: Array) -> Array:
    """`periodic_matrix`, bordered by the components du_i/dx_j of a mean gradient."""
    space = lattice.space
    size = space.unknowns * len(lattice.nodes)
    members = len(lattice.topology.links)
    # The gradient moves each member's far end by H d.
    moved = np.eye(2 * space.unknowns)[:, space.unknowns : space.unknowns + space.dimension]
    affine = (moved[:, :, None] * member_vectors(lattice)[:, None, None]).reshape(
        members, -1, space.gradient
    )
    identity = jnp.broadcast_to(
        np.eye(2 * space.unknowns), (members, 2 * space.unknowns, 2 * space.unknowns)
    )
    spread = jnp.concatenate([identity, affine], axis=2)
    border = np.broadcast_to(size + np.arange(space.gradient), (members, space.gradient))
    ends = end_unknowns(lattice.topology)
    unknowns = namespace(ends).concatenate([ends, border], axis=1)
    full = scatter(spread.swapaxes(1, 2) @ matrices @ spread, unknowns, size + space.gradient)
    return full[..., space.dimension :, space.dimension :]


def relaxed_tensor(lattice: Lattice, matrix: Array, relaxed: Array) -> Array:
    return (relaxed.T @ matrix @ relaxed / cell_volume(lattice)).reshape(
        *matrix.shape[:-2], *[lattice.space.dimension] * 4
    )


def voigt_stiffness(tensor: Array) -> Array:
    space = SPACES[len(tensor)]
    return space.voigt.T @ tensor.reshape(space.gradient, space.gradient) @ space.voigt


def relaxed_under_gradient(lattice: Lattice, matrices: Array) -> tuple[Array, Array]:
    """The homogenized tensor, and the cell's relaxed unknowns for each unit mean gradient.

    The tensor is NaN if the cell is unstable with its own period. If `matrices` has a further first
    axis, its first entry sets the relaxation, and each entry gives its own share of the tensor.
    """
    matrix = gradient_matrix(lattice, matrices)
    relaxed = static_condensation(
        matrix if matrix.ndim == 2 else matrix[0], matrix.shape[-1] - lattice.space.gradient
    )
    return relaxed_tensor(lattice, matrix, relaxed), relaxed


def strain_matrix(lattice: Lattice, matrices: Array) -> Array:
    """`gradient_matrix` for a symmetric gradient, given by its strains."""
    space = lattice.space
    full = gradient_matrix(lattice, matrices)
    full = jnp.concatenate(
        [full[..., : -space.gradient], full[..., -space.gradient :] @ space.voigt], axis=-1
    )
    return jnp.concatenate(
        [full[..., : -space.gradient, :], space.voigt.T @ full[..., -space.gradient :, :]], axis=-2
    )


def strained_motions(lattice: Lattice, vector: Array) -> Array:
    """The members' end motions [member, end unknown] for the unknowns of `strain_matrix`."""
    space = lattice.space
    gradient = (space.voigt @ vector[-space.strains :]).reshape(space.dimension, space.dimension)
    affine = jnp.pad(
        member_vectors(lattice) @ gradient.T, [(0, 0), (space.unknowns, space.rotations)]
    )
    return (
        unpinned(space, vector[: -space.strains]).ravel()[end_unknowns(lattice.topology)] + affine
    )


def fictitious_pressure(tensor: Array, least: Array) -> tuple[Array, Array]:
    """A pressure and its moduli, which give a definite norm in which to rank a tensor's soft modes.

    The pressure is at least `least`, and so large that the tensor plus the moduli is positive
    definite.
    """
    count = len(tensor) ** 2
    pressure = least + 2 * jnp.maximum(-eigh(tensor.reshape(count, count))[0][0], 0.0)
    return pressure, pressure * np.eye(count).reshape(tensor.shape)
