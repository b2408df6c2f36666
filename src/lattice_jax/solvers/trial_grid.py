"""A grid of trial values that many root searches share, and its estimates of the roots."""

from collections.abc import Callable
from math import factorial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Evaluate = Callable[[Array, Array], tuple[Array, Array]]

REACH = 8  # A root's estimate uses this many trials on each side of it.
_ITERATIONS = 7


class GridCounts(NamedTuple):
    """The results on the trial grid. Trials that were not needed hold NaN."""

    below: Array  # [trial, problem]: the number of roots below the trial.
    log_det: Array  # [trial, problem]
    passed: Array  # [root, problem]: the number of trials below the root.


class _Progress(NamedTuple):
    place: Array  # The next trial.
    cleared: Array  # The number of trials in a row that lay above all wanted roots.
    counts: GridCounts


def count_on_grid(
    evaluate: Evaluate, data: Array, index: Array, trials: Array, beyond: int
) -> GridCounts:
    """Evaluate the `trials` in ascending order, as far as they are needed.

    It stops when `beyond` of them lie above all the roots whose numbers are in `index` [root,
    problem].
    """

    def step(now: _Progress) -> _Progress:
        place = now.place
        below, log_det, passed = now.counts
        count, found = evaluate(trials[place][None], data)
        cleared = jnp.where((count > highest).all(), now.cleared + 1, 0)
        counts = GridCounts(
            below.at[place].set(count),
            log_det.at[place].set(found),
            jnp.where(count <= index, passed + 1, passed),
        )
        return _Progress(place + 1, cleared, counts)

    highest = index.max(axis=0)
    unseen = jnp.full((len(trials), index.shape[1]), jnp.nan)
    none = GridCounts(unseen, unseen, jnp.zeros(index.shape, int))
    return lax.while_loop(
        lambda now: (now.place < len(trials)) & (now.cleared < beyond),
        step,
        _Progress(jnp.array(0), jnp.array(0), none),
    ).counts


def _power_series() -> np.ndarray:
    """The matrix [power, trial] that interpolates values at 1 - REACH … REACH.

    It gives the coefficients of the polynomial in x - 1/2.
    """
    nodes = np.arange(2 * REACH) - REACH + 0.5
    return np.transpose(
        [
            np.poly(np.delete(nodes, j))[::-1]
            / ((-1) ** (j + 1) * factorial(j) * factorial(2 * REACH - 1 - j))
            for j in range(2 * REACH)
        ]
    )


def estimate(counts: GridCounts, from_above: Array) -> Array:
    """Where each root lies between its two trials, as a share of their distance.

    If several roots lie between them, it is the lowest, or the highest if `from_above`. The trials
    are evenly spaced from zero, and the determinant is an even, entire function, so a polynomial
    through the neighbouring values usually gives ten digits. The estimate may still be wrong or
    NaN, and only the count confirms it.
    """
    below, log_det, passed = counts
    signed = jnp.where(below.astype(int) & 1, -1.0, 1.0) * jnp.exp(log_det - log_det[1])
    around = jnp.abs(passed + np.arange(-REACH, REACH)[:, None, None]).reshape(-1, log_det.shape[1])
    values = jnp.take_along_axis(signed, around, axis=0, mode="clip").reshape(2 * REACH, -1)
    series = _power_series() @ values
    from_above = from_above.ravel()
    way = jnp.sign(jnp.where(from_above, -values[REACH], values[REACH - 1]))

    def step(_: Array, x: Array) -> Array:
        value = series[-1]
        slope = jnp.zeros(())
        curve = jnp.zeros(())
        for power in reversed(range(2 * REACH - 1)):
            value, slope, curve = value * x + series[power], slope * x + value, curve * x + slope
        # The square-root iteration (Ostrowski 1973) never passes a root, so it tells two close
        # ones apart.
        return x + way * value * lax.rsqrt(slope**2 - 2 * value * curve)

    start = jnp.where(from_above, 0.5, -0.5)
    return lax.fori_loop(0, _ITERATIONS, step, start).reshape(passed.shape) + 0.5
