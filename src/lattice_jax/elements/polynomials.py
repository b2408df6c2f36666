"""Polynomials along a rod, in a coordinate ξ from -1 to 1 that can crowd toward the ends."""

from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev, legendre

from lattice_jax.runtime.arguments import Numbers, Numeric, namespace
from lattice_jax.solvers.quadrature import lobatto_nodes

_LEAST_GRADING, _MOST_GRADING = 1e-4, 3.6
# No grading is needed while half the length is below this many widths of a boundary layer.
_LAYER_RESOLVED = 4.5


def values_at(xi: Numbers, terms: int) -> Any:
    """[..., terms]: Chebyshev's polynomials, in which all series here are written."""
    xp = namespace(xi)
    return xp.cos(np.arange(terms) * xp.arccos(xp.clip(xi, -1, 1))[..., None])


@cache
def gauss(points: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes, weights, and the matrix from values there to their series."""
    nodes, weights = legendre.leggauss(points)
    return nodes, weights, np.linalg.inv(values_at(nodes, points))


@cache
def lobatto(points: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The same for the Gauss-Lobatto rule, whose nodes include both ends."""
    last = legendre.Legendre.basis(points - 1)
    nodes = lobatto_nodes(points)
    nodes = (nodes - nodes[::-1]) / 2
    weights = 2 / (points * (points - 1) * last(nodes) ** 2)
    return nodes, weights, np.linalg.inv(values_at(nodes, points))


@cache
def hierarchy(degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The hierarchical shape functions of the p-version (Szabó and Babuška 1991), as series.

    The three results are each [term, function]: the two linear end functions; the orthonormal
    Legendre polynomials from `degree` - 1 down to 1; and their integrals, the bubble functions,
    which vanish at both ends.
    """
    nodes, _, fit = gauss(degree + 1)
    order = np.arange(degree - 1, 0, -1)
    slopes = fit @ (legendre.legvander(nodes, degree)[:, order] * np.sqrt(order + 0.5))
    ends = fit @ np.stack([1 - nodes, 1 + nodes], axis=1) / 2
    return ends, slopes, chebyshev.chebint(slopes, lbnd=-1)[:-1]


def grading_for(tension: Array) -> Array:
    """The grading that resolves a rod under the `tension` P l² / B.

    A taut rod bends only in boundary layers of width √(B / P) at its ends.
    """
    xp = namespace(tension)
    layers2 = xp.maximum(tension, 0.0) / (2 * _LAYER_RESOLVED) ** 2
    return xp.clip(0.35 * xp.log1p(layers2), _LEAST_GRADING, _MOST_GRADING)


def coordinate(share: Numbers, grading: Array) -> Array:
    """ξ at a share of the length: 2 share - 1 = tanh(grading ξ) / tanh(grading)."""
    return jnp.arctanh((2 * share - 1) * jnp.tanh(grading)) / grading


def lengths_at(xi: Numbers, grading: Array, weights: np.ndarray, total: Numeric = 1.0) -> Array:
    """d share / dξ at Gauss points, scaled so that their rule gives exactly the `total`."""
    stretch = 1 / jnp.cosh(grading * xi) ** 2
    return stretch * (total / (stretch * weights).sum(axis=-1, keepdims=True))
