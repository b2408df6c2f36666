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


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def eliminate_inner(matrices: Array, inner: int) -> Eliminated:
    """Eliminate the first `inner` unknowns of each matrix in [batch, row, column].

    This is the sweep operator (Goodnight 1979), a symmetric Gauss-Jordan step without pivoting.
    """

    def step(k: Array, eliminated: Eliminated) -> Eliminated:
        is_own = np.arange(matrices.shape[-1]) == k
        row = eliminated.matrix[:, k]
        pivot, row = row[:, k], jnp.where(is_own, -1.0, row)
        rest = jnp.where(is_own[:, None] | is_own, 0.0, eliminated.matrix)
        return Eliminated(
            rest - (row / pivot[:, None])[:, :, None] * row[:, None],
            eliminated.negative + (pivot < 0),
            eliminated.log_det + jnp.log(jnp.abs(pivot)),
        )

    zeros = jnp.zeros(len(matrices))
    return lax.fori_loop(0, inner, step, Eliminated(matrices, zeros, zeros))


@eliminate_inner.defjvp
def _elimination_tangent(inner: int, primals: Any, tangents: Any) -> tuple[Eliminated, Eliminated]:
    eliminated, (change,) = eliminate_inner(primals[0], inner), tangents
    size = change.shape[-1]
    spread = jnp.where(np.arange(size)[:, None] < inner, -eliminated.matrix, np.eye(size))
    growth = (spread * change)[:, :inner, :inner].sum(axis=(1, 2))
    return eliminated, Eliminated(
        spread.swapaxes(1, 2) @ change @ spread, jnp.zeros(len(change)), growth
    )
