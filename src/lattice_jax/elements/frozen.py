"""The members of a frozen lattice, whatever its dimension and its joints."""

from jax import Array

from lattice_jax.elements.joints import joined, joined_count_terms
from lattice_jax.elements.members import CountTerms, Members
from lattice_jax.elements.space_rods import SpaceMembers
from lattice_jax.elements.straight import StraightMembers
from lattice_jax.model.lattice import Lattice
from lattice_jax.model.unknowns import PLANE
from lattice_jax.runtime.arguments import Numeric


def _rods(lattice: Lattice, load: Numeric, past_clamped: bool) -> StraightMembers | SpaceMembers:
    return (StraightMembers if lattice.space is PLANE else SpaceMembers)(
        lattice, load, past_clamped
    )


def straight_members(lattice: Lattice, load: Numeric, past_clamped: bool = True) -> Members:
    return joined(_rods(lattice, load, past_clamped), lattice)


def static_count_terms(lattice: Lattice, load: Array) -> CountTerms:
    """The terms of a root count for a batch of loads, all below every rod's clamped load."""
    count_terms = _rods(lattice, 0.0, False).static_count_terms(load)
    return joined_count_terms(lattice, count_terms, 0.0) if lattice.has_hinges else count_terms
