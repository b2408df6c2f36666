"""The extremes of bands over the whole zone, and the complete gaps between them."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.optimize import minimize

from lattice_jax.assembly.counts import wrap
from lattice_jax.buckling.critical import checked_grid
from lattice_jax.errors import ConvergenceError
from lattice_jax.model.graph import compact_cut, unimodular_inverse
from lattice_jax.model.lattice import Lattice, Topology, loaded, nondimensional
from lattice_jax.runtime.arguments import real_scalar
from lattice_jax.solvers.domains import half_zone, lowest_minima
from lattice_jax.waves.dispersion import bands, frequencies

NARROWEST = 1e-6  # relative width; bands that come nearer are taken to touch
_SEEDS = 4
SENSE = np.array([-1.0, 1.0])  # makes both edges of a gap minima


class Gap(NamedTuple):
    """No wave has a frequency between `lower` and `upper`. Bands are counted from 1."""

    above_band: int
    lower: float
    upper: float
    lower_eta: tuple[float, float]
    upper_eta: tuple[float, float]


def to_eta(topology: Topology, phases: Any) -> Any:
    return phases @ unimodular_inverse(compact_cut(topology).reduction).T.astype(float)


def edge_seeds(coarse: Array, band: Array) -> Array:
    """[2, seed, 2]: phases of the grid's highest maxima of `band` (from 0) and the next's minima.

    `coarse` [row, column, count] holds the bands on `half_zone`, in the compact cut's phases.
    """
    grid = coarse.shape[1]
    keys = SENSE[:, None, None] * jnp.moveaxis(coarse, -1, 0)[band + jnp.arange(2)]
    where, found = jax.vmap(lambda key: lowest_minima(key, grid, _SEEDS))(keys)
    return jnp.asarray(half_zone(grid)).reshape(-1, 2)[jnp.where(found, where, where[:, :1])]


@partial(jax.jit, static_argnums=0)
def _one_band(count: int, lattice: Lattice, load: Array, band: Array, phase: Array) -> Array:
    lattice, units = nondimensional(loaded(lattice, load))
    eta = wrap(to_eta(lattice.topology, phase))
    return frequencies(count, lattice, eta[None], band.reshape(1, 1))[0, 0] * units.frequency


def _least(
    function: Callable[[np.ndarray], float], seeds: np.ndarray, step: float
) -> tuple[float, np.ndarray]:
    """By simplex search, which needs no gradient on a cone and follows a narrow ridge."""

    def search(start: np.ndarray, step: float, accuracy: float) -> tuple[float, np.ndarray]:
        simplex = start + step * np.array([[0, 0], [0.5, 0.1], [-0.1, 0.5]])
        options = {"initial_simplex": simplex, "xatol": accuracy, "fatol": np.inf, "maxfev": 2000}
        found = minimize(function, start, method="Nelder-Mead", options=options)
        return float(found.fun), found.x

    best = min(
        (search(seed, step, 1e-3) for seed in np.unique(seeds, axis=0)), key=lambda found: found[0]
    )
    # A simplex can collapse short of the end, so it starts afresh until that gains nothing.
    for _ in range(20):
        before, best = best[0], search(best[1], 1e-2, 1e-8)
        if before - best[0] <= 1e-9 * abs(before):
            return best
    raise ConvergenceError("the search for a band's edge did not converge")


def gap_edges(lattice: Lattice, load: Any, coarse: np.ndarray, above_band: int) -> Gap:
    """The top of one band and the bottom of the next, whether or not they overlap."""
    seeds, edges, etas = np.asarray(jax.jit(edge_seeds)(coarse, above_band - 1)), [], []
    for side, sense in enumerate(SENSE):

        def signed(phase: np.ndarray, side: int = side) -> float:
            return SENSE[side] * float(
                _one_band(coarse.shape[-1], lattice, load, np.int64(above_band - 1 + side), phase)
            )

        least, phase = _least(signed, seeds[side], 2 * np.pi / coarse.shape[1])
        # If the bands touch, the other edge is at the same place.
        seeds = np.concatenate([seeds, np.broadcast_to(phase, (2, 1, 2))], axis=1)
        edges.append(float(sense * least))
        etas.append(
            tuple(((to_eta(lattice.topology, phase) + np.pi) % (2 * np.pi) - np.pi).tolist())
        )
    return Gap(above_band, edges[0], edges[1], etas[0], etas[1])


def coarse_bands(lattice: Lattice, count: int, grid: int, load: Any) -> np.ndarray:
    return np.asarray(
        bands(lattice, to_eta(lattice.topology, half_zone(checked_grid(grid))), count, load)
    )


def open_gaps(omega: np.ndarray) -> list[tuple[int, float, float]]:
    """(band below, lower edge, upper edge) of the gaps among sampled bands [..., count]."""
    flat = omega.reshape(-1, omega.shape[-1])
    edges = zip(flat.max(axis=0).tolist(), flat.min(axis=0)[1:].tolist(), strict=False)
    return [
        (band, low, high)
        for band, (low, high) in enumerate(edges, 1)
        if high - low > NARROWEST * high > 0
    ]


def band_gaps(lattice: Lattice, count: int = 6, load: Any = 1.0, grid: int = 32) -> tuple[Gap, ...]:
    """The complete gaps between the lowest `count` bands, with edges refined off the grid."""
    load = real_scalar("load", load)
    coarse = coarse_bands(lattice, count, grid, load)
    # Refining only ever narrows a gap, so those that the grid closes need no more work.
    gaps = (gap_edges(lattice, load, coarse, band) for band, _, _ in open_gaps(coarse))
    return tuple(gap for gap in gaps if gap.upper - gap.lower > NARROWEST * gap.upper)
