"""The global minimum of a function over the Brillouin zone, or over the directions of the plane.

This is a multistart search. The function is sampled on a grid, whose local minima are the seeds. A
local search refines the lowest few seeds, and then every other one that could still win.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from lattice_jax.runtime.arguments import Numbers, require_float64, whole_number
from lattice_jax.runtime.pytrees import take

_FINEST = {2: 1024, 3: 128}
_LEVEL = 1e-13  # Neighbours whose values agree to this, relatively, both count as minima.


class Domain(Protocol):
    @property
    def points(self) -> np.ndarray: ...

    @property
    def is_distinct(self) -> Any:
        """Whether each point is new. It is false for the mirror image of another."""

    def around(self, values: Array, pick: Callable[[Array, Array], Array]) -> Array:
        """The least or greatest value, as `pick` chooses, among each point and its neighbours."""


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


class Mesh(NamedTuple):
    """A `Domain` given by tables, which may be traced."""

    points: Any
    is_distinct: Any
    neighbours: Any  # [point, axis, side]: the numbers of the next points along each axis.

    def around(self, values: Array, pick: Callable[[Array, Array], Array]) -> Array:
        for axis in range(self.neighbours.shape[1]):
            near = jnp.asarray(values).at[self.neighbours[:, axis]].get(mode="promise_in_bounds")
            values = pick(values, pick(near[:, 0], near[:, 1]))
        return values


class HalfZone(NamedTuple):
    """Half of a Brillouin zone of `grid` points a side, which suffices for an even function."""

    grid: int
    dimension: int = 2

    @property
    def shape(self) -> tuple[int, ...]:
        return self.grid // 2 + 1, *[self.grid] * (self.dimension - 1)

    @property
    def points(self) -> np.ndarray:
        return np.indices(self.shape).reshape(self.dimension, -1).T * (2 * np.pi / self.grid)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def mesh(self) -> Mesh:
        def number(index: np.ndarray) -> np.ndarray:
            return np.ravel_multi_index(tuple(index), (self.grid,) * self.dimension, mode="wrap")

        def in_this_half(index: np.ndarray) -> np.ndarray:
            return np.where(number(index) < self.size, number(index), number(-index))

        index = np.indices(self.shape).reshape(self.dimension, -1)
        steps = np.eye(self.dimension, dtype=int)[..., None]
        beside = [[in_this_half(index + side * step) for side in (-1, 1)] for step in steps]
        neighbours = np.moveaxis(np.array(beside, np.int32), -1, 0)
        return Mesh(self.points, number(index) <= number(-index), neighbours)


class Seeds(NamedTuple):
    """Starting points for local searches."""

    point: Array
    value: Array  # Infinite for a point that is no seed.
    rise: Array  # Up to the highest neighbour. The local minimum lies less than this below.


class Minima(NamedTuple):
    """Local minima, least first. Unused places have an infinite value."""

    value: Array
    details: PyTree  # Whatever else the local search returns, such as the place of the minimum.


def grid_minima(domain: Domain, values: Array) -> Seeds:
    lowest = domain.around(values, jnp.minimum)
    is_minimum = (values <= lowest + _LEVEL * jnp.abs(lowest)) & domain.is_distinct
    highest = domain.around(jnp.where(jnp.isinf(values), -jnp.inf, values), jnp.maximum)
    points = jnp.asarray(domain.points)
    return Seeds(points, jnp.where(is_minimum, values, jnp.inf), highest - values)


def with_guesses(guesses: Array, seeds: Seeds, rank: float = -np.inf) -> Seeds:
    """Put further seeds in front, with `rank` for their value. A guess that is NaN is ignored."""
    is_missing = jnp.isnan(guesses).reshape(len(guesses), -1).any(axis=1)
    value = jnp.where(is_missing, jnp.inf, rank)
    first = Seeds(guesses, value, jnp.full(len(guesses), jnp.inf))
    return jax.tree.map(lambda a, b: jnp.concatenate([a, b]), first, seeds)


def could_undercut(seeds: Seeds, best: Array, noise: float) -> Array:
    """Whether the minimum near each seed could lie below `best`, if it is smooth or conical."""
    return seeds.value - seeds.rise < best - noise * jnp.abs(best)


class _Progress(NamedTuple):
    waiting: Array  # The values of the seeds still to be refined, and infinity for all others.
    taken: Array
    kept: Minima


def lowest_minima(
    seeds: Seeds,
    refine: Callable[[Array, Array], Minima],
    kept: Minima,
    could_win: Callable[[Seeds, Array], Array],
    width: int = 1,
    at_least: Numbers | None = None,
) -> Minima:
    """Fill the places of `kept` with the lowest local minima that the `seeds` lead to.

    `refine(points, least value so far)` runs the local search from `width` points at a time. Seeds
    are taken lowest first. The first `at_least` of them are always refined, by default as many as
    there are places. After that only those are refined that `could_win`.
    """

    def step(now: _Progress) -> _Progress:
        waiting, taken, kept = now
        # For one seed argmin is quicker than top_k, which sorts the whole array in float64.
        chosen = jnp.argmin(waiting)[None] if width == 1 else lax.top_k(-waiting, width)[1]
        is_seed = waiting[chosen] < jnp.inf
        new = refine(seeds.point[jnp.where(is_seed, chosen, chosen[0])], kept.value[0])
        new = new._replace(value=jnp.where(is_seed, new.value, jnp.inf))
        both = jax.tree.map(lambda a, b: jnp.concatenate([a, b]), kept, new)
        # A failed local search goes first, so that it cannot be dropped unnoticed.
        order = jnp.argsort(jnp.where(jnp.isnan(both.value), -jnp.inf, both.value))
        kept = take(both, order[:places])
        taken = taken + width
        is_due = (taken < always) | could_win(seeds, kept.value[0])
        return _Progress(jnp.where(is_due, waiting, jnp.inf).at[chosen].set(jnp.inf), taken, kept)

    places = len(kept.value)
    always = places if at_least is None else at_least
    start = _Progress(seeds.value, jnp.array(0), kept)
    return lax.while_loop(lambda now: (now.waiting < jnp.inf).any(), step, start).kept


def checked_grid(grid: int | None, dimension: int, usual: tuple[int, int] = (64, 16)) -> int:
    """The number of points along each side of the zone.

    None stands for the `usual` number, which is given for the plane and for space.
    """
    require_float64()
    return whole_number(
        "grid", usual[dimension - 2] if grid is None else grid, 4, _FINEST[dimension]
    )
