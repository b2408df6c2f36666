"""A table of nodes with a table of struts, as spreadsheets and scripts write them."""

import csv
import re
from collections import Counter
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lattice_jax.drawings.sketch import MOST_DRAWING_BYTES, Kind, Sketch, blamed_on, check_count
from lattice_jax.errors import InputError, located
from lattice_jax.files.expressions import folded
from lattice_jax.files.text import read_text

_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
# These patterns match headings from which case, spaces and units have been removed.
_LABEL = re.compile(r"(node|strut|element|edge|rod|bar|beam)?(id|no|nr|number|index|name|label)?")
_ENDS = (
    re.compile(r"(node|n)?(from|start|source|a|i|1)(node)?"),
    re.compile(r"(node|n)?(to|end|target|b|j|2)(node)?"),
)
_SECTION = re.compile("section|layer|group|type|set|material|profile")
_SIZES = {
    "r": "radius",
    "radius": "radius",
    "d": "diameter",
    "diameter": "diameter",
    "t": "thickness",
    "thickness": "thickness",
}


class _Table(NamedTuple):
    name: str
    header: list[str]  # In lower case and without units. It is empty if the table has no header.
    lines: list[int]
    rows: list[list[str]]

    def column(self, place: int) -> list[str]:
        return [row[place] for row in self.rows]

    def number(self, row: int, place: int) -> float:
        text = self.rows[row][place]
        if not _NUMBER.fullmatch(text) or not np.isfinite(value := float(text.replace(",", "."))):
            raise InputError(f"{self.name}: line {self.lines[row]}: '{text[:40]}' is not a number")
        return value


def _split(lines: list[str]) -> list[list[str]]:
    """Split lines at the separator that most of them have. Beside any other, a comma is decimal."""
    full = [line for line in lines if re.search(r"\d", line)]

    def is_common(pattern: str) -> bool:
        return 2 * sum(bool(re.search(pattern, line)) for line in full) > len(full)

    mark = next((x for x in ";\t|" if is_common(re.escape(x))), None)
    mark = mark or ("," if is_common(",") and not is_common(r"\d +[-+]?[\d,]") else " ")
    lines = [" ".join(line.split()) for line in lines] if mark == " " else lines
    rows = [
        [x.strip() for x in next(csv.reader([line], delimiter=mark, skipinitialspace=True), [])]
        for line in lines
    ]
    for row in rows:
        while row and not row[-1]:
            row.pop()
    return [row[1:] if mark == "|" and row[:1] == [""] else row for row in rows]


def _is_heading(row: list[str]) -> bool:
    return not any(_NUMBER.fullmatch(field) for field in row)


def _tables(path: Path, known: Collection[str] = ()) -> list[_Table]:
    """Runs of rows between headings. A row that names a `known` node is no heading."""
    with located(str(path)):
        lines = [line.strip(" ") for line in read_text(path, MOST_DRAWING_BYTES).split("\n")]
        check_count(len(lines) // 2)
        is_remark = [line.lstrip().startswith(("#", "%", "//")) for line in lines]
        with blamed_on("table"):
            rows = _split(
                [
                    x.lstrip(" #%/") if skip else x.partition(" #")[0]
                    for x, skip in zip(lines, is_remark, strict=True)
                ]
            )
    tables, header, is_open, names = list[_Table](), list[str](), False, set(known)
    for line, (row, skip) in enumerate(zip(rows, is_remark, strict=True), 1):
        if not row or not any(field.strip("-:= ") for field in row):
            continue
        if skip or len(row) == 1 or (_is_heading(row) and sum(x in names for x in row) < 2):
            words = [re.sub(r"(?<=\w)\s*[(\[].*|[\W_]", "", folded(field)) for field in row]
            # A remark within a table does not end it, unless the rows then change.
            header, is_open = words, is_open and skip and not _is_heading_of_struts(words)
            continue
        if is_open and len(row) != len(tables[-1].rows[0]):
            if len(tables) > 1 or known or (rows[line - 2] and not is_remark[line - 2]):
                raise InputError(
                    f"{path}: line {line} has {len(row)} entries, but those above have "
                    f"{len(tables[-1].rows[0])}"
                )
            is_open = False
        if not is_open:
            header = (
                ["", *header]
                if len(header) + 1 == len(row) and len(row) > 2 and "x" in header
                else header
            )
            tables.append(_Table(str(path), header * (len(header) == len(row)), [], []))
            header, is_open = [], True
        tables[-1].lines.append(line)
        tables[-1].rows.append(row)
        names.update(row[:1] * (len(tables) == 1 and not known))
    return tables


def _is_heading_of_struts(words: list[str]) -> bool:
    return bool(re.search("strut|edge|element|bar|rod|beam|connect|from", " ".join(words)))


def _label(text: str) -> str:
    """Whole numbers match however they are written."""
    if _NUMBER.fullmatch(text) and (value := float(text.replace(",", "."))).is_integer():
        return str(int(value))
    return text


def _counts_rows(column: list[str]) -> bool:
    labels = list(map(_label, column))
    return any(labels == [str(n + first) for n in range(len(labels))] for first in (0, 1))


def _nodes(table: _Table, cited: set[str]) -> tuple[list[str] | None, np.ndarray]:
    """The nodes' labels, if they have any, and their coordinates."""
    width, first = len(table.rows[0]), list(map(_label, table.column(0)))
    axes = [
        n
        for x in "xyz"
        for n, word in enumerate(table.header)
        if word in (x, f"{x}coord", f"coord{x}", f"pos{x}")
    ]
    if axes:
        others = [n for n, word in enumerate(table.header) if _LABEL.fullmatch(word)]
        label = others[-1] if others else None
    else:
        is_named = not all(map(_NUMBER.fullmatch, first)) or (
            len(set(first)) == len(first) > 2 and set(first) <= cited
        )
        label = 0 if width == 4 or (width == 3 and (is_named or _counts_rows(first))) else None
        axes = list(range(label is not None, width))
    if len(axes) not in (2, 3):
        raise InputError(
            f"{table.name}: line {table.lines[0]}: a node needs two or three coordinates, not "
            f"{len(axes)}; head them x, y and z"
        )
    places = np.array([[table.number(row, n) for n in axes] for row in range(len(table.rows))])
    labels = None if label is None else list(map(_label, table.column(label)))
    for name, count in Counter(labels).most_common(1):
        if count > 1:
            raise InputError(f"{table.name}: the node '{name}' is listed {count} times")
    return labels, places


def _strut_columns(table: _Table, labels: Collection[str]) -> tuple[list[int], int | None]:
    """The columns of a strut's two ends, and that of its size or section."""
    header, width = table.header, len(table.rows[0])
    ends = [n for end in _ENDS for n, word in enumerate(header) if end.fullmatch(word)]
    if len(ends) != 2:
        if width < 3:
            is_numbered = False
        elif header:
            is_numbered = bool(_LABEL.fullmatch(header[0])) and header[0] != "node"
        else:
            first, third = (set(map(_label, table.column(n))) <= set(labels) for n in (0, 2))
            is_numbered = third and (_counts_rows(table.column(0)) or not first)
        ends = [int(is_numbered), is_numbered + 1]
    others = [n for n, x in enumerate(header) if x in _SIZES] + [
        n for n, x in enumerate(header) if _SECTION.fullmatch(x)
    ]
    return ends, next(iter(others if header else range(ends[1] + 1, width)), None)


def _counted(table: _Table, cited: set[str], count: int, sketch: Sketch) -> list[str]:
    if ("0" in cited) == (str(count) in cited):
        why = f"both 0 and {count}" if "0" in cited else f"neither 0 nor {count}"
        raise InputError(
            f"{table.name}: the struts name {why}, so it is unclear whether the {count} nodes are "
            "counted from 0 or from 1; give the nodes a first column with their numbers"
        )
    sketch.steps.append(f"counted the nodes from {int('0' not in cited)}")
    return [str(n + ("0" not in cited)) for n in range(count)]


def _layer(table: _Table, row: int, place: int | None, sketch: Sketch) -> str:
    if place is None:
        return "strut"
    size = _SIZES.get(table.header[place]) if table.header else None
    if not size:
        return _label(table.rows[row][place]) or "strut"
    key = "thickness" if size == "thickness" else "radius"
    value = table.number(row, place) / (2 if size == "diameter" else 1)
    name = f"{key[0]}{value:.12g}"
    sketch.sections[name] = {key: value}
    return name


def read_struts(path: Path, second: Path | None) -> Sketch:
    """From two files, or from one with the nodes above the struts."""
    tables = _tables(path)
    if second and len(tables) == 1:
        tables += _tables(second, {row[n] for row in tables[0].rows for n in (0, 1)})
    if len(tables) != 2:
        starts = ", ".join(f"line {table.lines[0]} of {table.name}" for table in tables[:4])
        raise InputError(
            f"{path}: expected a table of nodes and then one of struts, in this file or in a "
            f"second, but found {len(tables)}" + f": at {starts}" * bool(tables)
        )
    (nodes, struts), sketch = tables, Sketch(is_mesh=True)
    labels, places = _nodes(nodes, {_label(x) for row in struts.rows for x in row[:3]})
    columns, other = _strut_columns(struts, labels or [str(n) for n in range(len(places) + 1)])
    ends = [[_label(row[n]) for n in columns] for row in struts.rows]
    labels = labels or _counted(struts, {x for pair in ends for x in pair}, len(places), sketch)
    index = {label: number for number, label in enumerate(labels)}
    for row, pair in enumerate(ends):
        for label in (label for label in pair if label not in index):
            raise InputError(
                f"{struts.name}: line {struts.lines[row]}: there is no node '{label[:40]}'"
            )
        layer = _layer(struts, row, other, sketch)
        sketch.add(places[[index[label] for label in pair]], Kind(layer))
    return sketch
