"""From a wave vector down to the floor of its valley of the buckling surface.

The surface is that of the matrix made linear about one load, for which 1 / load, the softness, is
the top eigenvalue of a pencil. Perturbation theory gives its gradient and Hessian by the phases.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lattice_jax.assembly.bloch import wrap
from lattice_jax.assembly.condensation import Condensed, condensed_matrices, to_eta, to_phase
from lattice_jax.model.lattice import Topology
from lattice_jax.model.unknowns import DIMENSION
from lattice_jax.runtime.products import product
from lattice_jax.runtime.pytrees import choose
from lattice_jax.solvers.concave import pencil
from lattice_jax.solvers.status import Status, unless

SHORT_WAVE = np.pi / 2
_LONG_WAVE = 3e-3  # a dip nearer to the origin is below its limit by about this to the fourth
_NEAR_ORIGIN, _WELL_BELOW = 0.65, 0.98
_MOST_STEPS = 200
_DEGENERATE = 1e-12  # modes this close do not repel each other
_LEAST_GAIN, _LEAST_RADIUS = 1e-13, 1e-9  # at which rounding ends a walk
_LOOSEST_GAIN, _CLIPPED_TRUST = 1e-2, 1e-3  # for a valley far from the load; see `descend`


class Valley(NamedTuple):
    phase: Array
    softness: Array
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
    values, vectors = pencil(loss[0], metric[0])
    top, vector = values[-1], vectors[:, -1]
    weighted = metric[1:] @ vector
    coupling = product(loss[1:] @ vector - top * weighted, vectors.conj())
    gradient, gap = coupling[:2, -1].real, top - values
    drift = jnp.outer(gradient, (weighted[:2] @ vector.conj()).real)
    repulsion = coupling[:2] * jnp.where(gap > _DEGENERATE * jnp.abs(top), 2 / gap, 0.0)
    hessian = coupling[np.array([[2, 3], [3, 4]]), -1].real - drift - drift.T
    hessian += product(repulsion, coupling[:2].conj().T).real
    # Newton on the load itself: across a narrow valley that is a parabola, the softness is not.
    curvature = jnp.outer(gradient, gradient) * jnp.where(top > 0, 2 / top, 0.0) - hessian
    return Valley(phase, top, values[-2], vectors[:, :-3:-1].T), gradient, curvature


def _line_step(slope: Array, curvature: Array, radius: Array) -> Array:
    downhill = jnp.where(slope < 0, -radius, radius)
    return jnp.where(curvature > 0, jnp.clip(slope / curvature, -radius, radius), downhill)


def _step(gradient: Array, curvature: Array, radius: Array) -> Array:
    angle = 0.5 * jnp.arctan2(2 * curvature[0, 1], curvature[0, 0] - curvature[1, 1])
    cos, sin = jnp.cos(angle), jnp.sin(angle)
    axes = jnp.array([[cos, sin], [-sin, cos]])
    return _line_step(axes @ gradient, ((axes @ curvature) * axes).sum(axis=1), radius) @ axes


def _among_short_waves(topology: Topology, walk: _Walk, step: Array) -> Array:
    """The step, or if it would end among the long waves, the best one to their border."""
    eta = wrap(to_eta(topology, walk.valley.phase))
    columns = jnp.asarray(to_phase(topology, np.eye(DIMENSION)))
    axis = jnp.argmax(jnp.abs(eta))
    onto = (jnp.sign(eta[axis]) * SHORT_WAVE - eta[axis]) * columns[axis]
    along = columns[1 - axis] / jnp.linalg.norm(columns[1 - axis])
    onto -= (onto @ along) * along  # the shortest way there, however skew the basis
    slope = (walk.gradient - walk.curvature @ onto) @ along
    bordering = onto + along * _line_step(slope, along @ walk.curvature @ along, walk.radius)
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
        better = (new[0].softness > walk.valley.softness) | jnp.isinf(walk.valley.softness)
        moved = jnp.linalg.norm(walk.trial - walk.valley.phase)
        shrunk = jnp.minimum(moved, walk.radius) / 4
        radius = jnp.where(better, jnp.clip(2 * moved, walk.radius, 0.5), shrunk)
        valley, gradient, curvature = choose(better, new, walk[:3])
        walk = _Walk(valley, gradient, curvature, walk.trial, radius, walk.steps_left)
        step = _step(walk.gradient, walk.curvature, radius)
        step = jnp.where(short, _among_short_waves(topology, walk, step), step)
        gain = (walk.gradient - walk.curvature @ step / 2) @ step
        # A valley far from the present load need not be followed to the end yet.
        softness, trial = walk.valley.softness, walk.valley.phase + step
        # Only a full Newton step tells how much is left to gain.
        trust = jnp.where(jnp.linalg.norm(step) < 0.99 * radius, 0.5, _CLIPPED_TRUST)
        tolerance = _LEAST_GAIN + trust * jnp.minimum((softness * load - 1) ** 2, _LOOSEST_GAIN)
        going = (jnp.abs(gain) * load > tolerance) & (radius > _LEAST_RADIUS)
        here, there = (jnp.linalg.norm(wrap(x)) for x in (walk.valley.phase, trial))
        # A valley that sinks toward a macro load well above the best so far leads to nothing new.
        is_sinking = (there < here) & (here < _NEAR_ORIGIN) & (softness * macro < 1)
        going &= (there > _LONG_WAVE) & ~(is_sinking & (macro * _WELL_BELOW * best > 1))
        return walk._replace(trial=trial, steps_left=jnp.where(going, walk.steps_left - 1, -1))

    seed = jnp.where(short, _short_seed(topology, seed), seed)
    blank = jnp.zeros((2, cell.constant.shape[-1]), complex)
    start = _Walk(
        Valley(seed, jnp.array(-jnp.inf), jnp.array(-jnp.inf), blank),
        gradient=jnp.zeros(2),
        curvature=jnp.zeros((2, 2)),
        trial=seed,
        radius=jnp.array(0.2),
        steps_left=jnp.array(_MOST_STEPS),
    )
    last = lax.while_loop(lambda walk: walk.steps_left > 0, advance, start)
    return last.valley, unless(last.steps_left < 0, Status.STEP_LIMIT)
