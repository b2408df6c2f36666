"""Cell files that the program writes, made as plain tables."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, cast

from lattice_jax.files.cell import CellFile, from_text
from lattice_jax.files.explicit_cell import drawn_cell
from lattice_jax.files.expressions import evaluate, folded, names_in, resolve
from lattice_jax.files.output import plain
from lattice_jax.files.schema import FORMAT
from lattice_jax.model.lattice import member_vectors
from lattice_jax.model.merging import MERGE_SHARE, join

Table = dict[str, Any]
# The text of these keys is a name, and not an expression.
_NAMING = ("from", "to", "section", "joints", "plane", "material", "walls")


def unused_name(name: str, known: Iterable[str]) -> str:
    taken = set(map(folded, known))
    return next(x for n in itertools.count() if folded(x := name + "_" * n) not in taken)


def _without_parameters(entry: float | str, cell: CellFile) -> float | str:
    return entry if names_in(entry, cell.parameters) else float(evaluate(entry, {}, ""))


def _product(factor: float, expression: str) -> str:
    if factor == 1:
        return expression
    operand = expression if expression.isidentifier() else f"({expression})"
    return f"{float(factor)!r} * {operand}"


def linear_sum(terms: Sequence[tuple[float, float | str]]) -> float | str:
    """The sum of (factor, number or expression) pairs, as a number or as an expression."""
    number = float(sum(factor * x for factor, x in terms if not isinstance(x, str)))
    parts = [_product(factor, x) for factor, x in terms if isinstance(x, str) and factor]
    if not parts:
        return number
    return " + ".join([repr(number), *parts] if number else parts)


def _nodes(cell: CellFile) -> dict[str, list[Any]]:
    """The nodes' formulas. A crossing keeps its share of its first rod as the parameters change."""
    entry, lattice, crossings = cell.entry, cell.joined, cell.joints.crossings
    count = len(lattice.nodes) - (len(crossings.pairs.first) if crossings else 0)
    names = lattice.node_names
    basis = [[_without_parameters(x, cell) for x in row] for row in entry.basis or ()]
    nodes = {n: [_without_parameters(x, cell) for x in entry.nodes[n]] for n in names[:count]}
    whole = join(drawn_cell(entry, cell.parameters), cell.joints._replace(crossings=None))
    for node, rod in enumerate(crossings.pairs.first if crossings else (), count):
        start, end, *image = whole.topology.rods[rod]
        vector = member_vectors(whole)[rod]
        share = float((lattice.nodes[node] - whole.nodes[start]) @ vector / (vector @ vector))
        factors = [1 - share, share, *(share * n for n in image)]
        columns = zip(nodes[names[start]], nodes[names[end]], *basis, strict=True)
        nodes[names[node]] = [linear_sum(list(zip(factors, x, strict=True))) for x in columns]
    return nodes


def joined_table(cell: CellFile) -> Table:
    """The same cell with each node listed once, and each rod from one joint to the next."""
    entry, topology, parents = cell.entry, cell.joined.topology, cell.drawn_rods

    def link(start: int, end: int, *image: int) -> Table:
        return {"from": topology.names[start], "to": topology.names[end], "cell": list(image)}

    rods = []
    last = {parent: number for number, parent in enumerate(parents)}
    for number, parent in enumerate(parents):
        rod = entry.rods[parent].given() | link(*topology.rods[number])
        rod["section"] = resolve(rod["section"], entry.sections, "section")
        is_inner = {"hinge_from": number != parent, "hinge_to": number != last[parent]}
        rods.append({key: value for key, value in rod.items() if not is_inner.get(key)})
    drawn = list(entry.nodes)
    twins = {name: drawn[twin] for name, twin in zip(drawn, cell.joints.twin, strict=True)}
    masses: dict[str, Table] = {}
    for name, point in entry.masses.items():
        at_node = masses.setdefault(twins[resolve(name, drawn, "node")], {})
        for key, value in point.given().items():
            at_node[key] = linear_sum([(1, at_node.get(key, 0.0)), (1, value)])
    is_tight = entry.merge_tolerance is not None and entry.merge_tolerance < MERGE_SHARE
    table = {
        "basis": entry.basis,
        "joints": entry.joints,
        "plane": entry.plane,
        "join_crossings": False if entry.join_crossings is False else None,
        "merge_tolerance": entry.merge_tolerance if is_tight else None,
        "rods": rods,
        "springs": [
            s.given() | link(*x) for s, x in zip(entry.springs, topology.springs, strict=True)
        ],
        "parameters": dict(cell.parameters),
        "nodes": _nodes(cell),
        "masses": masses,
        "sections": {name: section.given() for name, section in entry.sections.items()},
        "load": entry.load and entry.load.given(),
        "specimen": entry.specimen
        and entry.specimen.model_dump(exclude_unset=True, exclude_none=True),
    }
    return {key: value for key, value in table.items() if value not in (None, [], {})}


def _strings(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list | tuple):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from () if key in _NAMING else _strings(item)


def used_parameters(table: Table) -> set[str]:
    return names_in(" + ".join(set(_strings(table))), table.get("parameters", {}))


def cell_from(table: Table, comment: str, path: Path) -> CellFile:
    """A cell file as a person would write it, with one line for each rod and a `comment` on top."""
    import tomlkit

    def inline(values: Table) -> Any:
        line = tomlkit.inline_table()
        line.update(values)
        return line

    document = tomlkit.document()
    for line in comment.splitlines():
        document.add(tomlkit.comment("".join(x if x.isprintable() else " " for x in line)))
    for key, value in plain({"format": FORMAT, **table}).items():
        if key in ("rods", "springs"):
            members = value
            value = tomlkit.array().multiline(True)
            value.extend(map(inline, members))
        document[key] = {n: inline(x) for n, x in value.items()} if key == "masses" else value
    for name in table.get("parameters", {}).keys() - used_parameters(table):
        cast(Any, document["parameters"]).item(name).comment("nothing in this cell depends on it")
    return from_text(tomlkit.dumps(document), path)
