"""Null vectors of the Bloch matrix, and the exact motion between a rod's ends."""

from math import sqrt

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lattice_jax.assembly.matrices import bloch_matrix
from lattice_jax.elements.exact_rod import Rods, clamped_count, dynamic_stiffness
from lattice_jax.elements.straight import (
    TRANSLATIONS,
    UNKNOWNS,
    directions,
    member_matrices,
    member_stiffness,
    rods_of,
)
from lattice_jax.model.lattice import Lattice
from lattice_jax.model.transform import subdivide
from lattice_jax.runtime.chunks import solve
from lattice_jax.solvers.concave import pencil

GOLDEN = (3 - sqrt(5)) / 2


def split(lattice: Lattice) -> Lattice:
    """Every rod cut in the golden ratio.

    A mode can sit on a rod's own pole, with all joints still. The pieces have their poles
    elsewhere, so on them every mode is an ordinary null vector.
    """
    return subdivide(lattice, at=GOLDEN)


def null_vector(
    pieces: Lattice, load: Array, omega2: Array, eta: Array, index: Array, *, pinned: bool = False
) -> Array:
    """Nodal motions [node, 3] of mode number `index` at its own ω².

    At eta = 0, `pinned` leaves the rigid translations out and holds the first node.
    """

    def matrix(omega2: Array) -> Array:
        return bloch_matrix(pieces, member_stiffness(pieces, load, omega2), eta)

    stiffness, mass = jax.jvp(matrix, (omega2,), (-jnp.ones_like(omega2),))
    if pinned:
        inertia = mass @ np.tile(np.eye(UNKNOWNS, TRANSLATIONS), (len(pieces.nodes), 1))
        stiffness += jnp.where((eta == 0).all(), inertia @ inertia.conj().T, 0.0)
    rods = rods_of(pieces, load)
    hidden = clamped_count(rods, omega2, dynamic_stiffness(rods, omega2)[0]).sum()
    nodal = pencil(stiffness, mass)[1][:, index - hidden.astype(int)].reshape(-1, UNKNOWNS)
    return nodal.at[:, :TRANSLATIONS].add(
        jnp.where(pinned & (eta == 0).all(), -nodal[0, :TRANSLATIONS], 0)
    )


def shape_matrix(rods: Rods, omega2: Array, share: Array, cos: Array, sin: Array) -> Array:
    """[..., 2, 6]: displacement at `share` of the length per end unknown, in global axes.

    The point is a node between two exact rods, so this is as stable as their matrices.
    """
    inside = jnp.where((share > 0) & (share < 1), share, 0.5)
    before, after = (
        member_matrices(
            dynamic_stiffness(rods._replace(length=rods.length * part), omega2)[0], cos, sin
        )
        for part in (inside, 1 - inside)
    )
    n = UNKNOWNS
    coupling = jnp.concatenate([before[..., n:, :n], after[..., :n, n:]], axis=-1)
    shape = -solve(before[..., n:, n:] + after[..., :n, :n], coupling)[..., :TRANSLATIONS, :]
    share = share[..., None, None]
    at_end = jnp.where(share <= 0, np.eye(TRANSLATIONS, 2 * n), np.eye(TRANSLATIONS, 2 * n, n))
    return jnp.where((share > 0) & (share < 1), shape, at_end)


def along_rods(
    lattice: Lattice, load: Array, omega2: Array, ends: Array, rod: np.ndarray, share: np.ndarray
) -> Array:
    """[..., *rod.shape, 2]: displacements at `share` of each `rod`, for `ends` [..., member, 6]."""
    rods = jax.tree.map(lambda numbers: numbers[rod], rods_of(lattice, load))
    cos, sin = directions(lattice)
    shape = shape_matrix(rods, omega2, jnp.asarray(share), cos[rod], sin[rod])
    return (shape * ends[..., rod, None, :]).sum(axis=-1)
