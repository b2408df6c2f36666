"""The least buckling load over all Floquet-Bloch waves of the Brillouin zone.

A periodic solid is stable only if it is so against waves of every length (Geymonat, Müller and
Triantafyllidis 1993). At a trial load, one factorization for each point of a grid shows where the
buckling surface has its local minima. Newton's method refines them off the grid, and the load path
moves the trial load to the lowest.

Wave vectors here are the phases of the compact cut; see `model/graph.py`.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from lattice_jax.assembly.bloch import wrap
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
from lattice_jax.buckling.zone_grid import UNSTABLE, ZoneGrid, grid_seeds, zone_grid
from lattice_jax.continuum.acoustic import as_vectors
from lattice_jax.model.lattice import Topology
from lattice_jax.paths.load_path import LoadPath, Roots, mode_energy
from lattice_jax.paths.tangents import PathTangent
from lattice_jax.runtime.arguments import Numbers, is_concrete, namespace
from lattice_jax.runtime.loops import for_each
from lattice_jax.runtime.pytrees import pytree
from lattice_jax.solvers.eigenproblems import load_from_inverse
from lattice_jax.solvers.global_search import Minima, Seeds, lowest_minima, with_guesses
from lattice_jax.solvers.implicit import search
from lattice_jax.solvers.status import fail_unless, worst_status

# This many minima are kept: the last best one, two along soft normals, and eight from the grid.
_MINIMA = 11
_GUESS = -1e300  # The rank of a seed along a soft normal.
_WELL_BELOW = 1.001  # The trial load over the load of a minimum that is clearly below it.
_RIVAL = 0.98  # A minimum whose inverse load is within this share of the best could overtake it.


class Effort(NamedTuple):
    grid: ZoneGrid
    always: Any  # This many seeds are refined even if they cannot win.


def effort_for(path: LoadPath, grid: int, wants_rivals: bool = False) -> Effort:
    """The effort of a search on this `grid`. A design `wants_rivals`, to see them coming."""
    tables = zone_grid(path.lattice.topology, grid, is_shared=is_concrete(path))
    return Effort(tables, _MINIMA if wants_rivals else 0)


class ZoneSearch(NamedTuple):
    """The local minima of the buckling surface, lowest first, with two modes at each."""

    root: Array  # The least buckling load, or infinity if none lies below the search's limit.
    at: Array  # The load at which the modes were found.
    load: Array  # [minimum, mode]: exact at the root, and estimates beyond it.
    eta: Array  # [minimum, axis]
    ends: Array  # [minimum, mode, member, end unknown]
    status: Array

    def first_root(self) -> Roots:
        return Roots(self.root[None], self.at, self.ends[0, :1], mode_energy)

    def roots(self) -> Roots:
        """The loads of both modes at every minimum."""
        ends = self.ends.reshape(-1, *self.ends.shape[2:])
        return Roots(self.load.ravel(), self.at, ends, mode_energy)


class _Refined(NamedTuple):
    wave: CriticalWave
    status: Array


class _Survey(NamedTuple):
    """What one probe of the zone finds. The value of each minimum is minus its inverse load."""

    minima: Minima
    origin: Array  # Of the eigenvalues; see `PathTangent`.
    at: Array  # The trial load.
    loads: Array  # [minimum, mode]: the estimates of the buckling loads.
    eta: Array
    ends: Array


def _could_win(load: Array, seeds: Seeds, least: Array) -> Array:
    """Which seeds could lead to a wave that buckles below the trial `load`.

    A determinant that vanishes between grid points at least doubles toward some neighbour. Once a
    minimum lies well below the trial load, no more seeds are needed: the trial load will fall
    anyway, and the next pass searches again.
    """
    could = (seeds.rise > np.log(2)) & (seeds.value > -UNSTABLE / 2) | (seeds.value == _GUESS)
    return (seeds.value == -jnp.inf) | (could & ~(least * load < -_WELL_BELOW))


def _band_seeds(topology: Topology, long_waves: LongWaveSearch, short: Array) -> Array:
    """Seeds along the softest normals, where minima may be narrower than the grid."""
    bands = long_waves.bands
    normal = long_waves.bands.normal[:2]
    eta = as_vectors(normal) @ long_waves.basis.T
    phase = to_phase(topology, eta)
    xp = namespace(eta, short)
    longest = xp.where(short, abs(eta) / SHORT_WAVE, abs(phase) / 0.3).max(axis=1)
    return xp.where(xp.isfinite(bands.load[:2, None]), phase / longest[:, None], np.nan)


def _empty_survey(topology: Topology) -> _Survey:
    zeros: Any = np.zeros
    space = topology.space
    none = zeros(_MINIMA) - np.inf
    zero = zeros(())
    vectors = zeros((_MINIMA, 2, cell_layout(topology).spread.shape[1]), complex)
    eta = zeros((_MINIMA, space.dimension))
    ends = zeros((_MINIMA, 2, len(topology.links), 2 * space.unknowns), complex)
    found = _Refined(CriticalWave(eta + np.nan, none, none, vectors), zeros(_MINIMA, np.int8))
    return _Survey(Minima(-none, found), zero, zero, zeros((_MINIMA, 2)) + np.inf, eta, ends)


def _seeds(
    topology: Topology,
    cell: Condensed,
    last: Minima,
    guesses: Array,
    afresh: Array,
    short: Array,
    grid: ZoneGrid,
) -> tuple[Seeds, Minima]:
    """Where the local searches start, and which of the `last` minima are kept as they are.

    A search `afresh` starts from the last best minimum, the grid and the `guesses`. Any other one
    follows only the leading minima, and keeps the rest.
    """
    is_leading = last.value <= jnp.maximum(_RIVAL * last.value[0], last.value[0])
    is_followed = jnp.where(afresh, np.arange(_MINIMA) == 0, is_leading)
    starts = jnp.where(is_followed[:, None], last.details.wave.phase, jnp.nan)
    points = grid.mesh.points
    blank = Seeds(points, *jnp.full((2, len(points)), jnp.inf, float))
    seeds = lax.cond(afresh, lambda: grid_seeds(grid, cell, short), lambda: blank)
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


@pytree
class _ZoneProbe:
    """The `Probe` of all waves, or of the `short` ones."""

    effort: Effort
    guesses: Array
    macro: Any  # A lower bound on the eigenvalue of very long waves.
    short: Array
    is_periodic = False

    def __call__(
        self, tangent: PathTangent, last: _Survey, afresh: Numbers
    ) -> tuple[Array, _Survey]:
        topology, matrices, short = tangent.lattice.topology, tangent.matrices, self.short
        geometric = tangent.geometric_stiffness()
        origin = tangent.origin
        cell = condense(topology, jnp.stack([matrices[0], geometric]))

        def refine(seeds: Array, least: Array) -> Minima:
            wave, status = local_minimum(
                topology, cell, origin, seeds[0], macro=self.macro, best=-least, short=short
            )
            return jax.tree.map(
                lambda x: x[None], Minima(-wave.inverse_load, _Refined(wave, status))
            )

        afresh = jnp.asarray(afresh)
        grid, always = self.effort
        seeds, kept = _seeds(topology, cell, last.minima, self.guesses, afresh, short, grid)
        minima = lowest_minima(seeds, refine, kept, partial(_could_win, origin), at_least=always)
        waves = minima.details.wave
        eta, ends = _modes(topology, cell, waves)
        energy, slope = jnp.einsum("vkmi,dmij,vkmj->dvk", ends.conj(), matrices, ends).real
        eigenvalues = load_from_inverse(jnp.stack([waves.inverse_load, waves.second], axis=1))
        loads = tangent.estimate_loads(eigenvalues, energy, slope)
        return loads.min(), _Survey(minima, origin, tangent.load, loads, eta, ends)


@search()
def search_zone(
    path: LoadPath, long_waves: LongWaveSearch, short: Array, effort: Effort
) -> ZoneSearch:
    """Search all waves up to the macro load, or only the `short` ones up to the path's end."""
    topology = path.lattice.topology
    end = long_waves.end
    xp = namespace(path, short)
    limit = xp.minimum(path.search_limit(end), xp.where(short, np.inf, long_waves.macro))
    guesses = _band_seeds(topology, long_waves, short)
    probe = _ZoneProbe(effort, guesses, path.least_eigenvalue(long_waves.macro), short)
    root, survey, status = path.first_global_root(probe, _empty_survey(topology), end, limit)
    # A local search that did not converge matters only if its minimum is near the trial load.
    values, (_, statuses) = survey.minima
    unfinished = fail_unless(values * survey.origin > -_RIVAL, statuses).max()
    status = worst_status(long_waves.status, status, unfinished)
    # A mode that ties with the root may seem unstable by rounding, and then has no estimate.
    loads = xp.where(survey.loads < 0, survey.at, survey.loads)
    return ZoneSearch(root, survey.at, loads, survey.eta, survey.ends, status)


def search_both(
    path: LoadPath, long_waves: LongWaveSearch, effort: Effort, is_wanted: ArrayLike = (True, True)
) -> ZoneSearch:
    """The searches over all waves and over short ones on a first axis, compiled once for both.

    One that is not wanted stops at once, and finds nothing.
    """

    def each(row: tuple[Any, Any]) -> ZoneSearch:
        end = long_waves.end._replace(load=long_waves.end.load * row[1])
        return search_zone(path, long_waves._replace(end=end), row[0], effort)

    rows = np.array([False, True]), namespace(is_wanted).asarray(is_wanted)
    return for_each(each, rows, is_concrete(path))
