"""Stability at many values of a lattice's parameters."""

import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lattice_jax.batch.devices import in_steps, map_rows
from lattice_jax.batch.journal import Arrays, Journal, NoJournal, Progress
from lattice_jax.buckling.critical import checked_grid, instabilities
from lattice_jax.errors import InputError, LatticeWarning
from lattice_jax.model.lattice import Lattice, Topology, on_host
from lattice_jax.runtime.arguments import real_array
from lattice_jax.runtime.memory import check_output

_STEP = 64
_COLUMNS = 8


class Sweep(NamedTuple):
    """Arrays over the points. Where `kind` is "invalid" they are NaN, and `errors` says why."""

    parameters: dict[str, np.ndarray]
    critical: np.ndarray
    kind: np.ndarray
    eta: np.ndarray
    macro: np.ndarray
    short_wave: np.ndarray
    band_normal_deg: np.ndarray
    band_mode_deg: np.ndarray
    errors: dict[tuple[int, ...], str]


def _kernel(grid: int, _: None, lattices: Lattice) -> tuple[Array]:
    def row(lattice: Lattice) -> Array:
        critical, macro, short, *_ = instabilities(lattice, grid)
        loads = critical.multiplier, macro.multiplier, short.multiplier
        return jnp.stack(
            [*loads, macro.normal_deg, macro.mode_deg, critical.is_macro, *critical.eta]
        )

    # Not vmap, under which every point would wait for the slowest in each loop.
    return (lax.map(row, lattices),)


def _analyse(
    build: Callable[[dict[str, float]], Lattice], points: list[dict[str, float]], grid: int
) -> Arrays:
    table, errors = np.full((len(points), _COLUMNS), np.nan), [""] * len(points)
    groups: dict[Topology, dict[int, Lattice]] = {}
    for row, point in enumerate(points):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", LatticeWarning)
                lattice = on_host(build(point))
            groups.setdefault(lattice.topology, {})[row] = lattice
        except InputError as error:
            errors[row] = str(error)
    for group in groups.values():
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *group.values())
        table[list(group)] = map_rows(_kernel, grid, None, stacked, 4)[0]
    for row in np.flatnonzero(np.isnan(table[:, :3]).any(axis=1)).tolist():
        table[row], errors[row] = np.nan, errors[row] or "the search did not converge"
    return table, np.array(errors)


def survey(
    build: Callable[[dict[str, float]], Lattice],
    parameters: dict[str, np.ndarray],
    grid: int,
    journal: Journal,
    progress: Progress | None,
) -> Sweep:
    """Stability at the points given by `parameters`, which are arrays of one shape."""
    shape = next(iter(parameters.values())).shape

    def compute(rows: np.ndarray) -> Arrays:
        return _analyse(
            build, [{n: float(v.flat[row]) for n, v in parameters.items()} for row in rows], grid
        )

    table, errors = np.empty((math.prod(shape), _COLUMNS)), {}
    for rows, (found, reasons) in in_steps(compute, len(table), _STEP, journal, progress):
        table[rows] = found
        for row in np.flatnonzero(reasons):
            errors[tuple(map(int, np.unravel_index(rows[row], shape)))] = str(reasons[row])
    critical, macro, short, normal, mode, is_macro = table[:, :6].T.reshape(6, *shape)
    kind = np.select(
        [np.isnan(critical), np.isinf(critical), is_macro > 0],
        ["invalid", "none", "macro"],
        "micro",
    )
    return Sweep(
        parameters,
        critical,
        kind,
        table[:, 6:].reshape(*shape, 2),
        macro,
        short,
        normal,
        mode,
        errors,
    )


def _sample(build: Callable[[dict[str, float]], Lattice], parameters: dict[str, np.ndarray]) -> Any:
    """The first valid lattice, which stands for `build` in a checkpoint's identity."""
    size, failure = next(iter(parameters.values())).size, None
    for row in range(size):
        try:
            return on_host(
                build({name: float(values.flat[row]) for name, values in parameters.items()})
            )
        except InputError as error:
            failure = failure or error
    raise InputError(f"no point of the sweep is valid; at the first, {failure}")


def sweep(
    build: Callable[[dict[str, float]], Lattice],
    values: Mapping[str, Any],
    grid: int = 64,
    *,
    journal: Journal | None = None,
    progress: Progress | None = None,
) -> Sweep:
    """Stability of `build(parameters)` at every combination of `values`, one axis per parameter.

    A point at which the lattice is invalid, or the search fails, is marked; the rest go on.
    """
    axes = {name: real_array(name, axis) for name, axis in values.items()}
    if not axes or any(axis.ndim != 1 or not axis.size for axis in axes.values()):
        raise InputError("a sweep needs at least one parameter, each with a list of values")
    check_output("the sweep", math.prod(axis.size for axis in axes.values()) * (16 + len(axes)))
    parameters = dict(zip(axes, np.meshgrid(*axes.values(), indexing="ij"), strict=True))
    grid, journal = checked_grid(grid), journal or NoJournal()
    journal.begin(("sweep", _sample(build, parameters), list(axes.items()), grid))
    return survey(build, parameters, grid, journal, progress)
