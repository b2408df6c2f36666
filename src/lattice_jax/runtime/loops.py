"""A compiled loop with a limit on its steps."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")


class _Counted(NamedTuple):
    state: Any
    steps: Array


def iterate(step: Callable[[T], T], start: T, goes_on: Callable[[T], Any], most_steps: Any) -> T:
    """Apply `step` to a state while `goes_on(state)` holds, but at most `most_steps` times.

    The caller must look at the last state to tell whether the iteration has converged.
    """
    return lax.while_loop(
        lambda now: goes_on(now.state) & (now.steps < most_steps),
        lambda now: _Counted(step(now.state), now.steps + 1),
        _Counted(start, jnp.array(0)),
    ).state
