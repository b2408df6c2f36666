"""Bands or buckling loads on a grid over the whole zone."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from lattice_jax.batch.devices import map_rows
from lattice_jax.batch.identity import lattice_data
from lattice_jax.batch.journal import Columns, Journal, NoJournal, Progress, Work, in_steps
from lattice_jax.buckling.surface import origin_load, surface_at
from lattice_jax.errors import InputError
from lattice_jax.model.lattice import Lattice
from lattice_jax.model.unknowns import PLANE
from lattice_jax.paths.follow import known_state
from lattice_jax.paths.validation import dimension_of, validate_lattice
from lattice_jax.runtime.arguments import Numeric, real_scalar, whole_number
from lattice_jax.runtime.hardware import devices
from lattice_jax.runtime.memory import check_output
from lattice_jax.runtime.threads import threads
from lattice_jax.solvers.global_search import checked_grid
from lattice_jax.solvers.status import checked_result
from lattice_jax.solvers.wittrick_williams import roots_at_once
from lattice_jax.waves.dispersion import bands_of, checked_count

_FEWEST_POINTS = 1024  # A large cell is condensed once for each call, which must repay that.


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


def _kernel(options: tuple[int, int], shared: PyTree, firsts: Array) -> tuple[Array, Array]:
    """The values and the worst status of a block of points, from the number of its first.

    The wave vectors are made on the device, so that only the results travel.
    """
    bands, block = options
    subject, axis, last = shared
    lattice = subject.lattice if bands else subject
    points = jnp.minimum(firsts[0] + jnp.arange(block), last)
    index = jnp.unravel_index(points, (len(axis),) * lattice.space.dimension)
    eta = axis[jnp.stack(index, axis=-1)]
    values, status = bands_of(subject, eta, bands) if bands else surface_at(subject, eta)
    return values[None], status.max()[None]


def _step_size(lattice: Lattice, bands: int, total: int) -> int:
    """The points of each of some equal steps, which take about as long whatever the cell."""
    work = max(bands, 1) * max(1, len(lattice.nodes) / 2) ** 3
    steps = math.ceil(total / max(roots_at_once(2**17) / work, _FEWEST_POINTS))
    return math.ceil(total / steps)


def _mirror(values: np.ndarray, dimension: int) -> None:
    """Fill the upper half of the zone from the lower, since eta and -eta have the same values."""
    grid = len(values)
    opposite = (2 * (grid // 2) - np.arange(grid)) % grid
    across = np.ix_(*[opposite] * (dimension - 1))
    for row in range(grid // 2 + 1, grid):
        values[row] = values[opposite[row]][across]


def scan(
    lattice: Lattice,
    grid: int | None = None,
    quantity: str = "bands",
    count: int = 6,
    load: Numeric = 1.0,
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
    zone = (grid,) * dimension
    load = real_scalar("load", load)
    bands = checked_count(lattice, count) if quantity == "bands" else 0
    check_output("the scan", grid**dimension * (bands or 1))
    validate_lattice(lattice)
    subject = known_state(lattice, load, "scan") if bands else lattice
    journal = journal or NoJournal()
    options = {"grid": grid, "number of bands": bands, "load": load}
    journal.begin("scan", {**lattice_data([lattice]), **options})
    axis = (np.arange(grid) - grid // 2) * (2 * np.pi / grid)
    total = (grid // 2 + 1) * grid ** (dimension - 1)
    step = _step_size(lattice, bands, total)
    block = math.ceil(step / (len(devices()) * threads()))
    each = (bands,) if bands else ()

    def compute(rows: range) -> Columns:
        firsts = np.arange(rows.start, rows.stop, block)
        found, status = map_rows(_kernel, (bands, block), (subject, axis, total - 1), firsts, 1)
        found = found.reshape(-1, *each)[: rows.stop - rows.start : rows.step]
        return {"values": checked_result(found, status, "the scan")}

    values = np.empty((*zone, *each))
    work = Work("scan", total, step, lambda rows: rows, lambda _: {}, compute)
    for rows, _, results in in_steps(work, journal, progress):
        values.reshape(-1, *each)[rows.start : rows.stop] = results["values"]
    _mirror(values, dimension)
    if not bands:
        origin, status = origin_load(lattice)
        values[(grid // 2,) * dimension] = checked_result(origin, status, "the scan")
    return Scan(axis, values, dimension)
