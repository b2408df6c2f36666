"""The `lattice-jax` program."""

import gc
import io
import sys
from pathlib import Path
from typing import Annotated

import typer

import lattice_jax as lj
from lattice_jax.cli import compress, curve, design, exchange, response, statics, surveys, waves
from lattice_jax.cli.run import Force, reporting, table
from lattice_jax.files.destination import Destination
from lattice_jax.files.output import as_text, json_text

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _version(wanted: bool) -> None:
    if wanted:
        print(lj.__version__)
        raise typer.Exit


@app.callback()
def introduction(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Design how a periodic lattice of prestressed elastic rods becomes unstable.

    Exit codes: 0 done, 1 a solver did not converge, 2 bad input, 3 design not met.
    """


@app.command()
def example(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]")] = None,
    json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Also write the example there.")
    ] = None,
    force: Force = False,
) -> None:
    """List the packaged examples, or print one."""
    from lattice_jax.files.examples import examples

    if name is None:
        listing = "\n".join(table(["", ""], list(examples().items()))) + "\n"
        print(json_text({"examples": examples()}) if json else listing, end="")
        return
    with reporting():
        path = lj.example_path(name)
        text = path.read_text(encoding="utf-8")
        if out:
            destination = Destination(out, "example", force)
            destination.claim(path.name)
            destination.write({path.name: as_text(text)})
    print(json_text({"name": path.stem, "text": text}) if json else text, end="")


for _command in (
    statics.show,
    statics.homogenize,
    statics.stability,
    curve.curve,
    compress.compress,
    statics.sensitivity,
    design.design,
    surveys.domain,
    waves.bands,
    waves.scan,
    response.response,
    surveys.sweep,
    surveys.scatter,
    exchange.export,
    exchange.explore,
):
    app.command()(_command)
app.command("import")(exchange.import_drawing)


def run() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # A name that the terminal cannot show must not cost the result.
            stream.reconfigure(errors="backslashreplace")
    # Importing and tracing make millions of lasting objects, which the collector would keep
    # revisiting, and again at exit.
    gc.set_threshold(200_000, 20, 100)
    try:
        app(prog_name="lattice-jax")
    finally:
        gc.freeze()
