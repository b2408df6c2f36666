"""Commands at the two ends of a design: import, explore and export."""

import contextlib
import io
import re
import sys
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

import lattice_jax as lj
from lattice_jax.cli.report import Report, figure_names, write_report
from lattice_jax.cli.run import Force, Run, command, complain, number, reporting, table
from lattice_jax.errors import InputError
from lattice_jax.files.destination import RESULT, Destination
from lattice_jax.files.output import as_text, json_text


def _numbers(option: str, text: str | None) -> list[float] | None:
    """A list of numbers, separated by commas, semicolons, spaces or an x, in brackets or not."""
    from lattice_jax.files.schema import constant

    if text is None:
        return None
    text = re.sub(r"[\[\]]", "", text).strip()
    parts = re.split(r"[,;]|(?<=[\d.])(?:\s+(?=[-+]?[\d.])|\s*[xX×]\s*)", text)
    return [constant(part, option) for part in parts]


def _sizes(option: str, texts: list[str] | None) -> dict[str, float]:
    from lattice_jax.files.schema import constant

    pairs = [text.rpartition("=") for text in texts or ()]
    sizes = {layer.strip(): constant(value, option) for layer, _, value in pairs}
    if len(sizes) < len(pairs):
        raise InputError(f"{option} is given twice; write LAYER=SIZE for one layer's own")
    return sizes


def _number(help: str) -> Any:
    return typer.Option(help=help, show_default=False)


Sizes = Annotated[
    list[str] | None,
    typer.Option(
        metavar="[LAYER=]SIZE",
        help="The size of all rods, or of those of one layer or colour. Repeat it for more layers.",
    ),
]


def import_drawing(
    drawing: Annotated[
        Path,
        typer.Argument(
            metavar="DRAWING",
            help="DXF, SVG, Abaqus .inp, OBJ, 3MF, .ltcx, .lat, a line mesh, or a table.",
        ),
    ],
    struts: Annotated[
        Path | None,
        typer.Argument(metavar="[STRUTS]", help="The table of struts, if it is a file of its own."),
    ] = None,
    thickness: Sizes = None,
    radius: Sizes = None,
    basis: Annotated[
        str | None,
        typer.Option(
            help='The lattice vectors, as in "1,0; 0.5,0.866". By default, the period found.'
        ),
    ] = None,
    smallest: Annotated[
        bool, typer.Option("--smallest", help="Take the smallest cell that repeats.")
    ] = False,
    part: Annotated[
        bool, typer.Option("--part", help="Read one finite part, and look for no period.")
    ] = False,
    outlines: Annotated[
        bool | None,
        typer.Option(
            "--outlines/--centre-lines",
            help="What the drawing holds, where it could be either.",
            show_default=False,
        ),
    ] = None,
    entry: Annotated[
        str | None, typer.Option(metavar="NAME", help="The entry to take from a catalogue.")
    ] = None,
    young: Annotated[
        float | None, _number("Young's modulus; by default 1, or an .inp file's own.")
    ] = None,
    poisson: Annotated[float | None, _number("Poisson's ratio; by default 0.3.")] = None,
    yield_stress: Annotated[float | None, _number("Yield stress; by default none.")] = None,
    depth: Annotated[
        float | None,
        _number("Depth of rectangular rods; by default plane stress, or in space square."),
    ] = None,
    density: Annotated[float | None, _number("Density of the material; by default 1.")] = None,
    stress: Annotated[
        str | None,
        typer.Option(help='The mean stress, or its diagonal; by default "0,-1" or "0,0,-1".'),
    ] = None,
    deform: Annotated[
        bool | None,
        typer.Option(
            "--deform/--no-deform", help="Write this choice into the load.", show_default=False
        ),
    ] = None,
    tolerance: Annotated[
        float | None,
        _number("How closely rods follow a curve; by default 0.001 of the cell's size."),
    ] = None,
    snap: Annotated[
        float | None,
        _number("Line ends this near are joined; by default up to 0.005 of the cell's size."),
    ] = None,
    join: Annotated[bool, typer.Option(help="Join rods that cross, or end on another.")] = True,
    ignore: Annotated[
        list[str] | None, typer.Option(metavar="LAYER", help="Leave out a layer or colour.")
    ] = None,
    json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", help="Folder for the cell file, and its figure over the drawing."
        ),
    ] = None,
    force: Force = False,
) -> None:
    """Print the cell file of a drawing: of one cell or a patch, in centre lines or outlines."""
    with reporting() as notes:
        sources = [drawing, struts] if struts else [drawing]
        destination = Destination(out, "import", force, sources) if out else None
        if destination:
            destination.claim("cell.toml", *figure_names(["import"]), RESULT)
        found = lj.import_drawing(
            drawing,
            struts,
            thickness=_sizes("--thickness", thickness),
            radius=_sizes("--radius", radius),
            basis=_numbers("--basis", basis),
            young=young,
            poisson=poisson,
            yield_stress=yield_stress,
            depth=depth,
            density=density,
            stress=_numbers("--stress", stress),
            deform=deform,
            tolerance=tolerance,
            snap=snap,
            join_crossings=join,
            ignore=ignore or (),
            smallest=smallest,
            outlines=outlines,
            entry=entry,
            part=part,
        )
        text = found.cell.to_toml()
        cell = found.cell.joined
        counts = {"nodes": len(cell.nodes), "rods": len(cell.axial), "basis": cell.basis}
        counts["mismatch"] = found.mismatch

        def figure() -> Any:
            return lj.plot.over_drawing(found, lj.plot.panels(size=(6, 6))[1][0]).figure

        data = {"text": text, **counts, "steps": found.steps}
        report = Report(data, [], {"import": figure}, {"cell.toml": as_text(text)})
        for step in found.steps:
            complain("import", step)
        if destination:
            write_report(destination, report, notes)
            complain("import", f"written to {out}: {', '.join(destination.written)}")
        if isinstance(sys.stdout, io.TextIOWrapper):  # A cell file is UTF-8 on any system.
            sys.stdout.reconfigure(encoding="utf-8")
        print(report.json(notes) if json else text, end="")
    raise typer.Exit(report.exit_code)


@partial(command, takes_parts=True)
def export(
    run: Run,
    to: Annotated[
        Path | None, typer.Option(metavar="PATH", help="Ends in .stl, .3mf, .dxf, .svg or .inp.")
    ] = None,
    cells: Annotated[
        str | None,
        typer.Option(
            help="Cells along each lattice vector, as in 6x4; by default the specimen, or 1."
        ),
    ] = None,
    plates: Annotated[
        float,
        typer.Option(metavar="THICKNESS", help="Add plates on the platens, or the loaded faces."),
    ] = 0.0,
    scale: Annotated[float, typer.Option(help="Millimetres in one unit of the file.")] = 1.0,
    origin: Annotated[
        str | None, typer.Option(help='The corner of the block: "0,0" by default.')
    ] = None,
    elements: Annotated[int, typer.Option(help="Beam elements for each rod of an .inp job.")] = 10,
    seed: Annotated[int, typer.Option(help="Chooses the flaws in a specimen's job.")] = 0,
) -> Report:
    """Write the specimen or a block of cells as a solid, an outline, or a CalculiX job."""
    from lattice_jax.model.naming import model_of

    if to is None:
        raise InputError("say where to write by --to PATH, as in --to part.stl")
    run.will_write(figures=[] if to.suffix.lower() == ".inp" else ["preview"], in_use=[to])
    counts = _numbers("--cells", cells) or []
    whole: Any = [int(n) if n.is_integer() else n for n in counts]
    part = lj.export(
        run.cell,
        to,
        whole[0] if len(whole) == 1 else whole or None,
        plates=plates,
        scale=scale,
        origin=_numbers("--origin", origin),
        elements=elements,
        seed=seed,
        force=run.force,
    )
    facts = {name: x for name, x in vars(part).items() if x is not None and name != "shape"}
    size = " × ".join(map(number, part.size))
    if not part.elements:
        size += " mm"
    rows = [[name, f"{x:,}" if isinstance(x, int) else x] for name, x in list(facts.items())[2:]]
    summary = [f"Written to {part.path}: {size}.", *table(["", ""], rows)]
    figures = {"preview": lambda: lj.plot.part(part, lj.plot.panels(size=(6, 6))[1][0]).figure}
    model = model_of(run.cell.lattice)
    if not counts and run.cell.entry.specimen is not None:
        model = model._replace(deform=True)  # A specimen is tested as it deforms.
    data = facts | {"path": str(part.path)}
    return Report(data, summary, figures if part.shape else {}, model=model)


@partial(command, takes_parts=True)
def explore(
    run: Run,
    port: Annotated[int, typer.Option(help="Local port of the page; by default a free one.")] = 0,
    browser: Annotated[bool, typer.Option(help="Open the page.")] = True,
) -> Report:
    """Open a local web page with a slider for each parameter."""
    if run.out:
        raise InputError("explore writes nothing to --out; the page's button saves the cell file")
    with contextlib.suppress(KeyboardInterrupt), lj.explore(run.cell, port, browser) as page:
        line = json_text({"url": page.url}) if run.json else f"{page.url}\n"
        print(line, end="", flush=True)
        print("The page is at that address, until Ctrl-C.", file=sys.stderr, flush=True)
        page.wait()
    raise typer.Exit
