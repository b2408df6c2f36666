"""What a browser would paint of an SVG file: strokes, fills and patterns, each with its clip."""

import dataclasses
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from lattice_jax.drawings.areas import enclosed, geometry
from lattice_jax.drawings.formats import css
from lattice_jax.drawings.formats.markup import name_of
from lattice_jax.drawings.formats.svg_shapes import (
    SHAPES,
    Box,
    Subpath,
    box_around,
    fitted,
    measure,
    placed,
    shift,
    subpaths_of,
    transform_of,
    view_box,
)
from lattice_jax.drawings.sketch import Sketch, check_count, check_nesting, outside
from lattice_jax.errors import InputError

if TYPE_CHECKING:
    from shapely import Geometry

_LABEL, _MODE = (
    f"{{http://www.inkscape.org/namespaces/inkscape}}{x}" for x in ("label", "groupmode")
)
_SPACES = ("", "{http://www.w3.org/2000/svg")
_GROUPS = ("g", "a", "switch", "svg", "use")
_NO_LINES = ("text", "image", "foreignObject", "script")
_ANIMATIONS = ("animate", "animateTransform", "animateMotion", "set")


def link_of(element: Element) -> str:
    return element.get("href") or element.get("{http://www.w3.org/1999/xlink}href") or ""


class Frame(NamedTuple):
    """What an element takes over from its parent."""

    matrix: np.ndarray  # From its own coordinates to the drawing's.
    view: Box | None  # Percentages refer to this.
    clip: "Geometry"  # The area of the drawing that shows, or None for all of it.
    style: css.Style
    tree: Element  # The root that selectors see.
    layer: str = ""
    depth: int = 0
    opacity: float = 1.0
    is_bare: bool = False  # Whether only the geometry counts, as for a clip path or a bounding box.

    def within(self, area: "Geometry") -> "Frame":
        return self._replace(clip=area if self.clip is None else self.clip.intersection(area))

    def within_box(self, box: Box) -> "Frame":
        return self.within(geometry().Polygon(placed(box.corners(), self.matrix)))

    def after(self, matrix: np.ndarray) -> "Frame":
        return self._replace(matrix=matrix @ self.matrix)


class Mark(NamedTuple):
    """One shape as it is painted. Its subpaths are in its own coordinates."""

    subpaths: list[Subpath]
    frame: Frame
    stroke: str | None  # The name of a colour.
    fill: str | Element | None  # The name of a colour, or a pattern.
    is_opaque: bool

    def area(self, rule: str = "fill-rule") -> "Geometry":
        rings = [placed(np.vstack(x), self.frame.matrix) for x in self.subpaths]
        area = enclosed(rings, self.frame.style[rule] == "evenodd")
        return area if self.frame.clip is None else area.intersection(self.frame.clip)


class Tile(NamedTuple):
    """A pattern's content, and where its first tile lies."""

    content: Element
    box: Box  # The tile, in the coordinates of `frame`.
    frame: Frame
    inner: np.ndarray  # From the content's coordinates to those of the tile.

    def basis(self) -> np.ndarray:
        return np.asarray(np.diag(self.box[2:]) @ self.frame.matrix[:2, :2])


@dataclasses.dataclass
class Painter:
    root: Element
    sketch: Sketch
    visits: int = 0

    def __post_init__(self) -> None:
        self.cascade = css.Cascade(self.root, self.sketch.note)
        # Of two elements with one id, a browser finds the first.
        self.known = {x.get("id"): x for x in reversed(list(self.root.iter()))}
        self.parents = {child: parent for parent in self.root.iter() for child in parent}
        self.sketch.leave_out("animation~", sum(name_of(x) in _ANIMATIONS for x in self.parents))

    def target(self, element: Element) -> Element:
        if not (link := link_of(element)).startswith("#"):
            raise outside(f"<{name_of(element)} href='{link[:60]}'>")
        if link[1:] not in self.known:
            raise InputError(
                f"<{name_of(element)}> refers to '{link[:60]}', which the file does not have"
            )
        return self.known[link[1:]]

    def _style_at(self, element: Element) -> css.Style:
        """The style of an element where it is defined, which is what a template's content takes."""
        parent = self.parents.get(element)
        return self.cascade.style(
            element, {} if parent is None else self._style_at(parent), self.root
        )

    def _template(self, element: Element, frame: Frame) -> Frame:
        return frame._replace(style=self._style_at(element), tree=self.root, opacity=1.0)

    def _paint(self, name: str, frame: Frame) -> tuple[str | Element | None, float]:
        """The colour or the pattern of the stroke or the fill, and its opacity."""
        text = frame.style[name]
        share = frame.opacity * css.opacity(frame.style[f"{name}-opacity"])
        if link := css.link_in(text):
            if share and (server := self.known.get(link[0])) is not None:
                return server if (name_of(server), name) == ("pattern", "fill") else link[0], share
            text = link[1]
        found = css.colour(frame.style["color"] if text == "currentcolor" else text)
        return (found[0], share * found[1]) if found and share * found[1] else (None, 0.0)

    def _bounds(self, element: Element, frame: Frame) -> Box:
        """The bounding box of an element's geometry, in its own coordinates."""
        marks = self._content(element, frame._replace(matrix=np.eye(3), clip=None, is_bare=True))
        return box_around(
            [placed(x, m.frame.matrix) for m in marks for sub in m.subpaths for x in sub]
        )

    def _transformed(self, element: Element, frame: Frame) -> Frame:
        if "transform" not in (style := frame.style):
            return frame
        box = frame.view and Box(0, 0, *frame.view[2:])
        if style.get("transform-box", "view-box") != "view-box":
            box = self._bounds(element, frame)
            if style["transform-box"] not in ("fill-box", "content-box"):
                self.sketch.note(
                    f"the transform-box `{style['transform-box'][:20]}` is read as `fill-box`"
                )
        # The outermost element is a box of CSS, which turns about its middle.
        origin = style.get("transform-origin", "center" if element is self.root and box else "")
        return frame.after(transform_of(style["transform"], origin, box))

    def _clipped(self, element: Element, frame: Frame) -> Frame:
        """The frame within the element's clip path, and within the light parts of its mask."""
        shapely = geometry()
        for name, tag, units in (
            ("clip-path", "clipPath", "clipPathUnits"),
            ("mask", "mask", "maskContentUnits"),
        ):
            if (text := frame.style.get(name, "none")) == "none":
                continue
            link = css.link_in(text)
            source = self.known.get(link[0]) if link else None
            if source is None or name_of(source) != tag:
                self.sketch.note(f"the {name} `{text[:40]}` is not applied")
                continue
            inner = self._template(source, frame)._replace(clip=None, is_bare=name == "clip-path")
            inner = inner._replace(depth=inner.depth + 1)
            check_nesting(inner.depth, "clips are")
            inner = self._clipped(element, inner)
            inner = self._transformed(source, inner) if tag == "clipPath" else inner
            if source.get(units) == "objectBoundingBox":
                inner = inner.after(self._bounds(element, frame).from_unit())
            marks = [mark for child in source for mark in self.marks(child, inner)]
            area = shapely.union_all([x.area("clip-rule") for x in marks if tag == "clipPath"])
            for mark in marks if tag == "mask" else ():
                if mark.stroke or mark.fill not in (css.WHITE, "black"):
                    self.sketch.note(
                        "of a mask only the fills are applied, as black or else as white"
                    )
                if mark.fill is not None:
                    area = (area.difference if mark.fill == "black" else area.union)(mark.area())
            frame = frame.within(area)
        return frame

    def _viewport(self, element: Element, frame: Frame, user: Element | None) -> Frame:
        """The frame within an inner `svg` or a `symbol`. The `use` of it may set its size."""
        texts = {"width": "100%", "height": "100%"} | element.attrib
        texts |= {
            k: x for k, x in (() if user is None else user.items()) if k in ("width", "height")
        }
        view = view_box(element.get("viewBox"))
        if frame.view is None and "%" in texts["width"] + texts["height"] and view is None:
            return frame.after(
                shift(*(measure(x, texts.get(x, "0"), None, frame.style) for x in "xy"))
            )
        port = Box(*(measure(x, texts.get(x, "0"), frame.view, frame.style) for x in Box._fields))
        if frame.style.get("overflow") not in ("visible", "auto"):
            frame = frame.within_box(port)
        view = view or Box(0, 0, *port[2:])
        if min(port[2:]) <= 0:
            return frame.within(geometry().Polygon())
        return frame.after(fitted(view, port, element.get("preserveAspectRatio")))._replace(
            view=view
        )

    def _shape(self, element: Element, frame: Frame) -> Iterator[Mark]:
        style = frame.style
        (stroke, _), (fill, share) = (self._paint(name, frame) for name in ("stroke", "fill"))
        if style["stroke-width"] and not measure("", style["stroke-width"], frame.view, style):
            stroke = None
        if style["visibility"] != "visible" or not (frame.is_bare or stroke or fill is not None):
            self.sketch.leave_out("hidden", not frame.is_bare)
            return
        if any(style[x] != "none" for x in style if x.startswith("marker")) and not frame.is_bare:
            self.sketch.leave_out("marker~")
        if subpaths := subpaths_of(element, style, frame.view):
            yield Mark(
                subpaths, frame, stroke if isinstance(stroke, str) else None, fill, share == 1
            )

    def _content(
        self, element: Element, frame: Frame, user: Element | None = None
    ) -> Iterator[Mark]:
        name, children = name_of(element), list(element)
        if name in SHAPES:
            yield from self._shape(element, frame)
            return
        if name == "use":
            used = self.target(element)
            x, y = (measure(x, element.get(x, "0"), frame.view, frame.style) for x in "xy")
            yield from self.marks(used, frame.after(shift(x, y))._replace(tree=used), element)
            return
        if name in ("svg", "symbol") and element is not self.root:
            frame = self._viewport(element, frame, user)
        if name == "switch":
            children = [
                x for x in children if name_of(x) in (*SHAPES, *_GROUPS, *_NO_LINES) and _applies(x)
            ][:1]
        for child in children:
            yield from self.marks(child, frame)

    def marks(self, element: Element, parent: Frame, user: Element | None = None) -> Iterator[Mark]:
        name = name_of(element)
        if element.tag.rpartition("}")[0] not in _SPACES or not _applies(element):
            return
        if name not in (*SHAPES, *_GROUPS) and (name != "symbol" or user is None):
            self.sketch.leave_out(name, name in _NO_LINES)
            return
        self.visits += 1
        check_count(self.visits // 2)
        check_nesting(parent.depth, "groups, `use`, clips and patterns are")
        style = self.cascade.style(element, parent.style, parent.tree)
        share = parent.opacity * css.opacity(style.get("opacity", "1"))
        if (style.get("display") == "none" and name != "symbol") or not (share or parent.is_bare):
            self.sketch.leave_out("hidden", not parent.is_bare)
            return
        frame = parent._replace(style=style, opacity=share, depth=parent.depth + 1)
        is_top = self.parents.get(element) is self.root
        if element.get(_MODE) == "layer" or (element.get("data-name") and is_top):
            label = element.get(_LABEL) or element.get("data-name") or element.get("id", "")
            frame = frame._replace(layer=label)
        if style.get("filter", "none") != "none":
            self.sketch.note("filters are not applied")
        frame = self._transformed(element, frame)
        if name == "use" and style.keys() & {"clip-path", "mask"}:
            # The clip of a `use` moves with its x and y.
            move = shift(*(measure(x, element.get(x, "0"), frame.view, style) for x in "xy"))
            frame = frame._replace(clip=self._clipped(self.target(element), frame.after(move)).clip)
        else:
            frame = self._clipped(element, frame)
        yield from self._content(element, frame, user)

    def tile(self, mark: Mark, pattern: Element) -> Tile | None:
        """The tile of the pattern that fills a shape. It is None if it shows nothing."""
        chain = [pattern]
        while link_of(chain[-1]):
            chain.append(self.target(chain[-1]))
            check_nesting(len(chain), "patterns are")
        attributes = {key: value for source in reversed(chain) for key, value in source.items()}
        content = next((source for source in chain if len(source)), pattern)
        frame = self._template(content, mark.frame)
        bounds = box_around([x for sub in mark.subpaths for x in sub])
        is_relative = attributes.get("patternUnits") != "userSpaceOnUse"
        view = Box(0, 0, 1, 1) if is_relative else frame.view
        box = Box(*(measure(x, attributes.get(x, "0"), view, frame.style) for x in Box._fields))
        if is_relative:
            box = box_around([placed(box.corners(), bounds.from_unit())])
        if min(box[2:]) <= 0:
            return None
        inner = shift(box.x, box.y)
        if shown := view_box(attributes.get("viewBox")):
            inner = fitted(shown, box, attributes.get("preserveAspectRatio"))
        elif attributes.get("patternContentUnits") == "objectBoundingBox":
            inner = Box(box.x, box.y, *bounds[2:]).from_unit()
        turn = self._style_at(pattern).get("transform") or attributes.get("patternTransform", "")
        return Tile(content, box, frame.after(transform_of(turn, "", None)), inner)

    def tile_marks(self, tile: Tile, cell: np.ndarray, clip: "Geometry") -> Iterator[Mark]:
        frame = tile.frame._replace(clip=clip).after(shift(*(cell * tile.box[2:])))
        frame = frame.within_box(tile.box).after(tile.inner)._replace(depth=frame.depth + 1)
        for child in tile.content:
            yield from self.marks(child, frame)


def _applies(element: Element) -> bool:
    """Whether a browser in English, without extensions, shows the element."""
    languages = element.get("systemLanguage", "en").split(",")
    return "requiredExtensions" not in element.attrib and any(
        x.strip()[:2] == "en" for x in languages
    )
