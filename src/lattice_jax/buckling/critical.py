"""The first bifurcation of the infinite lattice, over all wave vectors or the short ones."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lattice_jax.assembly.counts import wrap
from lattice_jax.buckling.cell_periodic import TIE, following_mode, periodic_load
from lattice_jax.buckling.ellipticity import (
    EllipticityLoss,
    Onset,
    degrees,
    first_band,
    search_onset,
)
from lattice_jax.buckling.zone import ZoneSearch, search_zone
from lattice_jax.continuum.acoustic import Peaks
from lattice_jax.model.lattice import Lattice, nondimensional
from lattice_jax.runtime.arguments import raise_if_nan, require_float64, whole_number

MACRO_TOLERANCE = 1e-9


class Bifurcation(NamedTuple):
    """`eta` is zero for a macro or cell-periodic mode and NaN if the multiplier is infinite; it
    carries no derivative. `tied` says that another mode shares the load; derivatives are then
    those of one of the tied modes."""

    multiplier: Array
    eta: Array
    is_macro: Array
    tied: Array


def checked_grid(grid: int) -> int:
    require_float64()
    return whole_number("grid", grid, 4, 1024)


def _tidy(eta: Array) -> Array:
    """One of ±eta, and exactly on a symmetry line if within the search's accuracy of one."""
    nearest = jnp.round(eta / np.pi) * np.pi
    eta = jnp.where(jnp.abs(eta - nearest) < 1e-6, jnp.abs(nearest), eta)
    is_free = (eta != 0) & (eta != np.pi)
    return jnp.where(is_free & (jnp.where(is_free[0], eta[0], eta[1]) < 0), -eta, eta)


def bifurcation(
    lattice: Lattice, onset: Onset, zone: ZoneSearch, band: EllipticityLoss | None
) -> Bifurcation:
    """The first of the zone's, the cell-periodic and, if given, the macro mode."""
    periodic = periodic_load(lattice, onset.periodic)
    wave = following_mode(lattice, zone.root, zone.at, zone.ends[0, 0])
    is_wave = ~(zone.root >= periodic)
    load = jnp.where(is_wave, wave, periodic)
    tied = jnp.where(is_wave, zone.load[0, 1] < load * (1 + TIE), onset.periodic.repeated)
    is_macro = jnp.array(False)
    if band is not None:
        is_macro = jnp.isfinite(load) & (band.multiplier <= load * (1 + MACRO_TOLERANCE))
        load = jnp.where(is_macro | jnp.isnan(band.multiplier), band.multiplier, load)
        tied = jnp.where(is_macro, band.tied, tied | (band.multiplier < load * (1 + TIE)))
        is_wave &= ~is_macro
    eta = jnp.where(is_wave, _tidy(zone.eta[0]), 0.0)
    apart = jnp.minimum(*(jnp.abs(wrap(zone.eta + sign * eta)).max(axis=1) for sign in (1, -1)))
    tied |= ((zone.load[:, 0] < load * (1 + TIE)) & (apart > 0.05)).any()
    tied |= (is_wave | is_macro) & (periodic < load * (1 + TIE))
    buckles = jnp.isfinite(load)
    return Bifurcation(load, jnp.where(buckles, eta, jnp.nan), is_macro, tied & buckles)


@partial(jax.jit, static_argnums=(1, 2))
def first_bifurcation(lattice: Lattice, grid: int, short: bool) -> Bifurcation:
    lattice, _ = nondimensional(lattice)
    onset = search_onset(lattice)
    zone = search_zone(lattice, onset, jnp.array(short), grid=grid)
    return bifurcation(lattice, onset, zone, None if short else first_band(lattice, onset))


def critical_load(lattice: Lattice, grid: int = 64) -> Bifurcation:
    """The least multiplier at which the infinite lattice bifurcates, over all wave vectors.

    Valleys of the buckling surface are sought on a `grid` × `grid` zone and refined off it. The
    long-wave limit and cell-periodic modes are included. Infinite if nothing is compressed.
    """
    result = first_bifurcation(lattice, checked_grid(grid), False)
    raise_if_nan(result.multiplier, "the search for the critical load")
    return result


def short_wave_load(lattice: Lattice, grid: int = 64) -> Bifurcation:
    """As `critical_load`, over max(|eta1|, |eta2|) ≥ π/2 and the cell-periodic modes only."""
    result = first_bifurcation(lattice, checked_grid(grid), True)
    raise_if_nan(result.multiplier, "the search for the short-wave load")
    return result


def search_both(lattice: Lattice, onset: Onset, grid: int) -> tuple[ZoneSearch, ZoneSearch]:
    """The searches over all waves and over short ones, compiled once for both."""
    both = lax.map(
        lambda short: search_zone(lattice, onset, short, grid=grid), np.array([False, True])
    )
    return jax.tree.map(lambda x: x[0], both), jax.tree.map(lambda x: x[1], both)


class Instabilities(NamedTuple):
    critical: Bifurcation
    macro: EllipticityLoss
    short_wave: Bifurcation
    periodic: Array
    peaks: Peaks  # angles in degrees


@partial(jax.jit, static_argnums=1)
def instabilities(lattice: Lattice, grid: int) -> Instabilities:
    lattice, _ = nondimensional(lattice)
    onset = search_onset(lattice)
    band, (every, short) = first_band(lattice, onset), search_both(lattice, onset, grid)
    return Instabilities(
        bifurcation(lattice, onset, every, band),
        band,
        bifurcation(lattice, onset, short, None),
        periodic_load(lattice, onset.periodic),
        onset.peaks._replace(normal=degrees(onset.peaks.normal), mode=degrees(onset.peaks.mode)),
    )
