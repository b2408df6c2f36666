"""Line meshes: Wavefront OBJ, its subset `.wire`, and what meshio reads."""

import contextlib
import io
import itertools
import re
import warnings
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from lattice_jax.drawings.formats.markup import xml_tree
from lattice_jax.drawings.formats.tables import size_named
from lattice_jax.drawings.sketch import (
    MOST_DRAWING_BYTES,
    Kind,
    Sketch,
    blamed_on,
    check_count,
    finite,
    outside,
    swollen,
)
from lattice_jax.errors import InputError
from lattice_jax.files.text import read_bytes, read_text
from lattice_jax.runtime.extras import extra

# These readers of meshio open only the one file. Those of XDMF and TetGen open others too.
MESHIO = {
    ".vtk": "vtk",
    ".vtu": "vtu",
    ".msh": "gmsh",
    ".mesh": "medit",
    ".bdf": "nastran",
    ".nas": "nastran",
    ".fem": "nastran",
    ".avs": "avsucd",
    ".vol": "netgen",
}
_GROUPS = ("gmsh:physical", "medit:ref", "nastran:ref", "avsucd:material", "netgen:index")
_BOOKKEEPING = ("gmsh:geometrical", "gmsh:dim_tags", "gmsh:bounding_entities")
_LOOKS = ("vn", "vt", "vp", "s", "usemtl", "mtllib")  # These only say how faces are shaded.


def read_obj(path: Path) -> Sketch:
    """Groups are layers. Vertices are counted from 1, or backward from the latest."""
    sketch = Sketch(is_mesh=True)
    layer = "strut"
    points = list[list[float]]()
    chains = list[tuple[list[int], str, int]]()
    text = read_text(path, MOST_DRAWING_BYTES).replace("\\\n", " ")
    for number, line in enumerate(text.split("\n"), 1):
        word, *fields = line.partition("#")[0].split() or [""]
        if word == "v":
            if len(fields) < 2:
                raise InputError(f"line {number}: a vertex needs two or three coordinates")
            points.append([*finite(fields, f"line {number}"), 0.0][:3])
            if len(fields) > 3:
                sketch.note("what follows the coordinates of a vertex is left out")
        elif word == "l":
            if len(fields) < 2 or not all(re.fullmatch(r"-?\d{1,9}(/.*)?", x) for x in fields):
                raise InputError(f"line {number}: a line needs the numbers of two vertices or more")
            ends = [int(field.partition("/")[0]) for field in fields]
            chains.append(([n + len(points) + 1 if n < 0 else n for n in ends], layer, number))
            check_count(len(chains))
        elif word in ("g", "o"):
            layer = " ".join(fields) or "strut"
        elif word in ("call", "csh"):
            raise outside(f"line {number}: `{word}`")
        elif word and word not in _LOOKS:
            sketch.leave_out({"f": "face~", "p": "point~"}.get(word, f"`{word[:20]}` line"))
    for ends, layer, number in chains:
        for end in (end for end in ends if not 0 < end <= len(points)):
            raise InputError(f"line {number}: there is no vertex {end}; they are counted from 1")
        for start, end in itertools.pairwise(ends):
            sketch.add([points[start - 1], points[end - 1]], Kind(layer))
    if chains and "face~" not in sketch.ignored:
        used = {end for ends, _, _ in chains for end in ends}
        sketch.leave_out("node~ without a strut", len(points) - len(used))
    return sketch


def _check_vtu(raw: bytes) -> None:
    """Check the XML, and the sizes that it states, before any array is unpacked."""
    head, appended, _ = raw.partition(b"<AppendedData")
    root = xml_tree(head + b"</VTKFile>" if appended else head, "VTKFile", "a VTU")
    if root.get("compressor", "vtkZLibDataCompressor") != "vtkZLibDataCompressor":
        raise InputError("of compressed VTU only zlib can be read; save the mesh with that")
    for piece in root.iter("Piece"):
        check_count(int(piece.get("NumberOfCells", 0)), int(piece.get("NumberOfPoints", 0)))


@contextlib.contextmanager
def _bounded_unpacking() -> Iterator[None]:
    """Hold meshio's unpacking of VTU to the limit of size, for which it has no option."""
    room = MOST_DRAWING_BYTES

    def unpack(unpacker: Callable[[], Any], block: Any) -> bytes:
        nonlocal room
        found = unpacker().decompress(block, room + 1)
        if (room := room - len(found)) < 0:
            raise swollen()
        return bytes(found)

    module = extra("meshio.vtu._vtu", "reading a mesh")
    before = module.zlib
    module.zlib = SimpleNamespace(decompress=partial(unpack, zlib.decompressobj))
    try:
        yield
    finally:
        module.zlib = before


def _mesh(path: Path, sketch: Sketch) -> Any:
    raw = read_bytes(path, MOST_DRAWING_BYTES)
    format = MESHIO[path.suffix.lower()]
    if format == "vtu":
        _check_vtu(raw)
    if format == "nastran":
        if re.search(rb"(?im)^\s*INCLUDE\b", raw):
            raise outside("INCLUDE")
        if re.search(rb"(?im)^(P(BAR|BEAM|ROD|TUBE)|MAT1)", raw):
            sketch.note("Nastran's properties and materials are not read")
        if re.search(rb"(?im)^CORD[12]", raw):
            raise InputError("Nastran's coordinate systems cannot be read; use the basic one")
    # The format's own reader is called, because `meshio.read` ends the program when it fails.
    reader = extra(f"meshio.{format}", "reading a mesh").read
    said = io.StringIO()
    with (
        contextlib.redirect_stderr(said),
        warnings.catch_warnings(action="ignore"),
        _bounded_unpacking(),
    ):
        mesh = reader(str(path))
    if words := " ".join(said.getvalue().split()):
        sketch.note(f"meshio says: {words[:300]}")
    return mesh


def _add_lines(mesh: Any, sketch: Sketch) -> None:
    def sizes_in(data: dict[str, Any]) -> list[tuple[str, tuple[str, float]]]:
        return [(name, size) for name in data if (size := size_named(name))]

    of_lines = sizes_in(mesh.cell_data)
    of_points = sizes_in(mesh.point_data)
    if len(sizes := of_lines + of_points) > 1:
        raise InputError(f"both '{sizes[0][0]}' and '{sizes[1][0]}' could be the size; keep one")
    group = next((name for name in _GROUPS if name in mesh.cell_data), None)
    names = {
        int(x[0]): name for name, x in mesh.field_data.items() if np.shape(x) == (2,) and x[1] == 1
    }
    for number, block in enumerate(mesh.cells):
        if block.type not in ("line", "line3"):
            sketch.leave_out(f"{block.type} element~", len(block.data))
            continue
        check_count(len(block.data))
        if block.data.size and not 0 <= block.data.min() <= block.data.max() < len(mesh.points):
            raise InputError("a line has a point that is not defined")
        for row, nodes in enumerate(block.data):
            tag = int(mesh.cell_data[group][number][row]) if group else 0
            size = None
            for name, (key, share) in sizes:
                of_element = (
                    mesh.cell_data[name][number][row] if of_lines else mesh.point_data[name][nodes]
                )
                if np.ptp(of_element):
                    sketch.note(f"some struts taper; each is given the mean of its '{name}'")
                size = key, float(f"{share * np.mean(of_element):.7g}")
            # The middle node of a quadratic line is listed last.
            points = mesh.points[[nodes[0], *nodes[2:], nodes[1]]]
            sketch.add(points, Kind(names.get(tag, str(tag or "strut")), size=size))
    used = {*_GROUPS, *_BOOKKEEPING, *(name for name, _ in sizes)}
    if unread := sorted({*mesh.cell_data, *mesh.point_data} - used):
        sketch.note(f"the mesh's data {', '.join(map(repr, unread[:10]))} are not read")


def read_mesh(path: Path) -> Sketch:
    sketch = Sketch(is_mesh=True, is_of_beams=MESHIO[path.suffix.lower()] == "nastran")
    with blamed_on(path.suffix.lower()):
        _add_lines(_mesh(path, sketch), sketch)
    return sketch
