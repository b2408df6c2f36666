"""The first load at which a matrix that is concave in the load stops being positive definite.

The tangent K(x) + (y - x) K'(x) lies above K(y). So it is positive definite at y = 0, and the y at
which it turns singular bounds the true load from above. Repeating this converges quadratically.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lattice_jax.runtime.lapack import cholesky, eigh, solve_factorized, solve_lower
from lattice_jax.runtime.products import product
from lattice_jax.solvers.status import Status, fail_unless
from lattice_jax.solvers.tolerances import NEWTON_STEP, POLE_GAP

ROUNDING_RISE = 1e-5  # an upper bound that rises by less has met its rounding, and is the root
SHORT_OF_POLE = 1e-3  # of the distance to a pole, for a step that counts as the last
_POLE_ROUNDING = 1e-7
_MOST_STEPS = 80


def generalized_eigh(numerator: Array, metric: Array) -> tuple[Array, Array]:
    """Ascending eigenvalues and metric-orthonormal vectors of a definite Hermitian pencil."""
    lower = cholesky(metric)
    inverse = solve_lower(lower, jnp.eye(len(metric), dtype=metric.dtype))
    reduced = product(product(inverse, numerator), inverse.conj().T)
    values, vectors = eigh(reduced)
    return values, product(inverse.conj().T, vectors)


def load_from_inverse(inverse_load: Array) -> Array:
    """The load for a pencil eigenvalue 1 / load; infinite if the mode only stiffens."""
    return jnp.where(inverse_load <= 0, jnp.inf, 1 / inverse_load)


def static_condensation(matrix: Array, inner: int) -> Array:
    """All unknowns in terms of the last ones, when the first `inner` are free of force."""
    identity = jnp.eye(len(matrix) - inner)
    if not inner:
        return identity
    own = matrix[:inner, :inner]
    return jnp.concatenate(
        [-solve_factorized(own, cholesky(own), matrix[:inner, inner:]), identity]
    )


class Root(NamedTuple):
    load: Array
    carried: Any  # from the last probe
    status: Array


class _Iterate(NamedTuple):
    trial: Array
    limit: Array
    is_bound: Array  # the trial is known to be at or above the root
    root: Array
    done: Array
    steps: Array
    carried: Any


def first_zero(
    probe: Callable[[Array, Any], tuple[Array, Any]],
    carried: Any,
    start: Array,
    limit: Array,
    pole: Array,
) -> Root:
    """The root if it is below `limit`, else infinity.

    `probe(load, carried)` returns the tangent's singular load. The matrix is finite below `pole`.
    """

    def step(state: _Iterate) -> _Iterate:
        load, limit, room = state.trial, state.limit, pole - state.trial
        estimate, carried = probe(load, state.carried)
        # Near a pole the steps are short though the root is far, hence the second bound.
        found = jnp.abs(estimate - load) <= jnp.minimum(NEWTON_STEP * load, SHORT_OF_POLE * room)
        found |= state.is_bound & (estimate >= load) & (estimate < load * (1 + ROUNDING_RISE))
        none = ~found & (estimate > load) & (load >= limit)
        ahead = jnp.minimum(pole - 0.03 * room, limit)
        retreat = jnp.maximum(pole - 10 * room, load / 2)
        trial = jnp.where(jnp.isnan(estimate), retreat, jnp.minimum(estimate, ahead))
        # The pole itself is only known to rounding, and the matrix can fail just short of it.
        reachable = jnp.where(jnp.isnan(estimate) & (room < _POLE_ROUNDING * pole), retreat, limit)
        best = jnp.minimum(estimate, jnp.where(state.is_bound, load, limit))
        root = jnp.where(found, best, jnp.where(none, jnp.inf, jnp.nan))
        return _Iterate(
            trial, reachable, estimate <= ahead, root, found | none, state.steps + 1, carried
        )

    no = jnp.array(False)
    first = _Iterate(
        jnp.minimum(start, limit), limit, no, jnp.array(jnp.nan), no, jnp.array(0), carried
    )
    last = lax.while_loop(
        lambda state: ~state.done & (state.steps < _MOST_STEPS) & (state.trial > 0), step, first
    )
    failure = jnp.where(last.trial > POLE_GAP * start, Status.STEP_LIMIT, Status.NOT_FINITE)
    return Root(last.root, last.carried, fail_unless(last.done, failure))
