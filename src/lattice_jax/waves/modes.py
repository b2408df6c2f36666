"""Shapes of Bloch waves and of buckling modes, along the rods."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lattice_jax.assembly.counts import wrap
from lattice_jax.assembly.matrices import end_motions
from lattice_jax.assembly.null_vectors import GOLDEN, along_rods, null_vector, split
from lattice_jax.buckling.by_wave_vector import surface_at
from lattice_jax.buckling.cell_periodic import search_periodic
from lattice_jax.elements.straight import TRANSLATIONS
from lattice_jax.errors import InputError
from lattice_jax.model.lattice import Lattice, nondimensional
from lattice_jax.runtime.arguments import (
    is_concrete,
    raise_if_nan,
    real_array,
    real_scalar,
    whole_number,
)
from lattice_jax.solvers.implicit import frozen
from lattice_jax.waves.dispersion import bands_at, checked_count, squared


class ModeShape(NamedTuple):
    """The complex motion of cell (0, 0); cell c moves by this times exp(i eta·c).

    The largest displacement component is 1. Shapes have no derivatives.
    """

    omega: Array
    load: Array
    eta: Array
    nodes: Array  # [..., node, 3]: u1, u2 and rotation
    rods: Array  # [..., rod, point, 2]: u1 and u2 at even steps from start to end


def _shape(
    lattice: Lattice, load: Array, omega: Array, eta: Array, index: Array, points: int, pinned: bool
) -> tuple[Array, Array]:
    scaled, units = nondimensional(lattice)
    pieces, omega2, count = split(scaled), squared(omega / units.frequency), len(lattice.axial)
    nodal = null_vector(pieces, load, omega2, eta, index, pinned=pinned)
    share = np.linspace(0, 1, points)
    is_second = share > GOLDEN
    piece = np.arange(count)[:, None] + count * is_second
    local = np.where(is_second, 1 - (1 - share) / (1 - GOLDEN), share / GOLDEN)
    ends = end_motions(pieces.topology, nodal, eta)
    rods = along_rods(pieces, load, omega2, ends, piece, np.broadcast_to(local, piece.shape))
    moved = jnp.concatenate([rods.ravel(), nodal[:, :TRANSLATIONS].ravel()])
    # Rounded, so that of equal peaks the same one is always chosen.
    peak = moved[jnp.argmax(jnp.round(jnp.abs(moved) / jnp.abs(moved).max(), 9))]
    nodal = nodal.at[:, TRANSLATIONS:].divide(units.length)
    return nodal[: len(lattice.nodes)] / peak, rods / peak


@partial(jax.jit, static_argnums=(2, 4))
def _wave_modes(lattice: Lattice, eta: Array, count: int, load: Array, points: int) -> ModeShape:
    omega, index = bands_at(lattice, eta, count, load), jnp.arange(count)
    # Repeated bands must share one matrix, for their shapes to come out independent.
    is_new = jnp.diff(omega, prepend=-jnp.inf) > 1e-7 * jnp.abs(omega)
    shared = omega[lax.cummax(jnp.where(is_new, index, 0))]
    shapes = lax.map(
        lambda x: _shape(lattice, load, x[0], eta, x[1], points, False), (shared, index)
    )
    return ModeShape(omega, load, eta, *shapes)


def _one_wave_vector(eta: Any) -> Array:
    eta = real_array("eta", eta, 2)
    if eta.ndim != 1:
        raise InputError("eta must be one wave vector; use jax.vmap for several")
    return eta


def wave_modes(
    lattice: Lattice, eta: Any, count: int = 6, load: Any = 1.0, points: int = 21
) -> ModeShape:
    """The lowest `count` Bloch waves at one wave vector; the leading axis is the band."""
    count, points = checked_count(count), whole_number("points", points, 2, 1000)

    def solve(lattice: Lattice, eta: Array, load: Array) -> ModeShape:
        return _wave_modes(lattice, eta, count, load, points)

    modes = frozen(solve, lattice, _one_wave_vector(eta), real_scalar("load", load))
    raise_if_nan(modes, "the search for wave modes")
    return modes


@partial(jax.jit, static_argnums=2)
def _buckling_mode(lattice: Lattice, eta: Array, points: int) -> ModeShape:
    eta = wrap(eta)
    periodic = search_periodic(nondimensional(lattice)[0]).load
    load, zero = (
        jnp.where((eta == 0).all(), periodic, surface_at(lattice, eta)),
        jnp.zeros(()),
    )
    return ModeShape(zero, load, eta, *_shape(lattice, load, zero, eta, jnp.array(0), points, True))


def buckling_mode(lattice: Lattice, eta: Any, points: int = 21) -> ModeShape:
    """The first buckling mode at one wave vector; at eta = 0, the first cell-periodic mode."""
    if is_concrete(lattice) and (np.asarray(lattice.preload) >= 0).all():
        raise InputError("no rod is compressed, so the lattice has no buckling mode")
    solve = partial(_buckling_mode, points=whole_number("points", points, 2, 1000))
    mode = frozen(solve, lattice, _one_wave_vector(eta))
    raise_if_nan(mode, "the search for the buckling mode")
    return mode
