"""The entire functions C(z) = cosh √z and S(z) = sinh √z / √z, without square roots or branches.

A Taylor series at z / 4ⁿ is followed by n double-angle steps (Serbin and Blalock 1980). Those
formulas are homogeneous, so the results can be rescaled on the way. They then share one unknown
positive factor, and never overflow.
"""

from collections.abc import Sequence
from math import factorial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

Pair = tuple[Array, Array]

SERIES_RADIUS = 16.0
DOUBLINGS = 20  # This many serve up to |z| = 1.7e13.
_COSH = [1 / factorial(2 * k) for k in range(17)]
_SINH = [1 / factorial(2 * k + 1) for k in range(17)]


class _Doubling(NamedTuple):
    argument: Any
    cosh: Any
    sinh: Any


def horner(coefficients: Sequence[float], z: Array) -> Array:
    """A polynomial by Horner's rule.

    Even and odd terms are summed apart, since the processor can run two short chains of operations
    side by side.
    """
    square = z * z
    parts = [jnp.zeros_like(z)] * 2
    for power in reversed(range(len(coefficients))):
        parts[power % 2] = parts[power % 2] * square + coefficients[power]
    return parts[0] + z * parts[1]


def doublings_for(size: Array) -> Array:
    """The fewest doublings that serve |z| ≤ size."""
    needed = jnp.ceil(0.5 * jnp.log2(jnp.maximum(size / SERIES_RADIUS, 1.0)))
    return jnp.minimum(jnp.nan_to_num(needed), 60).astype(int)


def _shrink(size: Array) -> Array:
    # Ordinary arguments are left alone, so that determinants stay smooth for interpolation.
    return lax.stop_gradient(1 / jnp.maximum(1e-8 * size, 1.0))


def cosh_sinh(z: Array, doublings: int | Array = DOUBLINGS) -> Pair:
    """C(z) and S(z), up to a common positive factor."""

    def double(_: Array, now: _Doubling) -> _Doubling:
        z, c, s = now
        shrink = _shrink(jnp.abs(c)) ** 2
        return _Doubling(4 * z, (c * c + z * s * s) * shrink, c * s * shrink)

    z = z * 0.25**doublings
    last = lax.fori_loop(0, doublings, double, _Doubling(z, horner(_COSH, z), horner(_SINH, z)))
    return last.cosh, last.sinh


def cosh_sinh_pair(a: Array, gap: Array, doublings: int | Array = DOUBLINGS) -> tuple[Pair, Pair]:
    """C and S at z = a ± √gap, each as (mean, divided difference), up to a common factor.

    The arithmetic is that of x + y e with e² = gap, so it stays real and is exact as gap → 0.
    """

    def times(x: Pair, y: Pair, gap: Array) -> Pair:
        return x[0] * y[0] + gap * x[1] * y[1], x[0] * y[1] + x[1] * y[0]

    def series(coefficients: Sequence[float]) -> Pair:
        # Since z² = 2 a z - (a² - gap), a three-term recurrence like that of Clenshaw (1955)
        # applies. It costs half as much as Horner's rule.
        trace = 2 * a
        determinant = a * a - gap
        this = jnp.full_like(a, coefficients[-1])
        last = jnp.zeros_like(a)
        for coefficient in coefficients[-2:0:-1]:
            this, last = (coefficient - determinant * last) + trace * this, this
        return coefficients[0] - determinant * last + a * this, this

    def double(_: Array, now: _Doubling) -> _Doubling:
        (a, gap), c, s = now
        shrink = _shrink(jnp.abs(c[0]) + jnp.abs(c[1])) ** 2
        cc, ss, cs = times(c, c, gap), times(s, s, gap), times(c, s, gap)
        c = cc[0] + a * ss[0] + gap * ss[1], cc[1] + a * ss[1] + ss[0]
        # The unit e grows fourfold with z.
        c = (c[0] * shrink, c[1] * shrink / 4)
        s = (cs[0] * shrink, cs[1] * shrink / 4)
        return _Doubling((4 * a, 16 * gap), c, s)

    a, gap = jnp.broadcast_arrays(a * 0.25**doublings, gap * 0.0625**doublings)
    last = lax.fori_loop(0, doublings, double, _Doubling((a, gap), series(_COSH), series(_SINH)))
    return last.cosh, last.sinh
