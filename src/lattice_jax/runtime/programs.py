"""Compiled programs that outlive the process, so that a later one neither traces nor compiles.

A stored program is named by everything that went into it: this package's source, the libraries,
the processor, the compiler's flags, and the structure and shapes of its arguments.
"""

import contextlib
import dataclasses
import functools
import gc
import hashlib
import os
import pickle
import platform
import sys
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, Generic, TypeVar

import jax
import jaxlib.version
import numpy as np

from lattice_jax.runtime import cache
from lattice_jax.runtime.arguments import is_untraced
from lattice_jax.runtime.compiler import compiler_options

T = TypeVar("T")
_MOST_PUT_OFF = 4  # A program is compiled once one process has asked for it more often than this.
_PACKAGE = Path(__file__).parent.parent
_DIGEST = hashlib.sha256().digest_size
_PROGRAMS: list["Program[Any]"] = []
_SETTINGS = ("jax_enable_x64", "jax_default_matmul_precision", "jax_numpy_dtype_promotion")


@functools.cache
def _origin() -> bytes:
    total = hashlib.sha256()
    for path in sorted(_PACKAGE.rglob("*.py")):
        total.update(path.read_bytes())
    processor = platform.processor() if sys.platform != "linux" else ""
    with contextlib.suppress(OSError), open("/proc/cpuinfo", encoding="utf-8") as lines:
        processor = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    versions = sys.version, jax.__version__, jaxlib.version.__version__, np.__version__
    machine = platform.machine(), processor, os.environ.get("XLA_FLAGS", "")
    return total.digest() + repr((versions, machine)).encode()


def _described(value: Any) -> Any:
    """Describe static arguments by plain data, for the name of a stored program.

    A user's own function or class raises `TypeError`, since its code could change without our
    seeing it.
    """
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _described((value.node_data(), value.children()))
    if isinstance(value, tuple | list | frozenset):
        items = sorted(value) if isinstance(value, frozenset) else value
        return [_described(item) for item in items]
    owner = value if hasattr(value, "__qualname__") else type(value)
    if (
        str(owner.__module__).split(".")[0] not in ("builtins", _PACKAGE.name)
        or "<" in owner.__qualname__
    ):
        raise TypeError
    name = owner.__module__, owner.__qualname__
    return name if owner is value else [name, _described(dataclasses.astuple(value))]


@functools.cache
def _link_lapack() -> None:
    """Register JAX's LAPACK kernels.

    JAX does so only while it lowers a factorization, and loading a stored program skips that step.
    """
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2))


def _load(path: Path) -> Any:
    from jax.experimental.serialize_executable import deserialize_and_load

    try:
        data = path.read_bytes()
        if hashlib.sha256(path.name.encode() + data[_DIGEST:]).digest() != data[:_DIGEST]:
            return None
        _link_lapack()
        compiled = deserialize_and_load(*pickle.loads(data[_DIGEST:]))
    except Exception:  # Whatever is wrong with the entry, compiling afresh mends it.
        return None
    with contextlib.suppress(OSError):
        path.touch()
    return compiled


def _save(path: Path, compiled: Any) -> None:
    from jax.experimental.serialize_executable import serialize

    with contextlib.suppress(OSError, ValueError, NotImplementedError, pickle.PicklingError):
        data = pickle.dumps(serialize(compiled))
        path.parent.mkdir(mode=0o700, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
            file.write(hashlib.sha256(path.name.encode() + data).digest() + data)
        os.replace(file.name, path)
        room = cache.CACHE_BYTES
        for entry in sorted(path.parent.iterdir(), key=lambda entry: -entry.stat().st_mtime):
            if (room := room - entry.stat().st_size) < 0:
                entry.unlink()


class Program(Generic[T]):
    """`jax.jit` for a function of positional arguments, stored once `use_cache` has been called."""

    def __init__(self, function: Callable[..., T], static: tuple[int, ...]) -> None:
        functools.update_wrapper(self, function)
        self._function, self._static = function, static
        self._jitted = jax.jit(function, static_argnums=static)
        self._loaded: dict[Any, Any] = {}
        self._put_off: dict[Any, int] = {}
        self._locks: dict[Any, threading.Lock] = {}
        _PROGRAMS.append(self)

    def _dynamic(self, arguments: tuple[Any, ...]) -> list[Any]:
        return [x for place, x in enumerate(arguments) if place not in self._static]

    def _key(self, arguments: tuple[Any, ...]) -> tuple[Any, ...]:
        leaves, structure = jax.tree.flatten(self._dynamic(arguments))
        return (
            tuple(arguments[place] for place in self._static),
            structure,
            tuple(map(jax.typeof, leaves)),
            tuple(getattr(jax.config, name) for name in _SETTINGS),
        )

    def _path(self, key: tuple[Any, ...]) -> Path | None:
        folder = cache.folder_in_use()
        if not folder or jax.device_count() > 1 or jax.default_backend() != "cpu":
            return None
        try:
            name = repr(_described((self._function, *key[:2]))) + repr(key[2:])
        except TypeError:
            return None
        return folder / "programs" / hashlib.sha256(_origin() + name.encode()).hexdigest()

    def _obtain(self, path: Path | None, arguments: tuple[Any, ...]) -> Any:
        if path is None or (compiled := _load(path)) is not None:
            return path and compiled
        lowered = self._jitted.lower(*arguments)
        with cache.bypassed() as hits:
            compiled = lowered.compile(compiler_options())
        # A program that JAX read back from its own cache would be stored without its kernels.
        if not hits:
            _save(path, compiled)
        return compiled

    def for_shapes_of(self, *arguments: Any) -> Callable[..., T]:
        """The program for arguments like these. A long loop saves looking it up for each call."""
        if not (cache.folder_in_use() and is_untraced(arguments)):
            return self._jitted
        key = self._key(arguments)
        with self._locks.setdefault(key, threading.Lock()):
            if key not in self._loaded:
                self._loaded[key] = self._obtain(self._path(key), arguments)
        compiled = self._loaded[key]
        return (lambda *given: compiled(*self._dynamic(given))) if compiled else self._jitted

    def __call__(self, *arguments: Any) -> T:
        return self.for_shapes_of(*arguments)(*arguments)

    def repays_compiling(self, *arguments: Any) -> bool:
        """Whether the program is stored, or has been asked for often enough to be worth compiling.

        An earlier process leaves a `.wanted` file to say that it asked.
        """
        key = self._key(arguments)
        if key not in self._put_off and (path := self._path(key)):
            wanted = path.with_suffix(".wanted")
            self._put_off[key] = _MOST_PUT_OFF * (path.exists() or wanted.exists())
            with contextlib.suppress(OSError):
                wanted.parent.mkdir(mode=0o700, exist_ok=True)
                wanted.touch()
        self._put_off[key] = self._put_off.get(key, 0) + 1
        return key in self._loaded or self._put_off[key] > _MOST_PUT_OFF

    def interpreted(self, *arguments: Any) -> T:
        from lattice_jax.runtime.interpreter import interpret

        traced = self._jitted.trace(*arguments)
        leaves = interpret(traced.jaxpr, jax.tree.leaves(self._dynamic(arguments)))
        return jax.tree.unflatten(jax.tree.structure(traced.out_info), leaves)


def program(*static: int) -> Callable[[Callable[..., T]], Program[T]]:
    return lambda function: Program(function, static)


def unload_programs() -> None:
    """Free all compiled code; what is stored on disk is loaded again when it is needed."""
    for each in _PROGRAMS:
        each._loaded.clear()
    jax.clear_caches()
    gc.collect()
