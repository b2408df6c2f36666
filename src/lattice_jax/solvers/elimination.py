"""Static condensation of many small symmetric matrices that need not be definite."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


class Eliminated(NamedTuple):
    """For [[A, B], [Bᵀ, C]], `matrix` is [[-A⁻¹, A⁻¹B], [BᵀA⁻¹, C - BᵀA⁻¹B]]."""

    matrix: Array
    negative: Array  # eigenvalues of A
    log_size: Array  # log |det A|


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def eliminate_inner(matrices: Array, inner: int) -> Eliminated:
    """Gauss and Jordan's steps on the first `inner` unknowns of [batch, n, n], without pivoting."""

    def step(k: Array, swept: Eliminated) -> Eliminated:
        is_own = np.arange(matrices.shape[-1]) == k
        row = swept.matrix[:, k]
        pivot, row = row[:, k], jnp.where(is_own, -1.0, row)
        rest = jnp.where(is_own[:, None] | is_own, 0.0, swept.matrix)
        return Eliminated(
            rest - (row / pivot[:, None])[:, :, None] * row[:, None],
            swept.negative + (pivot < 0),
            swept.log_size + jnp.log(jnp.abs(pivot)),
        )

    zeros = jnp.zeros(len(matrices))
    return lax.fori_loop(0, inner, step, Eliminated(matrices, zeros, zeros))


@eliminate_inner.defjvp
def _elimination_tangent(inner: int, primals: Any, tangents: Any) -> tuple[Eliminated, Eliminated]:
    swept, (change,) = eliminate_inner(primals[0], inner), tangents
    size = change.shape[-1]
    spread = jnp.where(np.arange(size)[:, None] < inner, -swept.matrix, np.eye(size))
    growth = (spread * change)[:, :inner, :inner].sum(axis=(1, 2))
    return swept, Eliminated(
        spread.swapaxes(1, 2) @ change @ spread, jnp.zeros(len(change)), growth
    )
