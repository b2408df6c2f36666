"""Compiled programs that outlive the process, so that a later one neither traces nor compiles.

A stored program is named by everything that went into it: this package's source, the libraries,
the processor, the compiler's flags, and the structure and shapes of its arguments.
"""

import contextlib
import dataclasses
import functools
import hashlib
import os
import pickle
import platform
import sys
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import jax
import jaxlib.version
import numpy as np

from lattice_jax.runtime import cache
from lattice_jax.runtime.arguments import is_untraced
from lattice_jax.runtime.compiler import compiler_options

F = TypeVar("F", bound=Callable[..., Any])
_PACKAGE = Path(__file__).parent.parent
_DIGEST = hashlib.sha256().digest_size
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
    """Static data as plain data. Users' own code could change unseen, so it is refused."""
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _described((value.node_data(), value.children()))
    if isinstance(value, tuple | list | frozenset):
        items = sorted(value) if isinstance(value, frozenset) else value
        return [_described(item) for item in items]
    owner = value if hasattr(value, "__qualname__") else type(value)
    if (
        owner.__module__.split(".")[0] not in ("builtins", _PACKAGE.name)
        or "<" in owner.__qualname__
    ):
        raise TypeError
    name = owner.__module__, owner.__qualname__
    return name if owner is value else [name, _described(dataclasses.astuple(value))]


@functools.cache
def _link_lapack() -> None:
    """JAX does so only while it lowers a factorization, which a stored program skips."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2))


def _load(path: Path) -> Any:
    from jax.experimental.serialize_executable import deserialize_and_load

    try:
        data = path.read_bytes()
        if hashlib.sha256(path.name.encode() + data[_DIGEST:]).digest() != data[:_DIGEST]:
            return None
        _link_lapack()
        compiled = deserialize_and_load(*pickle.loads(data[_DIGEST:]))
    except Exception:  # whatever is wrong with it, compiling afresh mends it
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


class _Program:
    def __init__(self, function: Callable[..., Any], static: tuple[int, ...]) -> None:
        functools.update_wrapper(self, function)
        self._function, self._static = function, static
        self._jitted = jax.jit(function, static_argnums=static)
        self._loaded: dict[Any, Any] = {}
        self._lock = threading.Lock()

    def _obtain(self, folder: Path, key: Any, arguments: tuple[Any, ...]) -> Any:
        try:
            name = repr(_described((self._function, *key[:2]))) + repr(key[2:])
        except TypeError:
            return None
        path = folder / "programs" / hashlib.sha256(_origin() + name.encode()).hexdigest()
        if (compiled := _load(path)) is None:
            lowered = self._jitted.lower(*arguments)
            with cache.bypassed():  # a program that JAX has read back cannot be stored again
                compiled = lowered.compile(compiler_options())
            _save(path, compiled)
        return compiled

    def __call__(self, *arguments: Any) -> Any:
        folder = cache.folder_in_use()
        if not (folder and jax.device_count() == 1 and is_untraced(arguments)):
            return self._jitted(*arguments)
        dynamic = [x for place, x in enumerate(arguments) if place not in self._static]
        leaves, structure = jax.tree.flatten(dynamic)
        key = (
            tuple(arguments[place] for place in self._static),
            structure,
            tuple(map(jax.typeof, leaves)),
            tuple(getattr(jax.config, name) for name in _SETTINGS),
        )
        with self._lock:
            if key not in self._loaded:
                on_cpu = jax.default_backend() == "cpu"
                self._loaded[key] = self._obtain(folder, key, arguments) if on_cpu else None
        compiled = self._loaded[key]
        return self._jitted(*arguments) if compiled is None else compiled(*dynamic)


def program(*static: int) -> Callable[[F], F]:
    """`jax.jit` for a function of positional arguments, stored once `use_cache` has been called."""
    return lambda function: cast(F, _Program(function, static))
