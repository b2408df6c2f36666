"""Shapes of Bloch waves, along the rods."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from lattice_jax.assembly.bloch import end_motions, wrap
from lattice_jax.assembly.null_vectors import null_vector
from lattice_jax.elements.members import GOLDEN
from lattice_jax.errors import InputError
from lattice_jax.model.lattice import Lattice
from lattice_jax.paths.follow import state_at
from lattice_jax.paths.state import State, in_own_units
from lattice_jax.paths.validation import dimension_of
from lattice_jax.runtime.arguments import Numeric, real_array, whole_number
from lattice_jax.runtime.programs import program
from lattice_jax.solvers.implicit import call_as_constant
from lattice_jax.solvers.status import checked_result, not_nan, worst_status
from lattice_jax.waves.dispersion import bands_of, checked_count, squared

# Frequencies this close are one, since those on a rod's pole are known only to a tenth of this.
_REPEATED = 1e-7


class ModeShape(NamedTuple):
    """A Floquet-Bloch mode of the cell at the origin. Cell c moves by this times exp(i eta·c).

    The shape is complex, and its largest displacement component is 1. It has no derivatives. If
    there are several modes, they are stacked along a first axis.

    Attributes:
        omega: The angular frequency, which is zero for a buckling mode.
        load: The load multiplier.
        eta: The wave vector.
        nodes: The displacements and then the rotations of the nodes, [..., node, unknown].
        rods: The displacements [..., rod, point, axis], at even steps from each rod's start to its
            end.
    """

    omega: Array
    load: Array
    eta: Array
    nodes: Array
    rods: Array


def mode_shape(
    state: State, bands: int, omega: Array, eta: Array, index: Array, points: int, pinned: bool
) -> tuple[Array, Array]:
    """The motion of the nodes and along the rods, for a root of the Bloch matrix."""
    space = state.lattice.space
    lattice = state.lattice
    scaled, units = in_own_units(state)
    pieces = scaled.members(bands).split()
    omega2 = squared(omega / units.frequency)
    wave = null_vector(pieces, omega2, eta, index, pinned=pinned)
    count = len(lattice.axial)
    share = np.linspace(0, 1, points)
    is_second = share > GOLDEN
    piece = np.arange(count)[:, None] + np.where(is_second, count, 0)
    local = np.where(is_second, 1 - (1 - share) / (1 - GOLDEN), share / GOLDEN)
    nodal = wave.nodal
    ends = end_motions(pieces.topology, wave, eta) + space.rigid_translation(2) @ wave.translation
    rods = pieces.along(omega2, ends, piece, np.broadcast_to(local, piece.shape))
    moved = jnp.concatenate([rods.ravel(), nodal[:, : space.dimension].ravel()])
    # The sizes are rounded, so that the same one of several equal peaks is always chosen.
    peak = moved[jnp.argmax(jnp.round(jnp.abs(moved) / jnp.abs(moved).max(), 9))]
    nodal = nodal.at[:, space.dimension :].divide(units.length)
    return nodal[: len(lattice.nodes)] / peak, rods / peak


@program(0, 1)
def _wave_modes(count: int, points: int, state: State, eta: Array) -> tuple[ModeShape, Array]:
    omega, status = bands_of(state, eta, count)
    index = jnp.arange(count)
    # Repeated bands must share one matrix, for their shapes to come out independent.
    is_new = jnp.diff(omega, prepend=-jnp.inf) > _REPEATED * jnp.abs(omega)
    shared = omega[lax.cummax(jnp.where(is_new, index, 0))]
    shapes = lax.map(
        lambda x: mode_shape(state, count, x[0], wrap(eta), x[1], points, False), (shared, index)
    )
    return ModeShape(omega, state.load, eta, *shapes), worst_status(status.max(), not_nan(shapes))


def one_wave_vector(lattice: Lattice, eta: ArrayLike) -> Array:
    eta = real_array("eta", eta, dimension_of(lattice))
    if eta.ndim != 1:
        raise InputError("eta must be one wave vector; use jax.vmap for several")
    return eta


def wave_modes(
    lattice: Lattice, eta: ArrayLike, count: int = 6, load: Numeric = 1.0, points: int = 21
) -> ModeShape:
    """The shapes of the lowest Floquet-Bloch waves at one wave vector.

    Args:
        lattice: The unit cell, with its load.
        eta: One wave vector, as phases per cell.
        count: The number of bands, from the lowest up.
        load: The load multiplier at which the lattice is analysed.
        points: The number of points along each rod.

    Returns:
        A `ModeShape` whose first axis is the band.

    >>> lj.wave_modes(lj.rhombic_grid(), [1.0, 0.5], count=6).rods.shape
    (6, 4, 21, 2)
    """
    count = checked_count(lattice, count)
    points = whole_number("points", points, 2, 1000)

    state, status = state_at(lattice, load)
    modes, found = call_as_constant(
        partial(_wave_modes, count, points), state, one_wave_vector(lattice, eta)
    )
    return checked_result(modes, worst_status(status, found), "the search for wave modes")
