"""The numbers that are read from a test's states, each with its derivatives by those states."""

import itertools
from typing import NamedTuple

import numpy as np

from lattice_jax.paths.quasistatic import Arrival
from lattice_jax.paths.sensitivity import StateNumbers
from lattice_jax.specimens.record import Record

_LOAD, _FORCE, _ENERGY = range(3)  # In the order of `StateNumbers`.
_BESIDE = 1e-5  # A peak within this share of the strain before an instability is that instability.


class Reading(NamedTuple):
    """A number, and its derivatives as (which number of a state, which state, derivative)."""

    value: float
    terms: list[tuple[int, int, float]]


class Readings(NamedTuple):
    """What a test gives, with forces and energies not yet divided by the specimen's volume."""

    forces: list[Reading]
    peak: tuple[Reading, Reading]  # The strain and the force.
    energy: Reading
    first_instability: tuple[Reading, Reading] | None


def _strain(record: Record, k: int) -> float:
    return record.states[k].steps * float(record.rig.numbers.strain) / record.count


def _point(record: Record, k: int) -> tuple[Reading, Reading]:
    strain = Reading(_strain(record, k), [(_LOAD, k, 1.0)])
    return strain, Reading(record.states[k].force, [(_FORCE, k, 1.0)])


def _summit(record: Record, k: int) -> tuple[Reading, Reading]:
    """Where the tangents of the curve at the states k and k + 1 meet.

    These states lie very close on either side of a peak. The meeting point moves as that peak does,
    whether it is smooth or a kink.
    """
    (left, right), start = record.states[k : k + 2], _strain(record, k)
    span, kink = _strain(record, k + 1) - start, left.stiffness - right.stiffness
    share = np.clip((right.force - left.force - right.stiffness * span) / (kink * span), 0, 1)
    moves = [(_FORCE, k + 1, 1 / kink), (_LOAD, k + 1, -right.stiffness / kink)]
    moves += [(_FORCE, k, -1 / kink), (_LOAD, k, left.stiffness / kink)]
    rises = [(which, state, left.stiffness * rate) for which, state, rate in moves]
    rises += [(_FORCE, k, 1.0), (_LOAD, k, -left.stiffness)]
    force = left.force + left.stiffness * share * span
    return Reading(start + share * span, moves), Reading(force, rises)


def _peak(record: Record) -> tuple[Reading, Reading]:
    states = record.states
    best = max(range(len(states)), key=lambda k: abs(states[k].force))
    for k, (critical, after) in enumerate(itertools.pairwise(states)):
        if (
            after.lost is not None
            and 0 <= critical.steps - states[best].steps <= _BESIDE * critical.steps
        ):
            return _point(record, k)
    for k in range(max(best - 1, 0), min(best + 1, len(states) - 1)):
        left, right = states[k : k + 2]
        is_joined = right.arrival is not Arrival.BY_SNAPPING and right.lost is None
        if is_joined and left.stiffness > 0 > right.stiffness:
            return _summit(record, k)
    return _point(record, best)


def _energy(record: Record) -> Reading:
    """The area under the curve: what the members have taken up, and what snaps have released."""
    last = len(record.states) - 1
    total, terms = record.states[last].energy, [(_ENERGY, last, 1.0)]
    for k, (before, after) in enumerate(itertools.pairwise(record.states)):
        if after.arrival is Arrival.BY_SNAPPING:
            span = _strain(record, k + 1) - _strain(record, k)
            total += before.energy + after.force * span - after.energy
            terms += [(_ENERGY, k, 1.0), (_ENERGY, k + 1, -1.0), (_FORCE, k + 1, span)]
            terms += [(_LOAD, k, -after.force), (_LOAD, k + 1, after.force)]
    return Reading(total, terms)


def readings(record: Record, points: int) -> Readings:
    every = record.count // points
    on_grid = (k for k, state in enumerate(record.states) if state.steps % every == 0)
    first = None if record.first_unstable is None else _point(record, record.first_unstable)
    return Readings([_point(record, k)[1] for k in on_grid], _peak(record), _energy(record), first)


def state_weights(record: Record, weighted: list[tuple[Reading, float]]) -> StateNumbers:
    """The weights of the states' numbers in a weighted sum of readings."""
    weights = np.zeros((3, len(record.states)))
    for reading, weight in weighted:
        for which, state, derivative in reading.terms:
            weights[which, state] += weight * derivative
    return StateNumbers(*weights)


def change_of(reading: Reading, changes: StateNumbers) -> float:
    return sum(derivative * changes[which][state] for which, state, derivative in reading.terms)
