"""The least buckling load over all Floquet-Bloch waves of the Brillouin zone.

A periodic solid is stable only if it is so against waves of every length (Geymonat, Müller and
Triantafyllidis 1993). At a trial load, one factorization for each point of a grid shows where the
buckling surface has its local minima. Newton's method refines them off the grid, and the load path
moves the trial load to the lowest.

Wave vectors here are the phases of the compact cut; see `model/graph.py`.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lattice_jax.assembly.bloch import ORIGIN, wrap
from lattice_jax.assembly.condensation import (
    Condensed,
    cell_layout,
    condense,
    condensed_motions,
    to_eta,
    to_phase,
)
from lattice_jax.buckling.ellipticity import LongWaveSearch
from lattice_jax.buckling.local_minimum import SHORT_WAVE, CriticalWave, local_minimum
from lattice_jax.continuum.acoustic import as_vectors
from lattice_jax.model.lattice import Topology
from lattice_jax.paths.load_path import LoadPath
from lattice_jax.runtime.arguments import namespace
from lattice_jax.runtime.chunks import map_chunks
from lattice_jax.runtime.lapack import sequential_on_cpu
from lattice_jax.solvers.eigenproblems import load_from_inverse
from lattice_jax.solvers.global_search import (
    HalfZone,
    Minima,
    Seeds,
    grid_minima,
    lowest_minima,
    with_guesses,
)
from lattice_jax.solvers.implicit import not_differentiated
from lattice_jax.solvers.inertia import batch_width, inertia
from lattice_jax.solvers.status import fail_unless, worst_status

# This many minima are kept: the last best one, two along soft normals, and eight from the grid.
_MINIMA = 11
# Each negative pivot lowers a point's rank by this, which is beyond any log |det|. So the points
# that are already unstable come first.
_UNSTABLE = 1e6
_GUESS = -1e300  # The rank of a seed along a soft normal.
_WELL_BELOW = 1.001  # The trial load over the load of a minimum that is clearly below it.
_RIVAL = 0.98  # A minimum whose inverse load is within this share of the best could overtake it.
_NUDGE = np.array([3.1e-4, 1.9e-4, 2.6e-4])  # Seeds avoid symmetric points, where modes coincide.


class Effort(NamedTuple):
    grid: int
    wants_rivals: bool = False  # Also refine minima that cannot win, for a design to see coming.


class ZoneSearch(NamedTuple):
    """The local minima of the buckling surface, lowest first, with two modes at each."""

    root: Array  # The least buckling load, or infinity if none lies below the search's limit.
    at: Array  # The load at which the modes were found.
    load: Array  # [minimum, mode]: exact at the root, and estimates beyond it.
    eta: Array  # [minimum, axis]
    ends: Array  # [minimum, mode, member, end unknown]
    status: Array


class _Refined(NamedTuple):
    wave: CriticalWave
    status: Array


class _Survey(NamedTuple):
    """What one probe of the zone finds. The value of each minimum is minus its inverse load."""

    minima: Minima
    cell: Condensed
    origin: Array  # Of the eigenvalues; see `LoadPath.geometric_stiffness`.
    at: Array  # The trial load.
    loads: Array  # [minimum, mode]: the estimates of the buckling loads.


def _grid_seeds(topology: Topology, cell: Condensed, grid: int, short: Array) -> Seeds:
    """The local minima of log |det| on the grid, which are the points nearest to instability."""
    space = topology.space
    zone, offsets = HalfZone(grid, space.dimension), cell_layout(topology).offsets.astype(float)
    xp, phases, factor = namespace(offsets), zone.points, jnp.ones((len(offsets), 1))
    # Tables per axis are enough, since the phase factor is a product.
    for reach, count in zip(offsets.T, zone.shape, strict=True):
        table = xp.exp(2j * np.pi / grid * reach[:, None] * np.arange(count))
        factor = (factor[:, :, None] * table[:, None]).reshape(len(offsets), -1)
    size = cell.constant.shape[-1]

    def test(factor: Array) -> tuple[Array, Array]:
        real = cell.constant[0, ..., None] + jnp.einsum(
            "oij,bo->ijb", cell.even[0], factor.real - 1
        )
        return inertia(real, jnp.einsum("oij,bo->ijb", cell.odd[0], factor.imag))

    negative, log_det = map_chunks(test, (factor.T,), batch_width(size))
    # The determinant vanishes as a power of a long wave's phase. That factor is divided out, so
    # that the origin does not look like a minimum.
    distance = (np.sin(phases / 2) ** 2).sum(axis=1)
    log_det -= space.dimension * np.log(np.where(distance > 0, distance, 1.0))
    key = jnp.where(negative > 0, -_UNSTABLE * negative - log_det, log_det)
    eta = to_eta(topology, phases)
    is_long = (xp.cos(eta) > np.cos(SHORT_WAVE) + ORIGIN).all(axis=1)
    key = jnp.where((distance == 0) | (short & is_long), jnp.inf, key)
    return grid_minima(zone, key)._replace(point=jnp.asarray(phases + _NUDGE[: space.dimension]))


def _could_win(load: Array, seeds: Seeds, least: Array) -> Array:
    """Which seeds could lead to a wave that buckles below the trial `load`.

    A determinant that vanishes between grid points at least doubles toward some neighbour. Once a
    minimum lies well below the trial load, no more seeds are needed: the trial load will fall
    anyway, and the next pass searches again.
    """
    could = (seeds.rise > np.log(2)) & (seeds.value > -_UNSTABLE / 2) | (seeds.value == _GUESS)
    return (seeds.value == -jnp.inf) | (could & ~(least * load < -_WELL_BELOW))


def _band_seeds(topology: Topology, long_waves: LongWaveSearch, short: Array) -> Array:
    """Seeds along the softest normals, where minima may be narrower than the grid."""
    bands, normal = long_waves.bands, long_waves.bands.normal[:2]
    eta = as_vectors(normal) @ long_waves.basis.T
    phase = to_phase(topology, eta)
    longest = jnp.where(short, jnp.abs(eta) / SHORT_WAVE, jnp.abs(phase) / 0.3).max(axis=1)
    return jnp.where(jnp.isfinite(bands.load[:2, None]), phase / longest[:, None], jnp.nan)


def _empty_survey(topology: Topology) -> _Survey:
    space, zero = topology.space, jnp.zeros(())
    matrices = jnp.zeros((2, len(topology.links), 2 * space.unknowns, 2 * space.unknowns))
    cell = jax.tree.map(jnp.zeros_like, jax.eval_shape(partial(condense, topology), matrices))
    none = jnp.full(_MINIMA, -jnp.inf, float)
    vectors = jnp.zeros((_MINIMA, 2, cell.constant.shape[-1]), complex)
    waves = CriticalWave(jnp.full((_MINIMA, space.dimension), jnp.nan, float), none, none, vectors)
    minima = Minima(-none, _Refined(waves, jnp.zeros(_MINIMA, np.int8)))
    return _Survey(minima, cell, zero, zero, jnp.full((_MINIMA, 2), jnp.inf, float))


def _seeds(
    topology: Topology,
    cell: Condensed,
    last: Minima,
    guesses: Array,
    afresh: Array,
    short: Array,
    grid: int,
) -> tuple[Seeds, Minima]:
    """Where the local searches start, and which of the `last` minima are kept as they are.

    A search `afresh` starts from the last best minimum, the grid and the `guesses`. Any other one
    follows only the leading minima, and keeps the rest.
    """
    is_leading = last.value <= jnp.maximum(_RIVAL * last.value[0], last.value[0])
    is_followed = jnp.where(afresh, np.arange(_MINIMA) == 0, is_leading)
    starts = jnp.where(is_followed[:, None], last.details.wave.phase, jnp.nan)
    points = jnp.asarray(HalfZone(grid, topology.space.dimension).points)
    blank = Seeds(points, *jnp.full((2, len(points)), jnp.inf, float))
    seeds = lax.cond(afresh, lambda: _grid_seeds(topology, cell, grid, short), lambda: blank)
    kept = jax.tree.map(
        lambda none, old: jnp.where(
            (afresh | is_leading).reshape(-1, *[1] * (old.ndim - 1)), none, old
        ),
        _empty_survey(topology).minima,
        last,
    )
    # The followed minima go first, then the grid's best point, and then the guesses.
    is_best = (np.arange(len(points)) == seeds.value.argmin()) & (seeds.value.min() < jnp.inf)
    seeds = seeds._replace(value=jnp.where(is_best, -jnp.inf, seeds.value))
    seeds = with_guesses(jnp.where(afresh, guesses, jnp.nan), seeds, _GUESS)
    return with_guesses(starts, seeds), kept


def _modes(topology: Topology, cell: Condensed, waves: CriticalWave) -> tuple[Array, Array]:
    """The wave vectors, and the end motions [minimum, mode, member, end unknown]."""
    phase = jnp.nan_to_num(waves.phase)
    motions = jax.vmap(partial(condensed_motions, topology, cell), (0, None))
    return wrap(to_eta(topology, phase)), jax.vmap(motions)(waves.vectors, phase)


@not_differentiated
@sequential_on_cpu
@partial(jax.jit, static_argnames="effort")
def search_zone(
    path: LoadPath, long_waves: LongWaveSearch, short: Array, *, effort: Effort
) -> ZoneSearch:
    """Search all waves up to the macro load, or only the `short` ones up to the path's end."""
    topology, end = path.lattice.topology, long_waves.end
    limit = jnp.minimum(path.search_limit(end), jnp.where(short, jnp.inf, long_waves.macro))
    guesses, macro = (
        _band_seeds(topology, long_waves, short),
        path.least_eigenvalue(long_waves.macro),
    )

    def probe(load: Array, last: _Survey, afresh: Array) -> tuple[Array, _Survey]:
        state, matrices = path.tangent(load)
        geometric, origin = path.geometric_stiffness(state, matrices[1])
        cell = condense(topology, jnp.stack([matrices[0], geometric]))

        def refine(seeds: Array, least: Array) -> Minima:
            found = _Refined(
                *local_minimum(
                    topology, cell, origin, seeds[0], macro=macro, best=-least, short=short
                )
            )
            return jax.tree.map(lambda x: x[None], Minima(-found.wave.inverse_load, found))

        seeds, kept = _seeds(topology, cell, last.minima, guesses, afresh, short, effort.grid)
        always = _MINIMA if effort.wants_rivals else 0
        minima = lowest_minima(seeds, refine, kept, partial(_could_win, origin), at_least=always)
        waves = minima.details.wave
        _, ends = _modes(topology, cell, waves)
        energy, slope = jnp.einsum("vkmi,dmij,vkmj->dvk", ends.conj(), matrices, ends).real
        eigenvalues = load_from_inverse(jnp.stack([waves.inverse_load, waves.second], axis=1))
        loads = path.estimate_loads(load, eigenvalues, energy, slope)
        return loads.min(), _Survey(minima, cell, origin, load, loads)

    root, survey, status = path.first_global_root(probe, _empty_survey(topology), end, limit)
    # A local search that did not converge matters only if its minimum is near the trial load.
    values, (waves, statuses) = survey.minima
    unfinished = fail_unless(values * survey.origin > -_RIVAL, statuses).max()
    status = worst_status(long_waves.status, status, unfinished)
    # A mode that ties with the root may seem unstable by rounding, and then has no estimate.
    loads = jnp.where(survey.loads < 0, survey.at, survey.loads)
    return ZoneSearch(root, survey.at, loads, *_modes(topology, survey.cell, waves), status)
