"""What the searches for bands and waves need on the path of a cell that deforms.

There the stiffness is not concave in the load, and cannot even be made linear in it. So modes are
ranked by their stiffness over that of a fictitious compression, and the load at which each would
buckle is extrapolated from its own energy.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from lattice_jax.continuum.acoustic import (
    BandCandidates,
    as_vectors,
    isotropic_loss,
    ordered,
    softest_directions,
)
from lattice_jax.model.lattice import cell_volume, member_vectors
from lattice_jax.paths.path import DeformingPath
from lattice_jax.paths.state import DeformedState
from lattice_jax.solvers.concave import Root
from lattice_jax.solvers.march import first_crossing, newton_load, next_stop

_LAST_STRETCH = 1e-2  # of the load; knots there only close in on the path's end
_TURN_SHARE = 0.15  # about that of a cubic rod's geometric stiffness


def march(
    path: DeformingPath,
    probe: Callable[[Array, Any], tuple[Array, Any]],
    carried: Any,
    limit: Array,
    start: Array | None = None,
) -> Root:
    loads = path.track.loads
    stops = jnp.where(loads < (1 - _LAST_STRETCH) * path.track.reached, loads, jnp.inf)
    start = next_stop(stops, 0.0) if start is None else start
    return first_crossing(probe, carried, start, limit, stops, path.pole)


def _forces_and_lengths(state: DeformedState) -> tuple[Array, Array]:
    forces, vectors = state.bent().forces(), member_vectors(state.lattice)
    return jnp.linalg.norm(forces, axis=1), jnp.linalg.norm(vectors, axis=1)


def fictitious_slopes(state: DeformedState) -> Array:
    """Of the member matrices, were every member pushed by the greatest force of any."""
    space = state.lattice.space
    forces, lengths = _forces_and_lengths(state)
    lengths, is_real = lengths[:, None, None], state.lattice.topology.is_real[:, None, None]
    gap, turns = space.gap, np.diag(~np.tile(space.is_translation, 2))
    return -forces.max() * is_real * (gap.T @ gap / lengths + _TURN_SHARE * lengths * turns)


def deformed_peaks(state: DeformedState, tensor: Array, slope: Array) -> BandCandidates:
    """The normals at which the acoustic tensor is softest, with Newton's load for each."""
    forces, lengths = _forces_and_lengths(state)
    size, loss = isotropic_loss(tensor, forces @ lengths / cell_volume(state.lattice))
    peaks = softest_directions(tensor, loss, jnp.ones(()))
    dyads = as_vectors(peaks.mode)[:, :, None] * as_vectors(peaks.normal)[:, None]
    rate = (dyads[..., None, None] * slope * dyads[:, None, None]).sum(axis=(1, 2, 3, 4))
    loads = newton_load(state.load, size * (peaks.load - 1), rate)
    loads = jnp.where(jnp.isinf(peaks.load), jnp.inf, loads)
    spread = peaks.spread * size / jnp.abs(state.load * rate[0])
    return ordered(peaks._replace(load=loads, spread=spread), loads)
