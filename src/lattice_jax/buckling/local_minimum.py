"""A local minimum of the buckling surface, by a trust-region Newton method.

The surface is that of the linear eigenproblem at one trial load. The greatest eigenvalue of that
problem is the inverse of the buckling load, so the method maximizes it over the wave vector.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from lattice_jax.assembly.bloch import wrap
from lattice_jax.assembly.condensation import (
    Condensed,
    cell_layout,
    condensed_matrices,
    to_eta,
    to_phase,
)
from lattice_jax.model.lattice import Topology
from lattice_jax.runtime.loops import iterate
from lattice_jax.runtime.products import product
from lattice_jax.runtime.pytrees import choose
from lattice_jax.solvers.eigenproblems import generalized_eigh
from lattice_jax.solvers.eigenvalue_ascent import eigenvalue_derivatives, trust_region_step
from lattice_jax.solvers.status import Status, fail_unless

SHORT_WAVE = np.pi / 2
# A search that comes this near to the origin stops, and leaves the rest to the search for bands. A
# minimum even nearer would lie below the macro load by only about the fourth power of this.
_LONG_WAVE = 3e-3
_NEAR_ORIGIN, _WELL_BELOW = 0.65, 0.98
_MOST_STEPS = 200
_LEAST_GAIN, _LEAST_RADIUS = 1e-13, 1e-9  # Below these, further steps would only see rounding.
# A minimum that is far from the trial load is found only roughly, since the load will change.
_LOOSEST_GAIN, _CLIPPED_TRUST = 1e-2, 1e-3


class CriticalWave(NamedTuple):
    """The two modes that buckle first at one wave vector."""

    phase: Array
    inverse_load: Array
    second: Array  # The second mode's inverse load, which a design needs where two modes cross.
    vectors: Array  # [mode, reduced unknown]


class _Model(NamedTuple):
    """A wave, and the quadratic model of its inverse load."""

    wave: CriticalWave
    gradient: Array
    curvature: Array


class _Iterate(NamedTuple):
    best: _Model
    trial: Array
    radius: Array
    done: Array


def _model_at(topology: Topology, cell: Condensed, origin: Array, phase: Array) -> _Model:
    stiffness, slope = condensed_matrices(topology, cell, phase)
    loss = -slope
    metric = stiffness - origin * slope
    values, vectors = generalized_eigh(loss[0], metric[0])
    wave = CriticalWave(phase, values[-1], values[-2], vectors[:, :-3:-1].T)
    return _Model(wave, *eigenvalue_derivatives(loss[1:], metric[1:], values, vectors))


def _among_short_waves(topology: Topology, model: _Model, radius: Array, step: Array) -> Array:
    """The step, or if it would end among the long waves, the best one to their border."""
    eta = wrap(to_eta(topology, model.wave.phase))
    axis = jnp.argmax(jnp.abs(eta))
    rising = jnp.asarray(cell_layout(topology).to_eta)[:, axis]
    # The shortest way there, however skew the basis, and then a step that keeps to the border.
    onto = (jnp.sign(eta[axis]) * SHORT_WAVE - eta[axis]) * rising / (rising @ rising)
    across = jnp.outer(rising, rising) / (rising @ rising)
    along = jnp.eye(len(eta)) - across
    curvature = (
        product(product(along, model.curvature), along)
        + 4 * jnp.abs(model.curvature).max() * across
    )
    slope = along @ (model.gradient - model.curvature @ onto)
    bordering = onto + along @ trust_region_step(slope, curvature, radius)
    return jnp.where(
        jnp.abs(wrap(eta + to_eta(topology, step))).max() < SHORT_WAVE, bordering, step
    )


def _short_seed(topology: Topology, phase: Array) -> Array:
    """A seed just inside the long waves, moved out to their border."""
    eta = wrap(to_eta(topology, phase))
    return to_phase(topology, eta * jnp.maximum(SHORT_WAVE / jnp.abs(eta).max(), 1.0))


def local_minimum(
    topology: Topology,
    cell: Condensed,
    origin: Array,
    seed: Array,
    *,
    macro: Array,
    best: Array,
    short: Array,
) -> tuple[CriticalWave, Array]:
    """The local minimum that the phases `seed` lead to, and a status.

    Args:
        topology: That of the lattice.
        cell: The condensed stiffness and geometric stiffness.
        origin: The eigenvalue at which the stiffness is that of `cell`.
        seed: The phases to start from.
        macro: A lower bound on the eigenvalue of very long waves.
        best: The greatest inverse load that other searches have found.
        short: Whether to keep to short waves.
    """

    def advance(now: _Iterate) -> _Iterate:
        new = _model_at(topology, cell, origin, now.trial)
        old = now.best
        better = (new.wave.inverse_load > old.wave.inverse_load) | jnp.isinf(old.wave.inverse_load)
        moved = jnp.linalg.norm(now.trial - old.wave.phase)
        shrunk = jnp.minimum(moved, now.radius) / 4
        radius = jnp.where(better, jnp.clip(2 * moved, now.radius, 0.5), shrunk)
        model = choose(better, new, old)
        step = trust_region_step(model.gradient, model.curvature, radius)
        step = jnp.where(short, _among_short_waves(topology, model, radius, step), step)
        gain = (model.gradient - model.curvature @ step / 2) @ step
        inverse_load = model.wave.inverse_load
        trial = model.wave.phase + step
        # Only a full Newton step tells how much is left to gain, so a clipped one is trusted less.
        trust = jnp.where(jnp.linalg.norm(step) < 0.99 * radius, 0.5, _CLIPPED_TRUST)
        looseness = jnp.minimum((inverse_load * origin - 1) ** 2, _LOOSEST_GAIN)
        going = (jnp.abs(gain) * origin > _LEAST_GAIN + trust * looseness) & (
            radius > _LEAST_RADIUS
        )
        here, there = (jnp.linalg.norm(wrap(x)) for x in (model.wave.phase, trial))
        # A search that heads for the origin can do no better than the macro load. It is given up if
        # another has already found a load well below that.
        to_origin = (there < here) & (here < _NEAR_ORIGIN) & (inverse_load * macro < 1)
        going &= (there > _LONG_WAVE) & ~(to_origin & (macro * _WELL_BELOW * best > 1))
        return _Iterate(model, trial, radius, ~going)

    seed = jnp.where(short, _short_seed(topology, seed), seed)
    none = jnp.array(-jnp.inf)
    vectors = jnp.zeros((2, cell.constant.shape[-1]), complex)
    blank = _Model(
        CriticalWave(seed, none, none, vectors), jnp.zeros(len(seed)), jnp.zeros((len(seed),) * 2)
    )
    first = _Iterate(blank, trial=seed, radius=jnp.array(0.2), done=jnp.array(False))
    last = iterate(advance, first, lambda now: ~now.done, _MOST_STEPS)
    return last.best.wave, fail_unless(last.done, Status.STEP_LIMIT)
