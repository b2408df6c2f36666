"""The number of negative eigenvalues and the determinant of many Hermitian matrices at once.

By Sylvester's law of inertia, that number is the number of negative pivots of the LDLᴴ
factorization (Golub and Van Loan 2013). The batch is the last axis, and real and imaginary parts
are separate arrays, so each operation is one vector loop. At these sizes, LAPACK's overhead for
each matrix would be a hundred times the work.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lattice_jax.runtime.chunks import matrix_bytes
from lattice_jax.runtime.hardware import batch_rows
from lattice_jax.runtime.staging import materialized

UNROLLED_SIZE = 9  # XLA stops fusing the unrolled factorization soon after this size.
# So many matrices fill any GPU. A wider batch would only repeat work on roots that have converged.
_FULL_GPU = 2**19


class _Zero:
    """A structural zero, which costs no operation."""

    def __add__(self, other: Any) -> Any:
        return other

    def __sub__(self, other: Any) -> Any:
        return -other

    def __mul__(self, other: Any) -> "_Zero":
        return self

    def __neg__(self) -> "_Zero":
        return self

    __radd__ = __rsub__ = __add__
    __rmul__ = __mul__


ZERO: Any = _Zero()
Entries = dict[tuple[int, int], tuple[Any, Any]]  # (row ≤ column) → (real, imaginary)


def _guard(pivot: Array) -> Array:
    # A pivot that cancels is either tiny or exactly zero, and only zero does harm.
    return jnp.where(pivot == 0, 1e-100, pivot)


def _packed_inertia(entries: Entries, size: int) -> Array:
    a = {(i, j): entries.get((i, j), (ZERO, ZERO)) for j in range(size) for i in range(j + 1)}
    negative: Any = ZERO
    determinant: Any = 1.0
    for k in range(size):
        pivot = _guard(a[k, k][0])
        negative = negative + (pivot < 0).astype(jnp.int64)
        determinant = determinant * pivot
        inverse = 1 / pivot
        for i in range(k + 1, size):
            x, y = a[k, i][0] * inverse, a[k, i][1] * inverse
            for j in range(i, size):
                u, v = a[k, j]
                real, imaginary = a[i, j]
                a[i, j] = real - (x * u + y * v), ZERO if i == j else imaginary - (x * v - y * u)
    # XLA makes one fused loop for each output, so the count is packed into the last four bits of
    # the determinant.
    return lax.bitcast_convert_type(determinant, jnp.int64) & ~15 | negative


def unrolled_inertia(entries: Callable[[], Entries], size: int) -> tuple[Array, Array]:
    """The count and |det| of small matrices, whose upper triangle `entries()` builds."""
    packed = materialized(lambda: _packed_inertia(entries(), size))
    return (packed & 15).astype(float), jnp.abs(lax.bitcast_convert_type(packed, float))


class _Elimination(NamedTuple):
    real: Array
    imaginary: Array
    pivots: Array


def looped_inertia(real: Array, imaginary: Array) -> tuple[Array, Array]:
    """The count and log |det| for full matrices [row, column, batch] of any size."""

    def eliminate(k: Array, now: _Elimination) -> _Elimination:
        real, imaginary, pivots = now
        u, v = real[k], imaginary[k]
        pivot = _guard(u[k])
        x, y, u, v = materialized(lambda: (u / pivot, v / pivot, u, v))
        x, y = x[:, None], y[:, None]
        pivots = pivots.at[k].set(pivot)
        return _Elimination(real - (x * u + y * v), imaginary - (x * v - y * u), pivots)

    found = []
    while size := len(real):
        # Eliminated rows are dropped in stages, which saves half the work.
        steps = size if size <= 8 else size // 3
        start = _Elimination(real, imaginary, jnp.zeros((steps, real.shape[-1])))
        real, imaginary, pivots = lax.fori_loop(0, steps, eliminate, start)
        real, imaginary = real[steps:, steps:], imaginary[steps:, steps:]
        found.append(pivots)
    pivots = jnp.concatenate(found)
    return jnp.sum(pivots < 0, axis=0, dtype=float), jnp.log(jnp.abs(pivots)).sum(axis=0)


def inertia(real: Array, imaginary: Array) -> tuple[Array, Array]:
    """The count and log |det| for full matrices [row, column, batch], by the faster method."""
    size = len(real)
    if size > UNROLLED_SIZE:
        return looped_inertia(real, imaginary)
    upper = [(i, j) for j in range(size) for i in range(j + 1)]
    negative, determinant = unrolled_inertia(
        lambda: {at: (real[at], imaginary[at]) for at in upper}, size
    )
    return negative, jnp.log(determinant)


def batch_width(size: int, assembly_bytes: int = 0) -> int:
    """How many matrices of this size to factorize together: in a CPU's cache, or on a GPU."""
    in_cache = 1024 if size <= UNROLLED_SIZE else max(1, min(128, 2**16 // size**2))
    return min(batch_rows(matrix_bytes(size) + assembly_bytes, in_cache), _FULL_GPU)
