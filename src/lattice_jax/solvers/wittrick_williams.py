"""Eigenvalues of a transcendental eigenproblem, by the algorithm of Wittrick and Williams (1971).

The number of roots below any trial value can be counted. That count alone keeps each bracket, so no
root is missed, and no pole is taken for a root. The determinant only proposes the next trial: first
from a grid that all problems share, and then by the safeguarded inverse quadratic interpolation of
Chandrupatla (1997).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lattice_jax.runtime.chunks import map_chunks
from lattice_jax.runtime.hardware import batch_rows
from lattice_jax.runtime.pytrees import choose
from lattice_jax.solvers.status import Status, fail_unless, nan_if_failed, worst_status
from lattice_jax.solvers.trial_grid import REACH, Evaluate, count_on_grid, estimate

# These are the relative widths of the last bracket, for a simple and a repeated root. A final
# interpolation squares the error of a simple one.
_SIMPLE, _REPEATED = 1e-9, 1e-11
_FIRST_STEPS, _LATER_STEPS, _MOST_ROUNDS = 5, 2, 150
_NEAR_ZERO = 100  # A bound within this many tolerances of zero counts as zero.
_SPLIT = 0.4987654321  # Bisection avoids one half, which would hit a rod's pole at simple ratios.
_ROOT_BYTES = 512  # The memory for the bracket of one root, with its working copies.


def roots_at_once(on_cpu: int = 32_768) -> int:
    """The number of roots that are sought together."""
    return batch_rows(_ROOT_BYTES, on_cpu)


class _Point(NamedTuple):
    x: Array
    below: Array  # The number of roots below x.
    log_det: Array


class _Bracket(NamedTuple):
    newest: _Point
    opposite: _Point
    trial: Array


class _Rounds(NamedTuple):
    table: Array  # [root, field]: all brackets in one array, which is quicker to gather from.
    rounds: Array


def _convergence(bracket: _Bracket, tolerance: Array) -> Array:
    """The tolerance over the bracket's width. It reaches 1 when the root has converged."""
    a, b = bracket.newest, bracket.opposite
    is_simple = (jnp.abs(a.below - b.below) == 1) & jnp.isfinite(a.log_det + b.log_det)
    return (jnp.where(is_simple, _SIMPLE, _REPEATED) * jnp.abs(a.x) + tolerance) / jnp.abs(
        b.x - a.x
    )


def _relative_det(point: _Point, bracket: _Bracket) -> Array:
    # The m-th root of the determinant has a simple zero where m roots coincide.
    a, b = bracket.newest, bracket.opposite
    return jnp.exp((point.log_det - a.log_det) / jnp.abs(a.below - b.below))


def _propose(a: _Point, b: _Point, c: _Point, tolerance: Array) -> _Bracket:
    """Chandrupatla's next trial, for a root between a and b. The point c lies beyond a."""
    new = _Bracket(a, b, a.x)
    fb = -_relative_det(b, new)
    fc = _relative_det(c, new)
    xi, phi = (a.x - b.x) / (c.x - b.x), (1 - fb) / (fc - fb)
    step = (fc / (1 - fb) + (c.x - a.x) / (b.x - a.x) * fb / (fc - 1)) / (fc - fb)
    step = jnp.where((phi**2 < xi) & ((1 - phi) ** 2 < 1 - xi), step, _SPLIT)
    margin = jnp.minimum(0.45 * _convergence(new, tolerance), 0.5)
    return new._replace(trial=a.x + jnp.clip(step, margin, 1 - margin) * (b.x - a.x))


def _advance(old: _Bracket, a: _Point, index: Array, tolerance: Array) -> _Bracket:
    same_side = (a.below > index) == (old.newest.below > index)
    b = choose(same_side, old.opposite, old.newest)
    new = _propose(a, b, choose(same_side, old.newest, old.opposite), tolerance)
    # A converged bracket is left alone, so that its root does not depend on the other problems.
    return choose(_convergence(old, tolerance) >= 1, old, new)


def _first_brackets(
    evaluate: Evaluate,
    data: Array,
    index: Array,
    trial_grid: Array,
    tolerance: Array,
    is_even: bool,
) -> _Bracket:
    """Bracket every root on the trial grid.

    All problems share the trials, so the rods' matrices are computed once for each. Problems are on
    the first axis of `data`, `index` and the result.
    """
    index = index.T
    counts = count_on_grid(evaluate, data.T, index, trial_grid[1:-1], REACH if is_even else 1)
    below, log_det, passed = counts

    def point(place: Array) -> _Point:
        place = jnp.maximum(place, 0)
        is_end = (place == 0) | (place == len(trial_grid) - 1)
        inner = jnp.clip(place - 1, 0, len(trial_grid) - 3)
        count = jnp.where(
            is_end,
            jnp.where(place > 0, index + 1, index),
            jnp.take_along_axis(below, inner, axis=0),
        )
        known = jnp.where(is_end, jnp.nan, jnp.take_along_axis(log_det, inner, axis=0))
        return _Point(trial_grid[place], count, known)

    lower = point(passed)
    upper = point(passed + 1)
    bracket = _propose(lower, upper, point(passed - 1), tolerance)
    if is_even:
        guess = lower.x + estimate(counts, lower.below < index) * (upper.x - lower.x)
        # The trial stays just off the root, since that may be a pole too, where the count is
        # unreliable.
        guess *= 1 - 0.1 * _SIMPLE
        is_outermost = (lower.below == index) | (upper.below == index + 1)
        is_sound = is_outermost & (lower.x < guess) & (guess < upper.x) & (passed > 0)
        bracket = bracket._replace(trial=jnp.where(is_sound, guess, bracket.trial))
    return jax.tree.map(jnp.transpose, bracket)


def _closing_trial(bracket: _Bracket, tolerance: Array) -> _Bracket:
    """The trial that closes the bracket, if its newest end is within tolerance of the root."""
    a, b = bracket.newest.x, bracket.opposite.x
    step = jnp.minimum(0.9 * (_SIMPLE * jnp.abs(a) + tolerance), jnp.abs(b - a) / 2)
    return bracket._replace(trial=a + jnp.sign(b - a) * step)


def counted_roots(
    evaluate: Evaluate,
    data: Array,
    index: Array,
    trial_grid: Array,
    tolerance: Array,
    width: int,
    is_even: bool = False,
    is_capped: bool = False,
) -> tuple[Array, Array]:
    """The roots whose numbers, from 0, are in `index` [problem, root], and the status of each.

    Args:
        evaluate: Maps x and `data[:, problems]` to the count of roots below x, and log |det|.
        data: What tells the problems apart, one to a column.
        index: Which roots are wanted.
        trial_grid: Ascending values. The two ends bound the roots, and are never evaluated. A
            search that runs into one has failed, unless that end is zero.
        tolerance: The absolute tolerance on a root.
        width: How many problems are evaluated at a time.
        is_even: Whether the determinant is even in x, and the trials are evenly spaced from zero.
            They then locate most roots at once.
        is_capped: Whether a root may lie exactly on the upper end.
    """
    shape, lanes = index.shape, index.size
    first = map_chunks(
        lambda data, index: _first_brackets(evaluate, data, index, trial_grid, tolerance, is_even),
        (data.T, index),
        width,
    )
    leaves, layout = jax.tree.flatten(jax.tree.map(jnp.ravel, first))
    width = min(width, lanes)
    index = index.ravel().astype(float)

    def is_open(table: Array) -> Array:
        return _convergence(jax.tree.unflatten(layout, table.T), tolerance) < 1

    def refine_all(now: _Rounds) -> _Rounds:
        # The open brackets are packed into blocks, so that a few slow roots hold up no others.
        table, rounds = now
        waiting = is_open(table)
        slot = jnp.where(waiting, jnp.cumsum(waiting) - 1, lanes + width)
        queue = jnp.full(lanes + width, lanes).at[slot].set(jnp.arange(lanes), mode="drop")

        def block(number: Array, table: Array) -> Array:
            chosen = lax.dynamic_slice(queue, (number * width,), (width,))
            safe = jnp.minimum(chosen, lanes - 1)
            own_data = data[:, safe // shape[1]]
            own_index = index[safe]

            def step(taken: Array, bracket: _Bracket) -> _Bracket:
                below, log_det = evaluate(bracket.trial, own_data)
                x = jnp.where(jnp.isnan(log_det), jnp.nan, bracket.trial)
                bracket = _advance(bracket, _Point(x, below, log_det), own_index, tolerance)
                is_estimate = is_even & (rounds == 0) & (taken == 0)
                closing = _closing_trial(bracket, tolerance).trial
                return bracket._replace(trial=jnp.where(is_estimate, closing, bracket.trial))

            steps = _LATER_STEPS if is_even else jnp.where(rounds == 0, _FIRST_STEPS, _LATER_STEPS)
            bracket = lax.fori_loop(0, steps, step, jax.tree.unflatten(layout, table[safe].T))
            return table.at[chosen].set(jnp.stack(jax.tree.leaves(bracket), 1), mode="drop")

        blocks = (waiting.sum() + width - 1) // width
        return _Rounds(lax.fori_loop(0, blocks, block, table), rounds + 1)

    table = lax.while_loop(
        lambda now: is_open(now.table).any() & (now.rounds < _MOST_ROUNDS),
        refine_all,
        _Rounds(jnp.stack(leaves, 1), jnp.array(0)),
    ).table
    bracket = jax.tree.unflatten(layout, table.T)
    a, b = bracket.newest.x, bracket.opposite.x
    share = jnp.nan_to_num(1 / (1 + _relative_det(bracket.opposite, bracket)), nan=0.5)
    is_outside = (jnp.minimum(a, b) <= trial_grid[0]) & (
        jnp.abs(trial_grid[0]) > _NEAR_ZERO * tolerance
    )
    is_outside |= (jnp.maximum(a, b) >= trial_grid[-1]) & (not is_capped)
    status = worst_status(
        fail_unless(~is_open(table), Status.STEP_LIMIT),
        fail_unless(~is_outside, Status.OUT_OF_BRACKET),
        fail_unless(~jnp.isnan(a + b), Status.NOT_FINITE),
    )
    return nan_if_failed(a + share * (b - a), status).reshape(shape), status.reshape(shape)
