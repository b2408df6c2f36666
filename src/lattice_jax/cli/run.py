"""What all commands share: their options, progress, output and exit codes."""

import contextlib
import dataclasses
import functools
import inspect
import math
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import typer

import lattice_jax as lj
from lattice_jax.cli.report import Report, figure_names, write_report
from lattice_jax.errors import (
    ConvergenceError,
    InputError,
    LatticeWarning,
    collected_warnings,
    located,
)
from lattice_jax.files.destination import RESULT, Destination
from lattice_jax.files.output import Writer
from lattice_jax.runtime.cache import no_cache, use_cache
from lattice_jax.runtime.compiler import check_device, choose_device, prepare_xla, unoptimized
from lattice_jax.runtime.hosts import join_hosts
from lattice_jax.runtime.lazy import jax

if TYPE_CHECKING:
    from lattice_jax.files.cell import CellFile

NOT_CONVERGED, BAD_INPUT, NOT_MET = 1, 2, 3

Grid = Annotated[
    int | None,
    typer.Option(help="Wave vectors along each axis of the zone; by default 64, or 16 in space."),
]
Load = Annotated[
    float | None,
    typer.Option(help="Multiplier of the file's load; by default 1, or 0 if the cell fails first."),
]
Count = Annotated[int, typer.Option(help="Number of bands.")]
Hertz = Annotated[bool, typer.Option("--hertz", help="Give omega / 2 pi, not angular frequencies.")]
Tests = Annotated[
    bool, typer.Option("--specimen/--no-specimen", help="Also test the file's [specimen].")
]
Resume = Annotated[bool, typer.Option("--resume", help="Continue from the checkpoint in --out.")]
Force = Annotated[
    bool, typer.Option("--force", help="Also replace files that were edited, or written by others.")
]


_SMALL_CELL = 16  # Nodes, with those of solid joints.


def _machine(help: str, *names: str, **options: Any) -> Any:
    return typer.Option(*names, help=help, rich_help_panel="Machine", **options)


@dataclasses.dataclass
class Run:
    """The fields are the options that every command takes."""

    file: Annotated[Path, typer.Argument(help="A cell file, TOML or JSON.", metavar="FILE")]
    settings: Annotated[
        list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="Change a parameter.")
    ] = None
    json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Folder for figures and arrays.")
    ] = None
    force: Force = False
    deform: Annotated[
        bool | None,
        typer.Option(
            "--deform/--no-deform",
            help="Follow the cell as it deforms, or freeze its geometry. By default it deforms.",
            show_default=False,
        ),
    ] = None
    device: Annotated[str | None, _machine("cpu or gpu; by default JAX's choice.")] = None
    no_cache: Annotated[
        bool, _machine("Do not keep compiled code.", "--no-cache", envvar="LATTICE_JAX_NO_CACHE")
    ] = False
    distributed: Annotated[
        bool, _machine("Join the other tasks of a Slurm or MPI job.", "--distributed")
    ] = False
    coordinator: Annotated[str | None, _machine("Address of process 0.", metavar="HOST:PORT")] = (
        None
    )
    processes: Annotated[int | None, _machine("Number of processes.")] = None
    process_id: Annotated[int | None, _machine("This process's number, from 0.")] = None

    def __post_init__(self) -> None:
        self.cleanup = contextlib.ExitStack()
        self.command = ""
        self.destination: Destination | None = None
        self._checkpoint: Any = None

    @functools.cached_property
    def cell(self) -> "CellFile":
        from lattice_jax.files.schema import constant

        values = {}
        for setting in self.settings or ():
            name, equals, value = setting.partition("=")
            if not equals or not name.strip():
                raise InputError(f"--set {setting}: write NAME=VALUE")
            values[name.strip()] = constant(value.strip().strip("\"'"), f"--set {name.strip()}")
        cell = lj.open_cell(self.file).at(values)
        if self.deform is None:
            return cell
        return cell.deforming() if self.deform else cell.frozen()

    def compile_quickly(self, grid: int | None = None) -> None:
        """For one analysis of a small plane cell, compiling takes far longer than running."""
        lattice = self.cell.lattice
        if lattice.space.dimension == 2 and len(lattice.nodes) <= _SMALL_CELL and grid is None:
            self.cleanup.enter_context(unoptimized())

    def multiplier(self, load: float | None) -> float:
        """The `Load` option. By default it is the file's own load, if the cell can bear that."""
        from lattice_jax.paths.follow import PathEndError, state_at
        from lattice_jax.solvers.status import warn

        if load is not None:
            return load
        try:
            state_at(self.cell.lattice, 1.0)
        except PathEndError as error:
            warn(f"{error}. So these results are for the unloaded cell; choose a load by --load")
            return 0.0
        return 1.0

    def start(self) -> None:
        prepare_xla()
        (no_cache if self.no_cache else use_cache)()
        if self.device:
            choose_device(self.device)
        if self.distributed or (self.coordinator, self.processes, self.process_id) != (None,) * 3:
            # The library that connects the processes prints to standard output, which is reserved
            # for the result.
            sys.stdout = open(os.dup(1), "w", encoding="utf-8")  # noqa: SIM115
            os.dup2(2, 1)
            join_hosts(self.coordinator, self.processes, self.process_id, _give_up)
        if self.device:
            check_device(self.device)
        # The cell is built now, so that a bad one is refused before any folder is made.
        self.cell.lattice  # noqa: B018

    def will_write(
        self, *files: str, figures: Sequence[str] = (), in_use: Sequence[Path] = ()
    ) -> None:
        """Each command calls this before it computes, with all that --out may get."""
        if self.out:
            self.destination = Destination(self.out, self.command, self.force, [self.file, *in_use])
            self.destination.claim(*files, *figure_names(figures), RESULT)

    def write_at_once(self, files: Mapping[str, Writer]) -> None:
        """Write a costly result before the work that follows it, which could fail."""
        if self.destination and not jax.process_index():
            self.destination.write(files)

    def journal(self, resume: bool) -> Any:
        if self.out is None:
            if resume:
                raise InputError("--resume needs the --out folder of the interrupted run")
            return None
        self._checkpoint = self.cleanup.enter_context(
            lj.Checkpoint(self.out / "checkpoint", resume)
        )
        return self._checkpoint

    def finish(self, report: Report, notes: list[str]) -> None:
        if jax.process_index():
            return
        from lattice_jax.model.naming import model_of

        report.model = report.model or model_of(self.cell.lattice)
        summary = [*report.summary, "", str(report.model)]
        if self._checkpoint and self._checkpoint.replayed:
            print(
                f"resumed: {self._checkpoint.replayed} steps came from the checkpoint",
                file=sys.stderr,
            )
        if self.destination:
            write_report(self.destination, report, notes)
            summary += ["", f"Written to {self.out}: {', '.join(self.destination.written)}"]
            if self._checkpoint and not report.unfinished:
                self._checkpoint.discard()
        print(report.json(notes) if self.json else "\n".join(summary) + "\n", end="", flush=True)


def complain(kind: str, message: object) -> None:
    text = "".join(
        letter if letter.isprintable() else repr(letter)[1:-1] for letter in str(message)
    )
    print(f"{kind}: {text}", file=sys.stderr)


def _give_up(reason: str) -> None:
    complain("error", reason)
    sys.stderr.flush()
    os._exit(BAD_INPUT)


@contextlib.contextmanager
def reporting() -> Iterator[list[str]]:
    """Errors become a line and an exit code. Warnings are gathered, and printed in the end."""
    notes = list[str]()
    try:
        with collected_warnings() as notes:
            # The warnings of libraries are of no use to someone at a prompt.
            warnings.simplefilter("ignore")
            warnings.simplefilter("always", LatticeWarning)
            yield notes
    except (InputError, ConvergenceError) as error:
        complain("error", error)
        raise typer.Exit(BAD_INPUT if isinstance(error, InputError) else NOT_CONVERGED) from None
    finally:
        for note in notes:
            complain("warning", note)


def command(
    function: Callable[..., Report], deforms: bool = False, takes_parts: bool = False
) -> Callable[..., None]:
    """Turn `function(run, own options)` into a command that also takes the options of `Run`.

    One that always `deforms` takes its cell as if `--deform` were given. Unless it
    `takes_parts`, a file without a period is refused.
    """
    shared = inspect.signature(Run).parameters
    declared = list(inspect.signature(function).parameters.values())[1:]

    def execute(**options: Any) -> None:
        run = Run(**{name: options.pop(name) for name in shared})
        run.command = function.__name__
        with reporting() as notes, run.cleanup:
            if deforms and run.deform is False:
                raise InputError(f"{run.command} follows the deformation, so it has no --no-deform")
            run.deform = deforms or run.deform
            run.start()
            if run.cell.is_part and not takes_parts:
                raise InputError(
                    f"{run.file}: {run.command} needs a periodic cell, and this file is a part, "
                    "since it has no `basis`. Test it by `compress`"
                )
            report = function(run, **options)
            notes += [note for note in report.notes if note not in notes]
            run.finish(report, notes)
        raise typer.Exit(report.exit_code)

    parameters = [*shared.values(), *declared]
    execute.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    execute.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    execute.__name__, execute.__doc__ = function.__name__, function.__doc__
    return execute


def number(value: float, digits: int = 6) -> str:
    return "none" if math.isnan(value) or math.isinf(value) else f"{value + 0.0:.{digits}g}"


def table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> list[str]:
    """Aligned lines of plain text; rich's tables would cut numbers short in a narrow terminal."""
    from rich.cells import cell_len

    cells = [list(header), *([x if isinstance(x, str) else number(x) for x in row] for row in rows)]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]
    padded = (
        [x + " " * (width - cell_len(x)) for x, width in zip(row, widths, strict=True)]
        for row in cells
    )
    return ["  " + "  ".join(row).rstrip() for row in padded if any(x.strip() for x in row)]


def spaced_values(option: str, text: str, example: str) -> tuple[str, Any]:
    """The name and the values of NAME=LOW:HIGH:COUNT."""
    from lattice_jax.files.schema import constant
    from lattice_jax.runtime.memory import check_output

    with located(f"{option} {text}"):
        if not (parts := re.fullmatch(r"([^=]+)=([^:]+):([^:]+):\s*0*([1-9][0-9]{0,14})\s*", text)):
            raise InputError(f"write NAME=LOW:HIGH:COUNT, as in {example}")
        check_output("that many values", 16 * int(parts[4]))
        ends = constant(parts[2], "LOW"), constant(parts[3], "HIGH")
        return parts[1].strip(), np.linspace(*ends, int(parts[4]))


def numbered(name: str, count: int) -> list[str]:
    return [f"{name}{n}" for n in range(1, count + 1)]


def zone_text(grid: int, dimension: int) -> str:
    return "×".join([str(grid)] * dimension)
