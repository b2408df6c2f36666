"""The folder that a command writes to, in which it replaces only its own, unedited files.

A hidden file there has a line for each file that was written: the format, the file's SHA-256, its
name and the command. Lines are only added, so commands may run side by side, and a damaged line
only protects a file.
"""

import contextlib
import hashlib
import itertools
import json
import os
import re
import stat
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path

from lattice_jax.errors import InputError, LatticeWarning
from lattice_jax.files.output import FORMAT, Writer, as_bytes, prepare_folder, write_files

RECORD = ".lattice-jax"
RESULT = "result.json"


def _not_through_a_link(path: str, flags: int) -> int:
    return os.open(path, flags | getattr(os, "O_NOFOLLOW", 0), 0o666)


class Destination:
    """A `folder`, as one `command` may write to it.

    Without `force`, it never replaces a file that is `in_use`, such as the command's input.
    """

    def __init__(
        self, folder: Path, command: str, force: bool = False, in_use: Iterable[Path] = ()
    ) -> None:
        self.folder = folder
        self.written: list[str] = []
        self._command = command
        self._force = force
        self._in_use = {os.path.realpath(path) for path in in_use}

    def _entry(self, name: str) -> bytes:
        """The start of the record's line for the file as it is now. The command completes it."""
        with (self.folder / name).open("rb") as file:
            digest = hashlib.file_digest(file, "sha256").hexdigest()
        return f"{FORMAT} {digest} {json.dumps(name)} ".encode()

    def _writers(self, name: str) -> list[str]:
        """The commands that have written the file just as it is now."""
        try:
            pattern = re.escape(self._entry(name)) + rb"([a-z]+)\r?\n"
            found = re.findall(pattern, (self.folder / RECORD).read_bytes())
        except OSError:
            return []
        return [command.decode() for command in found]

    def _record(self, name: str) -> None:
        if self._command in self._writers(name):
            return
        # Without the line a later run only asks for --force, so a failure costs no result.
        with contextlib.suppress(OSError):
            line = self._entry(name) + f"{self._command}\n".encode()
            with open(self.folder / RECORD, "ab", opener=_not_through_a_link) as file:
                file.write(line)

    def _why_kept(self, name: str) -> str:
        """Why this file must not be replaced. It is empty if it may."""
        path = self.folder / name
        if os.path.isdir(path):
            return "is a folder"
        if self._force:
            return ""
        if os.path.realpath(path) in self._in_use:
            return "is a file that this command itself uses"
        if not os.path.lexists(path):
            return ""
        mode = path.lstat().st_mode
        writers = self._writers(name) if stat.S_ISREG(mode) else []
        if not (self._command in writers or (name == RESULT and writers)):
            return f"was not written by `{self._command}`, or has been edited since"
        return "" if mode & stat.S_IWUSR else "is read-only"

    def claim(self, *names: str) -> None:
        """Find out before the work that its results could not be saved under these names."""
        kept = [f"{self.folder / name} {why}" for name in names if (why := self._why_kept(name))]
        if kept:
            more = f", and {len(kept) - 1} more of its files are in the way" if kept[1:] else ""
            raise InputError(
                f"{kept[0]}{more}. Nothing was changed. Write to another place, or replace files "
                "by --force (in Python, force=True)"
            )
        prepare_folder(self.folder)

    def _name_for(self, name: str) -> str:
        """The name itself, or a free one if a file has come in the way during the work."""
        if not (why := self._why_kept(name)):
            return name
        path = self.folder / name
        others = (path.with_stem(f"{path.stem}.{number}") for number in itertools.count(2))
        free = next(other for other in others if not os.path.lexists(other))
        warnings.warn(f"{path} {why}, so the new one is {free}", LatticeWarning, stacklevel=2)
        return free.name

    def _keep_result_of_another(self) -> None:
        """Commands may share a folder, in which all write this one name. So the old is copied."""
        writers = self._writers(RESULT)
        if writers and self._command not in writers:
            content = as_bytes((self.folder / RESULT).read_bytes())
            Destination(self.folder, writers[-1]).write({f"result.{writers[-1]}.json": content})

    def write(self, files: Mapping[str, Writer]) -> None:
        """Write all of the files or none."""
        files = {self._name_for(name): write for name, write in files.items()}
        if RESULT in files:
            self._keep_result_of_another()
        write_files(self.folder, files)
        for name in files:
            self._record(name)
        self.written += [name for name in files if name not in self.written]

    def remove(self, names: Iterable[str]) -> None:
        """Delete what an earlier run wrote under these names, since it no longer holds."""
        for name in names:
            if not self._why_kept(name) and self._command in self._writers(name):
                with contextlib.suppress(OSError):
                    (self.folder / name).unlink()
