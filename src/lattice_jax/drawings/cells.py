"""Which cell a drawing of centre lines stands for: the drawing itself, or a period within it."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lattice_jax.drawings.branches import Branch, branches_of, smooth_runs
from lattice_jax.drawings.cutting import Cut, cut_out, repeated, undrawn_share
from lattice_jax.drawings.folding import Folded, Settings, check_basis, fold
from lattice_jax.drawings.lines import Lines, along, length_of, spacing
from lattice_jax.drawings.patch import Patch
from lattice_jax.drawings.period import Period, multiples, periods
from lattice_jax.drawings.sketch import Stroke, basis_text, place_text
from lattice_jax.errors import InputError
from lattice_jax.model.checks import MOST_MEMBERS, MOST_NODES
from lattice_jax.model.geometry import cell_size, reduced

_TOLERANCE = 0.01  # Copies agree to this share of the spacing of the lines.
# By dimension: with fewer cells than this in its frame, a drawing is more likely one cell.
MANY_CELLS = {2: 11.5, 3: 26.5}
_MOST_UNDRAWN = 0.35  # A ragged or concave patch may lack this share of the rods in its hull.
FOUND = "the period found in the drawing"


def as_option(basis: np.ndarray) -> str:
    return '--basis "' + "; ".join(",".join(f"{x + 0:.8g}" for x in row) for row in basis) + '"'


def could_be_patch(basis: np.ndarray, *doubts: str) -> str:
    return (
        "the whole drawing is taken for one cell, but it could be a patch of a smaller one"
        + "".join(f", though {doubt}" for doubt in doubts[-1:])
        + f". For that, give {as_option(basis)}"
    )


def no_period(basis: np.ndarray, why: str) -> InputError:
    return InputError(f"the basis {basis_text(basis)} is no period of the drawing: {why}")


def check_box_size(nodes: int, rods: int, basis: np.ndarray) -> None:
    if nodes > MOST_NODES or rods > MOST_MEMBERS:
        raise InputError(
            f"the bounding box holds {nodes:,} nodes and {rods:,} rods; the limit is "
            f"{MOST_NODES:,} nodes and {MOST_MEMBERS:,} rods. Give --smallest for the cell of "
            f"{basis_text(basis)}"
        )


def _cells_in(vectors: np.ndarray, period: Period) -> int:
    """The number of cells that the vectors enclose. It is 0 if they are no periods."""
    counts = multiples(vectors, period.basis, period.patch.tolerance)
    return 0 if counts is None else round(abs(np.linalg.det(counts)))


def _is_large(period: Period, share: float = 1.0) -> bool:
    return period.cells > share * MANY_CELLS[len(period.basis)]


class _Found(NamedTuple):
    period: Period
    cut: Cut
    folded: Folded
    doubts: list[str]  # Where the drawing departs from the lattice.

    def is_patch(self, is_box_a_period: bool) -> bool:
        """Whether to prefer this reading, if the drawing would also do as one cell."""
        period = self.period
        if is_box_a_period:
            # The drawing lacks some of the lattice, or has more. Inside, that must be meant.
            is_ragged = len(period.basis) == 2 and not self.doubts
            return period.flaw is None and (is_ragged or _is_large(period))
        if not period.is_sure or (self.doubts and not _is_large(period, 1 / 3)):
            return False
        # Rods that end on the box, and go on from its other side, are rarely a ragged rim.
        has_stubs = not period.patch.is_whole.all() and not period.is_peeled
        return not has_stubs or undrawn_share(self.cut, period.patch) < 0.01

    def left_out(self) -> list[str]:
        return [f"{doubt}. The cell is cut from where the drawing repeats" for doubt in self.doubts]


@dataclasses.dataclass
class Drawing:
    strokes: list[Stroke]
    labels: np.ndarray  # Strokes with equal sections have the same.
    settings: Settings

    def __post_init__(self) -> None:
        self.box = np.diag(np.ptp(np.vstack([x.points for x in self.strokes]), axis=0))
        self.lines, firsts = smooth_runs([x.points for x in self.strokes], self.labels)
        self.kinds = [self.strokes[n].kind for n in firsts]
        self.labels = self.labels[firsts]

    def _graph(
        self, looseness: float = 1.0, labels: np.ndarray | None = None
    ) -> tuple[list[Branch], Patch] | None:
        if not (step := spacing(self.lines, np.linalg.det(self.box))):
            return None
        short = np.quantile(list(map(length_of, self.lines)), 0.1)
        tolerance = self.settings.snap or max(
            min(looseness * _TOLERANCE * step, short / 8), 1e-6 * step
        )
        labels = self.labels if labels is None else labels
        joins = self.settings.joins
        if not (branches := branches_of(self.lines, labels, tolerance, step / 2, joins)):
            return None
        return branches, Patch(branches, labels, tolerance, step / 2, joins and len(self.box) == 2)

    @functools.cached_property
    def _usual_graph(self) -> tuple[list[Branch], Patch] | None:
        return self._graph()

    def _doubts(self, period: Period, cut: Cut, branches: list[Branch]) -> list[str]:
        patch = period.patch
        numbers = dict(zip(self.kinds, self.labels, strict=True))
        lines = [x.points for x in cut.strokes]
        labels = [numbers[x.kind] for x in cut.strokes]
        index = Lines(lines, labels, 3 * patch.tolerance, patch.step, cut.basis)
        points = along([x.points for x in branches], [0.25, 0.5, 0.75])
        strays = ~index.cover(points, self.labels[[x.stroke for x in branches], None]).all(axis=1)
        doubts = []
        if strays.any():
            doubts.append(
                f"{strays.sum():,} lines do not repeat, such as a frame's; the first is at "
                f"{place_text(points[strays][0, 1])}"
            )
        if period.flaw is not None:
            doubts.append(f"the drawing departs from the lattice, as at {place_text(period.flaw)}")
        return doubts

    def _readings(self) -> Iterator[_Found]:
        # A second look allows for a drawing that is rounded coarsely, or made by hand.
        for looseness in (1, 3)[: 1 if self.settings.snap else 2]:
            if not (graph := self._usual_graph if looseness == 1 else self._graph(looseness)):
                return
            for period in periods(graph[1], self.box):
                try:
                    cut, worst = cut_out(period, self.kinds)
                    # Curves are not averaged, so their ends may be apart by the drawing's scatter.
                    folded = fold(cut.strokes, cut.basis, self.settings._replace(is_mesh=False))
                except InputError:
                    continue
                # A chance likeness folds unlike parts onto each other, into more than is drawn.
                if folded.crossings or undrawn_share(cut, period.patch) > _MOST_UNDRAWN:
                    continue
                doubts = self._doubts(period, cut, graph[0])
                if worst > 2e-3 * cell_size(cut.basis):
                    doubts.append(
                        f"the copies of a rod are up to {worst:.3g} from their mean place"
                    )
                step = f"cut one cell from the inside, where copies agree within {worst:.2g}"
                yield _Found(period._replace(basis=cut.basis), cut, folded.told(step), doubts)

    @functools.cached_property
    def _found(self) -> _Found | None:
        weak = None
        for found in self._readings():
            if found.period.is_sure:
                return found
            weak = weak or found
        return weak

    def _as_tile(self) -> Folded:
        check_basis(self.box, "the bounding box")
        return fold(self.strokes, self.box, self.settings, "box").by("the bounding box")

    def _tile(self) -> Folded | None:
        try:
            return self._as_tile()
        except InputError:
            return None

    def _check_sections(self) -> None:
        """Refuse a graded patch, whose box is not even a period of its lines."""
        graph = self._graph(labels=0 * self.labels) if self.labels.any() else None
        period = next(periods(graph[1], self.box), None) if graph else None
        if period and period.is_sure and _is_large(period) and not _cells_in(self.box, period):
            raise InputError(
                f"the lines repeat by {basis_text(period.basis)}, but their sections do not, and "
                "the bounding box is no period. Give them one size by --thickness or --radius"
            )

    def cell(self, wants_smallest: bool) -> Folded:
        """The cell of a drawing for which no basis is given."""
        if not (found := self._found) or found.period.is_strip:
            self._check_sections()
        if not found:
            return self._as_tile()
        period, cut, small, doubts = found
        copies = _cells_in(self.box, period)
        length = small.net.length()
        if wants_smallest and period.is_sure and not doubts and (_is_large(period) or not copies):
            return small.by(FOUND)
        if not doubts and sum(map(length_of, period.patch.lines)) > 0.99 * copies * length:
            check_box_size(copies * len(small.net.nodes), copies * len(small.net.rods), cut.basis)
        if len(period.patch.lines) > 2 * MOST_MEMBERS or not (tile := self._tile()):
            return small.by(FOUND, *found.left_out())
        is_same = np.isclose(tile.net.length(), copies * length, rtol=2e-3)
        if copies and (is_same or not period.is_sure):
            return tile
        if found.is_patch(bool(copies)):
            seams = (
                f"the drawing is taken for a patch, of the period {basis_text(cut.basis)}; "
                "repeated as a whole, it would have seams"
            )
            return small.by(FOUND, seams, *found.left_out())
        # A cell of a few rods has such likenesses by chance.
        if copies and period.cells < 2 ** len(self.box) + 0.5:
            return tile
        return tile._replace(notes=[could_be_patch(cut.basis, *doubts), *tile.notes])

    def _from_inside(self, found: _Found, basis: np.ndarray) -> Folded | None:
        """The cell of a basis that is a multiple of the period, if the drawing holds all of it."""
        slack = max(found.period.patch.tolerance / 2, 3e-3 * cell_size(found.cut.basis))
        if (counts := multiples(basis, found.cut.basis, slack)) is None:
            return None
        copies = abs(np.linalg.det(counts))
        drawn = sum(map(length_of, found.period.patch.lines))
        # A larger cell may be meant to hold the flaws.
        if drawn < 1.2 * copies * found.folded.net.length() or (
            not found.period.is_exact and copies > 1.5
        ):
            return None
        cut = repeated(found.cut, counts, basis)
        return fold(*cut, self.settings._replace(is_mesh=False)).by("as given", *found.left_out())

    def cell_of(self, basis: np.ndarray) -> Folded:
        """The cell of a basis that the user gives, which must be a period."""
        found = self._found
        graph = self._usual_graph
        volume = abs(np.linalg.det(basis))
        counts = multiples(self.box, basis, 1e-3 * cell_size(basis))
        is_box = counts is not None and abs(np.linalg.det(counts)) < 1.5
        if found and not is_box and (folded := self._from_inside(found, basis)):
            return folded
        why = ""
        if found and found.period.is_sure and not _cells_in(basis, found.period):
            why = f"it repeats by {basis_text(found.cut.basis)}"
            # A tile by design has rods that end on its edges, or a frame.
            if is_box and not found.doubts and found.period.patch.is_whole.all():
                raise no_period(basis, why)
        # The rods of one cell may stick out between those of its neighbours, above all in space.
        room = 1.5 if why else 4
        if len(basis) == 2 and self.settings.joins:
            room = 1.001
        if graph and not is_box and graph[1].inside.volume > room * volume:
            for vector in reduced(basis)[0]:
                if (place := graph[1].fit(vector).place) is not None:
                    gap = (
                        f"shifted by {place_text(vector)}, a line meets none at {place_text(place)}"
                    )
                    raise no_period(basis, f"{gap}; {why}" if why else gap)
        notes = [f"the basis leaves seams in the drawing, since {why}"] if why and is_box else []
        return fold(self.strokes, basis, self.settings, "given").by("as given", *notes)
