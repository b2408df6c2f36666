"""The one way into compiled code: `jit`, with a store on disk and less waiting for the compiler."""

import functools
import gc
import threading
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import Any, Generic, TypeVar

import jax
import numpy as np

from lattice_jax.runtime import cache, store
from lattice_jax.runtime.arguments import is_concrete, is_untraced
from lattice_jax.runtime.background import COMPILERS
from lattice_jax.runtime.compiler import compiler_options, is_unoptimized
from lattice_jax.runtime.hardware import chosen_device
from lattice_jax.runtime.memory_maps import MapGuard
from lattice_jax.runtime.packing import Packed, packed, packed_call
from lattice_jax.runtime.rehearsal import is_rehearsal, rehearsal

T = TypeVar("T")
_PROGRAMS: weakref.WeakSet["Program[Any]"] = weakref.WeakSet()
_LISTING = threading.Lock()  # Another thread may be importing a module that adds programs.
_SETTINGS = ("jax_enable_x64", "jax_default_matmul_precision", "jax_numpy_dtype_promotion")


def unload_programs() -> None:
    """Free all compiled code; what is stored on disk is loaded again when it is needed."""
    with _LISTING:
        for each in _PROGRAMS:
            each._builds.clear()
    jax.clear_caches()
    gc.collect()


make_room = MapGuard(unload_programs).make_room


class _Build:
    """A program for arguments of one kind, on its way from a trace to compiled code."""

    def __init__(self, path: Path | None, options: dict[str, Any]) -> None:
        self.path = path
        self._options = options
        self.compiled: Any = None
        self.is_ordered = False  # Whether another thread has been asked to compile it.
        self._stored = store.read(path)
        self._lowering = threading.Lock()
        self._compiling = threading.Lock()
        self.traced: Any = None
        self._lowered: Any = None
        self._results = self._stored and self._stored.results

    @property
    def needs_compiling(self) -> bool:
        return not (self._stored or self.compiled)

    def _lower(self, trace: Callable[[], Any]) -> Any:
        # What is computed during a trace becomes a part of the program, so it cannot be made up.
        with self._lowering, rehearsal(False):
            self.traced = self.traced or trace()
            lowered = self._lowered = self._lowered or self.traced.lower()
        return lowered

    def _compile(self, trace: Callable[[], Any]) -> Any:
        lowered = self._lower(trace)
        if self.path is None:
            return lowered.compile(self._options)
        with cache.bypassed() as hits:
            compiled = lowered.compile(self._options)
        # A program that JAX read back from its own cache would be stored without its kernels.
        if not hits:
            store.save(self.path, compiled)
        return compiled

    def obtain(self, trace: Callable[[], Any]) -> Any:
        """The compiled program. If another thread is compiling it, this one waits."""
        with self._compiling:
            if self.compiled is None:
                make_room()
                self.compiled = (self._stored and store.load(self._stored)) or self._compile(trace)
                self._stored = self._lowered = None
        return self.compiled

    def rehearse(self, trace: Callable[[], Any]) -> Any:
        """Start compiling on another thread, and return made-up results of the right shapes."""
        if self.needs_compiling:
            self._lower(trace)
        if not (self.is_ordered or self.compiled):
            self.is_ordered = True
            COMPILERS.submit(functools.partial(self.obtain, trace))
        structure, leaves = self._results or store.results_of(self.traced)
        return structure.unflatten(
            np.full(shape, kind.kind in "fc", kind) for shape, kind in leaves
        )

    def runner(self, trace: Callable[[], Any]) -> Callable[..., Any]:
        """A function of the dynamic arguments, which gives the results."""
        if is_rehearsal():
            return lambda *_: self.rehearse(trace)
        return self.compiled or self.obtain(trace)


class Program(Generic[T]):
    """`jax.jit` for a function of positional arguments, stored once `use_cache` has been called."""

    def __init__(self, function: Callable[..., T], static: tuple[int, ...] = ()) -> None:
        functools.update_wrapper(self, function)
        self._function, self._static = function, static
        self._jitted = jax.jit(function, static_argnums=static)
        self._builds: dict[Any, _Build] = {}
        with _LISTING:
            _PROGRAMS.add(self)

    def _dynamic(self, arguments: tuple[Any, ...]) -> list[Any]:
        return [x for place, x in enumerate(arguments) if place not in self._static]

    def _statics(self, arguments: tuple[Any, ...]) -> tuple[Any, ...]:
        return tuple(arguments[place] for place in self._static)

    def _build(self, statics: tuple[Any, ...], structure: Any, shapes: Any) -> _Build:
        shapes = shapes, tuple(getattr(jax.config, name) for name in _SETTINGS), is_unoptimized()
        key = statics, structure, shapes, chosen_device()
        if (build := self._builds.get(key)) is None:
            path = store.place_of((type(self), self._function, statics, structure), shapes)
            build = self._builds.setdefault(key, _Build(path, compiler_options(is_unoptimized())))
        return build

    def for_shapes_of(self, *arguments: Any) -> Callable[..., T]:
        """The program for arguments like these. A long loop saves looking it up for each call."""
        if cache.folder_in_use() and is_untraced(arguments):
            leaves, structure = jax.tree.flatten(self._dynamic(arguments))
            build = self._build(self._statics(arguments), structure, tuple(map(jax.typeof, leaves)))
            if build.path:
                run = build.runner(functools.partial(self._jitted.trace, *arguments))
                return lambda *given: run(*self._dynamic(given))
        make_room()
        return self._jitted

    def __call__(self, *arguments: Any) -> T:
        return self.for_shapes_of(*arguments)(*arguments)


class Kernel(Program[T]):
    """A small program that is one step of several analyses, and is compiled once for all of them.

    Known arguments give NumPy results, so that the loop around it can run on the host. Traced ones
    make it a part of the enclosing program.
    """

    def __init__(self, function: Callable[..., T], static: tuple[int, ...] = ()) -> None:
        super().__init__(function, static)

        def with_packing(statics: tuple[Any, ...], dynamic: Packed) -> Packed:
            return packed_call(
                lambda unpacked: self._jitted(*self._merged(statics, unpacked)), dynamic
            )

        with_packing.__name__ = function.__name__
        self._with_packing = jax.jit(with_packing, static_argnums=0)

    def _merged(self, statics: tuple[Any, ...], dynamic: list[Any]) -> list[Any]:
        arguments = list(dynamic)
        for place, value in zip(self._static, statics, strict=True):
            arguments.insert(place, value)
        return arguments

    def __call__(self, *arguments: Any) -> T:
        leaves, structure = jax.tree.flatten(self._dynamic(arguments))
        if not is_concrete(leaves):
            make_room()
            return self._jitted(*arguments)
        statics = self._statics(arguments)
        given = packed(leaves, structure, np)
        trace = functools.partial(self._with_packing.trace, statics, given)
        return self._build(statics, structure, given.leaves).runner(trace)(given).unpacked(np)


def program(*static: int) -> Callable[[Callable[..., T]], Program[T]]:
    return lambda function: Program(function, static)


def kernel(*static: int) -> Callable[[Callable[..., T]], Kernel[T]]:
    return lambda function: Kernel(function, static)
