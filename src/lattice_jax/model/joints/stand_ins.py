"""The sections whose junctions can be solved, in place of those whose junctions cannot.

In the plane they are strips, and in space round bars. A junction is solved for these stand-ins,
and its frame is then scaled to the stiffnesses of the true rods.
"""

import dataclasses
from typing import Any

import numpy as np

from lattice_jax.model.lattice import Lattice, optional
from lattice_jax.model.profiles import Tube, strip_shear_share
from lattice_jax.model.transform import is_round
from lattice_jax.model.unknowns import PLANE
from lattice_jax.runtime.arguments import namespace

_AS_STRIP = 0.75**0.5  # A strip of this share of a bar's diameter has the bar's radius of gyration.
# A junction of tubes is softer by this power of the filled share of their section, as fitted to
# solids by `experiments/solid_joints_in_space.py`. Any softer frame could buckle by itself.
_HOLLOW_POWER, _LEAST_FILLED = 1.7, 0.3


def _strips(lattice: Lattice) -> Lattice:
    thickness = namespace(lattice).where(is_round(lattice), _AS_STRIP, 1.0) * lattice.thickness
    return dataclasses.replace(
        lattice,
        thickness=thickness,
        bending=lattice.axial * thickness**2 / 12,
        shear=lattice.axial * strip_shear_share(lattice.poisson),
    )


def _bars(lattice: Lattice) -> Lattice:
    xp = namespace(lattice)
    area = 12 * xp.sqrt(lattice.bending * lattice.bending_depth) / lattice.axial
    diameter = xp.where(
        is_round(lattice), optional(lattice, "thickness"), xp.sqrt(4 / np.pi * area)
    )
    bending = lattice.axial * diameter**2 / 16
    return dataclasses.replace(
        lattice,
        thickness=diameter,
        bending=bending,
        bending_depth=bending,
        shear=lattice.axial * Tube(None, None, 1.0, 0.0).shear_share(lattice.poisson),
        torsion=bending / (1 + lattice.poisson),
    )


def stand_ins(lattice: Lattice) -> Lattice:
    """The lattice with those sections, of the same axial stiffness."""
    return _strips(lattice) if lattice.space is PLANE else _bars(lattice)


def frame_factors(rods: Lattice, solved: Lattice, name: str) -> tuple[Any, Any]:
    """By rod, what a stiffness of its spokes, and of its rings, is to be multiplied by."""
    xp = namespace(rods, solved)
    ratio = getattr(rods, name) / getattr(solved, name)
    if name == "shear":
        return ratio, ratio
    # The walls of hollow tubes bend where they meet, so their junction is far softer than a bar's.
    diameter = xp.where(is_round(rods), optional(rods, "thickness"), 1.0)
    filled = 2 - 16 * rods.bending / (rods.axial * diameter**2)
    ratio *= xp.where(is_round(rods), xp.clip(filled, _LEAST_FILLED, 2.0) ** _HOLLOW_POWER, 1.0)
    if rods.space is PLANE or name == "axial":
        return ratio, ratio
    if name == "torsion":
        # A junction keeps a flat rectangle from warping, so it twists no more than a bar's does.
        return (xp.where(is_round(rods), ratio, 1.0),) * 2
    # A ring has axes of its own, so it takes the mean of the rod's two planes.
    return ratio, ratio * xp.sqrt(rods.bending * rods.bending_depth) / getattr(rods, name)
