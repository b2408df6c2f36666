"""A readable account of how a lattice first becomes unstable."""

import dataclasses
from collections.abc import Callable
from functools import partial
from math import isinf
from typing import Any

import jax
import numpy as np

from lattice_jax.assembly.padding import run_with_least_compiling
from lattice_jax.buckling.critical import (
    KINDS,
    Bifurcation,
    Instabilities,
    instabilities,
    kind_code,
)
from lattice_jax.buckling.ellipticity import ANGLE_ROUNDING
from lattice_jax.buckling.validity import frozen_model_warnings, validity_warnings
from lattice_jax.buckling.yielding import first_yield
from lattice_jax.errors import ConvergenceError, InputError
from lattice_jax.model.lattice import Lattice, on_host
from lattice_jax.paths.load_path import Deformation
from lattice_jax.paths.loading import apply_stress, as_frozen
from lattice_jax.paths.validation import dimension_of, validate_lattice
from lattice_jax.runtime.arguments import is_concrete
from lattice_jax.runtime.notebook import html_table
from lattice_jax.runtime.quick_start import quick_start
from lattice_jax.runtime.threads import in_threads
from lattice_jax.solvers.global_search import checked_grid
from lattice_jax.solvers.status import checked_result
from lattice_jax.solvers.tolerances import TIE

_IF_USED = ("stretch", "frozen", "yielding")
_QUICK_GRID = 128**2  # points; a finer one repays compiling
PURE_MODE_DEG = 0.1  # a mode this near to the band's line or normal is pure shear or compaction
_NEAR_PERIODIC, _NEAR_TIE = 1e-4, 1e-3  # differences that four-digit coordinates can make


@dataclasses.dataclass(frozen=True)
class Band:
    normal_deg: float
    inclination_deg: float
    mode_deg: float
    type: str  # shear, compaction or mixed
    normal: tuple[float, ...] = ()  # unit vectors; in space the angles are NaN
    mode: tuple[float, ...] = ()


@dataclasses.dataclass(frozen=True)
class Macro:
    multiplier: float
    every_direction: bool
    bands: tuple[Band, ...]  # all tied bands; one example if `every_direction`


@dataclasses.dataclass(frozen=True)
class Mode:
    multiplier: float
    kind: str  # macro, micro or none; for a cell that deforms, also limit or strain
    eta: tuple[float, ...] | None
    tied: bool
    stretch: tuple[tuple[float, ...], ...] | None = None  # at the critical load, if it deforms


@dataclasses.dataclass(frozen=True)
class Yield:
    multiplier: float
    rod: int | None  # counted from 1


@dataclasses.dataclass(frozen=True)
class Stability:
    """The result of `stability`, in plain Python numbers."""

    critical: Mode
    macro: Macro
    short_wave: Mode
    cell_periodic: float
    notes: tuple[str, ...]
    frozen: Mode | None = None  # for a cell that deforms, what freezing its geometry would give
    yielding: Yield | None = None  # if a section has a yield stress

    @property
    def strength(self) -> float:
        """The lesser of the critical and the yield multiplier."""
        return min(self.critical.multiplier, self.yielding.multiplier if self.yielding else np.inf)

    def _repr_html_(self) -> str:
        return html_table(["load", "multiplier", ""], load_rows(self), self.notes)

    def to_dict(self) -> dict[str, Any]:
        def used(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
            kept = (pair for pair in pairs if pair[1] is not None or pair[0] not in _IF_USED)
            return {"yield" if name == "yielding" else name: value for name, value in kept}

        return dataclasses.asdict(self, dict_factory=used)


def load_rows(report: Stability) -> list[tuple[str, float, str]]:
    """Each load by name, with what happens there."""

    def row(name: str, mode: Mode) -> tuple[str, float, str]:
        where = f" at eta = {direction_text(mode.eta)}" if mode.eta and mode.kind == "micro" else ""
        return name, mode.multiplier, mode.kind + where

    normals = (b.normal if len(b.normal) == 3 else b.normal_deg for b in report.macro.bands[:4])
    bands = "; ".join(f"band normal {direction_text(normal)}" for normal in normals)
    rows = [row("critical", report.critical), row("short wave", report.short_wave)]
    rows.append(
        (
            "macro",
            report.macro.multiplier,
            "bands in every direction" if report.macro.every_direction else bands,
        )
    )
    rows += [row("critical, were it frozen", report.frozen)] if report.frozen else []
    if first := report.yielding:
        rows.append(("yield", first.multiplier, f"rod {first.rod}" * bool(first.rod)))
    return rows


def _mode(found: Bifurcation, deformation: Deformation | None = None) -> Mode:
    load, eta = float(found.multiplier), tuple(found.eta.tolist())
    kind = "none" if isinf(load) else KINDS[int(kind_code(found, deformation))]
    stretch = deformation and tuple(map(tuple, deformation.stretch.tolist()))
    return Mode(load, kind, None if np.isnan(eta).any() else eta, bool(found.tied), stretch)


def direction_text(direction: Any) -> str:
    """An angle in degrees, or a unit vector."""
    if np.ndim(direction):
        return "(" + ", ".join(f"{round(float(x), 4) + 0:.4f}" for x in direction) + ")"
    return f"{direction:.2f}°"


def _band(normal: Any, mode: Any) -> Band:
    angles = np.full(3, np.nan)
    if not np.ndim(normal):
        angles[:] = normal, max((normal + 90 + ANGLE_ROUNDING) % 180 - ANGLE_ROUNDING, 0.0), mode
        normal, mode = (np.array([np.cos(x), np.sin(x)]) for x in np.radians([normal, mode]))
    between = np.degrees(np.arccos(min(abs(normal @ mode), 1.0)))
    kind = "compaction" if between < PURE_MODE_DEG else "mixed"
    kind = "shear" if between > 90 - PURE_MODE_DEG else kind
    first, second, third = angles.tolist()
    return Band(first, second, third, kind, tuple(normal.tolist()), tuple(mode.tolist()))


def _macro(found: Instabilities) -> Macro:
    load, isotropic = float(found.macro.multiplier), bool(found.macro.every_direction)
    if isinf(load):
        return Macro(load, False, ())
    bands = found.bands
    tied = [0] if isotropic else np.flatnonzero(bands.load <= load * (1 + TIE)).tolist()
    return Macro(load, isotropic, tuple(_band(bands.normal[i], bands.mode[i]) for i in tied))


def _direction_notes(found: Instabilities, macro: Macro) -> list[str]:
    if macro.every_direction or not macro.bands:
        return []
    if found.periodic < macro.multiplier * (1 + _NEAR_PERIODIC):
        return [
            "the macro load all but equals a cell-periodic one, so rounding in the cell may be "
            "what makes the band"
        ]
    if found.bands.spread < _NEAR_TIE:
        # A mode within the cell that is about to buckle softens all directions at once.
        if abs(found.short_wave.multiplier / macro.multiplier - 1) < _NEAR_TIE:
            return ["short waves buckle at all but the macro load, so a part may show no band"]
        return [
            "the lattice is nearly isotropic, so rounding in the cell decides the band's direction"
        ]
    near = [
        f"another band, with normal {direction_text(normal)}, needs only "
        f"{load / macro.multiplier - 1:.1e} more load, relatively"
        for load, normal in zip(found.bands.load, found.bands.normal, strict=True)
        if TIE < load / macro.multiplier - 1 < _NEAR_TIE
    ]
    return near[:1]


def stability(lattice: Lattice, grid: int | None = None) -> Stability:
    """Critical, macro and short-wave loads, all tied bands, and notes on the model's validity.

    This is a report, so it cannot be traced; `critical_load`, `ellipticity_loss` and
    `short_wave_load` give the same numbers under `jit`, `vmap` and `grad`. For a cell that
    deforms it also gives the stretch at the critical load, and the frozen model's answer.

    >>> report = lj.stability(lj.rhombic_grid(60))
    >>> report.critical.kind, [round(band.normal_deg, 1) for band in report.macro.bands]
    ('macro', [88.2, 151.8])
    """
    if not is_concrete(lattice):
        raise InputError("stability() cannot be traced; use critical_load or ellipticity_loss")
    validate_lattice(lattice)
    grid = checked_grid(grid, dimension := dimension_of(lattice))
    with quick_start(grid**dimension <= _QUICK_GRID):
        if lattice.deforms:
            both = [lattice, as_frozen(lattice)]
            report, frozen = in_threads(partial(stability_report, grid=grid), both)
            return dataclasses.replace(report, frozen=frozen.critical)
        # In space, following the deforming cell would take ten times as long as the answer.
        check = partial(_deforming_load, lattice, grid) if dimension == 2 else None
        return stability_report(lattice, grid, check)


def _yield(lattice: Lattice) -> Yield | None:
    if lattice.yield_force is None:
        return None
    load, rod, status = jax.device_get(first_yield(lattice))
    load = checked_result(float(load), status, "the search for the yield load")
    return Yield(load, None if isinf(load) else int(rod) + 1)


def _deforming_load(lattice: Lattice, grid: int) -> float:
    try:
        deforming = apply_stress(lattice, lattice.frozen_stress, deform=True)
        deforming = dataclasses.replace(deforming, yield_force=None)
        return stability_report(deforming, grid).critical.multiplier
    except ConvergenceError:
        return np.nan


def stability_report(
    lattice: Lattice, grid: int, deforming_load: Callable[[], float] | None = None
) -> Stability:
    """`stability`, without the comparison of the two models unless `deforming_load` is given."""
    validate_lattice(lattice)
    grid = checked_grid(grid, lattice.space.dimension)
    found = run_with_least_compiling(instabilities, lattice, grid)
    return report_of(lattice, found, deforming_load)


def report_of(
    lattice: Lattice, found: Instabilities, deforming_load: Callable[[], float] | None = None
) -> Stability:
    """From what was `found`, on the host. `deforming_load` is as for `frozen_model_warnings`."""
    checked_result(found, found.status, "the search for the critical load")
    critical, macro, own = (
        _mode(found.critical, found.deformation),
        _macro(found),
        found.deformation,
    )
    path = (float(own.axial_strains.max()), float(own.bend)) if own else ()
    notes = validity_warnings(on_host(lattice), critical.multiplier, *path)
    notes += frozen_model_warnings(
        on_host(lattice), critical.multiplier, float(found.periodic), deforming_load
    )
    notes += _direction_notes(found, macro)
    short, periodic = _mode(found.short_wave), float(found.periodic)
    return Stability(critical, macro, short, periodic, tuple(notes), yielding=_yield(lattice))
