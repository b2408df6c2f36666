"""The curve command."""

from functools import partial
from typing import Annotated

import numpy as np
import typer

import lattice_jax as lj
from lattice_jax.cli.report import Report
from lattice_jax.cli.run import Grid, Run, command, table
from lattice_jax.cli.statics import stability_lines
from lattice_jax.files.output import as_arrays, as_table

_LISTED = 12


@partial(command, deforms=True)
def curve(
    run: Run,
    points: Annotated[int, typer.Option(help="Multipliers along the path.")] = 60,
    grid: Grid = None,
) -> Report:
    """Stress against strain as the cell deforms, with its instabilities, and an animation."""
    run.will_write("curve.npz", "curve.csv", "curve.gif", figures=["curve"])
    run.compile_quickly(grid)
    lattice = run.cell.lattice
    found = lj.load_curve(lattice, points, grid)
    arrays = {name: getattr(found, name) for name in ("multiplier", "stretch", "stress", "strain")}
    upper = np.triu_indices(len(lattice.basis))
    header = [
        "multiplier",
        "stress",
        "strain",
        *(f"U{i + 1}{j + 1}" for i, j in np.transpose(upper)),
    ]
    columns = found.multiplier, found.stress, found.strain, found.stretch[:, *upper]
    rows = np.column_stack(columns).tolist()
    listed = np.unique(np.linspace(0, points - 1, _LISTED).round().astype(int))
    shown = [[*rows[row][:2], *np.round(rows[row][2:], 14)] for row in listed]
    files = {
        "curve.npz": as_arrays(**arrays, nodes=found.shapes.nodes, rods=found.shapes.rods),
        "curve.csv": as_table(header, rows),
    }
    return Report(
        arrays | found.stability.to_dict(),
        [*stability_lines(found.stability), "", *table(header, shown)],
        {"curve": lambda: lj.plot.curve_summary(lattice, found)},
        files,
        found.stability.notes,
        extras={"curve.gif": lambda file: lj.plot.animate_curve(lattice, found, file)},
    )
