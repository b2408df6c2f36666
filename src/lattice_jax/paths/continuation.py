"""The equilibrium path of a cell, from rest to its first critical point, by continuation.

The load is the parameter. Each step has a tangent predictor and a Newton corrector (Allgower and
Georg 1990). It stops short of where any stability margin is due to vanish. It is accepted only if
Newton's method stays among stable configurations, and moves no further than the rates at both ends
allow. So the steps close in on a bifurcation or a limit point, and shrink to pass a sharp bend.
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lattice_jax.assembly.constraints import mean_strain
from lattice_jax.assembly.rounding import contrast
from lattice_jax.elements.deformed import rod_layout
from lattice_jax.model.lattice import Lattice
from lattice_jax.paths.equilibrium import Configuration, EquilibriumPoint, periodic_cell
from lattice_jax.paths.margins import MODES, SINGULAR, STRAINED, Forecast, forecast, no_forecast
from lattice_jax.paths.solution import Solution, solve_at
from lattice_jax.runtime.arguments import namespace
from lattice_jax.runtime.loops import iterate, with_row
from lattice_jax.runtime.programs import kernel
from lattice_jax.runtime.pytrees import choose
from lattice_jax.solvers.implicit import search
from lattice_jax.solvers.status import Status, fail_unless, worst_status
from lattice_jax.solvers.tolerances import EPSILON, TIE

_MOST_STEPS = 256
_MOST_ATTEMPTS = 4 * _MOST_STEPS
_APPROACH = 0.9  # A step covers at most this share of the way to a singular stiffness.
_MOST_ROTATION, _MOST_STRAIN = 0.15, 0.05  # These limit the predictor of one step.
_MOST_GROWTH = 4.0  # A step is at most this many times as long as the last.
_MOST_LEAP = 1.5  # The corrector may exceed those limits, and what the rates allow, by this factor.
# The continuation ends this near to a critical point, relatively, and the rest is extrapolated. It
# goes nearer to a limit point, where the configuration varies as the square root of the distance.
_AT_BIFURCATION, _AT_LIMIT_POINT, _AT_STRAIN = 1e-6, 1e-10, 1e-7
_SHORTEST_STEP = 1e-13  # Below this share of the load, the continuation is stuck.
_NEAR_ENOUGH = 1e-4  # If it is stuck this near to a critical point, that point is the path's end.
# The forecast distance to a singular stiffness falls by some amount for each unit of load. That
# `approach_rate` is 1 before a bifurcation and 2 before a limit point, and this tells them apart.
_LIMIT_POINT_RATE = 1.4
_STRAINED_MODE = 1e-4  # A critical mode with this share of mean strain is a snap of the whole cell.
# The path has a sharp bend where the tangent compliance over the secant one peaks above the first
# number, and then falls to the second's share of that peak.
_SHARP, _PASSED = 5.0, 0.6
_MOST_TRUNCATION = 1e-4


class Ending(enum.IntEnum):
    """Why the path ends."""

    OPEN = 0  # There is no load, or the path was not followed to its end.
    PERIODIC = 1  # The cell bifurcates with its own period.
    LIMIT = 2  # The cell reaches a limit point, and snaps.
    STRAIN = 3  # The mean strain reaches `max_strain`.


class Continuation(NamedTuple):
    """The accepted steps along the path, and how it ends."""

    loads: Array  # [step], ascending. Unused places are infinite.
    configurations: Configuration  # With a first axis of steps.
    last: Array  # The number of the last step.
    forecast: Forecast  # From the last step.
    ending: Array
    bend: Array  # The load at the first sharp bend, or infinity.
    status: Array

    @property
    def reached(self) -> Array:
        return self.loads[self.last]

    @property
    def ends(self) -> Array:
        """The load at which each margin vanishes. Only the least is exact."""
        return self.reached + self.forecast.distances

    @property
    def is_tied(self) -> Array:
        ends = namespace(self).sort(self.ends)
        return ends[1] < ends[0] * (1 + TIE)

    def guess(self, load: Array) -> Configuration:
        """Interpolate between two steps, linearly, since a spline could overshoot in a bend."""
        xp = namespace(self, load)
        after = xp.minimum((self.loads < load).sum(), self.last)
        before = xp.maximum(after - 1, 0)
        low, high = self.loads[before], self.loads[after]
        share = xp.where(high > low, (load - low) / (high - low), 0.0)
        return jax.tree.map(
            lambda x: x[before] + share * (x[after] - x[before]), self.configurations
        )


class _BendDetector(NamedTuple):
    peak: Array  # The greatest tangent compliance over the secant one so far.
    peak_load: Array
    bend: Array  # The load at the first sharp bend, or infinity.

    def updated(self, load: Array, point: EquilibriumPoint) -> "_BendDetector":
        ratio = load * jnp.linalg.norm(point.rate.free) / jnp.linalg.norm(point.configuration.free)
        has_bent = (self.peak > _SHARP) & (ratio < _PASSED * self.peak) & jnp.isinf(self.bend)
        peak, peak_load = choose(ratio > self.peak, (ratio, load), (self.peak, self.peak_load))
        return _BendDetector(peak, peak_load, jnp.where(has_bent, self.peak_load, self.bend))


class _Step(NamedTuple):
    """The last step that was accepted, and the load to try next."""

    number: Array
    load: Array
    point: EquilibriumPoint
    forecast: Forecast
    approach_rate: Array
    bends: _BendDetector
    trial: Array
    arrived: Array
    guess: Configuration  # The predictor at the trial.


class _Progress(NamedTuple):
    step: _Step
    loads: Array
    configurations: Configuration
    has_started: Array


def _longest_step(lattice: Lattice, rate: Configuration) -> Array:
    """The step in load at which the predictor reaches its limit of rotation or of strain."""
    space = lattice.space
    rod = rod_layout(lattice.space)
    is_rotation = np.tile(~space.is_translation, len(lattice.nodes))[space.dimension :]
    rotations = jnp.append(
        rate.free[: -space.strains][is_rotation], rate.inner.at[:, rod.bubbles : rod.inner].set(0)
    )
    strain = jnp.abs(mean_strain(space, rate.free)).max()
    return jnp.minimum(
        _MOST_ROTATION / jnp.abs(rotations).max(),
        jnp.minimum(_MOST_STRAIN, lattice.max_strain) / strain,
    )


def _accepted(
    lattice: Lattice, old: _Step, point: EquilibriumPoint, ahead: Forecast, until: Array
) -> _Step:
    """The step to the equilibrium at `old.trial`, with the next trial."""
    load = old.trial
    length = old.trial - old.load
    to_singular = ahead.distances[SINGULAR].min()
    to_strain = ahead.distances[STRAINED].min()
    rate = (old.forecast.distances[SINGULAR].min() - to_singular) / length
    rate = jnp.nan_to_num(rate, nan=1, posinf=1, neginf=1)
    # Very unequal stiffnesses leave a small eigenvalue fewer digits, so the path ends sooner.
    near = jnp.clip(100 * EPSILON * contrast(lattice), _AT_BIFURCATION, _NEAR_ENOUGH)
    near *= jnp.where(rate > _LIMIT_POINT_RATE, _AT_LIMIT_POINT / _AT_BIFURCATION, 1.0)
    is_within = to_strain >= -_AT_STRAIN * load
    arrived = is_within & ((to_singular < near * load) | (to_strain < _AT_STRAIN * load))
    advance = jnp.minimum(_APPROACH * to_singular / jnp.clip(rate, 1, 2), to_strain)
    advance = jnp.minimum(advance, _longest_step(lattice, point.rate))
    advance = jnp.minimum(advance, jnp.where(length > 0, _MOST_GROWTH * length, jnp.inf))
    trial = jnp.minimum(load + jnp.maximum(advance, -_APPROACH * jnp.abs(length)), until)
    arrived |= (is_within & (load >= until)) | jnp.isinf(trial)
    # A step back, after one that overshot `max_strain`, replaces that one.
    number = jnp.where(length >= 0, old.number + 1, old.number)
    bends = old.bends.updated(load, point)
    return _Step(number, load, point, ahead, rate, bends, trial, arrived, old.guess)


@kernel()
def _next_step(lattice: Lattice, old: _Step, solution: Solution, until: Array) -> _Step:
    """Accept the `solution` at the trial, or else keep the old step and halve the way there."""
    before, rate = old.point
    length = old.trial - old.load
    point = solution.point
    ahead = forecast(lattice, solution)
    change = point.configuration.plus(before, -1.0)
    # A longer move than the rates at both ends explain is a jump to another branch.
    fastest = jnp.maximum(*(jnp.linalg.norm(x.free) for x in (rate, point.rate)))
    allowed = _MOST_LEAP * jnp.abs(length) * fastest + _AT_LIMIT_POINT
    is_continuous = jnp.linalg.norm(change.free) <= allowed
    is_continuous &= _longest_step(lattice, change) >= 1 / _MOST_LEAP
    step = choose(
        ahead.is_stable & is_continuous,
        _accepted(lattice, old, point, ahead, until),
        old._replace(trial=old.load + length / 2),
    )
    guess = step.point.configuration.plus(step.point.rate, step.trial - step.load)
    grading = periodic_cell(lattice).members(step.trial, guess).needed_grading()
    return step._replace(guess=guess._replace(grading=grading))


def _ending(lattice: Lattice, step: _Step) -> tuple[Forecast, Array]:
    """The last forecast, corrected by the rate of approach, and the kind of the path's end."""
    # The rate is as low as one half where a rod is about to buckle in two planes at once, since
    # its determinant then has a double root.
    xp = namespace(step)
    distances = step.forecast.distances
    is_singular = np.arange(len(distances)) < SINGULAR.stop
    distances = distances / xp.where(is_singular, xp.clip(step.approach_rate, 0.5, 2), 1.0)
    first = xp.argmin(distances)
    strain = step.forecast.watched.modes[-lattice.space.strains :, 0]
    is_limit = (step.approach_rate > _LIMIT_POINT_RATE) | (abs(strain).max() > _STRAINED_MODE)
    ending = xp.select(
        [~(distances[first] < _NEAR_ENOUGH * step.load), first > MODES, (first < MODES) & is_limit],
        [Ending.OPEN, Ending.STRAIN, Ending.LIMIT],
        Ending.PERIODIC,
    )
    return step.forecast._replace(distances=distances), ending


@search("remember")
def continue_from_rest(
    lattice: Lattice, until: Any, *, remember: Callable[[Any, Solution], None] | None = None
) -> Continuation:
    """Follow a lattice, in its own units, to the end of its path or to the multiplier `until`.

    On the host it can `remember` the solution at the load of each step.
    """
    xp = namespace(lattice, until)

    def advance(now: _Progress) -> _Progress:
        solution = solve_at(lattice, now.step.trial, now.step.guess)
        step = _next_step(lattice, now.step, solution, until)
        if remember and step.load == now.step.trial:
            remember(step.load, solution)
        loads, configurations = jax.tree.map(
            lambda table, row: with_row(table, step.number, row),
            (now.loads, now.configurations),
            (step.load, step.point.configuration),
        )
        return _Progress(step, loads, configurations, xp.array(True))

    def goes_on(now: _Progress) -> Array:
        step = now.step
        can_move = ~now.has_started | (abs(step.trial - step.load) > _SHORTEST_STEP * step.load)
        return ~step.arrived & can_move & (step.number < _MOST_STEPS - 1)

    # The first attempt is at zero load, and finds the rate and the forecast there.
    rest = periodic_cell(lattice).at_rest()
    zero = xp.zeros(())
    no = xp.array(False)
    point = EquilibriumPoint(rest, rest)
    never = xp.full((), np.inf, float)
    bends = _BendDetector(zero, zero, never)
    number = xp.array(-1, int)
    start = _Step(number, zero, point, no_forecast(lattice), zero, bends, zero, no, rest)
    table = jax.tree.map(lambda x: xp.broadcast_to(x, (_MOST_STEPS, *x.shape)), rest)
    first = _Progress(start, xp.full(_MOST_STEPS, never), table, no)
    step, loads, configurations, _ = iterate(advance, first, goes_on, _MOST_ATTEMPTS, xp is np)
    ahead, ending = _ending(lattice, step)
    status = worst_status(
        fail_unless(step.arrived | (ending != Ending.OPEN), Status.STEP_LIMIT),
        fail_unless(ahead.truncation <= _MOST_TRUNCATION, Status.UNRESOLVED),
        fail_unless(step.number >= 0, Status.MECHANISM),
    )
    # If even the first attempt failed, its number of -1 has written into the last place.
    loads = with_row(with_row(loads, 0, 0.0), -1, xp.where(step.number < 0, never, loads[-1]))
    last = xp.maximum(step.number, 0)
    return Continuation(loads, configurations, last, ahead, ending, step.bends.bend, status)
