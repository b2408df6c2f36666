"""The generalized Hermitian eigenproblem A x = μ B x, with B positive definite."""

import jax.numpy as jnp
from jax import Array

from lattice_jax.runtime.lapack import cholesky, eigh, solve_lower
from lattice_jax.runtime.products import product


def generalized_eigh(matrix: Array, metric: Array) -> tuple[Array, Array]:
    """The ascending eigenvalues, and eigenvectors that are orthonormal in the `metric`.

    The metric's Cholesky factor reduces the problem to a standard one (Golub and Van Loan 2013).
    The results are NaN if the metric is not positive definite.
    """
    lower = cholesky(metric)
    inverse = solve_lower(lower, jnp.eye(len(metric), dtype=metric.dtype))
    reduced = product(product(inverse, matrix), inverse.conj().T)
    values, vectors = eigh(reduced)
    return values, product(inverse.conj().T, vectors)


def load_from_inverse(inverse_load: Array) -> Array:
    """The buckling load of an eigenvalue 1 / load. A mode that only stiffens never buckles."""
    return jnp.where(inverse_load <= 0, jnp.inf, 1 / inverse_load)
