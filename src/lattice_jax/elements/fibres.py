"""A cross-section that yields, as fibres with linear isotropic hardening.

A fibre at y has the strain ε + y·κ. One step of its return mapping minimizes an incremental energy
(Ortiz and Stainier 1999), which is convex in the strain. So a plastic step is solved just as an
elastic one is. Lengths are in units of the rod's own.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lattice_jax.elements.polynomials import gauss
from lattice_jax.model.lattice import Lattice, optional, rod_lengths
from lattice_jax.model.transform import is_round
from lattice_jax.model.unknowns import PLANE, Space
from lattice_jax.runtime.arguments import namespace

# A section that has yielded right through must keep some stiffness, or its strain is undetermined.
LEAST_HARDENING = 1e-5
_NEVER = 1e3  # The yield strain of a rod that stays elastic.
# Gauss's two-point rule for the weight 2t on (0, 1). It integrates a disc's moments exactly.
_RINGS = 0.6 + np.array([-1, 1]) * 6**0.5 / 10
_RING_WEIGHTS = 0.5 + np.array([-1, 1]) * 6**0.5 / 18


class Fibres(NamedTuple):
    """The fibres of one section.

    Attributes:
        levers: The strain [fibre, curvature] that a unit of each curvature gives.
        shares: Each fibre's share of the area.
        yield_strain: The strain at which a fibre first yields.
        hardening: The slope beyond that, over the elastic one.
    """

    levers: Any
    shares: Any
    yield_strain: Any
    hardening: Any


def fibre_count(space: Space) -> int:
    return 16 if space is PLANE else 64


def _layers(layers: int, points: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss points on (-1, 1), layer by layer, and shares that sum to 1.

    An even number of layers has an edge at the centre, which makes the plastic moment exact.
    """
    nodes, weights, _ = gauss(points)
    centres = 2 * np.arange(layers) + 1 - layers
    return (centres[:, None] + nodes).ravel() / layers, np.tile(weights, layers) / (2 * layers)


def _rectangle(space: Space) -> tuple[np.ndarray, np.ndarray]:
    """Positions [fibre, direction] over half the sides, and their shares."""
    if space is PLANE:
        across, shares = _layers(8, 2)
        return across[:, None], shares
    across, shares = _layers(2, 4)
    grid = np.stack(np.meshgrid(across, across), axis=-1)
    return grid.reshape(-1, 2), np.outer(shares, shares).ravel()


def _rings(space: Space) -> tuple[np.ndarray, np.ndarray]:
    """Directions [ring, fibre, direction] around two rings, and the shares [ring, fibre]."""
    if space is PLANE:
        angles, shares = _layers(2, 4)
        directions = np.tile(np.sin(np.pi / 2 * angles)[:, None], (2, 1, 1))
    else:
        # The rings are staggered, so that the plastic moment hardly depends on its direction.
        count = fibre_count(space) // 2
        angles = 2 * np.pi * (np.arange(count) + np.array([[0.0], [0.5]])) / count
        directions, shares = (
            np.stack([np.cos(angles), np.sin(angles)], -1),
            np.full(count, 1 / count),
        )
    return directions, np.outer(_RING_WEIGHTS, shares)


def fibres_of(lattice: Lattice) -> Fibres:
    """The fibres of every rod. They have the rod's own elastic stiffnesses, whatever its shape."""
    xp, space, is_tube = namespace(lattice), lattice.space, is_round(lattice)
    bending = xp.stack([lattice.bending_depth, lattice.bending][3 - space.dimension :], axis=1)
    gyration2 = bending / lattice.axial[:, None]
    # This is the square of the inner radius over the outer one, since 4 I / A = R² + r².
    diameter = xp.where(is_tube, optional(lattice, "thickness"), 1.0)
    hollow = xp.clip(xp.where(is_tube, 16 * gyration2[:, -1] / diameter**2 - 1, 0.0), -0.1, 1.0)
    radii = xp.sqrt(hollow[:, None] + (1 - hollow[:, None]) * _RINGS**2)
    (directions, ring_shares), (grid, grid_shares) = _rings(space), _rectangle(space)
    rings = (radii[:, :, None, None] * directions).reshape(len(radii), *grid.shape)
    places = xp.where(is_tube[:, None, None], rings, grid)
    shares = xp.where(is_tube[:, None], ring_shares.ravel(), grid_shares)
    spread2 = (shares[:, :, None] * places**2).sum(axis=1)
    levers = places * (xp.sqrt(gyration2 / spread2) / rod_lengths(lattice)[:, None])[:, None]
    levers = xp.pad(levers, [(0, 0), (0, 0), (space.dimension - 2, 0)])  # Twist strains no fibre.
    force = optional(lattice, "yield_force")
    strain = xp.where(xp.isinf(force), 0.0, force) / lattice.axial + _NEVER * xp.isinf(force)
    hardening = xp.maximum(optional(lattice, "hardening"), LEAST_HARDENING)
    return Fibres(levers, shares, strain, hardening)


def _return_map(fibres: Fibres, strains: Array, history: Array) -> tuple[Array, Array, Array]:
    """Each fibre's strain, the sign of its trial stress, and how far that lies beyond yield."""
    plastic, accumulated = history
    strain = strains[0] + sum(lever * strains[k] for k, lever in enumerate(fibres.levers.T, 1))
    radius = fibres.yield_strain + fibres.hardening / (1 - fibres.hardening) * accumulated
    excess = jnp.abs(strain - plastic) - radius
    return strain, jnp.sign(strain - plastic), jnp.where(excess > 0, excess, 0.0)


def plastic_step(fibres: Fibres, strains: Array, history: Array) -> tuple[Array, Array]:
    """The work done on a section, less what an elastic one would store, over EA; and its history.

    The `strains` are the axial strain and the curvatures. The `history` [2, fibre] holds the
    plastic strain, and the sum of its changes in size.
    """
    (plastic, accumulated), (strain, sign, excess) = history, _return_map(fibres, strains, history)
    flow, modulus = (1 - fibres.hardening) * excess, fibres.hardening / (1 - fibres.hardening)
    spent = accumulated * (fibres.yield_strain + modulus * accumulated / 2)
    change = plastic * (plastic / 2 - strain) - flow * excess / 2 + spent
    return (fibres.shares * change).sum(), jnp.stack([plastic + sign * flow, accumulated + flow])


def plastic_slopes(fibres: Fibres, strains: Array, history: Array) -> tuple[Array, Array]:
    """The first and second derivatives of that work by the `strains`, for [point, ...] at once.

    They are written out, since automatic ones make a plastic tangent twice as slow.
    """
    _, sign, excess = jax.vmap(_return_map, (None, 0, 0))(fibres, strains, history)
    levers = jnp.pad(fibres.levers, [(0, 0), (1, 0)], constant_values=1.0)
    weighted, loss = fibres.shares[:, None] * levers, 1 - fibres.hardening
    first = -(history[:, 0] + loss * sign * excess) @ weighted
    return first, -jnp.tensordot(loss * (excess > 0), weighted[:, :, None] * levers[:, None], 1)
