"""Static condensation of very many small symmetric matrices, on the host.

The batch is the last axis, so each operation of NumPy serves all matrices. The factorization is
L D Lᵀ without pivoting (Golub and Van Loan 2013, 4.1), and the matrices need not be definite.
"""

import numpy as np


class Condensation:
    """Matrices [[A, B], [Bᵀ, C]], whose first `inner` unknowns are eliminated.

    Only the upper triangles of `matrices` [row, column, batch] are read, and they are overwritten.
    """

    def __init__(self, matrices: np.ndarray, inner: int) -> None:
        self.inner, self._factors = inner, matrices
        self.pivots = np.empty((inner, matrices.shape[2]))
        for row in range(len(matrices)):
            above = matrices[: min(row, inner), row:]
            if len(above):
                weights = above[:, 0] * self.pivots[: len(above)]
                matrices[row, row:] -= np.einsum("kb,kcb->cb", weights, above)
            if row < inner:
                self.pivots[row] = matrices[row, row]
                matrices[row, row + 1 :] *= 1 / self.pivots[row]
            else:
                matrices[row + 1 :, row] = matrices[row, row + 1 :]

    @property
    def schur(self) -> np.ndarray:
        """C - BᵀA⁻¹B"""
        return self._factors[self.inner :, self.inner :]

    def forward(self, forces: np.ndarray) -> None:
        """Eliminate `forces` [unknown, batch] in place. Their last rows then go with `schur`."""
        inner, factors = self.inner, self._factors
        for row in range(1, inner):
            forces[row] -= np.einsum("kb,kb->b", factors[:row, row], forces[:row])
        forces[inner:] -= np.einsum("kcb,kb->cb", factors[:inner, inner:], forces[:inner])

    def backward(self, unknowns: np.ndarray) -> None:
        """Solve in place, given the first rows from `forward`, and the solution in the last."""
        unknowns[: self.inner] /= self.pivots
        for row in reversed(range(self.inner)):
            later = slice(row + 1, None)
            unknowns[row] -= np.einsum("cb,cb->b", self._factors[row, later], unknowns[later])
