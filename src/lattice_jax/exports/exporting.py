"""A specimen or a block of cells, in the format that a file's ending asks for."""

import dataclasses
import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lattice_jax.errors import InputError
from lattice_jax.exports.block import Block
from lattice_jax.exports.compression_job import compression_text
from lattice_jax.exports.formats import as_dxf, as_mesh, as_svg
from lattice_jax.exports.job import job_text
from lattice_jax.exports.solids import Mesh, region, solid
from lattice_jax.exports.specimen import SpecimenBlock, specimen_block
from lattice_jax.files.cell import CellFile
from lattice_jax.files.destination import Destination
from lattice_jax.files.output import as_text
from lattice_jax.model.checks import check_number
from lattice_jax.model.lattice import cross, require_period
from lattice_jax.model.profiles import Tube
from lattice_jax.runtime.arguments import real_array, real_scalar, whole_number
from lattice_jax.solvers.status import warn

_SOLIDS, _OUTLINES = (".stl", ".3mf"), (".dxf", ".svg")
_SKEW = 1e-3  # Two lattice vectors are at a right angle if their cosine is below this.


@dataclasses.dataclass(frozen=True)
class Exported:
    """What `export` wrote, in the units of that file. A field that does not apply is None.

    Attributes:
        path: The file.
        size: The sides of its bounding box.
        pieces: The number of separate bodies.
        volume: The volume of a solid.
        triangles: The number of its triangles.
        area: The area within an outline.
        outlines: The number of its closed contours.
        elements: The number of a job's beam elements.
        load_scale: The job's load over the cell file's.
        expected_factor: The factor of the job's load at which the infinite, frozen lattice buckles.
        shape: The mesh or the contours, for `plot.part`.
    """

    path: Path
    size: tuple[float, ...]
    pieces: int | None = None
    volume: float | None = None
    triangles: int | None = None
    area: float | None = None
    outlines: int | None = None
    elements: int | None = None
    load_scale: float | None = None
    expected_factor: float | None = None
    shape: Mesh | list[np.ndarray] | None = dataclasses.field(default=None, repr=False)


def _block(cell: CellFile, cells: ArrayLike, origin: ArrayLike | None) -> Block:
    lattice = cell.lattice if cell.entry.preset else cell.joined
    require_period(lattice, "a block of `cells`")
    dimension = lattice.space.dimension
    counts = list(cells) if isinstance(cells, Iterable) else [cells] * dimension
    origin = np.zeros(dimension) if origin is None else real_array("origin", origin)
    for name, count in (("cells", len(counts)), ("origin", origin.size)):
        if count != dimension:
            raise InputError(f"{name} needs {dimension} numbers for this cell, not {count}")
    block = Block(
        cell, np.array([whole_number("cells", n, 1, 10**6) for n in counts]), origin.ravel()
    )
    block.check_count()
    return block


def _chosen(
    cell: CellFile, cells: ArrayLike | None, origin: ArrayLike | None, seed: int, is_job: bool
) -> Block:
    """The file's specimen if it has one and no `cells` are asked for, and else a block."""
    if not isinstance(cell, CellFile):
        raise InputError("a part needs the shapes of its sections: give what `open_cell` returns")
    if cells is not None or cell.entry.specimen is None:
        return _block(cell, 1 if cells is None else cells, origin)
    if (specimen := cell.specimen(seed=seed)).size is None:
        if is_job:
            raise InputError(
                "the test of a periodic block cannot be written as a job. Give [specimen] a "
                "`size`, or ask for `cells` to get a linear buckling job"
            )
        return _block(cell, specimen.cells, origin)
    if origin is not None:
        raise InputError("`origin` goes with `cells`; a specimen has its own, in [specimen]")
    return specimen_block(cell, specimen, is_flawed=is_job)


def _check_plates(block: Block) -> None:
    units = block.basis / np.linalg.norm(block.basis, axis=1, keepdims=True)
    cosines = abs(units @ units.T - np.eye(len(units)))
    if len(units) == 3 and cosines[block.loaded_faces()].max() > _SKEW:
        raise InputError(
            "plates on a skew space cell would lie aslant, or seal the lattice in a closed box. "
            "Give the file a [specimen], which is a box whatever the basis, and leave out `cells`"
        )


def _specimen_notes(block: SpecimenBlock, plates: float) -> Iterator[str]:
    if not plates:
        yield "the test clamps each rod at the platens, so bond the part to them, or add plates"
    if block.specimen.has_flaws:
        yield "the part has none of the specimen's flaws, which stand for those of its making"


def _edge_notes(block: Block, plates: float) -> list[str]:
    if isinstance(block, SpecimenBlock):
        return list(_specimen_notes(block, plates))
    notes = []
    is_plated = block.loaded_faces() if plates else np.zeros(len(block.basis), bool)
    if (block.halved_faces() & ~is_plated).any():
        notes.append(
            "the walls along the block's edges are halved, and keep only about an eighth of their "
            "bending stiffness. A [specimen], exported without `cells`, has whole ones"
        )
    if is_plated.sum() == 3:
        notes.append(
            "every face is loaded, so the plates seal the lattice in a closed box; see [specimen]"
        )
    return notes


def _part_notes(block: Block, pieces: int) -> list[str]:
    rods = block.rods
    is_pinned = block.cell.entry.joints == "pinned"
    missing = {
        "hinges, so its joints are rigid": rods.has_hinges or is_pinned,
        "springs": np.any(rods.spring_stiffness),
        "point masses": rods.node_mass is not None,
    }
    notes = [f"the part has none of the cell's {what}" for what, has in missing.items() if has]
    if np.any(block.shift):
        notes.append("the part lies far from the origin, so it is written with its corner there")
    if pieces > 1:
        notes.append(
            f"the cut leaves the part in {pieces} pieces, as where it clips a rod at a corner; "
            "another origin, or plates, may join them"
        )
    return notes


def export(
    cell: CellFile,
    path: str | os.PathLike[str],
    cells: int | Sequence[int] | None = None,
    *,
    plates: float = 0.0,
    scale: float = 1.0,
    origin: ArrayLike | None = None,
    elements: int = 10,
    seed: int = 0,
    force: bool = False,
) -> Exported:
    """Write a specimen or a block of cells as a solid, an outline, or a finite element job.

    Args:
        cell: The result of `open_cell`.
        path: The file to write. Its ending chooses a solid (.stl, .3mf), an outline (.dxf, .svg),
            or a job for CalculiX (.inp): a specimen's nonlinear test, or a block's linear buckling.
        cells: The number of cells along each lattice vector, or one number for all. By default
            the part is the file's `[specimen]`, or one cell if it has none.
        plates: The thickness of plates on the platens or the loaded faces, in the cell's units.
        scale: The millimetres in one unit of the cell.
        origin: The corner of the block, in the cell's coordinates.
        elements: The number of beam elements for each rod of a job.
        seed: The seed that chooses the flaws in a specimen's job.
        force: Whether to replace a file that `export` did not write, or that was edited since.

    Returns:
        What was `Exported`.

    >>> lj.export(lj.open_cell(lj.example_path("octet")), "octet.stl", (2, 2, 2), scale=10).size
    (20.0, 20.0, 20.0)
    """
    path, suffix = Path(path), Path(path).suffix.lower()
    block = _chosen(cell, cells, origin, seed, suffix == ".inp")
    what = (
        "specimen"
        if isinstance(block, SpecimenBlock)
        else f"{'x'.join(map(str, block.cells))} cells"
    )
    title = f"{cell.path.stem}, {what}"
    plates = float(real_scalar("plates", plates))
    scale = float(real_scalar("scale", scale))
    check_number("plates", plates, "zero or positive")
    check_number("scale", scale, "positive")
    if suffix not in (*_SOLIDS, *_OUTLINES, ".inp"):
        raise InputError(f"{path}: the name must end in .stl, .3mf, .dxf, .svg or .inp")
    if suffix in _OUTLINES and len(block.basis) == 3:
        raise InputError(
            f"an outline in {suffix} is for plane cells only, and this is a space cell"
        )
    if suffix == ".inp" and (plates or scale != 1 or origin is not None):
        raise InputError(
            "a job has its own supports and units, so it takes no plates, scale or origin"
        )
    if plates:
        _check_plates(block)
    destination = Destination(path.parent, "export", force, [cell.path])
    destination.claim(path.name)
    if suffix != ".inp":
        block = block.near_the_origin()
    facts: dict[str, Any]
    if suffix == ".inp":
        count = whole_number("elements", elements, 1, 100)
        text, facts = (
            compression_text(block, count)
            if isinstance(block, SpecimenBlock)
            else job_text(block, count)
        )
        writer = as_text(text)
        points = np.outer([0, 1], block.cells) @ np.abs(block.basis)
        if (used := facts.get("load_scale", 1)) != 1:
            warn(
                f"the job's load is {used:g} times the file's, since CalculiX finds only factors "
                f"next to 1; multiply its factors by {used:g} for the file's multiplier"
            )
    elif suffix in _SOLIDS:
        mesh = solid(block, plates, scale)
        writer = as_mesh(mesh, suffix, title)
        points = mesh.vertices
        facts = {
            "pieces": mesh.pieces,
            "volume": mesh.volume,
            "triangles": len(mesh.faces),
            "shape": mesh,
        }
    else:
        shape = region(block, plates)
        if not (outlines := [scale * outline for outline in shape.to_polygons()]):
            raise InputError("the block holds no material")
        writer = as_dxf(outlines) if suffix == ".dxf" else as_svg(outlines, title)
        points = np.vstack(outlines)
        pieces = sum(cross(x - x[0], np.roll(x - x[0], -1, axis=0)).sum() > 0 for x in outlines)
        facts = {
            "pieces": int(pieces),
            "area": scale**2 * shape.area(),
            "outlines": len(outlines),
            "shape": outlines,
        }
        if len(
            {getattr(profile, "depth", None) for profile in block.profiles} - {None}
        ) != 1 or any(isinstance(x, Tube) for x in block.profiles):
            warn("an outline is cut from one flat sheet, so it cannot have these rods' sections")
    destination.write({path.name: writer})
    if "pieces" in facts:
        warn(*_edge_notes(block, plates), *_part_notes(block, facts["pieces"]))
    size = tuple(np.ptp(points, axis=0).tolist())
    return Exported(path.with_name(destination.written[0]), size, **facts)
