"""The depth of a plane lattice: walls with free faces, between plane stress and plane strain.

Left alone, a wall contracts through its depth as it stretches, and curves across its depth as it
bends. At a junction it cannot curve, and must contract as the other walls do. Each restraint fades
along the wall as exp(-s/λ), by the one-term plate theory of Reissner and Stein (1951), and by shear
lag. Where it holds, the modulus is that of plane strain, E / (1 - ν²).

The lengths λ have the form that those theories give, and constants that are fitted to solid prisms
by `experiments/deep_walls.py`.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from lattice_jax.model.graph import groups_of
from lattice_jax.model.joints.frames import Junctions, end_nodes, outward_vectors
from lattice_jax.model.lattice import Lattice, rod_lengths
from lattice_jax.model.profiles import strip_shear_share
from lattice_jax.runtime.arguments import Numbers, namespace, sums_by

_STRETCH_FADES = 0.11  # λ over the depth.
_BEND_FADES = 0.35  # The same for bending, in a thin wall.
_STOCKY = 1.0  # Shear shortens that length as if the depth were this many thicknesses less.
_KINK = 0.13  # How strongly a kink between two pieces of a wall keeps it from curving.
# A junction's frame can take up the stretch of only this many thicknesses of wall.
_MOST_SPREAD = 1.25
_MOST_POISSON = 0.995  # At 1, a plane solid would be incompressible.


class Depth(NamedTuple):
    """What the depth does to a lattice in plane stress.

    Attributes:
        axial: The factor on each rod's axial stiffness, if its junctions could not contract.
        bending: The factor on its bending stiffness.
        straight: The length of it beside each junction that does not bend. With that and the
            factor, a wall is as flexible as it should be in both single and double curvature.
        spreading: For each rod end. The axial forces N at a junction make it contract, which adds
            ½ (`spreading` · N)² to their complementary energy.
    """

    axial: Numbers
    bending: Numbers
    straight: Numbers
    spreading: Any


def _with_poisson(lattice: Lattice, poisson: Numbers, factor: Numbers) -> Lattice:
    """The strips with this Poisson's ratio, and this `factor` on their modulus."""
    shear = factor * lattice.shear * strip_shear_share(poisson) / strip_shear_share(lattice.poisson)
    return dataclasses.replace(with_factors(lattice, factor, factor), shear=shear, poisson=poisson)


def in_plane_strain(lattice: Lattice) -> Lattice:
    """Strips that act in plane stress as these do in plane strain. Round rods stay as they are."""
    xp = namespace(lattice)
    poisson = lattice.poisson
    is_strip = lattice.is_strip > 0
    apparent = xp.where(is_strip, xp.minimum(poisson / (1 - poisson), _MOST_POISSON), poisson)
    return _with_poisson(lattice, apparent, xp.where(is_strip, 1 / (1 - poisson**2), 1.0))


def before_plane_strain(lattice: Lattice) -> Lattice:
    """The strips that `in_plane_strain` turns into these."""
    poisson = lattice.poisson / (1 + lattice.poisson)
    return _with_poisson(lattice, poisson, 1 - poisson**2)


def _flexibilities(
    span: Numbers, thickness: Numbers, depth: Numbers, poisson: Numbers
) -> tuple[Any, Any]:
    """Those of walls in single and in double curvature, over their values in plane stress."""
    xp = namespace(span, thickness, depth, poisson)
    # Without a depth any length will do, since the results are then 1.
    side = xp.where(depth > 0, depth, thickness)
    half = span * (side + _STOCKY * thickness) / (2 * _BEND_FADES * side**2)
    single = xp.tanh(half) / half
    # The series avoids cancellation in a short wall.
    double = xp.where(half < 0.01, 1 - half**2 / 15, 3 * (1 / single - 1) / half**2)
    held = xp.where(depth > 0, poisson**2, 0.0)
    return 1 - held * single, 1 - held * double


def bending_factor(span: Numbers, thickness: Numbers, depth: Numbers, poisson: Numbers) -> Any:
    """One gain in bending stiffness for the whole of each wall, which lies between the two."""
    return 2 / sum(_flexibilities(span, thickness, depth, poisson))


def _sums(groups: np.ndarray, values: Array) -> Array:
    """For each of the `values`, the sum of all that are in its group."""
    return sums_by(groups, values)[groups]


def depth_of(lattice: Lattice, junctions: Junctions) -> Depth:
    """For strips in plane stress. A wall runs on through any node that is not a junction."""
    xp = namespace(lattice)
    count = len(lattice.axial)
    lengths = rod_lengths(lattice)
    depth = lattice.depth
    thickness = lattice.thickness
    nodes = end_nodes(lattice)
    poisson = xp.where(depth > 0, lattice.poisson, 0.0)
    ends = np.setdiff1d(np.arange(2 * count), [end for junction in junctions for end in junction])
    ends = ends[np.bincount(nodes)[nodes[ends]] == 2]
    pairs = ends[np.argsort(nodes[ends], kind="stable")].reshape(-1, 2)
    wall = groups_of(count, pairs % count)
    span = _sums(wall, lengths)

    # A kink makes a shell of the wall, which restrains it in part, as a junction would.
    directions = outward_vectors(lattice) / xp.tile(lengths, 2)[:, None]
    other = np.arange(2 * count)
    other[pairs] = pairs[:, ::-1]
    sine2 = (1 - (directions * directions[other]).sum(axis=1) ** 2).reshape(2, count)
    grip = _KINK * sine2 * (depth / thickness) ** 2 * (1 + depth / (4 * lengths))
    free_span = span / (1 + _sums(wall, (grip / (1 + grip)).mean(axis=0)))

    fading = _STRETCH_FADES * xp.where(depth > 0, depth, thickness)
    held = fading * xp.tanh(span / (2 * fading))
    held /= (1 + (poisson**2 * held / (_MOST_SPREAD * thickness)) ** 4) ** 0.25
    axial = 1 / (1 - 2 * poisson**2 * held / span)
    # The frames are fitted before their stiffnesses get the factor, so the spreading has it too.
    weights = xp.tile(lattice.axial * held / axial, 2)
    spreading = xp.tile(poisson * held, 2) / xp.sqrt(_sums(nodes, weights))
    single, double = _flexibilities(free_span, thickness, depth, poisson)
    bent = xp.sqrt(double / single)
    return Depth(axial, bent / single, free_span * (1 - bent) / 2, spreading)


def no_depth(lattice: Lattice) -> Depth:
    ones = np.ones(len(lattice.axial))
    return Depth(ones, ones, 0 * ones, np.zeros(2 * len(ones)))


def with_factors(lattice: Lattice, axial: Any, bending: Any) -> Lattice:
    return dataclasses.replace(
        lattice, axial=axial * lattice.axial, bending=bending * lattice.bending
    )
