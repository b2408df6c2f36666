"""Bands or buckling loads on a grid over the whole zone."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from lattice_jax.batch.devices import in_steps, map_rows
from lattice_jax.batch.journal import Arrays, Journal, NoJournal, Progress
from lattice_jax.buckling.by_wave_vector import origin_load, surface_at
from lattice_jax.errors import InputError
from lattice_jax.model.lattice import Lattice, on_host
from lattice_jax.runtime.arguments import raise_if_nan, real_scalar, whole_number
from lattice_jax.runtime.memory import check_output
from lattice_jax.runtime.threads import threads
from lattice_jax.waves.dispersion import bands_at, checked_count


class Scan(NamedTuple):
    """`values[i, j]` belongs to eta = (axis[i], axis[j]); bands have a further axis."""

    axis: np.ndarray
    values: np.ndarray


def _kernel(count: int | None, shared: tuple[Lattice, Array], eta: Array) -> tuple[Array]:
    lattice, load = shared
    return (surface_at(lattice, eta) if count is None else bands_at(lattice, eta, count, load),)


def scan(
    lattice: Lattice,
    grid: int = 64,
    quantity: str = "bands",
    count: int = 6,
    load: Any = 1.0,
    *,
    journal: Journal | None = None,
    progress: Progress | None = None,
) -> Scan:
    """The lowest `count` "bands", or the "buckling" surface, on a `grid` × `grid` zone.

    Half the zone is computed, in chunks of fixed shape shared among all devices, and mirrored.
    """
    if quantity not in ("bands", "buckling"):
        raise InputError(f"quantity must be 'bands' or 'buckling', not {quantity!r}")
    grid, load = whole_number("grid", grid, 2, 10**9), real_scalar("load", load)
    bands = checked_count(count) if quantity == "bands" else None
    check_output("the scan", grid**2 * (bands or 1))
    journal = journal or NoJournal()
    axis = (np.arange(grid) - grid // 2) * (2 * np.pi / grid)
    mirror = (2 * (grid // 2) - np.arange(grid)) % grid
    total = (grid // 2 + 1) * grid
    # A step takes about the same time whatever the cell. It does not depend on the devices, so a
    # run can resume on others.
    step = int(np.clip(2**17 / (bands or 1) / max(1, len(lattice.nodes) / 2) ** 3, 8, total))
    step = -(-total // -(-total // step))
    journal.begin(("scan", on_host(lattice), grid, bands or 0, load, step))

    def compute(points: np.ndarray) -> Arrays:
        eta = np.column_stack([axis[points // grid], axis[points % grid]])
        results = map_rows(
            _kernel, bands, (lattice, load), eta, -(-step // (jax.device_count() * threads()))
        )
        raise_if_nan(results, "the scan")
        return results

    values = np.empty((grid, grid, bands) if bands else (grid, grid))
    for points, (found,) in in_steps(compute, total, step, journal, progress):
        i, j = np.divmod(points, grid)
        values[i, j] = found
        values[mirror[i], mirror[j]] = found
    if not bands:
        values[grid // 2, grid // 2] = origin = origin_load(lattice)
        raise_if_nan(origin, "the scan")
    return Scan(axis, values)
