"""What every reader gives: lines, before anything is known of joints or of a period."""

import contextlib
import dataclasses
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lattice_jax.errors import InputError

if TYPE_CHECKING:
    from shapely import Geometry

MOST_DRAWING_BYTES = 20 * 2**20
MOST_STROKES, MOST_POINTS = 100_000, 2_000_000  # These count with blocks and `use` expanded.
MOST_NESTING = 50
# A curve is sampled at this many points, which follow it to about 1e-4 of its size or better.
SAMPLES = 256
_FLAT = 1e-6  # A drawing is flat if its extent along one axis is below this share of its size.


class Kind(NamedTuple):
    """Rods of one kind may be merged."""

    layer: str
    up: tuple[float, ...] | None = None
    size: tuple[str, float] | None = None  # The file's own "thickness" or "radius", and its value.


class Stroke(NamedTuple):
    points: np.ndarray  # [point, axis]
    kind: Kind


class Fill(NamedTuple):
    shape: "Geometry"  # A shapely geometry.
    layer: str
    colour: str = "black"
    is_stroked: bool = False  # Its edge is then among the strokes too.
    rim: float = 0.0  # How far a stroke of its own colour widens it.


@dataclasses.dataclass
class Sketch:
    strokes: list[Stroke] = dataclasses.field(default_factory=list)
    # The closed shapes, each as one array of points.
    loops: list[np.ndarray] = dataclasses.field(default_factory=list)
    fills: list[Fill] = dataclasses.field(default_factory=list)  # In the order of painting.
    # Each layer's section, or the reason why it has none.
    sections: dict[str, dict[str, Any] | str] = dataclasses.field(default_factory=dict)
    # Each layer's material, which still holds when an option replaces the section.
    materials: dict[str, dict[str, Any]] = dataclasses.field(default_factory=dict)
    ignored: Counter[str] = dataclasses.field(default_factory=Counter)
    steps: list[str] = dataclasses.field(default_factory=list)  # What was done to the drawing.
    notes: list[str] = dataclasses.field(default_factory=list)  # Warnings about what may be wrong.
    # A mesh has numbered nodes, so even the nearest are meant to be distinct.
    is_mesh: bool = False
    is_of_beams: bool = False  # A finite element model has beams that meet in points.
    # The lattice vectors, if the file states them, and where it does.
    basis: tuple[np.ndarray, str] | None = None
    # The keys of a cell file that `export` noted down in a job.
    cell: dict[str, Any] = dataclasses.field(default_factory=dict)
    points: int = 0

    def add(self, points: Any, kind: Kind) -> None:
        self.points += len(points)
        check_count(len(self.strokes) + 1, self.points)
        self.strokes.append(Stroke(np.asarray(points, float), kind))

    def add_round(self, points: ArrayLike, layer: str, radii: Sequence[float]) -> None:
        """Add a strut with the radii at its ends. Without any it has no size."""
        if len(set(radii)) > 1:
            self.note("some struts taper; each is given the mean of the radii at its ends")
        size = ("radius", float(f"{sum(radii) / len(radii):.12g}")) if len(radii) else None
        self.add(points, Kind(layer, size=size))

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def leave_out(self, what: str, count: int = 1) -> None:
        """Count things that are not read. A tilde in their name marks the s of the plural."""
        if count:
            self.ignored[what] += count


def check_count(strokes: int, points: int = 0) -> None:
    if strokes > MOST_STROKES:
        raise InputError(
            f"the drawing has more than the limit of {MOST_STROKES:,} lines and curves"
        )
    if points > MOST_POINTS:
        raise InputError(f"the drawing's curves need more than the limit of {MOST_POINTS:,} points")


def check_nesting(depth: int, what: str) -> None:
    if depth > MOST_NESTING:
        raise InputError(f"{what} nested deeper than the limit of {MOST_NESTING}, or in a circle")


def swollen() -> InputError:
    return InputError(
        f"unpacked, the file is larger than the limit of {MOST_DRAWING_BYTES >> 20} MB"
    )


def outside(what: str) -> InputError:
    return InputError(f"{what} refers to another file, which is never opened; embed its content")


def place_text(point: np.ndarray) -> str:
    size = np.abs(point).max()
    return "(" + ", ".join(f"{x if abs(x) > 1e-9 * size else 0:.6g}" for x in point) + ")"


def basis_text(basis: np.ndarray) -> str:
    return " and ".join(map(place_text, basis))


def finite(fields: Sequence[Any], place: str) -> list[float]:
    try:
        found = [float(field) for field in fields]
    except (ValueError, TypeError):
        found = [math.nan]
    if not all(map(math.isfinite, found)):
        raise InputError(f"{place}: expected numbers, not `{' '.join(map(str, fields))[:80]}`")
    return found


def is_loop(pieces: Sequence[np.ndarray]) -> bool:
    size = np.ptp(np.concatenate(pieces), axis=0).max()
    return bool(np.abs(pieces[0][0] - pieces[-1][-1]).max() <= 1e-9 * size)


@contextlib.contextmanager
def blamed_on(format: str) -> Iterator[None]:
    """Turn any error of a reading library into an `InputError`, since damage can raise anything."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"this is not a valid {format} file: {str(error) or type(error).__name__}"
        ) from None


def flat_axis(points: np.ndarray) -> int | None:
    """The axis along which points in space do not spread, if there is one."""
    spread = np.ptp(points, axis=0)
    return next((axis for axis in (2, 1, 0) if spread[axis] <= _FLAT * spread.max()), None)
