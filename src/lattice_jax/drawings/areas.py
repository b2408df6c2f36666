"""Areas in the plane, and lines that are cut to them, by shapely."""

from collections.abc import Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

from lattice_jax.runtime.extras import extra

if TYPE_CHECKING:
    from shapely import Geometry


def geometry() -> ModuleType:
    return extra("shapely", "reading a drawing")


def polygons_of(shape: "Geometry") -> list["Geometry"]:
    parts = geometry().get_parts(geometry().get_parts(shape))
    return [part for part in parts if part.geom_type == "Polygon" and not part.is_empty]


def points_of(shape: "Geometry") -> np.ndarray:
    return np.asarray(geometry().get_coordinates(shape))


def moved(shape: "Geometry", shift: np.ndarray) -> Any:
    return geometry().transform(shape, lambda points: points + shift)


def faces_of(lines: Sequence[Any]) -> np.ndarray:
    """The faces into which shapely's lines cut the plane."""
    shapely = geometry()
    return np.asarray(shapely.get_parts(shapely.polygonize([shapely.union_all(lines)])))


def windings(rings: Sequence[np.ndarray], points: np.ndarray) -> np.ndarray:
    """How often closed rings wind round each point."""
    counts = np.zeros(len(points), int)
    by_height = np.argsort(points[:, 1])
    heights = points[by_height, 1]
    start, end = (np.vstack([np.roll(x, -n, axis=0) for x in rings]) for n in (0, 1))
    spans = np.sort(np.searchsorted(heights, np.column_stack([start[:, 1], end[:, 1]])))
    for edge in np.flatnonzero(spans[:, 0] < spans[:, 1]):
        crossed = by_height[slice(*spans[edge])]
        a, b = start[edge], end[edge]
        crossing = a[0] + (points[crossed, 1] - a[1]) * (b[0] - a[0]) / (b[1] - a[1])
        counts[crossed] += np.where(crossing > points[crossed, 0], 1 if b[1] > a[1] else -1, 0)
    return counts


def enclosed(rings: Sequence[np.ndarray], is_even_odd: bool = True) -> "Geometry":
    """The area within rings, by the even-odd rule or else by the nonzero rule."""
    shapely = geometry()
    rings = [ring for ring in rings if len(ring) > 2]
    if not rings or not np.isfinite(np.vstack(rings)).all():
        return shapely.Polygon()
    if len(rings) == 1 and (simple := shapely.Polygon(rings[0])).is_valid:
        return simple
    faces = faces_of([shapely.LineString(np.vstack([x, x[:1]])) for x in rings])
    counts = windings(rings, points_of(shapely.point_on_surface(faces)))
    return shapely.union_all(faces[counts % 2 == 1 if is_even_odd else counts != 0])


def cut_to(line: np.ndarray, area: "Geometry", margin: float) -> list[np.ndarray]:
    """The parts of a line within an area. A line along its edge is kept, despite rounding."""
    shapely = geometry()
    if area.covers(shape := shapely.LineString(line)):
        return [line]
    if not shapely.dwithin(area, shape, margin):
        return []
    wider = shape.intersection(area.buffer(margin, join_style="mitre"))
    parts = [line.copy()]
    if wider.length < shape.length * (1 - 1e-12):
        parts = shapely.get_parts(shapely.line_merge(wider, directed=True))
        parts = [points_of(part) for part in parts if part.length > 4 * margin]
    # An end within the margin goes back along its line to the edge, or else straight to it.
    for points in parts:
        for end, inner in ((0, 1), (-1, -2)):
            if not area.covers(tip := shapely.Point(points[end])):
                hits = shapely.LineString(points[[inner, end]]).intersection(area)
                target = hits if shapely.dwithin(hits, tip, 20 * margin) else area
                points[end] = points_of(shapely.shortest_line(target, tip))[0]
    return parts
