"""The normals in space at which the acoustic tensor, made linear in the load, first turns singular.

A slender lattice is soft only within slivers of the sphere, which no grid would find. But the best
mode for a normal and the best normal for a mode are both eigenproblems, and taking them in turn
leads into a sliver from far away. Newton's steps then finish.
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

BANDS = 24  # as many as the symmetry of a cube can tie
_SAMPLES, _ALTERNATIONS = 128, 2
_APART = np.cos(0.12)  # seeds nearer than this are one
_LAST_STEP, _FLAT = 1e-9, 1e-13  # Newton's last step, and a gain that is only rounding
_MOST_STEPS = 80


def _hemisphere() -> np.ndarray:
    """Fibonacci's points."""
    height, angle = (
        (np.arange(_SAMPLES) + 0.5) / _SAMPLES,
        np.arange(_SAMPLES) * np.pi * (3 - 5**0.5),
    )
    return np.column_stack([*(np.sqrt(1 - height**2) * [np.cos(angle), np.sin(angle)]), height])


def between(tensor: Array, first: Array, second: Array) -> Array:
    """The symmetric part of C_ijkl a_j b_l."""
    matrix = (tensor * first[:, None, None] * second).sum(axis=(1, 3))
    return (matrix + matrix.T) / 2


def _unit(vector: Array) -> Array:
    return vector / jnp.sqrt((vector**2).sum())


def tangents(normal: Array) -> Array:
    """[2, 3]: unit vectors at right angles to it and to each other."""
    first = _unit(jnp.cross(normal, jnp.eye(3)[jnp.argmin(jnp.abs(normal))]))
    return jnp.stack([first, jnp.cross(normal, first)])


def signed(vector: Array) -> Array:
    """Of ±vector, the one whose last component of some size is positive."""
    weights = jnp.where(jnp.abs(vector) > 1e-6, jnp.sign(vector), 0.0) * np.array([1, 2, 4])
    return vector * jnp.sign(weights.sum(axis=-1, keepdims=True))


def _softest_partner(pair: Array, normal: Array) -> tuple[Array, Array]:
    """The softest mode for a normal; or, for the tensors transposed, the reverse."""
    values, vectors = generalized_eigh3(*(between(tensor, normal, normal) for tensor in pair))
    return _unit(vectors[:, -1]), values[-1]


def _seeds(pair: Array) -> tuple[Array, Array]:
    """The softest normals that lie apart, and the softness at the samples."""
    both = jnp.stack([pair, pair.transpose(0, 2, 1, 4, 3)] * _ALTERNATIONS)
    normals, inverse_load = lax.scan(
        lambda vectors, pair: jax.vmap(partial(_softest_partner, pair))(vectors),
        jnp.asarray(_hemisphere()),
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
    normal, (s, t) = old.trial, tangents(old.trial)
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
    # On a ring of tied bands the steps stay long, and gain nothing.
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
    """Softness, normal, mode and whether it has settled, at `BANDS` peaks, some of them the same;
    and the softness at the samples."""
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
