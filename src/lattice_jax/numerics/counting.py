"""Many roots at once, each found by counting the roots below a trial value.

The count alone keeps the bracket, so no root is missed and no pole is taken for one. The
determinant only proposes the next trial, by Chandrupatla's safeguarded interpolation.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

TOLERANCE = 1e-11
_FIRST_STEPS, _LATER_STEPS, _MOST_ROUNDS = 10, 2, 150
_SPLIT = 0.4987654321  # not one half, which would land on a rod's pole at simple ratios


class _Point(NamedTuple):
    x: Array
    below: Array  # roots below x
    size: Array  # log |determinant|


class _Bracket(NamedTuple):
    newest: _Point
    opposite: _Point
    trial: Array


def _choose(condition: Array, a: _Point, b: _Point) -> _Point:
    return _Point(*(jnp.where(condition, u, v) for u, v in zip(a, b, strict=True)))


def _slack(bracket: _Bracket, floor: Array) -> Array:
    """The tolerance as a share of the bracket; at least 1 once converged."""
    a, b = bracket.newest.x, bracket.opposite.x
    return (TOLERANCE * jnp.abs(a) + floor) / jnp.abs(b - a)


def _relative_size(point: _Point, bracket: _Bracket) -> Array:
    # The m-th root makes a root of multiplicity m simple.
    a, b = bracket.newest, bracket.opposite
    return jnp.exp((point.size - a.size) / jnp.abs(a.below - b.below))


def _advance(old: _Bracket, a: _Point, index: Array, floor: Array) -> _Bracket:
    same_side = (a.below > index) == (old.newest.below > index)
    b = _choose(same_side, old.opposite, old.newest)
    c = _choose(same_side, old.newest, old.opposite)
    new = _Bracket(a, b, old.trial)
    fb, fc = -_relative_size(b, new), _relative_size(c, new)
    xi, phi = (a.x - b.x) / (c.x - b.x), (1 - fb) / (fc - fb)
    step = (fc / (1 - fb) + (c.x - a.x) / (b.x - a.x) * fb / (fc - 1)) / (fc - fb)
    step = jnp.where((phi**2 < xi) & ((1 - phi) ** 2 < 1 - xi), step, _SPLIT)
    margin = jnp.minimum(0.45 * _slack(new, floor), 0.5)
    new = new._replace(trial=a.x + jnp.clip(step, margin, 1 - margin) * (b.x - a.x))
    # A converged lane is left alone, so its root does not depend on its neighbours.
    return jax.tree.map(lambda u, v: jnp.where(_slack(old, floor) >= 1, u, v), old, new)


def counted_roots(
    evaluate: Callable[[Array, Array], tuple[Array, Array]],
    data: Array,
    index: Array,
    bounds: tuple[Array, Array, Array],
    floor: Array,
    width: int,
) -> Array:
    """Root number `index` (from 0) of each lane, or NaN where that fails.

    `evaluate(x[width], data[:, width])` gives the count of roots below x and log |determinant|.
    `bounds` are a value below the root, the first trial, and a value above the root. `floor` is the
    absolute tolerance.
    """
    lanes = len(index)
    width = min(width, lanes)
    low, first, high = (jnp.broadcast_to(bound, (lanes,)) for bound in bounds)
    unknown = jnp.full(lanes, jnp.nan)
    index = index.astype(float)
    leaves, layout = jax.tree.flatten(
        _Bracket(_Point(low, index, unknown), _Point(high, index + 1, unknown), first)
    )

    def is_open(table: Array) -> Array:
        return _slack(jax.tree.unflatten(layout, table.T), floor) < 1

    def sweep(state: tuple[Array, Array]) -> tuple[Array, Array]:
        # Open lanes are packed into blocks, so a few slow roots do not hold up the rest.
        table, rounds = state
        waiting = is_open(table)
        slot = jnp.where(waiting, jnp.cumsum(waiting) - 1, lanes + width)
        queue = jnp.full(lanes + width, lanes).at[slot].set(jnp.arange(lanes), mode="drop")

        def block(number: Array, table: Array) -> Array:
            chosen = lax.dynamic_slice(queue, (number * width,), (width,))
            safe = jnp.minimum(chosen, lanes - 1)
            own_data, own_index = data[:, safe], index[safe]

            def step(_: Array, bracket: _Bracket) -> _Bracket:
                below, size = evaluate(bracket.trial, own_data)
                x = jnp.where(jnp.isnan(size), jnp.nan, bracket.trial)
                return _advance(bracket, _Point(x, below, size), own_index, floor)

            steps = jnp.where(rounds == 0, _FIRST_STEPS, _LATER_STEPS)
            bracket = lax.fori_loop(0, steps, step, jax.tree.unflatten(layout, table[safe].T))
            return table.at[chosen].set(jnp.stack(jax.tree.leaves(bracket), 1), mode="drop")

        return lax.fori_loop(0, (waiting.sum() + width - 1) // width, block, table), rounds + 1

    table, _ = lax.while_loop(
        lambda state: is_open(state[0]).any() & (state[1] < _MOST_ROUNDS),
        sweep,
        (jnp.stack(leaves, 1), jnp.array(0)),
    )
    bracket = jax.tree.unflatten(layout, table.T)
    a, b = bracket.newest.x, bracket.opposite.x
    share = jnp.nan_to_num(1 / (1 + _relative_size(bracket.opposite, bracket)), nan=0.5)
    return jnp.where(is_open(table), jnp.nan, a + share * (b - a))
