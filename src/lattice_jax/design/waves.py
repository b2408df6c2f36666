"""Quantities of waves for a design: speeds and gaps."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lattice_jax.assembly.counts import wrap
from lattice_jax.continuum.homogenization import acoustic, homogenize
from lattice_jax.design.quantities import Quantity, Smooth, pytree, static
from lattice_jax.design.trial import Audit, Trial
from lattice_jax.errors import InputError
from lattice_jax.model.lattice import Lattice, loaded, nondimensional
from lattice_jax.model.materials import require_positive
from lattice_jax.runtime.arguments import real_scalar, whole_number
from lattice_jax.solvers.domains import half_zone
from lattice_jax.waves.dispersion import bands_at, frequencies
from lattice_jax.waves.gaps import SENSE, coarse_bands, edge_seeds, gap_edges, to_eta

_STENCIL = np.array([(i, j) for i in (0, -1, 1) for j in (0, -1, 1)], dtype=float)
_ZOOMS = 9


def _edge_waves(count: int, lattice: Lattice, coarse: Array, band: Array) -> tuple[Array, Array]:
    """Wave vectors and band numbers of the extremes on both sides of a gap, by a shrinking
    stencil."""
    seeds = edge_seeds(coarse, band)
    index, sense = (jnp.repeat(x, seeds.shape[1])[:, None] for x in (band + jnp.arange(2), SENSE))

    def zoom(level: Array, centre: Array) -> Array:
        trials = centre[:, None] + np.pi / coarse.shape[1] * 0.55**level * _STENCIL
        eta = wrap(to_eta(lattice.topology, trials.reshape(-1, 2)))
        omega = frequencies(count, lattice, eta, jnp.repeat(index, len(_STENCIL), axis=0))
        return trials[
            jnp.arange(len(trials)), jnp.argmin(sense * omega.reshape(len(trials), -1), axis=1)
        ]

    return wrap(
        to_eta(lattice.topology, lax.fori_loop(0, _ZOOMS, zoom, seeds.reshape(-1, 2)))
    ), index


@pytree
class WaveSpeed(Smooth):
    name: str = static()
    fast: bool = static()
    direction_deg: Any
    load: Any

    def of(self, lattice: Lattice, parameters: Any) -> Any:
        continuum = homogenize(lattice, self.load)
        tensor = acoustic(continuum.tensor, self.direction_deg * (np.pi / 180))
        speed2 = jnp.linalg.eigvalsh(tensor)[int(self.fast)] / continuum.density
        return jnp.where(
            continuum.cell_is_stable, jnp.sign(speed2) * jnp.sqrt(jnp.abs(speed2)), jnp.nan
        )


@pytree
class GapWidth(Quantity):
    name: str = static()
    relative: bool = static()
    count: int = static()
    around: Any  # None for the gap below band `count`
    load: Any

    def _band(self, coarse: Any) -> Any:
        """The band below the gap, from 0: the gap that leaves most room about the frequency."""
        if self.around is None:
            return self.count - 2
        tops, bottoms = coarse.max(axis=(0, 1))[:-1], coarse.min(axis=(0, 1))[1:]
        return jnp.argmax(jnp.minimum(self.around - tops, bottoms - self.around))

    def _width(self, lower: Any, upper: Any) -> Array:
        if self.around is None:
            lower, upper = lower[:, None], upper[None]
            return ((upper - lower) / ((upper + lower) / 2 if self.relative else 1.0)).ravel()
        room = jnp.concatenate([self.around - lower, upper - self.around])
        return 2 * room / (self.around if self.relative else 1.0)

    def branches(self, trial: Trial) -> Array:
        lattice, units = nondimensional(loaded(trial.lattice, self.load))
        fixed, phases = lax.stop_gradient(lattice), half_zone(trial.grid // 2)
        eta = to_eta(lattice.topology, phases)
        coarse = bands_at(lax.stop_gradient(trial.lattice), eta, self.count, self.load)
        band = self._band(coarse)
        # An extreme is stationary in its wave vector, which can therefore stay fixed.
        edges = (
            frequencies(self.count, lattice, *_edge_waves(self.count, fixed, coarse, band))
            * units.frequency
        )
        return self._width(*edges.reshape(2, -1))

    def value(self, audit: Audit) -> float:
        coarse = coarse_bands(audit.lattice, self.count, audit.grid // 2, self.load)
        gap = gap_edges(audit.lattice, self.load, coarse, int(self._band(coarse)) + 1)
        return float(self._width(np.array([gap.lower]), np.array([gap.upper])).min())


def gap_width(
    *,
    above_band: int | None = None,
    around: float | None = None,
    relative: bool = False,
    count: int = 8,
    load: float = 1.0,
) -> Quantity:
    """The width of a complete gap, negative while the bands overlap.

    Either the gap above band `above_band` (from 1), or the widest interval centred on the frequency
    `around` that lies between two of the lowest `count` bands. `relative` divides by its centre.
    """
    if (above_band is None) == (around is None):
        raise InputError("a gap needs either `above_band` or `around`")
    if above_band is None:
        require_positive(around=around)
        count, around = whole_number("count", count, 2, 100), real_scalar("around", around)
    else:
        count = whole_number("above_band", above_band, 1, 100) + 1
    return GapWidth(
        "gap_ratio" if relative else "gap_width", relative, count, around, real_scalar("load", load)
    )


def wave_speed(direction_deg: float = 0.0, branch: str = "slow", load: float = 1.0) -> Quantity:
    """The speed of long waves along a direction, on the "slow" or the "fast" acoustic branch."""
    if branch not in ("slow", "fast"):
        raise InputError(f"branch must be 'slow' or 'fast', not {branch!r}")
    direction = real_scalar("direction_deg", direction_deg)
    return WaveSpeed("wave_speed", branch == "fast", direction, real_scalar("load", load))
