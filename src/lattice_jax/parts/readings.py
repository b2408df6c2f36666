"""The numbers that are read from a test's states, each with its derivatives by those states."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lattice_jax.parts.adjoint import StateNumbers
from lattice_jax.parts.path import Arrival
from lattice_jax.parts.record import Record

# These are in the order of `StateNumbers`. The strain at contact is one more number, of state 0.
_LOAD, _FORCE, _ENERGY, _CONTACT = range(4)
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
    left, right = record.states[k : k + 2]
    start = _strain(record, k)
    span = _strain(record, k + 1) - start
    kink = left.stiffness - right.stiffness
    share = np.clip((right.force - left.force - right.stiffness * span) / (kink * span), 0, 1)
    moves = [(_FORCE, k + 1, 1 / kink), (_LOAD, k + 1, -right.stiffness / kink)]
    moves += [(_FORCE, k, -1 / kink), (_LOAD, k, left.stiffness / kink)]
    rises = [(which, state, left.stiffness * rate) for which, state, rate in moves]
    rises += [(_FORCE, k, 1.0), (_LOAD, k, -left.stiffness)]
    force = left.force + left.stiffness * share * span
    return Reading(start + share * span, moves), Reading(force, rises)


def _peak_near(record: Record, best: int) -> tuple[Reading, Reading]:
    """The local maximum of the curve at or beside the state `best`."""
    states = record.states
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


def _energy(record: Record, last: int) -> Reading:
    """The area under the curve: what the members have taken up, and what snaps have released."""
    total = record.states[last].energy
    terms = [(_ENERGY, last, 1.0)]
    for k, (before, after) in enumerate(itertools.pairwise(record.states[: last + 1])):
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
    peak = _peak_near(record, int(np.argmax([abs(state.force) for state in record.states])))
    energy = _energy(record, len(record.states) - 1)
    return Readings([_point(record, k)[1] for k in on_grid], peak, energy, first)


def _state_before(record: Record, strain: float) -> int:
    """The state that begins the step in which `strain` lies."""
    steps = strain / float(record.rig.numbers.strain) * record.count
    found = np.searchsorted([state.steps for state in record.states], steps) - 1
    return int(np.clip(found, 0, len(record.states) - 2))


def force_at(record: Record, strain: float, is_contact: bool = False) -> Reading:
    """The force at a strain, along the straight line between the states on either side."""
    k = _state_before(record, strain)
    left, right = record.states[k : k + 2]
    span = _strain(record, k + 1) - _strain(record, k)
    share = (strain - _strain(record, k)) / span
    slope = (right.force - left.force) / span
    terms = [(_CONTACT, 0, slope)] if is_contact else []
    for state, weight in ((k, 1 - share), (k + 1, share)):
        terms += [(_FORCE, state, weight), (_LOAD, state, -weight * slope)]
    return Reading(left.force + share * span * slope, terms)


def _last_apart(record: Record) -> tuple[int, Reading | None]:
    """The last state before rods touch; and the force as they do, unless a snap makes them."""
    if record.contact is None:
        return len(record.states) - 1, None
    last = _state_before(record, record.contact)
    is_snap = record.states[last + 1].arrival is Arrival.BY_SNAPPING
    return last, None if is_snap else force_at(record, record.contact, is_contact=True)


def summits_apart(record: Record) -> list[Reading]:
    """The forces at the curve's local maxima before rods touch, from the greatest in size."""
    last, touching = _last_apart(record)
    sizes = [abs(state.force) for state in record.states[: last + 1]]
    sizes += [abs(touching.value)] if touching else []
    found = []
    for k in np.flatnonzero(np.diff(np.sign(np.diff(sizes, prepend=-1, append=-1))) < 0).tolist():
        if touching and k > last:
            found.append(touching)
            continue
        strain, force = _peak_near(record, k)
        is_late = record.contact is not None and abs(strain.value) > abs(record.contact)
        found.append(_point(record, k)[1] if is_late else force)
    return sorted(found, key=lambda force: -abs(force.value))


def energy_apart(record: Record) -> Reading:
    """The area under the curve before rods touch."""
    last, touching = _last_apart(record)
    energy = _energy(record, last)
    if touching is None or record.contact is None:
        return energy
    span = record.contact - _strain(record, last)
    mean = (record.states[last].force + touching.value) / 2
    terms = [(which, state, span / 2 * rate) for which, state, rate in touching.terms]
    terms += [(_FORCE, last, span / 2), (_CONTACT, 0, mean), (_LOAD, last, -mean)]
    return Reading(energy.value + span * mean, energy.terms + terms)


def state_weights(
    record: Record, weighted: Sequence[tuple[Reading, float]]
) -> tuple[StateNumbers, float]:
    """In a weighted sum of readings: the weights of the states' numbers, and of the contact."""
    weights = np.zeros((4, len(record.states)))
    for reading, weight in weighted:
        for which, state, derivative in reading.terms:
            weights[which, state] += weight * derivative
    return StateNumbers(*weights[:_CONTACT]), weights[_CONTACT, 0]


def change_of(reading: Reading, changes: StateNumbers) -> float:
    return sum(derivative * changes[which][state] for which, state, derivative in reading.terms)
