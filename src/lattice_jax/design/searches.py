"""The searches for instability of a design's steps and of its check, by the same kernels."""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from lattice_jax.assembly.padding import SMALL, Size, on_kernels
from lattice_jax.buckling.critical import Searches
from lattice_jax.buckling.ellipticity import (
    RIVALS,
    LongWaveSearch,
    search_long_waves,
    search_rivals,
)
from lattice_jax.buckling.report import Stability, report_and_shape
from lattice_jax.buckling.zone import Effort, ZoneSearch, effort_for, search_both
from lattice_jax.continuum.band_changes import Band
from lattice_jax.model.lattice import Lattice
from lattice_jax.paths.follow import follow
from lattice_jax.paths.load_path import LoadPath
from lattice_jax.runtime.arguments import Numbers, Numeric
from lattice_jax.runtime.programs import Kernel
from lattice_jax.solvers.status import checked_result

_EVERY_BAND = 1000


class Found(NamedTuple):
    """What the searches have found, without derivatives."""

    long_waves: LongWaveSearch
    rivals: tuple[Band, Any]  # As from `search_rivals`.
    zones: ZoneSearch  # As from `search_both`.


def _in_turn(path: LoadPath, effort: Effort, bands: Numeric, zones: Numbers) -> Found:
    long_waves = search_long_waves(path)
    rivals = search_rivals(path, long_waves, bands)
    return Found(long_waves, rivals, search_both(path, long_waves, effort, zones))


_at_once = Kernel(_in_turn)


def _search(path: LoadPath, effort: Effort, bands: int, zones: list[bool]) -> Found:
    """Follow that many `bands`, and search each of the two `zones` that is wanted.

    A frozen cell is analysed so quickly that several calls would cost more than their work.
    """
    return (_at_once if path.is_explicit else _in_turn)(path, effort, bands, np.array(zones))


def sizes_for(lattice: Lattice) -> tuple[Size, ...]:
    """The sizes to which a design pads its cell, as for `padded`.

    The many steps on a frozen cell would lose more by padding than the compiler could save.
    """
    return (SMALL,) if lattice.deforms else ()


def search_for_step(path: LoadPath, grid: int, wanted: Collection[str]) -> Found:
    """The searches on which the `wanted` members of `Analyses` rest."""
    bands = RIVALS[path.lattice.space.dimension] if "bands" in wanted else 0
    zones = ["waves" in wanted or "near_modes" in wanted, "short_waves" in wanted]
    return _search(path, effort_for(path, grid, wants_rivals=True), bands, zones)


def _search_for_check(lattice: Lattice, grid: int) -> Searches:
    path = follow(lattice)
    found = _search(path, effort_for(path, grid), 0, [True, True])
    return Searches(path, found.long_waves, found.zones)


def checked_stability(lattice: Lattice, grid: int) -> Stability:
    """The report on a known lattice."""
    return report_and_shape(lattice, grid, sizes_for(lattice), _search_for_check)[0]


def second_band_load(lattice: Lattice, grid: int) -> float:
    """The load at which the second band of a known lattice would form."""
    with on_kernels(lattice, sizes_for(lattice)) as shared:
        path = follow(shared)
        found = _search(path, effort_for(path, grid), _EVERY_BAND, [False, False])
    (loads, _, _), status = found.rivals
    return float(checked_result(loads, status, "the search for the next band")[1:].min())
