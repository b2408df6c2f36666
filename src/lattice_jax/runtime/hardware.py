"""The device that work is shaped for: a CPU by its cache, and a GPU by its memory."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax

from lattice_jax.errors import InputError

P = ParamSpec("P")
T = TypeVar("T")

# The batch of one solver may take this share of a GPU's memory. Solvers nest, and their sizes are
# only estimates.
_BATCH_SHARE = 1 / 8
_UNKNOWN_MEMORY = 4 * 2**30


def chosen_device() -> Any:
    """What `jax.default_device` has named in this thread: a device, a platform or None."""
    return jax.default_device.value


def devices() -> list[Any]:
    """The devices that share a batch: all of JAX's, unless one has been chosen."""
    chosen = chosen_device()
    if chosen is None:
        return jax.devices()
    return jax.local_devices(backend=chosen)[:1] if isinstance(chosen, str) else [chosen]


@functools.cache
def _given_memory() -> int | None:
    if not (text := os.environ.get("LATTICE_JAX_GPU_GB")):
        return None
    with contextlib.suppress(ValueError, OverflowError):
        if (memory := int(float(text) * 2**30)) > 0:
            return memory
    raise InputError(f"LATTICE_JAX_GPU_GB must be a positive number, not '{text}'")


@functools.cache
def _memory_of(platform: str) -> int:
    stats = jax.local_devices(backend=platform)[0].memory_stats() or {}
    return int(stats.get("bytes_limit") or _UNKNOWN_MEMORY)


def gpu_memory() -> int | None:
    """The bytes that the GPU in use offers, or None on a CPU.

    `LATTICE_JAX_GPU_GB` takes their place. Without a GPU it makes the default device stand in for
    one, so that a GPU's code paths can be run anywhere.
    """
    platform = devices()[0].platform
    if platform != "cpu":
        return _given_memory() or _memory_of(platform)
    return _given_memory() if chosen_device() is None else None


def is_gpu() -> bool:
    return gpu_memory() is not None


def is_one_cpu() -> bool:
    """Whether work is shared among threads, and not among devices or the lanes of a GPU."""
    return not is_gpu() and len(devices()) == 1


def batch_rows(row_bytes: float, on_cpu: int) -> int:
    """How many rows to work on together. On a GPU it is a power of two that fits its memory."""
    if (memory := gpu_memory()) is None:
        return on_cpu
    return 2 ** max(int(_BATCH_SHARE * memory / row_bytes).bit_length() - 1, 0)


@contextlib.contextmanager
def on_the_cpu() -> Iterator[None]:
    """A block for small steps that Python waits for one by one, which a GPU would only slow down.

    JAX traces a function anew for each default device, so each gets the program that suits it.
    """
    cpus = []
    if is_gpu():
        # JAX_PLATFORMS may have left the CPU out.
        with contextlib.suppress(RuntimeError):
            cpus = jax.local_devices(backend="cpu")
    with jax.default_device(cpus[0]) if cpus else contextlib.nullcontext():
        yield


def with_these_settings(function: Callable[P, T]) -> Callable[P, T]:
    """The function, for another thread to run on this thread's device and in float64."""
    chosen = chosen_device()

    def call(*arguments: P.args, **options: P.kwargs) -> T:
        with jax.enable_x64(True), jax.default_device(chosen):
            return function(*arguments, **options)

    return call
