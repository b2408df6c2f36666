"""From a wave vector down to the floor of its valley of the buckling surface.

The surface is that of the matrix made linear about one load, for which 1 / load, the softness, is
the top eigenvalue of a pencil.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lattice_jax.assembly.bloch import wrap
from lattice_jax.assembly.condensation import (
    Condensed,
    cell_layout,
    condensed_matrices,
    to_eta,
    to_phase,
)
from lattice_jax.model.lattice import Topology
from lattice_jax.runtime.products import product
from lattice_jax.runtime.pytrees import choose
from lattice_jax.solvers.concave import generalized_eigh
from lattice_jax.solvers.eigenvalue_ascent import eigenvalue_derivatives, trust_region_step
from lattice_jax.solvers.status import Status, fail_unless

SHORT_WAVE = np.pi / 2
_LONG_WAVE = 3e-3  # a dip nearer to the origin is below its limit by about this to the fourth
_NEAR_ORIGIN, _WELL_BELOW = 0.65, 0.98
_MOST_STEPS = 200
_LEAST_GAIN, _LEAST_RADIUS = 1e-13, 1e-9  # at which rounding ends a walk
_LOOSEST_GAIN, _CLIPPED_TRUST = 1e-2, 1e-3  # for a valley far from the load; see `descend`


class Valley(NamedTuple):
    phase: Array
    inverse_load: Array
    second: Array  # the next mode's softness, which a design needs where two modes cross
    vectors: Array  # [2, m]


class _Walk(NamedTuple):
    valley: Valley
    gradient: Array
    curvature: Array
    trial: Array
    radius: Array
    steps_left: Array  # negative once it has arrived


def _survey(
    topology: Topology, cell: Condensed, load: Array, phase: Array
) -> tuple[Valley, Array, Array]:
    stiffness, slope = condensed_matrices(topology, cell, phase)
    loss, metric = -slope, stiffness - load * slope
    values, vectors = generalized_eigh(loss[0], metric[0])
    valley = Valley(phase, values[-1], values[-2], vectors[:, :-3:-1].T)
    return valley, *eigenvalue_derivatives(loss[1:], metric[1:], values, vectors)


def _among_short_waves(topology: Topology, walk: _Walk, step: Array) -> Array:
    """The step, or if it would end among the long waves, the best one to their border."""
    eta = wrap(to_eta(topology, walk.valley.phase))
    axis = jnp.argmax(jnp.abs(eta))
    rising = jnp.asarray(cell_layout(topology).to_eta)[:, axis]
    # The shortest way there, however skew the basis, and then a step that keeps to the border.
    onto = (jnp.sign(eta[axis]) * SHORT_WAVE - eta[axis]) * rising / (rising @ rising)
    across = jnp.outer(rising, rising) / (rising @ rising)
    along = jnp.eye(len(eta)) - across
    curvature = (
        product(product(along, walk.curvature), along) + 4 * jnp.abs(walk.curvature).max() * across
    )
    slope = along @ (walk.gradient - walk.curvature @ onto)
    bordering = onto + along @ trust_region_step(slope, curvature, walk.radius)
    return jnp.where(
        jnp.abs(wrap(eta + to_eta(topology, step))).max() < SHORT_WAVE, bordering, step
    )


def _short_seed(topology: Topology, phase: Array) -> Array:
    """A seed just inside the long waves, moved out to their border."""
    eta = wrap(to_eta(topology, phase))
    return to_phase(topology, eta * jnp.maximum(SHORT_WAVE / jnp.abs(eta).max(), 1.0))


def descend(
    topology: Topology,
    cell: Condensed,
    load: Array,
    macro: Any,
    best: Array,
    short: Array,
    seed: Array,
) -> tuple[Valley, Array]:
    """A trust-region Newton walk from `seed`, and its status. `best` is the greatest softness
    that other walks have found."""

    def advance(walk: _Walk) -> _Walk:
        new = _survey(topology, cell, load, walk.trial)
        better = (new[0].inverse_load > walk.valley.inverse_load) | jnp.isinf(
            walk.valley.inverse_load
        )
        moved = jnp.linalg.norm(walk.trial - walk.valley.phase)
        shrunk = jnp.minimum(moved, walk.radius) / 4
        radius = jnp.where(better, jnp.clip(2 * moved, walk.radius, 0.5), shrunk)
        valley, gradient, curvature = choose(better, new, walk[:3])
        walk = _Walk(valley, gradient, curvature, walk.trial, radius, walk.steps_left)
        step = trust_region_step(walk.gradient, walk.curvature, radius)
        step = jnp.where(short, _among_short_waves(topology, walk, step), step)
        gain = (walk.gradient - walk.curvature @ step / 2) @ step
        # A valley far from the present load need not be followed to the end yet.
        inverse_load, trial = walk.valley.inverse_load, walk.valley.phase + step
        # Only a full Newton step tells how much is left to gain.
        trust = jnp.where(jnp.linalg.norm(step) < 0.99 * radius, 0.5, _CLIPPED_TRUST)
        tolerance = _LEAST_GAIN + trust * jnp.minimum((inverse_load * load - 1) ** 2, _LOOSEST_GAIN)
        going = (jnp.abs(gain) * load > tolerance) & (radius > _LEAST_RADIUS)
        here, there = (jnp.linalg.norm(wrap(x)) for x in (walk.valley.phase, trial))
        # A valley that sinks toward a macro load well above the best so far leads to nothing new.
        is_sinking = (there < here) & (here < _NEAR_ORIGIN) & (inverse_load * macro < 1)
        going &= (there > _LONG_WAVE) & ~(is_sinking & (macro * _WELL_BELOW * best > 1))
        return walk._replace(trial=trial, steps_left=jnp.where(going, walk.steps_left - 1, -1))

    seed = jnp.where(short, _short_seed(topology, seed), seed)
    blank = jnp.zeros((2, cell.constant.shape[-1]), complex)
    start = _Walk(
        Valley(seed, jnp.array(-jnp.inf), jnp.array(-jnp.inf), blank),
        gradient=jnp.zeros(len(seed)),
        curvature=jnp.zeros((len(seed),) * 2),
        trial=seed,
        radius=jnp.array(0.2),
        steps_left=jnp.array(_MOST_STEPS),
    )
    last = lax.while_loop(lambda walk: walk.steps_left > 0, advance, start)
    return last.valley, fail_unless(last.steps_left < 0, Status.STEP_LIMIT)
