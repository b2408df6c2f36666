"""The exact stiffness of a prestressed Rayleigh or Timoshenko rod, static and time-harmonic.

In statics the coefficients are the stability functions of Timoshenko and Gere (1961), and in
dynamics the dynamic stiffnesses of Howson and Williams (1973). With shear, the axial force acts on
the slope of the centre line, as in the column of Engesser (1891).

About its middle the rod splits into a symmetric and an antisymmetric half. With u along the rod,
v across it, U± = u₂ ± u₁, and V±, Θ± likewise, twice the energy is

    drift U₊² + stretch U₋²
    + heave V₊² + 2 heave_coupling V₊Θ₋ + single_curvature Θ₋²
    + sway V₋² + 2 sway_coupling V₋Θ₊ + double_curvature Θ₊².

docs/formulation.md derives the coefficients.
"""

from math import factorial, pi
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from lattice_jax.solvers.hyperbolic import (
    DOUBLINGS,
    SERIES_RADIUS,
    cosh_sinh,
    cosh_sinh_pair,
    doublings_for,
    horner,
)
from lattice_jax.solvers.inertia import ZERO

LIGHTEST = 1e-3  # In the lower bound on ω², a massless rod is given this share of the mean mass.
# The series in z = P l² / 4B are used up to this size, which includes the clamped rod's -π².
_SERIES_LIMIT = 10.0
_SINH = [1 / factorial(2 * k + 1) for k in range(15)]
# The series of (cosh √z - sinh √z / √z) / z.
_EXCESS = [(2 * k + 2) / factorial(2 * k + 3) for k in range(15)]


class Rods(NamedTuple):
    length: Array
    axial: Array
    bending: Array
    mass: Array
    rotary: Array
    force: Array
    # The inverse of the shear stiffness. None leaves its operations out of the program.
    compliance: Any = None
    # The inertia of the axial motion where it is not `mass`, as when it stands for torsion.
    axial_mass: Array | None = None

    @property
    def carried(self) -> Array:
        return self.mass if self.axial_mass is None else self.axial_mass


class Stiffness(NamedTuple):
    """The coefficients of the energy in this module's docstring."""

    stretch: Any
    single_curvature: Any = ZERO
    sway: Any = ZERO
    sway_coupling: Any = ZERO
    double_curvature: Any = ZERO
    drift: Any = ZERO
    heave: Any = ZERO
    heave_coupling: Any = ZERO


def _shear_terms(rods: Rods) -> tuple[Array, Array]:
    """c = B / (S h²) and g = 1 + P / S. A rod cannot be pushed as far as g = 0."""
    g = 1 + rods.force * rods.compliance
    return 4 * rods.bending * rods.compliance / rods.length**2, jnp.where(g > 0, g, jnp.nan)


def _below_cut_off(rods: Rods, omega2: Array) -> Array:
    """The factor 1 - ω² ρI / S, which vanishes at the Timoshenko beam's cut-off frequency."""
    return 1 - omega2 * (rods.rotary * rods.compliance)


def static_stiffness(rods: Rods, *, past_clamped: bool = True) -> tuple[Stiffness, Array]:
    """The static stiffness, and a factor that clears its poles from a determinant.

    A search that stays below the clamped rod's buckling load may set `past_clamped=False`, which
    leaves a tangent function out of the program.
    """
    length = rods.length
    z = rods.force * length**2 / (4 * rods.bending)
    if rods.compliance is not None:
        c, g = _shear_terms(rods)
        z = z / g
    small = jnp.abs(z) <= _SERIES_LIMIT
    # Each branch gets an input that is safe for it, or its NaN would leak into the gradient.
    near = jnp.where(small, z, 0.0)
    far = jnp.where(small, _SERIES_LIMIT, z)
    root = jnp.sqrt(jnp.abs(far))
    decay = jnp.exp(-2 * root)
    ratio = (1 - decay) / (1 + decay)
    if past_clamped:
        ratio = jnp.where(far > 0, ratio, jnp.tan(root))
    sinh = jnp.where(small, horner(_SINH, near), ratio / root)
    excess = jnp.where(small, horner(_EXCESS, near), (1 - sinh) / far)
    unit = rods.bending / length
    flexibility = excess if rods.compliance is None else excess + c * sinh
    double_curvature = unit * sinh / flexibility
    stiffness = Stiffness(
        stretch=rods.axial / length,
        single_curvature=unit * (1 + z * excess / sinh),
        sway=rods.force / length + 4 * double_curvature / length**2,
        sway_coupling=-2 * double_curvature / length,
        double_curvature=double_curvature,
    )
    return stiffness, jnp.where(z < 0, 3 * sinh * flexibility, 1.0)


def _arguments(rods: Rods, omega2: Array) -> tuple[Array, Array, Array]:
    """On the half length, u'' = x u and v'''' = a v'' + b v."""
    half2 = rods.length**2 / 4
    x = -omega2 * (rods.carried * half2 / rods.axial)
    a = (rods.force - omega2 * rods.rotary) * (half2 / rods.bending)
    b = omega2 * (rods.mass * half2**2 / rods.bending)
    if rods.compliance is None:
        return x, a, b
    c, g = _shear_terms(rods)
    f = _below_cut_off(rods, omega2)
    return x, (a - c * b - (1 - f) * rods.force * half2 / rods.bending) / g, b * f / g


def _size(x: Array, a: Array, b: Array) -> Array:
    return jnp.maximum(jnp.abs(x), jnp.abs(a) + 2 * jnp.sqrt(jnp.abs(b)))


def doublings_needed(rods: Rods, omega2: Array) -> Array:
    """Enough doublings for every frequency from zero to this one."""
    size = jnp.maximum(_size(*_arguments(rods, omega2)), _size(*_arguments(rods, 0 * omega2)))
    return doublings_for(size.max())


def dynamic_stiffness(
    rods: Rods, omega2: Array, doublings: int | Array = DOUBLINGS
) -> tuple[Stiffness, Array]:
    """K - ω²M for any real or complex ω², and a factor that clears its poles."""
    x, a, b = _arguments(rods, omega2)
    cosh, sinh = cosh_sinh(x, doublings)
    (cc, ss), (even, odd) = cosh_sinh_pair(a, -4 * b, doublings)
    ss, odd = 2 * ss, 2 * odd
    half, bar = rods.length / 2, rods.axial / rods.length
    # Beyond the range of the series the answer would be wrong, so it is made NaN.
    in_range = _size(x, a, b) <= 1.01 * SERIES_RADIUS * 4.0**doublings
    unit = jnp.where(in_range, rods.bending / rods.length, jnp.nan)
    symmetric_det, antisymmetric_det, turning = even, odd, ss
    if rods.compliance is not None:
        c, g = _shear_terms(rods)
        f = _below_cut_off(rods, omega2)
        b = omega2 * (rods.mass * half**4 / rods.bending)
        symmetric_det = g * even - c * b * odd
        antisymmetric_det = f * odd + c * even
        cc, ss, turning = g * cc, g * ss, f * ss
    symmetric = unit / symmetric_det
    antisymmetric = unit / antisymmetric_det
    stiffness = Stiffness(
        drift=bar * x * sinh / cosh,
        stretch=bar * cosh / sinh,
        heave=-b * ss * symmetric / half**2,
        heave_coupling=b * odd * symmetric / half,
        single_curvature=cc * symmetric,
        sway=cc * antisymmetric / half**2,
        sway_coupling=-even * antisymmetric / half,
        double_curvature=turning * antisymmetric,
    )
    return stiffness, cosh * sinh * symmetric_det * antisymmetric_det


def clamped_count(rods: Rods, omega2: Array, stiffness: Stiffness) -> Array:
    """How many eigenvalues below ω² each rod has with both ends clamped.

    This is the term J₀ of Wittrick and Williams (1971). For bending it is the count of the pinned
    rod, which is explicit, less the number of negative rotational end stiffnesses.
    """
    x, a, b = _arguments(rods, omega2)
    spread = jnp.sqrt(jnp.maximum(a * a + 4 * b, 0.0))

    def half_waves(wavenumber2: Array) -> Array:
        return jnp.floor(jnp.sqrt(jnp.maximum(wavenumber2, 0.0)) * (2 / pi))

    first = half_waves((spread - a) / 2)
    second = half_waves((-spread - a) / 2)
    pinned = first - second
    if rods.compliance is not None:
        # Above the cut-off frequency there is a second spectrum, whose first mode is a uniform
        # rotation of the sections.
        pinned = jnp.where(_below_cut_off(rods, omega2) < 0, first + second + 1, pinned)
    single, double = stiffness.single_curvature, stiffness.double_curvature
    released = jnp.where(single < 0, 1.0, 0.0) + jnp.where(double < 0, 1.0, 0.0)
    return half_waves(-x) + pinned - released


def eigenvalue_bounds(rods: Rods, count: int) -> tuple[Array, Array]:
    """For any lattice of these rods: a bound below all ω², and one above the lowest `count`."""
    push = jnp.maximum(-rods.force, 0.0)
    # From ‖v'‖² ≤ e ‖v''‖² + (1/e + 12/l²) ‖v‖² with e = B/|P|, doubled for safety.
    bent = push if rods.compliance is None else push / _shear_terms(rods)[1]
    mass = jnp.where(rods.mass > 0, rods.mass, LIGHTEST)
    low = -2 * ((bent**2 / rods.bending + 12 * bent / rods.length**2) / mass).max()
    # Clamping raises every eigenvalue, but the nth stays below the pinned rod's (n + 2)th.
    order = jnp.arange(1.0, count + 1)[:, None]
    axial = (order * pi / rods.length) ** 2 * rods.axial / rods.carried
    k2 = ((order + 2) * pi / rods.length) ** 2
    bending = k2 * (rods.bending * k2 + rods.force + push) / (rods.mass + rods.rotary * k2)
    return low, jnp.sort(jnp.concatenate([axial, bending]).ravel())[count - 1]
