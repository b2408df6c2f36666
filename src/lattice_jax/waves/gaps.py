"""The extremes of bands over the whole zone, and the complete gaps between them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lattice_jax.assembly.bloch import wrap
from lattice_jax.assembly.condensation import to_eta
from lattice_jax.model.lattice import Lattice
from lattice_jax.paths.follow import known_state
from lattice_jax.paths.state import State, in_own_units
from lattice_jax.paths.validation import dimension_of
from lattice_jax.runtime.arguments import Numeric
from lattice_jax.runtime.programs import program
from lattice_jax.solvers.global_search import (
    HalfZone,
    Minima,
    Seeds,
    checked_grid,
    could_undercut,
    grid_minima,
    lowest_minima,
    with_guesses,
)
from lattice_jax.solvers.nelder_mead import nelder_mead
from lattice_jax.solvers.status import checked_result, worst_status
from lattice_jax.waves.dispersion import bands_of, checked_count, frequencies, frequency_search

NARROWEST = 1e-6  # Two bands are taken to touch if their gap is relatively narrower than this.
# This many extremes are kept for each edge, so that a design can anticipate the next one.
_EXTREMES = 4
# A flat band lies on a rod's pole, where its frequency is known only to about a tenth of this.
_FLAT = 1e-7
# The accuracy of an edge's wave vector, and the relative accuracy of its frequency.
FINE = 1e-8, 1e-9
# This is enough for a design's steps. The frequency of a smooth edge is then good to 1e-6.
ROUGH = 2e-3, np.inf


class Gap(NamedTuple):
    """A complete band gap: a range of frequencies in which no wave propagates.

    Attributes:
        above_band: The band below the gap, counted from 1.
        lower: The angular frequency at the gap's lower edge.
        upper: That at its upper edge.
        lower_eta: The wave vector at which the band below reaches the lower edge.
        upper_eta: That at which the band above reaches the upper edge.
    """

    above_band: int
    lower: float
    upper: float
    lower_eta: tuple[float, ...]
    upper_eta: tuple[float, ...]


def open_gaps(omega: np.ndarray) -> list[tuple[int, float, float]]:
    """(band below, lower edge, upper edge) of the gaps among sampled bands [..., count]."""
    flat = omega.reshape(-1, omega.shape[-1])
    edges = zip(flat.max(axis=0).tolist(), flat.min(axis=0)[1:].tolist(), strict=False)
    return [
        (band, low, high)
        for band, (low, high) in enumerate(edges, 1)
        if high - low > NARROWEST * high > 0
    ]


def zone_bands(state: State, count: int, grid: int) -> tuple[Array, Array]:
    """Bands [point, count] on half of the compact cut's zone, and statuses."""
    return bands_of(
        state,
        to_eta(state.lattice.topology, HalfZone(grid, state.lattice.space.dimension).points),
        count,
    )


@program(3, 4)
def band_edges(
    state: State, coarse: Array, band: Array, grid: int, accuracy: tuple[float, float]
) -> tuple[Array, Array, Array]:
    """The highest maxima of `band`, counted from 0, and the lowest minima of the next band.

    They are refined from the `coarse` values of `zone_bands`. The results are the frequencies
    [edge, extreme], their wave vectors, and a status.
    """
    space = state.lattice.space
    state, units = in_own_units(state)
    count = coarse.shape[-1]
    members = state.members(count)
    topology = state.lattice.topology
    fixed, coarse = lax.stop_gradient((members, coarse / units.frequency))
    search = frequency_search(fixed, count)

    def edge(guess: Array, side: Array) -> tuple[Array, tuple[Array, Array]]:
        sense = 2.0 * side - 1  # With this sign, both edges are minima.

        def signed(phase: Array) -> Array:
            index = jnp.full((len(phase), 1), band + side)
            eta = wrap(to_eta(topology, phase))
            return sense * search(eta, index)[0][:, 0]

        def refine(starts: Array, _: Array) -> Minima:
            least, *found = nelder_mead(signed, starts, 2 * np.pi / grid, *accuracy)
            return Minima(least, tuple(found))

        def could_win(seeds: Seeds, best: Array) -> Array:
            return could_undercut(seeds, best, _FLAT) & (seeds.rise > _FLAT * jnp.abs(best))

        seeds = with_guesses(
            guess, grid_minima(HalfZone(grid, space.dimension).mesh, sense * coarse[:, band + side])
        )
        blank = jnp.zeros((_EXTREMES, space.dimension)), jnp.zeros(_EXTREMES, np.int8)
        none = Minima(jnp.full(_EXTREMES, jnp.inf, float), blank)
        least, (phase, status) = lowest_minima(seeds, refine, none, could_win, _EXTREMES)
        # If the bands touch, the other edge is at the same place.
        return phase[:1], (jnp.where(jnp.isinf(least)[:, None], phase[0], phase), status)

    phase, status = lax.scan(edge, jnp.full((1, space.dimension), jnp.nan, float), jnp.arange(2))[1]
    # An extreme is stationary in its wave vector, which can therefore stay fixed.
    eta = wrap(to_eta(topology, phase))
    index = jnp.repeat(band + jnp.arange(2), _EXTREMES)
    omega, found = frequencies(members, search, eta.reshape(len(index), -1), index[:, None])
    return omega.reshape(2, -1) * units.frequency, eta, worst_status(status.max(), found.max())


def coarse_bands(state: State, count: int, grid: int) -> np.ndarray:
    return np.asarray(checked_result(*zone_bands(state, count, grid), "the search for frequencies"))


def gap_edges(state: State, coarse: np.ndarray, grid: int, above_band: int) -> Gap:
    """The top of one band and the bottom of the next, whether or not they overlap."""
    omega, eta, status = jax.device_get(band_edges(state, coarse, above_band - 1, grid, FINE))
    lower, upper = checked_result(omega[:, 0].tolist(), status, "the search for a band's edge")
    return Gap(above_band, lower, upper, tuple(eta[0, 0].tolist()), tuple(eta[1, 0].tolist()))


def gap_grid(scan_grid: int, dimension: int) -> int:
    """The grid for `band_gaps` that goes with a scan. Edges are refined, so it need not be fine."""
    return int(np.clip(scan_grid, *((16, 64) if dimension == 2 else (8, 16))))


def band_gaps(
    lattice: Lattice, count: int = 6, load: Numeric = 1.0, grid: int | None = None
) -> tuple[Gap, ...]:
    """The complete band gaps among the lowest bands, over the whole Brillouin zone.

    Args:
        lattice: The unit cell, with its load.
        count: The number of bands, from the lowest up.
        load: The load multiplier at which the lattice is analysed.
        grid: Points along each axis of the zone; by default 32 in the plane and 12 in space. The
            edges of the gaps are then refined between the points.

    Returns:
        A tuple with one `Gap` for each gap, in ascending order.

    >>> [gap.above_band for gap in lj.band_gaps(lj.rhombic_grid(90, 30, 30, kappa=0.5), load=0.0)]
    [3]
    """
    state = known_state(lattice, load, "band_gaps")
    grid = checked_grid(grid, dimension_of(lattice), (32, 12))
    coarse = coarse_bands(state, checked_count(lattice, count), grid)
    # Refining only ever narrows a gap, so those that the grid closes need no more work.
    gaps = (gap_edges(state, coarse, grid, band) for band, _, _ in open_gaps(coarse))
    return tuple(gap for gap in gaps if gap.upper - gap.lower > NARROWEST * gap.upper)
