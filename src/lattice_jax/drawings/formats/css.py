"""The style of each element of an SVG file: selectors by cssselect2, and syntax by tinycss2."""

import functools
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

from lattice_jax.drawings.formats.markup import name_of
from lattice_jax.drawings.sketch import check_nesting, outside
from lattice_jax.errors import InputError
from lattice_jax.runtime.extras import extra

Style = dict[str, str]
NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
# The inherited properties that matter here, with their initial values.
INHERITED = {
    "fill": "black",
    "fill-rule": "nonzero",
    "fill-opacity": "1",
    "stroke": "none",
    "stroke-width": "",  # It is 1 to a browser, but the file then states no size.
    "stroke-opacity": "1",
    "stroke-dasharray": "none",
    "clip-rule": "nonzero",
    "color": "black",
    "visibility": "visible",
    "font-size": "16",
    **dict.fromkeys(("marker", "marker-start", "marker-mid", "marker-end"), "none"),
}
_OWN = "display opacity overflow clip-path mask filter vector-effect transform transform-origin"
_GEOMETRY = {
    **dict.fromkeys(("x", "y", "width", "height"), "rect"),
    **dict.fromkeys(("cx", "cy", "r"), "circle ellipse"),
    **dict.fromkeys(("rx", "ry"), "rect ellipse"),
    "d": "path",
}
_ATTRIBUTES = {*INHERITED, *_OWN.split()}
_PIXELS = {"": 1, "px": 1, "in": 96, "cm": 96 / 2.54, "mm": 96 / 25.4, "pt": 96 / 72, "pc": 16}
_WIDE = ("inherit", "initial", "unset", "revert")
_COLOURS = ("black", "red", "green", "lime", "blue", "yellow", "cyan", "magenta", "orange", "gray")
_LONGEST_VALUE = 10_000  # Variables that refer to each other could swell without bound.
WHITE = "ffffff"


def length(text: str, whole: float | None, font: float = 16.0) -> float:
    """A length in user units. A percentage is a share of `whole`."""
    found = re.fullmatch(rf"\s*({NUMBER})([a-z%]*)\s*", text.lower())
    units = _PIXELS | {"em": font, "rem": 16} | ({} if whole is None else {"%": whole / 100})
    if found and found[2] == "%" and whole is None:
        raise InputError(f"'{text}' is a share of a view that has no size; give the file a viewBox")
    if not found or found[2] not in units:
        raise InputError(f"the length '{text[:40]}' cannot be read")
    return float(found[1]) * units[found[2]]


def opacity(text: str) -> float:
    return min(max(length(text, 1.0), 0.0), 1.0)


@functools.lru_cache(maxsize=1024)
def colour(text: str) -> tuple[str, float] | None:
    """The name or the code of a colour, and its opacity. It is None if the text is no colour."""
    parse = extra("tinycss2.color4", "reading SVG").parse_color

    def code(parsed: Any) -> str:
        return "".join(f"{round(255 * min(max(x or 0, 0), 1)):02x}" for x in parsed.coordinates)

    if (parsed := parse(text)) is None or isinstance(parsed, str):
        return None
    if parsed.space not in ("srgb", "hsl", "hwb"):
        return text, parsed.alpha
    coded = code(parsed.to("srgb"))
    return next((name for name in _COLOURS if code(parse(name)) == coded), coded), parsed.alpha


def link_in(text: str) -> tuple[str, str] | None:
    """The id in a value such as `url(#a) red`, and what follows it."""
    if not (found := re.match(r"""(?is)url\(\s*['"]?(.*?)['"]?\s*\)(.*)""", text)):
        return None
    if not found[1].startswith("#"):
        raise outside(f"url({found[1][:60]})")
    return found[1][1:], found[2].strip()


@functools.lru_cache(maxsize=4096)
def _is_valid(name: str, value: str) -> bool:
    """A browser passes over a declaration that makes no sense, so that an earlier one holds."""
    word = value.lower()
    if word in _WIDE or "var(" in word:
        return True
    if name in ("fill", "stroke", "color"):
        return word.startswith(("none", "currentcolor", "url(", "context-")) or bool(colour(value))
    if name == "stroke-width":
        return bool(re.match(r"\+?[\d.]|calc", word))
    if name.endswith("opacity"):
        return bool(re.match(rf"{NUMBER}%?$|calc", word))
    if name == "visibility":
        return word in ("visible", "hidden", "collapse")
    return bool(word)


class _Declaration(NamedTuple):
    name: str
    value: str
    is_important: bool


class Cascade:
    """The cascade of CSS: importance, then inline styles, layers, specificity and order."""

    def __init__(self, root: Element, note: Callable[[str], None]) -> None:
        self._css, self._select = (extra(x, "reading SVG") for x in ("tinycss2", "cssselect2"))
        self._note = note
        self._layers = list[str]()
        self._matcher = self._select.Matcher()
        self._has_rules = False
        self._declared = dict[tuple[Element, Element], Style]()
        self._wrappers: dict[Element, dict[Element, Any]] = {}
        for sheet in (x for x in root.iter() if name_of(x) == "style"):
            if sheet.get("type", "") in ("", "text/css") and self._holds(sheet.get("media", "")):
                self._add("".join(sheet.itertext()), "", 0)

    def _holds(self, media: str) -> bool:
        """Whether a media query holds on a light screen."""
        answers = []
        for query in media.lower().split(","):
            words = re.findall(r"\(.*?\)|[\w-]+", re.sub(r"(?<=[(:])\s+|\s+(?=[):])", "", query))
            terms = set(words) - {
                "not",
                "only",
                "and",
                "all",
                "screen",
                "(prefers-color-scheme:light)",
            }
            if terms - {"print", "speech", "(prefers-color-scheme:dark)"}:
                self._note(f"the styles for `{query.strip()[:60]}` are not applied")
            else:
                answers.append(bool(terms) == ("not" in words))
        return any(answers)

    def _declarations(self, content: Any) -> Iterator[_Declaration]:
        for item in self._css.parse_blocks_contents(content, True, True):
            if item.type == "declaration":
                name = item.name if item.name.startswith("--") else item.lower_name
                value = self._css.serialize([x for x in item.value if x.type != "comment"]).strip()
                if name in ("translate", "rotate", "scale", "animation", "animation-name", "all"):
                    self._note(f"the style `{name}` is not applied")
                if _is_valid(name, value):
                    yield _Declaration(name, value, item.important)
            elif item.type != "error":
                self._note("style rules within other rules are not applied")

    def _add(self, content: Any, layer: str, depth: int) -> None:
        check_nesting(depth, "style rules are")
        for rule in self._css.parse_stylesheet(content, True, True):
            if rule.type == "qualified-rule":
                declarations = list(self._declarations(rule.content))
                try:
                    selectors = self._select.compile_selector_list(rule.prelude)
                except self._select.SelectorError:
                    text = self._css.serialize(rule.prelude).strip()
                    self._note(
                        f"the selector `{text[:60]}` is not understood, so it is not applied"
                    )
                    continue
                for selector in selectors:
                    self._matcher.add_selector(selector, (layer, declarations))
                    self._has_rules = True
            elif rule.type == "at-rule":
                word = rule.lower_at_keyword
                text = self._css.serialize(rule.prelude).strip()
                if word == "import":
                    raise outside("@import")
                if word == "layer":
                    names = [x.strip() or str(len(self._layers)) for x in text.split(",")]
                    self._layers += [name for name in names if name not in self._layers]
                    self._add(rule.content or [], names[0], depth + 1)
                elif word == "media":
                    self._add(rule.content or [] if self._holds(text) else [], layer, depth + 1)
                elif word not in ("font-face", "charset", "keyframes", "page"):
                    self._note(f"the styles of @{word[:30]} are not applied")

    def _matches(self, element: Element, tree: Element) -> list[Any]:
        if tree not in self._wrappers:
            wrappers = self._select.ElementWrapper.from_xml_root(tree).iter_subtree()
            self._wrappers[tree] = {x.etree_element: x for x in wrappers}
        return list(self._matcher.match(self._wrappers[tree][element]))

    def _own(self, element: Element, tree: Element) -> Style:
        ranked = list[tuple[tuple[Any, ...], _Declaration]]()
        for _, _, pseudo, (layer, rules) in self._matches(element, tree) if self._has_rules else ():
            rank = self._layers.index(layer) if layer else len(self._layers)
            for rule in () if pseudo else rules:
                ranked.append(((rule.is_important, 0, -rank if rule.is_important else rank), rule))
        if "style" in element.attrib:
            inline = self._declarations(element.attrib["style"])
            ranked += [((rule.is_important, 1, 0), rule) for rule in inline]
        properties = {
            name: value.strip()
            for name, value in element.items()
            if name in _GEOMETRY or (name in _ATTRIBUTES and _is_valid(name, value.strip()))
        }
        # The sort is stable, and the matches come by specificity and order.
        for _, (name, value, _) in sorted(ranked, key=lambda x: x[0]):
            # Unlike the attribute, the style needs units in a transform.
            is_void = name == "transform" and re.search(
                r"(?i)(rotate|skew.?|translate.?)\(([^)]*,)?\s*[-+]?[\d.]*[1-9][\d.]*\s*[,)]", value
            )
            if not is_void and name_of(element) in _GEOMETRY.get(name, name_of(element)).split():
                properties[name] = value
        return properties

    def style(self, element: Element, parent: Style, tree: Element) -> Style:
        """The computed style. Selectors see only the `tree`, which is the file or what is used."""
        if (element, tree) not in self._declared:
            self._declared[element, tree] = self._own(element, tree)
        declared = self._declared[element, tree]
        style = INHERITED | {k: x for k, x in parent.items() if k in INHERITED or k[:2] == "--"}
        variables = style | declared
        for name, value in declared.items():
            value = _with_variables(value, variables) if "var(" in value else value
            word = value.lower() if _is_valid(name, value) else "unset"
            if word == "inherit" and name in parent:
                style[name] = parent[name]
            elif word == "initial" and name in INHERITED:
                style[name] = INHERITED[name]
            elif word not in _WIDE and (name, word) != ("color", "currentcolor"):
                style[name] = word if re.fullmatch("[a-z-]+", word) else value
        if "font-size" in declared:
            inherited = parent.get("font-size", "16")
            size = style["font-size"]
            is_length = re.fullmatch(rf"{NUMBER}(%|px|pt|mm|r?em)?", size)
            style["font-size"] = (
                str(length(size, *[float(inherited)] * 2)) if is_length else inherited
            )
        return style


def _with_variables(value: str, variables: Style) -> str:
    """The value with each `var` replaced. It is empty, and so not valid, if one is not defined."""
    innermost = re.compile(r"var\(\s*(--[\w-]+)\s*(?:,((?:[^()]|(?<!var)\([^()]*\))*))?\)")
    depth = 0
    while innermost.search(value):
        depth = depth + 1
        check_nesting(depth, "the variables of styles are")
        value = innermost.sub(lambda x: variables.get(x[1], x[2] or "\0")[:_LONGEST_VALUE], value)
        if len(value) > _LONGEST_VALUE:
            raise InputError(f"a style is longer than the limit of {_LONGEST_VALUE:,} characters")
    return "" if "\0" in value else value.strip()
