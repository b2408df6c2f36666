"""The motion that goes with a root of the Bloch matrix, and the energy that it gives."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lattice_jax.assembly.bloch import Wave, as_wave, end_motions, phase_less_one, relative_matrix
from lattice_jax.assembly.matrices import end_unknowns
from lattice_jax.elements.members import Members
from lattice_jax.model.lattice import Topology
from lattice_jax.runtime.chunks import each_row, map_matrices, matrix_bytes
from lattice_jax.runtime.lapack import solver
from lattice_jax.solvers.eigenproblems import generalized_eigh

# Inverse iteration is shifted by this share, so that its matrix is not exactly singular.
_BESIDE_ROOT = 1e-9
# If an unknown has a smaller share of the mass than this, the mass matrix cannot serve as a metric.
_MASSLESS = 1e-10
# Below this size of eta, the acoustic modes are too close together for the mass to separate them.
_LONG_WAVE = 0.1


def _own_scales(topology: Topology, sizes: Array, mass: Array, eta: Array) -> Array:
    """The size that each diagonal entry of `relative_matrix` would have without cancellation."""
    space = topology.space
    diagonal = jnp.diagonal(sizes, axis1=1, axis2=2).reshape(-1, 2, space.unknowns)
    stretch = diagonal[..., : space.dimension].sum(axis=-1, keepdims=True)
    diagonal = jnp.where(space.is_translation, stretch, diagonal).reshape(-1, 2 * space.unknowns)
    nodal = jnp.zeros(space.unknowns * len(topology.names)).at[end_unknowns(topology)].add(diagonal)
    whole = jnp.abs(phase_less_one(topology.cell, eta)) ** 2 @ stretch[:, 1, 0] + mass
    return jnp.append(nodal[space.dimension :], jnp.full(space.dimension, whole))


def null_vector(
    pieces: Members, omega2: Array, eta: Array, index: Array, *, pinned: bool = False
) -> Wave:
    """Mode number `index` at its own ω², on members that are `split`.

    At eta = 0, `pinned` leaves the rigid translations out and holds the first node.
    """
    space = pieces.topology.space
    topology = pieces.topology

    def matrix(omega2: Array) -> tuple[Array, Array]:
        members = pieces.matrices(omega2)
        return relative_matrix(topology, members, pieces.inertia_forces(omega2), eta), members

    (stiffness, members), (mass, masses) = jax.jvp(matrix, (omega2,), (-jnp.ones_like(omega2),))
    length = jnp.abs(eta).max()
    if pinned:
        is_whole = np.arange(len(mass)) >= len(mass) - space.dimension
        stiffness += jnp.diag(jnp.where((length == 0) & is_whole, 1.0, 0.0))
    # Any definite metric keeps the order of the modes. The mass matrix makes repeated modes
    # orthogonal. Scaling each unknown by its own stiffness instead keeps the digits of a very long
    # wave.
    sizes = jnp.abs(members) + jnp.abs(omega2 * masses)
    scales = _own_scales(topology, sizes, jnp.abs(omega2 * mass[-1, -1]), eta)
    inertia = jnp.diag(mass).real
    has_mass = (inertia > _MASSLESS * inertia.max()).all()
    is_long = (length > 0) & (length < _LONG_WAVE)
    metric = jnp.where(is_long | ~has_mass, jnp.diag(jnp.where(scales > 0, scales, 1.0)), mass)
    hidden = pieces.count_terms(omega2)(omega2[None]).clamped[0]
    return as_wave(space, generalized_eigh(stiffness, metric)[1][:, index - hidden.astype(int)])


def null_vectors(solve: Callable[..., Wave], topology: Topology, *rows: Array) -> Wave:
    """`solve(*row)` for a batch, in bounded memory; `topology` is that before `split`."""
    size = topology.space.unknowns * (len(topology.names) + len(topology.rods))
    return map_matrices(jax.vmap(solve), rows, 10 * size**3, size)


def wave_energy(pieces: Members, wave: Wave, eta: Array, omega2: Array | None = None) -> Array:
    """The wave's energy, which vanishes at a root and is stationary in the wave there."""
    return pieces.energy(end_motions(pieces.topology, wave, eta), omega2, wave.translation)


def static_null_vector(topology: Topology, matrices: Array, eta: Array) -> Wave:
    """The wave of least energy, for members that are all below their clamped buckling loads."""
    space = topology.space
    none = jnp.zeros((*matrices.shape[:2], space.dimension))
    metric = jnp.diag(_own_scales(topology, jnp.abs(matrices), jnp.zeros(()), eta))
    return as_wave(
        space,
        generalized_eigh(relative_matrix(topology, matrices, none, eta), metric + 0j)[1][:, 0],
    )


def iterated_null_vectors(members: Members, omega2: Array, eta: Array) -> Wave:
    """Null vectors by inverse iteration, for a batch of roots that are clear of the rods' poles."""

    def one(root: Array, eta: Array) -> Wave:
        def matrix(omega2: Array) -> Array:
            forces = members.inertia_forces(omega2)
            return relative_matrix(members.topology, members.matrices(omega2), forces, eta)

        beside = jnp.where(root == 0, omega2.max(), root) * (1 + _BESIDE_ROOT)
        stiffness, mass = jax.jvp(matrix, (beside,), (-jnp.ones(()),))
        invert = solver(stiffness)
        vector = jnp.asarray(np.random.default_rng(0).normal(size=len(mass)), complex)
        for _ in range(3):
            vector = invert(mass @ vector)
            vector /= jnp.abs(vector).max()
        return as_wave(members.topology.space, vector)

    size = members.topology.space.unknowns * len(members.topology.names)
    return each_row(lambda row: one(*row), (omega2, eta), matrix_bytes(size))
