"""The Floquet-Bloch reduction: a member's far end moves as its node does, times exp(i eta·cell).

The first node's translation is replaced by a translation of the whole cell, and the other unknowns
are measured relative to it. The entries for that translation then hold exp(i eta·cell) - 1, which
is computed without cancellation, so long waves keep their digits.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lattice_jax.assembly.matrices import end_unknowns, scatter, unpinned
from lattice_jax.model.lattice import Topology
from lattice_jax.model.unknowns import Space
from lattice_jax.runtime.arguments import namespace

# A shorter wave vector is taken to be the origin, since a multiple of 2π is rounded.
ORIGIN = 1e-13


class Wave(NamedTuple):
    """The motion of the cell at the origin."""

    relative: Array  # [node, unknown]. The first node's translation is zero.
    translation: Array

    @property
    def nodal(self) -> Array:
        return self.relative + jnp.pad(
            self.translation, (0, self.relative.shape[-1] - len(self.translation))
        )


def wrap(eta: Array) -> Array:
    """Phases in [-π, π]; exactly zero at the origin and its images."""
    xp = namespace(eta)
    eta = eta - 2 * np.pi * xp.round(eta / (2 * np.pi))
    return xp.where(abs(eta).max(axis=-1, keepdims=True) < ORIGIN, 0.0, eta)


def phase_parts(cells: np.ndarray, eta: Array) -> tuple[Array, Array]:
    """cos - 1 and sin of eta·cell, each [cell, ...], for `eta` [..., axis]."""
    columns = cells.T.astype(float).reshape(cells.shape[1], -1, *[1] * (eta.ndim - 1))
    half = sum(column * eta[..., axis] for axis, column in enumerate(columns)) / 2
    return -2 * jnp.sin(half) ** 2, jnp.sin(2 * half)


def phase_less_one(cells: np.ndarray, eta: Array) -> Array:
    return lax.complex(*phase_parts(cells, eta))


def with_phases(topology: Topology, matrices: Array, eta: Array) -> Array:
    """The member matrices on the unknowns of the cell at the origin, for `eta` [..., axis]."""
    phases = (
        1
        + jnp.moveaxis(phase_less_one(topology.cell, eta), 0, -1)[..., None]
        * topology.space.far_end
    )
    return phases.conj()[..., None] * matrices * phases[..., None, :]


def bloch_matrix(topology: Topology, matrices: Array, eta: Array) -> Array:
    """The Bloch matrix at one wave vector, which is ZᴴAZ in the notation of Bordiga et al."""
    size = topology.space.unknowns * len(topology.names)
    return scatter(with_phases(topology, matrices, eta), end_unknowns(topology), size)


def _reduction(topology: Topology, eta: Array) -> Array:
    """For each member, the matrix that gives its end motions relative to the cell's translation.

    Its columns are the relative unknowns of the member's two nodes, and then that translation.
    """
    space = topology.space
    lag = phase_less_one(topology.cell, eta)[:, None, None] * space.far_end[:, None]
    return jnp.concatenate(
        [(1 + lag) * np.eye(2 * space.unknowns), lag * space.rigid_translation(2)], axis=2
    )


def end_motions(topology: Topology, wave: Wave, eta: Array) -> Array:
    """The end motions [member, end unknown], relative to the wave's translation."""
    at_nodes = wave.relative.ravel()[end_unknowns(topology)]
    whole = jnp.broadcast_to(wave.translation, (len(at_nodes), topology.space.dimension))
    return (_reduction(topology, eta) * jnp.hstack([at_nodes, whole])[:, None]).sum(axis=2)


def relative_matrix(
    topology: Topology, matrices: Array, inertia_forces: Array, eta: Array
) -> Array:
    """`bloch_matrix` on the unknowns of `as_wave`: the relative ones, then the translation."""
    space = topology.space
    z = _reduction(topology, eta)
    size = space.unknowns * len(topology.names)
    whole = np.eye(space.dimension, z.shape[2], 2 * space.unknowns)
    adjoint = z.conj().swapaxes(1, 2)
    carried = inertia_forces @ whole
    coupling = adjoint @ carried
    members = adjoint @ matrices @ z + coupling + coupling.conj().swapaxes(1, 2)
    members += (space.rigid_translation(2) @ whole).T @ carried
    border = np.broadcast_to(size + np.arange(space.dimension), (len(z), space.dimension))
    unknowns = np.hstack([end_unknowns(topology), border])
    return scatter(members, unknowns, size + space.dimension)[space.dimension :, space.dimension :]


def as_wave(space: Space, vector: Array) -> Wave:
    return Wave(unpinned(space, vector[: -space.dimension]), vector[-space.dimension :])
