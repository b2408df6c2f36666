"""The members of a frozen lattice, whatever its dimension and its joints."""

from typing import Any

from jax import Array

from lattice_jax.elements.element import Members, Tally
from lattice_jax.elements.joints import joined, joined_tally
from lattice_jax.elements.space_rods import SpaceMembers
from lattice_jax.elements.straight import StraightMembers
from lattice_jax.model.lattice import Lattice
from lattice_jax.model.unknowns import PLANE


def _rods(lattice: Lattice, load: Any, past_clamped: bool) -> StraightMembers | SpaceMembers:
    return (StraightMembers if lattice.space is PLANE else SpaceMembers)(
        lattice, load, past_clamped
    )


def straight_members(lattice: Lattice, load: Any, past_clamped: bool = True) -> Members:
    return joined(_rods(lattice, load, past_clamped), lattice)


def static_tally(lattice: Lattice, load: Array) -> Tally:
    """For a batch of loads, each below that at which any rod buckles between held joints."""
    tally = _rods(lattice, 0.0, False).static_tally(load)
    return joined_tally(lattice, tally, 0.0) if lattice.has_hinges else tally
