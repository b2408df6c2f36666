"""A drawing as one finite part, between platens at the bottom and the top of its bounding box."""

import numpy as np

from lattice_jax.drawings.areas import geometry, polygons_of
from lattice_jax.drawings.folding import Folded, Settings, free_end_notes, net_of
from lattice_jax.drawings.holes import Holes, thickness_of
from lattice_jax.drawings.lines import length_of
from lattice_jax.drawings.meaning import Reader
from lattice_jax.drawings.outlines import Traced, traced_holes
from lattice_jax.drawings.regions import Region
from lattice_jax.drawings.sections import Sized
from lattice_jax.drawings.sketch import Stroke
from lattice_jax.errors import InputError
from lattice_jax.model.graph import groups_of

_BAR = 0.31  # The bars that stand for the platens have this share of the mean thickness.


def _finite_net(strokes: list[Stroke], settings: Settings) -> Folded:
    points = np.vstack([stroke.points for stroke in strokes])
    extent = np.ptp(points, axis=0).max()
    # A cell is about two rods wide, so the tolerances are then much as they are for cells.
    size = min(extent, 2 * np.median([length_of(stroke.points) for stroke in strokes]))
    folded = net_of(strokes, 4 * extent * np.eye(points.shape[1]), size, settings, is_part=True)
    heights = folded.net.nodes[:, -1]
    is_held = np.zeros(len(folded.net.nodes), bool)
    for face in heights.min(), heights.max():
        is_near = abs(heights - face) <= folded.snap
        heights[is_near] = np.median(heights[is_near])
        is_held |= is_near
    ends = [end for end in folded.net.free_ends() if not is_held[end]]
    folded.notes.extend(free_end_notes(folded, ends))
    return folded


def _up_to_the_platens(points: np.ndarray, faces: np.ndarray, reach: float) -> np.ndarray:
    """A wall whose ends lie exactly in the `faces` that they are within `reach` of."""
    points = points.copy()
    for end, neighbour in ((0, 1), (-1, -2)):
        along = points[end] - points[neighbour]
        gaps = faces - points[end, 1]
        gap = gaps[abs(gaps).argmin()]
        if abs(gap) < reach < abs(along[1]):
            points[end] += along * gap / along[1]
        elif abs(gap) < reach:
            points[end, 1] += gap
    return points


def _trace_part(region: Region) -> Traced:
    """The centre lines of a finite shape, without any plates along its bottom and top.

    The medial axis is found between periodic holes. So the shape is put in a frame, whose bars lie
    along the platens, and that frame is repeated. Its bars are then left out again.
    """
    shapely = geometry()
    shape = region.shape
    if region.holes is not None or not shape.area:
        raise InputError("no contour goes round the part")
    half = _BAR * thickness_of(shape) / 2
    # A plate fills the whole width, so the empty space begins only at its inner face.
    empty = (
        shape.envelope.difference(shape).buffer(-half / 100).buffer(half / 100, join_style="mitre")
    )
    _, low, _, high = (empty if empty.area else shape).bounds
    gap = 40 * half
    left, right = shape.bounds[0] - gap, shape.bounds[2] + gap
    inside = shapely.box(left + half, low + half, right - half, high - half)
    above = shapely.box(left + half, high + half, right - half, high + gap - half)
    basis = np.diag([right - left, high + gap - low])
    holes = [x for x in polygons_of(inside.difference(shape)) if x.area > half**2]
    traced = traced_holes(Holes([*holes, above], basis), "the part")
    strokes = []
    faces = np.array([low, high])
    for points, kind in traced.cut.strokes:
        corner = np.array([left - 2 * half, low - 2 * half])
        points = points - np.floor((points.mean(axis=0) - corner) / np.diag(basis)) @ basis
        is_in_platen = (abs(points[:, 1:] - faces) < 2 * half).all(axis=0).any()
        if not is_in_platen and points[:, 0].max() > left + 2 * half:
            strokes.append(Stroke(_up_to_the_platens(points, faces, 2 * half), kind))
    if not strokes:
        raise InputError("the shape has no rods between its bottom and its top")
    return traced._replace(cut=traced.cut._replace(strokes=strokes))


class PartReader(Reader):
    """It tells centre lines from outlines as for a cell, but looks for no period."""

    def _trace(self, region: Region) -> Traced:
        return _trace_part(region)

    def _net_of_lines(self, sizes: Sized) -> Folded:
        return _finite_net(sizes.strokes, self.settings)

    def _net_of_walls(self, region: Region, traced: Traced, sizes: Sized) -> Folded:
        folded = _finite_net(sizes.strokes, self.settings._replace(joins=False, is_mesh=False))
        folded.notes.extend(traced.notes)
        return folded

    def _reduced(self, folded: Folded) -> Folded:
        return folded

    def _is_net_of_lines(self) -> bool:
        """The contours of a shape with holes are apart, and those of one without have no joint."""
        try:
            net = _finite_net(self.sketch.strokes, self.settings).net
        except InputError:
            return False
        ends = np.array(list(net.rods))[:, :2]
        return bool(
            np.bincount(ends.ravel()).max() > 2 and not groups_of(len(net.nodes), ends).any()
        )
