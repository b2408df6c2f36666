"""The directions in which the acoustic tensor, linearized in the load, first turns singular.

A singular acoustic tensor is the condition for strain localization (Rice 1976). A slender lattice
is soft only within a very narrow range of angles, which sampling can miss. The determinant of the
acoustic tensor is a smooth quartic in the normal, so the angles are refined on that instead.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lattice_jax.assembly.matrices import fictitious_pressure
from lattice_jax.continuum import sphere
from lattice_jax.runtime.arguments import namespace
from lattice_jax.runtime.loops import iterate
from lattice_jax.runtime.programs import program
from lattice_jax.runtime.pytrees import choose
from lattice_jax.solvers.eigenproblems import load_from_inverse
from lattice_jax.solvers.global_search import (
    Circle,
    Minima,
    could_undercut,
    grid_minima,
    lowest_minima,
)
from lattice_jax.solvers.status import Status, fail_unless
from lattice_jax.solvers.tolerances import EPSILON

BANDS = 4  # The number of candidate bands that are kept.
_CIRCLE = Circle(240)
_SAME_BAND = 1e-4  # Normals that are nearer than this, in radians, belong to one band.
# Newton's method stops at a step of this many radians, unless rounding stops it sooner.
_LAST_STEP = 1e-9
_FLAT = 1e-9  # A relative change of the load that is this small is only rounding.
# The search for a band need not converge if its load is this many times the least.
_CANNOT_WIN = 1.05
_SLIGHT = 1e-6  # The least fictitious pressure, relative to the largest modulus.
_MOST_STEPS = 60
# The tensor counts as definite if its least eigenvalue exceeds this share of the largest modulus.
_DEFINITE = 1e-14


class BandCandidates(NamedTuple):
    """Local minima of the load over the normal, least first; unused places have infinite load.

    Directions are angles in the plane, and unit vectors in space.
    """

    load: Array
    normal: Array
    mode: Array
    # The relative spread of the inverse load over all normals, which is zero for an isotropic
    # lattice.
    spread: Array
    status: Array


def entries(tensor: Array, angle: Array, derivative: int = 0) -> Array:
    """[3, ...]: A11, A12 and A22 of the acoustic tensor, or their derivatives by the angle."""
    return entries_along(tensor, jnp.cos(angle), jnp.sin(angle), derivative)


def entries_along(tensor: Array, c: Array, s: Array, derivative: int = 0) -> Array:
    """`entries` for the normal with the cosine `c` and the sine `s`."""
    cs = c * s
    difference = c * c - s * s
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


def _inverse_load(stiff: Array, loss: Array, load: Array) -> Array:
    """1 / (load + step), for the step at which stiff - step · loss first turns singular.

    Solving for the step, instead of the load, keeps the digits next to a pole, where `loss` is
    huge.
    """
    a, b, c = mixed(stiff, stiff), mixed(stiff, loss), mixed(loss, loss)
    root = jnp.sqrt(jnp.maximum(b * b - a * c, 0.0))
    return 1 / (load + jnp.where(b >= 0, a / (b + root), (b - root) / c))


def _determinants(tensor: Array) -> Array:
    a = entries(tensor, jnp.asarray(_CIRCLE.points))
    return mixed(a, a)


class _Newton(NamedTuple):
    """The best normal so far from each start, and the next one to try."""

    normal: Array
    mode: Array
    inverse_load: Array
    trial: Array
    radius: Array  # Of the trust region, which shrinks after a step that fails.
    done: Array


class _Refined(NamedTuple):
    normal: Array
    mode: Array
    done: Array


def _refine_angles(tensor: Array, loss: Array, load: Array, start: Array) -> Minima:
    """Minimize the singular load from each `start`, by Newton's method on the determinant."""

    def advance(old: _Newton) -> _Newton:
        trial = old.trial
        stiff, soft = ([entries(t, trial, order) for order in range(3)] for t in (tensor, loss))
        new = _inverse_load(stiff[0], soft[0], load)
        a, da, dda = (new * x - (1 - new * load) * y for x, y in zip(stiff, soft, strict=True))
        slope = mixed(a, da)
        curvature = mixed(a, dda) + mixed(da, da)
        step = jnp.where(curvature > 0, -slope / curvature, jnp.where(slope > 0, -1.0, 1.0))
        noise = _FLAT * jnp.abs(old.inverse_load)
        better = new >= old.inverse_load - noise
        radius = jnp.where(better, old.radius, jnp.abs(trial - old.normal) / 2)
        step = jnp.clip(step, -radius, radius)
        # A step that gains nothing is the last. Either it has arrived, or the lattice is isotropic.
        done = (jnp.abs(step) < _LAST_STEP) | (better & (new <= old.inverse_load + _FLAT * noise))
        ahead = _Newton(trial, null_angle(a), new, trial + step, radius, done)
        back = old._replace(trial=(old.normal + trial) / 2, radius=radius, done=radius < _LAST_STEP)
        return choose(old.done, old, choose(better, ahead, back))

    ones = jnp.ones(len(start))
    first = _Newton(start, 0 * ones, -1e300 * ones, start, ones * np.pi / _CIRCLE.samples, ones < 0)
    last = iterate(advance, first, lambda now: ~now.done.all(), _MOST_STEPS)
    return Minima(-last.inverse_load, _Refined(last.normal, last.mode, last.done))


def _softest_angles(tensor: Array, loss: Array, load: Array) -> tuple[Array, ...]:
    samples = jnp.asarray(_CIRCLE.points)
    profile = _inverse_load(entries(tensor, samples), entries(loss, samples), load)
    seeds = grid_minima(_CIRCLE, -profile)
    # A narrow minimum between two samples may leave no trace in the sampled loads. But the
    # determinant dips almost to zero there, as it does nowhere else.
    dips = grid_minima(_CIRCLE, _determinants(tensor))
    is_alone = jnp.isinf(_CIRCLE.around(seeds.value, jnp.minimum))
    is_narrow = is_alone & (jnp.abs(dips.value) < dips.rise)
    seeds = seeds._replace(
        value=jnp.where(is_narrow, -profile, seeds.value),
        rise=jnp.where(is_narrow, jnp.inf, seeds.rise),
    )
    zeros = jnp.zeros(BANDS)
    least, (normal, mode, done) = lowest_minima(
        seeds,
        lambda start, _: _refine_angles(tensor, loss, load, start),
        Minima(zeros + jnp.inf, _Refined(zeros, zeros, zeros == 0)),
        partial(could_undercut, noise=_FLAT),
        BANDS,
    )
    return -least, normal, mode, done, profile


def as_vectors(directions: Array) -> Array:
    """The directions of `BandCandidates` as unit vectors [direction, axis]."""
    if directions.ndim == 2:
        return directions
    xp = namespace(directions)
    return xp.stack([xp.cos(directions), xp.sin(directions)], 1)


def apart(first: Array, second: Array) -> Array:
    """The approximate angles [first, second] between two lists of `BandCandidates` directions."""
    if first.ndim == 1:
        return abs(angle_between(first[:, None], second))
    xp = namespace(first, second)
    return xp.minimum(*(xp.linalg.norm(first[:, None] - s * second, axis=-1) for s in (1, -1)))


def ordered(bands: BandCandidates, key: Array) -> BandCandidates:
    order = namespace(key).argsort(key, stable=True)
    return bands._replace(
        load=bands.load[order], normal=bands.normal[order], mode=bands.mode[order]
    )


def softest_directions(tensor: Array, loss: Array, load: Array) -> BandCandidates:
    """The candidate bands of the `tensor` at `load`, which falls by `loss` per unit of load."""
    search = _softest_angles if len(tensor) == 2 else sphere.softest_normals
    inverse_load, normal, mode, done, profile = search(tensor, loss, load)
    is_softer = (inverse_load > inverse_load[:, None]) | (
        (inverse_load == inverse_load[:, None]) & np.tri(len(done), k=-1, dtype=bool)
    )
    repeats = ((apart(normal, normal) < _SAME_BAND) & is_softer).any(axis=1)
    loads = jnp.where(repeats, jnp.inf, load_from_inverse(inverse_load))
    status = fail_unless((done | (loads >= _CANNOT_WIN * loads.min())).all(), Status.STEP_LIMIT)
    loads = jnp.where(jnp.isnan(profile).any(), jnp.nan, loads)
    return BandCandidates(loads, normal, mode, 1 - profile.min() * loads.min(), status)


def weakest_normals(tensor: Array) -> Array:
    """The two angles at which the acoustic tensor's determinant is least; they may coincide.

    The determinant is a quartic, so it has no more minima than that. They are found by bisection on
    its slope, which needs no test of convergence.
    """
    spacing = np.pi / _CIRCLE.samples

    def refine(start: Array, _: Array) -> Minima:
        def halve(level: Array, angle: Array) -> Array:
            slope = mixed(entries(tensor, angle), entries(tensor, angle, 1))
            return angle - jnp.sign(slope) * spacing * 0.5 ** (level + 1)

        angle = lax.fori_loop(0, round(-np.log2(EPSILON / spacing)), halve, start)
        a = entries(tensor, angle)
        return Minima(mixed(a, a), angle)

    seeds = grid_minima(_CIRCLE, _determinants(tensor))
    none = Minima(jnp.full(2, jnp.inf, float), jnp.zeros(2))
    least, angle = lowest_minima(seeds, refine, none, partial(could_undercut, noise=_FLAT), 2)
    return jnp.where(jnp.isinf(least), angle[0], angle)


@program()
def has_definite_acoustic_tensor(tensor: Array) -> Array:
    """Whether the acoustic tensor is positive definite, beyond rounding, for every normal."""
    tensor = lax.stop_gradient(tensor)
    if len(tensor) == 3:
        size, loss = fictitious_pressure(tensor, _SLIGHT * jnp.abs(tensor).max())
        least = size * (softest_directions(tensor, loss, jnp.ones(())).load.min() - 1)
        return least > _DEFINITE * jnp.abs(tensor).max()
    a = entries(tensor, weakest_normals(tensor))
    return ((a[0] > 0) & (mixed(a, a) > _DEFINITE * (a[0] + a[2]) * jnp.abs(tensor).max())).all()
