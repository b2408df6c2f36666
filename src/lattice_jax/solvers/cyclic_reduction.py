"""An infinite block-tridiagonal system, solved by cyclic reduction.

It describes a chain of equal blocks: behind u[m - 1] + own u[m] + ahead u[m + 1] = f[m].
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lattice_jax.runtime.lapack import solve
from lattice_jax.solvers.status import Status, fail_unless

_MOST_HALVINGS = 48
_NEGLIGIBLE = 1e-10  # The reduction stops at this relative coupling. The error is its square.


class Surfaces(NamedTuple):
    """The stiffness of the first block of a half chain that extends ahead, or behind."""

    ahead: Array
    behind: Array


def product(a: Array, b: Array) -> Array:
    """`a @ b` for batches.

    Small matrices are multiplied entry by entry, since XLA would call a library once for each.
    """
    if a.shape[-1] > 12:
        return a @ b
    return sum(a[..., :, k, None] * b[..., None, k, :] for k in range(a.shape[-1]))  # type: ignore[return-value]


class _Reduction(NamedTuple):
    """The chain after some halvings: the coupling between the blocks that are left."""

    behind: Array
    ahead: Array
    surfaces: Surfaces


def half_chains(behind: Array, within: Array, ahead: Array) -> tuple[Surfaces, Array]:
    """The stiffness of the two half chains, and a status, which fails if waves do not decay.

    Each step eliminates every other block (López Sancho, López Sancho and Rubio 1985).
    """
    size = within.shape[-1]
    scale = jnp.abs(within).max()

    def is_done(now: _Reduction) -> Array:
        coupling = jnp.maximum(jnp.abs(now.behind).max(), jnp.abs(now.ahead).max())
        return coupling < _NEGLIGIBLE * scale

    def halve(now: _Reduction) -> _Reduction:
        behind, ahead, surfaces = now
        solved = solve(
            surfaces.ahead + surfaces.behind - within, jnp.concatenate([behind, ahead], -1)
        )
        both = product(jnp.concatenate([behind, ahead], -2), solved)
        surfaces = Surfaces(
            surfaces.ahead - both[..., size:, :size], surfaces.behind - both[..., :size, size:]
        )
        return _Reduction(-both[..., :size, :size], -both[..., size:, size:], surfaces)

    def step(now: _Reduction, _: None) -> tuple[_Reduction, None]:
        return lax.cond(is_done(now), lambda now: now, halve, now), None

    # This is a scan that skips its tail, since a while loop has no reverse derivative.
    last, _ = lax.scan(
        step, _Reduction(behind, ahead, Surfaces(within, within)), length=_MOST_HALVINGS
    )
    return last.surfaces, fail_unless(is_done(last), Status.STEP_LIMIT)


def _repeat(step: Callable[[Array], Array], start: Array, count: int) -> tuple[Array, Array]:
    """The state after `count` steps, and the states before each."""
    return lax.scan(lambda state, _: (step(state), state), start, length=count)


def propagate(readout: Array, transfer: Array, state: Array, steps: np.ndarray) -> Array:
    """readout · transfer^step · state for each of the `steps`, as [..., step, row].

    Each step is split into long and short strides, so that two tables of about √steps entries
    suffice.
    """
    stride = math.isqrt(int(steps.max())) + 1
    identity = jnp.broadcast_to(jnp.eye(transfer.shape[-1], dtype=transfer.dtype), transfer.shape)
    leap, powers = _repeat(lambda power: product(power, transfer), identity, stride)
    states = _repeat(lambda state: product(leap, state), state[..., None], stride)[1][..., 0]
    (leaps, which), (hops, rest) = (
        np.unique(x, return_inverse=True) for x in np.divmod(steps, stride)
    )
    readouts = jnp.moveaxis(product(readout, powers[hops]), 0, -3)
    batch = state.shape[:-1]
    size = readout.shape[-2]
    table = jnp.einsum(
        "...in,...jn->...ij",
        jnp.moveaxis(states[leaps], 0, -2),
        readouts.reshape(*batch, len(hops) * size, -1),
    )
    return table.reshape(*batch, -1, size)[..., which * len(hops) + rest, :]


class Chain(NamedTuple):
    """The solution [block, ..., unknown] on the loaded blocks, and two transfer matrices.

    These carry it to the next block ahead, and to the next block behind.
    """

    loaded: Array
    onward: Array
    backward: Array


def solve_chain(
    behind: Array, within: Array, ahead: Array, surfaces: Surfaces, force: Array
) -> Chain:
    """The chain's response to a `force` [block, ..., unknown] on consecutive blocks."""
    direct = solve(surfaces.ahead + surfaces.behind - within, jnp.moveaxis(force, 0, -1))
    direct = jnp.moveaxis(direct, -1, 0)[..., None]
    transfers = -solve(jnp.stack(surfaces), jnp.stack([behind, ahead]))

    def gather(arriving: Array, within: Array) -> tuple[Array, Array]:
        return product(transfers, arriving + within), arriving

    both_ways = jnp.stack([direct, direct[::-1]], axis=1)
    arriving = lax.scan(gather, jnp.zeros_like(both_ways[0]), both_ways)[1]
    return Chain((direct + arriving[:, 0] + arriving[::-1, 1])[..., 0], transfers[0], transfers[1])
