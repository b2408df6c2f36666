"""The first bifurcation of the infinite lattice, over all wave vectors or the short ones."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from lattice_jax.assembly.bloch import wrap
from lattice_jax.assembly.rounding import load_rounding
from lattice_jax.buckling.ellipticity import (
    EllipticityLoss,
    LongWaveSearch,
    degrees,
    first_band,
    search_long_waves,
)
from lattice_jax.buckling.zone import ZoneSearch, effort_for, search_both, search_zone
from lattice_jax.continuum.acoustic import BandCandidates
from lattice_jax.model.lattice import Lattice
from lattice_jax.model.unknowns import PLANE
from lattice_jax.paths.follow import follow
from lattice_jax.paths.load_path import Deformation, LoadPath
from lattice_jax.paths.roots import differentiable, end_load, periodic_load
from lattice_jax.paths.validation import dimension_of, validate_lattice
from lattice_jax.runtime.arguments import is_concrete, namespace
from lattice_jax.runtime.loops import for_each
from lattice_jax.runtime.programs import program
from lattice_jax.runtime.pytrees import take
from lattice_jax.solvers.global_search import checked_grid
from lattice_jax.solvers.status import checked_result, worst_status
from lattice_jax.solvers.tolerances import TIE

_ON_LINE = 1e-6  # The accuracy of the search in eta.
# Minima that are nearer than this in eta are the same one, reached from two seeds.
_OTHER_WAVE = 0.05


class Bifurcation(NamedTuple):
    """The first instability among a set of waves.

    Attributes:
        multiplier: The load multiplier, which is infinite if nothing buckles.
        eta: The wave vector of the mode, which has no derivative. It is zero for a macro or
            cell-periodic mode. It is NaN if there is no mode, because nothing buckles, or the cell
            snaps, or it reaches `max_strain`.
        is_macro: Whether the instability is a loss of ellipticity.
        tied: Whether another mode shares the load. The derivatives are then those of one of them.
    """

    multiplier: Array
    eta: Array
    is_macro: Array
    tied: Array


def _tidy(eta: Array) -> Array:
    """One of ±eta, and exactly on a symmetry line if within the search's accuracy of one."""
    xp = namespace(eta)
    nearest = xp.round(eta / np.pi) * np.pi
    eta = xp.where(abs(eta - nearest) < _ON_LINE, abs(nearest), eta)
    is_free = (eta != 0) & (eta != np.pi)
    return xp.where(is_free & (eta[xp.argmax(is_free)] < 0), -eta, eta)


def _first_wave(path: LoadPath, zone: ZoneSearch) -> Array:
    return differentiable(path, zone.first_root())[0]


def _bifurcation(
    path: LoadPath,
    long_waves: LongWaveSearch,
    zone: ZoneSearch,
    loads: tuple[Array, Array],
    band: EllipticityLoss | None,
) -> Bifurcation:
    """The first of the zone's, the cell-periodic and, if given, the macro mode.

    The `loads` are those of the zone's first wave and of the path's end, differentiable.
    """
    xp = namespace(path)
    wave, at_end = loads
    periodic = periodic_load(path, at_end) if band is None else at_end
    is_wave = ~(zone.root >= periodic)
    load = xp.where(is_wave, wave, periodic)
    tied = xp.where(is_wave, zone.load[0, 1] < load * (1 + TIE), long_waves.end.repeated)
    is_macro = xp.array(False)
    if band is not None:
        is_macro = xp.isfinite(load) & (band.multiplier <= load * (1 + load_rounding(path.lattice)))
        load = xp.where(is_macro, band.multiplier, load)
        tied = xp.where(is_macro, band.tied, tied | (band.multiplier < load * (1 + TIE)))
        is_wave = is_wave & ~is_macro
    eta = xp.where(is_wave, _tidy(zone.eta[0]), 0.0)
    apart = xp.minimum(*(abs(wrap(zone.eta + sign * eta)).max(axis=1) for sign in (1, -1)))
    tied |= ((zone.load[:, 0] < load * (1 + TIE)) & (apart > _OTHER_WAVE)).any()
    tied |= (is_wave | is_macro) & (periodic < load * (1 + TIE))
    buckles = xp.isfinite(load)
    has_mode = buckles & (is_wave | is_macro | path.ends_in_bifurcation)
    return Bifurcation(load, xp.where(has_mode, eta, np.nan), is_macro, tied & buckles)


@program(1, 2)
def first_bifurcation(lattice: Lattice, grid: int, short: bool) -> tuple[Bifurcation, Array]:
    path = follow(lattice)
    long_waves = search_long_waves(path)
    zone = search_zone(path, long_waves, jnp.array(short), effort_for(path, grid))
    band = None if short else first_band(path, long_waves)
    loads = _first_wave(path, zone), end_load(path, long_waves.end)
    return _bifurcation(path, long_waves, zone, loads, band), zone.status


def critical_load(lattice: Lattice, grid: int | None = None) -> Bifurcation:
    """The load at which the infinite lattice first becomes unstable, over all wavelengths.

    The local minima of the buckling surface are located on a grid, and then refined between its
    points. The long-wave limit and the cell-periodic modes are included. A cell that deforms may
    instead snap, or reach its `max_strain`.

    Args:
        lattice: The unit cell, with its load.
        grid: Points along each axis of the Brillouin zone; by default 64 in the plane and 16 in
            space.

    Returns:
        The `Bifurcation`.

    >>> found = lj.critical_load(lj.rhombic_grid(kappa=0.4))
    >>> print(f"{found.multiplier:.2f}", found.eta.round(4), found.is_macro)
    9.87 [3.1416 3.1416] False
    """
    status = validate_lattice(lattice)
    result, found = first_bifurcation(lattice, checked_grid(grid, dimension_of(lattice)), False)
    return checked_result(result, worst_status(status, found), "the search for the critical load")


def short_wave_load(lattice: Lattice, grid: int | None = None) -> Bifurcation:
    """The first buckling load among short waves and cell-periodic modes.

    A wave is short if some component of `eta` is at least π/2 in size, so that it repeats within
    four cells. The result therefore depends on the choice of the unit cell.

    Args:
        lattice: The unit cell, with its load.
        grid: Points along each axis of the Brillouin zone; by default 64 in the plane and 16 in
            space.

    Returns:
        The `Bifurcation`.

    >>> print(f"{lj.short_wave_load(lj.rhombic_grid()).multiplier:.3f}")
    7.133
    """
    status = validate_lattice(lattice)
    result, found = first_bifurcation(lattice, checked_grid(grid, dimension_of(lattice)), True)
    return checked_result(result, worst_status(status, found), "the search for the short-wave load")


KINDS = ("micro", "macro", "limit", "strain")


def kind_code(found: Bifurcation, deformation: Deformation | None) -> Array:
    """The index into `KINDS` of the instability, if its load is finite."""
    xp = namespace(found)
    code = xp.where(found.is_macro, KINDS.index("macro"), KINDS.index("micro"))
    if deformation is None:
        return code
    return xp.where(xp.isnan(found.eta[0]), deformation.ending, code)


class Instabilities(NamedTuple):
    critical: Bifurcation
    macro: EllipticityLoss
    short_wave: Bifurcation
    periodic: Array
    bands: BandCandidates  # Their directions are angles in degrees, or unit vectors in space.
    status: Array
    deformation: Deformation | None


class Searches(NamedTuple):
    """A lattice's path, and all that the searches along it have found."""

    path: LoadPath
    long_waves: LongWaveSearch
    zones: ZoneSearch  # Those of `search_both`.

    def instabilities(self) -> Instabilities:
        path, long_waves, both = self
        band = first_band(path, long_waves)
        at_end = end_load(path, long_waves.end)
        every, short = take(both, 0), take(both, 1)
        waves = for_each(partial(_first_wave, path), both, is_concrete(path))
        critical = _bifurcation(path, long_waves, every, (waves[0], at_end), band)
        bands = long_waves.bands
        if path.lattice.space is PLANE:
            bands = bands._replace(normal=degrees(bands.normal), mode=degrees(bands.mode))
        return Instabilities(
            critical,
            band,
            _bifurcation(path, long_waves, short, (waves[1], at_end), None),
            periodic_load(path, at_end),
            bands,
            worst_status(every.status, short.status),
            path.deformation(critical.multiplier),
        )


def search_along(path: LoadPath, grid: int) -> Searches:
    long_waves = search_long_waves(path)
    return Searches(path, long_waves, search_both(path, long_waves, effort_for(path, grid)))


def search_everywhere(lattice: Lattice, grid: int) -> Searches:
    return search_along(follow(lattice), grid)


def instabilities(lattice: Lattice, grid: int) -> Instabilities:
    """Every kind of instability, of a traced lattice or of a known one `on_kernels`."""
    return search_everywhere(lattice, grid).instabilities()
