"""The energy density of `cosserat`, for very many points at once.

A vector is a list here, and each component holds all points of all rods. XLA runs that form several
times as fast. A cell has few points, and keeps the shorter program, which compiles sooner.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpy.polynomial import polynomial

from lattice_jax.elements.cosserat import RODRIGUES, Rod
from lattice_jax.solvers.hyperbolic import horner

Components = list[Array]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _rodrigues(term: int, order: int, square: Array) -> Array:
    """One of the three coefficients of Rodrigues' formula, or its derivative by θ²."""
    return horner(list(polynomial.polyder(RODRIGUES[:, term], order)), square)


@_rodrigues.defjvp
def _rodrigues_tangent(
    term: int, order: int, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    return _rodrigues(term, order, *primals), _rodrigues(term, order + 1, *primals) * tangents[0]


@jax.custom_jvp
def _sine_and_versine(angle: Array) -> tuple[Array, Array]:
    """Both come from one call of the math library, and give each other's derivatives."""
    tangent = jnp.tan(angle / 2)
    return 2 * tangent / (1 + tangent**2), 2 * tangent**2 / (1 + tangent**2)


@_sine_and_versine.defjvp
def _sine_and_versine_tangent(primals: tuple[Array], tangents: tuple[Array]) -> Any:
    sine, versine = _sine_and_versine(*primals)
    return (sine, versine), ((1 - versine) * tangents[0], sine * tangents[0])


def dot(a: Components, b: Components) -> Array:
    return functools.reduce(jnp.add, map(jnp.multiply, a, b))


def cross(a: Components, b: Components) -> Components:
    return [a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]]


def _series_in_cross(psi: Components, vector: Components, first: int) -> Components:
    square = sum(angle**2 for angle in psi)
    once = cross(psi, vector)
    a = _rodrigues(first, 0, square)
    b = _rodrigues(first + 1, 0, square)
    return [b * y - a * x for x, y in zip(once, cross(psi, once), strict=True)]


def back_turn(psi: Components, vector: Components) -> Components:
    """Rᵀv - v, computed without cancellation for a small rotation."""
    if len(vector) == 3:
        return _series_in_cross(psi, vector, 0)
    sine, versine = _sine_and_versine(psi[0])
    return [sine * vector[1] - versine * vector[0], -sine * vector[0] - versine * vector[1]]


def curvatures(psi: Components, rate: Components) -> Components:
    """The curvature or angular velocity in the section's axes, for a `rate` of ψ."""
    if len(psi) == 1:
        return rate
    return [x + y for x, y in zip(rate, _series_in_cross(psi, rate, 1), strict=True)]


def energy_density(psi: Components, rate: Components, force: Components, rod: Rod) -> Array:
    """The energy per unit of ξ, on a rod without grading, where ds/dξ is ½."""
    change = back_turn(psi, force)
    bending = sum(b * k**2 for b, k in zip(rod.bending, curvatures(psi, rate), strict=True))
    strained = sum(c * (n + x) ** 2 for c, n, x in zip(rod.compliance, force, change, strict=True))
    return bending - (change[0] + strained / 2) / 2
