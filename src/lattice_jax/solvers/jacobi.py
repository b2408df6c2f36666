"""Real symmetric 3 × 3 eigenproblems, by the cyclic Jacobi method (Golub and Van Loan 2013).

Under `vmap` it is a few vector loops, which cost far less than LAPACK's overhead for each matrix.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lattice_jax.runtime.products import product

_ROTATIONS = 15  # These are five sweeps, and each sweep squares the error.
_NEXT = np.roll(np.eye(3), 1, axis=1)


class _Rotated(NamedTuple):
    matrix: Array
    vectors: Array


def eigh3(matrix: Array) -> tuple[Array, Array]:
    """Ascending eigenvalues, and their vectors as columns."""

    def rotate(_: Array, now: _Rotated) -> _Rotated:
        a, vectors = now
        half = (a[1, 1] - a[0, 0]) / 2
        size = jnp.abs(half) + jnp.sqrt(half**2 + a[0, 1] ** 2)
        tan = jnp.where(half < 0, -a[0, 1], a[0, 1]) / jnp.where(size > 0, size, 1.0)
        cos = 1 / jnp.sqrt(1 + tan**2)
        # The axes are also permuted, so that the next step finds its pair in the first two places.
        rotation = cos * np.diag([1, 1, 0]) + cos * tan * np.array(
            [[0, 1, 0], [-1, 0, 0], [0, 0, 0]]
        )
        rotation = product(rotation + np.diag([0, 0, 1]), jnp.asarray(_NEXT))
        return _Rotated(product(rotation.T, product(a, rotation)), product(vectors, rotation))

    a, vectors = lax.fori_loop(0, _ROTATIONS, rotate, _Rotated(matrix, jnp.eye(3)))
    values = (a * np.eye(3)).sum(axis=0)
    is_before = (values[:, None] < values) | ((values[:, None] == values) & ~np.tri(3, dtype=bool))
    order = (is_before.sum(axis=0)[:, None] == np.arange(3)).astype(float)
    return (values[:, None] * order).sum(axis=0), product(vectors, order)


def generalized_eigh3(matrix: Array, metric: Array) -> tuple[Array, Array]:
    """`generalized_eigh` for real 3 × 3 matrices. It is NaN unless the metric is definite."""
    rows: list[Array] = []
    for row in jnp.eye(3):
        for earlier in rows:
            row -= earlier * (earlier[:, None] * metric * row).sum()
        rows.append(row / jnp.sqrt((row[:, None] * metric * row).sum()))
    inverse = jnp.stack(rows)
    values, vectors = eigh3(product(product(inverse, matrix), inverse.T))
    return values, product(inverse.T, vectors)
