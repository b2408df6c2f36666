"""The first load at which a stiffness matrix stops being positive definite.

Both searches here call a `probe` at a trial load. It linearizes the matrix there, and returns the
load at which the linear model turns singular. They differ in what can be assumed of the matrix.

If it is concave in the load, its tangent lies above it. Every estimate is then an upper bound, and
`concave_root` follows the estimates down. This is the method of successive linear problems
(Ruhe 1973), which converges quadratically.

Otherwise stability may be lost and regained, so `marching_root` advances from zero in steps, with
Newton's method safeguarded by bisection.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from lattice_jax.runtime.arguments import Numeric, namespace
from lattice_jax.runtime.loops import iterate
from lattice_jax.solvers.status import Status, fail_unless
from lattice_jax.solvers.tolerances import NEWTON_STEP, POLE_GAP

# A probe maps the trial load, and its own findings at the last trial, to an estimate and findings.
Estimator = Callable[[Array, Any], tuple[Array, Any]]

_ROUNDING = 1e-5  # An estimate that should not move, and moves by less than this, has converged.
_SHORT_OF_POLE = 1e-3  # The last step must be shorter than this share of the way to a pole.
_POLE_ROUNDING = 1e-7  # The matrix may fail to factorize this near to a pole, relatively.
_CLOSED = 1e-12  # Within a bracket this narrow, only rounding decides what is stable.
_MOST_STEPS = 80
_SPARE_STEPS = 200  # The march may take these in addition to one for each stop.


class Root(NamedTuple):
    load: Array  # Infinite if the matrix stays definite up to the limit of the search.
    findings: PyTree  # What the last probe found.
    status: Array


def _has_converged(load: Array, estimate: Array, pole: Array) -> Array:
    # Near a pole the steps are short although the root is far, hence the second bound.
    tolerance = namespace(load, pole).minimum(NEWTON_STEP * load, _SHORT_OF_POLE * (pole - load))
    return abs(estimate - load) <= tolerance


class _Descent(NamedTuple):
    trial: Array
    limit: Array
    is_bound: Array  # Whether the trial is known to lie at or above the root.
    root: Array
    done: Array
    findings: PyTree


def concave_root(
    probe: Estimator, findings: PyTree, start: Array, limit: Array, pole: Array
) -> Root:
    """The first root below `limit`, of a matrix that is finite and concave below `pole`.

    The first trial is `start`, and its probe gets the given `findings`.
    """
    xp = namespace(findings, start, limit, pole)

    def step(now: _Descent) -> _Descent:
        load = now.trial
        limit = now.limit
        room = pole - now.trial
        estimate, findings = probe(load, now.findings)
        found = _has_converged(load, estimate, pole)
        found |= now.is_bound & (estimate >= load) & (estimate < load * (1 + _ROUNDING))
        none = ~found & (estimate > load) & (load >= limit)
        ahead = xp.minimum(pole - 0.03 * room, limit)
        retreat = xp.maximum(pole - 10 * room, load / 2)
        trial = xp.where(xp.isnan(estimate), retreat, xp.minimum(estimate, ahead))
        # The pole itself is only known to rounding, and the matrix can fail just short of it.
        reachable = xp.where(xp.isnan(estimate) & (room < _POLE_ROUNDING * pole), retreat, limit)
        best = xp.minimum(estimate, xp.where(now.is_bound, load, limit))
        root = xp.where(found, best, xp.where(none, xp.inf, xp.nan))
        return _Descent(trial, reachable, estimate <= ahead, root, found | none, findings)

    no = xp.array(False)
    first = _Descent(xp.minimum(start, limit), limit, no, xp.array(xp.nan), no, findings)
    last = iterate(step, first, lambda now: ~now.done & (now.trial > 0), _MOST_STEPS, xp is np)
    failure = xp.where(last.trial > POLE_GAP * start, Status.STEP_LIMIT, Status.NOT_FINITE)
    return Root(last.root, last.findings, fail_unless(last.done, failure))


def newton_load(load: Array, margin: Array, slope: Array) -> Array:
    """The load at which a margin of stability would vanish, if it kept its `slope`.

    The result lies above `load` exactly if the margin is positive, even if that does not fall.
    """
    return jnp.where(slope < 0, load - margin / slope, jnp.where(margin > 0, jnp.inf, -jnp.inf))


def next_stop(stops: Array, load: Numeric) -> Array:
    return namespace(stops, load).where(stops > load, stops, np.inf).min()


class _March(NamedTuple):
    trial: Array
    stable: Array  # The greatest load known to be stable.
    unstable: Array  # The least load known to be unstable.
    root: Array  # NaN until it is known.
    findings: PyTree


def marching_root(
    probe: Estimator, findings: PyTree, start: Array, limit: Array, pole: Array, stops: Array
) -> Root:
    """The first root from `start` to `limit`, for a probe that returns the least `newton_load`.

    The march visits each of the `stops`, and never passes Newton's estimate, so it also sees a
    margin that dips below zero between two stops. Slopes may grow without bound at `pole`.
    """
    xp = namespace(findings, start, limit, pole, stops)

    def step(now: _March) -> _March:
        load = now.trial
        estimate, findings = probe(load, now.findings)
        is_stable = estimate > load
        low = xp.where(is_stable, load, now.stable)
        high = xp.where(is_stable, now.unstable, load)
        found = _has_converged(load, estimate, pole)
        found |= (high - low < _CLOSED * load) & (xp.abs(estimate - load) < _ROUNDING * load)
        root = xp.where(found, estimate, xp.where(is_stable & (load >= limit), xp.inf, xp.nan))
        ahead = xp.minimum(estimate, xp.minimum(next_stop(stops, load), limit))
        within = xp.where((low < estimate) & (estimate < high), estimate, (low + high) / 2)
        return _March(xp.where(xp.isinf(high), ahead, within), low, high, root, findings)

    trial = xp.minimum(start, limit)
    root = xp.where(trial > 0, xp.nan, xp.inf).astype(float)
    first = _March(trial, xp.zeros(()), xp.full((), xp.inf, float), root, findings)
    most = _SPARE_STEPS + xp.isfinite(stops).sum()
    last = iterate(step, first, lambda now: xp.isnan(now.root), most, is_known=xp is np)
    return Root(last.root, last.findings, fail_unless(~xp.isnan(last.root), Status.STEP_LIMIT))
