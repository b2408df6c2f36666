"""Checkpoints: the results of a run's costly steps, in order, for a later run to replay.

A run is deterministic, so replaying these restores all its state, an optimizer's included.
"""

import hashlib
import json
import os
import shutil
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from lattice_jax.batch.journal import Arrays, identifying, map_deforming
from lattice_jax.errors import InputError, LatticeWarning
from lattice_jax.files.output import FORMAT, as_arrays, as_text, json_text, write_files
from lattice_jax.paths.loading import with_preloads_rounded

_SECONDS_BETWEEN_WRITES = 1.0


def fingerprint(problem: Any) -> str:
    """A digest of a pytree of arrays, numbers and text."""
    leaves, structure = jax.tree.flatten(problem)
    digest = hashlib.sha256(str(structure).encode())
    for leaf in map(np.asarray, leaves):
        digest.update(f"{leaf.dtype}{leaf.shape}".encode() + leaf.tobytes())
    return digest.hexdigest()


def _accepted_digests(problem: Any) -> Iterator[str]:
    """The problem's digest, and then those that a release up to 5294430 may have stored for it.

    Those releases included the preloads of a cell that deforms, however they had been rounded.
    """
    yield fingerprint(identifying(problem))
    yield fingerprint(problem)
    for is_interpreted in (False, True):
        rounded = partial(with_preloads_rounded, is_interpreted=is_interpreted)
        yield fingerprint(map_deforming(rounded, problem))


class Checkpoint:
    """A folder in which a long run keeps its finished steps, so that it can be resumed.

    Use it in a `with` block, and pass it as the `journal` of `scan`, `sweep`, `scatter`, `optimize`
    or `front`.

    Args:
        folder: The folder.
        resume: If true, the steps found there are replayed instead of computed, and a checkpoint of
            another problem is refused. If false, an unfinished checkpoint is moved aside.
    """

    def __init__(self, folder: str | os.PathLike[str], resume: bool = False) -> None:
        self.folder, self.resume = Path(folder), resume
        self.replayed = 0
        self._stored: Iterator[Arrays] = iter(())
        self._unsaved: list[Arrays] = []
        self._segments, self._saved_at = 0, time.monotonic()
        self._writes = jax.process_index() == 0

    def _segment_paths(self) -> list[Path]:
        return sorted(self.folder.glob("steps-*.npz"))

    def begin(self, problem: Any) -> None:
        record, digest = self.folder / "problem.json", fingerprint(identifying(problem))
        if self.resume and record.exists():
            self._check(record, problem)
            paths = self._segment_paths()
            self._stored, self._segments = self._read(paths), len(paths)
        elif self._writes:
            if self._segment_paths():
                aside = self.folder.with_name(self.folder.name + ".previous")
                shutil.rmtree(aside, ignore_errors=True)
                self.folder.rename(aside)
                message = f"starting afresh; an unfinished checkpoint was moved to {aside}"
                warnings.warn(message, LatticeWarning, stacklevel=2)
            write_files(self.folder, {record.name: as_text(json_text({"problem": digest}))})

    def _check(self, record: Path, problem: Any) -> None:
        try:
            stored = json.loads(record.read_text())
            version, digest = stored["format"], stored["problem"]
        except (OSError, ValueError, KeyError, TypeError, RecursionError):
            raise InputError(f"the checkpoint {record} is damaged; run without resuming") from None
        if version != FORMAT:
            raise InputError(f"the checkpoint in {self.folder} has format {version}, not {FORMAT}")
        if digest not in _accepted_digests(problem):
            raise InputError(
                f"the checkpoint in {self.folder} belongs to another problem: the cell, its "
                "parameters or the options differ. Restore them, or run without resuming"
            )

    @staticmethod
    def _read(paths: list[Path]) -> Iterator[Arrays]:
        for number, path in enumerate(paths):
            try:
                with path.with_name(f"steps-{number:08d}.npz").open("rb") as file:
                    stored = np.load(file)
                    sizes = stored["sizes"].tolist()
                    steps = [
                        tuple(stored[f"{i}_{j}"] for j in range(n)) for i, n in enumerate(sizes)
                    ]
            # What zipfile, zlib and NumPy raise depends on which byte is damaged.
            except Exception:
                raise InputError(
                    f"the checkpoint is damaged at {path}; delete this file and the later ones to "
                    "resume from before it"
                ) from None
            yield from steps

    def step(self, compute: Callable[[], Arrays]) -> Arrays:
        if (stored := next(self._stored, None)) is not None:
            self.replayed += 1
            return stored
        result = compute()
        self._unsaved.append(result)
        if time.monotonic() - self._saved_at > _SECONDS_BETWEEN_WRITES:
            self._save()
        return result

    def _save(self) -> None:
        steps = self._unsaved
        if steps and self._writes:
            arrays = {
                f"{i}_{j}": array for i, step in enumerate(steps) for j, array in enumerate(step)
            }
            segment = as_arrays(sizes=[len(step) for step in steps], **arrays)
            write_files(self.folder, {f"steps-{self._segments:08d}.npz": segment})
        self._unsaved, self._saved_at = [], time.monotonic()
        self._segments += bool(steps)

    def discard(self) -> None:
        """Drop the steps, once the final results are safe."""
        self._unsaved = []
        if self._writes:
            for path in [*reversed(self._segment_paths()), *self.folder.glob(".*.partial")]:
                path.unlink()

    def __enter__(self) -> "Checkpoint":
        return self

    def __exit__(self, *_: object) -> None:
        self._save()
