"""Checkpoints: a run's problem as data, and the work that it has finished.

`problem.json` holds the problem. Each `steps-N.npz` holds some steps: their `tables`, and for step
number i the arrays `i/results/NAME` and `i/inputs/NAME`.
"""

import itertools
import json
import os
import time
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from lattice_jax.batch.identity import Data, check_same
from lattice_jax.batch.journal import Step
from lattice_jax.errors import InputError, LatticeWarning
from lattice_jax.files import checkpoint_format_1
from lattice_jax.files.output import as_arrays, as_text, json_text, write_files

FORMAT = 2
_PROBLEM = "problem.json"
_SEGMENTS = "steps-" + "[0-9]" * 8 + ".npz"
_SECONDS_BETWEEN_WRITES = 1.0


def _segment_name(number: int) -> str:
    return f"steps-{number:08d}.npz"


def _arrays(steps: list[Step]) -> dict[str, Any]:
    arrays: dict[str, Any] = {"format": FORMAT, "tables": [step.table for step in steps]}
    for number, step in enumerate(steps):
        arrays |= {f"{number}/results/{name}": x for name, x in step.results.items()}
        arrays |= {f"{number}/inputs/{name}": x for name, x in step.inputs.items()}
    return arrays


def _steps(arrays: Mapping[str, np.ndarray]) -> list[Step]:
    if arrays["format"] == 1:
        return checkpoint_format_1.steps(arrays)
    parts: list[dict[str, Any]] = [{"results": {}, "inputs": {}} for _ in arrays["tables"]]
    for key in [key for key in arrays if "/" in key]:
        number, part, name = key.split("/", 2)
        parts[int(number)][part][name] = arrays[key]
    if len(arrays) != arrays["entries"]:
        raise ValueError("some arrays are missing")
    return [Step(str(table), **part) for table, part in zip(arrays["tables"], parts, strict=True)]


def _read(path: Path) -> list[Step]:
    try:
        with path.open("rb") as file:
            return _steps(np.load(file))
    # What zipfile, zlib and NumPy raise depends on which byte is damaged.
    except Exception:
        raise InputError(
            f"the checkpoint is damaged at {path}; delete this file and the later ones to resume "
            "from before it"
        ) from None


class Checkpoint:
    """A folder in which a long run keeps its finished steps, so that it can be resumed.

    Use it in a `with` block, and pass it as the `journal` of `scan`, `sweep`, `scatter`, `optimize`
    or `front`.

    Args:
        folder: The folder.
        resume: If true, the run goes on from the steps found there, and a checkpoint of another
            problem is refused. If false, an unfinished checkpoint is moved aside.
    """

    def __init__(self, folder: str | os.PathLike[str], resume: bool = False) -> None:
        self.folder = Path(folder)
        self.resume = resume
        self.replayed = 0  # The number of stored steps that the run has taken.
        self._stored: list[Path] = []
        self._unsaved: list[Step] = []
        self._unsaved_problem = ""
        self._segments = 0
        self._saved_at = time.monotonic()
        self._writes = jax.process_index() == 0

    def _segment_paths(self) -> list[Path]:
        return sorted(self.folder.glob(_SEGMENTS))

    def _record(self) -> dict[str, Any] | None:
        """What `problem.json` holds, or None if that is not the record of a checkpoint."""
        try:
            record = json.loads((self.folder / _PROBLEM).read_bytes())
        except (OSError, ValueError, RecursionError):
            return None
        return record if isinstance(record, dict) and {"format", "problem"} <= {*record} else None

    def begin(self, run: str, problem: Data) -> None:
        problem = {"kind of run": run, **problem}
        self._unsaved_problem = json_text({"format": FORMAT, "problem": problem})
        if self.resume and (self.folder / _PROBLEM).exists():
            self._open(run, problem)
        elif self._writes:
            self._move_aside()
            self._stored, self._segments = [], 0
            self._save_problem()

    def _open(self, run: str, problem: Data) -> None:
        damaged = InputError(
            f"the checkpoint {self.folder / _PROBLEM} is damaged; run without resuming"
        )
        if (record := self._record()) is None:
            raise damaged
        self._segments = len(self._segment_paths())
        self._stored = [self.folder / _segment_name(number) for number in range(self._segments)]
        if record["format"] == 1:
            # Its record is replaced with the first new step, when the stored ones have passed.
            for path in self._stored[:1]:
                checkpoint_format_1.check_run(run, _read(path)[0])
            return
        if record["format"] != FORMAT:
            raise InputError(
                f"the checkpoint in {self.folder} has format {record['format']!r}, and this "
                f"release reads up to {FORMAT}"
            )
        try:
            check_same(dict(record["problem"]), problem)
        except InputError:
            raise
        except (TypeError, ValueError):
            raise damaged from None
        self._unsaved_problem = ""

    def _move_aside(self) -> None:
        """Move an unfinished checkpoint to a new folder. Any other files stay where they are."""
        record = self.folder / _PROBLEM
        segments = self._segment_paths()
        if not segments:
            if os.path.lexists(record) and self._record() is None:
                raise InputError(f"{record} is not a checkpoint's; move it, or use another folder")
            return
        first = Path(f"{os.path.abspath(self.folder)}.previous")
        places = itertools.chain([first], (Path(f"{first}.{n}") for n in itertools.count(2)))
        aside = next(place for place in places if not os.path.lexists(place))
        try:
            aside.mkdir()
            for path in filter(Path.exists, [record, *segments]):
                path.rename(aside / path.name)
        except OSError as error:
            raise InputError(f"cannot move the unfinished checkpoint to {aside}: {error}") from None
        message = f"starting afresh; an unfinished checkpoint was moved to {aside}"
        warnings.warn(message, LatticeWarning, stacklevel=3)

    def stored(self, table: str) -> Iterator[Step]:
        for path in self._stored:
            for step in _read(path):
                if step.table == table:
                    self.replayed += 1
                    yield step

    def keep(self, step: Step) -> None:
        self._unsaved.append(step)
        if time.monotonic() - self._saved_at > _SECONDS_BETWEEN_WRITES:
            self._save()

    def _save_problem(self) -> None:
        if self._unsaved_problem:
            write_files(self.folder, {_PROBLEM: as_text(self._unsaved_problem)})
            self._unsaved_problem = ""

    def _save(self) -> None:
        if self._unsaved and self._writes:
            self._save_problem()
            arrays = _arrays(self._unsaved)
            # A zip file's list of entries has no checksum, so their number is stored too.
            segment = as_arrays(**arrays, entries=len(arrays) + 1)
            write_files(self.folder, {_segment_name(self._segments): segment})
            self._segments += 1
        self._unsaved = []
        self._saved_at = time.monotonic()

    def discard(self) -> None:
        """Drop the steps, once the final results are safe."""
        self._unsaved = []
        if self._writes:
            unfinished = self.folder.glob(f".{_SEGMENTS}.*.partial")
            for path in [*reversed(self._segment_paths()), *unfinished]:
                path.unlink()

    def __enter__(self) -> "Checkpoint":
        return self

    def __exit__(self, *_: object) -> None:
        self._save()
