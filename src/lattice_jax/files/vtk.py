"""A deformed specimen as a legacy VTK file of line cells, which ParaView opens."""

from typing import IO

import numpy as np

from lattice_jax.files.output import FORMAT, Writer
from lattice_jax.parts.result import Shapes
from lattice_jax.parts.shapes import Shape

_LINE = 3  # VTK's number for a cell of two points.


def as_vtk(shapes: Shapes, shape: Shape) -> Writer:
    """The rods with their displacements, strains and radii, without the rings of solid joints."""
    shown = shapes.is_visible
    rods, rest = (
        np.pad(x.rods[shown], [(0, 0), (0, 0), (0, 3 - len(x.basis))])
        for x in (shape, shapes.frames[0])
    )
    points = np.arange(rods[..., 0].size).reshape(len(rods), -1)
    lines = np.stack(
        [np.full_like(points[:, 1:], 2), points[:, :-1], points[:, 1:]], axis=2
    ).reshape(-1, 3)
    fields = {
        name: getattr(shape, name)[shown]
        for name in ("axial_strain", "fibre_strain", "plastic_strain")
    }
    fields["radius"] = shapes.thickness[shown].repeat(points.shape[1]) / 2

    def write(file: IO[bytes]) -> None:
        def block(heading: str, numbers: np.ndarray, kind: str = ">f8") -> None:
            file.write(f"{heading}\n".encode() + numbers.astype(kind).tobytes() + b"\n")

        title = f"lattice_jax format {FORMAT}, strain {shape.strain:.9g}, stress {shape.stress:.9g}"
        file.write(
            f"# vtk DataFile Version 3.0\n{title}\nBINARY\nDATASET UNSTRUCTURED_GRID\n".encode()
        )
        block(f"POINTS {points.size} double", rods)
        block(f"CELLS {len(lines)} {lines.size}", lines, ">i4")
        block(f"CELL_TYPES {len(lines)}", np.full(len(lines), _LINE), ">i4")
        block(f"POINT_DATA {points.size}\nVECTORS displacement double", rods - rest)
        for name, values in fields.items():
            block(f"SCALARS {name} double 1\nLOOKUP_TABLE default", values)

    return write
