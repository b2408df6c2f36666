"""Eigenvectors of real 3 × 3 matrices by Jacobi's rotations, which under `vmap` are a few vector
loops. LAPACK's overhead for each matrix is many times that."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lattice_jax.runtime.products import product

_ROTATIONS = 15  # five sweeps; the error squares with each
_NEXT = np.roll(np.eye(3), 1, axis=1)


def eigh3(matrix: Array) -> tuple[Array, Array]:
    """Ascending eigenvalues, and their vectors as columns."""

    def rotate(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        a, vectors = state
        half = (a[1, 1] - a[0, 0]) / 2
        size = jnp.abs(half) + jnp.sqrt(half**2 + a[0, 1] ** 2)
        tan = jnp.where(half < 0, -a[0, 1], a[0, 1]) / jnp.where(size > 0, size, 1.0)
        cos = 1 / jnp.sqrt(1 + tan**2)
        # The axes also take turns, so that the next pair comes first.
        turn = cos * np.diag([1, 1, 0]) + cos * tan * np.array([[0, 1, 0], [-1, 0, 0], [0, 0, 0]])
        turn = product(turn + np.diag([0, 0, 1]), jnp.asarray(_NEXT))
        return product(turn.T, product(a, turn)), product(vectors, turn)

    a, vectors = lax.fori_loop(0, _ROTATIONS, rotate, (matrix, jnp.eye(3)))
    values = (a * np.eye(3)).sum(axis=0)
    is_before = (values[:, None] < values) | ((values[:, None] == values) & ~np.tri(3, dtype=bool))
    order = 1.0 * (is_before.sum(axis=0)[:, None] == np.arange(3))
    return (values[:, None] * order).sum(axis=0), product(vectors, order)


def generalized_eigh3(numerator: Array, metric: Array) -> tuple[Array, Array]:
    """As `generalized_eigh`; NaN unless the metric is definite."""
    rows: list[Array] = []
    for row in jnp.eye(3):
        for earlier in rows:
            row -= earlier * (earlier[:, None] * metric * row).sum()
        rows.append(row / jnp.sqrt((row[:, None] * metric * row).sum()))
    inverse = jnp.stack(rows)
    values, vectors = eigh3(product(product(inverse, numerator), inverse.T))
    return values, product(inverse.T, vectors)
