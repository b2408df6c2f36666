"""Quantities of waves for a design: speeds and gaps."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from lattice_jax.continuum.homogenization import acoustic, homogenize
from lattice_jax.design.quantities import Quantity, Smooth
from lattice_jax.design.trial import Audit, Trial
from lattice_jax.errors import InputError
from lattice_jax.model.checks import require_positive
from lattice_jax.model.lattice import Lattice, require_plane
from lattice_jax.paths.follow import state_at
from lattice_jax.runtime.arguments import Numbers, Numeric, real_scalar, whole_number
from lattice_jax.runtime.pytrees import pytree, static
from lattice_jax.solvers.status import nan_if_failed, worst_status
from lattice_jax.waves.gaps import ROUGH, band_edges, coarse_bands, gap_edges, zone_bands


@pytree
class WaveSpeed(Smooth):
    name: str = static()
    fast: bool = static()
    direction_deg: Array
    load: Array

    def of(self, lattice: Lattice, parameters: PyTree) -> Array:
        require_plane(lattice, "wave_speed")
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
    around: (
        np.ndarray | None
    )  # The frequency to centre on, or None for the gap below band number `count`.
    load: Array

    def _band(self, coarse: Numbers) -> Numeric:
        """The band below the gap, counted from 0. With `around`, it is the gap with most room."""
        if self.around is None:
            return self.count - 2
        tops, bottoms = coarse.max(axis=0)[:-1], coarse.min(axis=0)[1:]
        return jnp.argmax(jnp.minimum(self.around - tops, bottoms - self.around))

    def _width(self, lower: Numbers, upper: Numbers) -> Array:
        if self.around is None:
            lower = lower[:, None]
            upper = upper[None]
            return ((upper - lower) / ((upper + lower) / 2 if self.relative else 1.0)).ravel()
        room = jnp.concatenate([self.around - lower, upper - self.around])
        return 2 * room / (self.around if self.relative else 1.0)

    def branches(self, trial: Trial) -> Array:
        state, status = state_at(trial.lattice, self.load)
        grid = max(trial.grid // 2, 4)
        coarse, sampled = zone_bands(lax.stop_gradient(state), self.count, grid)
        edges, _, refined = band_edges(state, coarse, self._band(coarse), grid, ROUGH)
        return nan_if_failed(self._width(*edges), worst_status(status, sampled.max(), refined))

    def value(self, audit: Audit) -> float:
        state = state_at(audit.lattice, self.load)[0]
        grid = audit.grid // 2
        coarse = coarse_bands(state, self.count, grid)
        gap = gap_edges(state, coarse, grid, int(self._band(coarse)) + 1)
        return float(self._width(np.array([gap.lower]), np.array([gap.upper])).min())


def gap_width(
    *,
    above_band: int | None = None,
    around: float | None = None,
    relative: bool = False,
    count: int = 8,
    load: float = 1.0,
) -> Quantity:
    """The width of a complete band gap, as a quantity for a design.

    It is negative while the bands overlap. Give either `above_band` or `around`.

    Args:
        above_band: The gap above this band, counted from 1.
        around: The widest interval without waves that is centred on this angular frequency.
        relative: Whether to divide the width by the frequency at the gap's centre.
        count: With `around`, the number of bands among which the gap is sought.
        load: The load multiplier at which the lattice is analysed.

    Returns:
        A quantity for `require`, `maximize`, `minimize` or `front`.

    >>> goal = lj.maximize(lj.gap_width(above_band=3, relative=True))
    >>> goal.quantity.name
    'gap_ratio'
    """
    if (above_band is None) == (around is None):
        raise InputError("a gap needs either `above_band` or `around`")
    if around is not None:
        require_positive(around=around)
        count = whole_number("count", count, 2, 100)
        around = real_scalar("around", around)
    else:
        count = whole_number("above_band", above_band, 1, 100) + 1
    return GapWidth(
        "gap_ratio" if relative else "gap_width", relative, count, around, real_scalar("load", load)
    )


def wave_speed(direction_deg: float = 0.0, branch: str = "slow", load: float = 1.0) -> Quantity:
    """The speed of long waves in a plane lattice, as a quantity for a design.

    Args:
        direction_deg: The direction of travel, in degrees from x.
        branch: The "slow" or the "fast" acoustic branch.
        load: The load multiplier at which the lattice is analysed.

    Returns:
        A quantity for `require`, `maximize`, `minimize` or `front`.

    >>> build = lambda values: lj.rhombic_grid(**values)
    >>> goals = [lj.require(lj.wave_speed(0.0, "slow", load=0.0), 0.4)]
    >>> result = lj.optimize(build, {"kappa": 0.0}, {"kappa": (0, 1)}, goals)
    >>> round(result.outcomes[0].value, 3)
    0.4
    """
    if not isinstance(branch, str) or branch not in ("slow", "fast"):
        raise InputError(f"branch must be 'slow' or 'fast', not {branch!r}")
    direction = real_scalar("direction_deg", direction_deg)
    return WaveSpeed("wave_speed", branch == "fast", direction, real_scalar("load", load))
