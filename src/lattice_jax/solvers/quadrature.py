"""Integration rules for integrands with singular or sharply peaked places."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre

from lattice_jax.solvers.status import Status, fail_unless, worst_status

PANELS_AT_ONCE = 4
_BLOCK, _BLOCKS, _REACH = 16, 1024, 3.2


@cache
def kronrod(order: int = 10) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes on [0, 1], Kronrod's weights, and their excess over those of the embedded Gauss
    rule."""
    x, w = legendre.leggauss(2 * order + 2)
    p = legendre.legvander(x, order + 1)
    # The added nodes are the roots of the polynomial orthogonal to P_order times all lower degrees.
    gram = (p[:, : order + 1].T * w * p[:, order]) @ p
    stieltjes = np.append(np.linalg.solve(gram[:, :-1], -gram[:, -1]), 1.0)
    gauss, gauss_weights = legendre.leggauss(order)
    nodes = np.concatenate([gauss, legendre.legroots(stieltjes).real])
    weights = np.linalg.solve(legendre.legvander(nodes, 2 * order).T, 2 * np.eye(len(nodes))[0])
    return (nodes + 1) / 2, weights / 2, (weights - np.pad(gauss_weights, (0, order + 1))) / 2


class Panels(NamedTuple):
    start: Array
    width: Array  # zero in unused places
    error: Array
    size: Array  # of the integral
    used: Array


def adapt_panels(
    integrand: Callable[[Array], Array], end: float, first: int, most: int, tolerance: float
) -> Panels:
    """Panels on [0, end] on which Kronrod's rule meets the relative tolerance, if `most` suffice.

    `integrand` maps nodes [node] to values [node, component].
    """
    nodes, weights, excess = kronrod()
    first, most = (PANELS_AT_ONCE * -(-n // PANELS_AT_ONCE) for n in (first, most))
    halved = PANELS_AT_ONCE // 2
    components = jax.eval_shape(integrand, nodes).shape[1]

    def refine(state: tuple[Panels, Array]) -> tuple[Panels, Array]:
        (start, width, error, _, used), sums = state
        # The first panels are evaluated in turn; after that the worst are halved.
        is_split = used >= first
        worst_status = lax.top_k(error, halved)[1]
        new = used + np.arange(PANELS_AT_ONCE)
        chosen = jnp.where(is_split, jnp.concatenate([worst_status, new[:halved]]), new)
        half = width[worst_status] / 2
        a = jnp.where(
            is_split,
            jnp.concatenate([start[worst_status], start[worst_status] + half]),
            new * end / first,
        )
        h = jnp.where(is_split, jnp.tile(half, 2), end / first)
        values = integrand((a[:, None] + h[:, None] * nodes).ravel()).reshape(
            len(a), len(nodes), -1
        )
        sums = sums.at[chosen].set(h[:, None] * (weights @ values))
        error = error.at[chosen].set(h * jnp.abs(excess @ values).max(axis=1))
        used += jnp.where(is_split, halved, PANELS_AT_ONCE)
        size = jnp.abs(sums.sum(axis=0)).max()
        return Panels(start.at[chosen].set(a), width.at[chosen].set(h), error, size, used), sums

    def is_coarse(state: tuple[Panels, Array]) -> Array:
        panels = state[0]
        return (panels.used < first) | (
            (panels.error.sum() > tolerance * panels.size) & (panels.used < most)
        )

    blank = jnp.zeros(most)
    empty = Panels(blank, blank, blank, jnp.zeros(()), jnp.array(0))
    return lax.while_loop(is_coarse, refine, (empty, jnp.zeros((most, components), complex)))[0]


@cache
def _tanh_sinh() -> np.ndarray:
    """[block, (node, 1 - node, weight), place], ordered so that each doubling completes a rule."""
    count = _BLOCK * _BLOCKS
    bits = count.bit_length() - 1
    order = sum(((np.arange(count) >> bit) & 1) << (bits - 1 - bit) for bit in range(bits))
    t = _REACH * (2 * order / count - 1)
    node, rest = (1 / (1 + np.exp(sign * np.pi * np.sinh(t))) for sign in (-1, 1))
    weight = 2 * _REACH * np.pi * np.cosh(t) * node * rest
    return np.stack([node, rest, weight]).reshape(3, _BLOCKS, _BLOCK).swapaxes(0, 1)


def tanh_sinh(
    weighted_sum: Callable[[Array, Array, Array], Array], tolerance: Array
) -> tuple[Array, Array]:
    """Integrals [component, batch] over [0, 1], which may be singular at the ends, and statuses.

    `weighted_sum(node, 1 - node, weight)` adds up one block of nodes. The rule is doubled until no
    integral moves. It is a scan that skips its tail, since a while loop has no reverse derivative.
    """

    def add(
        state: tuple[Array, Array, Array], block: Array, done: Array
    ) -> tuple[Array, Array, Array]:
        total, estimate, settled = state
        total += weighted_sum(*block)
        new, is_rule = total / (_BLOCK * done), (done & (done - 1)) == 0
        close = ~(jnp.abs(new - estimate).max(axis=0) > tolerance * jnp.abs(new).max(axis=0))
        return (
            total,
            jnp.where(is_rule, new, estimate),
            jnp.where(is_rule & (done > 2), close, settled),
        )

    @jax.checkpoint
    def step(
        state: tuple[Array, Array, Array], item: tuple[Array, Array]
    ) -> tuple[tuple[Array, ...], None]:
        return lax.cond(state[2].all(), lambda state, *_: state, add, state, *item), None

    shape = jax.eval_shape(weighted_sum, *_tanh_sinh()[0])
    zero = jnp.zeros(shape.shape, shape.dtype)
    start = zero, zero, jnp.zeros(shape.shape[1:], bool)
    _, estimate, settled = lax.scan(step, start, (_tanh_sinh(), np.arange(1, _BLOCKS + 1)))[0]
    is_finite = ~jnp.isnan(estimate).any(axis=0)
    return estimate, worst_status(
        fail_unless(settled, Status.STEP_LIMIT), fail_unless(is_finite, Status.NOT_FINITE)
    )
