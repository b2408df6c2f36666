"""The explicit cell of a file, evaluated at some parameters."""

from collections.abc import Mapping
from typing import Any

from lattice_jax.errors import InputError, located
from lattice_jax.files.expressions import evaluate, resolve
from lattice_jax.files.schema import CellEntry, Member, SectionEntry
from lattice_jax.model.build import Rod, Spring, as_drawn, chosen_joints
from lattice_jax.model.checks import require_not_negative, require_positive
from lattice_jax.model.lattice import HINGES, Lattice
from lattice_jax.model.materials import Section, mooney_rivlin, rectangle, tube

# Required and optional keys of each way to give a section.
_DIRECT = ("axial", "bending"), ("mass", "rotary", "shear", "torsion")
_RECTANGLE = ("young", "thickness"), ("depth", "density", "poisson", "yield_stress", "hardening")
_TUBE = ("young", "radius"), ("inner_radius", "density", "poisson", "yield_stress", "hardening")
_RUBBER = ("material", "shear_modulus", "thickness", "stretch"), ("depth", "density")


def section_numbers(entry: SectionEntry, parameters: Mapping[str, Any]) -> dict[str, Any]:
    """The keys that are given, evaluated."""

    def evaluated(key: str, value: Any) -> Any:
        if isinstance(value, tuple):
            return matrix([value], parameters, key)[0]
        return value if key == "material" else evaluate(value, parameters, key)

    return {key: evaluated(key, value) for key, value in entry.given().items()}


def section_of(entry: SectionEntry, parameters: Mapping[str, Any]) -> tuple[Section, Any]:
    """The section, and the preload that its stretch implies, if it has one."""
    given = entry.given()
    form: tuple[tuple[str, ...], ...] = (
        _RECTANGLE if given.keys() & {"young", "thickness"} else _DIRECT
    )
    form = _TUBE if given.keys() & {"radius", "inner_radius"} else form
    form = _RUBBER if given.keys() & {"material", "shear_modulus", "stretch"} else form
    for key in (key for key in given if key not in form[0] + form[1]):
        raise InputError(
            f"'{key}' does not go with {', '.join(form[0])}; they take {', '.join(form[1])}"
        )
    for key in (key for key in form[0] if key not in given):
        raise InputError(f"the key '{key}' is missing")
    numbers = section_numbers(entry, parameters)
    material = numbers.pop("material", "")
    if form is _RUBBER:
        resolve(material.replace("-", "_"), ["mooney_rivlin"], "material")
        return mooney_rivlin(**numbers)[:2]
    if form is not _DIRECT:
        return (tube if form is _TUBE else rectangle)(**numbers), None
    section = Section(**numbers)
    for name in numbers.keys() & {"axial", "bending", "shear", "torsion"}:
        for value in numbers[name] if isinstance(numbers[name], list) else [numbers[name]]:
            require_positive(**{name: value})
    require_not_negative(mass=section.mass, rotary=section.rotary)
    return section, None


def matrix(rows: Any, parameters: Mapping[str, Any], place: str) -> list[list[Any]]:
    return [[evaluate(entry, parameters, place) for entry in row] for row in rows]


def rod_sections(entry: CellEntry) -> list[str]:
    """The name of each rod's section."""
    names = []
    for number, rod in enumerate(entry.rods, 1):
        with located(f"rod {number}"):
            names.append(resolve(rod.section, entry.sections, "section"))
    return names


def joints_of(entry: CellEntry) -> str:
    """The kind of joints, which the keys decide whatever their values are."""
    sections = (entry.sections[name] for name in rod_sections(entry))
    has_shapes = not entry.preset and all(section.young is not None for section in sections)
    is_plain = not any(rod.given().keys() & {"preload", *HINGES} for rod in entry.rods)
    return chosen_joints(entry.joints, has_shapes and is_plain)


def drawn_cell(entry: CellEntry, parameters: Mapping[str, Any]) -> Lattice:
    sections = {}
    for name, section_entry in entry.sections.items():
        with located(f"sections.{name}"):
            sections[name] = section_of(section_entry, parameters)

    def ends(member: Member) -> tuple[str, str]:
        return resolve(member.start, entry.nodes, "node"), resolve(member.end, entry.nodes, "node")

    rods, springs = [], []
    for number, rod in enumerate(entry.rods, 1):
        with located(f"rod {number}"):
            section, preload = sections[resolve(rod.section, sections, "section")]
            sources = {
                "`preload`": rod.preload,
                "the section's `stretch`": preload,
                "[load]": entry.load,
            }
            if len(both := [name for name, value in sources.items() if value is not None]) > 1:
                raise InputError(
                    f"its force is given twice, by {both[0]} and by {both[1]}; keep one"
                )
            if preload is None:
                preload = evaluate(
                    0.0 if rod.preload is None else rod.preload, parameters, "preload"
                )
            given = ((name, getattr(rod, name)) for name in HINGES)
            hinges = {name: evaluate(k, parameters, name) for name, k in given if k is not None}
            up = rod.up and matrix([rod.up], parameters, "up")[0]
            rods.append(Rod(*ends(rod), section, rod.cell, preload, up=up, **hinges))
    for number, spring in enumerate(entry.springs, 1):
        with located(f"spring {number}"):
            stiffness = evaluate(spring.stiffness, parameters, "stiffness")
            springs.append(Spring(*ends(spring), stiffness, spring.cell))
    nodes = {name: matrix([xy], parameters, f"nodes.{name}")[0] for name, xy in entry.nodes.items()}
    masses = {}
    for name, point in entry.masses.items():
        with located(f"masses.{name}"):
            if (node := resolve(name, entry.nodes, "node")) in masses:
                raise InputError("that node's mass is given twice")
            masses[node] = [evaluate(value, parameters, key) for key, value in point]
    basis = None if entry.is_part else matrix(entry.basis, parameters, "basis")
    return as_drawn(basis, nodes, rods, springs, masses, joints_of(entry), entry.plane)
