"""What the page shows of a cell, as plain data."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lattice_jax.buckling.modes import critical_shape
from lattice_jax.buckling.report import Stability, load_rows, report_and_shape
from lattice_jax.buckling.surface import buckling_surface
from lattice_jax.errors import collected_warnings
from lattice_jax.files.cell import CellFile
from lattice_jax.files.expressions import folded, names_in, resolve
from lattice_jax.model.lattice import Lattice
from lattice_jax.model.naming import model_of
from lattice_jax.model.transform import thicknesses
from lattice_jax.model.unknowns import PLANE
from lattice_jax.paths.equilibrium import Configuration
from lattice_jax.paths.follow import state_from
from lattice_jax.paths.shapes import shape_of
from lattice_jax.plot.cells import legible_across, square_of
from lattice_jax.plot.drawing import Drawing, drawing, wave_motion
from lattice_jax.plot.space import legible_rods, placed, plane_in_box
from lattice_jax.waves.brillouin import band_path
from lattice_jax.waves.dispersion import bands

_POINTS = slice(None, None, 2)  # Every other one of a rod's 21 points is sent.
_WIDEST = 0.04  # No rod is drawn wider than this share of half the view, or it would hide the mode.
_BANDS, _PATH = 6, 80
_ANGLE_REACH = 45.0
_NOT_NEGATIVE = ("kappa", "rotary")  # These parameters of presets cannot be negative.


def sliders(cell: CellFile) -> list[dict[str, Any]]:
    """The bounds of a design where there are some, and else a range about each value."""
    entry, found = cell.entry, []
    bounds = {
        resolve(k, cell.parameters, "parameter"): x
        for k, x in (entry.design.vary if entry.design else {}).items()
    }
    stress = cell.stress()
    loads = {
        n
        for row in (entry.load.stress if entry.load else ())
        for x in row
        for n in names_in(x, cell.parameters)
    }
    for name, value in cell.parameters.items():
        if name in bounds:
            ends = bounds[name]
        elif folded(name).endswith("deg"):
            ends = value - _ANGLE_REACH, value + _ANGLE_REACH
        elif name in loads and np.any(stress):
            reach = 2 * (abs(value) or float(np.abs(stress).max()))
            ends = -reach, reach
        elif value:
            ends = (value / 4, 2 * value) if value > 0 else (2 * value, 0.0)
        else:
            ends = 0.0 if entry.preset and name in _NOT_NEGATIVE else -1.0, 1.0
        found.append(
            {"name": name, "value": value, "low": min(*ends, value), "high": max(*ends, value)}
        )
    return found


def _scene(lattice: Lattice, report: Stability, shape: Configuration | None) -> dict[str, Any]:
    """Rods about the origin, in units of the view's half width."""
    critical, dimension = report.critical, lattice.space.dimension
    load = critical.multiplier if np.isfinite(critical.multiplier) else 0.0
    state = state_from(lattice, load, shape)
    drawn = Drawing(*shape_of(state))
    if dimension == 2:
        cells, centre, half = square_of(drawn.lattice, legible_across(drawn.lattice, 6))
        count = len(drawn.visible)
        cells, rods = cells.repeat(count, axis=0), np.tile(drawn.visible, len(cells))
        is_seen = (np.abs(placed(drawn, cells, rods) - centre) < 1.1 * half).all(axis=2).any(axis=1)
        cells, rods = cells[is_seen], rods[is_seen]
    else:
        cells, rods = legible_rods(drawn)
    lines = placed(drawn, cells, rods)
    if dimension == 3:
        limits = np.column_stack([lines.min(axis=(0, 1)), lines.max(axis=(0, 1))])
        centre = limits.mean(axis=1)
        half = 0.55 * np.linalg.norm(np.ptp(limits, axis=1))
    moved = lines
    if critical.eta is not None:
        mode = critical_shape(state, report)
        size = 0.18 * drawn.mean_length
        moved = lines + size * wave_motion(mode.rods, mode.eta, cells, rods)
    elif load:
        lines = placed(drawing(lattice), cells, rods)
    tied = (
        report.macro.bands[:2]
        if critical.kind == "macro" and not report.macro.every_direction
        else ()
    )
    shapes = [
        np.outer([-2, 2], [-band.normal[1], band.normal[0]])
        if dimension == 2
        else (plane_in_box(np.array(band.normal), limits) - centre) / half
        for band in tied
    ]
    return {
        "rest": ((lines[:, _POINTS] - centre) / half).round(4),
        "moved": ((moved[:, _POINTS] - centre) / half).round(4),
        "widths": np.minimum(thicknesses(drawn.lattice)[rods] / half, _WIDEST).round(5),
        "signs": drawn.signs[rods],
        "bands": shapes,
    }


def state(cell: CellFile) -> dict[str, Any]:
    with collected_warnings() as notes:
        lattice = cell.lattice
        if lattice.is_part:  # Its test is all that the page shows of it.
            return {"model": str(model_of(lattice)), "warnings": notes}
        # `stability` is not used, because it would analyse the other model too, and a cell that is
        # not padded is quicker once it is compiled.
        report, shape = report_and_shape(lattice, None, sizes=())
        scene = _scene(lattice, report, shape)
    return {
        "multiplier": report.critical.multiplier,
        "kind": report.critical.kind,
        "eta": report.critical.eta,
        "loads": load_rows(report),
        "model": str(model_of(lattice)),
        "warnings": [*notes, *report.notes],
        "scene": scene,
    }


def surface(lattice: Lattice, eta: Sequence[float] | None) -> dict[str, Any]:
    """In space, the layer of the zone through the critical wave vector `eta`."""
    axis = np.linspace(-np.pi, np.pi, 25 if len(lattice.nodes) <= 12 else 13)
    layer = [float((eta or [0.0] * 3)[2])] if lattice.space is not PLANE else []
    points = np.stack(np.meshgrid(axis, axis, *([x] for x in layer)), axis=-1).reshape(
        len(axis), len(axis), -1
    )
    # The origin would compile a search of its own, and has no one value.
    points[len(axis) // 2, len(axis) // 2, :2] = 0.02, 0.01
    values = buckling_surface(lattice, points)
    return {"axis": axis, "values": values, "layer": layer}


def band_diagram(lattice: Lattice, load: float) -> dict[str, Any]:
    along = band_path(lattice, None, _PATH)
    # The number of points changes with the basis, and each new one would be compiled.
    padded = np.pad(along.eta, [(0, -len(along.eta) % (2 * _PATH)), (0, 0)], mode="edge")
    omega = np.asarray(bands(lattice, padded, _BANDS, load))[: len(along.eta)]
    return {
        "distance": along.distance,
        "omega": omega.T,
        "labels": along.labels,
        "corners": along.corners,
    }
