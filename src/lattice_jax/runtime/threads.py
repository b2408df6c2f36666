"""All CPU cores for kernels that XLA runs on one: a compiled call releases the interpreter."""

import contextlib
import contextvars
import functools
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lattice_jax.runtime.arguments import is_concrete
from lattice_jax.runtime.hardware import is_one_cpu, on_the_cpu, with_these_settings

T = TypeVar("T")
_IS_SERIAL = contextvars.ContextVar("serial_blas", default=False)
_FEWEST_ROWS = 2048  # A thread pays off only for this many wave vectors or more.
# A large cell needs fewer, but each of its threads must first condense the cell.
_FEWEST_OF_LARGE = 256


def threads() -> int:
    """The number of threads to use: one on a GPU or on several devices, else all cores."""
    if not is_one_cpu():
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _pools() -> Any:
    import scipy.linalg  # noqa: F401  (it brings the BLAS that JAX calls)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextlib.contextmanager
def serial_blas() -> Iterator[None]:
    """A context that holds BLAS to one thread, since its threads only slow small matrices down."""
    if _IS_SERIAL.get():
        yield
        return
    token = _IS_SERIAL.set(True)
    try:
        with _pools().limit(limits=1, user_api="blas"):
            yield
    finally:
        _IS_SERIAL.reset(token)


@contextlib.contextmanager
def small_steps() -> Iterator[None]:
    """A block of small computations, which are quickest on the CPU and without BLAS threads."""
    with on_the_cpu(), serial_blas():
        yield


def in_threads(function: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
    """Map `function` over the `items`, with the settings that hold in the caller's thread."""

    def call(item: Any) -> T:
        return jax.block_until_ready(context.copy().run(function, item))

    if min(threads(), len(items)) == 1:
        return [function(item) for item in items]
    with serial_blas(), ThreadPoolExecutor(threads()) as pool:
        context = contextvars.copy_context()
        return list(pool.map(with_these_settings(call), items))


def across_cores(
    kernel: Callable[..., T], shared: Any, eta: Array, *rest: Any, nodes: int = 1
) -> T:
    """`kernel(shared, eta, *rest)`, with a long, known batch `eta` cut into equal parts."""
    total = eta.size // eta.shape[-1]
    parts = min(threads(), total // max(_FEWEST_ROWS // max(nodes // 4, 1), _FEWEST_OF_LARGE))
    if parts < 2 or not is_concrete(shared, eta, rest):
        return kernel(shared, eta, *rest)
    padded = np.pad(eta.reshape(total, -1), [(0, -total % parts), (0, 0)], mode="edge")

    def joined(*found: Any) -> jax.Array:
        whole = np.concatenate(found)[:total]
        return jnp.asarray(whole.reshape(eta.shape[:-1] + whole.shape[1:]))

    return jax.tree.map(
        joined, *in_threads(lambda part: kernel(shared, part, *rest), np.split(padded, parts))
    )
