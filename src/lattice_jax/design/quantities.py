"""Numbers that a design can require, maximize or minimize."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lattice_jax.analysis.dispersion import frequencies
from lattice_jax.analysis.gaps import coarse_bands, gap_edges, refine_gap, to_eta
from lattice_jax.analysis.homogenization import Moduli, acoustic, engineering_moduli, homogenize
from lattice_jax.design.trial import Audit, Trial
from lattice_jax.errors import InputError, suggestion
from lattice_jax.mechanics.bloch import wrap
from lattice_jax.model.lattice import Lattice, density, loaded, nondimensional
from lattice_jax.model.materials import require_positive
from lattice_jax.numerics.halfzone import half_zone
from lattice_jax.numerics.tracing import real_scalar, whole_number

T = TypeVar("T")
LOADS = ("critical", "macro", "short_wave")
ANGLES = ("band_normal_deg", "band_inclination_deg", "band_mode_deg")
_POSITIVE = (*LOADS, "density", "young_x", "young_y", "shear_modulus", "bulk_modulus")
NAMES = (*LOADS, *ANGLES, "density", *Moduli._fields)


def static() -> Any:
    return dataclasses.field(metadata={"static": True})


@dataclass_transform(field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Goals are pytrees, so that changing a target does not recompile."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(cls))


class Quantity:
    """The least of some smooth branches."""

    name: str

    @property
    def is_positive(self) -> bool:
        return self.name in _POSITIVE

    def branches(self, trial: Trial) -> Array:
        raise NotImplementedError

    def value(self, audit: Audit) -> float:
        raise NotImplementedError


@pytree
class Load(Quantity):
    name: str = static()

    def branches(self, trial: Trial) -> Array:
        macro = [] if self.name == "short_wave" else [trial.bands[0]]
        waves = [] if self.name == "macro" else [trial.waves(self.name == "short_wave")]
        return jnp.concatenate(macro + waves)

    def value(self, audit: Audit) -> float:
        return getattr(audit.stability, self.name).multiplier


class _Smooth(Quantity):
    def of(self, lattice: Lattice, parameters: Any) -> Any:
        raise NotImplementedError

    def branches(self, trial: Trial) -> Array:
        value = jnp.asarray(self.of(trial.lattice, trial.parameters), dtype=float)
        if value.size != 1:
            raise InputError(
                f"the quantity {self.name} must be one number, not of shape {list(value.shape)}"
            )
        return value.reshape(1)

    def value(self, audit: Audit) -> float:
        return np.asarray(self.of(audit.lattice, audit.parameters), dtype=float).item()


@pytree
class Named(_Smooth):
    """The density, a modulus, or one of the design's parameters."""

    name: str = static()

    def of(self, lattice: Lattice, parameters: Any) -> Any:
        if self.name == "density":
            return density(lattice)
        if self.name in Moduli._fields:
            return getattr(engineering_moduli(lattice), self.name)
        known = list(parameters) if isinstance(parameters, Mapping) else []
        if self.name not in known:
            raise InputError(
                f"there is no quantity or parameter '{self.name}'; {suggestion(self.name, [*NAMES, *known])}"
            )
        return parameters[self.name]


@pytree
class Custom(_Smooth):
    name: str = static()
    function: Callable[[Lattice, Any], Any] = static()

    def of(self, lattice: Lattice, parameters: Any) -> Any:
        return self.function(lattice, parameters)


@pytree
class WaveSpeed(_Smooth):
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
        eta = wrap(jnp.asarray(to_eta(lattice.topology, phases.reshape(-1, 2))))
        index = jnp.tile(jnp.arange(self.count), len(eta))
        coarse = frequencies(self.count, fixed, jnp.repeat(eta, self.count, axis=0), index)
        coarse = coarse.reshape(*phases.shape[:2], self.count) * units.frequency
        band = self._band(coarse)
        # An extreme is stationary in its wave vector, which can therefore stay fixed.
        eta = refine_gap(self.count, fixed, coarse, band, 6)[1]
        index = jnp.repeat(band + jnp.arange(2), eta.shape[1])
        edges = frequencies(self.count, lattice, eta.reshape(-1, 2), index) * units.frequency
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


def as_quantity(quantity: str | Quantity | Callable[[Lattice, Any], Any]) -> Quantity:
    if isinstance(quantity, Quantity):
        return quantity
    if callable(quantity):
        return Custom(getattr(quantity, "__name__", "custom"), quantity)
    if quantity in ANGLES:
        raise InputError(
            f"{quantity} is a direction: it can be required, not maximized or minimized"
        )
    return Load(quantity) if quantity in LOADS else Named(quantity)
