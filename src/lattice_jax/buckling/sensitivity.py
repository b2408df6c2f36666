"""Derivatives of the instability loads and band angles by a lattice's parameters."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from lattice_jax.assembly.padding import at_once, on_kernels
from lattice_jax.buckling.band_gradients import band_gradients
from lattice_jax.buckling.critical import search_everywhere
from lattice_jax.errors import ConvergenceError
from lattice_jax.model.lattice import Lattice
from lattice_jax.model.numbering import carried_over, number_vector
from lattice_jax.model.units import unit_sizes
from lattice_jax.model.unknowns import PLANE
from lattice_jax.paths.load_path import LoadPath, Roots
from lattice_jax.paths.roots import end_roots, gradients
from lattice_jax.paths.validation import dimension_of, validate_lattice
from lattice_jax.runtime.programs import Program
from lattice_jax.runtime.pytrees import take
from lattice_jax.solvers.global_search import checked_grid
from lattice_jax.solvers.status import checked_result

LOADS = ("critical", "macro", "short_wave")
ANGLES = ("band_normal_deg", "band_mode_deg")
# In space, these take the place of the angles.
COMPONENTS = ("band_normal_x", "band_normal_y", "band_normal_z")


class Sensitivity(NamedTuple):
    """Derivatives of loads and band directions. Those of a quantity that does not exist are NaN.

    Attributes:
        values: The value of each quantity q.
        derivatives: ∂q/∂p, by quantity and then by parameter p.
        elasticities: (p / q) ∂q/∂p for a load. For a direction, whose zero is arbitrary, it is p
            ∂q/∂p.
        tied: For each quantity, whether two modes share it, so that it has a kink at this point.
    """

    values: dict[str, float]
    derivatives: dict[str, dict[str, float]]
    elasticities: dict[str, dict[str, float]]
    tied: dict[str, bool]


def _load_gradient(path: LoadPath, candidates: list[Roots], load: Any) -> np.ndarray:
    """The gradient of the first of these single roots that has the `load`."""
    own = next((roots for roots in candidates if roots.loads[0] == load), candidates[0])
    return gradients(path, own)[0]


def _by_lattice(lattice: Lattice, grid: int) -> tuple[Any, Any, np.ndarray]:
    """The quantities, whether each is tied, and their gradients [quantity, number]."""
    with on_kernels(lattice) as shared:
        path, long_waves, zones = searches = search_everywhere(shared, grid)
        found = searches.instabilities()
        checked_result(found, found.status, "the search for the critical load")
        critical, macro, short = found.critical, found.macro, found.short_wave
        band = long_waves.macro, long_waves.bands.normal[0], long_waves.bands.mode[0]
        by_macro, by_normal, by_mode = band_gradients(path, band)
        ends = end_roots(path, long_waves.end)
        by_critical, by_short = (
            by_macro
            if own.is_macro
            else _load_gradient(path, [take(zones, n).first_root(), *ends], own.multiplier)
            for n, own in enumerate((critical, short))
        )
    directions: Any = macro.normal
    by_directions = by_normal
    if lattice.space is PLANE:
        directions = macro.normal_deg, macro.mode_deg
        by_directions = np.degrees([by_normal, by_mode])
    rows = np.vstack([by_critical, by_macro, by_short, by_directions])
    return (
        [critical.multiplier, macro.multiplier, short.multiplier, *directions],
        [critical.tied, macro.tied, short.tied, *[macro.tied] * len(directions)],
        carried_over(rows, shared, lattice, unit_sizes(shared)),
    )


class Slopes(NamedTuple):
    """One quantity's value, its derivative by each parameter, and whether two modes share it."""

    value: float
    by: dict[str, float]
    is_tied: bool


def cell_slopes(
    build: Callable[[dict[str, Any]], Lattice], point: dict[str, Any], grid: int | None
) -> dict[str, Slopes]:
    # The chain rule is taken in two stages, so that the costly one knows nothing of `build`.
    def chain(point: dict[str, Any], rows: Array) -> dict[str, Array]:
        return jax.vmap(jax.vjp(lambda x: number_vector(build(x)), point)[1])(rows)[0]

    validate_lattice(lattice := build(point))
    with at_once(lattice):
        values, tied, rows = _by_lattice(lattice, checked_grid(grid, dimension_of(lattice)))
        columns = jax.device_get(Program(chain)(point, rows))
    return {
        quantity: Slopes(values[row], {name: columns[name][row] for name in point}, tied[row])
        for row, quantity in enumerate(LOADS + (ANGLES if lattice.space is PLANE else COMPONENTS))
    }


def sensitivity_of(found: Mapping[str, Slopes], point: Mapping[str, Any]) -> Sensitivity:
    result = Sensitivity({}, {}, {}, {})
    for quantity, own in found.items():
        value = float(own.value)
        slopes = {name: float(own.by[name]) if np.isfinite(value) else np.nan for name in point}
        for name in (
            name for name in point if np.isfinite(value) and not np.isfinite(slopes[name])
        ):
            raise ConvergenceError(f"{quantity} has no finite derivative by '{name}' at this point")
        scale = 1.0 if quantity in ANGLES + COMPONENTS else value
        result.values[quantity], result.tied[quantity] = value, bool(own.is_tied)
        result.derivatives[quantity] = slopes
        result.elasticities[quantity] = {n: float(point[n]) * slopes[n] / scale for n in point}
    return result
