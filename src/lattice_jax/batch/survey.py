"""The stability of many lattices, as sweeps, domains and random flaws need it."""

import math
import re
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lattice_jax.batch.devices import cells_per_device, map_rows
from lattice_jax.batch.identity import lattice_data
from lattice_jax.batch.journal import Columns, Journal, Progress, Work, in_steps
from lattice_jax.buckling.critical import KINDS, instabilities, kind_code
from lattice_jax.buckling.validity import validity_warnings
from lattice_jax.errors import InputError, collected_warnings
from lattice_jax.model.lattice import Lattice, on_host
from lattice_jax.paths.validation import validate_cell_or_part
from lattice_jax.runtime.chunks import each_row
from lattice_jax.runtime.hardware import devices, on_the_cpu
from lattice_jax.solvers.status import reason

Build = Callable[[dict[str, float]], Lattice]
Parameters = dict[str, np.ndarray]  # The value of each at every point, in arrays of one shape.

_STEP = 64  # On a CPU, a checkpoint is written after this many points.
_PER_CALL = 4
_NUMBERS = "critical", "macro", "short_wave", "band_normal_deg", "band_mode_deg"
_OF_THE_PATH = "axial_strain", "bend"  # These are zero for a frozen cell.
_VECTORS = "eta", "band_normal"


class Point(NamedTuple):
    lattice: Lattice | None  # The lattice with NumPy leaves, or None if it is invalid.
    error: str
    notes: list[str]


def values_at(parameters: Parameters, row: int) -> dict[str, float]:
    return {name: float(values.flat[row]) for name, values in parameters.items()}


def point_at(build: Build, parameters: Parameters, row: int) -> Point:
    with collected_warnings() as notes, on_the_cpu():
        try:
            lattice = build(values_at(parameters, row))
            validate_cell_or_part(lattice)
        except InputError as error:
            return Point(None, str(error), [])
    return Point(on_host(lattice), "", notes)


def _of_cell(grid: int, lattice: Lattice) -> dict[str, Array]:
    found = instabilities(lattice, grid)
    critical, macro, path = found.critical, found.macro, found.deformation
    return {
        "critical": critical.multiplier,
        "macro": macro.multiplier,
        "short_wave": found.short_wave.multiplier,
        "band_normal_deg": macro.normal_deg,
        "band_mode_deg": macro.mode_deg,
        "axial_strain": path.axial_strains.max() if path else jnp.zeros(()),
        "bend": path.bend if path else jnp.zeros(()),
        "eta": critical.eta,
        "band_normal": macro.normal,
        "kind": kind_code(critical, path),
        "status": found.status,
    }


def _kernel(grid: int, _: None, lattices: Lattice) -> dict[str, Array]:
    return each_row(partial(_of_cell, grid), lattices)


def kind_names(critical: np.ndarray, code: np.ndarray) -> np.ndarray:
    kind = np.array(KINDS)[np.nan_to_num(code).astype(int)]
    return np.select([np.isnan(critical), np.isinf(critical)], ["invalid", "none"], kind)


def _analyse(points: list[Point], grid: int, dimension: int, per_device: int) -> Columns:
    table = {name: np.full(len(points), np.nan) for name in (*_NUMBERS, *_OF_THE_PATH, "kind")}
    table |= {name: np.full((len(points), dimension), np.nan) for name in _VECTORS}
    errors = [point.error for point in points]
    groups: dict[Any, list[int]] = {}
    is_part = np.array([bool(point.lattice and point.lattice.is_part) for point in points])
    for row, point in enumerate(points):
        if point.lattice is not None and not is_part[row]:
            groups.setdefault(jax.tree.structure(point.lattice), []).append(row)
    for rows in groups.values():
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *(points[r].lattice for r in rows))
        found = map_rows(_kernel, grid, None, stacked, per_device)
        has_converged = found["status"] == 0
        for name, column in table.items():
            column[np.compress(has_converged, rows)] = found[name][has_converged]
        for place in np.flatnonzero(~has_converged):
            errors[rows[place]] = f"the search did not converge: {reason(found['status'][place])}"
    kind = np.where(is_part, "part", kind_names(table["critical"], table["kind"]))
    return table | {"kind": kind, "error": np.array(errors)}


def _notes(point: Point, results: Columns, place: int) -> list[str]:
    assert point.lattice
    if point.lattice.is_part:
        return point.notes
    critical, strain, bend = (results[name][place] for name in ("critical", *_OF_THE_PATH))
    return [*point.notes, *validity_warnings(point.lattice, critical, strain, bend)]


class Surveyed(NamedTuple):
    columns: dict[str, np.ndarray]  # They have the shape of the parameters, and NaN where invalid.
    errors: dict[tuple[int, ...], str]  # Why each invalid point is so, by its index.
    notes: dict[int, list[str]]  # The warnings about each other point, by its flat index.


def survey(
    build: Build,
    parameters: Parameters,
    sample: Lattice,
    grid: int,
    journal: Journal,
    progress: Progress | None,
    step: int = _STEP,
) -> Surveyed:
    """Stability at all points, whose lattices are of the size of the `sample`.

    A part is only checked.
    """
    shape = next(iter(parameters.values())).shape
    per_device = 1
    if not sample.is_part:
        per_device = cells_per_device(sample, grid, math.prod(shape), _PER_CALL)
    work = Work(
        "cells",
        math.prod(shape),
        max(step, per_device * len(devices())),
        lambda rows: [point_at(build, parameters, row) for row in rows],
        lambda points: lattice_data(point.lattice for point in points),
        lambda points: _analyse(points, grid, sample.space.dimension, per_device),
    )
    steps, errors, notes = [], {}, {}
    for rows, points, results in in_steps(work, journal, progress):
        steps.append({name: column for name, column in results.items() if name != "error"})
        for place, (row, point) in enumerate(zip(rows, points, strict=True)):
            if why := str(results["error"][place]) or point.error:
                errors[tuple(map(int, np.unravel_index(row, shape)))] = why
            else:
                notes[row] = _notes(point, results, place)

    def joined(*parts: np.ndarray) -> np.ndarray:
        return np.concatenate(parts).reshape(*shape, *parts[0].shape[1:])

    return Surveyed(jax.tree.map(joined, *steps), errors, notes)


def summarised(notes: dict[int, list[str]], parameters: Parameters) -> list[str]:
    """One line for each kind of warning. Two are of a kind if only names and numbers differ."""
    kinds: dict[str, dict[int, str]] = {}
    for row, of_row in notes.items():
        for note in of_row:
            kinds.setdefault(re.sub(r"\(.*?\)|'.*?'|[-+\d.e]*\d", "", note), {})[row] = note
    lines = []
    for rows in kinds.values():
        row, note = next(iter(rows.items()))
        where = ", ".join(f"{name} = {x:g}" for name, x in values_at(parameters, row).items())
        lines.append(f"at {len(rows):,} of {len(notes):,} points, the first being {where}: {note}")
    return lines
