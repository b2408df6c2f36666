"""An entry of a unit cell catalogue, in the layout of Lumpe and Stanković (2021)."""

import re
from typing import NamedTuple

import numpy as np

from lattice_jax.drawings.sketch import Sketch, check_count, finite
from lattice_jax.errors import InputError, suggestion

_NAME = re.compile(r"(?im)^[ \t]*Name:(.*)$")
_HEADINGS = {
    "cell": "normalized unit cell parameters",
    "nodes": "nodal positions",
    "bars": "bar connectivities",
    "pairs": "fundamental edge adjacency",
    "shifts": "fundamental tess?ell?ation vectors",
    "radii": "(fundamental )?edge radii(?! end)",
}


class _Row(NamedTuple):
    line: int
    numbers: list[float]


def is_catalogue(text: str) -> bool:
    return bool(
        re.search(rf"(?im)^[ \t]*{_HEADINGS['nodes']}", text)
        and re.search(rf"(?im)^[ \t]*({_HEADINGS['cell']}|{_HEADINGS['bars']})", text)
    )


def _entry(text: str, wanted: str | None, sketch: Sketch) -> tuple[int, str]:
    """The number of the entry's first line, and its text."""
    marks = list(_NAME.finditer(text))
    names = [mark[1].strip() for mark in marks]
    if wanted is None and len(names) > 1:
        raise InputError(
            f"the catalogue has {len(names):,} entries; name one by --entry, such as "
            + ", ".join(f"'{name}'" for name in names[:3])
        )
    found = [0]
    if wanted is not None:
        found = [n for n, name in enumerate(names) if name == wanted] or [
            n for n, name in enumerate(names) if name.casefold() == wanted.strip().casefold()
        ]
        if not found:
            raise InputError(f"there is no entry '{wanted}'; {suggestion(wanted, names)}")
        if len(found) > 1:
            raise InputError(f"{len(found)} entries are named '{wanted}'; keep one")
    if not marks:
        return 1, text
    sketch.steps.append(f"took the entry '{names[found[0]]}'")
    start, end = [*(mark.start() for mark in marks), len(text)][found[0] : found[0] + 2]
    return text.count("\n", 0, start) + 1, text[start:end]


def _blocks(first: int, text: str, sketch: Sketch) -> dict[str, list[_Row]]:
    blocks = dict[str, list[_Row]]()
    key = ""
    others = list[str]()
    check_count(text.count("\n") // 2)
    for number, line in enumerate(map(str.strip, text.split("\n")), first):
        if re.match(r"[-+]?\.?\d", line):
            if key:
                fields = re.split(r"[\s,]+", line.strip(","))
                blocks[key].append(_Row(number, finite(fields, f"line {number}")))
        elif line and not line.startswith(("->", "--")):
            key = next((x for x, words in _HEADINGS.items() if re.match(words, line, re.I)), "")
            blocks |= {key: []} if key else {}
            if not key and not _NAME.match(line) and not line.endswith(" end"):
                others.append(re.split(r"[:=(]", line)[0].strip()[:40])
    if others:
        sketch.steps.append(f"passed over its {', '.join(list(dict.fromkeys(others))[:12])}")
    return blocks


def _array(blocks: dict[str, list[_Row]], key: str, *widths: int) -> np.ndarray:
    name = _HEADINGS[key].replace("s?ell?", "sell").capitalize()
    if not (rows := blocks.get(key)):
        raise InputError(f"the entry has no `{name}`")
    width = len(rows[0].numbers) if len(rows[0].numbers) in widths else widths[0]
    for row in (row for row in rows if len(row.numbers) != width):
        raise InputError(f"line {row.line}: a row of `{name}` needs {width} numbers")
    return np.array([row.numbers for row in rows])


def _basis(parameters: np.ndarray) -> np.ndarray:
    """The first vector lies along x, and the second in the plane of x and y."""
    alpha, beta, gamma = np.cos(np.radians(parameters[3:])).round(15)
    sides = parameters[:3]
    metric = np.array([[1, gamma, beta], [gamma, 1, alpha], [beta, alpha, 1]])
    if sides.min() <= 0 or np.linalg.eigvalsh(metric).min() < 1e-9:
        raise InputError("the lengths and angles of the unit cell enclose no volume")
    return np.asarray(sides[:, None] * np.linalg.cholesky(metric))


def _counted(pairs: np.ndarray, count: int, rows: list[_Row], is_whole: bool) -> np.ndarray:
    """The pairs counted from 0. The catalogue counts from 1, and its `.lat` files from 0."""
    first = int(is_whole and pairs.min() > 0)
    if first and pairs.max() < count:
        raise InputError(
            f"line {rows[0].line}: the bars name neither 0 nor {count}, so it is unclear whether "
            f"the {count} nodes are counted from 0 or from 1"
        )
    for row in np.flatnonzero(
        ((pairs < first) | (pairs >= count + first) | (pairs % 1 > 0)).any(1)
    ):
        raise InputError(f"line {rows[row].line}: the bar has a node that is not defined")
    return pairs.astype(int) - first


def read_catalogue(text: str, entry: str | None) -> Sketch:
    sketch = Sketch(is_mesh=True)
    blocks = _blocks(*_entry(text, entry, sketch), sketch)
    basis = _basis(_array(blocks, "cell", 6)[0])
    nodes = _array(blocks, "nodes", 3)
    # The fundamental edges are the bars of the periodic net, not cut at the cell's faces.
    key = "bars" if "bars" in blocks or "pairs" not in blocks else "pairs"
    pairs = _counted(_array(blocks, key, 2), len(nodes), blocks[key], key == "bars")
    ends = nodes[pairs]
    if key == "pairs":
        if len(shifts := _array(blocks, "shifts", 3, 6)) != len(pairs):
            raise InputError("each fundamental edge needs one tessellation vector")
        ends = ends + np.pad(shifts, ((0, 0), (6 - shifts.shape[1], 0))).reshape(-1, 2, 3)
    else:
        sketch.leave_out("node~ without a strut", len(nodes) - len(np.unique(pairs)))
    sets = [row.numbers for row in blocks.get("radii", [])]
    radii = np.empty((len(ends), 0))
    if sets and all(len(x) == 1 for x in sets) and len(sets) == len(ends):
        radii = np.array(sets)
    elif len(sets) == 1 and len(sets[0]) == len(ends):
        radii = np.array(sets).T
    elif len({radius for x in sets for radius in x}) == 1:
        radii = np.full((len(ends), 1), sets[0][0])
    elif sets:
        why = f"its {len(sets)} sets of radii do not give each bar one radius"
        sketch.sections["strut"] = why
        sketch.note(f"{why}, so they are left out")
    for line, strut_radius in zip(ends @ basis, radii.tolist(), strict=True):
        sketch.add_round(line, "strut", strut_radius)
    sketch.basis = basis, "that of the entry"
    return sketch
