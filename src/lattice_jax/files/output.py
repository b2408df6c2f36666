"""Results on disk. A file is either whole or untouched."""

import contextlib
import csv
import io
import json
import math
import os
import re
import shutil
import tempfile
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from lattice_jax.errors import InputError

FORMAT = 1
_FORMULA = re.compile(
    r"""(^(?=[\t\r])|(?:^|[;,|\t\r\n ])(?="*[=@])|(?:^|[;,|\t\r\n]) *(?="*[-+]))"""
)
Writer = Callable[[IO[bytes]], object]


def plain(value: Any) -> Any:
    """For strict JSON: arrays as lists, and infinity or NaN as None."""
    if hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray) and value.dtype == float and np.isfinite(value).all():
        return value.tolist()
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, complex):
        return {"re": plain(value.real), "im": plain(value.imag)}
    return None if isinstance(value, float) and not math.isfinite(value) else value


def json_text(result: Mapping[str, Any]) -> str:
    return json.dumps(plain({"format": FORMAT, **result}), allow_nan=False) + "\n"


def as_bytes(content: bytes) -> Writer:
    return lambda file: file.write(content)


def as_text(text: str) -> Writer:
    return as_bytes(text.encode())


def as_arrays(**arrays: Any) -> Writer:
    return lambda file: np.savez(file, **{"format": FORMAT, **arrays})


def _cell(value: Any) -> Any:
    # A spreadsheet would run text that starts like a formula, and may split at more than commas.
    return _FORMULA.sub(r"\1'", value) if isinstance(value, str) else value


def as_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> Writer:
    def write(file: IO[bytes]) -> None:
        text = io.TextIOWrapper(file, encoding="utf-8", newline="")
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(map(_cell, header))
        writer.writerows(map(_cell, row) for row in rows)
        text.detach()

    return write


def _refusal(folder: Path, error: OSError) -> InputError:
    return InputError(
        f"cannot write to {folder}: {error.strerror or error}; files already there are unchanged"
    )


def prepare_folder(folder: Path) -> None:
    """Find out before a long computation that its results could not be saved."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise _refusal(folder, error) from None


def _replace_all(folder: Path, partial: Mapping[str, Path]) -> None:
    """If one rename fails, those before it are undone."""
    kept = {
        name: path.with_suffix(".old") for name, path in partial.items() if (folder / name).exists()
    }
    replaced: list[str] = []
    try:
        for name, path in kept.items() if len(partial) > 1 else ():
            try:
                path.hardlink_to(folder / name)
            except OSError:  # Not every file system has hard links.
                shutil.copy2(folder / name, path)
        for name, path in partial.items():
            path.replace(folder / name)
            replaced.append(name)
    except OSError as error:
        for name in replaced.copy():
            with contextlib.suppress(OSError):
                kept[name].replace(folder / name) if name in kept else (folder / name).unlink()
                replaced.remove(name)
        if not replaced:
            raise
        old = [kept.pop(name).name for name in replaced if name in kept]
        raise InputError(
            f"cannot write to {folder}: {error.strerror or error}; {', '.join(replaced)} now "
            f"holds the new result, and the other files the old one"
            + (f". What it held is in {', '.join(old)}" if old else "")
        ) from None
    finally:
        for path in kept.values():
            path.unlink(missing_ok=True)


def write_files(folder: Path, files: Mapping[str, Writer]) -> None:
    """Write all under temporary names, and rename them only when all are complete."""
    prepare_folder(folder)
    partial = {name: folder / f".{name}.{os.getpid()}.partial" for name in files}
    try:
        for name, write in files.items():
            if (folder / name).is_dir():
                raise OSError(f"{name} is a folder")
            with partial[name].open("wb") as file:
                write(file)
                file.flush()
                os.fsync(file.fileno())
        _replace_all(folder, partial)
    except OSError as error:
        raise _refusal(folder, error) from None
    finally:
        for path in partial.values():
            path.unlink(missing_ok=True)
