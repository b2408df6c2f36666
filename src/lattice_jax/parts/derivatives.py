"""The derivatives of a test's result by the lattice and the specimen, from its record."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from lattice_jax.parts.adjoint import StateNumbers, forward_derivatives, reverse_derivatives
from lattice_jax.parts.numbers import Inputs, RigNumbers, pulled_back, pushed_forward
from lattice_jax.parts.partials import Partials
from lattice_jax.parts.readings import Reading, change_of, readings, state_weights
from lattice_jax.parts.record import Record
from lattice_jax.parts.result import Compression, Point, filled_result


def reverse_pass(
    record: Record, inputs: Inputs, weighted: Sequence[tuple[Reading, float]], partials: Partials
) -> Inputs:
    """The derivative of a weighted sum of readings, plus that of the sum with these `partials`."""
    rig = record.rig
    on_states, on_contact = state_weights(record, weighted)
    if on_contact:
        partials.add_contact(on_contact)
    by_terms, by_unit = reverse_derivatives(
        rig.structure, record.states, on_states, partials.configurations
    )
    by_numbers = partials.numbers._replace(
        terms=jax.tree.map(np.add, partials.numbers.terms, by_terms),
        strain=partials.numbers.strain + by_unit / record.count,
    )
    return pulled_back(rig.plan, rig.settings, inputs, by_numbers)


def gradient(record: Record, points: int, inputs: Inputs, weights: Compression) -> Inputs:
    """The derivative of the sum of the result's numbers, each times its weight."""
    read = readings(record, points)
    volume = float(record.rig.numbers.volume)
    pairs = [(read.peak, weights.peak), (read.first_instability, weights.first_instability)]
    strains = [(pair[0], on_point.strain) for pair, on_point in pairs if pair and on_point]
    forces = [(pair[1], on_point.stress) for pair, on_point in pairs if pair and on_point]
    forces += [*zip(read.forces, weights.stress, strict=True), (read.energy, weights.energy)]
    forces = [(reading, weight / volume) for reading, weight in forces]
    partials = Partials(record)
    partials.numbers.volume[...] = -sum(x.value * weight for x, weight in forces) / volume
    partials.numbers.strain[...] = weights.strain @ np.linspace(0, 1, points + 1)
    return reverse_pass(record, inputs, strains + forces, partials)


class PathChange(NamedTuple):
    """How a test follows one change of its inputs."""

    numbers: RigNumbers
    states: StateNumbers

    def per_volume(self, reading: Reading, volume: float) -> float:
        """The change of a `reading` over the `volume`."""
        of_volume = reading.value * float(self.numbers.volume) / volume
        return (change_of(reading, self.states) - of_volume) / volume


def forward_pass(record: Record, changes: Sequence[RigNumbers]) -> list[PathChange]:
    """Follow each change of the rig's numbers along the path."""
    steps = [(change.terms, float(change.strain) / record.count) for change in changes]
    paths = forward_derivatives(record.rig.structure, record.states, steps)
    return list(map(PathChange, changes, paths))


def result_change(record: Record, points: int, inputs: Inputs, change: Inputs) -> Compression:
    """How the result's numbers follow a `change` of the inputs."""
    rig = record.rig
    read = readings(record, points)
    volume = float(record.rig.numbers.volume)
    moved = jax.device_get(pushed_forward(rig.plan, rig.settings, inputs, change))
    (path,) = forward_pass(record, [moved])

    def point(pair: tuple[Reading, Reading] | None) -> Point | None:
        return pair and Point(change_of(pair[0], path.states), path.per_volume(pair[1], volume))

    return filled_result(
        len(rig.part.edges),
        points,
        0.0,
        strain=moved.strain * np.linspace(0, 1, points + 1),
        stress=np.array([path.per_volume(force, volume) for force in read.forces]),
        peak=point(read.peak),
        energy=path.per_volume(read.energy, volume),
        first_instability=point(read.first_instability),
    )
