"""The least value of a function over a zone or a circle.

A grid shows the valleys. The lowest few are refined off it, and then every other that could still
win, however many there are.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lattice_jax.runtime.arguments import require_float64, whole_number
from lattice_jax.runtime.pytrees import take

_FINEST = {2: 1024, 3: 128}
_LEVEL = 1e-13  # neighbours this close, relatively, are both minima


class Domain(Protocol):
    @property
    def points(self) -> np.ndarray: ...

    @property
    def is_distinct(self) -> Any:
        """False for a point that repeats another."""

    def around(self, values: Array, pick: Callable[[Array, Array], Array]) -> Array:
        """`pick` over each point and its neighbours."""


class Circle(NamedTuple):
    """Undirected lines of the plane, by their angle."""

    samples: int

    @property
    def points(self) -> np.ndarray:
        return np.arange(self.samples) * (np.pi / self.samples)

    @property
    def is_distinct(self) -> bool:
        return True

    def around(self, values: Array, pick: Callable[[Array, Array], Array]) -> Array:
        return pick(values, pick(jnp.roll(values, 1), jnp.roll(values, -1)))


class HalfZone(NamedTuple):
    """The half of a zone of `grid` points a side that suffices for an even function."""

    grid: int
    dimension: int = 2

    @property
    def shape(self) -> tuple[int, ...]:
        return self.grid // 2 + 1, *[self.grid] * (self.dimension - 1)

    @property
    def points(self) -> np.ndarray:
        return np.indices(self.shape).reshape(self.dimension, -1).T * (2 * np.pi / self.grid)

    @property
    def is_distinct(self) -> np.ndarray:
        index, whole = (
            np.indices(self.shape).reshape(self.dimension, -1),
            (self.grid,) * self.dimension,
        )
        own, mirror = (np.ravel_multi_index(tuple(x % self.grid), whole) for x in (index, -index))
        return np.asarray(own <= mirror)

    def around(self, values: Array, pick: Callable[[Array, Array], Array]) -> Array:
        values, others = values.reshape(self.shape), tuple(range(1, self.dimension))
        beyond = jnp.flip(values[np.array([1, self.grid - len(values)])], others)
        beyond = jnp.roll(beyond, 1, others)
        padded = jnp.concatenate([beyond[:1], values, beyond[1:]])
        for axis in range(self.dimension):
            padded = jnp.moveaxis(padded, axis, 0)
            if axis:
                padded = jnp.concatenate([padded[-1:], padded, padded[:1]])
            padded = jnp.moveaxis(pick(pick(padded[:-2], padded[1:-1]), padded[2:]), 0, axis)
        return padded.ravel()


class Seeds(NamedTuple):
    point: Array
    value: Array  # infinite for a point that is no seed
    rise: Array  # to the highest neighbour; the floor lies less than this below the seed


class Minima(NamedTuple):
    """The deepest found, in order. Unused places have an infinite floor."""

    floor: Array
    found: Any  # whatever the refinement gives


def grid_minima(domain: Domain, values: Array) -> Seeds:
    lowest = domain.around(values, jnp.minimum)
    is_minimum = (values <= lowest + _LEVEL * jnp.abs(lowest)) & domain.is_distinct
    highest = domain.around(jnp.where(jnp.isinf(values), -jnp.inf, values), jnp.maximum)
    points = jnp.asarray(domain.points)
    return Seeds(points, jnp.where(is_minimum, values, jnp.inf), highest - values)


def with_guesses(guesses: Array, seeds: Seeds, rank: float = -np.inf) -> Seeds:
    """The `guesses` come first, with `rank` for a value; NaN marks one that is not to be."""
    is_missing = jnp.isnan(guesses).reshape(len(guesses), -1).any(axis=1)
    value = jnp.where(is_missing, jnp.inf, rank)
    first = Seeds(guesses, value, jnp.full(len(guesses), jnp.inf))
    return jax.tree.map(lambda a, b: jnp.concatenate([a, b]), first, seeds)


def could_undercut(seeds: Seeds, best: Array, noise: float) -> Array:
    """For a smooth or conical valley, whose floor is in the units of the grid's values."""
    return seeds.value - seeds.rise < best - noise * jnp.abs(best)


def lowest_minima(
    seeds: Seeds,
    refine: Callable[[Array, Array], Minima],
    kept: Minima,
    could_win: Callable[[Seeds, Array], Array],
    width: int = 1,
    at_least: Any = None,
) -> Minima:
    """`kept`, with its places filled by the deepest valleys.

    `refine(points, lowest floor so far)` follows `width` points at a time. Seeds are taken lowest
    first: `at_least` so many, or as many as there are places, and then those that `could_win`.
    """
    State = tuple[Array, Array, Minima]  # values of seeds that wait, how many were taken, the best

    def step(state: State) -> State:
        waiting, taken, kept = state
        # Not top_k for one, since it sorts the whole array in float64.
        chosen = jnp.argmin(waiting)[None] if width == 1 else lax.top_k(-waiting, width)[1]
        is_seed = waiting[chosen] < jnp.inf
        new = refine(seeds.point[jnp.where(is_seed, chosen, chosen[0])], kept.floor[0])
        new = new._replace(floor=jnp.where(is_seed, new.floor, jnp.inf))
        both = jax.tree.map(lambda a, b: jnp.concatenate([a, b]), kept, new)
        # A failed refinement goes first, so that it cannot be dropped.
        order = jnp.argsort(jnp.where(jnp.isnan(both.floor), -jnp.inf, both.floor))
        kept, taken = take(both, order[:places]), taken + width
        is_due = (taken < (places if at_least is None else at_least)) | could_win(
            seeds, kept.floor[0]
        )
        return jnp.where(is_due, waiting, jnp.inf).at[chosen].set(jnp.inf), taken, kept

    places = len(kept.floor)
    start = seeds.value, jnp.array(0), kept
    return lax.while_loop(lambda state: (state[0] < jnp.inf).any(), step, start)[2]


def checked_grid(grid: int | None, dimension: int, usual: tuple[int, int] = (64, 16)) -> int:
    """None stands for what is `usual` in the plane, or in space."""
    require_float64()
    return whole_number(
        "grid", usual[dimension - 2] if grid is None else grid, 4, _FINEST[dimension]
    )
