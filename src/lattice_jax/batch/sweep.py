"""Stability at many values of a lattice's parameters."""

import math
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lattice_jax.batch.devices import map_rows
from lattice_jax.batch.journal import (
    Arrays,
    Journal,
    NoJournal,
    Progress,
    another_problem,
    digest,
    identifying,
    in_steps,
    recorded,
)
from lattice_jax.batch.specimens import in_halves, tested_rows
from lattice_jax.buckling.critical import KINDS, instabilities, kind_code
from lattice_jax.buckling.validity import frozen_model_warnings, validity_warnings
from lattice_jax.errors import InputError, collected_warnings
from lattice_jax.model.lattice import Lattice, on_host
from lattice_jax.model.unknowns import PLANE
from lattice_jax.paths.validation import dimension_of, validate_lattice
from lattice_jax.runtime.arguments import real_array
from lattice_jax.runtime.memory import check_output
from lattice_jax.solvers.global_search import checked_grid
from lattice_jax.solvers.status import reason, warn
from lattice_jax.solvers.tolerances import TIE
from lattice_jax.specimens.derivatives import Inputs
from lattice_jax.specimens.specimen import Specimen, SpecimenAt, specimen_function, with_stress

_STEP = 64
_DIGEST_VERSION = np.array(2)
# The width of a stored row, by dimension. Its columns are three loads, two angles, the kind, eta,
# in space the band's normal, the cell-periodic load, and the axial strain and bend of a deforming
# cell.
_COLUMNS = {2: 11, 3: 15}


class Sweep(NamedTuple):
    """The stability at each point of a sweep, as arrays with one axis for each parameter.

    Attributes:
        parameters: The value of each parameter, by name.
        critical: The critical multiplier.
        kind: The kind of instability, as in `Mode`. Where it is "invalid", the numbers are NaN.
        eta: The wave vector of the critical mode.
        macro: The multiplier at the loss of ellipticity.
        short_wave: The first multiplier among short waves.
        band_normal_deg: The direction of the first band's normal, which is NaN in space.
        band_mode_deg: The direction of its motion, which is NaN in space.
        errors: Why each invalid point is so, by its index.
        band_normal: The first band's normal as a unit vector, for space cells only.
        peak: With a specimen, its peak stress before rods touch. It is NaN where the test failed.
        energy: The energy that the specimen takes until then.
    """

    parameters: dict[str, np.ndarray]
    critical: np.ndarray
    kind: np.ndarray
    eta: np.ndarray
    macro: np.ndarray
    short_wave: np.ndarray
    band_normal_deg: np.ndarray
    band_mode_deg: np.ndarray
    errors: dict[tuple[int, ...], str]
    band_normal: np.ndarray | None = None
    peak: np.ndarray | None = None
    energy: np.ndarray | None = None


def _kernel(grid: int, _: None, lattices: Lattice) -> tuple[Array, Array]:
    def row(lattice: Lattice) -> tuple[Array, Array]:
        found = instabilities(lattice, grid)
        critical, macro, short = found.critical, found.macro, found.short_wave
        loads = critical.multiplier, macro.multiplier, short.multiplier
        angles = macro.normal_deg, macro.mode_deg
        own, normal = found.deformation, () if lattice.space is PLANE else macro.normal
        path = (own.axial_strains.max(), own.bend) if own else (0.0, 0.0)
        row = [
            *loads,
            *angles,
            kind_code(critical, own),
            *critical.eta,
            *normal,
            found.periodic,
            *path,
        ]
        return jnp.array(row), found.status

    # This is a loop, because under `vmap` every point would wait for the slowest.
    return lax.map(row, lattices)


class _Point(NamedTuple):
    lattice: Lattice | None  # The lattice with NumPy leaves, or None if it is invalid.
    error: str
    notes: list[str]


def _build(build: Callable[[dict[str, float]], Lattice], parameters: dict[str, float]) -> _Point:
    with collected_warnings() as notes:
        try:
            validate_lattice(lattice := build(parameters))
        except InputError as error:
            return _Point(None, str(error), [])
    return _Point(on_host(lattice), "", notes)


def _analyse(points: list[_Point], grid: int, width: int) -> Arrays:
    table, errors = np.full((len(points), width), np.nan), [point.error for point in points]
    groups: dict[Any, list[int]] = {}
    for row, point in enumerate(points):
        if point.lattice is not None:
            groups.setdefault(jax.tree.structure(point.lattice), []).append(row)
    for rows in groups.values():
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *(points[r].lattice for r in rows))
        table[rows], statuses = map_rows(_kernel, grid, None, stacked, 4)
        for row, status in zip(rows, statuses, strict=True):
            if status:
                table[row], errors[row] = np.nan, f"the search did not converge: {reason(status)}"
    return table, np.array(errors)


def _step(points: list[_Point], grid: int, width: int, journal: Journal) -> Arrays:
    """Analyse one step's points, or replay them if the checkpoint holds these very lattices."""
    lattices = [point.lattice for point in points]
    identity = digest(identifying([(x, x and x.topology.links) for x in lattices]))
    (table, errors, *stored), replayed = recorded(
        journal, lambda: (*_analyse(points, grid, width), identity, _DIGEST_VERSION)
    )
    is_same = bool(stored) and stored[0] == identity
    # The first release stored no digest. The second stored one without a version, which for a cell
    # that deforms depends on rounding. Such steps are recognised by computing a few points again.
    is_unsure = not stored or (len(stored) == 1 and any(x and x.deforms for x in lattices))
    if replayed and is_unsure and not is_same:
        rows = np.linspace(0, len(points) - 1, 4).astype(int)
        again = _analyse([points[row] for row in rows], grid, width)[0]
        is_same = np.allclose(again[:, :3], table[rows, :3], rtol=TIE, atol=0, equal_nan=True)
    if not is_same:
        raise another_problem("the sweep's lattices differ")
    return np.pad(table, [(0, 0), (0, width - table.shape[1])]), errors


class Surveyed(NamedTuple):
    sweep: Sweep
    notes: dict[int, list[str]]  # The warnings about each point's validity.
    axial_strain: np.ndarray  # This and `bend` are those of a cell that deforms.
    bend: np.ndarray


def survey(
    build: Callable[[dict[str, float]], Lattice],
    parameters: dict[str, np.ndarray],
    dimension: int,
    grid: int,
    journal: Journal,
    progress: Progress | None,
    step: int = _STEP,
) -> Surveyed:
    """Stability at the points given by `parameters`, which are arrays of one shape."""
    shape = next(iter(parameters.values())).shape
    width = _COLUMNS[dimension]
    table, errors, notes = np.empty((math.prod(shape), width)), {}, {}
    for rows in in_steps(len(table), step, progress):
        points = [
            _build(build, {n: float(v.flat[row]) for n, v in parameters.items()}) for row in rows
        ]
        table[rows], reasons = _step(points, grid, width, journal)
        for row, point, why in zip(rows.tolist(), points, reasons, strict=True):
            if why:
                errors[tuple(map(int, np.unravel_index(row, shape)))] = str(why)
            elif point.lattice is not None:
                notes[row] = point.notes + validity_warnings(
                    point.lattice, *table[row, [0, -2, -1]]
                )
                notes[row] += frozen_model_warnings(
                    point.lattice, table[row, 0], table[row, -3] or np.inf
                )
    critical, macro, short, normal, mode, code = table[:, :6].T.reshape(6, *shape)
    kind = np.array(KINDS)[np.nan_to_num(code).astype(int)]
    kind = np.select([np.isnan(critical), np.isinf(critical)], ["invalid", "none"], kind)
    eta, vector = np.split(table[:, 6:-3].reshape(*shape, -1), [dimension], axis=-1)
    result = Sweep(parameters, critical, kind, eta, macro, short, normal, mode, errors)
    result = result._replace(band_normal=vector if vector.size else None)
    return Surveyed(result, notes, table[:, -2], table[:, -1])


def summarised(notes: dict[int, list[str]], parameters: dict[str, np.ndarray]) -> list[str]:
    """One line for each kind of warning. Two are of a kind if only names and numbers differ."""
    kinds: dict[str, dict[int, str]] = {}
    for row, own in notes.items():
        for note in own:
            kinds.setdefault(re.sub(r"\(.*?\)|'.*?'|[-+\d.e]*\d", "", note), {})[row] = note
    lines = []
    for rows in kinds.values():
        row, note = next(iter(rows.items()))
        where = ", ".join(f"{name} = {values.flat[row]:g}" for name, values in parameters.items())
        lines.append(f"at {len(rows):,} of {len(notes):,} points, the first being {where}: {note}")
    return lines


def _sample(build: Callable[[dict[str, float]], Lattice], parameters: dict[str, np.ndarray]) -> Any:
    """The first valid lattice, which identifies a checkpoint before its steps are read."""
    failure = ""
    for row in range(next(iter(parameters.values())).size):
        point = _build(
            build, {name: float(values.flat[row]) for name, values in parameters.items()}
        )
        if point.lattice is not None:
            return point.lattice
        failure = failure or point.error
    raise InputError(f"no point of the sweep is valid; at the first, {failure}")


def sweep(
    build: Callable[[dict[str, float]], Lattice],
    values: Mapping[str, Any],
    grid: int | None = None,
    *,
    journal: Journal | None = None,
    progress: Progress | None = None,
    specimen: Specimen | SpecimenAt | None = None,
) -> Sweep:
    """The stability of a lattice at every combination of some parameter values.

    A point at which the lattice is invalid, or the search fails, is marked, and the others go on.
    Each kind of warning is given once, with the number of points that it concerns.

    Args:
        build: A function from a dictionary of parameters to a `Lattice`.
        values: A list of values for each parameter, by name.
        grid: Points along each axis of the Brillouin zone; by default 64 in the plane and 16 in
            space.
        journal: A `Checkpoint`, in which the finished steps are kept.
        progress: A function that is called with the work done so far, and the total.
        specimen: A `Specimen` to test at each point, or a function from the parameters to one.

    Returns:
        The `Sweep`.

    >>> build = lambda values: lj.rhombic_grid(**values)
    >>> lj.sweep(build, {"kappa": [0.0, 0.4]}).kind.tolist()
    ['macro', 'micro']
    """
    axes = {name: real_array(name, axis) for name, axis in values.items()}
    if not axes or any(axis.ndim != 1 or not axis.size for axis in axes.values()):
        raise InputError("a sweep needs at least one parameter, each with a list of values")
    check_output("the sweep", math.prod(axis.size for axis in axes.values()) * (16 + len(axes)))
    parameters = dict(zip(axes, np.meshgrid(*axes.values(), indexing="ij"), strict=True))
    sample, journal = _sample(build, parameters), journal or NoJournal()
    grid = checked_grid(grid, dimension := dimension_of(sample))
    journal.begin(("sweep", sample, list(axes.items()), grid))
    specimen_at = None if specimen is None else specimen_function(specimen)
    of_cells, of_tests = in_halves(progress, bool(specimen_at))
    result, notes, *_ = survey(build, parameters, dimension, grid, journal, of_cells)
    if specimen_at:

        def inputs_at(row: int) -> Inputs:
            point = {name: float(values.flat[row]) for name, values in parameters.items()}
            with collected_warnings():  # The survey has them already.
                return with_stress(build(point)), specimen_at(point)

        peak, energy, own = tested_rows(inputs_at, result.kind.size, journal, of_tests)
        notes = {row: notes[row] + own[row] for row in notes}
        peak, energy = np.where(
            result.kind == "invalid", np.nan, np.reshape([peak, energy], (2, *result.kind.shape))
        )
        result = result._replace(peak=peak, energy=energy)
    warn(*summarised(notes, parameters))
    return result
