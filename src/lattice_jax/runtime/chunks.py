"""A compiled map over a long batch, a fixed number of rows at a time."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lattice_jax.runtime.hardware import batch_rows, is_gpu
from lattice_jax.runtime.pytrees import take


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

    def joined(array: jax.Array) -> jax.Array:
        return array.reshape(chunks * size, *array.shape[2:])[:total]

    results = lax.map(lambda chunk: function(*chunk), tuple(split(array) for array in rows))
    return jax.tree.map(joined, results)


def in_batches(function: Callable[[Any], Any], rows: Any, width: int) -> Any:
    """`function(rows)` for a pytree of known rows, from calls that each take `width` of them."""
    total = len(jax.tree.leaves(rows)[0])
    places = np.minimum(np.arange(total + -total % width), total - 1).reshape(-1, width)
    found = [function(take(rows, batch)) for batch in places]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:total], *found)


def matrix_bytes(size: int) -> int:
    """The memory that a factorization of a complex matrix takes, with its working copies."""
    return 4 * 16 * size**2


def each_row(function: Callable[[Any], Any], rows: Any, row_bytes: int = 1) -> Any:
    """Map a function that has loops of its own over a pytree of `rows`.

    A GPU takes as many together as fit. On a CPU they take turns, so none waits for the slowest.
    """
    if not is_gpu():
        return lax.map(function, rows)
    leaves, structure = jax.tree.flatten(rows)
    together = jax.vmap(lambda *row: function(jax.tree.unflatten(structure, row)))
    return map_chunks(together, tuple(leaves), batch_rows(row_bytes, 1))


def map_matrices(function: Callable[..., Any], rows: tuple[Any, ...], work: int, size: int) -> Any:
    """`map_chunks` for a function that factorizes matrices of a `size`, in about `work` operations.

    On CPU, jaxlib spreads a batch of over 2e5 operations across its thread pool and blocks a pool
    thread until it is done. As many such calls at once as there are cores never return, so there
    the chunks stay well below that size.
    """

    def on_cpu(*rows: Any) -> Any:
        return map_chunks(function, rows, max(1, 40_000 // work))

    def anywhere(*rows: Any) -> Any:
        return lax.platform_dependent(*rows, cpu=on_cpu, default=function)

    return map_chunks(anywhere, rows, batch_rows(matrix_bytes(size), len(rows[0])))


def redo_rows(
    function: Callable[..., Any],
    rows: tuple[Any, ...],
    is_due: Array,
    results: tuple[Array, Array],
    width: int,
) -> tuple[Array, Array]:
    """`results`, replaced by `function(*rows)` in the rows that are due. Only those cost time."""
    total = len(is_due)
    width = min(width, len(is_due))
    queue = jnp.nonzero(is_due, size=total + width, fill_value=total)[0]

    def block(number: Array, results: tuple[Array, Array]) -> tuple[Array, Array]:
        chosen = lax.dynamic_slice(queue, (number * width,), (width,))
        found = function(*(array[jnp.where(chosen < total, chosen, chosen[0])] for array in rows))
        return jax.tree.map(lambda old, new: old.at[chosen].set(new, mode="drop"), results, found)

    return lax.fori_loop(0, (is_due.sum() + width - 1) // width, block, results)
