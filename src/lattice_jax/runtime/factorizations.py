"""JAX's dense factorizations in SciPy, as rules of the interpreter; see `primitives`."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from lattice_jax.runtime.primitives import Rule


def _batched(eqn: Any, function: Callable[..., Any], core: int = 2) -> Any:
    """A `function` of one matrix, which gives a list, for the batch that the equation has."""
    batch, results = eqn.invars[0].aval.shape[:-core], [own.aval for own in eqn.outvars]

    def call(*operands: Any) -> Any:
        found = (
            [np.empty(own.shape, own.dtype) for own in results] if batch else function(*operands)
        )
        for place in np.ndindex(batch) if batch else ():
            for whole, part in zip(found, function(*(x[place] for x in operands)), strict=True):
                whole[place] = part
        return found if eqn.primitive.multiple_results else found[0]

    return call


def _routine(eqn: Any, real: str, complex_: str = "") -> Any:
    kind = eqn.invars[0].aval.dtype
    return get_lapack_funcs(complex_ if complex_ and kind.kind == "c" else real, dtype=kind)


def _nan_if_failed(*found: Any) -> list[Any]:
    *results, failure = found
    return [x * np.nan for x in results] if failure else results


def _cholesky(eqn: Any) -> Any:
    routine = _routine(eqn, "potrf")
    return _batched(eqn, lambda x: _nan_if_failed(*routine(x, lower=True)))


def _eigh(
    eqn: Any, lower: bool, sort_eigenvalues: bool, subset_by_index: Any, algorithm: Any
) -> Any:
    if subset_by_index is not None or algorithm is not None:
        raise NotImplementedError("an eigh with options")
    routine = _routine(eqn, "syevd", "heevd")
    return _batched(eqn, lambda x: _nan_if_failed(*routine(x, lower=lower))[::-1])


def _triangular_solve(
    eqn: Any,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    conjugate_a: bool,
    unit_diagonal: bool,
) -> Any:
    checked, plain = _routine(eqn, "trtrs"), get_blas_funcs("trsm", dtype=eqn.invars[0].aval.dtype)

    def solve(a: Any, b: Any) -> Any:
        a = a.conj() if conjugate_a else a
        if left_side:
            found, is_singular = checked(a, b, lower, transpose_a, unit_diagonal)
            if not is_singular:
                return [found]
        # Like XLA, this routine divides by a zero pivot.
        return [plain(1.0, a, b, not left_side, lower, transpose_a, unit_diagonal)]

    return _batched(eqn, solve)


def _permutation(pivots: Any, size: int) -> Any:
    order = np.arange(size, dtype=np.int32)
    for row, other in enumerate(pivots):
        order[[row, other]] = order[[other, row]]
    return order


def _lu_pivots_to_permutation(eqn: Any, permutation_size: int) -> Any:
    return _batched(eqn, lambda pivots: [_permutation(pivots, permutation_size)], core=1)


def _lu(eqn: Any) -> Any:
    routine = _routine(eqn, "getrf")

    def lu(x: Any) -> Any:
        factors, pivots, _ = routine(x)  # A singular matrix has factors too.
        return factors, pivots, _permutation(pivots, len(x))

    return _batched(eqn, lu)


RULES: dict[str, Rule] = {
    "cholesky": _cholesky,
    "eigh": _eigh,
    "lu": _lu,
    "lu_pivots_to_permutation": _lu_pivots_to_permutation,
    "triangular_solve": _triangular_solve,
}
