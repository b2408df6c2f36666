"""A geometrically exact rod, in the plane or in space, as one element of high degree.

The theory is that of Reissner (1972) and Simo (1985). The element is mixed, and its hierarchical
shape functions are those of the p-version (Szabó and Babuška 1991).

Everything is in the rod's own axes and units, in which its length and its first bending stiffness
are 1. The sections rotate by R, which is given by a rotation vector ψ. The internal force n is a
field of its own, and `gap` is the displacement of the end relative to the start. The energy is

    n·gap + ∫ ½ κ·Bκ - n·(R e₁ - e₁) - ½ (Rᵀn)·C⁻¹(Rᵀn) ds.

A zero in the compliance C⁻¹ gives a rod that is rigid in shear, without any locking. In statics n
is constant, and the centre line drops out. The unknowns come in this order:

1. the inner ones: the bubble functions of ψ, highest degree first, and n;
2. the gap, and the rotations of the two ends;
3. in dynamics, the higher terms of n.
"""

from functools import cache, partial
from math import factorial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev, polynomial

from lattice_jax.elements.polynomials import gauss, hierarchy, lengths_at, values_at
from lattice_jax.runtime.arguments import Numbers
from lattice_jax.runtime.staging import materialized
from lattice_jax.solvers.hyperbolic import horner

# The degree of ψ in statics. It gives buckling loads to ten digits, up to that of a clamped rod.
DEGREE = 14
POINTS = DEGREE + 2
STOUT_DEGREE = 2  # This is exact for small motions of a rod that carries no force.
# Without this, a pivot would vanish at the Euler load of a rod that is free to sway, which is where
# many cells buckle. Mixing the mean of ψ into the unknown force moves that zero elsewhere, and
# changes no result.
_MIXING = 23.7
RODRIGUES = np.array([[(-1) ** k / factorial(2 * k + n) for n in (1, 2, 3)] for k in range(16)])
_CROSS = np.cross(np.eye(3)[:, None], np.eye(3)).transpose(2, 1, 0)  # (a × b)_i = [i, j, k] b_j a_k


class Rod(NamedTuple):
    """One rod in its own units.

    Attributes:
        compliance: The diagonal of C⁻¹: along the rod, and then across it.
        bending: The diagonal of B. In space it holds the torsion, and then the two bendings.
        grading: How strongly the integration points crowd toward the ends; see `polynomials`.
    """

    compliance: Array
    bending: Array
    grading: Array


class Fields(NamedTuple):
    """How the fields of a rod follow from its unknowns.

    Attributes:
        series: Chebyshev coefficients [term, field, unknown] of ψ, dψ/dξ and n.
        coupling: The Hessian of the term n·gap.
        bubbles: The number of unknowns that belong to bubble functions.
        inner: The number of inner unknowns.
        ends: Where the gap and the end rotations are among the unknowns.
    """

    series: np.ndarray
    coupling: np.ndarray
    bubbles: int
    inner: int
    ends: slice


def rotations_in(dimension: int) -> int:
    return dimension * (dimension - 1) // 2


@cache
def fields(dimension: int, degree: int = DEGREE, dynamic: bool = False) -> Fields:
    turns = rotations_in(dimension)
    linear, slopes, bubbles = hierarchy(degree)
    sizes = [(degree - 1) * turns, dimension, dimension, 2 * turns]
    sizes.append((degree - 1) * dimension * dynamic)
    bubble, force, gap, ends, higher = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])

    def field(functions: np.ndarray, unknowns: np.ndarray) -> np.ndarray:
        return np.tensordot(functions, unknowns.reshape(functions.shape[1], -1, sum(sizes)), 1)

    mean = np.diff(chebyshev.chebval([-1, 1], chebyshev.chebint(bubbles[:, -1]))) / 2
    lever = np.eye(2, 1, -1) if dimension == 2 else np.cross(np.eye(3), [1, 0, 0]).T
    force = force - _MIXING * mean * lever @ bubble[-turns:]
    psi = field(bubbles, bubble) + field(linear, ends)
    n = field(np.eye(degree + 1, 1), force) + (field(slopes, higher) if dynamic else 0)
    rate = np.pad(chebyshev.chebder(psi), [(0, 1), (0, 0), (0, 0)])
    inner = sizes[0] + dimension
    return Fields(
        np.concatenate([psi, rate, n], axis=1),
        force.T @ gap + gap.T @ force,
        sizes[0],
        inner,
        slice(inner, inner + dimension + 2 * turns),
    )


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _rodrigues(order: int, square: Array) -> Array:
    """The coefficients of Rodrigues' formula, or their derivatives of this `order` by θ².

    They are sin θ / θ, (1 - cos θ) / θ² and (θ - sin θ) / θ³, as series in the `square` of θ.
    Differentiating the series itself, instead of its evaluation, keeps the program short.
    """
    return horner(list(polynomial.polyder(RODRIGUES, order)), square)


@_rodrigues.defjvp
def _rodrigues_tangent(
    order: int, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    return _rodrigues(order, *primals), _rodrigues(order + 1, *primals) * tangents[0]


def _series_in_cross(psi: Array, vector: Array, first: int) -> Array:
    square = (psi**2).sum()
    a, b = np.eye(3)[first : first + 2]
    once = (_CROSS * psi).sum(-1)
    twice = psi[:, None] * psi - square * np.eye(3)
    terms = _rodrigues(0, square)
    return (((b * terms).sum() * twice - (a * terms).sum() * once) * vector).sum(-1)


def turned_back(psi: Array, vector: Array) -> Array:
    """Rᵀv - v, computed without cancellation for a small rotation."""
    if len(vector) == 3:
        return _series_in_cross(psi, vector, 0)
    return jnp.sin(psi) * vector[::-1] * np.array([1, -1]) - 2 * jnp.sin(psi / 2) ** 2 * vector


def spin(psi: Array, rate: Array) -> Array:
    """The curvature or angular velocity in the section's axes, for a `rate` of ψ."""
    return rate + _series_in_cross(psi, rate, 1) if len(psi) == 3 else rate


def split_fields(rod: Rod, values: Array) -> tuple[Array, Array, Array]:
    turns = rod.bending.shape[-1]
    return values[..., :turns], values[..., turns : 2 * turns], values[..., 2 * turns :]


def energy_density(values: Array, length: Array, rod: Rod) -> Array:
    """The energy per unit of ξ, where `length` is ds/dξ."""
    psi, rate, force = split_fields(rod, values)
    change = turned_back(psi, force)
    bending = (rod.bending * spin(psi, rate) ** 2).sum() / (2 * length)
    return bending - length * (change[0] + (rod.compliance * (force + change) ** 2).sum() / 2)


def values_along(rod: Rod, unknowns: Array, xi: Numbers) -> Array:
    """The fields [..., field] of a rod in statics, at the coordinates `xi`."""
    series = fields(len(rod.compliance)).series
    return jnp.tensordot(values_at(xi, DEGREE + 1), series, 1) @ unknowns


def _static_basis(rod: Rod, degree: int) -> tuple[np.ndarray, Array, Fields]:
    nodes, weights, _ = gauss(degree + 2)
    layout = fields(len(rod.compliance), degree)
    basis = np.tensordot(values_at(nodes, degree + 1), layout.series, 1)
    return basis, lengths_at(nodes, rod.grading, weights), layout


def energy(rod: Rod, unknowns: Array, degree: int = DEGREE) -> Array:
    """At a lower `degree`, the first unknowns are left out, and must be zero."""
    basis, lengths, layout = _static_basis(rod, degree)
    active = unknowns[-len(layout.coupling) :]
    density = jax.vmap(energy_density, (0, 0, None))(basis @ active, lengths, rod)
    return (gauss(degree + 2)[1] * density).sum() + (active * (layout.coupling @ active)).sum() / 2


def second_variation(rod: Rod, values: Array, lengths: Array, layout: Fields) -> Array:
    """The Hessian on the unknowns of `layout`, about fields that have `values` at Gauss points."""
    nodes, weights, _ = gauss(len(values))
    basis = np.tensordot(values_at(nodes, len(layout.series)), layout.series, 1)
    local = materialized(
        lambda: jax.vmap(jax.hessian(energy_density), (0, 0, None))(values, lengths, rod)
    )
    spread = local @ (weights[:, None, None] * basis)
    return jnp.tensordot(basis, spread, ([0, 1], [0, 1])) + layout.coupling


def hessian(rod: Rod, unknowns: Array, degree: int = DEGREE) -> Array:
    """That of `energy`, on the unknowns that it does not leave out."""
    basis, lengths, layout = _static_basis(rod, degree)
    return second_variation(rod, basis @ unknowns[-len(layout.coupling) :], lengths, layout)


def force(rod: Rod, unknowns: Array) -> Array:
    return split_fields(rod, fields(len(rod.compliance)).series[0] @ unknowns)[2]


def section_forces(rod: Rod, unknowns: Array, xi: np.ndarray) -> Array:
    """[point, axis]: Rᵀn, the axial force and then the shear."""
    psi, _, n = split_fields(rod, values_along(rod, unknowns, xi))
    return n + jax.vmap(turned_back)(psi, n)


def section_loads(rod: Rod, unknowns: Array, xi: np.ndarray) -> tuple[Array, Array]:
    """The axial force [point] and the moments [point, axis]."""
    psi, rate, _ = split_fields(rod, values_along(rod, unknowns, xi))
    length = rod.grading / (2 * jnp.tanh(rod.grading) * jnp.cosh(rod.grading * xi) ** 2)
    moments = rod.bending * jax.vmap(spin)(psi, rate) / length[:, None]
    return section_forces(rod, unknowns, xi)[:, 0], moments


def centre_line_slope(psi: Array, strain: Array) -> Array:
    """The derivative of the displacement by arc length, for a section's axial and shear strains."""
    return strain + turned_back(-psi, strain + np.eye(len(strain))[0])


def deflection(rod: Rod, unknowns: Array, xi: Array) -> Array:
    """[point, axis]: how far the centre line has moved, beyond its start."""
    nodes, weights, fit = gauss(POINTS)
    psi = split_fields(rod, values_along(rod, unknowns, nodes))[0]
    strain = rod.compliance * section_forces(rod, unknowns, nodes)
    slope = jax.vmap(centre_line_slope)(psi, strain)
    slope *= lengths_at(nodes, rod.grading, weights)[:, None]
    return values_at(xi, POINTS + 1) @ (chebyshev.chebint(fit, lbnd=-1) @ slope)
