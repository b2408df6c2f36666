"""Many roots at once, each found by counting the roots below a trial value.

The count alone keeps the bracket, so no root is missed and no pole is taken for one. The
determinant only proposes trials: from the shared ladder, then by Chandrupatla's safeguarded
interpolation.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lattice_jax.runtime.chunks import map_chunks
from lattice_jax.runtime.pytrees import choose
from lattice_jax.solvers.status import Status, fail_unless, nan_if_failed, worst_status
from lattice_jax.solvers.trial_grid import REACH, Evaluate, count_on_grid, estimate

_SIMPLE, _REPEATED = 1e-9, 1e-11  # final brackets; interpolation squares a simple root's
_FIRST_STEPS, _LATER_STEPS, _MOST_ROUNDS = 5, 2, 150
_NEAR_ZERO = 100  # times the absolute tolerance
_SPLIT = 0.4987654321  # not one half, which would land on a rod's pole at simple ratios


class _Point(NamedTuple):
    x: Array
    below: Array  # roots below x
    size: Array  # log |determinant|


class _Bracket(NamedTuple):
    newest: _Point
    opposite: _Point
    trial: Array


def _slack(bracket: _Bracket, floor: Array) -> Array:
    """The tolerance as a share of the bracket; at least 1 once converged."""
    a, b = bracket.newest, bracket.opposite
    is_simple = (jnp.abs(a.below - b.below) == 1) & jnp.isfinite(a.size + b.size)
    return (jnp.where(is_simple, _SIMPLE, _REPEATED) * jnp.abs(a.x) + floor) / jnp.abs(b.x - a.x)


def _relative_size(point: _Point, bracket: _Bracket) -> Array:
    # The m-th root makes a root of multiplicity m simple.
    a, b = bracket.newest, bracket.opposite
    return jnp.exp((point.size - a.size) / jnp.abs(a.below - b.below))


def _propose(a: _Point, b: _Point, c: _Point, floor: Array) -> _Bracket:
    """The root lies between a and b, and c lies beyond a."""
    new = _Bracket(a, b, a.x)
    fb, fc = -_relative_size(b, new), _relative_size(c, new)
    xi, phi = (a.x - b.x) / (c.x - b.x), (1 - fb) / (fc - fb)
    step = (fc / (1 - fb) + (c.x - a.x) / (b.x - a.x) * fb / (fc - 1)) / (fc - fb)
    step = jnp.where((phi**2 < xi) & ((1 - phi) ** 2 < 1 - xi), step, _SPLIT)
    margin = jnp.minimum(0.45 * _slack(new, floor), 0.5)
    return new._replace(trial=a.x + jnp.clip(step, margin, 1 - margin) * (b.x - a.x))


def _advance(old: _Bracket, a: _Point, index: Array, floor: Array) -> _Bracket:
    same_side = (a.below > index) == (old.newest.below > index)
    b = choose(same_side, old.opposite, old.newest)
    new = _propose(a, b, choose(same_side, old.newest, old.opposite), floor)
    # A converged lane is left alone, so its root does not depend on its neighbours.
    return choose(_slack(old, floor) >= 1, old, new)


def _first_brackets(
    evaluate: Evaluate, data: Array, index: Array, trial_grid: Array, floor: Array, is_even: bool
) -> _Bracket:
    """All problems share the ladder's trials, which makes them cheap, and all roots their counts.

    Problems are on the first axis of `data`, `index` and the result.
    """
    index = index.T
    ascent = count_on_grid(evaluate, data.T, index, trial_grid[1:-1], REACH if is_even else 1)
    below, size, passed = ascent

    def point(rung: Array) -> _Point:
        rung = jnp.maximum(rung, 0)
        is_end, inner = (
            (rung == 0) | (rung == len(trial_grid) - 1),
            jnp.clip(rung - 1, 0, len(trial_grid) - 3),
        )
        count = jnp.where(is_end, index + (rung > 0), jnp.take_along_axis(below, inner, axis=0))
        known = jnp.where(is_end, jnp.nan, jnp.take_along_axis(size, inner, axis=0))
        return _Point(trial_grid[rung], count, known)

    lower, upper = point(passed), point(passed + 1)
    bracket = _propose(lower, upper, point(passed - 1), floor)
    if is_even:
        guess = lower.x + estimate(ascent, lower.below < index) * (upper.x - lower.x)
        # Just off the root, which may be a pole too, where the count has no digits.
        guess *= 1 - 0.1 * _SIMPLE
        is_outermost = (lower.below == index) | (upper.below == index + 1)
        is_sound = is_outermost & (lower.x < guess) & (guess < upper.x) & (passed > 0)
        bracket = bracket._replace(trial=jnp.where(is_sound, guess, bracket.trial))
    return jax.tree.map(jnp.transpose, bracket)


def _beside(bracket: _Bracket, floor: Array) -> _Bracket:
    """The trial that closes the bracket if its newest end is all but the root."""
    a, b = bracket.newest.x, bracket.opposite.x
    step = jnp.minimum(0.9 * (_SIMPLE * jnp.abs(a) + floor), jnp.abs(b - a) / 2)
    return bracket._replace(trial=a + jnp.sign(b - a) * step)


def counted_roots(
    evaluate: Evaluate,
    data: Array,
    index: Array,
    trial_grid: Array,
    floor: Array,
    width: int,
    is_even: bool = False,
    is_capped: bool = False,
) -> tuple[Array, Array]:
    """Roots number `index` [problem, root], counted from 0, and the status of each.

    `evaluate(x, data[:, problems])` gives the count of roots below x and log |determinant|, for
    `width` problems at a time. The `trial_grid` ascends; its ends bound the roots, and its other values
    are the first trials. `floor` is the absolute tolerance. If `is_even`, the determinant is even
    in x and those trials are evenly spaced from zero, so that they already locate most roots.

    The ends are never evaluated, so a search that runs into one has failed, unless that end is
    zero, or is the top and `is_capped` says that a root may lie exactly there.
    """
    shape, lanes = index.shape, index.size
    first = map_chunks(
        lambda data, index: _first_brackets(evaluate, data, index, trial_grid, floor, is_even),
        (data.T, index),
        width,
    )
    leaves, layout = jax.tree.flatten(jax.tree.map(jnp.ravel, first))
    width, index = min(width, lanes), index.ravel().astype(float)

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
            own_data, own_index = data[:, safe // shape[1]], index[safe]

            def step(taken: Array, bracket: _Bracket) -> _Bracket:
                below, size = evaluate(bracket.trial, own_data)
                x = jnp.where(jnp.isnan(size), jnp.nan, bracket.trial)
                bracket = _advance(bracket, _Point(x, below, size), own_index, floor)
                is_estimate = is_even & (rounds == 0) & (taken == 0)
                return bracket._replace(
                    trial=jnp.where(is_estimate, _beside(bracket, floor).trial, bracket.trial)
                )

            steps = _LATER_STEPS if is_even else jnp.where(rounds == 0, _FIRST_STEPS, _LATER_STEPS)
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
    is_outside = (jnp.minimum(a, b) <= trial_grid[0]) & (
        jnp.abs(trial_grid[0]) > _NEAR_ZERO * floor
    )
    is_outside |= (jnp.maximum(a, b) >= trial_grid[-1]) & (not is_capped)
    status = worst_status(
        fail_unless(~is_open(table), Status.STEP_LIMIT),
        fail_unless(~is_outside, Status.OUT_OF_BRACKET),
        fail_unless(~jnp.isnan(a + b), Status.NOT_FINITE),
    )
    return nan_if_failed(a + share * (b - a), status).reshape(shape), status.reshape(shape)
