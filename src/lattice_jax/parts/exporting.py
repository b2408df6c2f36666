"""A block of cells, in the format that a file's ending asks for."""

import dataclasses
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from lattice_jax.errors import InputError
from lattice_jax.files.cell import CellFile
from lattice_jax.files.output import as_text, prepare_folder, write_files
from lattice_jax.model.checks import check_number
from lattice_jax.model.lattice import cross
from lattice_jax.model.profiles import Tube
from lattice_jax.parts.block import Block
from lattice_jax.parts.formats import as_dxf, as_mesh, as_svg
from lattice_jax.parts.job import job_text
from lattice_jax.parts.solids import Mesh, region, solid
from lattice_jax.runtime.arguments import real_array, real_scalar, whole_number
from lattice_jax.solvers.status import warn

_SOLIDS, _OUTLINES = (".stl", ".3mf"), (".dxf", ".svg")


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


def _block(cell: CellFile, cells: Any, origin: Any) -> Block:
    if not isinstance(cell, CellFile):
        raise InputError("a part needs the shapes of its sections: give what `open_cell` returns")
    dimension = len(cell.lattice.basis if cell.entry.preset else cell.joined.basis)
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


def _part_notes(block: Block, pieces: int) -> list[str]:
    rods, is_pinned = block.rods, block.cell.entry.joints == "pinned"
    missing = {
        "hinges, so its joints are rigid": rods.has_hinges or is_pinned,
        "springs": np.any(rods.spring_stiffness),
        "point masses": rods.node_mass is not None,
    }
    notes = [f"the part has none of the cell's {what}" for what, has in missing.items() if has]
    loose = (
        f"the cut leaves the part in {pieces} pieces, as where it clips a rod at a corner; another "
        "origin, or plates, may join them"
    )
    return notes + [loose] * (pieces > 1)


def export(
    cell: CellFile,
    path: str | os.PathLike[str],
    cells: int | Sequence[int] = 1,
    *,
    plates: float = 0.0,
    scale: float = 1.0,
    origin: Any = None,
    elements: int = 10,
) -> Exported:
    """Write a block of cells as a solid, as an outline for a cutter, or as a finite element job.

    Args:
        cell: The result of `open_cell`.
        path: The file to write. Its ending chooses a solid (.stl, .3mf), an outline (.dxf, .svg),
            or a linear buckling job for CalculiX and Abaqus (.inp).
        cells: The number of cells along each lattice vector, or one number for all.
        plates: The thickness of plates on the loaded faces, in the cell's units.
        scale: The millimetres in one unit of the cell.
        origin: The corner of the block, in the cell's coordinates.
        elements: The number of beam elements for each rod of a job.

    Returns:
        What was `Exported`.

    >>> lj.export(lj.open_cell(lj.example_path("octet")), "octet.stl", (2, 2, 2), scale=10).size
    (20.0, 20.0, 20.0)
    """
    path, block = Path(path), _block(cell, cells, origin)
    suffix, title = (
        path.suffix.lower(),
        f"{cell.path.stem}, {'x'.join(map(str, block.cells))} cells",
    )
    plates, scale = float(real_scalar("plates", plates)), float(real_scalar("scale", scale))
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
            "a job is periodic and in the cell's units, so it takes no plates, scale or origin"
        )
    prepare_folder(path.parent)
    facts: dict[str, Any]
    if suffix == ".inp":
        text, facts = job_text(block, whole_number("elements", elements, 1, 100))
        writer, points = as_text(text), np.outer([0, 1], block.cells) @ np.abs(block.basis)
        if (used := facts["load_scale"]) != 1:
            warn(
                f"the job's load is {used:g} times the file's, since CalculiX finds only factors "
                f"next to 1; multiply its factors by {used:g} for the file's multiplier"
            )
    elif suffix in _SOLIDS:
        mesh = solid(block, plates, scale)
        writer, points = as_mesh(mesh, suffix, title), mesh.vertices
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
        writer, points = (
            as_dxf(outlines) if suffix == ".dxf" else as_svg(outlines, title),
            np.vstack(outlines),
        )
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
    write_files(path.parent, {path.name: writer})
    if "pieces" in facts:
        warn(*_part_notes(block, facts["pieces"]))
    return Exported(path, tuple(np.ptp(points, axis=0).tolist()), **facts)
