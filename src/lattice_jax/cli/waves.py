"""Commands on Bloch waves: bands and scan."""

import re
from typing import TYPE_CHECKING, Annotated, Any, Literal

import numpy as np
import typer

import lattice_jax as lj
from lattice_jax.cli.progress import counting
from lattice_jax.cli.report import Report
from lattice_jax.cli.run import (
    Count,
    Grid,
    Hertz,
    Load,
    Resume,
    Run,
    command,
    number,
    numbered,
    table,
    zone_text,
)
from lattice_jax.errors import InputError
from lattice_jax.files.output import as_arrays, as_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_UNSTABLE = "some waves are unstable at this load; they are reported as negative frequencies"


def _unit(run: Run, hertz: bool) -> tuple[float, str, str]:
    """The factor on omega, the name of the result, and its unit if time is in seconds."""
    if not hertz:
        return 1.0, "Angular frequencies", "rad/s"
    run.cell.require_mass("a frequency in hertz")
    return 1 / (2 * np.pi), "Frequencies", "Hz"


def _stops(path: str, dimension: int) -> list[Any]:
    from lattice_jax.files.schema import constant

    stops: list[Any] = []
    for stop in re.sub(r"\s*,\s*", ",", path.replace(";", " ").replace("|", " | ")).split():
        if "," not in stop:
            stops += stop.split("-")
        elif len(parts := re.sub(r"^\((.*)\)$", r"\1", stop).split(",")) == dimension:
            stops.append([constant(part, "--path") for part in parts])
        else:
            form = ",".join(numbered("ETA", dimension))
            raise InputError(
                f"--path: '{stop}' must be a label or {form}; separate points by spaces"
            )
    return stops


@command
def bands(
    run: Run,
    count: Count = 6,
    load: Load = None,
    path: Annotated[
        str | None, typer.Option(help='Labels or wave vectors, as in "G X pi,pi/2"; | jumps.')
    ] = None,
    points: Annotated[int, typer.Option(help="Wave vectors along the path.")] = 200,
    hertz: Hertz = False,
) -> Report:
    """The band diagram (dispersion curves) along a path through the Brillouin zone."""
    run.will_write("bands.npz", "bands.csv", figures=["bands"])
    factor, title, unit = _unit(run, hertz)
    lattice = run.cell.lattice
    load = run.multiplier(load)
    along = lj.band_path(
        lattice, None if path is None else _stops(path, len(lattice.basis)), points
    )
    omega = np.asarray(lj.bands(lattice, along.eta, count, load))
    names = [f"band {n}" for n in range(1, count + 1)]
    shown = factor * omega
    corners = [
        [label, *shown[corner]] for label, corner in zip(along.labels, along.corners, strict=True)
    ]
    summary = [
        f"{title} ({unit}) at load {load:g}; the Bravais lattice is {along.bravais}.",
        "",
        *table(["", *names], corners),
    ]
    arrays = {**along._asdict(), "omega": omega, "load": load} | ({"hertz": shown} if hertz else {})
    rows = np.column_stack([along.distance, along.eta, shown])
    files = {
        "bands.npz": as_arrays(**arrays),
        "bands.csv": as_table(
            [
                "distance",
                *numbered("eta", len(lattice.basis)),
                *(f"{name} ({unit})" for name in names),
            ],
            rows.tolist(),
        ),
    }
    figures = {
        "bands": lambda: (
            lj.plot.band_diagram(
                lattice, along, omega, load, lj.plot.panels(size=(6, 4.6))[1][0], hertz=hertz
            ).figure
        )
    }
    return Report(arrays, summary, figures, files, [_UNSTABLE] if omega.min() < 0 else [])


@command
def scan(
    run: Run,
    quantity: Annotated[
        Literal["bands", "buckling"], typer.Option(help="What to compute.")
    ] = "bands",
    grid: Grid = None,
    count: Count = 6,
    load: Load = None,
    omega: Annotated[
        float | None,
        typer.Option(help="Also find the slowness contours at this angular frequency."),
    ] = None,
    resume: Resume = False,
    hertz: Hertz = False,
) -> Report:
    """Dispersion surfaces and complete gaps, or the buckling surface, over the whole zone."""
    from lattice_jax.buckling.report import direction_text
    from lattice_jax.waves.gaps import gap_grid

    lattice = run.cell.lattice
    is_bands = quantity == "bands"
    if hertz and not is_bands:
        raise InputError("--hertz does not apply to the buckling surface, which has no frequencies")
    wanted = {"scan.npz": True, "gaps.csv": is_bands, "slowness.npz": omega is not None}
    run.will_write(*filter(wanted.get, wanted), figures=["scan"])
    factor, title, unit = _unit(run, hertz)
    load = run.multiplier(load if is_bands or omega is not None else load or 1.0)
    contours = None if omega is None else lj.slowness_contours(lattice, omega, load)
    with counting("scan") as progress:
        result = lj.scan(
            lattice, grid, quantity, count, load, journal=run.journal(resume), progress=progress
        )
    values = {"omega" if is_bands else "multiplier": result.values}
    run.write_at_once({"scan.npz": as_arrays(eta_axis=result.axis, **values)})
    grid = len(result.axis)
    zone = tuple(range(result.dimension))
    least = result.values.min(axis=zone)
    greatest = result.values.max(axis=zone)
    on_grid = f"the {zone_text(grid, len(zone))} grid"
    data: dict[str, Any] = {
        "quantity": quantity,
        "grid": grid,
        "least": least,
        "greatest": greatest,
    }
    files = {}
    if is_bands:
        data["load"] = load
        data["gaps"] = gaps = lj.band_gaps(lattice, count, load, gap_grid(grid, len(zone)))
        summary = [f"{title} ({unit}) on {on_grid}, at load {load:g}:"]
        summary += table(
            ["band", "least", "greatest"],
            list(zip(range(1, count + 1), factor * least, factor * greatest, strict=True)),
        )
        header = ["above_band", f"lower ({unit})", f"upper ({unit})"]
        rows = [[gap.above_band, factor * gap.lower, factor * gap.upper] for gap in gaps]
        if hertz:
            edges = [dict(zip(("above_band", "lower", "upper"), row, strict=True)) for row in rows]
            data["hertz"] = {"least": factor * least, "greatest": factor * greatest, "gaps": edges}
        summary += (
            ["\nComplete gaps, refined off the grid:", *table(header, rows)]
            if gaps
            else ["\nNo complete gap among them."]
        )
        files["gaps.csv"] = as_table(header, rows)
    elif np.isinf(least):
        why = "The load path ends first" if lattice.deforms else "No rod is compressed"
        summary = [f"{why}: the lattice never buckles."]
    else:
        data["eta"] = eta = result.axis[
            list(np.unravel_index(result.values.argmin(), result.values.shape))
        ]
        summary = [
            f"On {on_grid} the multiplier runs from {number(least)}, at eta = "
            f"{direction_text(eta)}, to {number(greatest)}."
        ]
    if contours:
        curves = {
            f"{name}_{n}": curve
            for name in ("lattice", "continuum")
            for n, curve in enumerate(getattr(contours, name))
        }
        files["slowness.npz"] = as_arrays(omega=omega, **curves)
        data["slowness"] = contours

    def figure() -> "Figure":
        figure, axes = lj.plot.panels(1, 3 if contours else 2, {0: "3d"}, size=(4.6, 4.2))
        lj.plot.dispersion_surfaces(result, axes[0], count=count, hertz=hertz)
        lj.plot.zone_map(result, axes[1], hertz=hertz)
        if contours:
            lj.plot.slowness(contours, axes[2])
        return figure

    return Report(data, summary, {"scan": figure}, files, [_UNSTABLE] if least.min() < 0 else [])
