"""A linear buckling job for CalculiX and Abaqus: a periodic block of quadratic beams.

A rod that leaves the block ends on a copy of a node inside it. Equations tie the two, apart from
the mean strain, whose components are the unknowns of further nodes that carry the stress.
"""

import itertools
import math
from typing import Any

import numpy as np

from lattice_jax.buckling.report import stability_report
from lattice_jax.drawings.cards import noted_lines
from lattice_jax.errors import InputError, collected_warnings
from lattice_jax.exports.beams import (
    JOINT_LINES,
    checked_count,
    element_factors,
    element_sets,
    equation,
    model_keys,
    row,
    sections_of,
    stub_lines,
)
from lattice_jax.exports.block import Block
from lattice_jax.files.output import plain
from lattice_jax.model.geometry import cell_size
from lattice_jax.model.lattice import without_inert_numbers
from lattice_jax.model.unknowns import PLANE
from lattice_jax.paths.loading import as_frozen, axial_forces
from lattice_jax.paths.state import axial_stress
from lattice_jax.solvers.global_search import checked_grid
from lattice_jax.solvers.status import warn

_MODES = 6
# CalculiX looks for buckling factors next to 1, so it finds the least one only within this range.
_FACTORS = (1.5, 100.0)


def _stress(block: Block) -> np.ndarray:
    rods = block.rods
    stress = block.cell.stress()
    if stress is None:
        stress = np.asarray(axial_stress(rods))
        given = np.asarray(rods.preload)
        if not given.any():
            raise InputError("the cell has no load to buckle under; give it `[load] stress`")
        if np.abs(axial_forces(rods, stress) - given).max() > 1e-3 * np.abs(given).max():
            raise InputError(
                "no mean stress gives the rods their `preload`, so a job cannot; load the cell by "
                "`[load] stress`"
            )
    if rods.node_mass is not None:
        warn("the job leaves out the point masses, which do not change a buckling load")
    return np.asarray(stress)


class _Mesh:
    def __init__(self, block: Block, elements: int) -> None:
        self.places: list[np.ndarray] = []
        # Each is a node, its original, and the shift between them.
        self.copies: list[tuple[int, int, np.ndarray]] = []
        self._block = block
        self._joints = dict[tuple[int, ...], int]()
        # For each rod of the cell, the nodes of each of its elements.
        self.rods: list[list[list[int]]] = []
        shares = np.arange(1, 2 * elements)[:, None] / (2 * elements)
        for (start, end, *reach), ends in zip(block.rods.topology.rods, block.ends(), strict=True):
            self.rods.append([])
            for cell in np.ndindex(*block.cells):
                inner = ends[0] + shares * (ends[1] - ends[0]) + cell @ block.basis
                first = self._joint(start, cell)
                last = self._joint(end, np.add(cell, reach))
                chain = [first, *map(self.node, inner), last]
                self.rods[-1] += [chain[at : at + 3] for at in range(0, 2 * elements, 2)]

    def node(self, place: np.ndarray) -> int:
        self.places.append(np.append(place, 0.0)[:3])
        return len(self.places)

    def _joint(self, node: int, cell: Any) -> int:
        block = self._block
        key = (node, *map(int, cell))
        if key not in self._joints:
            self._joints[key] = self.node(np.asarray(block.rods.nodes[node]) + cell @ block.basis)
            if (shift := cell - np.mod(cell, block.cells)).any():
                self.copies.append(
                    (self._joints[key], self._joint(node, cell - shift), shift @ block.basis)
                )
        return self._joints[key]


def _load_scale(block: Block) -> tuple[float, float]:
    """Our critical multiplier for this model, and a power of ten that puts it among `_FACTORS`."""
    # The cell's own warnings were given when it was read.
    with collected_warnings():
        cell = block.cell.lattice
        frozen = without_inert_numbers(as_frozen(cell) if cell.deforms else cell)
        critical = stability_report(
            frozen, checked_grid(None, len(block.basis))
        ).critical.multiplier
    if np.isinf(critical):
        raise InputError("no rod is compressed, so there is nothing for a job to buckle")
    is_found = _FACTORS[0] <= critical <= _FACTORS[1]
    return critical, 1.0 if is_found else 10.0 ** math.floor(math.log10(critical / _FACTORS[0]))


def job_text(block: Block, elements: int) -> tuple[str, dict[str, Any]]:
    """The text of the job, and the fields of `Exported` that describe it."""
    count = checked_count(block, elements)
    space = block.rods.space
    stress = _stress(block)
    mesh = _Mesh(block, elements)
    factors = element_factors(block, elements)
    sections, noted = sections_of(block, factors, can_yield=False)
    critical, scale = _load_scale(block)
    tied = {n for copy in mesh.copies for n in copy[:2]}
    stubs = stub_lines(block.rods, mesh.places, sorted(tied), count + 1)
    beams = len(mesh.places)
    strains = space.voigt.T.reshape(-1, *stress.shape)
    controls = [mesh.node(np.zeros(3)) for _ in strains]
    size = cell_size(block.basis)
    load: dict[str, Any] = {"stress": stress}
    if block.cell.lattice.deforms:
        load["max_strain"] = block.cell.lattice.max_strain
    else:
        load["deform"] = False
    cell = {"basis": block.basis, "load": load, "sections": noted, **model_keys(block)}
    lines = [
        "*HEADING",
        f"Linear buckling of a periodic block of {'x'.join(map(str, block.cells))} cells",
        f"** The load is {scale:g} times the cell file's, so its multiplier is {scale:g} times a "
        "factor.",
        f"** The infinite lattice buckles at the factor {critical / scale:.6g}, by lattice_jax.",
        *(JOINT_LINES if (factors > 1).any() else ()),
        "** Round sections are given as squares that are as stiff.",
        "** The next lines let the cell be imported again.",
        *noted_lines(plain(cell)),
        "*NODE",
        *(row(n, *place.tolist()) for n, place in enumerate(mesh.places, 1)),
        *["*NSET, NSET=BEAMS, GENERATE", row(1, beams, 1)],
    ]
    numbers = itertools.count(1)
    for rod, name, is_in_set in element_sets(block, factors):
        copies_of_rod = np.array(mesh.rods[rod])
        chosen = copies_of_rod[np.resize(is_in_set, len(copies_of_rod))]
        lines.append(f"*ELEMENT, TYPE=B32, ELSET={name}")
        lines += [row(next(numbers), *nodes) for nodes in chosen.tolist()]
    lines += [*stubs, *sections, "*EQUATION"]
    for node, original, shift in mesh.copies:
        for unknown in (1, 2, 6) if space is PLANE else range(1, 7):
            moved = (strains @ shift / size)[:, unknown - 1].tolist() if unknown < 4 else []
            terms = [(n, 1, -x) for n, x in zip(controls, moved, strict=False) if abs(x) > 1e-12]
            lines += equation([(node, unknown, 1.0), (original, unknown, -1.0), *terms])
    copies = {node for node, _, _ in mesh.copies}
    held = next(n for n in mesh.rods[0][0] if n not in copies)
    forces = (
        abs(np.linalg.det(block.basis)) * block.cells.prod() / size * np.tensordot(strains, stress)
    )
    lines += ["*BOUNDARY", row(held, 1, space.dimension)]
    if space is PLANE:
        lines.append("BEAMS, 3, 5")
    facts = {"elements": count, "load_scale": scale, "expected_factor": critical / scale}
    lines += ["*STEP", "*BUCKLE", str(_MODES), "*CLOAD"]
    lines += [
        row(n, 1, force)
        for n, force in zip(controls, (scale * forces).tolist(), strict=True)
        if force
    ]
    return "\n".join([*lines, "*NODE FILE", "U", "*END STEP", ""]), facts
