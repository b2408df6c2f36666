"""Beam elements and their sections, from an Abaqus or CalculiX input file."""

import dataclasses
import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, cast

import numpy as np

from lattice_jax.drawings.cards import STUBS, Card, as_beam, cards_of, noted_cell, numbers_in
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
from lattice_jax.files.explicit_cell import section_of
from lattice_jax.files.schema import SectionEntry, validate
from lattice_jax.files.text import read_text
from lattice_jax.model.profiles import USUAL_POISSON

_BEAM = re.compile(r"(B|PIPE)[23][123]|FRAME[23]D|U1$")
_GENERATED = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM", "PARAMETER")
_CONNECTING = ("RELEASE", "MPC", "EQUATION", "TIE", "COUPLING", "RIGIDBODY")
_WITHOUT_SHEAR = ("B23", "B33", "FRAME")
_FIRST_AXIS = (0.0, 0.0, -1.0)  # Abaqus's default direction for a section's first axis.
_SAME = 1e-9  # Numbers that were written with twelve digits agree to this.


@dataclasses.dataclass
class _Part:
    nodes: dict[int, list[float]] = dataclasses.field(default_factory=dict)
    elements: dict[int, tuple[str, list[int], int]] = dataclasses.field(default_factory=dict)
    sets: dict[str, set[int]] = dataclasses.field(default_factory=dict)
    sections: list[Card] = dataclasses.field(default_factory=list)

    def members(self, name: str, line: int) -> set[int]:
        if name.upper() not in self.sets:
            raise InputError(f"line {line}: there is no element set '{name}'")
        return self.sets[name.upper()]

    def read(self, card: Card, sketch: Sketch) -> None:
        if card.keyword == "NODE":
            if card.options.get("SYSTEM", "R").upper() != "R":
                raise InputError(f"line {card.line}: only Cartesian nodes can be read")
            for line, fields in card.rows:
                number, *place = numbers_in(line, fields)
                self.nodes[int(number)] = [*place, 0.0, 0.0, 0.0][:3]
        elif card.keyword == "ELEMENT":
            kind = card.options.get("TYPE", "").upper()
            own = self.sets.setdefault(card.options.get("ELSET", "").upper(), set())
            if not _BEAM.match(kind):
                sketch.ignored[f"{kind} element"] += len(card.rows)
                return
            check_count(len(self.elements) + len(card.rows))
            for line, fields in card.rows:
                number, *nodes = map(int, numbers_in(line, fields))
                self.elements[number] = kind, nodes, line
                own.add(number)
        elif card.keyword == "ELSET" and "INSTANCE" not in card.options:
            own = self.sets.setdefault(card.options.get("ELSET", "").upper(), set())
            for line, fields in card.rows:
                if "GENERATE" in card.options:
                    first, last, step = map(int, [*numbers_in(line, fields), 1, 1][:3])
                    span = range(first, last + 1, step or 1)
                    own.update(
                        span
                        if len(span) < len(self.elements)
                        else filter(span.__contains__, self.elements)
                    )
                    continue
                for field in filter(None, fields):
                    own |= (
                        {int(field)} if field.isdecimal() else self.sets.get(field.upper(), set())
                    )
        elif card.keyword in ("BEAMSECTION", "BEAMGENERALSECTION", "FRAMESECTION"):
            self.sections.append(card)


def _placement(card: Card) -> tuple[np.ndarray, np.ndarray]:
    """An instance's rotation and shift: it is moved, and then turned about an axis."""
    from scipy.spatial.transform import Rotation

    shift, turn = np.array([*card.numbers(0), 0, 0, 0][:3], float), card.numbers(1)
    if not turn:
        return np.eye(3), shift
    if len(turn) != 7 or turn[:3] == turn[3:6]:
        raise InputError(f"line {card.rows[1][0]}: a rotation needs two points and an angle")
    axis = np.subtract(turn[3:6], turn[:3])
    rotation = Rotation.from_rotvec(axis / np.linalg.norm(axis) * turn[6], degrees=True).as_matrix()
    return rotation, rotation @ (shift - turn[:3]) + turn[:3]


def _material(
    card: Card, materials: Mapping[str, dict[str, float]], shears: bool
) -> dict[str, float]:
    if card.keyword == "BEAMSECTION" or "MATERIAL" in card.options:
        own = dict(materials.get(card.options.get("MATERIAL", "").upper(), {}))
    else:
        own = dict(zip(("young", "rigidity"), card.numbers(2), strict=False))
        if rigidity := own.pop("rigidity", 0.0):
            own["poisson"] = min(own["young"] / (2 * rigidity) - 1, 0.5)
        if "DENSITY" in card.options:
            own["density"] = numbers_in(card.line, [card.options["DENSITY"]])[0]
    return {key: value for key, value in own.items() if shears or key != "poisson"}


def _is_turned(axis: Any, flat: int | None) -> bool:
    """Whether a section's first axis lies in the plane of a plane cell, and not across it."""
    return flat is not None and bool(abs(axis[flat]) < np.linalg.norm(axis) / 2)


def _section(
    card: Card, material: dict[str, float], flat: int | None, axis: Any
) -> dict[str, Any] | str:
    """The section's table for a cell file, or why it has none. `flat` is a plane cell's normal."""
    shape, sizes = card.options.get("SECTION", "GENERAL").upper(), card.numbers(0)
    is_turned = _is_turned(axis, flat)
    if any(numbers_in(card.line, [card.options.get(f"OFFSET{n}", "")])[0] for n in (1, 2)):
        return f"line {card.line}: a section cannot be offset from its beam's line"
    if shape.startswith("RECT") and sizes:  # CalculiX takes one number for a square
        depth, thickness = (sizes * 2)[1::-1] if is_turned else (sizes * 2)[:2]
        return material | {"thickness": thickness, "depth": depth}
    if shape.startswith("CIRC") and sizes and (len(sizes) == 1 or sizes[1] in (0, sizes[0])):
        # Abaqus gives the radius, and CalculiX the two diameters.
        return material | {"radius": sizes[0] / (2 if sizes[1:2] == sizes[:1] else 1)}
    if shape in ("PIPE", "THICK PIPE") and len(sizes) > 1:
        return material | {"radius": sizes[0], "inner_radius": max(sizes[0] - sizes[1], 0.0)}
    if shape == "GENERAL" and len(sizes) > 1 and "young" in material and not any(sizes[2:3]):
        (area, first, _, second, twist), young = [*sizes, 0, 0, 0][:5], material["young"]
        own: dict[str, Any] = {"axial": young * area, "mass": material.get("density", 1.0) * area}
        if flat is not None:
            return own | {"bending": young * (second if is_turned else first)}
        torsion = young / (2 + 2 * material.get("poisson", USUAL_POISSON)) * twist
        return own | {"bending": [young * first, young * second], "torsion": torsion}
    return f"line {card.line}: this {shape} section is not a rectangle, a circle or a pipe"


def _as_exported(name: str, table: Any, cell: dict[str, Any]) -> tuple[str, Any]:
    """The user's own name and section, unless the job's has been edited since."""
    noted = cell.get("sections", {}).get(name.partition("_")[0].upper())
    if not noted or isinstance(table, str):
        return name, table
    section = section_of(validate(SectionEntry, noted["section"]), {})[0]
    beam = as_beam(section, len(cell["basis"]))._asdict()
    if all(math.isclose(table.get(key, 0.0), x, rel_tol=_SAME) for key, x in beam.items()):
        return noted["name"], noted["section"]
    return name, table


def _parts(cards: list[Card], sketch: Sketch) -> tuple[list[tuple[_Part, Any]], dict[str, Any]]:
    """Each part with its placement, and the materials."""
    parts, materials, material = {"": _Part()}, dict[str, Any](), dict[str, float]()
    part, placed = parts[""], [(parts[""], (np.eye(3), np.zeros(3)))]
    for card in cards:
        keyword, name = card.keyword, card.options.get("NAME", "").upper()
        if keyword == "INCLUDE" or ("INPUT" in card.options and keyword in ("NODE", "ELEMENT")):
            raise outside(f"line {card.line}: *{keyword}")
        if keyword in _GENERATED and card.rows:
            raise InputError(
                f"line {card.line}: *{keyword} cannot be read; write the mesh out in full"
            )
        if keyword == "PART":
            part = parts[name] = _Part()
        elif keyword == "INSTANCE":
            if (source := card.options.get("PART", "")).upper() not in parts:
                raise InputError(f"line {card.line}: there is no part '{source}'")
            source_part = parts[source.upper()]
            # An instance of an empty part holds its own mesh.
            part = source_part if source_part.nodes else _Part()
            placed.append((part, _placement(card)))
        elif keyword in ("ENDPART", "ENDINSTANCE"):
            part = parts[""]
        elif keyword == "MATERIAL":
            material = materials[name] = {}
        elif keyword == "ELASTIC" and card.options.get("TYPE", "ISO").upper().startswith("ISO"):
            material |= dict(zip(("young", "poisson"), card.numbers(0), strict=False))
        elif keyword == "DENSITY" and card.rows:
            material["density"] = card.numbers(0)[0]
        elif sketch.cell and card.options.get("ELSET", "").upper() == STUBS:
            continue
        elif keyword in _CONNECTING and not sketch.cell:
            note = f"*{keyword} is not read: beams are joined rigidly wherever they meet"
            sketch.notes += [note] * (note not in sketch.notes)
        else:
            part.read(card, sketch)
    check_count(sum(len(part.elements) for part, _ in placed))
    return placed, materials


def _points(part: _Part, number: int) -> tuple[np.ndarray, Any]:
    """The points along an element, and its first axis if a further node gives that."""
    kind, nodes, line = part.elements[number]
    count = 3 if re.match(r"(B|PIPE)[23]2", kind) else 2
    for node in (node for node in nodes if node not in part.nodes):
        raise InputError(f"line {line}: element {number} has the node {node}, which is not defined")
    if len(nodes) < count:
        raise InputError(f"line {line}: a {kind} element needs {count} nodes")
    points = np.array([part.nodes[node] for node in nodes])
    return points[:count], points[count] - points[0] if len(nodes) > count else None


def read_inp(path: Path) -> Sketch:
    text = read_text(path, MOST_DRAWING_BYTES)
    sketch = Sketch(is_mesh=True, cell=noted_cell(text))
    placed, materials = _parts(cards_of(text), sketch)
    beams = []
    for part, (rotation, shift) in placed:
        owners = {
            n: card
            for card in part.sections
            for n in part.members(card.options.get("ELSET", ""), card.line)
        }
        for number, (kind, _, _) in part.elements.items():
            (points, axis), card = _points(part, number), owners.get(number)
            given = [*card.numbers(1), 0, 0, 0][:3] if card else []
            axis = (given if any(given) else _FIRST_AXIS) if axis is None else axis
            beams.append((points @ rotation.T + shift, rotation @ axis, card, kind))
    flat, known = flat_axis(np.vstack([beam[0] for beam in beams])) if beams else None, {}
    for points, axis, card, kind in beams:
        key = (
            card and card.line,
            kind,
            _is_turned(axis, flat),
        )
        if key not in known:
            name, table = "beam", cast(Any, "some elements have no section")
            if card:
                material = _material(
                    card, materials, flat is None or not kind.startswith(_WITHOUT_SHEAR)
                )
                with blamed_on("input"):
                    name, table = _as_exported(
                        card.options.get("ELSET", name),
                        _section(card, material, flat, axis),
                        sketch.cell,
                    )
            while sketch.sections.setdefault(name, table) != table:
                name += "'"
            known[key] = name
        table = sketch.sections[known[key]]
        is_round = isinstance(table, str) or "radius" in table
        up = None if flat is not None or is_round else tuple((axis.round(12) + 0.0).tolist())
        sketch.add(points, Kind(known[key], up))
    return sketch
