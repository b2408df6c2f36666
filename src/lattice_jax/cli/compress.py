"""The compress command."""

from functools import partial
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import typer

import lattice_jax as lj
from lattice_jax.cli.progress import progress_bar, status
from lattice_jax.cli.report import INTERRUPTED, Report
from lattice_jax.cli.run import NOT_CONVERGED, Run, command, number, table
from lattice_jax.errors import ConvergenceError, InputError, located
from lattice_jax.files.output import as_arrays, as_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from lattice_jax.parts.result import Compression

_LISTED = 11


def point_text(point: Any) -> str:
    return f"{number(point.stress)} at a strain of {number(point.strain)}"


def band_text(band: Any) -> str:
    from lattice_jax.buckling.report import direction_text

    if band is None:
        return "none: the deformation has not gathered in a narrow band"
    centre = ", ".join(number(x, 4) for x in band.centre)
    is_plane = len(band.normal) == 2
    lying = (
        f"inclination {band.inclination_deg:.1f}°"
        if is_plane
        else f"normal {direction_text(band.normal)}"
    )
    return f"{lying}, width {number(band.width, 3)}, through ({centre})"


def _summary(found: "Compression", rods: int) -> list[str]:
    first = found.first_instability
    touch = "none" if found.contact is None else f"at a strain of {number(found.contact, 4)}"
    listed = np.unique(np.linspace(0, len(found.strain) - 1, _LISTED).round().astype(int))
    in_part = ", tested only in part" if found.stopped else ""
    return [
        f"A specimen of {rods:,} rods{in_part}",
        f"Peak stress        {point_text(found.peak)}",
        f"First instability  {point_text(first) if first else 'none while elastic'}",
        f"Energy             {number(found.energy)}",
        f"Band               {band_text(found.localization)}",
        f"Contact            {touch}",
        "",
        *table(["strain", "stress"], [[found.strain[k], found.stress[k]] for k in listed]),
    ]


def _infinite_load(lattice: "lj.Lattice", specimen: "lj.Specimen") -> float | None:
    from lattice_jax.batch.infinite import infinite_lattice
    from lattice_jax.solvers.status import warn

    try:
        with status("compress: the infinite lattice's critical load, for the figure"):
            return infinite_lattice(lattice, specimen).critical
    except (InputError, ConvergenceError, KeyboardInterrupt) as error:
        warn(f"the figure lacks the infinite lattice's load: {str(error) or 'it was interrupted'}")
        return None


@partial(command, deforms=True, takes_parts=True)
def compress(
    run: Run,
    points: Annotated[int, typer.Option(help="Equal steps of strain.")] = 100,
    seed: Annotated[int, typer.Option(help="Seed of the flaws.")] = 0,
) -> Report:
    """Test the file's [specimen] through buckling, yield and collapse."""
    from lattice_jax.files.vtk import as_vtk
    from lattice_jax.parts import record
    from lattice_jax.parts.compress import known_test

    lattice = run.cell.lattice
    specimen = run.cell.specimen(seed=seed)
    run.will_write(
        "compress.csv", "compress.npz", "peak.vtk", "end.vtk", "compress.gif", figures=["compress"]
    )
    with progress_bar("compress") as progress, located(str(run.file)):
        found = known_test(lattice, specimen, points, progress=progress, survives_interrupt=True)
    shapes = found.shapes
    assert shapes
    exit_code = NOT_CONVERGED if found.stopped else 0
    if found.stopped and found.stopped.endswith(record.INTERRUPTED):
        exit_code = INTERRUPTED

    def figure() -> "Figure":
        is_wanted = found.peak.stress and exit_code != INTERRUPTED and not lattice.is_part
        critical = _infinite_load(lattice, specimen) if is_wanted else None
        return lj.plot.compression_summary(found, critical=critical)

    frames = {
        f"frame_{name}": np.array(x)
        for name, x in zip(shapes.last._fields, zip(*shapes.frames, strict=True), strict=True)
    }
    files = {
        "compress.csv": as_table(
            ["strain", "stress"], np.column_stack([found.strain, found.stress]).tolist()
        ),
        "compress.npz": as_arrays(
            strain=found.strain, stress=found.stress, thickness=shapes.thickness, **frames
        ),
        "peak.vtk": as_vtk(shapes, shapes.at_peak),
        "end.vtk": as_vtk(shapes, shapes.last),
    }
    return Report(
        found.to_dict(),
        _summary(found, int((shapes.in_joint == 0).sum())),
        {"compress": figure},
        files,
        [found.stopped] if found.stopped else [],
        exit_code,
        {"compress.gif": lambda file: lj.plot.animate_compression(found, file)},
        model=shapes.model,
    )
