"""The buckling surface of a large cell, or of one that deforms, by Chebyshev interpolation.

For these cells each trial load is expensive. So the range of loads is cut into intervals, and on
each the matrix on the cell's border is interpolated as a polynomial in the load (Trefethen 2013).
All the waves that buckle within one interval then share a few condensations.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lattice_jax.assembly.condensation import cell_layout, condense, mixed_inertia, to_phase
from lattice_jax.elements.polynomials import values_at
from lattice_jax.model.unknowns import Space
from lattice_jax.paths.load_path import LoadPath
from lattice_jax.runtime.chunks import map_chunks, redo_rows
from lattice_jax.runtime.loops import iterate
from lattice_jax.solvers.implicit import not_differentiated
from lattice_jax.solvers.inertia import batch_width
from lattice_jax.solvers.load_search import next_stop
from lattice_jax.solvers.status import Status, fail_unless, worst_status
from lattice_jax.solvers.tolerances import POLE_GAP
from lattice_jax.solvers.wittrick_williams import counted_roots

_NODES = -np.cos(np.linspace(0, np.pi, 13))
_FIT = np.linalg.inv(values_at(_NODES, len(_NODES)))
_TRIAL_GRID = np.array([0, 0.2137, 0.4731, 0.7597, 1])
# An interval is resolved if the series' last term is below these shares of the least and the
# greatest stiffness.
_TAIL, _ROUNDING = 1e-9, 1e-13
_SHIFT = 1e-12  # It is also resolved if that term would shift the load by less than this share.
# An interval covers at most this share of the distance to a pole, so that the series converges.
_TOWARD_POLE = 0.57
_MOST_INTERVALS = 2000


def _is_resolved(space: Space, series: Any, span: Array) -> Array:
    """Whether the `series` has converged, on an interval whose `span` is relative to its load."""
    first, slope, tail = (jnp.stack([abs(x[k]).max() for x in series]).max() for k in (0, 1, -1))
    least = jnp.abs(jnp.diagonal(series[0][0])[: -space.dimension]).min()
    return (tail <= _TAIL * least + _ROUNDING * first) | (tail * span <= _SHIFT * slope)


class _Progress(NamedTuple):
    low: Array
    high: Array
    pole: Array  # A load at which the cell has already buckled with its border held.
    loads: Array
    status: Array


@not_differentiated
def interpolated_loads(path: LoadPath, eta: Array) -> tuple[Array, Array]:
    """The first load of each wrapped, non-zero `eta`, or infinity if the path ends before it."""
    topology = path.lattice.topology
    never = jnp.full((), jnp.inf, float)
    layout = cell_layout(topology)
    phase = to_phase(topology, eta)
    width = batch_width(layout.spread.shape[1])
    stops, pole = path.breakpoints, path.first_pole

    def terms_at(load: Array) -> tuple[Array, Array, Array]:
        return condense(topology, path.at(load).stiffness()[None])[:3]

    def solve(now: _Progress, is_new: Array) -> tuple[Array, tuple[Array, Array]]:
        span = now.high - now.low
        samples = lax.map(terms_at, now.low + span * (1 + _NODES) / 2)
        series = [jnp.tensordot(_FIT, x[:, 0], 1) for x in samples]
        is_sound = _is_resolved(topology.space, series, span / now.high) | (
            span < POLE_GAP * now.high
        )

        def count(share: Array, phase: Array) -> tuple[Array, Array]:
            return mixed_inertia(layout, series, values_at(2 * share - 1, len(_NODES)), phase.T)

        def roots(phase: Array) -> tuple[Array, Array]:
            index = jnp.zeros((len(phase), 1))
            floor = _ROUNDING * now.high / span
            share, status = counted_roots(
                count, phase.T, index, jnp.asarray(_TRIAL_GRID), floor, width, is_capped=True
            )
            return now.low + span * share[:, 0], status[:, 0]

        return is_sound, redo_rows(
            roots, (phase,), is_new & is_sound, (now.loads, now.status), width
        )

    def next_end(low: Array, pole: Array) -> Array:
        return jnp.minimum(next_stop(stops, low), low + _TOWARD_POLE * (pole - low))

    def advance(now: _Progress) -> _Progress:
        end = terms_at(now.high)
        is_past = jnp.isnan(end[1]).any()
        below = map_chunks(
            lambda x: mixed_inertia(layout, end, jnp.ones((1, 1)), x)[0], (phase,), width
        )
        is_new = jnp.isinf(now.loads) & (below > 0) & ~is_past
        is_sound, found = lax.cond(
            is_new.any(), solve, lambda *_: (~is_past, (now.loads, now.status)), now, is_new
        )
        low = jnp.where(is_sound, now.high, now.low)
        pole = jnp.where(is_past, now.high, now.pole)
        high = jnp.where(is_sound, next_end(low, pole), (low + now.high) / 2)
        return _Progress(low, high, pole, *found)

    def goes_on(now: _Progress) -> Array:
        has_room = jnp.isfinite(now.high) & (now.pole - now.low > POLE_GAP / 10 * now.low)
        return has_room & jnp.isinf(now.loads).any()

    zero = jnp.zeros(())
    waiting = (jnp.full(len(eta), never), jnp.full(len(eta), path.status))
    first = _Progress(zero, next_end(zero, pole), pole, *waiting)
    last = iterate(advance, first, goes_on, _MOST_INTERVALS)
    # A path without poles can meet one only if Newton's method lost an equilibrium, which is a
    # failure.
    is_done = ~goes_on(last) & (jnp.isinf(last.pole) | jnp.isfinite(pole))
    status = worst_status(last.status, fail_unless(is_done, Status.STEP_LIMIT))
    return jnp.minimum(last.loads, last.pole), status
