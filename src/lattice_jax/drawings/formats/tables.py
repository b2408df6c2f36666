"""Rows and headings of a table, as spreadsheets and scripts write them."""

import csv
import re
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lattice_jax.drawings.sketch import MOST_DRAWING_BYTES, blamed_on, check_count
from lattice_jax.errors import InputError, located
from lattice_jax.files.expressions import folded
from lattice_jax.files.text import read_text

NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
# A spreadsheet's error, such as #N/A, is a value and no remark.
_REMARK = re.compile(r"\s*(%|//|#(?!N/A|DIV/0!|VALUE!|REF!|NUM!|NAME\?))")
_SIZE = re.compile(
    r"(strut|beam|rod|bar|edge|element|wall|node|outer|section)?"
    r"(?P<size>r|rad|radius|radii|d|dia|diam|diameter|t|thk|thick|thickness|width)([cmuµμ]?m|in)?"
)
# By the first letter of a size's name.
_SIZES = {
    "r": ("radius", 1.0),
    "d": ("radius", 0.5),
    "t": ("thickness", 1.0),
    "w": ("thickness", 1.0),
}


class Table(NamedTuple):
    name: str
    header: list[str]  # In lower case and without units. It is empty if the table has no header.
    lines: list[int]
    rows: list[list[str]]

    def column(self, place: int) -> list[str]:
        return [row[place] for row in self.rows]

    def number(self, row: int, place: int) -> float:
        text = self.rows[row][place]
        if not NUMBER.fullmatch(text) or not np.isfinite(value := float(text.replace(",", "."))):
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


def _word(heading: str) -> str:
    """A heading in lower case, without spaces and units."""
    return re.sub(r"(?<=\w)\s*[(\[].*|[\W_]", "", folded(heading))


def size_named(heading: str) -> tuple[str, float] | None:
    """The size that a heading such as "Strut diameter (mm)" stands for, and its factor."""
    found = _SIZE.fullmatch(_word(heading))
    return _SIZES[found["size"][0]] if found else None


def _is_heading(row: list[str]) -> bool:
    return not any(NUMBER.fullmatch(field) for field in row)


def tables_of(path: Path, known: Collection[str] = ()) -> list[Table]:
    """Runs of rows between headings. A row that names a `known` node is no heading."""
    with located(str(path)):
        lines = [line.strip(" ") for line in read_text(path, MOST_DRAWING_BYTES).split("\n")]
        check_count(len(lines) // 2)
        is_remark = [bool(_REMARK.match(line)) for line in lines]
        with blamed_on("table"):
            rows = _split(
                [
                    x.lstrip(" #%/") if skip else x.partition(" #")[0]
                    for x, skip in zip(lines, is_remark, strict=True)
                ]
            )
    tables = list[Table]()
    header = list[str]()
    is_open = False
    names = set(known)
    last = max((line for line, row in enumerate(rows, 1) if row), default=0)
    for line, (row, skip) in enumerate(zip(rows, is_remark, strict=True), 1):
        if not row or not any(field.strip("-:= ") for field in row):
            continue
        if line == last and len(row) == 1 and is_open and not skip and NUMBER.fullmatch(row[0]):
            raise InputError(f"{path}: line {line} has one entry; the file seems to be cut short")
        if skip or len(row) == 1 or (_is_heading(row) and sum(x in names for x in row) < 2):
            words = list(map(_word, row))
            # A remark within a table does not end it, unless the rows then change.
            header = words
            is_open = is_open and skip and not _is_heading_of_struts(words)
            continue
        if is_open and len(row) != len(tables[-1].rows[0]):
            if len(tables) > 1 or known or (rows[line - 2] and not is_remark[line - 2]):
                raise InputError(
                    f"{path}: line {line} has {len(row)} entries, but those above have "
                    f"{len(tables[-1].rows[0])}"
                )
            is_open = False
        if not is_open:
            if len(header) + 1 == len(row) and len(row) > 2 and "x" in header:
                header = ["", *header]
            tables.append(Table(str(path), header if len(header) == len(row) else [], [], []))
            header, is_open = [], True
        tables[-1].lines.append(line)
        tables[-1].rows.append(row)
        if len(tables) == 1 and not known:
            names.update(row[:1])
    return tables


def _is_heading_of_struts(words: list[str]) -> bool:
    return bool(re.search("strut|edge|element|bar|rod|beam|connect|from", " ".join(words)))
