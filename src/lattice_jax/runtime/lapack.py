"""Dense factorizations that are safe under `vmap`.

Large batches of LAPACK calls can deadlock XLA on CPU, as `map_matrices` explains. However these
routines are batched, they reach LAPACK in small chunks.
"""

from collections.abc import Callable
from functools import partial, wraps
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap, sequential_vmap
from jax.scipy import linalg

from lattice_jax.runtime.chunks import map_matrices
from lattice_jax.runtime.hardware import is_gpu


def _chunked(routine: Callable[..., Any], weight: int = 1) -> Callable[..., Any]:
    """Wrap a routine on one matrix and any right sides, so that `vmap` calls it in chunks."""

    def batched(*stacks: Array) -> Any:
        size = stacks[0].shape[-1]
        work = weight * size * max(stack[0].size for stack in stacks)
        return map_matrices(jax.vmap(routine), stacks, work, size)

    def with_rule(function: Callable[..., Any], rank: int) -> Callable[..., Any]:
        wrapped = custom_vmap(lambda *arrays: function(*arrays))

        @wrapped.def_vmap
        def rule(count: int, is_batched: Any, *arrays: Array) -> tuple[Any, Any]:
            stacks = [
                x if has_batch else jnp.broadcast_to(x, (count, *x.shape))
                for x, has_batch in zip(arrays, is_batched, strict=True)
            ]
            # A further vmap is folded into the same batch.
            shape = stacks[0].shape[: 1 + rank]
            found = with_rule(batched, 1)(*(x.reshape(-1, *x.shape[1 + rank :]) for x in stacks))
            found = jax.tree.map(lambda x: x.reshape(*shape, *x.shape[1:]), found)
            return found, jax.tree.map(lambda _: True, found)

        return wrapped

    single = with_rule(routine, 0)
    return lambda *arrays: single(*lax.stop_gradient(arrays[:1]), *arrays[1:])


# These carry no derivatives. They read the lower triangle only.
cholesky = _chunked(partial(lax.linalg.cholesky, symmetrize_input=False))
solve_lower = _chunked(partial(linalg.solve_triangular, lower=True))
eigh = _chunked(lambda matrix: lax.linalg.eigh(matrix, symmetrize_input=False)[::-1], 10)
_lu = _chunked(linalg.lu_factor)
_cho_solve = _chunked(lambda lower, sides: linalg.cho_solve((lower, True), sides))
_lu_solve = [_chunked(lambda *x, t=t: linalg.lu_solve(x[:2], x[2], t)) for t in (0, 1)]


def solve_factorized(matrix: Array, lower: Array, sides: Array) -> Array:
    """Solve a real, positive definite system, given the matrix and its `cholesky` factor."""
    return lax.custom_linear_solve(
        matrix.__matmul__, sides, lambda _, b: _cho_solve(lower, b), symmetric=True
    )


def solver(matrix: Array) -> Callable[[Array], Array]:
    factors = _lu(matrix)
    forward, backward = (lambda _, b, method=method: method(*factors, b) for method in _lu_solve)
    return lambda sides: lax.custom_linear_solve(matrix.__matmul__, sides, forward, backward)


def solve(matrix: Array, sides: Array) -> Array:
    """Solve a batch of systems [..., n, n] for right sides [..., n, m], or one for a vector."""
    if matrix.ndim > 2:
        return jax.vmap(solve)(matrix, sides)
    kind = jnp.result_type(matrix, sides)
    return solver(matrix.astype(kind))(jnp.asarray(sides, kind))


def sequential_on_cpu(search: Callable[..., Any]) -> Callable[..., Any]:
    """Turn a `vmap` of `search` into a loop on CPU, so that no lattice waits for the slowest."""

    @wraps(search)
    def call(*arguments: Any, **options: Any) -> Any:
        with_options = lambda *arguments: search(*arguments, **options)  # noqa: E731
        return (with_options if is_gpu() else sequential_vmap(with_options))(*arguments)

    return call
