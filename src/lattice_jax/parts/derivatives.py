"""The derivatives of a test's result by the lattice and the specimen, from its record."""

from collections.abc import Sequence

import jax
import numpy as np

from lattice_jax.parts.adjoint import forward_derivatives, reverse_derivatives
from lattice_jax.parts.numbers import Inputs, pulled_back, pushed_forward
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
    read, volume = readings(record, points), float(record.rig.numbers.volume)
    pairs = [(read.peak, weights.peak), (read.first_instability, weights.first_instability)]
    strains = [(pair[0], own.strain) for pair, own in pairs if pair and own]
    forces = [(pair[1], own.stress) for pair, own in pairs if pair and own]
    forces += [*zip(read.forces, weights.stress, strict=True), (read.energy, weights.energy)]
    forces = [(reading, weight / volume) for reading, weight in forces]
    partials = Partials(record)
    partials.numbers.volume[...] = -sum(x.value * weight for x, weight in forces) / volume
    partials.numbers.strain[...] = weights.strain @ np.linspace(0, 1, points + 1)
    return reverse_pass(record, inputs, strains + forces, partials)


def result_change(record: Record, points: int, inputs: Inputs, change: Inputs) -> Compression:
    """How the result's numbers follow a `change` of the inputs."""
    rig, read, volume = record.rig, readings(record, points), float(record.rig.numbers.volume)
    moved = jax.device_get(pushed_forward(rig.plan, rig.settings, inputs, change))
    changes = [(moved.terms, moved.strain / record.count)]
    states = forward_derivatives(rig.structure, record.states, changes)[0]

    def per_volume(reading: Reading) -> float:
        return (change_of(reading, states) - reading.value * moved.volume / volume) / volume

    def point(pair: tuple[Reading, Reading] | None) -> Point | None:
        return pair and Point(change_of(pair[0], states), per_volume(pair[1]))

    return filled_result(
        len(rig.part.edges),
        points,
        0.0,
        strain=moved.strain * np.linspace(0, 1, points + 1),
        stress=np.array([per_volume(force) for force in read.forces]),
        peak=point(read.peak),
        energy=per_volume(read.energy),
        first_instability=point(read.first_instability),
    )
