"""Integration rules for integrands that are singular or sharply peaked."""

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


def _real_roots(series: np.ndarray) -> np.ndarray:
    """The ascending roots of a Legendre series that has only real ones.

    NumPy finds them as eigenvalues, whose type is complex from release 2.5 on.
    """
    return np.real(legendre.legroots(series))


def lobatto_nodes(points: int) -> np.ndarray:
    """The nodes of the Gauss-Lobatto rule on [-1, 1], which include both ends."""
    last = legendre.Legendre.basis(points - 1)
    return np.concatenate([[-1], _real_roots(last.deriv().coef), [1]])


@cache
def kronrod(order: int = 10) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The Gauss-Kronrod rule on [0, 1].

    It returns the nodes, the weights, and their excess over the weights of the embedded Gauss rule.
    """
    x, w = legendre.leggauss(2 * order + 2)
    p = legendre.legvander(x, order + 1)
    # The added nodes are the roots of the polynomial orthogonal to P_order times all lower degrees.
    gram = (p[:, : order + 1].T * w * p[:, order]) @ p
    stieltjes = np.append(np.linalg.solve(gram[:, :-1], -gram[:, -1]), 1.0)
    gauss, gauss_weights = legendre.leggauss(order)
    nodes = np.concatenate([gauss, _real_roots(stieltjes)])
    weights = np.linalg.solve(legendre.legvander(nodes, 2 * order).T, 2 * np.eye(len(nodes))[0])
    return (nodes + 1) / 2, weights / 2, (weights - np.pad(gauss_weights, (0, order + 1))) / 2


class Panels(NamedTuple):
    start: Array
    width: Array  # Zero in unused places.
    error: Array
    size: Array  # The size of the integral so far.
    used: Array


class _Refinement(NamedTuple):
    panels: Panels
    sums: Array  # [panel, component]


def adapt_panels(
    integrand: Callable[[Array], Array], end: float, first: int, most: int, tolerance: float
) -> Panels:
    """Divide [0, end] into panels on which the Gauss-Kronrod rule meets the relative `tolerance`.

    Starting from `first` equal panels, those with the greatest error are halved, up to `most`
    panels in all (Piessens et al. 1983). `integrand` maps nodes [node] to values [node,
    component].
    """
    nodes, weights, excess = kronrod()
    first, most = (PANELS_AT_ONCE * -(-n // PANELS_AT_ONCE) for n in (first, most))
    halved = PANELS_AT_ONCE // 2
    components = jax.eval_shape(integrand, nodes).shape[1]

    def refine(now: _Refinement) -> _Refinement:
        (start, width, error, _, used), sums = now
        # The first panels are evaluated in turn; after that the worst are halved.
        is_split = used >= first
        roughest = lax.top_k(error, halved)[1]
        new = used + np.arange(PANELS_AT_ONCE)
        chosen = jnp.where(is_split, jnp.concatenate([roughest, new[:halved]]), new)
        half = width[roughest] / 2
        a = jnp.where(
            is_split, jnp.concatenate([start[roughest], start[roughest] + half]), new * end / first
        )
        h = jnp.where(is_split, jnp.tile(half, 2), end / first)
        values = integrand((a[:, None] + h[:, None] * nodes).ravel()).reshape(
            len(a), len(nodes), -1
        )
        sums = sums.at[chosen].set(h[:, None] * (weights @ values))
        error = error.at[chosen].set(h * jnp.abs(excess @ values).max(axis=1))
        used += jnp.where(is_split, halved, PANELS_AT_ONCE)
        size = jnp.abs(sums.sum(axis=0)).max()
        panels = Panels(start.at[chosen].set(a), width.at[chosen].set(h), error, size, used)
        return _Refinement(panels, sums)

    def is_coarse(now: _Refinement) -> Array:
        panels = now.panels
        return (panels.used < first) | (
            (panels.error.sum() > tolerance * panels.size) & (panels.used < most)
        )

    blank = jnp.zeros(most)
    empty = Panels(blank, blank, blank, jnp.zeros(()), jnp.array(0))
    start = _Refinement(empty, jnp.zeros((most, components), complex))
    return lax.while_loop(is_coarse, refine, start).panels


@cache
def _tanh_sinh() -> np.ndarray:
    """The nodes, their distances from 1 and the weights, as [block, 3, place].

    They are ordered so that the first 2ⁿ blocks always form a complete rule.
    """
    count = _BLOCK * _BLOCKS
    bits = count.bit_length() - 1
    order = sum(((np.arange(count) >> bit) & 1) << (bits - 1 - bit) for bit in range(bits))
    t = _REACH * (2 * order / count - 1)
    node, rest = (1 / (1 + np.exp(sign * np.pi * np.sinh(t))) for sign in (-1, 1))
    weight = 2 * _REACH * np.pi * np.cosh(t) * node * rest
    return np.stack([node, rest, weight]).reshape(3, _BLOCKS, _BLOCK).swapaxes(0, 1)


class _Sum(NamedTuple):
    total: Array
    estimate: Array  # From the last complete rule.
    converged: Array


def tanh_sinh(
    weighted_sum: Callable[[Array, Array, Array], Array], tolerance: Array
) -> tuple[Array, Array]:
    """Integrals [component, batch] over [0, 1] by the tanh-sinh rule, and their statuses.

    The rule (Takahasi and Mori 1974) allows singularities at both ends, and is doubled until no
    integral changes. `weighted_sum(node, 1 - node, weight)` adds up one block of nodes. The loop is
    a scan that skips its tail, since a while loop has no reverse derivative.
    """

    def add(now: _Sum, block: Array, done: Array) -> _Sum:
        total = now.total + weighted_sum(*block)
        new = total / (_BLOCK * done)
        is_rule = (done & (done - 1)) == 0
        close = ~(jnp.abs(new - now.estimate).max(axis=0) > tolerance * jnp.abs(new).max(axis=0))
        return _Sum(
            total,
            jnp.where(is_rule, new, now.estimate),
            jnp.where(is_rule & (done > 2), close, now.converged),
        )

    @jax.checkpoint
    def step(now: _Sum, item: tuple[Array, Array]) -> tuple[_Sum, None]:
        return lax.cond(now.converged.all(), lambda now, *_: now, add, now, *item), None

    shape = jax.eval_shape(weighted_sum, *_tanh_sinh()[0])
    zero = jnp.zeros(shape.shape, shape.dtype)
    start = _Sum(zero, zero, jnp.zeros(shape.shape[1:], bool))
    last, _ = lax.scan(step, start, (_tanh_sinh(), np.arange(1, _BLOCKS + 1)))
    is_finite = ~jnp.isnan(last.estimate).any(axis=0)
    return last.estimate, worst_status(
        fail_unless(last.converged, Status.STEP_LIMIT), fail_unless(is_finite, Status.NOT_FINITE)
    )
