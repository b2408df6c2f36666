"""A cross-section that yields, as fibres.

A fibre at y has the strain ε + y·κ. Lengths are in units of the rod's own.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lattice_jax.elements.polynomials import gauss
from lattice_jax.materials.plasticity import LEAST_HARDENING, Flow, Plasticity, plastic_step
from lattice_jax.model.lattice import Lattice, optional, rod_lengths
from lattice_jax.model.transform import is_round
from lattice_jax.model.unknowns import PLANE, Space
from lattice_jax.runtime.arguments import namespace
from lattice_jax.runtime.staging import materialized

_NEVER = 1e3  # The yield strain of a rod that stays elastic.
# Gauss's two-point rule for the weight 2t on (0, 1). It integrates a disc's moments exactly.
_RINGS = 0.6 + np.array([-1, 1]) * 6**0.5 / 10
_RING_WEIGHTS = 0.5 + np.array([-1, 1]) * 6**0.5 / 18


class Fibres(NamedTuple):
    """The fibres of sections. For their work the axes are reversed, so that the rods come last.

    Attributes:
        levers: The strain [rod, fibre, plane of bending] that a unit of each curvature gives.
        shares: Each fibre's share [rod, fibre] of the area.
        material: That of each rod.
    """

    levers: Array
    shares: Array
    material: Plasticity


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
        directions = np.stack([np.cos(angles), np.sin(angles)], -1)
        shares = np.full(count, 1 / count)
    return directions, np.outer(_RING_WEIGHTS, shares)


def fibres_of(lattice: Lattice) -> Fibres:
    """The fibres of every rod. They have the rod's own elastic stiffnesses, whatever its shape."""
    xp = namespace(lattice)
    space = lattice.space
    is_tube = is_round(lattice)
    bending = xp.stack([lattice.bending_depth, lattice.bending][3 - space.dimension :], axis=1)
    gyration2 = bending / lattice.axial[:, None]
    # This is the square of the inner radius over the outer one, since 4 I / A = R² + r².
    diameter = xp.where(is_tube, optional(lattice, "thickness"), 1.0)
    hollow = xp.clip(xp.where(is_tube, 16 * gyration2[:, -1] / diameter**2 - 1, 0.0), -0.1, 1.0)
    radii = xp.sqrt(hollow[:, None] + (1 - hollow[:, None]) * _RINGS**2)
    directions, ring_shares = _rings(space)
    grid, grid_shares = _rectangle(space)
    rings = (radii[:, :, None, None] * directions).reshape(len(radii), *grid.shape)
    places = xp.where(is_tube[:, None, None], rings, grid)
    shares = xp.where(is_tube[:, None], ring_shares.ravel(), grid_shares)
    spread2 = (shares[:, :, None] * places**2).sum(axis=1)
    levers = places * (xp.sqrt(gyration2 / spread2) / rod_lengths(lattice)[:, None])[:, None]
    force = optional(lattice, "yield_force")
    is_elastic = xp.isinf(force)
    strain = xp.where(is_elastic, _NEVER, xp.where(is_elastic, 0.0, force) / lattice.axial)
    hardening = xp.maximum(optional(lattice, "hardening"), LEAST_HARDENING)
    return Fibres(levers, shares, Plasticity(strain, hardening))


def _fibre_strains(fibres: Fibres, strains: Sequence[Array]) -> Array:
    """[fibre, point, rod], from the axial strain and the curvatures, each [point, rod]."""
    axial, *curvatures = strains
    pairs = zip(fibres.levers, curvatures, strict=True)
    return axial + sum(levers[:, None] * curvature for levers, curvature in pairs)


def section_step(fibres: Fibres, strains: Sequence[Array], before: Flow) -> tuple[Array, Flow]:
    """The work [point, rod] done on sections, less the elastic one, over EA; and their history."""
    work, after = plastic_step(fibres.material, _fibre_strains(fibres, strains), before)
    return (fibres.shares[:, None] * work).sum(axis=0), after


def work_near(
    fibres: Fibres, strains: Sequence[Array], before: Flow, order: int
) -> Callable[[Sequence[Array]], Array]:
    """The Taylor polynomial of that work about the `strains`, of the first or the second order.

    Its derivatives go through the fibres only once, however many fields the strains depend on.
    """

    def work(strain: Array) -> Array:
        return fibres.shares[:, None] * plastic_step(fibres.material, strain, before)[0]

    def by_fibre() -> list[Array]:
        strain = _fibre_strains(fibres, strains)
        functions: list[Callable[[Array], Array]] = [work]
        for _ in range(order):
            functions.append(_slope_of(functions[-1]))
        return [function(strain) for function in functions]

    levers = [jnp.ones(()), *fibres.levers[:, :, None]]
    works, stresses, *moduli = materialized(by_fibre)
    value = works.sum(axis=0)
    first = [(stresses * lever).sum(axis=0) for lever in levers]
    pairs = itertools.combinations_with_replacement(range(len(levers)), 2)
    second = {(i, j): (x * levers[i] * levers[j]).sum(axis=0) for x in moduli for i, j in pairs}

    def polynomial(moved: Sequence[Array]) -> Array:
        changes = [new - old for new, old in zip(moved, strains, strict=True)]
        total = value + sum(slope * change for slope, change in zip(first, changes, strict=True))
        for (i, j), stiffness in second.items():
            total += stiffness * changes[i] * changes[j] / (2 if i == j else 1)
        return total

    return polynomial


def _slope_of(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """The derivative of a function that acts on each entry alone."""
    return lambda x: jax.jvp(function, (x,), (jnp.ones_like(x),))[1]
