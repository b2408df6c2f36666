"""The result of a test."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from lattice_jax.model.lattice import RING, optional
from lattice_jax.model.naming import Model, model_of
from lattice_jax.parts.localization import Localization, localization
from lattice_jax.parts.numbers import section_sides
from lattice_jax.parts.readings import energy_apart, readings, summits_apart
from lattice_jax.parts.record import Record
from lattice_jax.parts.rig import Rig
from lattice_jax.parts.shapes import Shape
from lattice_jax.runtime.arguments import Numbers
from lattice_jax.runtime.pytrees import pytree, static


class Point(NamedTuple):
    """A point of the stress-strain curve."""

    strain: Any
    stress: Any


def _model_of(rig: Rig) -> Model:
    model = model_of(rig.lattice)._replace(deform=True)
    return model._replace(joints="estimated") if rig.plan.layout.lacks_frames else model


class Apart(NamedTuple):
    """The peak stress and the energy up to the first touch, as goals and sweeps count them."""

    peak: float
    energy: float


class Shapes:
    """A specimen's rods through its test.

    Attributes:
        frames: A `Shape` at even steps of strain. The first is at rest.
        at_peak: The shape at the peak.
        last: The shape at the end.
        thickness: Each rod's thickness or diameter.
        in_joint: As in `Lattice`: 0 for a rod, and else a part of a solid joint.
        origin: The lowest corner of the box, or None for a periodic block.
        path: The strain and the stress at every step that the solver took.
        model: The model that gave the test.
        apart: The `peak` stress and the `energy` up to the first touch of two rods.
    """

    def __init__(self, record: Record) -> None:
        part = record.rig.part.lattice
        self.frames: list[Shape] = record.frames
        self.at_peak, self.last = record.at_peak, record.last
        self.thickness = section_sides(part)[:, -1]
        self.in_joint = optional(part, "in_joint")
        self.model = _model_of(record.rig)
        self.origin, numbers = record.rig.specimen.origin, record.rig.numbers
        steps, forces = np.transpose([(state.steps, state.force) for state in record.states])
        self.path = Point(steps * numbers.strain / record.count, forces / numbers.volume)
        readings_apart = summits_apart(record)[0], energy_apart(record)
        self.apart = Apart(*(float(x.value / numbers.volume) for x in readings_apart))

    @property
    def is_visible(self) -> np.ndarray:
        """Which rods are part of the shape, as the rings of solid joints are not."""
        return np.asarray(self.in_joint != RING)

    @property
    def is_block(self) -> bool:
        return self.origin is None


@pytree
class Compression:
    """What `compress` finds. Compression is positive, in both strain and stress.

    Under `jit`, `vmap` or `grad`, whatever would be None holds NaN, and there are no `shapes`.

    Attributes:
        strain: The strains, at equal steps from rest.
        stress: The stress at each.
        peak: The `strain` and the `stress` where the stress is greatest in size.
        energy: The area under the curve.
        first_instability: The `strain` and the `stress` at which the path from rest first
            bifurcates or snaps while it is elastic, or None.
        localization: The band at the last strain, with its `normal`, `width`, `inclination_deg`
            and `centre`; or None if the deformation has not gathered in a narrow band.
        contact: The strain at which rods that share no joint first touch, or None.
        stopped: None; or, if the test could not go on, where and why. The curve then ends early.
        shapes: The deformed rods, for figures.
    """

    strain: Numbers
    stress: Numbers
    peak: Point
    energy: Any
    first_instability: Point | None
    localization: Localization | None
    contact: Any
    stopped: str | None = static(default=None)
    shapes: Shapes | None = static(default=None, repr=False)

    def to_dict(self) -> dict[str, Any]:
        """The result as `lattice-jax compress --json` prints it."""
        names = "strain", "stress", "first_instability", "peak", "energy", "localization", "contact"
        found = {name: getattr(self, name) for name in (*names, "stopped")}
        found = {name: x._asdict() if hasattr(x, "_asdict") else x for name, x in found.items()}
        if self.localization and len(self.localization.normal) == 3:
            del found["localization"]["inclination_deg"]
        return found


def filled_result(dimension: int, points: int, filler: float, **given: Any) -> Compression:
    """A result with the shapes of a traced one. What is not `given` holds the `filler`."""
    curve, vector, one = (np.full(shape, filler) for shape in (points + 1, dimension, ()))
    band = Localization(vector, one, one, vector)
    empty = Compression(curve, curve, Point(one, one), one, Point(one, one), band, one)
    found = dataclasses.replace(empty, **{name: x for name, x in given.items() if x is not None})
    return jax.tree.map(lambda x: np.asarray(x, float), found)


def result_of(record: Record, points: int) -> Compression:
    rig = record.rig
    read = readings(record, points)
    volume = float(rig.numbers.volume)
    stress = np.array([force.value for force in read.forces]) / volume
    peak, first = (
        pair and Point(float(pair[0].value), float(pair[1].value) / volume)
        for pair in (read.peak, read.first_instability)
    )
    assert peak
    return Compression(
        np.linspace(0, rig.numbers.strain, points + 1)[: len(stress)],
        stress,
        peak,
        float(read.energy.value) / volume,
        first,
        localization(record.gathering),
        record.contact,
        record.why_stopped,
        Shapes(record),
    )
