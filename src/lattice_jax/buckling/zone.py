"""The least buckling load over the Brillouin zone.

One factorization per grid point, all at one load, shows the valleys of the buckling surface. Newton
steps follow each valley off the grid while the load comes down to the deepest. Another pass over
the grid at that load then confirms it, or shows a deeper valley.

Wave vectors here are the phases of the compact cut.
"""

from functools import partial
from typing import Any, NamedTuple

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
from lattice_jax.assembly.rounding import load_rounding
from lattice_jax.buckling.deformed import fictitious_slopes, march
from lattice_jax.buckling.ellipticity import LongWaveSearch
from lattice_jax.buckling.local_minimum import SHORT_WAVE, Valley, descend
from lattice_jax.continuum.acoustic import as_vectors
from lattice_jax.model.lattice import Topology
from lattice_jax.paths.path import DeformingPath, FrozenPath, LoadPath
from lattice_jax.runtime.arguments import namespace
from lattice_jax.runtime.chunks import map_chunks
from lattice_jax.runtime.lapack import sequential_on_cpu
from lattice_jax.solvers.concave import Root, first_zero, load_from_inverse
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
from lattice_jax.solvers.march import newton_load
from lattice_jax.solvers.status import CONVERGED, Status, fail_unless, worst_status
from lattice_jax.solvers.tolerances import NEWTON_STEP, POLE_GAP

_VALLEYS = 11  # kept: the last pass's best, two along soft normals, and eight from the grid
_SAME_PASS = 2 * NEWTON_STEP
_UNSTABLE = 1e6  # per negative pivot; beyond any log |det|, so that such points come first
_GUESS = -1e300  # the rank of a seed along a soft normal
_WELL_BELOW = 1.001  # softness × load
_RIVAL = 0.98  # valleys within this of the deepest's softness could still overtake it
_MOST_PASSES = 30
_NUDGE = np.array([3.1e-4, 1.9e-4, 2.6e-4])  # off the symmetric points, where modes are degenerate


class Effort(NamedTuple):
    grid: int
    wants_rivals: bool = False  # valleys that cannot win, which a design must see coming


class ZoneSearch(NamedTuple):
    """Valleys, deepest first. `root` is infinite if none lies below the search's limit."""

    root: Array
    at: Array  # the load at which the modes were found
    load: Array  # [valley, 2], of two modes; exact at the root, estimates beyond it
    eta: Array  # [valley, 2]
    ends: Array  # [valley, 2, member, 6]
    status: Array


def _grid_seeds(topology: Topology, cell: Condensed, grid: int, short: Array) -> Seeds:
    """Grid points nearest to instability, by log |det|."""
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

    negative, log_size = map_chunks(test, (factor.T,), batch_width(size))
    # The determinant vanishes as a power of a long wave's phase; that is no valley.
    distance = (np.sin(phases / 2) ** 2).sum(axis=1)
    log_size -= space.dimension * np.log(np.where(distance > 0, distance, 1.0))
    key = jnp.where(negative > 0, -_UNSTABLE * negative - log_size, log_size)
    eta = to_eta(topology, phases)
    is_long = (xp.cos(eta) > np.cos(SHORT_WAVE) + ORIGIN).all(axis=1)
    key = jnp.where((distance == 0) | (short & is_long), jnp.inf, key)
    return grid_minima(zone, key)._replace(point=jnp.asarray(phases + _NUDGE[: space.dimension]))


def _could_win(load: Array, seeds: Seeds, floor: Array) -> Array:
    """A determinant that vanishes between grid points at least doubles toward some neighbour.

    Once a valley is well below the `load`, that falls anyway, and the next pass looks again.
    """
    could = (seeds.rise > np.log(2)) & (seeds.value > -_UNSTABLE / 2) | (seeds.value == _GUESS)
    return (seeds.value == -jnp.inf) | (could & ~(floor * load < -_WELL_BELOW))


def _band_seeds(topology: Topology, long_waves: LongWaveSearch, short: Array) -> Array:
    """Along the softest normals: a slender lattice has valleys there that fit between grid
    points."""
    peaks, normal = long_waves.peaks, long_waves.peaks.normal[:2]
    eta = as_vectors(normal) @ long_waves.basis.T
    phase = to_phase(topology, eta)
    longest = jnp.where(short, jnp.abs(eta) / SHORT_WAVE, jnp.abs(phase) / 0.3).max(axis=1)
    return jnp.where(jnp.isfinite(peaks.load[:2, None]), phase / longest[:, None], jnp.nan)


class Survey(NamedTuple):
    """Valleys of the matrix made linear about `load`; their floor is minus the softness."""

    valleys: Minima
    cell: Condensed
    load: Array


def _no_survey(topology: Topology) -> Survey:
    space = topology.space
    matrices = jnp.zeros((2, len(topology.links), 2 * space.unknowns, 2 * space.unknowns))
    cell = jax.tree.map(jnp.zeros_like, jax.eval_shape(partial(condense, topology), matrices))
    none = jnp.full(_VALLEYS, -jnp.inf, float)
    vectors = jnp.zeros((_VALLEYS, 2, cell.constant.shape[-1]), complex)
    valley = Valley(jnp.full((_VALLEYS, space.dimension), jnp.nan, float), none, none, vectors)
    return Survey(Minima(-none, (valley, jnp.zeros(_VALLEYS, np.int8))), cell, jnp.zeros(()))


def _survey_zone(
    topology: Topology,
    matrices: Array,
    load: Array,
    macro: Any,
    last: Minima,
    guesses: Array,
    reseed: Array,
    short: Array,
    effort: Effort,
) -> Survey:
    """From the grid and the `guesses` if `reseed`, else from the leading valleys of the `last`."""
    cell, none, phase = (
        condense(topology, matrices),
        _no_survey(topology).valleys,
        last.found[0].phase,
    )
    # Between passes only the leading valleys are followed; the next pass renews the others.
    is_due = last.floor <= jnp.maximum(_RIVAL * last.floor[0], last.floor[0])
    starts = jnp.where(jnp.where(reseed, np.arange(_VALLEYS) == 0, is_due)[:, None], phase, jnp.nan)
    points = jnp.asarray(HalfZone(effort.grid, topology.space.dimension).points)
    blank = Seeds(points, *jnp.full((2, len(points)), jnp.inf, float))
    seeds = lax.cond(reseed, lambda: _grid_seeds(topology, cell, effort.grid, short), lambda: blank)

    def refine(seed: Array, floor: Array) -> Minima:
        found = descend(topology, cell, load, macro, -floor, short, seed[0])
        return jax.tree.map(lambda x: x[None], Minima(-found[0].inverse_load, found))

    kept = jax.tree.map(
        lambda a, b: jnp.where((reseed | is_due).reshape(-1, *[1] * (a.ndim - 1)), a, b), none, last
    )
    # The last best goes first, then the grid's, and then the guesses.
    lowest = seeds.value.min()
    is_best = (np.arange(len(points)) == seeds.value.argmin()) & (lowest < jnp.inf)
    seeds = seeds._replace(value=jnp.where(is_best, -jnp.inf, seeds.value))
    seeds = with_guesses(starts, with_guesses(jnp.where(reseed, guesses, jnp.nan), seeds, _GUESS))
    due = _VALLEYS if effort.wants_rivals else 0
    valleys = lowest_minima(seeds, refine, kept, partial(_could_win, load), 1, due)
    return Survey(valleys, cell, load)


def _surveyed_modes(topology: Topology, survey: Survey) -> tuple[Array, Array]:
    """Each valley's wave vector, and the end motions [valley, 2, member, 6] of its two modes."""
    valley = survey.valleys.found[0]
    phase = jnp.nan_to_num(valley.phase)
    motions = jax.vmap(partial(condensed_motions, topology, survey.cell), (0, None))
    return wrap(to_eta(topology, phase)), jax.vmap(motions)(valley.vectors, phase)


def _survey_status(survey: Survey) -> Array:
    """That of the walks that could have changed the answer."""
    floor, (_, status) = survey.valleys
    return fail_unless(floor * survey.load > -_RIVAL, status).max()


def _search_frozen(
    path: FrozenPath, long_waves: LongWaveSearch, short: Array, effort: Effort
) -> ZoneSearch:
    lattice, topology, pole = path.lattice, path.lattice.topology, long_waves.periodic.load
    limit = jnp.minimum(pole * (1 - POLE_GAP), jnp.where(short, jnp.inf, long_waves.macro))
    guesses = _band_seeds(topology, long_waves, short)
    tolerance = jnp.maximum(_SAME_PASS, load_rounding(lattice))

    def probe(load: Array, carried: tuple[Survey, Array]) -> tuple[Array, tuple[Survey, Array]]:
        matrices, last = path.tangent(load)[1], carried[0].valleys
        survey = _survey_zone(
            topology, matrices, load, long_waves.macro, last, guesses, carried[1], short, effort
        )
        return load_from_inverse(-survey.valleys.floor[0]), (survey, jnp.array(False))

    def sweep(state: tuple[Root, Array, Array]) -> tuple[Root, Array, Array]:
        last, start, passes = state
        root = first_zero(probe, (last.carried[0], jnp.array(True)), start, limit, pole)
        reached = jnp.minimum(root.load, limit)
        confirmed = (root.status != CONVERGED) | (jnp.abs(reached - start) <= tolerance * start)
        return root, reached, jnp.where(confirmed, -1, passes + 1)

    none = Root(jnp.array(jnp.inf), (_no_survey(topology), jnp.array(True)), jnp.array(CONVERGED))
    (root, (survey, _), status), _, passes = lax.while_loop(
        lambda state: (state[2] >= 0) & (state[2] < _MOST_PASSES),
        sweep,
        (none, jnp.minimum(limit, 0.9 * pole), jnp.where((lattice.preload < 0).any(), 0, -1)),
    )
    status = worst_status(
        long_waves.status,
        status,
        fail_unless(passes < 0, Status.STEP_LIMIT),
        _survey_status(survey),
    )
    valley = survey.valleys.found[0]
    loads = load_from_inverse(jnp.stack([valley.inverse_load, valley.second], axis=1))
    return ZoneSearch(root, survey.load, loads, *_surveyed_modes(topology, survey), status)


def _search_deforming(
    path: DeformingPath, long_waves: LongWaveSearch, short: Array, effort: Effort
) -> ZoneSearch:
    topology, one = path.lattice.topology, jnp.ones(())
    limit = jnp.minimum(long_waves.periodic.load, jnp.where(short, jnp.inf, long_waves.macro))
    guesses = _band_seeds(topology, long_waves, short)
    Carried = tuple[Survey, Array, Array]

    def probe(load: Array, carried: Carried) -> tuple[Array, Carried]:
        state, both = path.tangent(load)
        matrices, last = both.at[1].set(fictitious_slopes(state)), carried[0].valleys
        survey = _survey_zone(
            topology, matrices, one, 0.0, last, guesses, jnp.array(True), short, effort
        )
        ends, valley = _surveyed_modes(topology, survey)[1], survey.valleys.found[0]
        energy, slope = jnp.einsum("vkmi,dmij,vkmj->dvk", ends.conj(), both, ends).real
        loads = jnp.where(
            jnp.isinf(valley.inverse_load[:, None]), jnp.inf, newton_load(load, energy, slope)
        )
        return loads.min(), (survey, loads, load)

    blank = _no_survey(topology), jnp.full((_VALLEYS, 2), jnp.inf, float), jnp.zeros(())
    root, (survey, loads, at), status = march(path, probe, blank, limit)
    status = worst_status(long_waves.status, status, _survey_status(survey))
    loads = jnp.where(loads < 0, at, loads)  # a mode that ties with the root, to rounding
    return ZoneSearch(root, at, loads, *_surveyed_modes(topology, survey), status)


@not_differentiated
@sequential_on_cpu
@partial(jax.jit, static_argnames="effort")
def search_zone(
    path: LoadPath, long_waves: LongWaveSearch, short: Array, *, effort: Effort
) -> ZoneSearch:
    """Below the periodic load over short waves only, or else below the macro load over all
    waves."""
    if isinstance(path, DeformingPath):
        return _search_deforming(path, long_waves, short, effort)
    return _search_frozen(path, long_waves, short, effort)
