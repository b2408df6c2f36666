"""Static condensation of many small symmetric matrices that need not be definite."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


class Eliminated(NamedTuple):
    """The result of `eliminate_inner` for [[A, B], [Bᵀ, C]].

    Its `matrix` is [[-A⁻¹, A⁻¹B], [BᵀA⁻¹, C - BᵀA⁻¹B]], whose last block is the Schur complement.
    """

    matrix: Array
    negative: Array  # The number of negative eigenvalues of A.
    log_det: Array  # log |det A|


def sweep(matrices: Array, inner: int, batch_axis: int) -> Eliminated:
    """Eliminate the first `inner` unknowns of each matrix, with the batch on axis 0 or on axis -1.

    This is the sweep operator (Goodnight 1979), a symmetric Gauss-Jordan step without pivoting. A
    batch that is long beside the matrices is quicker on the last axis.
    """
    rows = 1 if batch_axis == 0 else 0

    def outer(operation: Any, a: Array, b: Array) -> Array:
        return operation(jnp.expand_dims(a, rows + 1), jnp.expand_dims(b, rows))

    def step(k: Array, eliminated: Eliminated) -> Eliminated:
        is_own = jnp.expand_dims(np.arange(matrices.shape[1]) == k, batch_axis)
        row = lax.dynamic_index_in_dim(eliminated.matrix, k, rows, keepdims=False)
        pivot = lax.dynamic_index_in_dim(row, k, rows)
        row = jnp.where(is_own, -1.0, row)
        rest = jnp.where(outer(jnp.logical_or, is_own, is_own), 0.0, eliminated.matrix)
        return Eliminated(
            rest - outer(jnp.multiply, row / pivot, row),
            eliminated.negative + jnp.where(pivot.ravel() < 0, 1, 0),
            eliminated.log_det + jnp.log(jnp.abs(pivot.ravel())),
        )

    zeros = jnp.zeros(matrices.shape[batch_axis])
    return lax.fori_loop(0, inner, step, Eliminated(matrices, zeros, zeros))


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def eliminate_inner(matrices: Array, inner: int) -> Eliminated:
    """The `sweep` of matrices [batch, row, column], with a derivative in closed form."""
    return sweep(matrices, inner, 0)


@eliminate_inner.defjvp
def _elimination_tangent(
    inner: int, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Eliminated, Eliminated]:
    eliminated = eliminate_inner(primals[0], inner)
    (change,) = tangents
    size = change.shape[-1]
    spread = jnp.where(np.arange(size)[:, None] < inner, -eliminated.matrix, np.eye(size))
    growth = (spread * change)[:, :inner, :inner].sum(axis=(1, 2))
    return eliminated, Eliminated(
        spread.swapaxes(1, 2) @ change @ spread, jnp.zeros(len(change)), growth
    )
