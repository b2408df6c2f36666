"""The test of a specimen as a nonlinear job for CalculiX: quadratic beams between two platens."""

import itertools
from typing import Any

import numpy as np

from lattice_jax.drawings.cards import Beam, as_beam
from lattice_jax.elements.fibres import LEAST_HARDENING
from lattice_jax.model.axes import rod_axes
from lattice_jax.model.lattice import Lattice, optional, rod_lengths
from lattice_jax.parts.beams import (
    JOINT_LINES,
    checked_count,
    depth_axes,
    element_factors,
    equation,
    row,
    section_lines,
    stiffer,
    stub_lines,
)
from lattice_jax.parts.specimen import SpecimenBlock
from lattice_jax.solvers.status import warn
from lattice_jax.specimens.part import random_flaws, with_flaws

_INCREMENTS = 100
# A perfect specimen's rods are pushed sideways by up to this many times EI / L², for the longest
# rod's L. That is a thousandth of the force that buckles them.
_NUDGE = 0.01


def _material_lines(label: str, beam: Beam, factor: float, part: Lattice, rod: int) -> list[str]:
    lines = [f"*MATERIAL, NAME={label}", "*ELASTIC", row(factor * beam.young, beam.poisson)]
    if np.isinf(strain := float(optional(part, "yield_force")[rod] / part.axial[rod])):
        return lines
    hardening = max(float(optional(part, "hardening")[rod]), LEAST_HARDENING)
    stress, modulus = beam.young * strain, beam.young * hardening / (1 - hardening)
    return [*lines, "*PLASTIC", row(stress, 0.0), row(stress + modulus, 1.0)]


def _section_lines(block: SpecimenBlock, part: Lattice, factors: np.ndarray) -> list[str]:
    """Each rod has a section of its own, for its direction and its flaw."""
    lines, labels, dimension = [], dict[str, str](), len(block.basis)
    materials = set[str]()
    for rod, ((name, _), axis) in enumerate(
        zip(block.named_sections, depth_axes(part), strict=True)
    ):
        beam = as_beam(block.sections[rod], dimension)
        label = labels.setdefault(name, f"S{len(labels) + 1}")
        area, inertia = (
            getattr(part, x)[rod] / getattr(block.rods, x)[rod] for x in ("axial", "bending")
        )
        size = float(inertia / area) ** 0.5
        flawed = beam._replace(
            thickness=beam.thickness * size, depth=beam.depth * float(area) / size
        )
        for factor in sorted({1.0, *factors[rod].tolist()}):
            if (material := stiffer(label, factor)) not in materials:
                materials.add(material)
                lines += _material_lines(material, beam, factor, block.rods, rod)
            if factor in factors[rod]:
                lines += section_lines(stiffer(f"ROD{rod + 1}", factor), material, flawed, axis)
    return lines


def _nudge_lines(part: Lattice, middles: np.ndarray) -> list[str]:
    dimension = part.space.dimension
    across = np.asarray(rod_axes(part))[:, 1:dimension, :dimension]
    shares = np.random.default_rng(0).uniform(-1, 1, across.shape[:2])
    bending = np.column_stack([part.bending, part.bending_depth][: dimension - 1])
    forces = np.einsum(
        "rk,rki->ri", _NUDGE * shares * bending / rod_lengths(part).max() ** 2, across
    )
    lines = (
        row(middles[rod], axis + 1, float(x)) for (rod, axis), x in np.ndenumerate(forces) if x
    )
    return ["*CLOAD", *lines]


def _set_lines(name: str, nodes: Any) -> list[str]:
    return [f"*NSET, NSET={name}", *(row(*nodes[at : at + 8]) for at in range(0, len(nodes), 8))]


def compression_text(block: SpecimenBlock, elements: int) -> tuple[str, dict[str, Any]]:
    """The text of the job, and the fields of `Exported` that describe it."""
    count, specimen, cut = checked_count(block, elements), block.specimen, block.cut
    has_flaws, part, dimension = specimen.has_flaws, block.rods, len(block.basis)
    if has_flaws:
        part = with_flaws(part, random_flaws(block.cell.joined, specimen, cut, part))
    else:
        warn(
            "the job nudges each rod by a slight force, since CalculiX would not leave a perfect "
            "specimen's unstable path; give it `flaws` to compare the very same test"
        )
    ends, shares = part.nodes[cut.ends], np.arange(1, 2 * elements)[:, None] / (2 * elements)
    inner = ends[:, :1] + shares * np.diff(ends, axis=1)
    places = list(np.pad(np.vstack([part.nodes, *inner]), [(0, 0), (0, 3 - dimension)]))
    numbers = np.arange(len(part.nodes), len(places)).reshape(inner.shape[:2])
    chains = 1 + np.column_stack([cut.ends[:, 0], numbers, cut.ends[:, 1]])
    lower, upper = ((1 + np.flatnonzero(cut.points.platen == side)).tolist() for side in (-1, 1))
    stubs = stub_lines(part, places, range(1, len(part.nodes) + 1), count + 1)
    factors = element_factors(block, elements)
    height, face = float(specimen.size[-1]), float(specimen.size[:-1].prod())
    lines = [
        "*HEADING",
        f"Test of a specimen, to a strain of {float(specimen.strain):g}",
        "** The strain grows in proportion to the time, which ends at 1.",
        f"** The stress is the total force RF{dimension} of the set LOWER, over {face:.12g}.",
        *JOINT_LINES * bool((factors > 1).any()),
        "** Round sections are given as squares that are as stiff, and yield at the same force.",
        "** For Abaqus, change the elements' type to B32.",
        "*NODE",
        *(row(n, *place.tolist()) for n, place in enumerate(places, 1)),
        *["*NSET, NSET=JOINTS, GENERATE", row(1, len(part.nodes), 1)],
        *_set_lines("LOWER", lower),
        *_set_lines("UPPER", upper),
    ]
    labels = itertools.count(1)
    for rod, chain in enumerate(chains, 1):
        for factor in np.unique(factors[rod - 1]).tolist():
            lines.append(f"*ELEMENT, TYPE=B32R, ELSET={stiffer(f'ROD{rod}', factor)}")
            firsts = 2 * np.flatnonzero(factors[rod - 1] == factor)
            lines += [row(next(labels), *chain[at : at + 3]) for at in firsts]
    lines += [
        *stubs,
        *_section_lines(block, part, factors),
        "*BOUNDARY",
        "LOWER, 1, 6",
        "UPPER, 4, 6",
    ]
    lines += ["JOINTS, 3, 5"] * (dimension == 2)
    if not specimen.slide:
        lines.append(f"UPPER, 1, {dimension - 1}")
    elif upper[1:]:
        lines.append("*EQUATION")
        for node, axis in itertools.product(upper[1:], range(1, dimension)):
            lines += equation([(node, axis, 1.0), (upper[0], axis, -1.0)])
    step = 1 / _INCREMENTS
    lines += [f"*STEP, NLGEOM, INC={100 * _INCREMENTS}", "*STATIC"]
    lines += [row(step, 1.0, 1e-4 * step, step), "*BOUNDARY"]
    lines += [row("UPPER", dimension, dimension, -height * float(specimen.strain))]
    lines += [] if has_flaws else _nudge_lines(part, chains[:, elements])
    lines += ["*NODE FILE", "U", "*NODE PRINT, NSET=LOWER, TOTALS=ONLY", "RF", "*END STEP", ""]
    return "\n".join(lines), {"elements": count}
