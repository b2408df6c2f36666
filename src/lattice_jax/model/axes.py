"""Each rod's own axes: along it, across its thickness, and in space along its depth."""

import numpy as np
from jax import Array

from lattice_jax.model.checks import ALONG
from lattice_jax.model.lattice import Lattice, member_vectors, rod_lengths
from lattice_jax.model.unknowns import PLANE
from lattice_jax.runtime.arguments import namespace

# A rod in space acts as two plane rods. These are each one's (u, v, θ) among a node's unknowns in
# the rod's axes, and the second one's u is the twist.
PLANE_RODS = np.eye(6)[[[0, 1, 5], [3, 2, 4]]] * np.array([[1, 1, 1], [1, 1, -1]])[..., None]


def rod_axes(lattice: Lattice) -> Array:
    """Rotations [rod, unknown, unknown] from a node's unknowns to the axes of each rod as drawn."""
    along = member_vectors(lattice)[: len(lattice.axial)] / rod_lengths(lattice)[:, None]
    if lattice.space is PLANE:
        turn = np.array([[0.0, 1, 0], [-1, 0, 0], [0, 0, 0]])
        plane = np.diag([1.0, 1, 0])
        return along[:, :1, None] * plane + along[:, 1:, None] * turn + (np.eye(3) - plane)
    xp = namespace(along, lattice.up)
    is_upright = (along[:, :2] ** 2).sum(axis=1, keepdims=True) < ALONG**2
    usual = xp.where(is_upright, np.eye(3)[0], np.eye(3)[2])
    across = xp.cross(
        xp.where((lattice.up == 0).all(axis=1, keepdims=True), usual, lattice.up), along
    )
    across = across / xp.sqrt((across**2).sum(axis=1, keepdims=True))
    axes = xp.stack([along, across, xp.cross(along, across)], axis=1)
    return xp.einsum("ab,rij->raibj", np.eye(2), axes).reshape(-1, 6, 6)
