"""What a command has found, and how it is written: the results first, and then the figures."""

import dataclasses
import io
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

from lattice_jax.files.destination import RESULT, Destination
from lattice_jax.files.output import Writer, as_bytes, as_text, json_text

if TYPE_CHECKING:
    from lattice_jax.model.naming import Model

INTERRUPTED = 130  # The exit code by which a shell reports Ctrl-C.
_FIGURE_KINDS = "png", "svg"


@dataclasses.dataclass
class Report:
    """A command's result. Its files and figures are only made if there is a folder for them."""

    data: dict[str, Any]
    summary: list[str]
    figures: Mapping[str, Callable[[], Any]] = dataclasses.field(default_factory=dict)
    files: Mapping[str, Writer] = dataclasses.field(default_factory=dict)
    notes: Sequence[str] = ()
    exit_code: int = 0
    # Files that take further work, such as animations. Like figures, they follow the results.
    extras: Mapping[str, Writer] = dataclasses.field(default_factory=dict)
    unfinished: bool = False  # Whether its checkpoint is still needed.
    model: "Model | None" = None  # By default, that of the file's lattice.

    def json(self, notes: list[str]) -> str:
        named = {"model": self.model} if self.model else {}
        return json_text({**self.data, **named, "warnings": notes})


def figure_names(figures: Iterable[str]) -> list[str]:
    return [f"{name}.{kind}" for name in figures for kind in _FIGURE_KINDS]


def _contents(*writers: Writer) -> list[bytes]:
    buffers = [io.BytesIO() for _ in writers]
    for write, buffer in zip(writers, buffers, strict=True):
        write(buffer)
    return [buffer.getvalue() for buffer in buffers]


def _pictures(draw: Callable[[], Any], model: "Model | None") -> list[bytes]:
    from lattice_jax.plot.style import final_writers, name_model

    figure = draw()
    if model:
        name_model(figure, model)
    return _contents(*final_writers(figure, _FIGURE_KINDS))


def _write_figures(destination: Destination, report: Report, notes: list[str]) -> None:
    """Write each extra and each figure by itself. One that fails becomes a note."""
    jobs: list[tuple[list[str], Callable[[], list[bytes]]]] = []
    for name, write in report.extras.items():
        jobs.append(([name], partial(_contents, write)))
    for name, draw in report.figures.items():
        jobs.append((figure_names([name]), partial(_pictures, draw, report.model)))
    # An earlier run's figure must not be left beside the new results.
    destination.remove(name for names, _ in jobs for name in names)
    for names, make in jobs:
        try:
            contents = make()
        except KeyboardInterrupt:
            notes.append(f"the results are written, but Ctrl-C stopped the work at {names[0]}")
            report.exit_code = INTERRUPTED
            return
        except Exception as error:  # Whatever is wrong with a figure, the results stand.
            notes.append(f"the results are written, but {names[0]} could not be made: {error}")
        else:
            destination.write(dict(zip(names, map(as_bytes, contents), strict=True)))


def write_report(destination: Destination, report: Report, notes: list[str]) -> None:
    """Write the results, and then the figures. The `notes` grow by the warnings about those."""
    destination.write({**report.files, RESULT: as_text(report.json(notes))})
    count = len(notes)
    _write_figures(destination, report, notes)
    if len(notes) > count:
        destination.write({RESULT: as_text(report.json(notes))})
