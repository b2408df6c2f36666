"""Goals: what the optimizer is pulled by, and how the answer is judged.

A goal gives groups of terms. For a requirement every term should be at most zero; for an objective
the greatest term is minimized.
"""

from collections.abc import Callable
from math import isinf, nan
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lattice_jax.buckling.report import direction_text
from lattice_jax.continuum.acoustic import angle_between, as_vectors
from lattice_jax.design.quantities import ANGLES, Load, Quantity
from lattice_jax.design.trial import Audit, Trial
from lattice_jax.errors import InputError
from lattice_jax.model.geometry import off_line
from lattice_jax.model.lattice import Lattice, require_plane
from lattice_jax.runtime.arguments import Numbers
from lattice_jax.runtime.pytrees import pytree, static
from lattice_jax.solvers.tolerances import SAME_LOAD, TIE

ANGLE_TOLERANCE_DEG = 0.01
TOLERANCE = 1e-4
# The search aims this far inside an inequality, so that it holds strictly in the end.
INSIDE = 1e-8
_SYMMETRIC = 1e-11  # Loads that are this close are tied by symmetry, and differ only by rounding.
_LEAD = 1e-3  # The wanted band should precede the others by this share of the load, where it can.
_FAR = 2.0  # The value of a term if what it measures does not exist.

QuantityLike = str | Quantity | Callable[[Lattice, Any], Any]


class Outcome(NamedTuple):
    """The result of checking one goal.

    Attributes:
        goal: The goal, in words.
        value: The value that the design reaches.
        met: Whether the goal is met.
        miss: By how much it is missed, which is zero for an objective.
        unit: The unit of `miss`: "degrees" for a direction, and else "relative".
    """

    goal: str
    value: float
    met: bool
    miss: float
    unit: str = "relative"


class Goal:
    """One goal of a design. A new kind of goal defines `terms` and `check`."""

    def terms(self, trial: Trial) -> list[Array]:
        raise NotImplementedError

    def check(self, audit: Audit) -> Outcome:
        raise NotImplementedError

    def shortfall(self, outcome: Outcome) -> float:
        """How badly the goal fares, for finding its worst case. It is negative if met with room."""
        return outcome.miss

    def measured(self, terms: np.ndarray) -> tuple["Goal", Any]:
        """Scale the goal by its `terms` [point, term] over the first random sample.

        It returns the goal as it is to be checked, and factors that make the terms dimensionless.
        """
        return self, 1.0

    @property
    def loads(self) -> tuple[str, ...]:
        """The names of the quantities that it uses."""
        return ()

    @property
    def analyses(self) -> tuple[str, ...]:
        """The members of `Analyses` that its terms use, to be run by the shared kernels.

        One that is not named here still works, but is compiled together with the terms.
        """
        return ()


def _log_ratio(a: Array, b: Array, neither: float = _FAR) -> Array:
    """log(a / b) for loads that may be infinite."""
    ratio = jnp.log(jnp.where(jnp.isinf(a), 1.0, a) / jnp.where(jnp.isinf(b), 1.0, b))
    ratio = jnp.where(jnp.isinf(a), _FAR, jnp.where(jnp.isinf(b), -_FAR, ratio))
    return jnp.where(jnp.isinf(a) & jnp.isinf(b), neither, ratio)


def _least(branches: Array) -> Array:
    return branches[jnp.argmin(branches)][None]


def outcome_of(goal: str, value: float, miss: float) -> Outcome:
    miss = max(miss, 0.0) if miss == miss else np.inf
    return Outcome(goal, value, miss <= TOLERANCE, float(miss))


def statement(name: str, low: Numbers | None, high: Numbers | None) -> str:
    if low is not None and low == high:
        return f"{name} = {float(low):g}"
    sides = [
        f"{sign} {float(bound):g}"
        for sign, bound in ((">=", low), ("<=", high))
        if bound is not None
    ]
    return f"{name} {' and '.join(sides)}"


@pytree
class Objective(Goal):
    quantity: Quantity
    greatest: bool = static()
    weight: Array

    @property
    def loads(self) -> tuple[str, ...]:
        return (self.quantity.name,)

    @property
    def analyses(self) -> tuple[str, ...]:
        return self.quantity.analyses

    def terms(self, trial: Trial) -> list[Array]:
        branches = self.quantity.branches(trial)
        if self.quantity.is_positive:
            branches = jnp.log(jnp.minimum(branches, 1e30))
        return [-branches if self.greatest else _least(branches)]

    def measured(self, terms: np.ndarray) -> tuple[Goal, Any]:
        has_units = len(terms) and not self.quantity.is_positive
        return self, self.weight / ((terms.max(axis=1).std() if has_units else 1.0) or 1.0)

    def shortfall(self, outcome: Outcome) -> float:
        return -outcome.value if self.greatest else outcome.value

    def outcome(self, value: float) -> Outcome:
        verb = "maximize" if self.greatest else "minimize"
        return Outcome(f"{verb} {self.quantity.name}", value, True, 0.0)

    def check(self, audit: Audit) -> Outcome:
        return self.outcome(self.quantity.value(audit))


@pytree
class Requirement(Goal):
    quantity: Quantity
    low: Any
    high: Array | None

    @property
    def loads(self) -> tuple[str, ...]:
        return (self.quantity.name,)

    @property
    def analyses(self) -> tuple[str, ...]:
        return self.quantity.analyses

    def _excess(self, value: Array, bound: Array) -> Array:
        if self.quantity.is_positive:
            return jnp.where(bound > 0, _log_ratio(value, jnp.where(bound > 0, bound, 1.0)), _FAR)
        return (value - bound) / jnp.where(bound == 0, 1.0, jnp.abs(bound))

    def terms(self, trial: Trial) -> list[Array]:
        branches = self.quantity.branches(trial)
        terms = [] if self.low is None else [-self._excess(branches, self.low)]
        terms += [] if self.high is None else [self._excess(_least(branches), self.high)]
        return [jnp.concatenate(terms) + INSIDE]

    def measured(self, terms: np.ndarray) -> tuple[Goal, Any]:
        """A bound of zero has no size, so the quantity's usual size stands in for it."""
        is_upper = (np.arange(terms.shape[1]) == terms.shape[1] - 1) & (self.high is not None)
        is_raw = np.where(is_upper, self.high == 0, self.low == 0) & (not self.quantity.is_positive)
        if not (is_raw.any() and len(terms)):
            return self, 1.0
        sides = is_upper if self.high == 0 else is_raw
        sizes = np.abs(terms[:, sides].max(axis=1) - INSIDE)
        size = max(np.median(sizes) or sizes.max(), self.quantity.rounding) or 1.0
        sized = _Sized(self.quantity, self.low, self.high, size)
        return sized, np.where(is_raw, 1 / size, 1.0)

    def _zero_size(self, value: float) -> float:
        return abs(value) or 1.0

    def _miss(self, value: float) -> float:
        sides = [
            (sign, float(bound))
            for sign, bound in ((-1, self.low), (1, self.high))
            if bound is not None
        ]
        return max(
            sign * (value - bound) / (abs(bound) or self._zero_size(min(value, 1e300)))
            for sign, bound in sides
        )

    def shortfall(self, outcome: Outcome) -> float:
        return outcome.miss or self._miss(outcome.value)

    def outcome(self, value: float) -> Outcome:
        goal = statement(self.quantity.name, self.low, self.high)
        return outcome_of(goal, value, self._miss(value))

    def check(self, audit: Audit) -> Outcome:
        return self.outcome(self.quantity.value(audit))


@pytree
class _Sized(Requirement):
    size: float

    def _zero_size(self, value: float) -> float:
        return self.size


def _steered(loads: Array, distance: Array, misses: Array) -> list[Array]:
    """The terms that steer a band toward a target direction.

    The first band's direction jumps when another band takes over. So the band that is nearest to
    the target is steered, and is also asked to form first.
    """
    cost = distance + 0.5 * _log_ratio(loads, loads[0])
    chosen = jnp.argmin(jnp.where(jnp.isinf(loads), jnp.inf, cost))
    lag = _log_ratio(loads[chosen], loads, neither=-_FAR)
    # Bands that symmetry ties stay tied, and are both first.
    lead = jnp.where(jnp.abs(lag) < _SYMMETRIC, -_FAR, 0.5 * (lag + _LEAD))
    return [jnp.where(jnp.isinf(loads[0]), _FAR, misses[chosen]), lead]


@pytree
class BandAngle(Goal):
    name: str = static()
    low: Numbers
    high: Numbers
    analyses = ("bands",)

    def _miss(self, angle_deg: Any) -> tuple[Any, Any]:
        """Signed distance from the range's middle, and the range's half width, in degrees."""
        return angle_between(angle_deg, (self.low + self.high) / 2, 180.0), (
            self.high - self.low
        ) / 2

    def terms(self, trial: Trial) -> list[Array]:
        require_plane(trial.lattice, f"{self.name}, unlike band_normal,")
        loads, normal, mode = trial.bands
        angle = dict(zip(ANGLES, (normal, normal + np.pi / 2, mode), strict=True))[self.name]
        away, half = (jnp.radians(x) for x in self._miss(jnp.degrees(angle)))
        return _steered(loads, jnp.abs(away), jnp.stack([away, -away], axis=1) - half)

    def check(self, audit: Audit) -> Outcome:
        goal = statement(self.name, self.low, self.high)
        macro = audit.stability.macro
        if macro.every_direction or not macro.bands:
            return Outcome(goal, nan, False, np.inf, "degrees")
        angles = np.array([getattr(band, self.name.removeprefix("band_")) for band in macro.bands])
        away, half = self._miss(angles)
        best = np.abs(away).argmin()
        miss = max(float(abs(away[best]) - half), 0.0)
        return Outcome(goal, float(angles[best]), miss <= ANGLE_TOLERANCE_DEG, miss, "degrees")


@pytree
class BandNormal(Goal):
    target: Numbers
    analyses = ("bands",)

    def terms(self, trial: Trial) -> list[Array]:
        if len(self.target) != trial.lattice.space.dimension:
            raise InputError(
                f"band_normal needs {trial.lattice.space.dimension} components for this cell"
            )
        loads = trial.bands[0]
        normals = as_vectors(trial.bands[1])
        cos = normals @ self.target
        # Twice the tangent of half the angle, which keeps its slope up to a right angle.
        across = (normals - cos[:, None] * self.target) * (
            jnp.where(cos < 0, -2, 2) / (1 + abs(cos))
        )[:, None]
        distance = jnp.linalg.norm(lax.stop_gradient(across), axis=1)
        return _steered(loads, distance, jnp.hstack([across, -across]))

    def check(self, audit: Audit) -> Outcome:
        goal = f"band_normal = {direction_text(self.target)}"
        macro = audit.stability.macro
        if macro.every_direction or not macro.bands:
            return Outcome(goal, nan, False, np.inf, "degrees")
        sines = off_line(np.array([band.normal for band in macro.bands]), np.asarray(self.target))
        miss = float(np.degrees(np.arcsin(min(sines.min(), 1.0))))
        return Outcome(goal, miss, miss <= ANGLE_TOLERANCE_DEG, miss, "degrees")


@pytree
class First(Goal):
    kind: str = static()
    margin: Numbers

    @property
    def loads(self) -> tuple[str, ...]:
        return ("critical",) if self.kind == "micro" else ("critical", "short_wave")

    @property
    def analyses(self) -> tuple[str, ...]:
        always = "bands", "waves", "other_ends"
        return always if self.kind == "micro" else (*always, "short_waves")

    def terms(self, trial: Trial) -> list[Array]:
        bands = Load("macro").branches(trial)
        waves = trial.waves(False)
        lead = jnp.log1p(self.margin) + INSIDE
        # The path of a cell that deforms must not end first.
        ends = _log_ratio(_least(waves) if self.kind == "micro" else bands[0], trial.other_ends)
        ends += TOLERANCE
        if self.kind == "micro":
            return [jnp.concatenate([_log_ratio(_least(waves), bands) + lead, ends])]
        # Long waves tend to the macro load, so they count only once they are below it.
        earlier = _log_ratio(bands[0], _least(waves))
        earlier = jnp.where(
            earlier > SAME_LOAD, earlier + (TOLERANCE if self.kind == "macro" else 0.0), -_FAR
        )
        short = trial.waves(True)
        if self.kind == "macro":
            return [jnp.concatenate([_log_ratio(bands[0], short) + lead, earlier, ends])]
        return [
            jnp.concatenate(
                [_log_ratio(bands[0], short), _log_ratio(_least(short), bands), earlier, ends]
            )
        ]

    def shortfall(self, outcome: Outcome) -> float:
        margin = 0.0 if self.kind == "both" else float(self.margin)
        return outcome.miss or 1 + margin - outcome.value

    def check(self, audit: Audit) -> Outcome:
        report = audit.stability
        wanted = 1 + float(self.margin)
        critical, macro, short = (
            x.multiplier for x in (report.critical, report.macro, report.short_wave)
        )
        if report.critical.kind in ("limit", "strain"):
            return Outcome(f"{self.kind} first, before the path ends", nan, False, np.inf)
        if self.kind == "micro":
            ratio = macro / critical
            return outcome_of(
                f"micro first: macro / critical >= {wanted:g}", ratio, 1 - ratio / wanted
            )
        if self.kind == "both":
            ratio = max(macro, short) / critical
            return outcome_of(
                "macro and micro at once: greatest / least load = 1", ratio, ratio - 1
            )
        ratio = short / macro
        outcome = outcome_of(
            f"macro first: short_wave / macro >= {wanted:g}", ratio, 1 - ratio / wanted
        )
        if outcome.met and report.critical.kind != "macro":
            return Outcome(
                "macro first: critical / macro = 1", critical / macro, False, 1 - critical / macro
            )
        return outcome


@pytree
class SingleBand(Goal):
    margin: Numbers
    analyses = ("bands", "band_spread")

    def terms(self, trial: Trial) -> list[Array]:
        loads = trial.bands[0]
        lag = jnp.where(trial.band_spread < TIE, 0.0, _log_ratio(loads[0], loads[1:]))
        return [lag + jnp.log1p(self.margin) + INSIDE]

    def shortfall(self, outcome: Outcome) -> float:
        return outcome.miss or 1 + float(self.margin) - outcome.value

    def check(self, audit: Audit) -> Outcome:
        macro = audit.stability.macro.multiplier
        wanted = 1 + float(self.margin)
        ratio = nan if isinf(macro) else audit.second_band / macro
        return outcome_of(
            f"single band: next band / macro >= {wanted:g}", ratio, 1 - ratio / wanted
        )
