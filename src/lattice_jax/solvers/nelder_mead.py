"""The simplex method of Nelder and Mead (1965), from many starts at once.

It needs no gradient, so it copes with the cones where bands touch. All candidate points of a step
are evaluated together, since a batch costs little more than one point.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lattice_jax.runtime.loops import iterate
from lattice_jax.runtime.pytrees import choose
from lattice_jax.solvers.status import Status, fail_unless, worst_status

# A fresh simplex avoids the coordinate axes, along which symmetry often makes a ridge.
_CORNERS = np.array([[0.5, 0.1, 0.07], [-0.1, 0.5, 0.13], [0.04, -0.15, 0.5]])
_REACHES = np.array([1.0, 2.0, 0.5, -0.5])  # Reflection, expansion, and both contractions.
_RESTART_SIZE = 1e-2
_MOST_STEPS = 2000


class _Simplex(NamedTuple):
    points: Array  # [corner, axis], best first
    values: Array
    fresh_size: Array  # If this is not zero, the simplex restarts with this size.
    before: Array  # The best value when the simplex last collapsed.
    done: Array


def _trials(simplex: _Simplex) -> Array:
    """Four points to replace the worst corner, and those to replace all but the best."""
    best = simplex.points[0]
    worse = simplex.points[1:]
    middle = simplex.points[:-1].mean(axis=0)
    is_fresh = simplex.fresh_size > 0
    moves = jnp.where(is_fresh, best, middle + _REACHES[:, None] * (middle - worse[-1]))
    others = jnp.where(
        is_fresh, best + simplex.fresh_size * _CORNERS[: len(best), : len(best)], (best + worse) / 2
    )
    return jnp.concatenate([moves, others])


def _advance(old: _Simplex, trials: Array, f: Array, accuracy: float, gain: float) -> _Simplex:
    best, second, last = old.values[0], old.values[-2], old.values[-1]
    pick = jnp.select(
        [f[0] < best, f[0] < second, f[0] < last], [jnp.where(f[1] < f[0], 1, 0), 0, 2], 3
    )
    is_fresh = old.fresh_size > 0
    shrinks = is_fresh | ((pick >= 2) & ~(f[pick] < jnp.minimum(f[0], last)))
    points, values = choose(
        shrinks,
        (old.points.at[1:].set(trials[4:]), jnp.append(jnp.where(is_fresh, f[0], best), f[4:])),
        (old.points.at[-1].set(trials[pick]), old.values.at[-1].set(f[pick])),
    )
    order = jnp.argsort(values)
    points = points[order]
    values = jnp.where(jnp.isnan(f).any(), jnp.nan, values[order])
    # A simplex can collapse before it reaches the minimum, so it restarts until that gains nothing.
    collapsed = jnp.abs(points - points[0]).max() <= accuracy
    done = jnp.isnan(values[0]) | (collapsed & ~(old.before - values[0] > gain * abs(values[0])))
    before = jnp.where(collapsed, values[0], old.before)
    new = _Simplex(points, values, jnp.where(collapsed, _RESTART_SIZE, 0.0), before, done)
    return choose(old.done, old, new)


def nelder_mead(
    function: Callable[[Array], Array], starts: Array, size: float, accuracy: float, gain: float
) -> tuple[Array, Array, Array]:
    """The least values, their places and their statuses, from `starts` [start, axis].

    A simplex of `size` shrinks down to `accuracy`. It restarts for as long as that lowers the value
    by more than the share `gain`.
    """

    count, dimension = starts.shape

    def step(simplex: _Simplex) -> _Simplex:
        trials = jax.vmap(_trials)(simplex)
        values = function(trials.reshape(-1, dimension)).reshape(trials.shape[:2])
        return jax.vmap(partial(_advance, accuracy=accuracy, gain=gain))(simplex, trials, values)

    first = _Simplex(
        jnp.repeat(starts[:, None], dimension + 1, axis=1),
        jnp.zeros((count, dimension + 1)),
        jnp.full(count, size, float),
        jnp.full(count, jnp.inf, float),
        jnp.zeros(count, bool),
    )
    last = iterate(step, first, lambda simplex: ~simplex.done.all(), _MOST_STEPS)
    least = last.values[:, 0]
    status = worst_status(
        fail_unless(last.done, Status.STEP_LIMIT), fail_unless(~jnp.isnan(least), Status.NOT_FINITE)
    )
    return least, last.points[:, 0], status
