"""The Green's function of the equivalent continuum, as an integral over plane waves.

The representation is that of Bigoni and Capuani (2005). The integrand has a logarithmic singularity
where the normal is at right angles to x. Near loss of ellipticity it also has sharp peaks at the
band normals. So the half circle is cut at these three angles.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from lattice_jax.continuum.acoustic import (
    entries_along,
    has_definite_acoustic_tensor,
    weakest_normals,
)
from lattice_jax.continuum.homogenization import Continuum, checked_tensor
from lattice_jax.errors import InputError
from lattice_jax.model.checks import require_positive
from lattice_jax.model.unknowns import PLANE
from lattice_jax.runtime.arguments import (
    Numeric,
    broadcast_shape,
    is_concrete,
    numbers,
    real_array,
    real_scalar,
    scalar_where,
)
from lattice_jax.runtime.chunks import map_chunks
from lattice_jax.runtime.hardware import batch_rows
from lattice_jax.runtime.memory import check_output
from lattice_jax.runtime.programs import program
from lattice_jax.runtime.staging import materialized
from lattice_jax.solvers.quadrature import tanh_sinh
from lattice_jax.solvers.status import Status, checked_result, fail_unless, worst_status
from lattice_jax.solvers.wave_kernel import wave_kernel
from lattice_jax.waves.dispersion import checked_frequency

# This keeps the derivative of a square root finite at equal speeds, and causes an error of its own
# size.
_EQUAL_SPEEDS = 1e-14
_SAME_OFFSET = 1e-12
_POINT_BYTES = 2**16  # The memory for one block of the integral at one point.


def _static(a: Array, distance: Array) -> Array:
    return jnp.stack([a[2], -a[1], a[0]]) * (-2 * jnp.log(distance) / (a[0] * a[2] - a[1] ** 2))


def _harmonic(a: Array, phase: Array) -> Array:
    """Σ v⊗v kernel(z) / λ over the eigenpairs, written so that it also holds for equal speeds."""
    mean, half = (a[0] + a[2]) / 2, (a[0] - a[2]) / 2
    gap = jnp.sqrt(half**2 + a[1] ** 2 + _EQUAL_SPEEDS * mean**2)
    values = materialized(lambda: jnp.stack([mean - gap, mean + gap]))
    # The guard on the gap must not shift a small eigenvalue.
    values = values.at[0].set(
        jnp.where(gap > mean / 2, (a[0] * a[2] - a[1] ** 2) / values[1], values[0])
    )
    slow, fast = materialized(lambda: wave_kernel(phase * lax.rsqrt(values)) / values)
    even = (fast + slow) / 2
    odd = (fast - slow) / (values[1] - values[0])
    return jnp.stack([even + odd * half, odd * a[1], even - odd * half])


def _at_points(
    tensor: Array, wavenumber: Array | None, tolerance: Array, x: Array
) -> tuple[Array, Array]:
    radius = jnp.sqrt((x**2).sum(axis=1))
    cos, sin = x.T / radius
    # Angles are measured from the singular normal, which therefore stays an end as x moves.
    cuts = lax.stop_gradient((weakest_normals(tensor)[:, None] - jnp.arctan2(cos, -sin)) % np.pi)
    edges = jnp.stack([0 * cuts[0], cuts.min(axis=0), cuts.max(axis=0), 0 * cuts[0] + np.pi])[
        :, None
    ]
    length = edges[1:] - edges[:-1]

    def weighted_sum(node: Array, rest: Array, weight: Array) -> Array:
        angle = edges[:-1] + length * node[:, None]
        back = np.pi - edges[1:] + length * rest[:, None]
        across, along = materialized(
            lambda: (jnp.cos(angle), jnp.maximum(jnp.sin(jnp.minimum(angle, back)), 1e-100))
        )
        a = entries_along(tensor, -sin * across - cos * along, cos * across - sin * along)
        values = (
            _static(a, radius * along)
            if wavenumber is None
            else _harmonic(a, wavenumber * radius * along)
        )
        return (values * (length * weight[:, None])).sum(axis=(1, 2))

    integral, status = tanh_sinh(weighted_sum, tolerance)
    return (integral.T / (4 * np.pi**2))[:, np.array([[0, 1], [1, 2]])], status


@program()
def _green(
    tensor: Array, wavenumber: Array | None, tolerance: Array, x: Array
) -> tuple[Array, Array]:
    flat = x.reshape(-1, 2)
    is_source = (flat == 0).all(axis=1)
    flat = jnp.where(is_source[:, None], jnp.abs(flat).max() + 1e-30, flat)
    at_points = partial(_at_points, tensor, wavenumber, tolerance)
    green, status = map_chunks(at_points, (flat,), batch_rows(_POINT_BYTES, 256))
    green = jnp.where(is_source[:, None, None], jnp.nan, green).reshape(*x.shape, 2)
    is_elliptic = has_definite_acoustic_tensor(tensor)
    status = worst_status(
        fail_unless(is_source, status), fail_unless(is_elliptic, Status.INADMISSIBLE)
    )
    return green, status.reshape(*x.shape[:-1], 1, 1)


def continuum_green(
    continuum: Continuum,
    x: ArrayLike,
    omega: Numeric = 0.0,
    damping: Numeric = 0.0,
    *,
    tolerance: float = 1e-8,
) -> Array:
    """The infinite-body Green's function of a strongly elliptic plane continuum.

    At ω = 0 it is real, and its arbitrary constant is fixed by taking ``log |x·n|`` in the unit of
    `x`. At any other frequency it is complex, with outgoing waves.

    Args:
        continuum: The equivalent continuum, from `homogenize`.
        x: The points, [..., 2].
        omega: The angular frequency.
        damping: The damping ratio d, at most 1, which turns ω into ω (1 + i d).
        tolerance: The relative tolerance of the quadrature.

    Returns:
        G[..., i, j], the displacement along i for a unit force along j at the origin. It is NaN at
        x = 0.

    >>> continuum = lj.homogenize(lj.rhombic_grid(), 0.0)
    >>> print(f"{lj.continuum_green(continuum, [3.0, 4.0])[0, 0]:.4f}")
    -0.7702
    """
    tensor = checked_tensor(continuum)
    density = real_scalar("density", continuum.density)
    if len(tensor) == 3:
        raise InputError("the Green's function is for plane cells only, and this is a space cell")
    require_positive(tolerance=tolerance)
    x = real_array("x", x, 2)
    omega, damping = checked_frequency(omega, damping)
    rule = "the continuum's Green's function takes at most 1"
    scalar_where("damping", damping, lambda x: x <= 1, rule)
    if (
        is_concrete(tensor)
        and is_concrete(elliptic := has_definite_acoustic_tensor(tensor))
        and not elliptic
    ):
        raise InputError(
            "the continuum is at or past its loss of ellipticity, so it has no Green's function; "
            "use a load below the macro multiplier"
        )
    check_output("the Green's function", 16 * x.size, on_device=True)
    is_static = is_concrete(omega) and omega == 0
    wavenumber: Any = None if is_static else omega * density**0.5
    if not is_static and not (is_concrete(damping) and damping == 0):
        wavenumber = wavenumber * (1 + 1j * damping)
    if is_concrete(omega):
        found = _green(tensor, wavenumber, np.float64(tolerance), x)
    else:

        def static(_: Array) -> tuple[Array, Array]:
            green, status = _green(tensor, None, np.float64(tolerance), x)
            return green + 0j, status

        harmonic = lambda k: _green(tensor, k, np.float64(tolerance), x)  # noqa: E731
        found = lax.cond(omega == 0, static, harmonic, jnp.where(omega == 0, 1.0, wavenumber))
    advice = "x is too many wavelengths away, or the continuum too near its loss of ellipticity"
    return checked_result(found[0], found[1], "the Green's function", advice)


def continuum_response(
    continuum: Continuum,
    x: ArrayLike,
    positions: ArrayLike,
    forces: ArrayLike,
    omega: Numeric = 0.0,
    damping: Numeric = 0.0,
    *,
    tolerance: float = 1e-8,
) -> Array:
    """The displacement of a plane continuum under point forces.

    Two forces make a dipole, and four a quadrupole.

    Args:
        continuum: The equivalent continuum, from `homogenize`.
        x: The points, [..., 2].
        positions: Where the forces act: [force, 2], or [2] for one.
        forces: Their vectors, in the same form.
        omega: The angular frequency.
        damping: The damping ratio d, which turns ω into ω (1 + i d).
        tolerance: The relative tolerance of the quadrature.

    Returns:
        The displacements [..., 2], which are NaN at the forces themselves.

    >>> continuum = lj.homogenize(lj.rhombic_grid(), 0.0)
    >>> print(lj.continuum_response(continuum, [3.0, 4.0], [0, 0], [1, 0]).round(4))
    [-0.7702  0.0103]
    """
    x = real_array("x", x, PLANE.dimension)[..., None, :]
    forces = numbers("forces", forces)
    positions = real_array("positions", positions, PLANE.dimension)
    if forces.ndim not in (1, 2) or forces.shape[-1] != PLANE.dimension:
        raise InputError(f"forces must have shape [s, 2] or [2], not {list(forces.shape)}")
    broadcast_shape(x=x.shape, positions=positions.shape, forces=forces.shape)
    offsets = x - positions
    if is_concrete(offsets):
        # G is even, and on a lattice of points most offsets recur, so each is computed only once.
        flat = offsets.reshape(-1, 2)
        keys = np.round(flat * (1 / _SAME_OFFSET / (np.abs(flat).max() or 1.0))) @ [1, 1j]
        keys = np.where((keys.real < 0) | ((keys.real == 0) & (keys.imag < 0)), -keys, keys)
        _, first, which = np.unique(keys, return_index=True, return_inverse=True)
        distinct = np.where(keys[first, None] == 0, 0.0, flat[first])
        green = continuum_green(continuum, distinct, omega, damping, tolerance=tolerance)
        green = green[which].reshape(*offsets.shape, 2)
    else:
        green = continuum_green(continuum, offsets, omega, damping, tolerance=tolerance)
    return (green * forces.reshape(-1, 1, PLANE.dimension)).sum(axis=(-3, -1))


def continuum_multipole(
    continuum: Continuum,
    x: ArrayLike,
    moment: ArrayLike,
    omega: Numeric = 0.0,
    damping: Numeric = 0.0,
) -> Array:
    """The displacement of a plane continuum under an ideal dipole or quadrupole at the origin.

    Such a source is the limit of forces f at offsets d that shrink to zero.

    Args:
        continuum: The equivalent continuum, from `homogenize`.
        x: The points, [..., 2].
        moment: Σ f_j d_k as [2, 2] for a dipole, or Σ f_j d_k d_l / 2 as [2, 2, 2] for the next
            order.
        omega: The angular frequency.
        damping: The damping ratio d, which turns ω into ω (1 + i d).

    Returns:
        The displacements, [..., 2].

    >>> continuum = lj.homogenize(lj.rhombic_grid(), 0.0)
    >>> print(lj.continuum_multipole(continuum, [3.0, 4.0], np.eye(2)).round(4))
    [0.0073 0.0153]
    """
    x, moment = real_array("x", x, 2), real_array("moment", moment, 2)
    if moment.shape not in ((2, 2), (2, 2, 2)):
        raise InputError(f"moment must have shape [2, 2] or [2, 2, 2], not {list(moment.shape)}")
    field = lambda offset: continuum_green(continuum, x - offset, omega, damping)  # noqa: E731
    if is_concrete(checked_tensor(continuum), x):
        # This call runs the checks, which cannot raise an error under the derivatives below.
        field(np.zeros(2))
    for _ in range(moment.ndim - 1):
        field = jax.jacfwd(field)
    moved = jnp.tensordot(field(jnp.zeros(2)), moment, moment.ndim)
    return jnp.where((x == 0).all(axis=-1, keepdims=True), jnp.nan, moved)
