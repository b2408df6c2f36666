"""Linear systems with a symmetric stiffness matrix."""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from lattice_jax.runtime.lapack import cholesky, solve_factorized


class Factorization(Protocol):
    """What Newton's method needs of a linear solver."""

    def solve(self, forces: Array) -> Array:
        """The displacements [unknown, case] under `forces`.

        They are differentiable by both the matrix and the forces, and NaN if the matrix is not
        positive definite.
        """


class DenseCholesky(NamedTuple):
    """A `Factorization` of a dense matrix."""

    matrix: Array
    lower: Array

    def solve(self, forces: Array) -> Array:
        return solve_factorized(self.matrix, self.lower, forces)


def dense_cholesky(matrix: Array) -> DenseCholesky:
    return DenseCholesky(matrix, cholesky(matrix))


def static_condensation(matrix: Array, inner: int) -> Array:
    """The matrix T that gives all unknowns from the last ones, if the first `inner` bear no force.

    Tᵀ K T is then the Schur complement of the inner block (Guyan 1965).
    """
    identity = jnp.eye(len(matrix) - inner)
    if not inner:
        return identity
    following = dense_cholesky(matrix[:inner, :inner]).solve(matrix[:inner, inner:])
    return jnp.concatenate([-following, identity])
