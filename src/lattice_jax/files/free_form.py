"""`[design.free]`: the cell written again, with a parameter for every size and move.

So a free design is an ordinary one, and what is searched is exactly what is written in the end.
"""

import itertools
import json
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from lattice_jax.errors import InputError, located
from lattice_jax.files.cell import CellFile, from_text
from lattice_jax.files.expressions import evaluate, names_in, resolve, substituted, summands
from lattice_jax.files.schema import FreeEntry
from lattice_jax.files.tables import Table, cell_from, joined_table, linear_sum, unused_name
from lattice_jax.model.checks import check_number
from lattice_jax.model.symmetry import (
    Move,
    Symmetry,
    identity,
    keeps_loads,
    node_moves,
    rod_classes,
    symmetries,
)
from lattice_jax.solvers.status import warn

Bounds = dict[str, tuple[float, float] | None]


class FreeForm(NamedTuple):
    original: CellFile
    table: Table
    bounds: Bounds  # The bounds of the parameters that the free form adds.

    @property
    def cell(self) -> CellFile:
        return from_text(json.dumps(self.table), self.original.path)

    def found(self, parameters: Mapping[str, float]) -> CellFile:
        """The designed cell, with numbers in place of the added parameters."""
        original = {name: float(parameters[name]) for name in self.original.parameters}

        def filled(value: Any) -> Any:
            if isinstance(value, dict):
                return {key: filled(item) for key, item in value.items()}
            if isinstance(value, list | tuple):
                return [filled(item) for item in value]
            is_free = names_in(value, parameters) & self.bounds.keys()
            return substituted(value, parameters, original) if is_free else value

        table = self.table | {key: filled(self.table[key]) for key in ("nodes", "sections")}
        table = {key: x for key, x in (table | {"parameters": original}).items() if x != {}}
        comment = f"Designed in free form from {self.original.path.name}."
        return cell_from(table, comment, self.original.path)


def _resized(
    entry: float | str, size: str, share: float, cell: CellFile, cases: Sequence[str]
) -> Any:
    """A dimension that is `share` times the parameter `size`, and still follows the `cases`.

    A term that uses nothing else, like the last of "t + etch", is added as it is. The other terms
    are scaled.
    """
    values = cell.parameters
    if not names_in(entry, values) & set(cases):
        return linear_sum([(share, size)])
    terms = summands(entry)
    added = [x for x in terms if (used := names_in(x, values)) and used <= set(cases)]
    if len(added) == len(terms):
        added = []
    scaled = " ".join(x for x in terms if x not in added).removeprefix("+")
    if not (start := float(evaluate(scaled, values, ""))):
        raise InputError(f'the part of "{entry}" that the cases do not add must not be zero')
    offset = float(evaluate(entry, values, "")) - start
    factor = linear_sum([(share / start, size), (-offset / start, 1.0)])
    rest = (x if x[0] in "+-" else f"+ {x}" for x in added)
    return " ".join([f"({factor}) * ({substituted(scaled, values, cases)})", *rest])


def _free_sizes(
    form: FreeForm, classes: np.ndarray, limits: tuple[float, float], cases: Sequence[str]
) -> None:
    cell = form.original
    table = form.table
    low, high = limits
    if not 0 < low <= high:
        raise InputError(f"write [low, high] with 0 < low <= high, not [{low:g}, {high:g}]")
    given = table["sections"]
    sections = Table()
    names = dict[Any, str]()
    sizes = dict[int, str]()
    if walls := table.get("specimen", {}).get("walls"):
        walls = table["specimen"]["walls"] = resolve(walls, given, "section")
        sections[walls] = given[walls]
    for first, rod in zip(classes.tolist(), table["rods"], strict=True):
        name = rod["section"]
        section = dict(given[rod["section"]])
        if "young" not in section:
            raise InputError(
                f"section '{name}' has no size to vary; "
                "give it `young`, and `thickness` or `radius`"
            )
        key = "radius" if "radius" in section else "thickness"
        start = float(evaluate(section[key], cell.parameters, key))
        if not low <= start <= high:
            raise InputError(
                f"section '{name}' starts at the {key} {start:g}, outside [{low:g}, {high:g}]"
            )
        if first not in sizes:
            sizes[first] = unused_name(f"size_rod{first + 1}", table["parameters"])
            table["parameters"][sizes[first]], form.bounds[sizes[first]] = start, limits
        if (name, first) not in names:
            for key in section.keys() & {"thickness", "radius", "inner_radius"}:
                if share := float(evaluate(section[key], cell.parameters, key)) / start:
                    section[key] = _resized(section[key], sizes[first], share, cell, cases)
            names[name, first] = unused_name(f"{name}_{first + 1}", sections)
            sections[names[name, first]] = section
        rod["section"] = names[name, first]
    table["sections"] = sections


def _free_nodes(form: FreeForm, moves: list[Move], reach: float) -> None:
    table = form.table
    names = list(form.table["nodes"])
    if any("preload" in rod for rod in table["rods"]) or any(
        "stretch" in section for section in table["sections"].values()
    ):
        raise InputError(
            "nodes cannot move under given preloads, which would lose their balance; load the "
            "cell by `[load] stress`"
        )
    terms = [[[(1.0, x)] for x in place] for place in table["nodes"].values()]
    for move in moves:
        label = (
            names[move.node] if re.fullmatch(r"\w+", names[move.node], re.ASCII) else move.node + 1
        )
        name = unused_name(f"move_{label}_{'xyz'[move.axis]}", table["parameters"])
        table["parameters"][name] = 0.0
        form.bounds[name] = (-reach, reach)
        for node, axis in np.argwhere(move.shifts):
            terms[node][axis].append((move.shifts[node, axis], name))
    table["nodes"] = {
        n: list(map(linear_sum, coordinates)) for n, coordinates in zip(names, terms, strict=True)
    }


def _stresses(cell: CellFile, values: Mapping[str, Sequence[float]]) -> list[np.ndarray]:
    """The mean stresses of the test, and of the cell in each combination of the `values`."""
    axis = np.eye(len(cell.joined.basis))[-1]
    entry = cell.entry
    found = [np.outer(axis, axis)] if entry.specimen and entry.specimen.cells is None else []
    if entry.load:
        used = {n for row in entry.load.stress for x in row for n in names_in(x, values)}
        for choice in itertools.product(*(values[name] for name in used)):
            found.append(np.asarray(cell.stress(dict(zip(used, choice, strict=True)))))
    return found


def _group(cell: CellFile, choice: str, values: Mapping[str, Sequence[float]]) -> list[Symmetry]:
    if (choice := resolve(choice, ("keep", "load", "none"), "symmetry")) == "none":
        return [identity(cell.joined)]
    group = symmetries(cell.joined)
    if choice == "keep":
        return group
    preloads = [np.asarray(cell.joined.preload)] + [
        np.asarray(cell.at({name: value}).joined.preload)
        for name, choices in values.items()
        for value in choices
        if any(names_in(rod.preload, [name]) for rod in cell.entry.rods)
    ]
    stresses = _stresses(cell, values)
    return [member for member in group if keeps_loads(member, stresses, preloads)]


def free_form(
    cell: CellFile,
    free: FreeEntry,
    over: Mapping[str, Sequence[float]],
    varied: Mapping[str, tuple[float, float]],
) -> FreeForm:
    """The free form of a cell with the cases `over`, and the bounds of the `varied` parameters."""
    with located("design.free"):
        if cell.entry.preset:
            raise InputError("a preset has no nodes and sections to free; write the cell out")
        if free.size is None and not free.move:
            raise InputError("give `size = [low, high]`, or `move`, or both")
        check_number("move", free.move, "zero or positive")
        # A load that varies is tried at values that are unlikely to have a symmetry of their own.
        tried = {name: np.interp([0.31, 0.73], [0, 1], x).tolist() for name, x in varied.items()}
        group = _group(cell, free.symmetry, {**tried, **over})
    table = joined_table(cell)
    form = FreeForm(cell, {"parameters": {}} | table, {})
    if free.size:
        with located("design.free.size"):
            _free_sizes(form, rod_classes(group), free.size, list(over))
    if free.move:
        # Moving a cell's only node changes nothing.
        moves = node_moves(group) if len(table["nodes"]) > 1 else []
        with located("design.free.move"):
            _free_nodes(form, moves, free.move)
        if not moves:
            why = (
                "by the cell's symmetry" if len(table["nodes"]) > 1 else "as the cell has only one"
            )
            warn(f"design.free.move has no effect: no node can move, {why}")
    return form
