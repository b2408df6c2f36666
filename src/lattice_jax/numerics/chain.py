"""An infinite chain of equal blocks: behind u[m - 1] + own u[m] + ahead u[m + 1] = f[m]."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

_MOST_HALVINGS = 48
_NEGLIGIBLE = 1e-10  # coupling that is left; its effect is its square


class Surfaces(NamedTuple):
    """The stiffness of the first block of a half chain that extends ahead, or behind."""

    ahead: Array
    behind: Array


def product(a: Array, b: Array) -> Array:
    """a @ b for batches; XLA calls a library once per matrix, which small ones do not repay."""
    if a.shape[-1] > 12:
        return a @ b
    return sum(a[..., :, k, None] * b[..., None, k, :] for k in range(a.shape[-1]))  # type: ignore[return-value]


def half_chains(behind: Array, own: Array, ahead: Array) -> Surfaces:
    """By cyclic reduction: each step removes every other block. NaN if the solutions do not decay."""
    size, scale = own.shape[-1], jnp.abs(own).max()
    State = tuple[Array, Array, Surfaces]

    def is_done(state: State) -> Array:
        return jnp.maximum(jnp.abs(state[0]).max(), jnp.abs(state[1]).max()) < _NEGLIGIBLE * scale

    def halve(state: State) -> State:
        behind, ahead, surfaces = state
        solved = jnp.linalg.solve(
            surfaces.ahead + surfaces.behind - own, jnp.concatenate([behind, ahead], -1)
        )
        both = product(jnp.concatenate([behind, ahead], -2), solved)
        surfaces = Surfaces(
            surfaces.ahead - both[..., size:, :size], surfaces.behind - both[..., :size, size:]
        )
        return -both[..., :size, :size], -both[..., size:, size:], surfaces

    def step(state: State, _: None) -> tuple[State, None]:
        return lax.cond(is_done(state), lambda state: state, halve, state), None

    last = lax.scan(step, (behind, ahead, Surfaces(own, own)), length=_MOST_HALVINGS)[0]
    return Surfaces(*(jnp.where(is_done(last), surface, jnp.nan) for surface in last[2]))


def chain_response(
    behind: Array,
    own: Array,
    ahead: Array,
    surfaces: Surfaces,
    force: Array,
    before: int,
    after: int,
) -> Array:
    """u [before + loaded + after, ..., n] for `force` [loaded, ..., n] on consecutive blocks."""
    loaded = len(force)
    direct = jnp.linalg.solve(surfaces.ahead + surfaces.behind - own, jnp.moveaxis(force, 0, -1))
    direct = jnp.moveaxis(direct, -1, 0)

    def travel(surface: Array, coupling: Array, direct: Array, beyond: int) -> Array:
        transfer = -jnp.linalg.solve(surface, coupling)

        def onward(arriving: Array, m: Array) -> tuple[Array, Array]:
            here = arriving + jnp.where(m < loaded, direct[jnp.minimum(m, loaded - 1)], 0.0)
            return product(transfer, here[..., None])[..., 0], here

        return lax.scan(onward, jnp.zeros_like(direct[0]), jnp.arange(loaded + beyond))[1]

    forward = travel(surfaces.ahead, behind, direct, after)
    backward = travel(surfaces.behind, ahead, direct[::-1], before)[::-1]
    return jnp.concatenate(
        [backward[:before], backward[before:] + forward[:loaded] - direct, forward[loaded:]]
    )
