"""What the jobs for CalculiX and Abaqus share: data lines, and the rods that can be beams."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from lattice_jax.drawings.cards import STIFFER, STUBS, Beam, as_beam, flow_of
from lattice_jax.errors import InputError
from lattice_jax.exports.block import Block
from lattice_jax.files.explicit_cell import joints_of
from lattice_jax.model.axes import rod_axes
from lattice_jax.model.joints.depth import bending_factor
from lattice_jax.model.joints.stand_ins import stand_ins
from lattice_jax.model.joints.stiff_ends import rigid_lengths
from lattice_jax.model.lattice import Lattice, rod_lengths
from lattice_jax.model.materials import UNPACKED

_MOST_ELEMENTS = 500_000
_STIFFEST = 20.0  # An element that lies wholly inside a joint is this many times as stiff.
# A stub's vector, in units of the shortest rod. It is along no usual direction.
_STUB = np.array([0.0613, 0.0791, 0.0])
JOINT_LINES = ["** A set that ends in _Xn has n/1000 of the modulus, for solid joints and depth."]


def row(*fields: Any) -> str:
    """One data line, in twelve digits, since CalculiX reads only twenty characters of a field."""
    return ", ".join(f"{x + 0.0:.12g}" if isinstance(x, float) else str(x) for x in fields)


def equation(terms: list[tuple[int, int, float]]) -> list[str]:
    return [
        str(len(terms)),
        *(row(*itertools.chain(*terms[at : at + 3])) for at in range(0, len(terms), 3)),
    ]


def checked_count(block: Block, elements: int) -> int:
    """The number of beam elements, or an error if the block cannot be made of them."""
    rods, joints = block.rods, block.cell.entry.joints
    for what, is_there in (
        ("hinges or pinned joints", rods.has_hinges or joints == "pinned"),
        ("springs", np.any(rods.spring_stiffness)),
    ):
        if is_there:
            raise InputError(
                f"a cell with {what} cannot be written as a job of rigidly joined beams"
            )
    if (count := elements * len(rods.axial) * int(block.cells.prod())) > _MOST_ELEMENTS:
        raise InputError(f"the job has {count:,} elements; the limit is {_MOST_ELEMENTS:,}")
    return count


def element_factors(block: Block, elements: int) -> np.ndarray:
    """[rod, element]: the factor on Young's modulus that stands for joints and depth."""
    rods = block.rods
    factors = np.ones((len(block.rods.axial), elements))
    if joints_of(block.cell.entry) != "solid":
        return factors
    if rods.plane == "strain":
        factors /= 1 - rods.poisson[:, None] ** 2
    elif rods.plane == "depth":
        walls = rod_lengths(rods), rods.thickness, rods.depth, rods.poisson
        factors *= bending_factor(*walls)[:, None]
    radius = stand_ins(rods).thickness / 2
    rigid = rigid_lengths(rods, radius) / rod_lengths(rods)[:, None]
    edges = np.arange(elements)
    covered = np.clip(elements * rigid[:, :, None] - edges, 0, 1)
    flexible = 1 - covered[:, 0] - covered[:, 1, ::-1]
    return (factors / np.maximum(flexible, 1 / _STIFFEST)).round(3)


def depth_axes(rods: Lattice) -> np.ndarray:
    if rods.space.dimension == 3:
        return np.asarray(rod_axes(rods))[:, 2, :3]
    return np.tile([0.0, 0.0, -1.0], (len(rods.axial), 1))


def _stiffer(label: str, factor: float) -> str:
    """The name of a material or a set, for its elements that have this factor."""
    return label if factor == 1 else f"{label}{STIFFER}{round(1000 * factor)}"


def _labels(block: Block) -> list[str]:
    """By rod. Sets and materials are numbered, so that users' names stand only in a comment."""
    labels: dict[str, str] = {}
    return [labels.setdefault(name, f"S{len(labels) + 1}") for name, _ in block.named_sections]


def element_sets(block: Block, factors: np.ndarray) -> Iterator[tuple[int, str, np.ndarray]]:
    """Each set of elements: its rod, its name, and which of that rod's elements it holds."""
    for rod, label in enumerate(_labels(block)):
        for factor in np.unique(factors[rod]).tolist():
            yield rod, _stiffer(f"{label}_{rod + 1}", factor), factors[rod] == factor


def _material_lines(name: str, beam: Beam, factor: float, flow: tuple[float, ...]) -> list[str]:
    lines = [f"*MATERIAL, NAME={name}", "*ELASTIC", row(factor * beam.young, beam.poisson)]
    if beam.density:
        lines += ["*DENSITY", row(beam.density)]
    if flow:
        lines += ["*PLASTIC", row(flow[0], 0.0), row(sum(flow), 1.0)]
    return lines


def sections_of(
    block: Block, factors: np.ndarray, can_yield: bool
) -> tuple[list[str], dict[str, Any]]:
    """The lines for the `element_sets`, and the user's sections that are to be noted down."""
    lines = []
    noted = {}
    materials = set[str]()
    axes = depth_axes(block.rods)
    for rod, label in enumerate(_labels(block)):
        name, table = block.named_sections[rod]
        section = block.sections[rod]
        if "stretch" in table:
            table = dict(zip(UNPACKED, map(float, section), strict=True))
        noted[label] = {"name": name, "section": table}
        beam = as_beam(section, len(block.basis))
        flow = flow_of(section, beam) if can_yield else ()
        for factor in sorted({1.0, *factors[rod].tolist()}):
            if (material := _stiffer(label, factor)) not in materials:
                materials.add(material)
                lines += _material_lines(material, beam, factor, flow)
            if factor in factors[rod]:
                elements = _stiffer(f"{label}_{rod + 1}", factor)
                lines.append(f"*BEAM SECTION, ELSET={elements}, MATERIAL={material}, SECTION=RECT")
                lines += [row(beam.depth, beam.thickness), row(*np.round(axes[rod], 12).tolist())]
    return lines, noted


def model_keys(block: Block) -> dict[str, Any]:
    """The keys of the file that name its model, to be noted down in a job."""
    entry = block.cell.entry
    keys: dict[str, Any] = {"joints": joints_of(entry)}
    if entry.plane:
        keys["plane"] = entry.plane
    if entry.join_crossings is False:
        keys["join_crossings"] = False
    return keys


def stub_lines(
    rods: Lattice, places: list[np.ndarray], nodes: Iterable[int], first: int
) -> list[str]:
    """A short, free and unloaded beam at each of the `nodes`. Its own nodes join the `places`.

    CalculiX ties or holds the rotations of a node only where beams meet at an angle.
    """
    stub = _STUB * rod_lengths(rods).min()
    lines = [f"*ELEMENT, TYPE=B32, ELSET={STUBS}"]
    for number, node in enumerate(nodes, first):
        places += [places[node - 1] + share * stub for share in (0.5, 1)]
        lines.append(row(number, node, len(places) - 1, len(places)))
    side = float(np.linalg.norm(stub)) / 4
    section = f"*BEAM SECTION, ELSET={STUBS}, MATERIAL=S1, SECTION=RECT"
    return [*lines, section, row(side, side), "0, 0, -1"]
