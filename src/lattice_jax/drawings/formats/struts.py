"""A table of nodes with a table of struts, or one table of segments."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np

from lattice_jax.drawings.formats.tables import NUMBER, Table, size_named, tables_of
from lattice_jax.drawings.sketch import Kind, Sketch
from lattice_jax.errors import InputError

# These patterns match headings from which case, spaces and units have been removed.
_LABEL = re.compile(r"(node|strut|element|edge|rod|bar|beam)?(id|no|nr|number|index|name|label)?")
_ENDS = (
    re.compile(r"(node|n)?(from|start|source|a|i|1)(node)?"),
    re.compile(r"(node|n)?(to|end|target|b|j|2)(node)?"),
)
_SECTION = re.compile("section|layer|group|type|set|material|profile")
_END_RADIUS = re.compile(r"(r|rad|radius)(1|2|start|end)|(start|end)(r|rad|radius)")
_END_NAMES = (
    ("1", "2"),
    ("0", "1"),
    ("start", "end"),
    ("from", "to"),
    ("a", "b"),
    ("i", "j"),
    ("p1", "p2"),
)


def _label(text: str) -> str:
    """Whole numbers match however they are written."""
    if NUMBER.fullmatch(text) and (value := float(text.replace(",", "."))).is_integer():
        return str(int(value))
    return text


def _counts_rows(column: list[str]) -> bool:
    labels = list(map(_label, column))
    return any(labels == [str(n + first) for n in range(len(labels))] for first in (0, 1))


def _unclear(table: Table, one: str, other: str) -> InputError:
    return InputError(
        f"{table.name}: line {table.lines[0]}: the columns could be `{one}` or `{other}`; write a "
        "line of headings above them"
    )


def _note_unread(table: Table, used: Collection[int], sketch: Sketch) -> None:
    names = [
        f"'{table.header[n]}'" if table.header else f"number {n + 1}"
        for n in range(len(table.rows[0]))
        if n not in used
        and not (
            table.header and (_LABEL.fullmatch(table.header[n]) or table.header[n] == "length")
        )
    ]
    if names:
        sketch.note(f"{table.name}: these columns are not read: {', '.join(names[:10])}")


def _numbers(table: Table, columns: Sequence[int]) -> np.ndarray:
    return np.array([[table.number(row, n) for n in columns] for row in range(len(table.rows))])


def _size_column(table: Table) -> int | None:
    found = [n for n, word in enumerate(table.header) if size_named(word)]
    if len(found) > 1:
        raise InputError(
            f"{table.name}: both '{table.header[found[0]]}' and '{table.header[found[1]]}' could "
            "be the size of the struts; keep one, or rename the other"
        )
    return found[0] if found else None


def _node_columns(table: Table, cited: set[str], sketch: Sketch) -> tuple[int | None, list[int]]:
    """The column of the nodes' labels, if they have any, and those of their coordinates."""
    width = len(table.rows[0])
    first = list(map(_label, table.column(0)))
    axes = [
        n
        for x in "xyz"
        for n, word in enumerate(table.header)
        if re.fullmatch(f"(node|coord|pos)?{x}(coord|coordinate|pos|mm)?", word)
    ]
    if axes:
        others = [n for n, word in enumerate(table.header) if _LABEL.fullmatch(word)]
        return others[-1] if others else None, axes
    is_text = not all(map(NUMBER.fullmatch, first))
    is_distinct = len(set(first)) == len(first)
    is_whole = is_distinct and all(x.isdecimal() for x in first)
    if width == 4 and not (is_text or is_whole):
        raise _unclear(table, "label, x, y, z", "x, y, z, size")
    is_named = (
        is_text or _counts_rows(first) or (is_distinct and len(first) > 2 and set(first) <= cited)
    )
    if width == 3 and is_named and not is_text:
        told = "took the columns of the nodes for label, x and y"
        if _counts_rows(first):
            sketch.steps.append(told)
        else:
            sketch.note(f"{table.name}: {told}; if they are x, y and z, head them so")
    is_labelled = width == 4 or (width == 3 and is_named)
    return 0 if is_labelled else None, list(range(is_labelled, width))


def _nodes(table: Table, cited: set[str], sketch: Sketch) -> tuple[list[str] | None, np.ndarray]:
    """The nodes' labels, if they have any, and their coordinates."""
    label, axes = _node_columns(table, cited, sketch)
    if len(axes) not in (2, 3):
        raise InputError(
            f"{table.name}: line {table.lines[0]}: a node needs two or three coordinates, not "
            f"{len(axes)}; head them x, y and z"
        )
    labels = None if label is None else list(map(_label, table.column(label)))
    for name, count in Counter(labels).most_common(1):
        if count > 1:
            raise InputError(f"{table.name}: the node '{name}' is listed {count} times")
    _note_unread(table, [*axes, *([] if label is None else [label])], sketch)
    return labels, _numbers(table, axes)


def _end_columns(table: Table, labels: Collection[str], sketch: Sketch) -> list[int]:
    header = table.header
    width = len(table.rows[0])
    ends = [n for end in _ENDS for n, word in enumerate(header) if end.fullmatch(word)]
    if len(ends) == 2 or width < 3:
        return ends if len(ends) == 2 else [0, 1]
    if header:
        return [1, 2] if _LABEL.fullmatch(header[0]) and header[0] != "node" else [0, 1]
    columns = [list(map(_label, table.column(n))) for n in range(min(width, 4))]
    # Each pair of neighbouring columns could be the ends, if all before it could be row labels.
    starts = [
        n
        for n in range(len(columns) - 1)
        if {*columns[n], *columns[n + 1]} <= set(labels)
        and (n == 0 or len(set(columns[0])) == len(columns[0]))
    ]
    sound = [n for n in starts if all(map(str.__ne__, columns[n], columns[n + 1]))]
    readings = "from, to, section", "number, from, to", "number, section, from, to"
    if len(sound) > 1:
        raise _unclear(table, *(readings[n] for n in sound[:2]))
    start = (sound or starts or [0])[0]
    sketch.steps.append(f"took the columns of the struts for {readings[start]}")
    return [start, start + 1]


def _counted(table: Table, cited: set[str], count: int, sketch: Sketch) -> list[str]:
    if ("0" in cited) == (str(count) in cited):
        why = f"both 0 and {count}" if "0" in cited else f"neither 0 nor {count}"
        raise InputError(
            f"{table.name}: the struts name {why}, so it is unclear whether the {count} nodes are "
            "counted from 0 or from 1; give the nodes a first column with their numbers"
        )
    first = 0 if "0" in cited else 1
    sketch.steps.append(f"counted the nodes from {first}")
    return [str(first + n) for n in range(count)]


def _add_struts(table: Table, lines: np.ndarray, used: list[int], sketch: Sketch) -> None:
    """Add the struts with the sizes or the sections that the columns beside `used` give."""
    header = table.header
    kinds = [Kind("strut")] * len(lines)
    radii = [n for n, word in enumerate(header) if _END_RADIUS.fullmatch(word)]
    named = [n for n, word in enumerate(header) if _SECTION.fullmatch(word)][:1]
    if not header:
        used, named = (
            list(range(max(used) + 1)),
            list(range(len(table.rows[0])))[max(used) + 1 :][:1],
        )
    if (column := _size_column(table)) is not None:
        key, share = size_named(header[column]) or ("", 1.0)
        sizes = share * _numbers(table, [column])[:, 0]
        used = [*used, column]
        kinds = [Kind(f"{key[0]}{size:.12g}", size=(key, size)) for size in sizes.tolist()]
        meaning = "diameter" if share < 1 else key
        sketch.steps.append(f"took the column '{header[column]}' for the {meaning}")
    elif len(radii) == 2:
        for line, radius in zip(lines, _numbers(table, radii).tolist(), strict=True):
            sketch.add_round(line, "strut", radius)
        return _note_unread(table, used + radii, sketch)
    elif named:
        names = [_label(x) or "strut" for x in table.column(named[0])]
        used = used + named
        kinds = [Kind(name) for name in names]
        if not header and any(NUMBER.fullmatch(x) and not x.isdecimal() for x in names):
            why = (
                f"column {named[0] + 1} could be a radius, a diameter, a thickness or a section's "
                "name, unless it has a heading"
            )
            sketch.sections |= dict.fromkeys(names, why)
            sketch.note(f"{table.name}: {why}; it is taken for a name")
    for line, kind in zip(lines, kinds, strict=True):
        sketch.add(line, kind)
    _note_unread(table, used, sketch)


def _segment_columns(table: Table, sketch: Sketch) -> list[int] | None:
    """The columns of the coordinates of the first end and then of the second, if it has them."""
    header = table.header
    width = len(table.rows[0])
    for ends in _END_NAMES if header else ():
        found = [
            [header.index(word) for x in "xyz" for word in (x + end, end + x) if word in header]
            for end in ends
        ]
        if len(found[0]) == len(found[1]) > 1:
            return found[0] + found[1]
    if header or width not in (4, 5, 6, 7):
        return None
    is_numbered = _counts_rows(table.column(0)) and len(table.rows) > 2
    if is_numbered and width == 4:  # It is a table of numbered nodes, whose struts are missing.
        return None
    if is_numbered and width == 6:
        raise _unclear(table, "x1, y1, z1, x2, y2, z2", "number, x1, y1, x2, y2, section")
    start = int(is_numbered)
    names = ", ".join(x + end for end in "12" for x in "xyz"[: width // 2])
    sketch.note(f"{table.name}: columns without headings are taken for {'number, ' * start}{names}")
    return list(range(start, start + width // 2 * 2))


def read_struts(path: Path, second: Path | None) -> Sketch:
    """From two files, from one with the nodes above the struts, or from one list of segments."""
    tables = tables_of(path)
    sketch = Sketch(is_mesh=True)
    if second:
        tables += tables_of(
            second, {x for table in tables[:1] for row in table.rows for x in row[:2]}
        )
    elif len(tables) == 1 and (columns := _segment_columns(tables[0], sketch)):
        lines = _numbers(tables[0], columns).reshape(-1, 2, len(columns) // 2)
        _add_struts(tables[0], lines, columns, sketch)
        return sketch
    if len(tables) != 2:
        starts = ", ".join(f"line {table.lines[0]} of {table.name}" for table in tables[:4])
        raise InputError(
            f"{path}: expected a table of segments headed x1, y1, x2, y2, or a table of nodes and "
            f"then one of struts, in this file or in a second, but found {len(tables)}"
            + (f": at {starts}" if tables else "")
        )
    nodes, struts = tables
    labels, places = _nodes(nodes, {_label(x) for row in struts.rows for x in row[:3]}, sketch)
    columns = _end_columns(struts, labels or [str(n) for n in range(len(places) + 1)], sketch)
    ends = [[_label(row[n]) for n in columns] for row in struts.rows]
    cited = {x for pair in ends for x in pair}
    index = {x: n for n, x in enumerate(labels or _counted(struts, cited, len(places), sketch))}
    for line, pair in zip(struts.lines, ends, strict=True):
        for label in (label for label in pair if label not in index):
            raise InputError(f"{struts.name}: line {line}: there is no node '{label[:40]}'")
    _add_struts(struts, places[[[index[x] for x in pair] for pair in ends]], columns, sketch)
    sketch.leave_out("node~ without a strut", len(places) - len(cited))
    return sketch
