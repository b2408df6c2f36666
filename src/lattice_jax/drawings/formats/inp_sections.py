"""The section of one element of an Abaqus or CalculiX input file, as a cell file's table."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from lattice_jax.drawings.cards import STIFFER, Card, as_beam, flow_of, numbers_in
from lattice_jax.drawings.formats.inp_materials import Material
from lattice_jax.drawings.sketch import Sketch
from lattice_jax.files.explicit_cell import section_of
from lattice_jax.files.schema import SectionEntry, validate
from lattice_jax.model.profiles import USUAL_POISSON

SECTIONS = ("BEAMSECTION", "BEAMGENERALSECTION", "FRAMESECTION", "SOLIDSECTION")
# The last four options change nothing in a linear, isotropic rod.
_OPTIONS = """ELSET MATERIAL SECTION DENSITY OFFSET1 OFFSET2 NODALTHICKNESS
POISSON TEMPERATURE LUMPED ORIENTATION"""
_WITHOUT_SHEAR = ("B23", "B33", "FRAME")
_SAME = 1e-9  # Numbers that were written with twelve digits agree to this.
_SAME_FLOW = 1e-6  # A slope is the difference of two such numbers.

Table = dict[str, Any] | str  # A text says why there is no section.


class Use(NamedTuple):
    """All that the table depends on, beside the section's card."""

    element: str
    # Where the section's first axis lies: "across" the plane of a plane cell, "within" it,
    # "oblique" to it, in "space", or "along" the rod, which leaves it undefined.
    axis: str
    is_plane: bool
    nodal: tuple[float, ...] | None  # The sizes by *NODAL THICKNESS.


def data_lines(card: Card) -> tuple[list[float], list[float], list[float]]:
    """The sizes, the first axis and the moduli. For Abaqus a blank line is the default axis."""
    sizes, second, third = map(card.numbers, range(3))
    if 1 in card.blanks and (len(second) != 3 or card.keyword != "BEAMSECTION"):
        is_double_spaced = bool(third) and 2 in card.blanks
        if not is_double_spaced:
            return sizes, [], second
    return sizes, second, third


def _shaped(
    card: Card, use: Use, sizes: list[float], is_abaqus: bool | None, sketch: Sketch
) -> Table:
    shape = card.options.get("SECTION", "GENERAL").upper()
    place = f"line {card.line}"
    if card.keyword == "SOLIDSECTION":
        if not sizes or sizes[0] <= 0:
            return f"{place}: the truss section has no area"
        sketch.note("a truss section gives only an area, so it is read as a round bar")
        return {"radius": math.sqrt(sizes[0] / math.pi)}
    if shape.startswith("RECT") and sizes:  # CalculiX takes one number for a square.
        depth, thickness = (sizes * 2)[1::-1] if use.axis == "within" else (sizes * 2)[:2]
        return {"thickness": thickness, "depth": depth}
    if shape.startswith("CIRC") and sizes and sizes[1:2] == sizes[:1]:
        return {"radius": sizes[0] / 2}  # These are CalculiX's two diameters.
    if shape.startswith("CIRC") and sizes and not any(sizes[1:]):
        is_radius = is_abaqus is not False or len(sizes) > 1
        if is_abaqus is None or not is_radius:
            sketch.note(
                f"{place}: one number of a CIRC section is the radius to Abaqus, but the diameter "
                f"to CalculiX. It is taken for the {'radius' if is_radius else 'diameter'}; "
                "give --radius if that is wrong"
            )
        return {"radius": sizes[0] / (1 if is_radius else 2)}
    if shape in ("PIPE", "THICK PIPE") and len(sizes) > 1:
        return {"radius": sizes[0], "inner_radius": max(sizes[0] - sizes[1], 0.0)}
    return f"{place}: this {shape} section is not a rectangle, a circle or a pipe"


def _general(
    card: Card, use: Use, sizes: list[float], material: dict[str, Any], sketch: Sketch
) -> Table:
    area, first, product, second, last = [*sizes, 0, 0, 0][:5]
    young = material["young"]
    if isinstance(young, str) or product:
        return young if not product else f"line {card.line}: the section's axes are not principal"
    if "yield_stress" in material:
        sketch.note(f"line {card.line}: a GENERAL section has no shape, so it stays elastic")
    rigidity = young / (2 + 2 * material.get("poisson", USUAL_POISSON))
    section: dict[str, Any] = {"axial": young * area}
    if "density" in material:
        section["mass"] = material["density"] * area
    twist = last
    if use.element == "U1":
        # For CalculiX's U1, I11 resists deflection along the first axis, the last number is the
        # shear coefficient, and the polar moment resists twist.
        first, second, twist = second, first, first + second
        section |= {"shear": last * rigidity * area} if last else {}
    if use.is_plane:
        return section | {"bending": young * (second if use.axis == "within" else first)}
    if "poisson" not in material:
        sketch.note(f"line {card.line}: there is no shear modulus; ν = {USUAL_POISSON} is assumed")
    return section | {"bending": [young * first, young * second], "torsion": rigidity * twist}


def _flow(table: dict[str, Any]) -> tuple[float, ...]:
    """As `flow_of`, for a section that has been read."""
    if "yield_stress" not in table:
        return ()
    return table["yield_stress"], table["young"] * table["hardening"] / (1 - table["hardening"])


@dataclasses.dataclass
class Sections:
    sketch: Sketch
    materials: Mapping[str, Material]
    is_abaqus: bool | None  # It is None if the file could be for either program.

    def _material(self, card: Card) -> dict[str, Any]:
        constants: dict[str, Any]
        if card.keyword in ("BEAMSECTION", "SOLIDSECTION") or "MATERIAL" in card.options:
            name = card.options.get("MATERIAL", "")
            missing = Material({"young": f"line {card.line}: there is no material '{name}'"}, [])
            table, notes = self.materials.get(name.upper(), missing)
            constants = dict(table)
            for note in notes:
                self.sketch.note(note)
        else:
            young, rigidity = [*data_lines(card)[2], 0.0, 0.0][:2]
            constants = {"young": young or f"line {card.line}: the section has no Young's modulus"}
            if young and rigidity:
                constants["poisson"] = min(young / (2 * rigidity) - 1, 0.5)
                if young > 3.001 * rigidity:
                    self.sketch.note(
                        f"line {card.line}: no isotropic material has so low a shear modulus; a "
                        "third of Young's is taken"
                    )
            if len(card.rows) > 3:
                self.sketch.note(f"line {card.rows[3][0]}: only the first row of moduli is read")
        if "DENSITY" in card.options:
            constants["density"] = numbers_in(card.line, [card.options["DENSITY"]])[0]
        return constants

    def _table(self, card: Card, use: Use, material: dict[str, Any]) -> Table:
        place = f"line {card.line}"
        sizes = list(use.nodal or data_lines(card)[0])
        for option in sorted(card.options.keys() - {*_OPTIONS.split(), ""}):
            self.sketch.note(f"{place}: the section's option {option} is not read")
        if any(numbers_in(card.line, [card.options.get(f"OFFSET{n}", "")])[0] for n in (1, 2)):
            return f"{place}: a section cannot be offset from its beam's line"
        if "NODALTHICKNESS" in card.options and not use.nodal:
            return f"{place}: a node of this section has no *NODAL THICKNESS"
        is_general = card.options.get("SECTION", "GENERAL").upper() == "GENERAL"
        if is_general and card.keyword != "SOLIDSECTION" and len(sizes) > 1:
            table = _general(card, use, sizes, material, self.sketch)
            sides = sizes[1:4:2]
        else:
            table = _shaped(card, use, sizes, self.is_abaqus, self.sketch)
            sides = sizes[:2]
        if isinstance(table, str):
            return table
        if use.axis in ("oblique", "along") and "radius" not in table:
            where = "along the rod" if use.axis == "along" else "oblique to the lattice's plane"
            if len(set(sides)) > 1:
                return f"{place}: the section's first axis is {where}"
            self.sketch.note(f"{place}: the first axis is {where}, so the section is set upright")
        return table if "axial" in table else material | table

    def _as_exported(self, name: str, table: Table) -> tuple[str, Table]:
        """The user's own name and section, unless the job's has been edited since."""
        cell = self.sketch.cell
        noted = cell.get("sections", {}).get(name.partition("_")[0].upper())
        if not noted or isinstance(table, str) or isinstance(table.get("young"), str):
            return name, table
        # The cell's own joints and depth take the place of the job's stiffer elements.
        name, _, thousandths = name.upper().partition(STIFFER)
        flow = _flow(table)
        if "young" in table:
            factor = int(thousandths) / 1000 if thousandths.isdecimal() else 1.0
            table = table | {"young": float(f"{table['young'] / factor:.10g}")}
        if flow:
            table["hardening"] = float(f"{flow[1] / (table['young'] + flow[1]):.6g}")
        section = section_of(validate(SectionEntry, noted["section"]), {})[0]
        is_test = "specimen" in cell
        beam = as_beam(section, len(cell["specimen"]["size"] if is_test else cell["basis"]))
        written = flow_of(section, beam) if is_test else ()
        sizes = beam._asdict().items()
        if (
            all(math.isclose(table.get(key, 0.0), x, rel_tol=_SAME) for key, x in sizes)
            and len(flow) == len(written)
            and np.allclose(flow, written, rtol=_SAME_FLOW, atol=0)
        ):
            return noted["name"], noted["section"]
        return name, table

    def add(self, card: Card | None, use: Use) -> str:
        """Put the section into the sketch, and return its name."""
        name, material = "beam", {}
        table: Table = "some elements have no section"
        if card:
            material = self._material(card)
            if use.is_plane and use.element.startswith(_WITHOUT_SHEAR):
                material.pop("poisson", None)
            name = card.options.get("ELSET", name)
            name, table = self._as_exported(name, self._table(card, use, material))
        while self.sketch.sections.setdefault(name, table) != table:
            name += "'"
        self.sketch.materials[name] = material
        return name


def lie_of(axis: np.ndarray, chord: np.ndarray, flat: int | None) -> str:
    """Where a first axis lies once it is projected across its rod. `flat` is a plane's normal."""
    across = axis - chord * (axis @ chord) / (chord @ chord or 1.0)
    if (length := np.linalg.norm(across)) <= 1e-6 * np.linalg.norm(axis):
        return "along"
    if flat is None:
        return "space"
    angle = np.degrees(np.arccos(min(abs(across[flat]) / length, 1.0)))
    if angle < 1:
        return "across"
    return "within" if angle > 89 else "oblique"
