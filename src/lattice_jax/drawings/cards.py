"""The keyword cards of an Abaqus or CalculiX input file, and what `export` notes down in one."""

import json
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from lattice_jax.errors import InputError
from lattice_jax.materials.plasticity import LEAST_HARDENING
from lattice_jax.model.lattice import ABSENT
from lattice_jax.model.materials import Section, in_space
from lattice_jax.model.profiles import USUAL_POISSON, Rectangle

_MARK, _WIDTH = "** lattice_jax ", 60
_NOTED_FORMAT = 1
STUBS = "STUBS"  # The name of the element set of a job that is no part of the lattice.
# A set's name may end in this, and the thousandths of its modulus that stand for solid joints.
STIFFER = "_X"


class Card(NamedTuple):
    keyword: str  # In capitals, and without spaces.
    options: dict[str, str]
    rows: list[tuple[int, list[str]]]  # Each row comes with its line number.
    line: int
    blanks: list[int]  # For each blank line, the number of rows above it.

    def numbers(self, row: int) -> list[float]:
        """The numbers of a data row. A missing row has none, and an empty field is zero."""
        return numbers_in(*self.rows[row]) if row < len(self.rows) else []


def numbers_in(line: int, fields: Sequence[str]) -> list[float]:
    if len(fields) == 1:  # Some programs write a row without commas.
        fields = fields[0].split() or fields
    try:
        found = [float(field.lower().replace("d", "e") or 0) for field in fields]
    except ValueError:
        found = [np.nan]
    if not np.isfinite(found).all():
        raise InputError(
            f"line {line}: expected numbers between commas, not `{', '.join(fields)[:80]}`"
        )
    return found


def _fields(text: str) -> list[str]:
    fields = (
        re.split(r',(?=(?:[^"]*"[^"]*")*[^"]*$)', text) if '"' in text[:2000] else text.split(",")
    )
    return [field.strip() for field in (fields[:-1] if not fields[-1].strip() else fields)]


def cards_of(text: str) -> list[Card]:
    cards = list[Card]()
    goes_on = False
    for number, line in enumerate(map(str.strip, text.split("\n")), 1):
        if line.startswith("**"):
            continue
        if not line.strip(", "):
            if cards:
                cards[-1].blanks.append(len(cards[-1].rows))
            continue
        fields = _fields(line[:2000])
        is_more = goes_on and "=" in line and not line.startswith("*")
        if line.startswith("*"):
            cards.append(Card("".join(fields.pop(0)[1:].upper().split()), {}, [], number, []))
        if goes_on := line.startswith("*") or is_more:
            for key, _, value in (field.partition("=") for field in fields):
                cards[-1].options["".join(key.upper().split())] = value.strip().strip('"')
            goes_on = line.endswith(",")
        elif cards and any(fields):
            cards[-1].rows.append((number, fields))
    return cards


def noted_lines(cell: dict[str, Any]) -> list[str]:
    """Comments in ASCII without blanks, so that no name can end one or be changed by an editor."""
    text = json.dumps({"format": _NOTED_FORMAT, **cell}, separators=(",", ":")).replace(
        " ", r"\u0020"
    )
    return [_MARK + text[at : at + _WIDTH] for at in range(0, len(text), _WIDTH)]


def noted_cell(text: str) -> dict[str, Any]:
    if not (parts := re.findall(rf"(?m)^\s*{re.escape(_MARK)}(\S*)", text)):
        return {}
    try:
        cell = json.loads("".join(parts))
        version = cell.pop("format")
    except (ValueError, KeyError, AttributeError, TypeError, RecursionError):
        raise InputError(
            f"the lines that start with `{_MARK.strip()}` are damaged; delete them"
        ) from None
    if version != _NOTED_FORMAT:
        raise InputError(f"the job has format {version}, but this version reads {_NOTED_FORMAT}")
    return cell


class Beam(NamedTuple):
    """A rectangular section as a job gives it: `depth` lies along its first axis."""

    depth: float
    thickness: float
    young: float
    poisson: float
    density: float


def as_beam(section: Section, dimension: int) -> Beam:
    """The rectangle with a section's stiffness in stretch and bending, and in space in twist.

    CalculiX and Abaqus read the numbers of a round section differently, and share no tube.
    """
    profile = section.profile
    poisson = getattr(profile, "poisson", None)
    poisson = USUAL_POISSON if poisson is None else poisson
    numbers = in_space(section) if dimension == 3 else {"bending": section.bending}
    thickness = (12 * numbers.get("bending", section.bending) / section.axial) ** 0.5
    if isinstance(profile, Rectangle):
        thickness, depth = profile.thickness, profile.depth
    elif dimension == 2:
        depth = thickness if profile else 1.0
    else:
        depth = (12 * numbers["bending_depth"] / section.axial) ** 0.5
        twist = Rectangle(None, None, thickness, depth).torsion_constant / (thickness * depth)
        poisson = np.clip(section.axial * twist / (2 * numbers["torsion"]) - 1, -0.9, 1)
    # CalculiX expands each beam into brick elements, which Poisson's ratio stiffens: a deep strip
    # acts as a plate, and near 0.5 the bricks lock.
    poisson = min(poisson, USUAL_POISSON) if dimension == 3 else 0.0
    young, density = (x / (thickness * depth) for x in (section.axial, section.mass))
    return Beam(*map(float, (depth, thickness, young, poisson, density)))


def flow_of(section: Section, beam: Beam) -> tuple[float, ...]:
    """The yield stress of the section's `beam`, and its slope by the plastic strain; or nothing."""
    profile = section.profile
    if profile is None or profile.yield_stress is None:
        return ()
    hardening = ABSENT["hardening"] if profile.hardening is None else float(profile.hardening)
    hardening = max(hardening, LEAST_HARDENING)
    strain = float(profile.yield_stress * profile.area / section.axial)
    return beam.young * strain, beam.young * hardening / (1 - hardening)
