"""The geometry of SVG: shapes as points, and transforms and viewports as matrices.

A point is a row (x, y, 1), so `points @ first @ second` applies `first` first.
"""

import re
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from lattice_jax.drawings.formats.css import NUMBER, Style, length
from lattice_jax.drawings.formats.markup import name_of
from lattice_jax.drawings.sketch import SAMPLES, check_count
from lattice_jax.errors import InputError
from lattice_jax.runtime.extras import extra

SHAPES = ("path", "line", "polyline", "polygon", "rect", "circle", "ellipse")
_ACROSS = ("x", "x1", "x2", "cx", "rx", "width")
_DOWN = ("y", "y1", "y2", "cy", "ry", "height")
_RADIANS = {"": np.pi / 180, "deg": np.pi / 180, "rad": 1, "grad": np.pi / 200, "turn": 2 * np.pi}
_SIDES = {"left": "0%", "top": "0%", "center": "50%", "right": "100%", "bottom": "100%"}

Subpath = list[np.ndarray]  # Its lines and curves, each as an array [point, axis].


class Box(NamedTuple):
    x: float
    y: float
    width: float
    height: float

    def corners(self) -> np.ndarray:
        return np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) * self[2:] + self[:2]

    def from_unit(self) -> np.ndarray:
        """The matrix that takes the unit square to this box."""
        return affine(self.width, 0, 0, self.height, self.x, self.y)


def affine(a: float, b: float, c: float, d: float, e: float = 0, f: float = 0) -> np.ndarray:
    return np.array([[a, b, 0], [c, d, 0], [e, f, 1]], float)


def shift(x: float, y: float) -> np.ndarray:
    return affine(1, 0, 0, 1, x, y)


def placed(points: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    return np.asarray(points @ matrix[:2, :2] + matrix[2, :2])


def box_around(pieces: list[np.ndarray]) -> Box:
    points = np.vstack(pieces or [np.zeros((1, 2))])
    return Box(*points.min(axis=0), *np.ptp(points, axis=0))


def measure(name: str, text: str, view: Box | None, style: Style) -> float:
    """The length that an attribute has. A percentage is of the view's side, or of its diagonal."""
    whole = view and np.hypot(view.width, view.height) / 2**0.5
    if view and name in _ACROSS:
        whole = view.width
    elif view and name in _DOWN:
        whole = view.height
    return length(text, whole, float(style.get("font-size", 16)))


def view_box(text: str | None) -> Box | None:
    numbers = [float(x) for x in re.findall(NUMBER, text or "")]
    return Box(*numbers) if len(numbers) == 4 and min(numbers[2:]) > 0 else None


def fitted(view: Box, port: Box, aspect: str | None) -> np.ndarray:
    """The matrix that shows a viewBox in a viewport, by its `preserveAspectRatio`."""
    scales = np.divide(port[2:], view[2:])
    aspect = aspect or ""
    if "none" not in aspect:
        scales[:] = scales.max() if "slice" in aspect else scales.min()
    is_low, is_high = ([axis + side in aspect for axis in "xY"] for side in ("Min", "Max"))
    shares = np.select([is_low, is_high], [0.0, 1.0], 0.5)
    corner = port[:2] + shares * (port[2:] - scales * view[2:]) - scales * view[:2]
    return affine(scales[0], 0, 0, scales[1], *corner)


def _step(name: str, values: list[tuple[str, str]], box: Box | None) -> np.ndarray | None:
    numbers = [float(x) / (100 if unit == "%" else 1) for x, unit in values]
    if name[-1] in "xy" and name != "matrix" and len(values) == 1:
        other = [("1" if name.startswith("scale") else "0", "")]
        return _step(name[:-1], values + other if name[-1] == "x" else other + values, box)
    if name == "matrix" and len(values) == 6:
        return affine(*numbers)
    if name == "scale" and len(values) in (1, 2):
        return affine(numbers[0], 0, 0, numbers[-1])
    if name == "translate" and len(values) in (1, 2):
        pair = zip("xy", [*values, ("0", "")], strict=False)
        return shift(*(measure(axis, "".join(value), box, {}) for axis, value in pair))
    angles = [float(x) * _RADIANS.get(unit, np.nan) for x, unit in values]
    if name == "skew" and len(values) in (1, 2):
        return affine(1, np.tan([*angles, 0][1]), np.tan(angles[0]), 1)
    if name in ("rotate", "rotatez") and len(values) in (1, 3):
        x, y = numbers[1:] or (0, 0)
        cos = np.cos(angles[0])
        sin = np.sin(angles[0])
        return np.asarray(shift(-x, -y) @ affine(cos, sin, -sin, cos) @ shift(x, y))
    return None


def transform_of(text: str, origin: str, box: Box | None) -> np.ndarray:
    """The matrix of a list of transforms. The origin and percentages refer to the `box`."""
    matrix = np.eye(3)
    pattern = r"([a-z0-9]+)\s*\(([^()]*)\)"
    for name, inside in re.findall(pattern, text.lower()):
        step = _step(name, re.findall(rf"({NUMBER})([a-z%]*)", inside), box)
        matrix = (np.nan if step is None else step @ matrix) + 0 * matrix
    if np.isnan(matrix).any() or re.sub(pattern, "", text.lower()).strip(", \t\n") not in (
        "",
        "none",
    ):
        raise InputError(f"the transform '{text[:60]}' cannot be read")
    words = [*origin.lower().split(), "center"][:2] if origin else ["0", "0"]
    if words[0] in ("top", "bottom") or words[1] in ("left", "right"):
        words.reverse()
    x, y = (
        measure(a, _SIDES.get(word, word), box, {}) for a, word in zip("xy", words, strict=True)
    )
    x, y = x + (box.x if box else 0), y + (box.y if box else 0)
    return np.asarray(shift(-x, -y) @ matrix @ shift(x, y))


def _arc(centre: tuple[float, float], radii: tuple[float, float], quarter: int) -> np.ndarray:
    angles = np.linspace(quarter, quarter + 1, SAMPLES + 1) * np.pi / 2
    return np.asarray(centre + np.column_stack([np.cos(angles), np.sin(angles)]).round(15) * radii)


def _path(data: str) -> list[Subpath]:
    """Curves are sampled before they are transformed, which is exact under any skew."""
    library = extra("svgelements", "reading SVG")
    subpaths = [Subpath()]
    points = 0
    try:
        segments = library.Path(re.sub(r"""^path\(\s*["']|["']\s*\)$|^none$""", "", data))
    except (ValueError, TypeError, IndexError, AttributeError):
        raise InputError(f"the path '{data[:60]}' cannot be read") from None
    for segment in segments:
        if isinstance(segment, library.Move):
            subpaths.append([])
            continue
        is_flat = isinstance(segment, library.Arc) and not (
            segment.sweep and segment.rx and segment.ry
        )
        if isinstance(segment, library.Linear) or is_flat:
            subpaths[-1].append(np.array([tuple(segment.start), tuple(segment.end)], float))
        else:
            subpaths[-1].append(np.array(segment.npoint(np.linspace(0, 1, SAMPLES + 1)), float))
        points = points + len(subpaths[-1][-1])
        check_count(0, points)
        if isinstance(segment, library.Close):
            subpaths.append([])
    return [subpath for subpath in subpaths if subpath]


def _rounded(box: Box, rx: float, ry: float) -> Subpath:
    """The sides and corners of a rectangle, which is an ellipse if they leave no sides."""
    if not (rx > 0 and ry > 0):
        return list(np.stack([box.corners(), np.roll(box.corners(), -1, axis=0)], axis=1))
    radii = rx, ry = min(rx, box.width / 2), min(ry, box.height / 2)
    inner = Box(box.x + rx, box.y + ry, box.width - 2 * rx, box.height - 2 * ry).corners()
    arcs = [_arc(inner[(n + 2) % 4], radii, n) for n in range(4)]
    sides = [np.array([arcs[n][-1], arcs[(n + 1) % 4][0]]) for n in range(4)]
    return [x for pair in zip(arcs, sides, strict=True) for x in pair if (x[0] != x[-1]).any()]


def subpaths_of(element: Element, style: Style, view: Box | None) -> list[Subpath]:
    def size(name: str, *others: str) -> float:
        # The ends of a line are no properties, so a style cannot set them.
        texts = ((element if x[-1].isdigit() else style).get(x) for x in (name, *others))
        found = [(x, t) for x, t in zip((name, *others), texts, strict=True) if t and t != "auto"]
        return measure(*found[0], view, style) if found else 0.0

    kind = name_of(element)
    if kind == "path":
        return _path(style.get("d", ""))
    if kind == "line":
        return [[np.array([[size("x1"), size("y1")], [size("x2"), size("y2")]])]]
    if kind in ("polyline", "polygon"):
        numbers = [float(x) for x in re.findall(NUMBER, element.get("points", ""))]
        points = np.reshape(numbers[: len(numbers) // 2 * 2], (-1, 2))
        points = np.vstack([points, points[: kind == "polygon"]])
        return [list(np.stack([points[:-1], points[1:]], axis=1))] if len(points) > 1 else []
    rx, ry = (size("r"),) * 2 if kind == "circle" else (size("rx", "ry"), size("ry", "rx"))
    box = Box(size("cx") - rx, size("cy") - ry, 2 * rx, 2 * ry)
    if kind == "rect":
        box = Box(*map(size, Box._fields))
    return [_rounded(box, rx, ry)] if min(box[2:]) > 0 else []
