"""Loops that are compiled if their numbers are traced, and run on the host if they are known."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lattice_jax.runtime.arguments import Numbers, Numeric, is_concrete
from lattice_jax.runtime.pytrees import take
from lattice_jax.runtime.rehearsal import is_rehearsal

T = TypeVar("T")


class _Counted(NamedTuple):
    state: Any
    steps: Array


def iterate(
    step: Callable[[T], T],
    start: T,
    goes_on: Callable[[T], Any],
    most_steps: Any,
    is_known: bool = False,
) -> T:
    """Apply `step` to a state while `goes_on(state)` holds, but at most `most_steps` times.

    The caller must look at the last state to tell whether the iteration has converged. If all that
    a step uses `is_known`, the loop runs on the host, and the step must do its work in kernels.
    """
    if not is_known:
        return lax.while_loop(
            lambda now: goes_on(now.state) & (now.steps < most_steps),
            lambda now: _Counted(step(now.state), now.steps + 1),
            _Counted(start, jnp.array(0)),
        ).state
    if is_rehearsal():
        return step(start)
    for _ in range(most_steps):
        if not goes_on(start):
            break
        start = step(start)
    return start


def for_each(function: Callable[[Any], T], rows: Any, is_known: bool) -> T:
    """`lax.map`, or a loop on the host if all that the function uses `is_known`."""
    if not is_known:
        return lax.map(function, rows)
    found = [function(take(rows, row)) for row in range(len(jax.tree.leaves(rows)[0]))]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *found)


def with_row(table: Numbers, row: Any, value: Numeric) -> Any:
    """A copy of the `table` in which one `row` has this `value`."""
    if not is_concrete(table, row, value):
        return jnp.asarray(table).at[row].set(value)
    table = np.array(table)
    table[row] = value
    return table
