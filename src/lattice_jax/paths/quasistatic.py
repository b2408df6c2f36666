"""The path that a stiff, slow testing machine shows: a local minimum at each prescribed load.

Each step starts from the last state plus its rate. A step that lands far from there is halved.
Where halving does not help, the path has lost its stability, and it descends to the next minimum.
Every step is a power of two times one base step. So a small change of the structure seldom changes
the steps, and the results are smooth functions of it.
"""

import enum
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lattice_jax.assembly.structure import History, Structure
from lattice_jax.errors import ConvergenceError
from lattice_jax.paths.descent import NEUTRAL, Limits, Minimum, descend

# These bound one step: its predicted turn, the correction to that, and the correction to the force
# as a share of the greatest force so far. A longer step could land on another branch unnoticed.
_TURN, _CORRECTION, _FORCE_ERROR = 0.1, 0.03, 0.01
# An instability is bracketed to one of these shares of its load. It is passed by the coarse one.
_FINE, _COARSE = 2.0**-24, 2.0**-9
_GENTLE = 0.25  # A prediction is bent by at most this share of its length.
_LONGEST_PASS = 2.0**-3  # In base steps.
_AT_PEAK = 2.0**-14  # A peak is bracketed to this share of its load.
_NOTABLE_DROP = 0.005  # A snap that sheds this share of the greatest force is bracketed finely.
_STRICT = Limits(15, _CORRECTION, may_be_unstable=False, last_turn=1e-6)
_LENIENT = Limits(40, _CORRECTION)
_FALLING = Limits(3000)


class Arrival(enum.Enum):
    """How the path reached a state."""

    SMOOTHLY = enum.auto()
    BY_BRANCHING = enum.auto()
    BY_SNAPPING = enum.auto()


class State(NamedTuple):
    """A stable equilibrium on the path.

    Attributes:
        steps: How far along it is, in base steps.
        configuration: The structure's unknowns.
        rate: Their derivative by the load.
        history: The rods' plastic history.
        energy: The work done on the members, both stored and dissipated.
        force: The force that holds the load.
        stiffness: Its derivative by the load.
        has_yielded: Whether any fibre has yielded so far.
        arrival: How the state was reached from the one before.
        lost: If the one before was finely bracketed as the last stable one, the configuration
            predicted just beyond that one.
    """

    steps: float
    configuration: np.ndarray
    rate: np.ndarray
    history: History
    energy: float
    force: float
    stiffness: float
    has_yielded: bool
    arrival: Arrival = Arrival.SMOOTHLY
    lost: np.ndarray | None = None


def has_flowed(history: History) -> bool:
    return any(np.asarray(chunk).any() for chunk in history)


def _power_of_two(size: float) -> float:
    return 2.0 ** math.floor(math.log2(size))


class QuasistaticPath:
    """The states of a structure while its load grows from zero, in `count` base steps of `unit`."""

    def __init__(self, structure: Structure, unit: float, count: int) -> None:
        self.structure, self.unit, self.count = structure, unit, count
        self._greatest = 0.0

    def _state(self, steps: float, found: Minimum, before: State) -> State:
        structure, at = self.structure, found.configuration
        energy, gradient = structure.forces(at, before.history)
        history = structure.history_after(at, before.history)
        rate, stiffness = found.tangent.rate()
        yielded = before.has_yielded or has_flowed(history)
        return State(steps, at, rate, history, energy, gradient[structure.load], stiffness, yielded)

    def at_rest(self) -> State:
        structure = self.structure
        zero, history = np.zeros(structure.size), structure.rods.no_history
        tangent = structure.tangent(zero, history, NEUTRAL)
        if tangent is None:
            raise ConvergenceError("the unloaded structure is not stable")
        rate, stiffness = tangent.rate()
        return State(0.0, zero, rate, history, 0.0, 0.0, stiffness, False)

    def _predicted(self, now: State, steps: float, rate: np.ndarray) -> np.ndarray:
        guess = now.configuration + (steps - now.steps) * self.unit * rate
        guess[self.structure.load] = steps * self.unit
        return guess

    def _bend(self, before: State, now: State, steps: float) -> np.ndarray:
        """What the cubic through the last two states adds to a straight prediction."""
        span, ahead = (
            (now.steps - before.steps) * self.unit,
            (steps - now.steps) / (now.steps - before.steps),
        )
        missed = before.configuration - now.configuration + span * now.rate
        turned = span * (now.rate - before.rate)
        bend = ahead**2 * (3 * missed - turned + ahead * (2 * missed - turned))
        bend[self.structure.load] = 0.0
        return bend

    def _smooth_step(self, before: State, now: State, steps: float, limits: Limits) -> State | None:
        guess = self._predicted(now, steps, now.rate)
        if (turn := self.structure.turn(guess - now.configuration)) > _TURN:
            return None
        # An elastic path is smooth, and a cubic often predicts it well enough to save an iteration.
        if now.arrival is Arrival.SMOOTHLY and now is not before and not now.has_yielded:
            bend = self._bend(before, now, steps)
            guess += bend * (self.structure.turn(bend) < _GENTLE * turn)
        if (found := descend(self.structure, guess, now.history, limits)) is None:
            return None
        after = self._state(steps, found, now)
        expected = now.force + (steps - now.steps) * self.unit * now.stiffness
        scale = max(self._greatest, abs(after.force))
        return after if abs(after.force - expected) <= _FORCE_ERROR * scale else None

    def _fall(self, now: State, steps: float, rate: np.ndarray, is_first: bool) -> State:
        """The state at `steps`, beyond an instability just after `now`."""
        structure, guess = self.structure, self._predicted(now, steps, rate)
        found = descend(structure, guess, now.history, _FALLING)
        if found is None:
            raise ConvergenceError(
                f"no stable equilibrium was found in {_FALLING.steps:,} steps of descent"
            )
        distance = structure.turn(found.configuration - guess)
        if is_first and found.had_choice and distance > _TURN:
            # An asymmetric bifurcation snaps on one side, and has a stable branch on the other.
            other = descend(structure, guess, now.history, Limits(200, distance / 2), side=-1.0)
            found = other or found
        after = self._state(steps, found, now)
        # Only a snap releases energy. Along a branch, the work of the load is all taken up.
        change, released = (steps - now.steps) * self.unit, now.energy - after.energy
        released += change * (now.force + after.force) / 2
        has_snapped = released > abs(change * (now.force - after.force)) + 1e-9 * abs(now.energy)
        return after._replace(arrival=Arrival.BY_SNAPPING if has_snapped else Arrival.BY_BRANCHING)

    def _passes_peak(self, now: State, after: State) -> bool:
        rise = (after.steps - now.steps) * abs(self.unit) * now.stiffness
        return now.stiffness > 0 > after.stiffness and abs(now.force) + rise > self._greatest

    def _matters(self, now: State, after: State) -> bool:
        """Whether the step is a snap whose place changes the peak, or the energy notably."""
        drop = abs(now.force) - abs(after.force)
        is_notable = drop > _NOTABLE_DROP * self._greatest
        is_peak = drop > 0 and abs(now.force) >= self._greatest
        return after.arrival is Arrival.BY_SNAPPING and (is_notable or is_peak)

    def states(self) -> Iterator[State]:
        """Every state, from rest on. It raises `ConvergenceError` where it cannot go on."""
        before = now = self.at_rest()
        yield now
        # Near a limit point the rate grows without bound, so a fall starts along an earlier one.
        calm_rate, step = now.rate, 1.0
        is_first = True  # Whether the first instability is still ahead.
        landed: State | None = None  # Where a snap ends, while its start is being bracketed.
        while now.steps < self.count:
            is_fine = landed is not None or (is_first and not now.has_yielded)
            scale = _power_of_two(max(now.steps, _FINE))
            coarse = min(_COARSE * scale, _LONGEST_PASS)
            after = self._smooth_step(
                before, now, now.steps + step, _STRICT if is_fine else _LENIENT
            )
            if after is None:
                least = _FINE * scale if is_fine else coarse
            else:
                least = _AT_PEAK * scale if self._passes_peak(now, after) else step
            if step > least:
                step /= 2
                continue
            if after is None:
                beyond = min(math.ceil(now.steps / coarse + 0.5) * coarse, now.steps // 1 + 1)
                # Without a plastic history, it does not matter where the snap started from.
                after = landed if not now.has_yielded else None
                after = after or self._fall(now, beyond, calm_rate, is_first)
                if is_fine:
                    lost = self._predicted(now, now.steps + 4 * step, now.rate)
                    after = after._replace(lost=lost)
                elif self._matters(now, after):
                    landed = after
                    continue
                is_first, landed, step = False, None, coarse
                while after.steps % step:
                    step /= 2
            elif step > coarse:
                calm_rate = now.rate
            if landed and after.steps >= landed.steps:
                landed = None
            before, now, self._greatest = now, after, max(self._greatest, abs(after.force))
            yield now
            if step < 1 and now.steps % (2 * step) == 0:
                step *= 2
