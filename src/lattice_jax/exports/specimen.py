"""The specimen of a file's test, as a part that is to be made."""

import dataclasses
from functools import cached_property
from typing import Any

import jax
import numpy as np

from lattice_jax.errors import located
from lattice_jax.exports.block import Block, NamedSection
from lattice_jax.files.cell import CellFile
from lattice_jax.files.explicit_cell import section_numbers
from lattice_jax.files.expressions import resolve
from lattice_jax.model.lattice import Lattice
from lattice_jax.model.profiles import Profile, Rectangle, Tube
from lattice_jax.parts.flaws import random_flaws, with_flaws
from lattice_jax.parts.layout import laid_out
from lattice_jax.parts.part import Part, with_feet_joined
from lattice_jax.parts.specimen import Specimen, checked_specimen

_ROUND_REACH = 1.07  # A round rod and the ball at its joint lie within this many radii.
_LONGEST_FOOT = 5.0  # A rod goes on beyond a platen's face by at most this many times its reach.


def _reach(profile: Profile, dimension: int) -> float:
    """How far a rod's material may lie from its centre line."""
    if isinstance(profile, Tube):
        return _ROUND_REACH * float(profile.radius)
    return float(np.hypot(profile.thickness, profile.depth * (dimension - 2))) / 2


@dataclasses.dataclass(frozen=True)
class SpecimenBlock(Block):
    """A box between platens. It is a block of one cell, whose rods are all of the specimen's."""

    specimen: Specimen
    part: Part
    rod_sections: list[NamedSection]

    @cached_property
    def rods(self) -> Lattice:
        return self._moved(self.part.lattice)

    @property
    def basis(self) -> np.ndarray:
        return np.asarray(self.part.edges)

    @cached_property
    def named_sections(self) -> list[NamedSection]:
        return self.rod_sections

    @cached_property
    def _reaches(self) -> np.ndarray:
        return np.array([_reach(profile, len(self.basis)) for profile in self.profiles])

    def span(self, points: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray]:
        return 0 * self.cells, self.cells

    def ends(self) -> np.ndarray:
        """A rod that stands alone on a platen goes on, so that its whole section meets the face."""
        ends = super().ends()
        nodes = self.part.rod_ends
        along = np.diff(ends, axis=1) / np.linalg.norm(np.diff(ends, axis=1), axis=2, keepdims=True)
        is_alone = (np.bincount(nodes.ravel())[nodes] == 1) & (self.part.platen[nodes] != 0)
        feet = self._reaches[:, None] / np.maximum(abs(along[..., -1]), 1 / _LONGEST_FOOT)
        return np.asarray(ends + (np.where(is_alone, feet, 0.0) * [-1, 1])[..., None] * along)

    def box(self, margins: np.ndarray) -> np.ndarray:
        """It ends at the platens, and is wide enough for the whole of each side wall."""
        ends = super().ends()
        reach = np.where(self.loaded_faces(), 0.0, self._reaches[:, None, None])
        low = np.minimum((ends - reach).min(axis=(0, 1)), self.origin) - margins
        high = np.maximum((ends + reach).max(axis=(0, 1)), self.origin + self.specimen.size)
        low[-1] = self.origin[-1] - margins[-1]
        high[-1] = self.origin[-1] + self.specimen.size[-1]
        return np.column_stack([np.diag(high + margins - low), low])

    def loaded_faces(self) -> np.ndarray:
        return np.arange(len(self.basis)) == len(self.basis) - 1

    def halved_faces(self) -> np.ndarray:
        return np.zeros(len(self.basis), bool)


def _named_sections(cell: CellFile, parent: np.ndarray) -> list[NamedSection]:
    entry, dimension = cell.entry, cell.joined.space.dimension
    named = Block(cell, np.ones(dimension, int), np.zeros(dimension)).named_sections
    if entry.specimen and entry.specimen.walls:
        # The wall comes last, where the parent `WALL` finds it.
        wall = resolve(entry.specimen.walls, entry.sections, "section")
        named.append((wall, section_numbers(entry.sections[wall], cell.parameters)))
    return [named[rod] for rod in parent]


def _resized(table: dict[str, Any], profile: Profile | None, factor: float, dimension: int) -> Any:
    """A section's table, as `resized` changes its rod."""
    if isinstance(profile, Rectangle):
        depth = profile.depth * factor if dimension == 3 else table.get("depth")
        sides = {"thickness": profile.thickness * factor, "depth": depth}
        return table | {key: side for key, side in sides.items() if side is not None}
    area = factor ** (dimension - 1)
    growth = dict.fromkeys(("radius", "inner_radius"), factor)
    growth |= dict.fromkeys(("axial", "shear", "mass"), area)
    growth |= dict.fromkeys(("bending", "torsion", "rotary"), area * factor**2)
    return table | {
        key: np.multiply(table[key], growth[key]).tolist() for key in table.keys() & growth
    }


def specimen_block(cell: CellFile, specimen: Specimen, is_flawed: bool) -> SpecimenBlock:
    """The part that `compress` tests, with its flaws or without."""
    specimen = jax.tree.map(np.asarray, checked_specimen(specimen, cell.joined))
    with located("specimen"):
        layout, drawn = laid_out(cell.joined, specimen)
        flaws = random_flaws(cell.joined, specimen, drawn) if is_flawed else None
    part = with_feet_joined(with_flaws(drawn, flaws))
    named = _named_sections(cell, layout.cut.parent[: len(part.strut)])
    dimension = len(part.edges)
    block = SpecimenBlock(cell, np.ones(dimension, int), specimen.origin, specimen, part, named)
    if flaws is None:
        return block
    flawed = []
    for rod, ((name, table), section) in enumerate(zip(named, block.sections, strict=True)):
        resized_table = _resized(table, section.profile, flaws.factors[rod], dimension)
        flawed.append((f"{name} {rod + 1}", resized_table))
    return dataclasses.replace(block, rod_sections=flawed)
