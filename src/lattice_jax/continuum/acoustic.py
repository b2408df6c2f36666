"""The directions in which the acoustic tensor, made linear in the load, first turns singular.

A slender lattice is soft only within a sliver of angles, but the determinant of its acoustic tensor
is a quartic in the normal and has no such sliver. So angles are refined on the determinant.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lattice_jax.solvers.concave import reciprocal

BANDS = 4  # candidates kept
_SAMPLES = 240
_SAME_BAND = 1e-4  # radians


class Peaks(NamedTuple):
    """Local minima of the load over the normal, least first; unused places have infinite load."""

    load: Array
    normal: Array
    mode: Array
    spread: Array  # of 1 / load over all normals, relative


def entries(tensor: Array, angle: Array, derivative: int = 0) -> Array:
    """[3, ...]: A11, A12 and A22 of the acoustic tensor, or their derivatives by the angle."""
    return entries_along(tensor, jnp.cos(angle), jnp.sin(angle), derivative)


def entries_along(tensor: Array, c: Array, s: Array, derivative: int = 0) -> Array:
    """The same for the normal (c, s)."""
    cs, difference = c * s, c * c - s * s
    weights = [
        (c * c, cs, s * s),
        (-2 * cs, difference, 2 * cs),
        (-2 * difference, -4 * cs, 2 * difference),
    ][derivative]
    t = jnp.stack([tensor[0, :, 0], tensor[0, :, 1], tensor[1, :, 1]])
    t = t.reshape(3, 2, 2, *[1] * jnp.ndim(c))
    return (
        t[:, 0, 0] * weights[0] + (t[:, 0, 1] + t[:, 1, 0]) * weights[1] + t[:, 1, 1] * weights[2]
    )


def mixed(a: Array, b: Array) -> Array:
    """The bilinear form for which mixed(a, a) = 2 det a."""
    return a[0] * b[2] + a[2] * b[0] - 2 * a[1] * b[1]


def null_angle(a: Array) -> Array:
    """The direction of the lower eigenvector."""
    return 0.5 * jnp.arctan2(-2 * a[1], a[2] - a[0])


def angle_between(a: Array, b: Array, period: float = np.pi) -> Array:
    """a - b for undirected lines, within half a period of zero."""
    return (a - b + period / 2) % period - period / 2


def _softness(stiff: Array, loss: Array, load: Array) -> Array:
    """1 / (load + step), for the step at which stiff - step · loss first turns singular.

    Solving for the step keeps its digits next to a pole, where the loss is huge.
    """
    a, b, c = mixed(stiff, stiff), mixed(stiff, loss), mixed(loss, loss)
    root = jnp.sqrt(jnp.maximum(b * b - a * c, 0.0))
    return 1 / (load + jnp.where(b >= 0, a / (b + root), (b - root) / c))


def softest_directions(tensor: Array, loss: Array, load: Array) -> Peaks:
    """For the `tensor` at `load`, which falls by `loss` per unit of load."""
    spacing = np.pi / _SAMPLES
    samples = jnp.arange(_SAMPLES) * spacing
    profile = _softness(entries(tensor, samples), entries(loss, samples), load)
    is_peak = (profile >= jnp.roll(profile, 1)) & (profile >= jnp.roll(profile, -1))
    height, where = lax.top_k(jnp.where(is_peak, profile, -jnp.inf), BANDS)

    def climb(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        best, trial, softness, radius, _ = state
        stiff, soft = ([entries(t, trial, order) for order in range(3)] for t in (tensor, loss))
        new = _softness(stiff[0], soft[0], load)
        a, da, dda = (new * x - (1 - new * load) * y for x, y in zip(stiff, soft, strict=True))
        slope, curvature = mixed(a, da), mixed(a, dda) + mixed(da, da)
        step = jnp.where(curvature > 0, -slope / curvature, jnp.where(slope > 0, -1.0, 1.0))
        better = new >= softness - 1e-9 * jnp.abs(softness)
        radius = jnp.where(better, radius, jnp.abs(trial - best) / 2)
        ahead = jnp.where(better, trial + jnp.clip(step, -radius, radius), (best + trial) / 2)
        mode = jnp.where(better, null_angle(a), state[-1])
        return jnp.where(better, trial, best), ahead, jnp.where(better, new, softness), radius, mode

    start = where * spacing
    first = start, start, jnp.full(BANDS, -1e300), jnp.full(BANDS, spacing), jnp.zeros(BANDS)
    normal, _, softness, _, mode = lax.fori_loop(0, 7, climb, first)
    repeats = jnp.tril(jnp.abs(angle_between(normal[:, None], normal)) < _SAME_BAND, -1).any(axis=1)
    loads = jnp.where(jnp.isinf(height) | repeats, jnp.inf, reciprocal(softness))
    loads = jnp.where(jnp.isnan(profile).any(), jnp.nan, loads)
    loads, normal, mode = lax.sort((loads, normal, mode), num_keys=1)
    return Peaks(loads, normal, mode, 1 - profile.min() * loads[0])


def weakest_normals(tensor: Array) -> Array:
    """The two angles at which the acoustic tensor's determinant is least; they may coincide."""
    samples = jnp.arange(360) * (np.pi / 360)
    a = entries(tensor, samples)
    profile = mixed(a, a)
    is_dip = (profile <= jnp.roll(profile, 1)) & (profile <= jnp.roll(profile, -1))
    depth, where = lax.top_k(jnp.where(is_dip, -profile, -jnp.inf), 2)

    def newton(_: Array, angle: Array) -> Array:
        a, da, dda = (entries(tensor, angle, order) for order in range(3))
        curvature = mixed(a, dda) + mixed(da, da)
        return angle - jnp.where(curvature > 0, jnp.clip(mixed(a, da) / curvature, -0.01, 0.01), 0)

    return lax.fori_loop(0, 5, newton, samples[jnp.where(jnp.isinf(depth), where[0], where)])


@jax.jit
def is_strongly_elliptic(tensor: Array) -> Array:
    """Whether the acoustic tensor is positive definite, beyond rounding, for every normal."""
    tensor = lax.stop_gradient(tensor)
    a = entries(tensor, weakest_normals(tensor))
    return ((a[0] > 0) & (mixed(a, a) > 1e-14 * (a[0] + a[2]) * jnp.abs(tensor).max())).all()
