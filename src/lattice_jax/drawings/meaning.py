"""What a sketch means: centre lines or outlines, and of which cell."""

import dataclasses
import itertools
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from lattice_jax.drawings.areas import points_of, polygons_of
from lattice_jax.drawings.cells import FOUND, Drawing, check_box_size, no_period
from lattice_jax.drawings.cutting import Cut, chains_of, repeated, smallest
from lattice_jax.drawings.folding import Folded, Settings, fold
from lattice_jax.drawings.outlines import Traced, trace
from lattice_jax.drawings.period import multiples
from lattice_jax.drawings.regions import Contours, Region, count_beside, filled_regions
from lattice_jax.drawings.sections import Given, Sized, sized
from lattice_jax.drawings.sketch import Sketch, basis_text
from lattice_jax.errors import InputError
from lattice_jax.model.geometry import cell_size


class Reading(NamedTuple):
    folded: Folded
    sections: dict[str, dict[str, Any]]
    lines: tuple[np.ndarray, ...]
    mismatch: float | None = None

    def warned(self, *notes: str) -> "Reading":
        return self._replace(folded=self.folded._replace(notes=[*notes, *self.folded.notes]))


def _axis(up: tuple[float, ...] | None) -> tuple[float, ...] | None:
    """What two directions of a section's depth share, if they are the same but for rounding."""
    return up and tuple((np.outer(up, up) / np.dot(up, up)).round(4).ravel())


def _with_sizes(folded: Folded, sizes: Sized) -> Folded:
    return folded._replace(steps=sizes.steps + folded.steps, notes=sizes.notes + folded.notes)


@dataclasses.dataclass
class Reader:
    sketch: Sketch
    given: Given
    settings: Settings
    own_basis: tuple[np.ndarray, str] | None  # The file's, and where it states it.
    users_basis: np.ndarray | None
    wants_smallest: bool

    @property
    def stated(self) -> tuple[np.ndarray, str] | None:
        """The basis by which the drawing is read, if that is known."""
        if self.own_basis or self.users_basis is None:
            return self.own_basis
        return self.users_basis, "as given"

    def _as_given(self, folded: Folded, basis: np.ndarray) -> Folded:
        """The cell of the user's basis, for a file that has a basis of its own."""
        net = folded.net
        cut = smallest(net, folded.slack) or Cut(chains_of(net), net.basis)
        if (counts := multiples(basis, cut.basis, 3e-3 * cell_size(cut.basis))) is None:
            raise no_period(basis, f"it repeats by {basis_text(cut.basis)}")
        net = fold(*repeated(cut, counts, basis), self.settings._replace(joins=False)).net
        step = f"made the cell of the basis as given: {basis_text(basis)}"
        return folded._replace(net=net, steps=[*folded.steps, step])

    def _reduced(self, folded: Folded) -> Folded:
        """The cell that is asked for. If there is a smaller one, it comes with a note of that."""
        if self.users_basis is not None:
            return self._as_given(folded, self.users_basis) if self.own_basis else folded
        if self.settings.is_exact and not self.wants_smallest:
            return folded
        if not (cut := smallest(folded.net, folded.slack)):
            return folded
        copies = round(abs(np.linalg.det(folded.net.basis) / np.linalg.det(cut.basis)))
        words = f"{copies:,} copies of a smaller one, of {basis_text(cut.basis)}"
        if not self.wants_smallest:
            note = f"the cell holds {words}; --smallest takes that"
            # A centred cell is usual, but a larger one makes every analysis slower.
            if copies <= 2 ** (len(cut.basis) - 1):
                return folded._replace(steps=[*folded.steps, note])
            return folded._replace(notes=[*folded.notes, note])
        # The joints are known, and the ends of two copies may differ by what is allowed for a copy.
        small = fold(
            *cut, self.settings._replace(joins=False, is_mesh=False, is_exact=False, tolerance=None)
        )
        return folded._replace(net=small.net, steps=[*folded.steps, f"took one of its {words}"])

    def _net_of_lines(self, sizes: Sized) -> Folded:
        strokes = sizes.strokes
        if self.own_basis:
            return fold(strokes, self.own_basis[0], self.settings, "given").by(self.own_basis[1])
        numbers: dict[Any, int] = {}
        kinds = {kind for _, kind in strokes}
        keys = {x: (repr(sorted(sizes.tables[x.layer].items())), _axis(x.up)) for x in kinds}
        labels = np.array([numbers.setdefault(keys[kind], len(numbers)) for _, kind in strokes])
        drawing = Drawing(strokes, labels, self.settings)
        return drawing.cell_of(self.stated[0]) if self.stated else drawing.cell(self.wants_smallest)

    def _centre_lines(self, sizes: Sized) -> Reading:
        strokes = sizes.strokes
        sketch = self.sketch
        folded = self._net_of_lines(sizes)
        if lost := sorted(
            {x.kind.layer for x in strokes} - {x.layer for x in folded.net.rods.values()}
        ):
            folded.notes.append(
                f"no rod of the cell has the section {', '.join(map(repr, lost[:8]))}"
            )
        sketch.leave_out("filled shape~", sum(not x.is_stroked for x in sketch.fills))
        lines = tuple(stroke.points for stroke in strokes)
        return Reading(self._reduced(_with_sizes(folded, sizes)), sizes.tables, lines)

    def _trace(self, region: Region) -> Traced:
        return trace(region, self.stated)

    def _traced(self, regions: Iterable[Region]) -> tuple[Region, Traced]:
        """The first region that is made of rods. If none is, the first one's fault is raised."""
        faults = []
        for region in regions:
            try:
                return region, self._trace(region)
            except InputError as error:
                faults.append(error)
        raise (faults or [InputError("the drawing has no filled shapes and no closed contours")])[0]

    def _net_of_walls(self, region: Region, traced: Traced, sizes: Sized) -> Folded:
        settings = self.settings._replace(joins=False, is_mesh=False)
        folded = fold(sizes.strokes, traced.cut.basis, settings).by(traced.source, *traced.notes)
        if traced.counts is not None and not self.wants_smallest:
            net = folded.net
            copies = round(abs(np.linalg.det(traced.counts)))
            check_box_size(copies * len(net.nodes), copies * len(net.rods), net.basis)
            box = np.diag(np.ptp(points_of(region.shape), axis=0))
            cut = repeated(Cut(sizes.strokes, net.basis), traced.counts, box)
            folded = fold(*cut, settings).by("the bounding box", *traced.notes)
        if traced.source == FOUND and traced.counts is None:
            return folded.told("cut one cell from the inside, without the rim or any frame")
        return folded

    def _outlines(self, region: Region, traced: Traced) -> Reading:
        sketch = self.sketch
        sizes = sized(traced.cut.strokes, Sketch(), self.given)
        folded = self._net_of_walls(region, traced, sizes)
        share = f"{traced.mismatch:.2%}"
        step = f"read {region.source} as outlines; the rods fail to match {share} of their area"
        notes = [] if region.holes is None else [f"took {region.source}"]
        if region.is_filled:
            sketch.leave_out("line~ beside the filled shapes", count_beside(sketch))
        else:
            sketch.leave_out("filled shape~", sum(not x.is_stroked for x in sketch.fills))
        shapes = region.holes or polygons_of(region.shape)
        lines = tuple(points_of(ring) for x in shapes for ring in (x.exterior, *x.interiors))
        folded = self._reduced(_with_sizes(folded, sizes).told(step, *notes))
        return Reading(folded, sizes.tables, lines, traced.mismatch)

    def _sizes(self) -> Sized:
        return sized(self.sketch.strokes, self.sketch, self.given)

    def _is_net_of_lines(self) -> bool:
        try:
            Drawing(
                self.sketch.strokes, np.zeros(len(self.sketch.strokes), int), self.settings
            ).cell(False)
        except InputError:
            return False
        return True

    def read(self, outlines: bool | None) -> Reading:
        sketch = self.sketch
        is_plane = not sketch.strokes or sketch.strokes[0].points.shape[1] == 2
        if outlines and not is_plane:
            raise InputError("--outlines is for a drawing in the plane, but this one is in space")
        if outlines is False and not sketch.strokes:
            raise InputError("--centre-lines needs lines, but the drawing has only filled shapes")
        if outlines is False or not is_plane or (sketch.is_mesh and not outlines):
            return self._centre_lines(self._sizes())
        if not sketch.strokes:
            return self._outlines(*self._traced(filled_regions(sketch.fills)))
        contours = Contours(sketch, self.settings.snap)
        regions = itertools.chain(filled_regions(sketch.fills), contours.regions())
        if outlines:
            return self._outlines(*self._traced(itertools.chain(regions, contours.inner_face())))
        return self._either(contours, regions)

    def _either(self, contours: Contours, regions: Iterable[Region]) -> Reading:
        """Closed contours are tried as outlines first, and any other lines as centre lines."""
        has_fills = any(not x.is_stroked for x in self.sketch.fills)
        if contours.are_closed or contours.are_strips():
            if contours.are_closed and len(contours.rings) > 2:  # The outermost may be a border.
                regions = itertools.chain(regions, contours.inner_face())
            try:
                found = self._traced(regions)
            except InputError as error:
                if not self._is_net_of_lines() and not (self.stated and len(contours.rings) < 2):
                    raise
                doubt = f"taken for centre lines, as --centre-lines confirms. As outlines, {error}"
                is_open = contours.are_dented() or contours.are_strips()
                net = self._centre_lines(self._sizes())
                return net.warned(doubt) if is_open else net
            other = (
                "the contours are read as outlines; if they are centre lines, give --centre-lines"
            )
            is_open = not found[0].is_filled and self._is_net_of_lines()
            net = self._outlines(*found)
            return net.warned(other) if is_open else net
        try:
            return self._centre_lines(self._sizes())
        except InputError as error:
            is_likely = has_fills or contours.are_unbranched or len(contours.rings) > 1
            if not is_likely or self._is_net_of_lines():
                raise
            try:
                found = self._traced(itertools.chain(regions, contours.inner_face()))
            except InputError as other:
                raise InputError(f"{error}. As outlines, {other}") from None
            doubt = f"taken for outlines, as --outlines confirms. As centre lines, {error}"
            return self._outlines(*found).warned(doubt)
