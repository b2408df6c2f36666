"""A lattice in units of its own typical rod."""

import dataclasses
import math
from functools import cache
from typing import Any, NamedTuple

from jax import Array

from lattice_jax.model.fields import Unit
from lattice_jax.model.lattice import FIELDS, Lattice, numbers_of, rod_lengths
from lattice_jax.runtime.arguments import held, namespace


class Units(NamedTuple):
    length: Array
    force: Array
    frequency: Array


def _typical(lattice: Lattice) -> tuple[Any, Any, Any]:
    """The length, axial stiffness and mass per length of the typical rod."""
    length, mass = rod_lengths(lattice).mean(), abs(lattice.mass).mean()
    if lattice.node_mass is not None:
        mass += lattice.node_mass.sum() / (length * len(lattice.axial))
    return held((length, abs(lattice.axial).mean(), namespace(mass).where(mass > 0, mass, 1.0)))


def _sizes(lattice: Lattice, length: Array, force: Array, mass: Array) -> dict[str, Any]:
    @cache
    def size_of(unit: Unit) -> Array:
        power = unit.length + unit.face * (lattice.space.dimension - 1)
        size = math.prod([force] * unit.force + [mass] * unit.mass)
        return size * length**power if power >= 0 else size / length**-power

    return {name: size_of(unit) for name in numbers_of(lattice) if any(unit := FIELDS[name].unit)}


def unit_sizes(lattice: Lattice) -> dict[str, Any]:
    """The unit in which `nondimensional` measures each field, for those that have one."""
    return _sizes(lattice, *_typical(lattice))


def nondimensional(lattice: Lattice) -> tuple[Lattice, Units]:
    """The lattice in units of its own typical rod, and those units.

    Multipliers are unchanged, and products of many pivots can no longer overflow.
    """
    length, force, mass = typical = _typical(lattice)
    sizes = _sizes(lattice, *typical).items()
    scaled = {name: getattr(lattice, name) / size for name, size in sizes}
    units = Units(length, force, namespace(typical).sqrt(force / mass) / length)
    return dataclasses.replace(lattice, **scaled), units
