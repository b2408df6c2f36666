"""The derivatives of a band's load, normal and mode when the homogenized tensor changes.

They follow from the implicit function theorem and two conditions: the acoustic tensor stays
singular, and the load stays least over the normal.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lattice_jax.continuum.acoustic import entries, mixed, null_angle
from lattice_jax.continuum.sphere import tangents
from lattice_jax.runtime.lapack import eigh
from lattice_jax.solvers.implicit import call_as_constant

# If the load's relative curvature over the normal is below this, no direction is preferred.
_ISOTROPIC = 1e-9
_TIED = 1e-6  # The same limit in space, where a whole cone of bands, or two modes, may tie.

Band = tuple[Array, Array, Array]


def tensor_with(stress: Array, dyad: Array) -> Array:
    """A symmetric tensor that gives this `stress` for a `dyad` of unit size."""
    half = stress - (stress * dyad).sum() / 2 * dyad
    return half[..., None, None] * dyad + dyad[..., None, None] * half


def in_the_plane(band: Band, tensor: Array, by_load: Array, change: Array) -> Band:
    load, normal, _ = band
    a, da, dda = (entries(tensor, normal, order) for order in range(3))
    slope = mixed(a, entries(by_load, normal))
    d_load = mixed(a, entries(change, normal)) * (-1 / jnp.where(slope == 0, jnp.inf, slope))
    change = change + d_load * by_load
    imbalance = mixed(a, entries(change, normal, 1)) + mixed(da, entries(change, normal))
    curvature = mixed(a, dda) + mixed(da, da)
    # An isotropic lattice prefers no direction, and its normal is left where it is.
    is_sharp = curvature > _ISOTROPIC * jnp.abs(load * slope)
    d_normal = imbalance * (-1 / jnp.where(is_sharp & (load > 0), curvature, jnp.inf))
    safe = jnp.where(load > 0, a, jnp.array([1.0, 0.0, 0.0]))
    d_mode = jax.jvp(null_angle, (safe,), (entries(change, normal) + da * d_normal,))[1]
    return d_load, d_normal, d_mode


def in_space(band: Band, tensor: Array, by_load: Array, change: Array) -> Band:
    load, *directions = band
    # Where there is no band its directions are zero. Unit vectors replace them, to keep NaN out.
    normal, mode = (jnp.where(load > 0, x, np.eye(3)[0]) for x in directions)
    along = tangents(normal), tangents(mode)

    def energy(turns: Array, tensor: Array) -> Array:
        dyad = jnp.outer(mode + turns[2:] @ along[1], normal + turns[:2] @ along[0])
        return (dyad[..., None, None] * tensor * dyad).sum()

    none = jnp.zeros(4)
    slope = energy(none, by_load)
    d_load = energy(none, change) * (-1 / jnp.where(slope == 0, jnp.inf, slope))
    imbalance = jax.grad(energy)(none, change + d_load * by_load)
    values, vectors = call_as_constant(eigh, jax.hessian(energy)(none, tensor))
    is_sharp = (values > _TIED * jnp.abs(load * slope)) & (load > 0)
    turns = vectors @ (imbalance @ vectors * (-1 / jnp.where(is_sharp, values, jnp.inf)))
    return d_load, turns[:2] @ along[0], turns[2:] @ along[1]
