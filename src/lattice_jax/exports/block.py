"""A block of cells as it is to be made: rods with their true sections."""

import dataclasses
import math
from functools import cached_property
from typing import Any, Self

import numpy as np

from lattice_jax.drawings.cards import as_beam
from lattice_jax.errors import InputError
from lattice_jax.files.cell import CellFile
from lattice_jax.files.explicit_cell import section_numbers, section_of
from lattice_jax.files.expressions import resolve
from lattice_jax.files.schema import SectionEntry, validate
from lattice_jax.model.lattice import Lattice, member_vectors, on_host
from lattice_jax.model.materials import UNPACKED, Section
from lattice_jax.model.profiles import Profile, Rectangle
from lattice_jax.paths.state import axial_stress
from lattice_jax.solvers.status import warn

_MOST_RODS = {2: 200_000, 3: 50_000}
# With the rods outside that may reach into the block, there may be this many times more.
_MOST_AROUND = 8
_IN_FACE = 1e-3  # A rod lies in a face if it is within this share of a cell of it.
_LOADED = 0.5  # A face is loaded if its squared traction is at least this share of the greatest.
_FAR = 20.0  # A block that is this many times its size from the origin is moved there.

NamedSection = tuple[str, dict[str, Any]]  # A section's name, and its table in numbers.


@dataclasses.dataclass(frozen=True)
class Block:
    """A block that spans `cells` along each vector of the basis, from `origin`."""

    cell: CellFile
    cells: np.ndarray
    origin: np.ndarray
    # What the rods have been moved back by, together with the origin.
    shift: np.ndarray | float = dataclasses.field(default=0.0, kw_only=True)

    @cached_property
    def rods(self) -> Lattice:
        cell = self.cell
        return self._moved(on_host(cell.lattice) if cell.entry.preset else cell.joined)

    def _moved(self, rods: Lattice) -> Lattice:
        return dataclasses.replace(rods, nodes=rods.nodes - self.shift)

    def near_the_origin(self) -> Self:
        """A solid's file has seven digits, which a block far away would spend on its place."""
        if abs(self.origin).max() < _FAR * (self.cells @ abs(self.basis)).max():
            return self
        return dataclasses.replace(self, origin=0 * self.origin, shift=self.origin)

    @property
    def basis(self) -> np.ndarray:
        return np.asarray(self.rods.basis)

    @cached_property
    def named_sections(self) -> list[NamedSection]:
        """By rod."""
        cell, rods = self.cell, self.rods
        if cell.entry.preset:
            numbers = np.transpose([getattr(rods, name) for name in UNPACKED]).tolist()
            return [
                (f"rod{numbers.index(x) + 1}", dict(zip(UNPACKED, x, strict=True))) for x in numbers
            ]
        tables = {
            name: section_numbers(x, cell.parameters) for name, x in cell.entry.sections.items()
        }
        names = (resolve(cell.entry.rods[n].section, tables, "section") for n in cell.drawn_rods)
        return [(name, tables[name]) for name in names]

    @cached_property
    def sections(self) -> list[Section]:
        made = {
            name: section_of(validate(SectionEntry, x), {})[0]
            for name, x in dict(self.named_sections).items()
        }
        return [made[name] for name, _ in self.named_sections]

    @cached_property
    def profiles(self) -> list[Profile]:
        """A section without a shape gets the rectangle that is as stiff."""
        pairs = zip(self.named_sections, self.sections, strict=True)
        if bare := [name for (name, _), section in pairs if not section.profile]:
            warn(
                f"section '{bare[0]}' has no shape, so it is made as a rectangle of thickness √(12 "
                "bending / axial)"
            )
        beams = (as_beam(section, len(self.basis)) for section in self.sections)
        return [
            section.profile or Rectangle(None, None, beam.thickness, beam.depth)
            for section, beam in zip(self.sections, beams, strict=True)
        ]

    def check_count(self) -> None:
        count = math.prod(self.cells.tolist()) * len(self.rods.axial)
        most = _MOST_RODS[len(self.basis)]
        if count > most:
            raise InputError(f"the block has {count:,} rods; the limit is {most:,}")
        spans = [self.span(ends, 0.0)[1] for ends in self.ends()]
        if np.prod(np.max(spans, axis=0), dtype=float) * len(spans) > _MOST_AROUND * most:
            longest = self.rods.topology.describe(int(np.prod(spans, axis=1, dtype=float).argmax()))
            raise InputError(f"{longest} crosses too many cells to be cut to a block")

    def span(self, points: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray]:
        """The first cell, and the counts of cells, whose copy of a body may touch the block.

        The body lies within `reach` of the convex hull of `points`.
        """
        inverse = np.linalg.inv(self.basis)
        shares = (points - self.origin) @ inverse
        pad = reach * np.linalg.norm(inverse, axis=0)
        first = np.ceil(-shares.max(axis=0) - pad).astype(int)
        last = np.floor(self.cells - shares.min(axis=0) + pad).astype(int)
        return first, last - first + 1

    def images(self, points: np.ndarray, reach: float) -> np.ndarray:
        """The shifts of those cells."""
        first, counts = self.span(points, reach)
        return (np.indices(counts.tolist()).reshape(len(first), -1).T + first) @ self.basis

    def ends(self) -> np.ndarray:
        """The two ends of each rod, [rod, end, axis]."""
        count = len(self.rods.axial)
        starts = np.asarray(self.rods.nodes)[self.rods.topology.start[:count]]
        return np.stack([starts, starts + np.asarray(member_vectors(self.rods))[:count]], axis=1)

    def box(self, margins: np.ndarray) -> np.ndarray:
        """The affine map from the unit cube to the block, grown by `margins` across its faces."""
        more = margins * np.linalg.norm(np.linalg.inv(self.basis), axis=0)
        edges = (self.cells + 2 * more)[:, None] * self.basis
        return np.column_stack([edges.T, self.origin - more @ self.basis])

    def halved_faces(self) -> np.ndarray:
        """By vector of the basis: whether a rod lies in the two faces that it leads between."""
        shares = (self.ends() - self.origin) @ np.linalg.inv(self.basis)
        return np.asarray((abs(shares - np.rint(shares[:, :1])) < _IN_FACE).all(axis=1).any(axis=0))

    def loaded_faces(self) -> np.ndarray:
        """By vector of the basis: whether the two faces that it leads between bear the load."""
        stress = self.cell.stress()
        stress = np.asarray(axial_stress(self.rods) if stress is None else stress)
        normals = np.linalg.inv(self.basis)
        tractions = ((stress @ normals) ** 2).sum(axis=0) / (normals**2).sum(axis=0)
        if not tractions.any():
            raise InputError("the cell has no load, so no face is to have a plate")
        return np.asarray(tractions > _LOADED * tractions.max())
