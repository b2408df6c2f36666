"""The one way into compiled code: `jit`, with a store on disk and less waiting for the compiler."""

import contextlib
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
from lattice_jax.runtime.background import FOR_LATER, FOR_NEXT_PROCESS, FOR_NOW
from lattice_jax.runtime.compiler import compiler_options
from lattice_jax.runtime.hardware import chosen_device
from lattice_jax.runtime.memory_maps import MapGuard
from lattice_jax.runtime.packing import Packed, packed, packed_call
from lattice_jax.runtime.quick_start import interpreted_analysis, is_rehearsal, rehearsal
from lattice_jax.runtime.versions import is_tested

T = TypeVar("T")
_MOST_PUT_OFF = 4  # A program is compiled once more analyses than this have interpreted it.
_PROGRAMS: weakref.WeakSet["Program[Any]"] = weakref.WeakSet()
_LISTING = threading.Lock()  # Another thread may be importing a module that adds programs.
_SETTINGS = ("jax_enable_x64", "jax_default_matmul_precision", "jax_numpy_dtype_promotion")


def _every_program() -> list["Program[Any]"]:
    with _LISTING:
        return list(_PROGRAMS)


def unload_programs() -> None:
    """Free all compiled code; what is stored on disk is loaded again when it is needed."""
    for each in _every_program():
        each._builds.clear()
    jax.clear_caches()
    gc.collect()


make_room = MapGuard(unload_programs).make_room


def _interpreter_of(traced: Any) -> Callable[[list[Any]], Any]:
    """A function from the leaves of a traced program's arguments to its results, by NumPy."""
    try:
        from lattice_jax.runtime.interpreter import interpreter
    except ImportError as error:
        raise NotImplementedError(f"the programs of this JAX ({error})") from error

    run, structure = interpreter(traced.jaxpr), jax.tree.structure(traced.out_info)
    return lambda leaves: jax.tree.unflatten(structure, run(leaves))


class _Build:
    """A program for arguments of one kind, on its way from a trace to compiled code."""

    def __init__(self, path: Path | None) -> None:
        self.path = path
        self.compiled: Any = None
        self.analyses: set[object] = set()  # Those that have interpreted it.
        self.is_ordered = False  # Whether another thread has been asked to compile it.
        self.can_interpret = True
        self._stored, self._lock = store.read(path), threading.Lock()
        self.traced: Any = None
        self._lowered: Any = None
        self._interpreter: Any = None
        self._results = self._stored and self._stored.results

    @property
    def needs_compiling(self) -> bool:
        return not (self._stored or self.compiled)

    def _lower(self, trace: Callable[[], Any]) -> Any:
        # What is computed during a trace becomes a part of the program, so it cannot be made up.
        with rehearsal(False):
            self.traced = self.traced or trace()
        self._lowered = self._lowered or self.traced.lower()
        return self._lowered

    def _compile(self, trace: Callable[[], Any]) -> Any:
        lowered = self._lower(trace)
        if self.path is None:
            return lowered.compile(compiler_options())
        with cache.bypassed() as hits:
            compiled = lowered.compile(compiler_options())
        # A program that JAX read back from its own cache would be stored without its kernels.
        if not hits:
            store.save(self.path, compiled)
        return compiled

    def obtain(self, trace: Callable[[], Any]) -> Any:
        """The compiled program. If another thread is compiling it, this one waits."""
        with self._lock:
            if self.compiled is None:
                make_room()
                self.compiled = (self._stored and store.load(self._stored)) or self._compile(trace)
                self._stored = self._lowered = None
        return self.compiled

    def rehearse(self, trace: Callable[[], Any]) -> Any:
        """Start compiling on another thread, and return made-up results of the right shapes."""
        if not (self.is_ordered or self.compiled):
            self.is_ordered = True
            if self.needs_compiling:
                self._lower(trace)
            FOR_NOW.submit(functools.partial(self.obtain, trace))
        structure, leaves = self._results or store.results_of(self.traced)
        return structure.unflatten(
            np.full(shape, kind.kind in "fc", kind) for shape, kind in leaves
        )

    def compile_for_later(self) -> None:
        if self.traced and not self.is_ordered:
            self.is_ordered = True
            FOR_LATER.submit(functools.partial(self.obtain, lambda: self.traced))

    def interpret(self, trace: Callable[[], Any], leaves: list[Any]) -> Any:
        """The results by NumPy. The program is also compiled, for later, if that seems to repay."""
        if self._interpreter is None:
            self.traced = self.traced or trace()
            if store.was_wanted(self.path):
                FOR_NEXT_PROCESS.submit(functools.partial(self.obtain, trace))
            self._interpreter = _interpreter_of(self.traced)
        self.analyses.add(interpreted_analysis())
        if len(self.analyses) > _MOST_PUT_OFF:
            self.compile_for_later()
        return self._interpreter(leaves)


def _runner(build: _Build, trace: Callable[[], Any]) -> Callable[..., Any]:
    """A function of the dynamic arguments, which gives the results in the way that suits."""
    if is_rehearsal():
        return lambda *_: build.rehearse(trace)
    may_interpret = interpreted_analysis() and cache.is_configured() and build.can_interpret
    if not (may_interpret and build.needs_compiling and is_tested()):
        return build.compiled or build.obtain(trace)

    def interpreted(*dynamic: Any) -> Any:
        # A user's own function may well hold operations that ours never do.
        with contextlib.suppress(NotImplementedError):
            return build.interpret(trace, jax.tree.leaves(dynamic))
        build.can_interpret = False
        return build.obtain(trace)(*dynamic)

    return interpreted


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
        shapes = shapes, tuple(getattr(jax.config, name) for name in _SETTINGS)
        key = statics, structure, shapes, chosen_device()
        if (build := self._builds.get(key)) is None:
            path = store.place_of((type(self), self._function, statics, structure), shapes)
            build = self._builds.setdefault(key, _Build(path))
        return build

    def for_shapes_of(self, *arguments: Any) -> Callable[..., T]:
        """The program for arguments like these. A long loop saves looking it up for each call."""
        is_interpreted = interpreted_analysis() and cache.is_configured()
        if (cache.folder_in_use() or is_interpreted) and is_untraced(arguments):
            leaves, structure = jax.tree.flatten(self._dynamic(arguments))
            build = self._build(self._statics(arguments), structure, tuple(map(jax.typeof, leaves)))
            if build.path or is_interpreted:
                run = _runner(build, functools.partial(self._jitted.trace, *arguments))
                return lambda *given: run(*self._dynamic(given))
        make_room()
        return self._jitted

    def __call__(self, *arguments: Any) -> T:
        return self.for_shapes_of(*arguments)(*arguments)

    def interpreted(self, *arguments: Any) -> T:
        """The results by NumPy, whatever has been compiled."""
        run = _interpreter_of(self._jitted.trace(*arguments))
        return run(jax.tree.leaves(self._dynamic(arguments)))


class Kernel(Program[T]):
    """A small program that is one step of several analyses, and is compiled once for all of them.

    Known arguments give NumPy results, so that the loop around it can run on the host. Traced ones
    make it a part of the enclosing program.
    """

    def __init__(self, function: Callable[..., T], static: tuple[int, ...] = ()) -> None:
        super().__init__(function, static)

        def with_packing(statics: tuple[Any, ...], dynamic: Packed) -> Packed:
            return packed_call(lambda own: self._jitted(*self._merged(statics, own)), dynamic)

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
        statics, given = self._statics(arguments), packed(leaves, structure, np)
        trace = functools.partial(self._with_packing.trace, statics, given)
        return _runner(self._build(statics, structure, given.leaves), trace)(given).unpacked(np)


def program(*static: int) -> Callable[[Callable[..., T]], Program[T]]:
    return lambda function: Program(function, static)


def kernel(*static: int) -> Callable[[Callable[..., T]], Kernel[T]]:
    return lambda function: Kernel(function, static)


def compile_for_later() -> None:
    """Compile in the background whatever has been interpreted, since it will be needed again."""
    for each in _every_program():
        for build in list(each._builds.values()):
            if build.analyses:
                build.compile_for_later()
