"""Running a test, and keeping what is needed of it."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from lattice_jax.errors import ConvergenceError
from lattice_jax.parts.adjoint import HISTORY_EVERY
from lattice_jax.parts.contact import ContactSearch, Touch
from lattice_jax.parts.localization import Gathering, gathering
from lattice_jax.parts.path import Arrival, QuasistaticPath, State, has_flowed
from lattice_jax.parts.rig import Rig
from lattice_jax.parts.shapes import Shape, shape_at
from lattice_jax.parts.terms.rods import FINEST
from lattice_jax.runtime.memory import keep_freed_arrays

INTERRUPTED = "it was interrupted"
FEWEST_STEPS = 40  # A curve of fewer points is still followed in this many base steps.
_FRAMES = 25  # About this many shapes are kept, for an animation.
_UNWATCHED_TURN = 0.03  # Contact is looked for whenever a rod has turned or shortened this much.
_CRUSHED = -0.9  # At this axial strain a rod is about to turn inside out.
# A rotation vector is singular at a full turn, and its series lose their digits before that.
_GREATEST_TURN = 1.5 * np.pi
# If the rods' highest terms hold this share of the energy, the stress may be off by about 1e-3.
_UNRESOLVED = 1e-4


class _TooCoarse(Exception):
    """The test must start again, with rods of a higher degree."""


@dataclasses.dataclass
class Record:
    """What has been seen of a test so far.

    Attributes:
        rig: The specimen.
        count: The number of base steps of the whole test.
        states: All states of the path. They keep their arrays only if a gradient is wanted.
        frames: Shapes at even steps of strain, from rest.
        at_peak: The shape under the greatest force.
        last: The last shape.
        first_unstable: The state that is the path's first instability, if that is elastic.
        touch: How rods first touched.
        around_touch: The two states between whose shapes that was found.
        stopped: Why the test ended early.
        unresolved: The strain from which even the highest degree was too low for some rod.
    """

    rig: Rig
    count: int
    states: list[State]
    frames: list[Shape]
    at_peak: Shape
    last: Shape
    first_unstable: int | None = None
    touch: Touch | None = None
    around_touch: tuple[int, ...] = ()
    stopped: str | None = None
    unresolved: float | None = None

    @property
    def contact(self) -> float | None:
        """The strain at which rods first touched."""
        return self.touch.strain if self.touch else None

    @property
    def why_stopped(self) -> str | None:
        where = f"the test stopped at a strain of {self.last.strain:.6g}"
        return self.stopped and f"{where}: {self.stopped}"

    @functools.cached_property
    def gathering(self) -> Gathering | None:
        """How the deformation has gathered at the end of the test."""
        is_block = self.rig.specimen.cells is not None
        return gathering(self.rig.part.lattice, self.frames[0], self.last, is_block)


def _lightened(state: State, number: int, for_gradient: bool) -> State:
    nothing = np.zeros(0)
    history = state.history if for_gradient and number % HISTORY_EVERY == 0 else []
    configuration = state.configuration if for_gradient else nothing
    return state._replace(configuration=configuration, rate=nothing, history=history)


class _Watch:
    """Looks at the specimen's shape as often as contact and the limits of the model require."""

    def __init__(self, rig: Rig, state: State, rest: Shape) -> None:
        self._rig, self._state, self._shape = rig, state, rest
        self._search = ContactSearch(rig, rest)
        self._number = 0

    def look(self, record: Record, state: State, number: int, must: bool) -> None:
        structure, at = self._rig.structure, state.configuration
        if state is self._state or not (
            must or structure.turn(at - self._state.configuration) > _UNWATCHED_TURN
        ):
            return
        shape = shape_at(self._rig, state)
        # A plastic hinge is a kink, which the rod's end point resolves at any degree.
        tails = structure.struts.tail_energy(at)
        if (
            tails[~shape.plastic_strain[: len(tails)].any(axis=1)].sum()
            > _UNRESOLVED * state.energy
        ):
            if self._rig.refinement < FINEST:
                raise _TooCoarse
            record.unresolved = record.unresolved or shape.strain
        if record.touch is None:
            record.touch = self._search.first_touch(self._shape, shape)
            record.around_touch = self._number, number
        self._state, self._shape, self._number = state, shape, number
        if shape.axial_strain.min() < _CRUSHED:
            raise ConvergenceError("a rod has been crushed to a tenth of its length")
        if len(shape.basis) == 3 and structure.turn(at) > _GREATEST_TURN:
            raise ConvergenceError("a rod has turned by three quarters of a revolution")


def run_test(
    rig: Rig,
    points: int,
    for_gradient: bool = False,
    progress: Callable[[int, int], None] | None = None,
    survives_interrupt: bool = False,
) -> Record:
    """Follow the specimen from rest to its last strain, or as far as it can be followed."""
    keep_freed_arrays()
    while True:
        try:
            return _followed(rig, points, for_gradient, progress, survives_interrupt)
        except _TooCoarse:
            rig = Rig(rig.lattice, rig.specimen, rig.refinement + 1)


def _followed(
    rig: Rig,
    points: int,
    for_gradient: bool,
    progress: Callable[[int, int], None] | None,
    survives_interrupt: bool,
) -> Record:
    count = points * -(-FEWEST_STEPS // points)
    path = QuasistaticPath(rig.structure, float(rig.numbers.strain) / count, count).states()
    now = strongest = next(path)
    rest = shape_at(rig, now)
    record = Record(rig, count, [_lightened(now, 0, for_gradient)], [rest], rest, rest)
    watch = _Watch(rig, now, rest)
    frame_every = -(-count // _FRAMES)
    is_first = True
    try:
        for state in path:
            if is_first and state.arrival is not Arrival.SMOOTHLY:
                # A column that collapses as soon as it yields has no elastic instability.
                is_first = False
                if state.lost is not None and not has_flowed(
                    rig.structure.history_after(state.lost, now.history)
                ):
                    record.first_unstable = len(record.states) - 1
            has_snapped = state.arrival is Arrival.BY_SNAPPING
            number = len(record.states)
            watch.look(record, now, number - 1, has_snapped)
            watch.look(record, state, number, has_snapped or state.steps == count)
            record.states.append(_lightened(state, number, for_gradient))
            now = state
            strongest = max(strongest, state, key=lambda x: abs(x.force))
            if state.steps % frame_every == 0 or state.steps == count:
                record.frames.append(shape_at(rig, state))
            if progress:
                progress(int(state.steps * points / count), points)
    except ConvergenceError as error:
        record.stopped = str(error)
    except KeyboardInterrupt:
        if not survives_interrupt:
            raise
        record.stopped = INTERRUPTED
    record.at_peak = shape_at(rig, strongest)
    record.last = shape_at(rig, now)
    return record
