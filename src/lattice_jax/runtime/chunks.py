"""A compiled map over a long batch, a fixed number of rows at a time."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax


def map_chunks(function: Callable[..., Any], rows: tuple[Any, ...], most: int) -> Any:
    """`function(*rows)` for a function that treats rows independently, in bounded memory."""
    total = len(rows[0])
    if total <= most:
        return function(*rows)
    chunks = -(-total // most)
    size = -(-total // chunks)

    def split(array: jax.Array) -> jax.Array:
        padding = [(0, chunks * size - total)] + [(0, 0)] * (array.ndim - 1)
        return jnp.pad(array, padding, mode="edge").reshape(chunks, size, *array.shape[1:])

    results = lax.map(lambda chunk: function(*chunk), tuple(split(array) for array in rows))
    return jax.tree.map(lambda array: array.reshape(-1, *array.shape[2:])[:total], results)


def map_matrices(function: Callable[..., Any], rows: tuple[Any, ...], work: int, most: int) -> Any:
    """`map_chunks` for a function that calls LAPACK, with about `work` operations per row.

    On CPU, jaxlib spreads a batch of over 2e5 operations across its thread pool and blocks a pool
    thread until it is done. As many such calls at once as there are cores never return, so there
    the chunks stay well below that size.
    """
    return lax.platform_dependent(
        *rows,
        cpu=lambda *rows: map_chunks(function, rows, max(1, 40_000 // work)),
        default=lambda *rows: map_chunks(function, rows, most),
    )
