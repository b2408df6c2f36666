"""Trial values that many root searches share, and what their results say of each root."""

from collections.abc import Callable
from math import factorial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Evaluate = Callable[[Array, Array], tuple[Array, Array]]

REACH = 8  # rungs on each side of a root that its estimate uses
_ITERATIONS = 7


class GridCounts(NamedTuple):
    below: Array  # [rung, problem]: roots below the rung
    size: Array  # [rung, problem]: log |determinant|
    passed: Array  # [root, problem]: rungs below the root


def count_on_grid(
    evaluate: Evaluate, data: Array, index: Array, trials: Array, beyond: int
) -> GridCounts:
    """Up the `trials`, until `beyond` of them lie above all the roots `index` [root, problem]."""

    def step(state: tuple[Array, Array, GridCounts]) -> tuple[Array, Array, GridCounts]:
        rung, cleared, (below, size, passed) = state
        count, found = evaluate(trials[rung][None], data)
        cleared = jnp.where((count > highest).all(), cleared + 1, 0)
        ascent = GridCounts(
            below.at[rung].set(count), size.at[rung].set(found), passed + (count <= index)
        )
        return rung + 1, cleared, ascent

    highest, unseen = index.max(axis=0), jnp.full((len(trials), index.shape[1]), jnp.nan)
    return lax.while_loop(
        lambda state: (state[0] < len(trials)) & (state[1] < beyond),
        step,
        (jnp.array(0), jnp.array(0), GridCounts(unseen, unseen, jnp.zeros(index.shape, int))),
    )[2]


def _power_series() -> np.ndarray:
    """[power, rung]: from values at 1 - REACH … REACH to their polynomial in (x - 1/2)."""
    nodes = np.arange(2 * REACH) - REACH + 0.5
    return np.transpose(
        [
            np.poly(np.delete(nodes, j))[::-1]
            / ((-1) ** (j + 1) * factorial(j) * factorial(2 * REACH - 1 - j))
            for j in range(2 * REACH)
        ]
    )


def estimate(ascent: GridCounts, from_above: Array) -> Array:
    """For each root, where the lowest root between its two rungs lies, or the highest if
    `from_above`, as a share of that interval. It may be NaN or wrong.

    The rungs are evenly spaced from zero, and the determinant is an even, entire function, so a
    polynomial through its neighbouring values usually has the root to ten digits.
    """
    below, size, passed = ascent
    signed = jnp.where(below.astype(int) & 1, -1.0, 1.0) * jnp.exp(size - size[1])
    around = jnp.abs(passed + np.arange(-REACH, REACH)[:, None, None]).reshape(-1, size.shape[1])
    values = jnp.take_along_axis(signed, around, axis=0, mode="clip").reshape(2 * REACH, -1)
    series, from_above = _power_series() @ values, from_above.ravel()
    way = jnp.sign(jnp.where(from_above, -values[REACH], values[REACH - 1]))

    def step(_: Array, x: Array) -> Array:
        value, slope, curve = series[-1], jnp.zeros(()), jnp.zeros(())
        for power in reversed(range(2 * REACH - 1)):
            value, slope, curve = value * x + series[power], slope * x + value, curve * x + slope
        # Ostrowski's step never passes a root, so it tells two close ones apart.
        return x + way * value * lax.rsqrt(slope**2 - 2 * value * curve)

    start = jnp.where(from_above, 0.5, -0.5)
    return lax.fori_loop(0, _ITERATIONS, step, start).reshape(passed.shape) + 0.5
