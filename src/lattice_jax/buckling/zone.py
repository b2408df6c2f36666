"""The least buckling load over the Brillouin zone.

One factorization per grid point, all at one load, shows the valleys of the buckling surface. Newton
steps follow each valley off the grid while the load comes down to the deepest. Another pass over
the grid at that load then confirms it, or shows a deeper valley.

Wave vectors here are the phases of the compact cut.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lattice_jax.assembly.condensation import Condensed, condense, condensed_motions, layout
from lattice_jax.assembly.counts import wrap
from lattice_jax.buckling.ellipticity import Onset
from lattice_jax.buckling.wave_descent import SHORT_WAVE, Valley, descend
from lattice_jax.model.graph import compact_cut, unimodular_inverse
from lattice_jax.model.lattice import Lattice, Topology
from lattice_jax.runtime.chunks import map_chunks
from lattice_jax.solvers.concave import POLE_GAP, first_zero, reciprocal
from lattice_jax.solvers.domains import half_zone, lowest_minima
from lattice_jax.solvers.implicit import underived
from lattice_jax.solvers.inertia import batch_width, inertia

_GRID_SEEDS = 8
_MOST_PASSES = 30
_NUDGE = np.array([3.1e-4, 1.9e-4])  # off the symmetric points, where modes are degenerate


class ZoneSearch(NamedTuple):
    """Valleys, deepest first. `root` is infinite if none lies below the search's limit."""

    root: Array
    at: Array  # the load at which the modes were found
    load: Array  # [valley, 2], of two modes; exact at the root, estimates from above beyond it
    eta: Array  # [valley, 2]
    ends: Array  # [valley, 2, member, 6]


def _grid_seeds(topology: Topology, cell: Condensed, grid: int, short: Array) -> Array:
    """Grid points nearest to instability, as [seed, 2]; NaN in unused places."""
    phases = half_zone(grid)
    offsets = layout(topology).offsets.astype(float)
    # Tables per axis are enough, since the phase factor is a product.
    rows, columns = (
        np.exp(1j * c[:, None] * axis)
        for c, axis in zip(offsets.T, (phases[:, 0, 0], phases[0, :, 1]), strict=True)
    )
    factor = (jnp.asarray(rows)[:, :, None] * jnp.asarray(columns)[:, None]).reshape(
        len(offsets), -1
    )
    size = cell.constant.shape[-1]

    def test(factor: Array) -> tuple[Array, Array]:
        real = cell.constant[0, ..., None] + jnp.einsum(
            "oij,bo->ijb", cell.even[0], factor.real - 1
        )
        return inertia(real, jnp.einsum("oij,bo->ijb", cell.odd[0], factor.imag))

    negative, log_size = map_chunks(test, (factor.T,), batch_width(size))
    phases = phases.reshape(-1, 2)
    # The determinant vanishes as the fourth power of a long wave's phase; that is no valley.
    distance = (np.sin(phases / 2) ** 2).sum(axis=1)
    log_size -= 2 * np.log(np.where(distance > 0, distance, 1.0))
    key = jnp.where(negative > 0, -1e6 * negative - log_size, log_size)
    eta = phases @ unimodular_inverse(compact_cut(topology).reduction).T
    is_long = (np.cos(eta) > np.cos(SHORT_WAVE) + 1e-9).all(axis=1)
    key = jnp.where((distance == 0) | (short & is_long), jnp.inf, key)
    where, found = lowest_minima(key, grid, _GRID_SEEDS)
    return jnp.where(found[:, None], jnp.asarray(phases)[where] + _NUDGE, jnp.nan)


def _band_seeds(lattice: Lattice, onset: Onset, short: Array) -> Array:
    """Along the softest normals: a slender lattice has valleys there that fit between grid
    points."""
    normal = onset.peaks.normal[:2]
    eta = jnp.stack([jnp.cos(normal), jnp.sin(normal)], axis=1) @ lattice.basis.T
    phase = eta @ compact_cut(lattice.topology).reduction.T.astype(float)
    longest = jnp.where(short, jnp.abs(eta) / SHORT_WAVE, jnp.abs(phase) / 0.3).max(axis=1)
    return jnp.where(jnp.isfinite(onset.peaks.load[:2, None]), phase / longest[:, None], jnp.nan)


@underived
@partial(jax.jit, static_argnames="grid")
def search_zone(lattice: Lattice, onset: Onset, short: Array, *, grid: int) -> ZoneSearch:
    """Below the periodic load over short waves only, or else below the macro load over all
    waves."""
    topology, pole = lattice.topology, onset.periodic.load
    limit = jnp.minimum(pole * (1 - POLE_GAP), jnp.where(short, jnp.inf, onset.macro))
    band_seeds = _band_seeds(lattice, onset, short)
    count, size = 3 + _GRID_SEEDS, layout(topology).spread.shape[1]
    none = Valley(
        jnp.full((count, 2), jnp.nan),
        jnp.full(count, -jnp.inf),
        jnp.full(count, -jnp.inf),
        jnp.zeros((count, 2, size), complex),
    )
    Carried = tuple[Valley, Array, Condensed, Array]  # valleys, their load and cell, and if stale

    def probe(load: Array, carried: Carried) -> tuple[Array, Carried]:
        valleys, _, _, reseed = carried
        cell = condense(lattice, load)

        def fresh() -> Array:
            best = valleys.phase[jnp.argmax(valleys.softness)]
            return jnp.concatenate(
                [best[None], band_seeds, _grid_seeds(topology, cell, grid, short)]
            )

        seeds = lax.cond(reseed, fresh, lambda: valleys.phase)
        # Between passes only the leading valleys are followed; the next pass renews the others.
        is_behind = ~reseed & (valleys.softness < 0.98 * valleys.softness.max())
        is_due = ~is_behind & ~jnp.isnan(seeds[:, 0])

        def follow(state: tuple[Array, Valley]) -> tuple[Array, Valley]:
            place = jnp.argmax(state[0])
            found = descend(topology, cell, load, short, seeds[place])
            return state[0].at[place].set(False), jax.tree.map(
                lambda x, y: x.at[place].set(y), state[1], found
            )

        kept = jax.tree.map(lambda new, old: jnp.where(reseed, new, old), none, valleys)
        valleys = lax.while_loop(lambda state: state[0].any(), follow, (is_due, kept))[1]
        return reciprocal(valleys.softness.max()), (valleys, load, cell, jnp.array(False))

    def sweep(state: tuple[Array, Array, Carried, Array]) -> tuple[Array, Array, Carried, Array]:
        _, start, carried, passes = state
        root, carried = first_zero(probe, (*carried[:3], jnp.array(True)), start, limit, pole)
        reached = jnp.minimum(root, limit)
        confirmed = jnp.isnan(root) | (jnp.abs(reached - start) <= 2e-8 * start)
        return root, reached, carried, jnp.where(confirmed, -1, passes + 1)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(condense, lattice, pole))
    compressed = (lattice.preload < 0).any()
    root, _, (valleys, at, cell, _), passes = lax.while_loop(
        lambda state: (state[3] >= 0) & (state[3] < _MOST_PASSES),
        sweep,
        (
            jnp.array(jnp.inf),
            jnp.minimum(limit, 0.9 * pole),
            (none, jnp.zeros(()), blank, jnp.array(True)),
            jnp.where(compressed, 0, -1),
        ),
    )
    valleys = jax.tree.map(lambda field: field[jnp.argsort(-valleys.softness)], valleys)
    phase = jnp.nan_to_num(valleys.phase)
    motions = jax.vmap(partial(condensed_motions, topology, cell), (0, None))
    ends = jax.vmap(motions)(valleys.vectors, phase)
    eta = wrap(phase @ unimodular_inverse(compact_cut(topology).reduction).T.astype(float))
    root = jnp.where(passes < 0, root, jnp.nan)
    loads = reciprocal(jnp.stack([valleys.softness, valleys.second], axis=1))
    return ZoneSearch(root, at, loads, eta, ends)
