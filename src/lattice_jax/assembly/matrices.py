"""Dense matrices of one cell: at a wave vector, cell-periodic, and under a mean gradient."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lattice_jax.elements.exact_rod import Stiffness
from lattice_jax.elements.straight import (
    TRANSLATIONS,
    UNKNOWNS,
    directions,
    member_matrices,
    member_stiffness,
    unknowns_of,
)
from lattice_jax.model.lattice import Lattice, Topology, member_vectors


def scatter(matrices: Array, unknowns: np.ndarray, size: int) -> Array:
    """The sum of member matrices [..., member, m, m] placed at `unknowns` [member, m]."""
    flat = (unknowns[:, :, None] * size + unknowns[:, None, :]).ravel()
    batch = matrices.shape[:-3]
    total = jnp.zeros((*batch, size * size), matrices.dtype)
    return total.at[..., flat].add(matrices.reshape(*batch, -1)).reshape(*batch, size, size)


def end_unknowns(topology: Topology) -> np.ndarray:
    return unknowns_of(topology.links[:, :2]).reshape(-1, 2 * UNKNOWNS)


def _end_phases(topology: Topology, eta: Array) -> Array:
    far = np.repeat([0.0, 1.0], UNKNOWNS)
    return jnp.exp(1j * (topology.cell.astype(float) @ eta)[:, None] * far)


def end_motions(topology: Topology, nodal: Array, eta: Array) -> Array:
    """[member, 6] for a Bloch wave whose cell (0, 0) moves by `nodal`."""
    return nodal.ravel()[end_unknowns(topology)] * _end_phases(topology, eta)


def bloch_matrix(lattice: Lattice, k: Stiffness, eta: Array) -> Array:
    """The paper's ZᴴAZ at one wave vector."""
    phases = _end_phases(lattice.topology, eta)
    matrices = (
        phases.conj()[:, :, None] * member_matrices(k, *directions(lattice)) * phases[:, None]
    )
    return scatter(matrices, end_unknowns(lattice.topology), UNKNOWNS * len(lattice.nodes))


def static_matrices(
    lattice: Lattice, load: Array, *, periodic: bool = False, past_clamped: bool = True
) -> Array:
    """Static member matrices [member, 6, 6]."""
    k = member_stiffness(lattice, load, past_clamped=past_clamped)
    if periodic:
        # Both ends of a rod from a node to its own image turn alike. Its bow term cancels, and
        # near its pole would leave only rounding behind.
        k = k._replace(bow=jnp.where(lattice.topology.start == lattice.topology.end, 0.0, k.bow))
    return member_matrices(k, *directions(lattice))


def matrices_and_slopes(lattice: Lattice, load: Array, *, periodic: bool = False) -> Array:
    """[2, member, 6, 6]: static member matrices, and their derivatives by the load."""

    def matrices(load: Array) -> Array:
        return static_matrices(lattice, load, periodic=periodic, past_clamped=False)

    return jnp.stack(jax.jvp(matrices, (load,), (jnp.ones_like(load),)))


def periodic_matrix(topology: Topology, matrices: Array) -> Array:
    """For motions with the cell's period; the first node's translation is held."""
    full = scatter(matrices, end_unknowns(topology), UNKNOWNS * len(topology.names))
    return full[..., TRANSLATIONS:, TRANSLATIONS:]


def unpinned(vector: Array) -> Array:
    """The unknowns of `periodic_matrix` as nodal motions [node, 3]."""
    return jnp.pad(vector, (TRANSLATIONS, 0)).reshape(-1, UNKNOWNS)


def gradient_matrix(lattice: Lattice, matrices: Array) -> Array:
    """`periodic_matrix`, bordered by the four components du_i/dx_j of a mean gradient."""
    size, members = UNKNOWNS * len(lattice.nodes), len(lattice.topology.links)
    # The gradient moves each member's far end by H d.
    moved = np.eye(2 * UNKNOWNS)[:, UNKNOWNS : UNKNOWNS + TRANSLATIONS]
    affine = (moved[:, :, None] * member_vectors(lattice)[:, None, None]).reshape(members, -1, 4)
    identity = jnp.broadcast_to(np.eye(2 * UNKNOWNS), (members, 2 * UNKNOWNS, 2 * UNKNOWNS))
    spread = jnp.concatenate([identity, affine], axis=2)
    border = np.broadcast_to(size + np.arange(4), (members, 4))
    unknowns = np.concatenate([end_unknowns(lattice.topology), border], axis=1)
    full = scatter(spread.swapaxes(1, 2) @ matrices @ spread, unknowns, size + 4)
    return full[..., TRANSLATIONS:, TRANSLATIONS:]
