"""An N × N grid of phases, of which half suffices for a function that is even."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def half_zone(grid: int) -> np.ndarray:
    """[grid // 2 + 1, grid, 2]: the phases 2π (i, j) / grid."""
    return np.moveaxis(np.mgrid[: grid // 2 + 1, :grid], 0, -1) * (2 * np.pi / grid)


def lowest_minima(values: Array, grid: int, count: int) -> tuple[Array, Array]:
    """Flat indices of the lowest local minima on `half_zone`, and which of them exist."""
    values = values.reshape(-1, grid)
    rows = len(values)
    beyond = jnp.roll(values[np.array([1, grid - rows]), ::-1], 1, axis=1)
    padded = jnp.concatenate([beyond[:1], values, beyond[1:]])
    padded = jnp.concatenate([padded[:, -1:], padded, padded[:, :1]], axis=1)
    across = jnp.minimum(jnp.minimum(padded[:-2], padded[1:-1]), padded[2:])
    lowest = jnp.minimum(jnp.minimum(across[:, :-2], across[:, 1:-1]), across[:, 2:])
    # Rows that are their own mirror image would list each minimum twice.
    mirrored = (2 * np.arange(rows)[:, None] % grid == 0) & (np.arange(grid) > grid // 2)
    is_minimum = (values <= lowest + 1e-13 * jnp.abs(lowest)) & ~mirrored
    remaining = jnp.where(is_minimum, values, jnp.inf).ravel()

    # Repeated argmin, since top_k sorts the whole array in float64.
    def take(place: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        where = jnp.argmin(state[0])
        return state[0].at[where].set(jnp.inf), state[1].at[place].set(where)

    found = jnp.minimum((remaining < jnp.inf).sum(), count)
    _, places = lax.fori_loop(0, found, take, (remaining, jnp.zeros(count, int)))
    return places, jnp.arange(count) < found
