"""The first load at which a margin of stability reaches zero, when nothing says that it is concave.

The search visits given stops in turn, and never passes Newton's estimate of the zero. So it also
sees a margin that dips below zero between two stops.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lattice_jax.solvers.concave import ROUNDING_RISE, SHORT_OF_POLE, Root
from lattice_jax.solvers.status import Status, fail_unless
from lattice_jax.solvers.tolerances import NEWTON_STEP

_CLOSED = 1e-12  # a bracket in which only rounding decides
_SPARE_STEPS = 200  # beyond one for each stop


def newton_load(load: Array, margin: Array, slope: Array) -> Array:
    """Above `load` just where the margin is positive; infinite if it does not fall."""
    return jnp.where(slope < 0, load - margin / slope, jnp.where(margin > 0, jnp.inf, -jnp.inf))


def next_stop(stops: Array, load: Any) -> Array:
    return jnp.where(stops > load, stops, jnp.inf).min()


class _Stage(NamedTuple):
    trial: Array
    stable: Array
    unstable: Array
    root: Array  # NaN until it is known
    steps: Array
    carried: Any


def first_crossing(
    probe: Callable[[Array, Any], tuple[Array, Any]],
    carried: Any,
    start: Array,
    limit: Array,
    stops: Array,
    pole: Array,
) -> Root:
    """The root if it is below `limit`, else infinity.

    `probe(load, carried)` returns the least `newton_load`. Slopes may grow without bound at `pole`.
    """

    def step(stage: _Stage) -> _Stage:
        load = stage.trial
        estimate, carried = probe(load, stage.carried)
        is_stable, away = estimate > load, jnp.abs(estimate - load)
        low = jnp.where(is_stable, load, stage.stable)
        high = jnp.where(is_stable, stage.unstable, load)
        found = away <= jnp.minimum(NEWTON_STEP * load, SHORT_OF_POLE * (pole - load))
        found |= (high - low < _CLOSED * load) & (away < ROUNDING_RISE * load)
        root = jnp.where(found, estimate, jnp.where(is_stable & (load >= limit), jnp.inf, jnp.nan))
        ahead = jnp.minimum(estimate, jnp.minimum(next_stop(stops, load), limit))
        within = jnp.where((low < estimate) & (estimate < high), estimate, (low + high) / 2)
        trial = jnp.where(jnp.isinf(high), ahead, within)
        return _Stage(trial, low, high, root, stage.steps + 1, carried)

    trial = jnp.minimum(start, limit)
    root = jnp.where(trial > 0, jnp.nan, jnp.inf).astype(float)
    first = _Stage(trial, jnp.zeros(()), jnp.full((), jnp.inf, float), root, jnp.array(0), carried)
    most = _SPARE_STEPS + jnp.isfinite(stops).sum()
    last = lax.while_loop(lambda stage: jnp.isnan(stage.root) & (stage.steps < most), step, first)
    return Root(last.root, last.carried, fail_unless(~jnp.isnan(last.root), Status.STEP_LIMIT))
