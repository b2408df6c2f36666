"""The response command."""

import functools
import math
import re
from typing import Annotated, Any, Literal

import numpy as np
import typer

import lattice_jax as lj
from lattice_jax.cli.progress import status
from lattice_jax.cli.report import Report
from lattice_jax.cli.run import Run, command, number
from lattice_jax.errors import InputError
from lattice_jax.files.output import as_arrays


def _sites(lattice: "lj.Lattice", places: list[str]) -> tuple["lj.Lattice", list[str]]:
    """The nodes that `places` name, in a lattice that has a node at each rod's midpoint named."""
    from lattice_jax.files.expressions import resolve

    nodes = {}
    for place in dict.fromkeys(places):
        if rod := re.fullmatch(r"rod:([0-9]{1,9})", place.lower()):
            if not 1 <= int(rod[1]) <= len(lattice.axial):
                raise InputError(f"--at {place}: there is no such rod; `show` lists them")
            lattice = lj.subdivide(lattice, [int(rod[1]) - 1])
            nodes[place] = lattice.node_names[-1]
        else:
            nodes[place] = resolve(place, lattice.node_names, "node")
    return lattice, [nodes[place] for place in places]


def _source(
    lattice: "lj.Lattice",
    kind: str,
    nodes: list[str],
    direction: float | None,
    span: tuple[int, int],
    load: float,
) -> Any:
    if len(nodes) > (2 if kind == "quadrupole" else 1):
        raise InputError(f"--at is given too often for a {kind}")
    if kind == "quadrupole":
        if direction is not None:
            raise InputError(
                "--direction does not apply to a quadrupole, which acts along the basis"
            )
        return lj.quadrupole(lattice, nodes[0], nodes[-1], load=load)
    if kind == "dipole":
        return lj.dipole(lattice, span, nodes[0], direction, load=load)
    return lj.point_force(lattice, 90.0 if direction is None else direction, nodes[0])


def _multiplier(load: float | None, fraction: float | None, critical: float) -> float:
    if fraction is None:
        return 1.0 if load is None else load
    if math.isinf(critical):
        raise InputError(
            "--fraction needs a critical load, but the lattice never buckles; use --load"
        )
    return fraction * critical


@command
def response(
    run: Run,
    source: Annotated[
        Literal["force", "dipole", "quadrupole"],
        typer.Option(help="The kind of source. Its forces have unit size."),
    ] = "dipole",
    omega: Annotated[float, typer.Option(help="Angular frequency; 0 is static.")] = 0.0,
    damping: Annotated[float, typer.Option(help="Turns omega into omega (1 + i damping).")] = 0.0,
    window: Annotated[int, typer.Option(help="Cells along each side of the maps.")] = 101,
    load: Annotated[
        float | None, typer.Option(help="Multiplier of the preloads; 1 by default.")
    ] = None,
    fraction: Annotated[
        float | None, typer.Option(help="The load as a fraction of the critical one.")
    ] = None,
    at: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NODE|rod:N", help="A node or a rod's midpoint; a quadrupole takes two."
        ),
    ] = None,
    direction: Annotated[
        float | None, typer.Option(help="Direction of the forces, in degrees.")
    ] = None,
    span: Annotated[tuple[int, int], typer.Option(help="The cell of a dipole's second force.")] = (
        1,
        1,
    ),
    patch: Annotated[
        bool, typer.Option("--patch", help="A clamped patch, not the infinite lattice.")
    ] = False,
    animate: Annotated[
        bool, typer.Option("--animate", help="Also write a GIF of one period.")
    ] = False,
) -> Report:
    """The field of a point force, dipole or quadrupole: the lattice beside its continuum."""
    if load is not None and fraction is not None:
        raise InputError("give --load or --fraction, not both")
    if animate and not (run.out and omega > 0):
        raise InputError("--animate needs --out, and an --omega above zero")
    if window < 5:
        raise InputError("--window must be at least 5")
    animations = ["response.gif"] if animate else []
    run.will_write("response.npz", *animations, figures=["response"])
    lattice, nodes = _sites(run.cell.lattice, at or [run.cell.lattice.node_names[0]])
    place = functools.partial(_source, lattice, source, nodes, direction, span)
    place(0.0)  # Bad options are refused here, before the long search.
    with status("response: finding the critical load") as show:
        report = lj.stability(run.cell.lattice)
        load = _multiplier(load, fraction, report.critical.multiplier)
        if load >= report.critical.multiplier and not patch:
            raise InputError(
                f"the lattice buckles at multiplier {number(report.critical.multiplier)}, so at "
                f"{load:g} the infinite lattice has no decaying response; lower --load or "
                "--fraction, or use --patch"
            )
        show("response: solving")
        maps = lj.response_maps(lattice, place(load), window, omega, damping, load, patch=patch)
    bands = () if report.macro.every_direction else report.macro.bands
    predicted = [band.normal_deg for band in bands]
    measured = lj.measured_normals(maps)
    medium = "a clamped patch" if patch else "the infinite lattice"
    summary = [
        f"A {source} in {medium}, {window}×{window} cells, at load {number(load)} and angular "
        f"frequency {omega:g}.",
        f"Critical multiplier: {number(report.critical.multiplier)} ({report.critical.kind})",
        f"Estimated error of the lattice's field: {maps.error:.1e}",
        "The continuum is not stable at this load, and has no Green's function."
        if maps.continuum is None
        else f"Difference from the continuum, away from the source: {maps.difference:.2%}",
        *(
            f"Band normals {name}: {', '.join(f'{x:.1f}°' for x in angles) or 'none'}"
            for name, angles in (("predicted", predicted), ("seen in the field", measured))
        ),
    ]
    data = {
        "source": source,
        "load": load,
        "omega": omega,
        "damping": damping,
        "patch": patch,
        "critical": report.to_dict()["critical"],
        "difference": maps.difference,
        "error": maps.error,
        "predicted_normals_deg": predicted,
        "measured_normals_deg": measured,
    }

    continuum = np.full(maps.positions.shape, np.nan) if maps.continuum is None else maps.continuum
    eta, size = lj.spectrum(maps)
    files = {
        "response.npz": as_arrays(
            cells=maps.cells,
            positions=maps.positions,
            lattice=maps.displacement,
            continuum=continuum,
            transform_eta=eta,
            transform=size,
        )
    }
    figures = {"response": lambda: lj.plot.response_summary(maps, bands)}
    extras = dict.fromkeys(animations, lambda file: lj.plot.animate(maps, file))
    return Report(data, summary, figures, files, extras=extras)
