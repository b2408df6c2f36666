"""The infinite lattice at one phase along a2: a chain of layers along a1, solved exactly."""

from functools import lru_cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from lattice_jax.assembly.bloch import with_phases
from lattice_jax.assembly.matrices import scatter
from lattice_jax.model.lattice import Topology
from lattice_jax.model.unknowns import PLANE
from lattice_jax.runtime.lapack import solve
from lattice_jax.solvers.cyclic_reduction import (
    Surfaces,
    half_chains,
    product,
    propagate,
    solve_chain,
)


class Layer(NamedTuple):
    """A strip of cells that is wide enough for its members to reach only the next strip.

    Its unknowns are ordered as the interior, the interface that the previous layer touches, and the
    next layer's interface.
    """

    cells: int
    interior: int
    interface: int
    ends: np.ndarray  # [cells · member, 6]
    order: np.ndarray  # The layer's unknowns, numbered cell by cell, in the order above.


@lru_cache(maxsize=256)
def layer(topology: Topology) -> Layer:
    nodes = len(topology.names)
    reach = topology.cell[:, 0]
    cells = int(np.abs(reach).max())
    rows = (np.arange(cells)[:, None, None] + reach[:, None] * [0, 1]).reshape(-1, 2)
    which, row = np.divmod(rows, cells)
    site = row * nodes + np.tile(topology.links[:, :2], (cells, 1))
    is_next = which > which.min(axis=1, keepdims=True)
    interface = np.unique(site[is_next])
    order = np.concatenate([np.setdiff1d(np.arange(cells * nodes), interface), interface])
    ends = PLANE.unknowns_of(
        np.argsort(order)[site] + np.where(is_next, len(interface), 0)
    ).reshape(-1, 2 * PLANE.unknowns)
    size = PLANE.unknowns * len(interface)
    return Layer(
        cells, PLANE.unknowns * len(order) - size, size, ends, PLANE.unknowns_of(order).ravel()
    )


def strip_response(
    topology: Topology, matrices: Array, phase: Array, force: Array, layers: np.ndarray
) -> tuple[Array, Array]:
    """The motion [sign, phase, layer, layer unknown] at ±`phase`, and a status.

    `force` is [loaded layer, sign, phase, ...]. The wanted `layers` ascend, and are counted from
    the first loaded one.
    """
    slab = layer(topology)
    inner, size = slab.interior, slab.interface
    members = with_phases(topology, matrices, phase[:, None] * np.array([0.0, 1.0]))
    members = jnp.tile(members, (1, slab.cells, 1, 1))

    def with_reverse(matrix: Array) -> Array:
        """By reciprocity, the matrix at -phase is the transpose."""
        return jnp.stack([matrix, matrix.swapaxes(-1, -2)])

    free = with_reverse(scatter(members, slab.ends, inner + 2 * size))
    force = jnp.moveaxis(force[..., slab.order], 0, -1)
    sides = jnp.concatenate(
        [free[..., inner:], jnp.pad(force, [(0, 0), (0, 0), (0, size), (0, 0)])], -1
    )
    relaxed = sides[..., :0, :]
    if inner:
        relaxed = solve(free[..., :inner, :inner], sides[..., :inner, :])
        sides = sides[..., inner:, :] - product(free[..., inner:, :inner], relaxed)
    behind = sides[..., size:, :size]
    ahead = sides[..., :size, size : 2 * size]
    within = sides[..., :size, :size] + sides[..., size:, size : 2 * size]
    passed = jnp.moveaxis(sides[..., 2 * size :], -1, 0)
    none = jnp.zeros_like(passed[:1, ..., :size])
    on_chain = jnp.concatenate([passed[..., :size], none]) + jnp.concatenate(
        [none, passed[..., size:]]
    )
    halves, status = half_chains(behind[0], within[0], ahead[0])
    surfaces = Surfaces(*map(with_reverse, halves))
    chain = solve_chain(behind, within, ahead, surfaces, on_chain)
    # A layer's unknowns follow from its two interfaces, and from any force inside it.
    own_side = jnp.broadcast_to(
        np.eye(size, relaxed.shape[-1]), (*relaxed.shape[:2], size, relaxed.shape[-1])
    )
    readout = jnp.concatenate([-relaxed, own_side], axis=-2)[..., np.argsort(slab.order), :]
    near = readout[..., :size]
    far = readout[..., size : 2 * size]
    loaded = len(passed)
    parts = []
    if len(steps := -1 - layers[layers < 0]):
        parts.append(
            propagate(product(near, chain.backward) + far, chain.backward, chain.loaded[0], steps)
        )
    if len(inside := layers[(layers >= 0) & (layers < loaded)]):
        sides = jnp.concatenate([chain.loaded[inside], chain.loaded[inside + 1]], axis=-1)
        direct = jnp.moveaxis(readout[..., 2 * size + inside], -1, 0)
        parts.append(
            jnp.moveaxis(
                product(readout[..., : 2 * size], sides[..., None])[..., 0] - direct, 0, -2
            )
        )
    if len(steps := layers[layers >= loaded] - loaded):
        parts.append(
            propagate(near + product(far, chain.onward), chain.onward, chain.loaded[-1], steps)
        )
    return jnp.concatenate(parts, axis=-2), status
