"""The normals in space at which the acoustic tensor, linearized in the load, turns singular.

A slender lattice is soft only in very narrow regions of the sphere, which no grid would find. But
the softest mode for a given normal and the softest normal for a given mode are both eigenproblems.
Solving them in turn leads into such a region from far away (Wang, Qi and Zhang 2009). A
trust-region Newton method then finishes the search.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lattice_jax.runtime.loops import iterate
from lattice_jax.runtime.pytrees import choose
from lattice_jax.solvers.eigenvalue_ascent import eigenvalue_derivatives, trust_region_step
from lattice_jax.solvers.jacobi import generalized_eigh3

BANDS = 24  # The symmetry of a cube can make this many bands tie.
_SAMPLES, _ALTERNATIONS = 128, 2
_APART = np.cos(0.12)  # Two starting normals count as one if their cosine is above this.
# Newton's method stops at a step this short, or at a relative gain this small.
_LAST_STEP, _FLAT = 1e-9, 1e-13
_MOST_STEPS = 80


def hemisphere(count: int = _SAMPLES) -> np.ndarray:
    """Evenly spread normals on a Fibonacci spiral."""
    height = (np.arange(count) + 0.5) / count
    angle = np.arange(count) * np.pi * (3 - 5**0.5)
    return np.column_stack([*(np.sqrt(1 - height**2) * [np.cos(angle), np.sin(angle)]), height])


def between(tensor: Array, first: Array, second: Array) -> Array:
    """The symmetric part of C_ijkl a_j b_l."""
    matrix = (tensor * first[:, None, None] * second).sum(axis=(1, 3))
    return (matrix + matrix.T) / 2


def _unit(vector: Array) -> Array:
    return vector / jnp.sqrt((vector**2).sum())


def tangents(normal: Array) -> Array:
    """Two unit vectors, as rows, at right angles to the `normal` and to each other."""
    first = _unit(jnp.cross(normal, jnp.eye(3)[jnp.argmin(jnp.abs(normal))]))
    return jnp.stack([first, jnp.cross(normal, first)])


def signed(vector: Array) -> Array:
    """Choose the sign of a direction so that its last significant component is positive."""
    weights = jnp.where(jnp.abs(vector) > 1e-6, jnp.sign(vector), 0.0) * np.array([1, 2, 4])
    return vector * jnp.sign(weights.sum(axis=-1, keepdims=True))


def _softest_partner(pair: Array, normal: Array) -> tuple[Array, Array]:
    """The softest mode for a normal; or, for the tensors transposed, the reverse."""
    values, vectors = generalized_eigh3(*(between(tensor, normal, normal) for tensor in pair))
    return _unit(vectors[:, -1]), values[-1]


def _seeds(pair: Array) -> tuple[Array, Array]:
    """Distinct starting normals, softest first, and the inverse load at every sample."""
    both = jnp.stack([pair, pair.transpose(0, 2, 1, 4, 3)] * _ALTERNATIONS)
    normals, inverse_load = lax.scan(
        lambda vectors, pair: jax.vmap(partial(_softest_partner, pair))(vectors),
        jnp.asarray(hemisphere()),
        both,
    )

    def pick(waiting: Array, _: None) -> tuple[Array, Array]:
        chosen = normals[jnp.argmax(waiting)]
        return jnp.where(jnp.abs(normals @ chosen) > _APART, -jnp.inf, waiting), chosen

    return lax.scan(pick, inverse_load[-1], length=BANDS)[1], inverse_load[0]


class _Newton(NamedTuple):
    normal: Array
    mode: Array
    inverse_load: Array
    gradient: Array
    curvature: Array
    trial: Array
    radius: Array
    done: Array


def _advance(pair: Array, old: _Newton) -> _Newton:
    normal = old.trial
    s, t = tangents(old.trial)
    sides = jnp.stack(
        [jnp.stack(x) for x in ((normal, s, t, s, s, t), (normal, normal, normal, s, t, t))]
    )
    loss, metric = (jax.vmap(partial(between, tensor))(*sides) for tensor in pair)
    values, vectors = generalized_eigh3(loss[0], metric[0])
    new = (
        normal,
        _unit(vectors[:, -1]),
        values[-1],
        *eigenvalue_derivatives(2 * loss[1:], 2 * metric[1:], values, vectors),
    )
    is_better = values[-1] >= old.inverse_load - _FLAT * jnp.abs(old.inverse_load)
    kept = old.normal, old.mode, old.inverse_load, old.gradient, old.curvature
    moved = jnp.linalg.norm(normal - old.normal)
    radius = jnp.where(
        is_better, jnp.clip(2 * moved, old.radius, 0.3), jnp.minimum(moved, old.radius) / 4
    )
    normal, mode, inverse_load, gradient, curvature = choose(is_better, new, kept)
    step = trust_region_step(gradient, curvature, radius)
    # Along a cone of tied bands the steps stay long but gain nothing, which also ends the search.
    gain = (gradient - curvature @ step / 2) @ step
    is_level = jnp.maximum(jnp.abs(gain), inverse_load - old.inverse_load) <= _FLAT * jnp.abs(
        inverse_load
    )
    done = ~(jnp.abs(step).max() >= _LAST_STEP) | is_level
    trial = _unit(normal + step @ tangents(normal))
    return choose(
        old.done, old, _Newton(normal, mode, inverse_load, gradient, curvature, trial, radius, done)
    )


def softest_normals(tensor: Array, loss: Array, load: Array) -> tuple[Array, ...]:
    """The `BANDS` softest normals, some of which may coincide.

    It returns their inverse loads, normals and modes, whether each search converged, and the
    inverse load at every sample.
    """
    pair = jnp.stack([loss, tensor + load * loss])
    seeds, profile = _seeds(pair)
    ones = jnp.ones(BANDS)
    start = _Newton(
        normal=seeds,
        mode=seeds,
        inverse_load=-1e300 * ones,
        gradient=seeds[:, :2],
        curvature=jnp.zeros((BANDS, 2, 2)),
        trial=seeds,
        radius=0.1 * ones,
        done=ones < 0,
    )
    advance = jax.vmap(partial(_advance, pair))
    last = iterate(advance, start, lambda now: ~now.done.all(), _MOST_STEPS)
    return last.inverse_load, signed(last.normal), signed(last.mode), last.done, profile
