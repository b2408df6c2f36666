"""Loss of ellipticity: the load at which the acoustic tensor turns singular, and the bands."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lattice_jax.assembly.matrices import gradient_matrix, matrices_and_slopes
from lattice_jax.buckling.cell_periodic import TIE, Periodic, search_periodic
from lattice_jax.continuum.acoustic import (
    BANDS,
    Peaks,
    angle_between,
    entries,
    is_strongly_elliptic,
    mixed,
    null_angle,
    softest_directions,
)
from lattice_jax.continuum.homogenization import relaxed_tensor, stable_tensor
from lattice_jax.model.graph import rods_are_rigid
from lattice_jax.model.lattice import Lattice, is_physical, nondimensional
from lattice_jax.runtime.arguments import raise_if_nan, require_float64
from lattice_jax.solvers.concave import POLE_GAP, first_zero, relaxation
from lattice_jax.solvers.implicit import underived

RIVALS = 3


class EllipticityLoss(NamedTuple):
    """The first band; of tied bands, the one with the least normal angle. Angles are NaN if the
    multiplier is infinite. At a tie, derivatives are those of this band."""

    multiplier: Array
    normal_deg: Array
    mode_deg: Array
    inclination_deg: Array
    tied: Array
    every_direction: Array


class Onset(NamedTuple):
    """What the searches at eta = 0 find. It carries no derivatives."""

    periodic: Periodic
    macro: Array
    peaks: Peaks  # the first band first; loads of later bands are estimates from above


def _peaks_at(lattice: Lattice, load: Array) -> Peaks:
    matrix = gradient_matrix(lattice, matrices_and_slopes(lattice, load, periodic=True))
    relaxed = relaxation(matrix[0], matrix.shape[-1] - 4)
    tensor, slope = relaxed_tensor(lattice, matrix, relaxed)
    return softest_directions(tensor, -slope, load)


def _macro_limit(periodic: Periodic) -> Array:
    return periodic.load * (1 - POLE_GAP)


def degrees(angle: Any) -> Any:
    """Radians as a direction in [0, 180); rounding just short of 180 comes out as 0."""
    turned = (angle * (180 / np.pi) + 1e-7) % 180 - 1e-7
    return turned - lax.stop_gradient(jnp.where(turned < 1e-10, turned, 0.0))


@underived
@jax.jit
def search_onset(lattice: Lattice) -> Onset:
    periodic = search_periodic(lattice)
    is_sound = is_physical(lattice)
    if not rods_are_rigid(lattice.topology):
        is_sound &= is_strongly_elliptic(stable_tensor(lattice, 0.0))
    periodic = periodic._replace(load=jnp.where(is_sound, periodic.load, jnp.nan))

    def probe(load: Array, _: Peaks) -> tuple[Array, Peaks]:
        peaks = _peaks_at(lattice, load)
        return peaks.load[0], peaks

    zeros = jnp.zeros(BANDS)
    blank = Peaks(zeros, zeros, zeros, jnp.zeros(()))
    macro, peaks = first_zero(
        probe, blank, periodic.load / 3, _macro_limit(periodic), periodic.load
    )
    macro = jnp.where((lattice.preload >= 0).all() & is_sound, jnp.inf, macro)
    # Exact ties are ordered by angle, so that rounding does not choose the first band.
    key = jnp.where(peaks.load <= macro * (1 + 1e-10), degrees(peaks.normal) - 360, peaks.load)
    _, load, normal, mode = lax.sort((key, peaks.load, peaks.normal, peaks.mode), num_keys=1)
    return Onset(periodic, macro, Peaks(load, normal, mode, peaks.spread))


@jax.custom_jvp
def _following_band(lattice: Lattice, band: Array) -> Array:
    """`band` = (load, normal, mode), with the derivatives that keep det A = 0 at a minimum."""
    return band


@_following_band.defjvp
def _band_tangent(primals: Any, tangents: Any) -> tuple[Array, Array]:
    lattice = primals[0]
    band = _following_band(*primals)
    load, normal, _ = band
    tensor, by_load = jax.jvp(lambda x: stable_tensor(lattice, x), (load,), (jnp.ones(()),))
    change = jax.jvp(lambda cell: stable_tensor(cell, load), (lattice,), (tangents[0],))[1]
    a, da, dda = (entries(tensor, normal, order) for order in range(3))
    slope = mixed(a, entries(by_load, normal))
    d_load = mixed(a, entries(change, normal)) * (-1 / jnp.where(slope == 0, jnp.inf, slope))
    change = change + d_load * by_load
    twist = mixed(a, entries(change, normal, 1)) + mixed(da, entries(change, normal))
    curvature = mixed(a, dda) + mixed(da, da)
    # An isotropic lattice prefers no direction, and its normal is left where it is.
    is_sharp = curvature > 1e-9 * jnp.abs(load * slope)
    d_normal = twist * (-1 / jnp.where(is_sharp & (load > 0), curvature, jnp.inf))
    safe = jnp.where(load > 0, a, jnp.array([1.0, 0.0, 0.0]))
    d_mode = jax.jvp(null_angle, (safe,), (entries(change, normal) + da * d_normal,))[1]
    return band, jnp.stack([d_load, d_normal, d_mode])


def band_of(
    lattice: Lattice, load: Array, normal: Array, mode: Array
) -> tuple[Array, Array, Array]:
    """A band found by a search, made differentiable. Angles are in radians."""
    exists = jnp.isfinite(load)
    band = _following_band(lattice, jnp.where(exists, jnp.stack([load, normal, mode]), 0.0))
    return jnp.where(exists, band[0], load), band[1], band[2]


def first_band(lattice: Lattice, onset: Onset) -> EllipticityLoss:
    peaks, exists = onset.peaks, jnp.isfinite(onset.macro)
    load, normal, mode = band_of(lattice, onset.macro, peaks.normal[0], peaks.mode[0])
    angles = jnp.where(exists, degrees(jnp.stack([normal, mode, normal + np.pi / 2])), jnp.nan)
    isotropic = exists & (peaks.spread < TIE)
    tied = isotropic | (exists & (peaks.load[1] <= onset.macro * (1 + TIE)))
    return EllipticityLoss(load, angles[0], angles[1], angles[2], tied, isotropic)


@underived
@jax.jit
def _search_rivals(lattice: Lattice, onset: Onset) -> tuple[Array, Array]:
    def probe(load: Array, angles: Array) -> tuple[Array, Array]:
        peaks = _peaks_at(lattice, load)
        away = jnp.abs(angle_between(peaks.normal, angles[0])) + 10 * jnp.isinf(peaks.load)
        nearest = jnp.argmin(away)
        return peaks.load[nearest], jnp.stack([peaks.normal[nearest], peaks.mode[nearest]])

    def follow(peak: tuple[Array, Array]) -> tuple[Array, Array]:
        pole = onset.periodic.load
        # A start of zero skips the search.
        start = jnp.where(jnp.isfinite(peak[0] + onset.macro), onset.macro, 0.0)
        return first_zero(probe, peak[1], start, _macro_limit(onset.periodic), pole)

    angles = jnp.stack([onset.peaks.normal, onset.peaks.mode], axis=1)
    loads, later = lax.map(follow, (onset.peaks.load[1:RIVALS], angles[1:RIVALS]))
    loads, angles = jnp.append(onset.macro, loads), jnp.concatenate([angles[:1], later])
    same = jnp.abs(angle_between(angles[:, :1], angles[:, 0])) < 1e-3
    merged = jnp.tril(same & jnp.isfinite(loads), -1).any(axis=1)
    loads = jnp.where(merged | (jnp.isnan(loads) & (np.arange(RIVALS) > 0)), jnp.inf, loads)
    return loads, angles


def rival_bands(lattice: Lattice, onset: Onset) -> tuple[Array, Array, Array]:
    """Load, normal and mode of the first few bands, each at its own load; differentiable.

    A band is a local minimum of the singular load over the normal. Missing ones have infinite load.
    """
    loads, angles = _search_rivals(lattice, onset)
    # Not vmap, whose batched factorizations can deadlock on CPU (see `map_matrices`).
    return lax.map(lambda band: band_of(lattice, *band), (loads, angles[:, 0], angles[:, 1]))


@jax.jit
def _ellipticity_loss(lattice: Lattice) -> EllipticityLoss:
    lattice, _ = nondimensional(lattice)
    return first_band(lattice, search_onset(lattice))


def ellipticity_loss(lattice: Lattice) -> EllipticityLoss:
    """The least multiplier at which the acoustic tensor turns singular, and the band that forms.

    It is sought below the first cell-periodic bifurcation, and is infinite if there is none.
    """
    require_float64()
    loss = _ellipticity_loss(lattice)
    raise_if_nan(loss.multiplier, "the search for loss of ellipticity")
    return loss
