"""The buckling surface of a cell that deforms.

The path is taken piece by piece. On each the member matrices are a polynomial in the load, so all
the waves that buckle there share a few equilibria.
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lattice_jax.assembly.bloch import end_motions
from lattice_jax.assembly.counts import count_roots, lanes_per_block, phase_table
from lattice_jax.assembly.null_vectors import static_null_vector
from lattice_jax.elements.element import dense_tally
from lattice_jax.elements.polynomials import values_at
from lattice_jax.model.lattice import Topology
from lattice_jax.paths.path import DeformingPath
from lattice_jax.runtime.chunks import map_chunks
from lattice_jax.solvers.counting import counted_roots
from lattice_jax.solvers.implicit import frozen, root_tangent, underived
from lattice_jax.solvers.inertia import ZERO
from lattice_jax.solvers.march import next_stop
from lattice_jax.solvers.status import Status, not_nan, unless, worst

_NODES = -np.cos(np.linspace(0, np.pi, 13))
_FIT = np.linalg.inv(values_at(_NODES, len(_NODES)))
_LADDER = np.array([0, 0.2137, 0.4731, 0.7597, 1])
_TAIL, _ROUNDING = 1e-9, 1e-13  # of the last term: beside the stiffness against turning, and all
_NARROW = 1e-7  # a piece, relative to its load, within which any answer will do
_MOST_PIECES = 2000


def _counts(topology: Topology, series: Array, share: Array, eta_table: Array) -> Any:
    matrices = series @ values_at(2 * share - 1, len(_NODES)).T
    return count_roots(topology, dense_tally(matrices, None, jnp.ones((1, 1)), ZERO), eta_table)


def _is_resolved(series: Array) -> Array:
    size = jnp.abs(series[..., 0])
    turning = size[:, -1, -1].max()
    return jnp.abs(series[..., -1]).max() <= _TAIL * turning + _ROUNDING * size.max()


class _Progress(NamedTuple):
    low: Array
    high: Array
    loads: Array
    status: Array
    pieces: Array


@underived
def first_loads(path: DeformingPath, eta: Array) -> tuple[Array, Array]:
    """For wrapped, non-zero eta [batch, 2]; infinite for a wave that outlasts the path."""
    topology, track, lanes = path.lattice.topology, path.track, len(eta)
    table, width = phase_table(topology, eta), min(lanes_per_block(topology), lanes)

    def piece(now: _Progress) -> _Progress:
        low, span = now.low, now.high - now.low
        samples = lax.map(lambda load: path.at(load).stiffness(), low + span * (1 + _NODES) / 2)
        series = jnp.moveaxis(samples, 0, -1) @ _FIT.T
        below = map_chunks(
            lambda t: _counts(topology, series, jnp.ones(1), t.T)[0], (table.T,), width
        )
        is_new = jnp.isinf(now.loads) & (below > 0)
        is_sound = ~is_new.any() | _is_resolved(series) | (span < _NARROW * now.high)
        queue = jnp.nonzero(is_new, size=lanes + width, fill_value=lanes)[0]

        def block(number: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
            chosen = lax.dynamic_slice(queue, (number * width,), (width,))
            share, status = counted_roots(
                lambda share, data: _counts(topology, series, share, data),
                table[:, jnp.where(chosen < lanes, chosen, chosen[0])],
                jnp.zeros((width, 1)),
                jnp.asarray(_LADDER),
                _ROUNDING * now.high / span,
                width,
                is_capped=True,
            )
            return (
                found[0].at[chosen].set(low + span * share[:, 0], mode="drop"),
                found[1].at[chosen].set(status[:, 0], mode="drop"),
            )

        blocks = jnp.where(is_sound, (is_new.sum() + width - 1) // width, 0)
        loads, status = lax.fori_loop(0, blocks, block, (now.loads, now.status))
        low = jnp.where(is_sound, now.high, low)
        high = jnp.where(is_sound, next_stop(track.loads, low), low + span / 2)
        return _Progress(low, high, loads, worst(status, not_nan(series)), now.pieces + 1)

    def goes_on(now: _Progress) -> Array:
        return jnp.isfinite(now.high) & jnp.isinf(now.loads).any()

    waiting, status = jnp.full(lanes, jnp.inf, float), jnp.full(lanes, track.status)
    first = _Progress(jnp.zeros(()), next_stop(track.loads, 0.0), waiting, status, jnp.array(0))
    last = lax.while_loop(lambda now: goes_on(now) & (now.pieces < _MOST_PIECES), piece, first)
    return last.loads, worst(last.status, unless(~goes_on(last), Status.STEP_LIMIT))


def load_changes(path: DeformingPath, eta: Array, loads: Array, tangents: Any) -> Array:
    """The changes of finite `loads` for `tangents` of the path and of `eta`."""
    topology = path.lattice.topology

    def change(row: tuple[Array, Array, Array]) -> Array:
        load, eta, d_eta = row
        anchor = path.anchor(load)
        wave = frozen(partial(static_null_vector, topology), path.at(load, anchor).stiffness(), eta)

        def energy(data: tuple[DeformingPath, Array], load: Array) -> Array:
            return data[0].at(load, anchor).energy(end_motions(topology, wave, data[1]))

        return root_tangent(energy, (path, eta), load, (tangents[0], d_eta))

    return lax.map(change, (loads, eta, tangents[1]))
