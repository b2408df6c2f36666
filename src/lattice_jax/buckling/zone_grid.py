"""The grid on which the search of the zone looks for local minima of the buckling surface.

The grid is data, and not a part of the program. So on the host one kernel serves the coarse grid of
a design, the fine one of its check, and the usual one of `stability`.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lattice_jax.assembly.bloch import ORIGIN
from lattice_jax.assembly.condensation import Condensed, cell_layout
from lattice_jax.buckling.local_minimum import SHORT_WAVE
from lattice_jax.model.lattice import Topology
from lattice_jax.runtime.arguments import Numbers, Numeric
from lattice_jax.runtime.hardware import is_gpu
from lattice_jax.solvers.global_search import HalfZone, Mesh, Seeds, grid_minima
from lattice_jax.solvers.inertia import batch_width, inertia

# Each negative pivot lowers a point's rank by this, which is beyond any log |det|. So the points
# that are already unstable come first.
UNSTABLE = 1e6
_NUDGE = np.array([3.1e-4, 1.9e-4, 2.6e-4])  # Seeds avoid symmetric points, where modes coincide.
_SHARED_GRIDS = {2: 96, 3: 24}  # By dimension, the finest grid that the shared kernel has room for.
_SHARED_WIDTH = 320  # It factorizes at most this many points together, which is a design's grid.
# XLA factorizes this many matrices together far quicker than a few less, so a grid takes as many
# even if they outgrow the cache. Beyond the second number of unknowns, they would need much memory.
_LANES, _MOST_IN_LANES = 64, 150


class ZoneGrid(NamedTuple):
    """Half of the zone, in chunks of points. Places beyond the last point are not used."""

    mesh: Mesh
    chunks: Numeric | None  # The number of chunks that are used.
    cos_less_one: Any  # [chunk, point, offset], of the phase across each offset of the layout.
    sin: Any
    vanishing: Any  # [point]: log |det| of long waves falls as this does.
    is_skipped: Numbers | bool | None  # [point]: the origin, and the unused places.
    is_long: Any


@lru_cache(maxsize=8)
def _tabulated(offsets: Any, to_eta: Any, grid: int, widest: int, is_shared: bool) -> ZoneGrid:
    dimension = len(to_eta)
    mesh = HalfZone(grid, dimension).mesh
    count = len(mesh.points)
    if is_shared:
        width = min(widest, _SHARED_WIDTH)
        room = HalfZone(_SHARED_GRIDS[dimension], dimension).size
    else:
        width = widest if widest == _LANES else -(-count // -(-count // widest))
        room = count
    room = -(-max(room, count) // width) * width

    def filled(table: np.ndarray) -> np.ndarray:
        return table[np.minimum(np.arange(room), count - 1)]

    phases = filled(mesh.points)
    is_unused = np.arange(room) >= count
    across = (phases @ np.transpose(offsets)).reshape(-1, width, len(offsets))
    distance = (np.sin(phases / 2) ** 2).sum(axis=1)
    found = ZoneGrid(
        Mesh(phases + _NUDGE[:dimension], filled(mesh.is_distinct), filled(mesh.neighbours)),
        np.asarray(-(-count // width)),
        np.cos(across) - 1,
        np.sin(across),
        dimension * np.log(np.where(distance > 0, distance, 1.0)),
        (distance == 0) | is_unused,
        (np.cos(phases @ np.array(to_eta)) > np.cos(SHORT_WAVE) + ORIGIN).all(axis=1),
    )
    # Kernels would otherwise copy these tables at every call.
    with jax.ensure_compile_time_eval():
        return jax.device_put(found) if is_shared else found


def zone_grid(topology: Topology, grid: int, is_shared: bool) -> ZoneGrid:
    """The tables for `grid` points a side. If it `is_shared`, their shapes suit other grids too."""
    layout = cell_layout(topology)
    offsets, to_eta = (tuple(map(tuple, x.tolist())) for x in (layout.offsets, layout.to_eta))
    size = layout.spread.shape[1]
    widest = batch_width(size)
    if is_gpu():
        # Shared tables have narrow chunks, which would leave a GPU idle.
        return _tabulated(offsets, to_eta, grid, widest, False)
    if size <= _MOST_IN_LANES:
        widest = max(widest, _LANES)
    return _tabulated(offsets, to_eta, grid, widest, is_shared)


def grid_seeds(grid: ZoneGrid, cell: Condensed, short: Array) -> Seeds:
    """The local minima of log |det| on the grid, which are the points nearest to instability."""

    def test(chunk: Array, keys: Array) -> Array:
        even = jnp.einsum("oij,bo->ijb", cell.even[0], grid.cos_less_one[chunk])
        odd = jnp.einsum("oij,bo->ijb", cell.odd[0], grid.sin[chunk])
        negative, log_det = inertia(cell.constant[0, ..., None] + even, odd)
        # The determinant vanishes as a power of a long wave's phase. That factor is divided out, so
        # that the origin does not look like a minimum.
        log_det -= grid.vanishing.reshape(keys.shape)[chunk]
        key = jnp.where(negative > 0, -UNSTABLE * negative - log_det, log_det)
        return lax.dynamic_update_index_in_dim(keys, key, chunk, 0)

    keys = lax.fori_loop(0, grid.chunks, test, jnp.zeros(grid.sin.shape[:2])).ravel()
    return grid_minima(
        grid.mesh, jnp.where(grid.is_skipped | (short & grid.is_long), jnp.inf, keys)
    )
