"""The extremes of bands over the whole zone, and the complete gaps between them."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lattice_jax.analysis.buckling import checked_grid
from lattice_jax.analysis.dispersion import bands, frequencies
from lattice_jax.mechanics.bloch import wrap
from lattice_jax.model.graph import compact_cut, unimodular_inverse
from lattice_jax.model.lattice import Lattice, Topology, loaded, nondimensional
from lattice_jax.numerics.halfzone import half_zone, lowest_minima
from lattice_jax.numerics.tracing import raise_if_nan, real_scalar

NARROWEST = 1e-6  # relative width; bands that come nearer are taken to touch
_SEEDS = 4
_STENCIL = np.array([(i, j) for i in (0, -1, 1, -2, 2) for j in (0, -1, 1, -2, 2)]) / 2


class Gap(NamedTuple):
    """No wave has a frequency between `lower` and `upper`. Bands are counted from 1."""

    above_band: int
    lower: float
    upper: float
    lower_eta: tuple[float, float]
    upper_eta: tuple[float, float]


def to_eta(topology: Topology, phases: Any) -> Any:
    return phases @ unimodular_inverse(compact_cut(topology).reduction).T.astype(float)


def refine_gap(
    count: int, lattice: Lattice, coarse: Array, band: Array, levels: int
) -> tuple[Array, Array]:
    """Local maxima of `band` (from 0) and minima of the next: ω [2, seed] and eta [2, seed, 2].

    `coarse` [row, column, count] holds the bands on `half_zone`, in the compact cut's phases. The
    search is by stencil, since an extreme can sit on a cone, where there is no gradient.
    """
    grid, sense = coarse.shape[1], np.array([-1.0, 1.0])[:, None, None]
    index = band + jnp.arange(2)
    keys = sense * jnp.moveaxis(coarse, -1, 0)[index]
    where, found = jax.vmap(lambda key: lowest_minima(key, grid, _SEEDS))(keys)
    phases = jnp.asarray(half_zone(grid)).reshape(-1, 2)[jnp.where(found, where, where[:, :1])]
    lanes = jnp.repeat(index, _SEEDS * len(_STENCIL))

    def zoom(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        centre, reach, _ = state
        trials = centre[:, :, None] + reach[..., None, None] * _STENCIL
        eta = wrap(to_eta(lattice.topology, trials.reshape(-1, 2)))
        omega = frequencies(count, lattice, eta, lanes).reshape(trials.shape[:-1])
        best = jnp.argmin(sense * omega, axis=-1)
        step = jnp.asarray(_STENCIL)[best]
        shrink = jnp.where(jnp.abs(step).max(axis=-1) == 1, 0.9, 0.4)
        value = jnp.take_along_axis(omega, best[..., None], axis=-1)[..., 0]
        return centre + reach[..., None] * step, reach * shrink, value

    start = phases, jnp.full((2, _SEEDS), 2 * np.pi / grid), jnp.zeros((2, _SEEDS))
    phases, _, omega = lax.fori_loop(0, levels, zoom, start)
    return omega, wrap(to_eta(lattice.topology, phases))


@partial(jax.jit, static_argnums=0)
def _refined(
    count: int, lattice: Lattice, load: Array, coarse: Array, band: Array
) -> tuple[Array, Array]:
    lattice, units = nondimensional(loaded(lattice, load))
    omega, eta = refine_gap(count, lattice, coarse, band, 36)
    return omega * units.frequency, eta


def gap_edges(lattice: Lattice, load: Any, coarse: np.ndarray, above_band: int) -> Gap:
    """The top of one band and the bottom of the next, whether or not they overlap."""
    omega, eta = jax.device_get(_refined(coarse.shape[-1], lattice, load, coarse, above_band - 1))
    raise_if_nan(omega, "the search for band edges")
    top, bottom = omega[0].argmax(), omega[1].argmin()
    at_top, at_bottom = tuple(eta[0, top].tolist()), tuple(eta[1, bottom].tolist())
    return Gap(above_band, float(omega[0, top]), float(omega[1, bottom]), at_top, at_bottom)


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
