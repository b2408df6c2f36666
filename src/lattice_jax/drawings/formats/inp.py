"""Beam and truss elements, from an Abaqus or CalculiX input file."""

import copy
import dataclasses
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lattice_jax.drawings.cards import STUBS, Card, cards_of, noted_cell, numbers_in
from lattice_jax.drawings.formats.inp_materials import HARMLESS, READ, Material, material_of
from lattice_jax.drawings.formats.inp_sections import SECTIONS, Sections, Use, data_lines, lie_of
from lattice_jax.drawings.sketch import (
    MOST_DRAWING_BYTES,
    Kind,
    Sketch,
    blamed_on,
    check_count,
    flat_axis,
    outside,
)
from lattice_jax.errors import InputError
from lattice_jax.files.text import read_text

_ROD = re.compile(r"(B|PIPE)[23][123]|FRAME[23]D|U1$|T[23]D[23]")
_GENERATED = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM", "PARAMETER")
_CONNECTING = ("RELEASE", "MPC", "EQUATION", "TIE", "COUPLING", "RIGIDBODY")
_MESH = ("NODE", "ELEMENT", "NSET", "ELSET", "NORMAL", "NODALTHICKNESS", *SECTIONS)
# These describe the analysis or the file, and not the lattice.
_PASSED = """HEADING PREPRINT RESTART ASSEMBLY ENDASSEMBLY USERELEMENT BOUNDARY AMPLITUDE SURFACE
TIMEPOINTS TRANSFORM ORIENTATION PHYSICALCONSTANTS SECTIONPOINTS"""
_CHANGING = re.compile("MODELCHANGE|CHANGE(MATERIAL|PLASTIC|SOLIDSECTION)")
_FIRST_AXIS = np.array([0.0, 0.0, -1.0])  # The default direction of a section's first axis.

Placement = tuple[np.ndarray, np.ndarray]


@dataclasses.dataclass
class _Part:
    nodes: dict[int, list[float]] = dataclasses.field(default_factory=dict)
    elements: dict[int, tuple[str, list[int], int]] = dataclasses.field(default_factory=dict)
    # By "NSET" or "ELSET", and by name.
    sets: dict[tuple[str, str], set[int]] = dataclasses.field(default_factory=dict)
    sections: list[Card] = dataclasses.field(default_factory=list)
    # A section's second axis, by element and node. The element is 0 if the node's line gives it.
    normals: dict[tuple[int, int], list[float]] = dataclasses.field(default_factory=dict)
    thicknesses: dict[int, list[float]] = dataclasses.field(default_factory=dict)

    def members(self, kind: str, name: str, line: int) -> set[int]:
        """The numbers that a field stands for, which is one of them or the name of a set."""
        if (kind, name.upper()) not in self.sets and not name.isdecimal():
            what = "node" if kind == "NSET" else "element"
            raise InputError(f"line {line}: there is no {what} set '{name}'")
        return self.sets.get((kind, name.upper())) or ({int(name)} if name.isdecimal() else set())

    def _set(self, kind: str, card: Card) -> set[int]:
        return self.sets.setdefault((kind, card.options.get(kind, "").upper()), set())

    def _read_nodes(self, card: Card, sketch: Sketch) -> None:
        if card.options.get("SYSTEM", "R").upper() != "R":
            raise InputError(f"line {card.line}: only Cartesian nodes can be read")
        node_set = self._set("NSET", card)
        for line, fields in card.rows:
            number, *place = *numbers_in(line, fields), *[0.0] * 6
            if self.nodes.get(int(number), place[:3]) != place[:3]:
                sketch.note("some nodes are defined twice; the later place is taken")
            self.nodes[int(number)] = place[:3]
            node_set.add(int(number))
            if any(place[3:6]):
                self.normals[0, int(number)] = place[3:6]

    def _read_elements(self, card: Card, sketch: Sketch) -> None:
        kind = card.options.get("TYPE", "").upper()
        element_set = self._set("ELSET", card)
        if not _ROD.match(kind):
            return sketch.leave_out(f"{kind} element~", len(card.rows))
        check_count(len(self.elements) + len(card.rows))
        for line, fields in card.rows:
            number, *nodes = map(int, numbers_in(line, fields))
            if self.elements.get(number, (kind, nodes))[1] != nodes:
                raise InputError(f"line {line}: element {number} is defined twice")
            self.elements[number] = kind, nodes, line
            element_set.add(number)

    def _read_set(self, card: Card) -> None:
        members = self._set(card.keyword, card)
        known = self.nodes if card.keyword == "NSET" else self.elements
        for line, fields in card.rows:
            if "GENERATE" in card.options:
                first, last, step = map(int, [*numbers_in(line, fields), 1, 1][:3])
                span = range(first, last + 1, step or 1)
                members.update(span if len(span) < len(known) else filter(span.__contains__, known))
                continue
            for field in fields:
                words = field.split()
                is_numbers = all(map(str.isdecimal, words))
                members |= (
                    set(map(int, words))
                    if is_numbers
                    else self.sets.get((card.keyword, field.upper()), set())
                )

    def read(self, card: Card, sketch: Sketch) -> None:
        if card.keyword == "NODE":
            self._read_nodes(card, sketch)
        elif card.keyword == "ELEMENT":
            self._read_elements(card, sketch)
        elif card.keyword in SECTIONS:
            self.sections.append(card)
        elif card.keyword == "NODALTHICKNESS":
            if "GENERATE" in card.options:
                raise InputError(f"line {card.line}: *NODAL THICKNESS, GENERATE cannot be read")
            for line, (name, *sizes) in card.rows:
                nodes = self.members("NSET", name, line)
                self.thicknesses |= dict.fromkeys(nodes, numbers_in(line, sizes))
        elif card.keyword == "NORMAL":
            for line, fields in card.rows:
                if len(fields) < 3:
                    raise InputError(f"line {line}: *NORMAL needs an element, a node and a vector")
                nodes = self.members("NSET", fields[1], line)
                vector = [*numbers_in(line, fields[2:]), 0.0, 0.0][:3]
                for element in self.members("ELSET", fields[0], line) & self.elements.keys():
                    self.normals |= {
                        (element, n): vector for n in nodes.intersection(self.elements[element][1])
                    }
        elif "INSTANCE" not in card.options:
            self._read_set(card)


def _placement(card: Card) -> Placement:
    """An instance's rotation and shift: it is moved, and then turned about an axis."""
    from scipy.spatial.transform import Rotation

    moved, turn = card.numbers(0), card.numbers(1)
    if len(moved) > 3 and not turn:  # The line of the shift is blank.
        moved, turn = [], moved
    shift = np.array([*moved, 0, 0, 0][:3], float)
    if not turn:
        return np.eye(3), shift
    if len(turn) != 7 or turn[:3] == turn[3:6]:
        raise InputError(f"line {card.rows[-1][0]}: a rotation needs two points and an angle")
    axis = np.subtract(turn[3:6], turn[:3])
    rotation = Rotation.from_rotvec(axis / np.linalg.norm(axis) * turn[6], degrees=True).as_matrix()
    return rotation, rotation @ (shift - turn[:3]) + turn[:3]


def _check_readable(card: Card) -> None:
    is_read = card.keyword in (*_MESH, *READ, "INSTANCE")
    if card.keyword in ("INCLUDE", "IMPORT") or (
        is_read and card.options.keys() & {"INPUT", "LIBRARY"}
    ):
        raise outside(f"line {card.line}: *{card.keyword}")
    if card.keyword in _GENERATED and card.rows:
        raise InputError(
            f"line {card.line}: *{card.keyword} cannot be read; write the mesh out in full"
        )


def _model_cards(cards: list[Card], sketch: Sketch) -> list[Card]:
    """The cards outside the steps, without the stubs of an exported job."""
    found, is_in_step = [], False
    for card in cards:
        _check_readable(card)
        if card.keyword in ("STEP", "ENDSTEP"):
            is_in_step = card.keyword == "STEP"
        elif not is_in_step or _CHANGING.fullmatch(card.keyword):
            is_stub = sketch.cell and card.options.get("ELSET", "").upper() == STUBS
            if not is_stub:
                found.append(card)
    if not sketch.cell and any(card.keyword in ("STEP", "BOUNDARY") for card in cards):
        sketch.steps.append("passed over its steps, loads and supports")
    return found


def _parts(
    cards: list[Card], sketch: Sketch
) -> tuple[list[tuple[_Part, Placement]], dict[str, Material]]:
    """Each part with its placement, and the materials."""
    parts = {"": _Part()}
    laws = dict[str, list[Card]]()
    law = list[Card]()
    part = parts[""]
    placed = [(parts[""], (np.eye(3), np.zeros(3)))]
    used = {""}
    unread = dict[str, int]()
    count = 0
    for card in cards:
        keyword = card.keyword
        name = card.options.get("NAME", "").upper()
        if keyword == "PART":
            part = parts[name] = _Part()
        elif keyword == "INSTANCE":
            if (source := card.options.get("PART", "")).upper() not in parts:
                raise InputError(f"line {card.line}: there is no part '{source}'")
            used.add(source.upper())
            count = count + max(len(parts[source.upper()].elements), 1)
            check_count(count)
            part = parts[source.upper()]
            placed.append((part, _placement(card)))
        elif keyword in ("ENDPART", "ENDINSTANCE"):
            part = parts[""]
        elif keyword == "MATERIAL":
            law = laws[name] = []
        elif keyword in READ:
            law.append(card)
        elif keyword in _MESH:
            # What an instance adds to its part holds for that instance alone.
            if part is placed[-1][0] and any(part is x for key, x in parts.items() if key):
                part = copy.deepcopy(part)
                placed[-1] = part, placed[-1][1]
            part.read(card, sketch)
        elif keyword in _CONNECTING:
            if not sketch.cell:
                sketch.note(f"*{keyword} is not read: beams are joined rigidly wherever they meet")
        elif keyword not in (*HARMLESS, *_PASSED.split()):
            unread.setdefault(keyword, card.line)
    check_count(sum(len(part.elements) for part, _ in placed))
    sketch.leave_out("part~ without an instance", len(parts.keys() - used))
    if unread:
        listed = ", ".join(
            f"*{word[:30]} (line {line})" for word, line in list(unread.items())[:12]
        )
        sketch.note(f"these keywords are not read, and may change the rods: {listed}")
    return placed, {name: material_of(name, of_material) for name, of_material in laws.items()}


def _is_abaqus(cards: list[Card], text: str) -> bool | None:
    """Whether the file is for Abaqus or for CalculiX, if it has what only one of them reads."""
    types = {card.options.get("TYPE", "").upper() for card in cards if card.keyword == "ELEMENT"}
    words = {word for card in cards for word in (card.keyword, *card.options)}
    is_abaqus = bool(words & {"PART", "PREPRINT", "FRAMESECTION"} or types & {"B22", "B23", "B33"})
    is_calculix = bool(
        types & {"B31R", "B32R"}
        or words & {"OFFSET1", "OFFSET2"}
        or re.search(r"(?im)^\s*\*\*.*\b(calculix|ccx|prepomax)\b", text)
    )
    return None if is_abaqus == is_calculix else is_abaqus


class _Element(NamedTuple):
    points: np.ndarray
    axis: np.ndarray  # The section's first axis, which may not yet be across the rod.
    card: Card | None
    kind: str
    nodal: tuple[float, ...] | None


def _element(part: _Part, number: int, card: Card | None, sketch: Sketch) -> _Element:
    kind, nodes, line = part.elements[number]
    count = 3 if re.match(r"(B|PIPE)[23]2|T.D3", kind) else 2
    for node in (node for node in nodes if node not in part.nodes):
        raise InputError(f"line {line}: element {number} has the node {node}, which is not defined")
    if len(nodes) < count:
        raise InputError(f"line {line}: a {kind} element needs {count} nodes")
    points = np.array([part.nodes[node] for node in nodes])
    given = np.array([*data_lines(card)[1], 0, 0, 0][:3] if card else [], float)
    axis = given if given.any() else _FIRST_AXIS
    if len(nodes) > count:
        axis = points[count] - points[0]
    normals = [
        x for n in nodes[:count] if (x := part.normals.get((number, n)) or part.normals.get((0, n)))
    ]
    if normals:
        axes = np.cross(normals, points[count - 1] - points[0])
        axis = axes[0] / (np.linalg.norm(axes[0]) or 1.0)
        if len(axes) < count or np.linalg.norm(np.cross(axes, axis)) > 1e-2 * np.linalg.norm(axes):
            sketch.note("the normals twist some elements; each is given the first of its own")
    nodal = None
    sizes = [part.thicknesses[n] for n in nodes[:count] if n in part.thicknesses]
    if card and "NODALTHICKNESS" in card.options:
        if len(sizes) == count and len(set(map(len, sizes))) == 1:
            nodal = tuple(float(f"{x:.12g}") for x in np.mean(sizes, axis=0))
            if np.ptp(sizes, axis=0).any():
                sketch.note("*NODAL THICKNESS tapers some elements; each is given its mean")
    elif sizes:
        sketch.note(
            "*NODAL THICKNESS is not applied to sections without the option NODAL THICKNESS, as "
            "in CalculiX 2.20"
        )
    if kind.startswith("T"):
        sketch.note("truss elements are read as rods that are joined rigidly, and bend")
    return _Element(points[:count], axis, card, kind, nodal)


def _elements(placed: list[tuple[_Part, Placement]], sketch: Sketch) -> list[_Element]:
    found = []
    for part, (rotation, shift) in placed:
        owners = dict[int, Card]()
        for card in part.sections:
            name = card.options.get("ELSET", "")
            if card.keyword == "SOLIDSECTION" and ("ELSET", name.upper()) not in part.sets:
                continue
            if (
                (members := part.members("ELSET", name, card.line))
                & owners.keys()
                & part.elements.keys()
            ):
                sketch.note(
                    f"line {card.line}: this section replaces an earlier one of its elements"
                )
            owners |= dict.fromkeys(members, card)
        for number in part.elements:
            element = _element(part, number, owners.get(number), sketch)
            found.append(
                element._replace(
                    points=element.points @ rotation.T + shift, axis=rotation @ element.axis
                )
            )
    return found


def read_inp(path: Path) -> Sketch:
    text = read_text(path, MOST_DRAWING_BYTES)
    sketch = Sketch(is_mesh=True, is_of_beams=True, cell=noted_cell(text))
    if "basis" in sketch.cell:
        sketch.basis = sketch.cell["basis"], "the one noted in the job"
    with blamed_on("input"):
        cards = _model_cards(cards_of(text), sketch)
        placed, materials = _parts(cards, sketch)
        elements = _elements(placed, sketch)
        flat = flat_axis(np.vstack([x.points for x in elements])) if elements else None
        sections = Sections(sketch, materials, _is_abaqus(cards, text))
        known = dict[Any, str]()
        for points, axis, card, kind, nodal in elements:
            use = Use(kind, lie_of(axis, points[-1] - points[0], flat), flat is not None, nodal)
            if (key := (card and card.line, use)) not in known:
                known[key] = sections.add(card, use)
            table = sketch.sections[known[key]]
            is_free = use.axis != "space" or isinstance(table, str) or "radius" in table
            up = None if is_free else tuple((axis.round(12) + 0.0).tolist())
            sketch.add(points, Kind(known[key], up))
    return sketch
