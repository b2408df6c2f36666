"""An infinite chain of equal blocks: behind u[m - 1] + own u[m] + ahead u[m + 1] = f[m]."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lattice_jax.runtime.lapack import solve
from lattice_jax.solvers.status import Status, fail_unless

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


def half_chains(behind: Array, own: Array, ahead: Array) -> tuple[Surfaces, Array]:
    """By cyclic reduction: each step removes every other block. It fails if nothing decays."""
    size, scale = own.shape[-1], jnp.abs(own).max()
    State = tuple[Array, Array, Surfaces]

    def is_done(state: State) -> Array:
        return jnp.maximum(jnp.abs(state[0]).max(), jnp.abs(state[1]).max()) < _NEGLIGIBLE * scale

    def halve(state: State) -> State:
        behind, ahead, surfaces = state
        solved = solve(surfaces.ahead + surfaces.behind - own, jnp.concatenate([behind, ahead], -1))
        both = product(jnp.concatenate([behind, ahead], -2), solved)
        surfaces = Surfaces(
            surfaces.ahead - both[..., size:, :size], surfaces.behind - both[..., :size, size:]
        )
        return -both[..., :size, :size], -both[..., size:, size:], surfaces

    def step(state: State, _: None) -> tuple[State, None]:
        return lax.cond(is_done(state), lambda state: state, halve, state), None

    last = lax.scan(step, (behind, ahead, Surfaces(own, own)), length=_MOST_HALVINGS)[0]
    return last[2], fail_unless(is_done(last), Status.STEP_LIMIT)


def _walk(step: Callable[[Array], Array], start: Array, count: int) -> tuple[Array, Array]:
    """The state after `count` steps, and the states before each."""
    return lax.scan(lambda state, _: (step(state), state), start, length=count)


def carried(readout: Array, transfer: Array, state: Array, steps: np.ndarray) -> Array:
    """[..., step, m]: readout · transfer^step · state, from two tables of about √steps entries."""
    stride = math.isqrt(int(steps.max())) + 1
    identity = jnp.broadcast_to(jnp.eye(transfer.shape[-1], dtype=transfer.dtype), transfer.shape)
    leap, powers = _walk(lambda power: product(power, transfer), identity, stride)
    states = _walk(lambda state: product(leap, state), state[..., None], stride)[1][..., 0]
    (leaps, which), (hops, rest) = (
        np.unique(x, return_inverse=True) for x in np.divmod(steps, stride)
    )
    readouts = jnp.moveaxis(product(readout, powers[hops]), 0, -3)
    batch, size = state.shape[:-1], readout.shape[-2]
    table = jnp.einsum(
        "...in,...jn->...ij",
        jnp.moveaxis(states[leaps], 0, -2),
        readouts.reshape(*batch, len(hops) * size, -1),
    )
    return table.reshape(*batch, -1, size)[..., which * len(hops) + rest, :]


class Chain(NamedTuple):
    """The loaded blocks' solution [block, ..., n], and what carries it on to the next beyond
    them."""

    loaded: Array
    onward: Array
    backward: Array


def solve_chain(behind: Array, own: Array, ahead: Array, surfaces: Surfaces, force: Array) -> Chain:
    """For `force` [block, ..., n] on consecutive blocks."""
    direct = solve(surfaces.ahead + surfaces.behind - own, jnp.moveaxis(force, 0, -1))
    direct = jnp.moveaxis(direct, -1, 0)[..., None]
    transfers = -solve(jnp.stack(surfaces), jnp.stack([behind, ahead]))

    def gather(arriving: Array, own: Array) -> tuple[Array, Array]:
        return product(transfers, arriving + own), arriving

    both_ways = jnp.stack([direct, direct[::-1]], axis=1)
    arriving = lax.scan(gather, jnp.zeros_like(both_ways[0]), both_ways)[1]
    return Chain((direct + arriving[:, 0] + arriving[::-1, 1])[..., 0], transfers[0], transfers[1])
