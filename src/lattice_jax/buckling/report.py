"""A readable account of how a lattice first becomes unstable."""

import dataclasses
from collections.abc import Callable
from math import isinf
from typing import Any

import numpy as np

from lattice_jax.assembly.padding import EVERY_SIZE, Size, on_kernels, padded
from lattice_jax.buckling.critical import (
    KINDS,
    Bifurcation,
    Instabilities,
    Searches,
    kind_code,
    search_along,
    search_everywhere,
)
from lattice_jax.buckling.ellipticity import ANGLE_ROUNDING
from lattice_jax.buckling.validity import validity_warnings
from lattice_jax.buckling.yielding import first_yield
from lattice_jax.errors import InputError
from lattice_jax.model.lattice import Lattice, on_host
from lattice_jax.paths.equilibrium import Configuration
from lattice_jax.paths.follow import follow, unpadded, with_yield
from lattice_jax.paths.frozen import FrozenPath
from lattice_jax.paths.load_path import Deformation, LoadPath
from lattice_jax.paths.loading import as_frozen
from lattice_jax.paths.validation import dimension_of, validate_lattice
from lattice_jax.runtime.arguments import is_concrete
from lattice_jax.runtime.notebook import html_table
from lattice_jax.runtime.rehearsal import rehearse
from lattice_jax.runtime.threads import in_threads
from lattice_jax.solvers.global_search import checked_grid
from lattice_jax.solvers.status import checked_result
from lattice_jax.solvers.tolerances import TIE

_IF_USED = ("stretch", "frozen", "yielding")
# A mode within this many degrees of the band's line is pure shear, and of its normal compaction.
PURE_MODE_DEG = 0.1
# Coordinates of four digits can change loads by these shares.
_NEAR_PERIODIC, _NEAR_TIE = 1e-4, 1e-3


@dataclasses.dataclass(frozen=True)
class Band:
    """A band of localized strain, at its onset.

    Attributes:
        normal_deg: The direction of its normal, in degrees from x. In space the angles are NaN.
        inclination_deg: The direction of the band itself.
        mode_deg: The direction in which the material on one side moves against the other.
        type: "shear", "compaction" or "mixed".
        normal: The normal as a unit vector.
        mode: The direction of motion as a unit vector.
    """

    normal_deg: float
    inclination_deg: float
    mode_deg: float
    type: str  # shear, compaction or mixed
    normal: tuple[float, ...] = ()
    mode: tuple[float, ...] = ()


@dataclasses.dataclass(frozen=True)
class Macro:
    """The macroscopic instability, which is the loss of ellipticity.

    Attributes:
        multiplier: Its load multiplier, or infinity.
        every_direction: Whether bands of all directions share that load.
        bands: Every `Band` that forms at that load, or one example if `every_direction`.
    """

    multiplier: float
    every_direction: bool
    bands: tuple[Band, ...]


@dataclasses.dataclass(frozen=True)
class Mode:
    """An instability.

    Attributes:
        multiplier: Its load multiplier, or infinity.
        kind: "macro", "micro" or "none"; for a cell that deforms, also "limit" or "strain".
        eta: The wave vector of the mode, if there is one.
        tied: Whether another mode shares the load.
        stretch: The mean stretch at the critical load, for a cell that deforms.
    """

    multiplier: float
    kind: str
    eta: tuple[float, ...] | None
    tied: bool
    stretch: tuple[tuple[float, ...], ...] | None = None


@dataclasses.dataclass(frozen=True)
class Yield:
    """The first yield.

    Attributes:
        multiplier: Its load multiplier, or infinity.
        rod: The rod that yields, counted from 1.
    """

    multiplier: float
    rod: int | None


@dataclasses.dataclass(frozen=True)
class Stability:
    """The result of `stability`, in plain Python numbers.

    Attributes:
        critical: The first instability of any kind, as a `Mode`.
        macro: The loss of ellipticity, as a `Macro`.
        short_wave: The first instability among short waves, as from `short_wave_load`.
        cell_periodic: The multiplier of the first bifurcation with the cell's own period.
        notes: Warnings about the validity of the result.
        frozen: For a cell that deforms, the `critical` that a frozen geometry would give.
        yielding: The first `Yield`, if a section has a yield stress.
    """

    critical: Mode
    macro: Macro
    short_wave: Mode
    cell_periodic: float
    notes: tuple[str, ...]
    frozen: Mode | None = None
    yielding: Yield | None = None

    @property
    def strength(self) -> float:
        """The lesser of the critical and the yield multiplier."""
        return min(self.critical.multiplier, self.yielding.multiplier if self.yielding else np.inf)

    def _repr_html_(self) -> str:
        return html_table(["load", "multiplier", ""], load_rows(self), self.notes)

    def to_dict(self) -> dict[str, Any]:
        """The report as nested dictionaries, in the form of the command's JSON."""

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
    rows += [row("critical, with frozen geometry", report.frozen)] if report.frozen else []
    if first := report.yielding:
        rows.append(("yield", first.multiplier, f"rod {first.rod}" if first.rod else ""))
    return rows


def _mode(found: Bifurcation, deformation: Deformation | None = None) -> Mode:
    load = float(found.multiplier)
    eta = tuple(found.eta.tolist())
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
    load = float(found.macro.multiplier)
    isotropic = bool(found.macro.every_direction)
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
            "a mode with the cell's own period buckles at almost the same load as the band forms. "
            "The band may come only from rounding in the cell's coordinates"
        ]
    if found.bands.spread < _NEAR_TIE:
        # A mode within the cell that is about to buckle softens all directions at once.
        if abs(found.short_wave.multiplier / macro.multiplier - 1) < _NEAR_TIE:
            return [
                "a short-wave mode buckles at almost the same load as the band forms, so a real "
                "part may buckle cell by cell and show no band"
            ]
        return [
            "bands of all directions form at almost the same load, so small errors in the cell's "
            "numbers decide the direction that is reported"
        ]
    near = [
        f"another band, with normal {direction_text(normal)}, forms at a load that is "
        f"only {100 * (load / macro.multiplier - 1):.2g} % higher"
        for load, normal in zip(found.bands.load, found.bands.normal, strict=True)
        if TIE < load / macro.multiplier - 1 < _NEAR_TIE
    ]
    return near[:1]


def stability(lattice: Lattice, grid: int | None = None) -> Stability:
    """Report how a lattice first becomes unstable, with warnings about the model's validity.

    The report cannot be traced. Under `jit`, `vmap` and `grad`, use `critical_load`,
    `ellipticity_loss` and `short_wave_load`, which give the same numbers.

    Args:
        lattice: The unit cell, with its load.
        grid: Points along each axis of the Brillouin zone; by default 64 in the plane and 16 in
            space.

    Returns:
        The `Stability` report.

    >>> report = lj.stability(lj.rhombic_grid(60))
    >>> report.critical.kind, [round(band.normal_deg, 1) for band in report.macro.bands]
    ('macro', [88.2, 151.8])
    """
    if not is_concrete(lattice):
        raise InputError("stability() cannot be traced; use critical_load or ellipticity_loss")
    validate_lattice(lattice)
    grid = checked_grid(grid, dimension_of(lattice))
    if not lattice.deforms:
        return stability_report(lattice, grid)
    both = [(lattice, search_everywhere), (as_frozen(lattice), _search_stepwise)]
    # Two threads cannot trace at once, so the longest programs are started first.
    for cell, search in both:
        with on_kernels(cell) as shared:
            rehearse(_instabilities, shared, grid, search)
    report, frozen = in_threads(lambda job: report_and_shape(job[0], grid, search=job[1])[0], both)
    return dataclasses.replace(report, frozen=frozen.critical)


def _search_stepwise(frozen: Lattice, grid: int) -> Searches:
    return search_along(FrozenPath(follow(frozen).lattice, is_stepwise=True), grid)


def _instabilities(
    lattice: Lattice, grid: int, search: Callable[[Lattice, int], Searches]
) -> Instabilities:
    return search(lattice, grid).instabilities()


def _yield(path: LoadPath, lattice: Lattice, sizes: tuple[Size, ...]) -> Yield:
    found, rod, status = first_yield(with_yield(path, padded(lattice, sizes)), len(lattice.axial))
    load = checked_result(float(found), status, "the search for the yield load")
    return Yield(load, None if isinf(load) else int(rod) + 1)


def stability_report(lattice: Lattice, grid: int) -> Stability:
    """`stability`, without the answer of the frozen model beside that of a cell that deforms."""
    return report_and_shape(lattice, grid)[0]


def report_and_shape(
    lattice: Lattice,
    grid: int | None,
    sizes: tuple[Size, ...] = EVERY_SIZE,
    search: Callable[[Lattice, int], Searches] = search_everywhere,
) -> tuple[Stability, Configuration | None]:
    """The `stability_report`, and for a cell that deforms its configuration at the critical load.

    The lattice may be padded to one of the `sizes`, as in `padded`.
    """
    validate_lattice(lattice)
    with on_kernels(lattice, sizes) as shared:
        grid = checked_grid(grid, lattice.space.dimension)
        rehearse(_instabilities, shared, grid, search)
        searches = search(shared, grid)
        found = searches.instabilities()
        checked_result(found, found.status, "the search for the critical load")
        first = None if lattice.yield_force is None else _yield(searches.path, lattice, sizes)
    shape = found.deformation and unpadded(found.deformation.configuration, shared, lattice)
    return _report_of(lattice, found, first), shape


def _report_of(lattice: Lattice, found: Instabilities, yielding: Yield | None) -> Stability:
    deformation = found.deformation
    critical = _mode(found.critical, deformation)
    macro = _macro(found)
    path = (float(deformation.axial_strains.max()), float(deformation.bend)) if deformation else ()
    notes = validity_warnings(on_host(lattice), critical.multiplier, *path)
    notes += _direction_notes(found, macro)
    short, periodic = _mode(found.short_wave), float(found.periodic)
    return Stability(critical, macro, short, periodic, tuple(notes), yielding=yielding)
