"""The folder of compiled programs, kept private and in repair.

Whoever can write to it can run code as its user. A run without it is only slower.
"""

import contextlib
import functools
import glob
import os
import re
import stat
import tempfile
import threading
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from lattice_jax.errors import LatticeWarning
from lattice_jax.runtime.compiler import quiet_xla
from lattice_jax.runtime.lazy import jax

# The limit holds once for whole programs, and once more for JAX's own entries.
CACHE_BYTES = 512 * 2**20
PROGRAMS = "programs"  # The folder of whole programs, inside that of the cache.
_WRITABLE_BY_OTHERS = stat.S_IWGRP | stat.S_IWOTH
_WORTH_KEEPING = 0.02  # Seconds of compilation.
_THRESHOLD = "jax_persistent_cache_min_compile_time_secs"
_in_use: list[Path | None] = []  # This stays empty until the user has chosen a folder, or none.
_own = threading.local()
_UNREADABLE = "Error reading persistent compilation cache entry for '(.*?)'"


def _folder() -> Path | None:
    if given := os.environ.get("LATTICE_JAX_CACHE_DIR"):
        return Path(given)
    import platformdirs

    try:
        folder = Path(platformdirs.user_cache_dir("lattice_jax"))
    except (RuntimeError, KeyError):  # The user has no home folder.
        return None
    return folder if folder.is_absolute() else None


def is_private(path: Path) -> bool:
    """Whether a file or folder is the user's own, and nobody else can write to it."""
    if not hasattr(os, "geteuid"):  # Windows keeps a user's cache private by its access lists.
        return True
    found = path.lstat()
    return found.st_uid == os.geteuid() and not found.st_mode & _WRITABLE_BY_OTHERS


def _keeps_its_entries(parent: Path) -> bool:
    """Whether only the user or the administrator can rename or replace what is theirs in it."""
    if not hasattr(os, "geteuid"):
        return True
    found = parent.lstat()
    # In a sticky folder, such as /tmp, nobody can touch the entries of another.
    is_guarded = found.st_mode & stat.S_ISVTX or not found.st_mode & _WRITABLE_BY_OTHERS
    return found.st_uid in (0, os.geteuid()) and bool(is_guarded)


def _open_to_others(folder: Path) -> Path | None:
    """A folder through which another user could replace an entry, if there is one."""
    folders = [folder, folder / PROGRAMS] if os.path.lexists(folder / PROGRAMS) else [folder]
    exposed = [path for path in folders if not is_private(path)]
    exposed += [parent for parent in folder.parents if not _keeps_its_entries(parent)]
    return next(iter(exposed), None)


def _make_private(folder: Path) -> None:
    """Make the folder and its missing parents, each private whatever the user's umask."""
    for path in [*reversed(folder.parents), folder]:
        if not path.exists():
            path.mkdir(mode=0o700, exist_ok=True)


def _repair(folder: Path) -> None:
    """Give each entry the file that records its last use, without which JAX stores nothing more."""
    for entry in folder.glob("*-cache"):
        used = entry.with_name(entry.name.removesuffix("-cache") + "-atime")
        if not used.exists():
            used.write_bytes(bytes(8))


def _replace_unreadable_entries(folder: Path) -> None:
    """Delete a damaged entry when JAX warns of it, since JAX never overwrites one itself."""
    show = warnings.showwarning

    def forget(message: Any, *rest: Any, **options: Any) -> None:
        if not (program := re.match(_UNREADABLE, str(message))):
            return show(message, *rest, **options)
        for entry in folder.glob(f"{glob.escape(program[1])}-*-cache"):
            with contextlib.suppress(OSError):
                entry.unlink()
        return None

    warnings.filterwarnings("always", _UNREADABLE)
    warnings.showwarning = forget


def no_cache() -> None:
    """Switch caching off, even if JAX's own environment variables name a folder."""
    _in_use[:] = [None]
    jax.config.update("jax_compilation_cache_dir", None)


def folder_in_use() -> Path | None:
    return _in_use[0] if _in_use else None


@functools.cache
def _listen_for_hits() -> None:
    def listener(event: str, **_: Any) -> None:
        if event == "/jax/compilation_cache/cache_hits":
            getattr(_own, "hits", []).append(event)

    jax.monitoring.register_event_listener(listener)


class _Bypass:
    """A context in which JAX stores nothing, and which several threads may be in at once.

    JAX's threshold for storing an entry is global. So it is raised by the first thread that enters,
    and restored by the last one that leaves.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._threads = 0
        self._usual = _WORTH_KEEPING

    def __enter__(self) -> None:
        with self._lock:
            _listen_for_hits()
            if not self._threads:
                self._usual = getattr(jax.config, _THRESHOLD)
                jax.config.update(_THRESHOLD, float("inf"))
            self._threads += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._threads -= 1
            if not self._threads:
                jax.config.update(_THRESHOLD, self._usual)


_BYPASS = _Bypass()


@contextlib.contextmanager
def bypassed() -> Iterator[list[str]]:
    """Keep whatever is compiled meanwhile out of JAX's own cache.

    It yields a list, which grows if this thread reads an entry that was already there.
    """
    _own.hits = []
    try:
        with _BYPASS:
            yield _own.hits
    finally:
        del _own.hits


def use_cache() -> None:
    """Start as quickly as the command line does.

    Compiled programs are kept in the user's cache folder, or in `LATTICE_JAX_CACHE_DIR`, and so is
    JAX's own compilation cache.

    >>> lj.use_cache()
    >>> lj.stability(lj.honeycomb()).critical.kind
    'micro'
    """
    quiet_xla()
    no_cache()
    if (folder := _folder()) is None:
        return
    with contextlib.suppress(OSError):
        _make_private(folder)
        folder = folder.resolve()
        if exposed := _open_to_others(folder):
            warnings.warn(
                f"compiled code is not cached, because other users can write to {exposed}; make it "
                "private, or set LATTICE_JAX_CACHE_DIR",
                LatticeWarning,
                stacklevel=2,
            )
            return
        tempfile.TemporaryFile(dir=folder).close()
        _repair(folder)
        _replace_unreadable_entries(folder)
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_compilation_cache_max_size", CACHE_BYTES)
        jax.config.update(_THRESHOLD, _WORTH_KEEPING)
        _in_use[:] = [folder]
