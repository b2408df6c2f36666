"""Bands or buckling loads on a grid over the whole zone."""

from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from lattice_jax.batch.devices import map_rows
from lattice_jax.batch.journal import Arrays, Journal, NoJournal, Progress, in_steps
from lattice_jax.buckling.surface import origin_load, surface_at
from lattice_jax.errors import InputError
from lattice_jax.model.lattice import Lattice, on_host
from lattice_jax.model.unknowns import PLANE
from lattice_jax.paths.follow import known_state
from lattice_jax.paths.validation import dimension_of, validate_lattice
from lattice_jax.runtime.arguments import real_scalar, whole_number
from lattice_jax.runtime.memory import check_output
from lattice_jax.runtime.threads import threads
from lattice_jax.solvers.global_search import checked_grid
from lattice_jax.solvers.status import checked_result
from lattice_jax.waves.dispersion import bands_of, checked_count

_FEWEST_POINTS = 1024


class Scan(NamedTuple):
    """Values on a grid over the Brillouin zone.

    Attributes:
        axis: The phases along each axis of the grid.
        values: `values[i, j]` belongs to eta = (axis[i], axis[j]), with a third index in space.
            Bands are angular frequencies, and have one more axis.
        dimension: 2 or 3.
    """

    axis: np.ndarray
    values: np.ndarray
    dimension: int


def figure_grid(lattice: Lattice) -> int:
    """An even number of points a side, for a map of the buckling surface that is quick to draw."""
    points = 2 * (200 // len(lattice.nodes))
    if lattice.space is PLANE:
        return int(np.clip(points, 12, 64))
    return int(np.clip(points // 8 * 2, 6, 16))


def _kernel(count: int | None, shared: Any, eta: Array) -> tuple[Array, Array]:
    return surface_at(shared, eta) if count is None else bands_of(shared, eta, count)


def scan(
    lattice: Lattice,
    grid: int | None = None,
    quantity: str = "bands",
    count: int = 6,
    load: Any = 1.0,
    *,
    journal: Journal | None = None,
    progress: Progress | None = None,
) -> Scan:
    """The bands or the buckling loads on a grid over the whole Brillouin zone.

    Half of the zone is computed, in chunks that are shared among all devices, and then mirrored.

    Args:
        lattice: The unit cell, with its load.
        grid: Points along each axis of the Brillouin zone; by default 64 in the plane and 16 in
            space.
        quantity: "bands" or "buckling".
        count: The number of bands, from the lowest up.
        load: The load multiplier at which the bands are taken.
        journal: A `Checkpoint`, in which the finished steps are kept.
        progress: A function that is called with the work done so far, and the total.

    Returns:
        The `Scan`.

    >>> print(f"{lj.scan(lj.rhombic_grid(), 64, 'buckling').values.min():.3f}")
    5.434
    """
    if not isinstance(quantity, str) or quantity not in ("bands", "buckling"):
        raise InputError(f"quantity must be 'bands' or 'buckling', not {quantity!r}")
    dimension = dimension_of(lattice)
    grid = checked_grid(None, dimension) if grid is None else whole_number("grid", grid, 2, 10**9)
    zone, load = (grid,) * dimension, real_scalar("load", load)
    bands = checked_count(lattice, count) if quantity == "bands" else None
    check_output("the scan", grid**dimension * (bands or 1))
    validate_lattice(lattice)
    shared = known_state(lattice, load, "scan") if bands else lattice
    journal = journal or NoJournal()
    axis = (np.arange(grid) - grid // 2) * (2 * np.pi / grid)
    mirror = (2 * (grid // 2) - np.arange(grid)) % grid
    total = (grid // 2 + 1) * grid ** (dimension - 1)
    # A step does not depend on the devices, so a run can resume on others.
    step = int(np.clip(2**17 / (bands or 1) / max(1, len(lattice.nodes) / 2) ** 3, 8, total))
    step = -(-total // -(-total // step))
    journal.begin(("scan", on_host(lattice), grid, bands or 0, load, step))

    # A large cell is condensed once for each call, so there a call serves several steps.
    group = step * max(1, min(_FEWEST_POINTS, total) // step)

    @lru_cache(maxsize=1)
    def group_from(start: int) -> np.ndarray:
        points = np.arange(start, min(start + group, total))
        eta = axis[np.column_stack(np.unravel_index(points, zone))]
        found, status = map_rows(
            _kernel, bands, shared, eta, -(-group // (jax.device_count() * threads()))
        )
        return checked_result(found, status, "the scan")

    def compute(points: np.ndarray) -> Arrays:
        return (group_from(points[0] // group * group)[points % group],)

    values = np.empty((*zone, bands) if bands else zone)
    for points in in_steps(total, step, progress):
        (found,) = journal.step(partial(compute, points))
        index = np.unravel_index(points, zone)
        values[index] = found
        values[tuple(mirror[np.array(index)])] = found
    if not bands:
        origin, status = origin_load(lattice)
        values[(grid // 2,) * dimension] = checked_result(origin, status, "the scan")
    return Scan(axis, values, dimension=dimension)
