"""A cell file from a drawing."""

import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lattice_jax.drawings.finite import PartReader
from lattice_jax.drawings.folding import Settings, check_basis
from lattice_jax.drawings.meaning import Reader
from lattice_jax.drawings.net import Net
from lattice_jax.drawings.reading import left_out, read, tidy
from lattice_jax.drawings.sections import Given, Sizes, with_parameters
from lattice_jax.drawings.sketch import Sketch
from lattice_jax.errors import InputError, located
from lattice_jax.files.cell import CellFile
from lattice_jax.files.tables import cell_from
from lattice_jax.model.checks import require_positive
from lattice_jax.model.geometry import close_points, length_scale
from lattice_jax.parts.layout import laid_out
from lattice_jax.parts.specimen import checked_specimen
from lattice_jax.paths.loading import checked_stress
from lattice_jax.runtime.arguments import real_array
from lattice_jax.solvers.status import warn

_STRAIN = 0.05  # A drawing does not say how far its part is to be pressed.
_FLAT = 1e-6  # A share of the part's size.


@dataclasses.dataclass(frozen=True)
class Imported:
    """A cell that was read from a drawing.

    Attributes:
        cell: The `CellFile`. Save its `to_toml()` to keep it.
        steps: What was done to the drawing, in words.
        lines: The drawing's own lines or outlines, each as an array [point, axis].
        mismatch: For outlines, the area that only they cover or only the rods do, as a share of
            theirs. For centre lines it is None.
    """

    cell: CellFile
    steps: tuple[str, ...]
    lines: tuple[np.ndarray, ...]
    mismatch: float | None = None


def _basis(sketch: Sketch, numbers: ArrayLike, source: str) -> np.ndarray:
    dimension = sketch.strokes[0].points.shape[1] if sketch.strokes else 2
    basis = real_array("basis", numbers)
    basis = np.diag(basis) if basis.shape == (dimension,) else basis
    if basis.size != dimension**2:
        raise InputError(
            f"the basis of a drawing in {dimension} dimensions needs {dimension**2} numbers, "
            f"or the {dimension} sides of a box"
        )
    basis = basis.reshape(dimension, dimension)
    check_basis(basis, source)
    return basis


def _load(
    sketch: Sketch, dimension: int, stress: ArrayLike | None, deform: bool | None
) -> dict[str, Any]:
    load = {"stress": -np.diag(np.arange(dimension) == dimension - 1).astype(float) + 0.0}
    load |= sketch.cell.get("load", {}) | ({} if deform is None else {"deform": bool(deform)})
    if stress is not None:
        stress = real_array("stress", stress)
        stress = np.diag(stress) if stress.shape == (dimension,) else stress
        load["stress"] = checked_stress(
            stress.reshape(dimension, -1) if stress.size == dimension**2 else stress, dimension
        )
    return load


def _model(sketch: Sketch, join_crossings: bool) -> dict[str, Any]:
    """The keys that name a model. A drawing stands for a part, and so needs none."""
    keys = {"joints": "rigid"} if sketch.is_of_beams else {}
    keys |= {
        key: sketch.cell[key] for key in ("joints", "plane", "join_crossings") if key in sketch.cell
    }
    is_fused = keys.get("joints", "solid") == "solid"
    return keys | {"join_crossings": False} if is_fused and not join_crossings else keys


def _rounded(numbers: np.ndarray, size: float) -> np.ndarray:
    return numbers.round(12 - int(np.floor(np.log10(max(size, np.abs(numbers).max()))))) + 0.0


def _table(net: Net, sections: dict[str, Any]) -> dict[str, Any]:
    lattice = net.lattice()
    size = length_scale(lattice)
    table = dict[str, Any]()
    rods = []
    if not net.is_part:
        table["basis"] = _rounded(net.basis, size)
    # The joints are final, so reading the cell file must not merge any more nodes.
    if len(close_points(lattice, net.nodes, 0.01 * size)[0]) > len(net.nodes):
        table["merge_tolerance"] = 0.0
    for (start, end, *cell), kind in sorted(net.rods.items()):
        rod = {"from": f"n{start + 1}", "to": f"n{end + 1}", "cell": cell, "section": kind.layer}
        if net.is_part:
            del rod["cell"]
        if kind.up:
            rod["up"] = kind.up
        rods.append(rod)
    table["rods"] = rods
    parametric = with_parameters(
        {kind.layer: sections[kind.layer] for _, kind in sorted(net.rods.items())}
    )
    if parametric["parameters"]:
        table["parameters"] = parametric["parameters"]
    nodes = {f"n{number}": place for number, place in enumerate(_rounded(net.nodes, size), 1)}
    return table | {"nodes": nodes, "sections": parametric["sections"]}


def _specimen(sketch: Sketch, net: Net, sections: dict[str, Any]) -> tuple[dict[str, Any], str]:
    """The `[specimen]` of a part, and where it comes from."""
    if "specimen" in sketch.cell:
        return sketch.cell["specimen"], "the [specimen] is the one noted in the job"
    low = net.nodes.min(axis=0)
    size = np.ptp(net.nodes, axis=0)
    if size[-1] <= _FLAT * size.max():
        raise InputError("the part has no height, so it cannot stand between platens")
    # A single post has no width of its own, and the stress needs one.
    widths = [x.get("thickness") or 2 * x.get("radius", 0.5) for x in sections.values()]
    margin = np.where(size > _FLAT * size.max(), 0.0, max(widths) / 2)
    box = {"size": size + 2 * margin, "origin": low - margin}
    table = {key: _rounded(x, size.max()) for key, x in box.items()} | {"strain": _STRAIN}
    lower, upper = (np.count_nonzero(net.nodes[:, -1] == x(net.nodes[:, -1])) for x in (min, max))
    return table, (
        f"the [specimen] is the bounding box, pressed to a strain of {_STRAIN:g}; its platens hold "
        f"{lower:,} and {upper:,} nodes"
    )


def _cell_reader(
    sketch: Sketch, given: Given, settings: Settings, basis: ArrayLike | None, smallest: bool
) -> Reader:
    basis = None if basis is None else _basis(sketch, basis, "as given")
    stated = sketch.basis and (_basis(sketch, *sketch.basis), sketch.basis[1])
    if settings.is_exact and basis is not None:  # A job may have been edited since it was noted.
        stated = (basis, "as given")
        basis = None
    return Reader(sketch, given, settings, stated, basis, smallest)


def _check_part_options(options: dict[str, Any]) -> None:
    for name, value in options.items():
        if value is not None:
            raise InputError(f"--{name} is for a periodic cell, and cannot go with --part")


def import_drawing(
    path: str | os.PathLike[str],
    struts: str | os.PathLike[str] | None = None,
    *,
    thickness: Sizes = None,
    radius: Sizes = None,
    basis: ArrayLike | None = None,
    young: float | None = None,
    poisson: float | None = None,
    depth: float | None = None,
    density: float | None = None,
    stress: ArrayLike | None = None,
    deform: bool | None = None,
    tolerance: float | None = None,
    snap: float | None = None,
    join_crossings: bool = True,
    ignore: Sequence[str] = (),
    yield_stress: float | None = None,
    smallest: bool = False,
    outlines: bool | None = None,
    entry: str | None = None,
    part: bool = False,
) -> Imported:
    """Make a unit cell from a drawing of one cell or of a patch, in centre lines or outlines.

    Args:
        path: A DXF, SVG, Abaqus `.inp`, OBJ, `.wire`, 3MF or `.ltcx` file, a line mesh, a
            catalogue of unit cells, or a table of nodes or of segments.
        struts: The table of struts, if it is a file of its own.
        thickness: The thickness of rectangular rods: a number, or a dictionary by layer, in which
            "" stands for all other layers. By default the sizes are the file's own.
        radius: The radius of round rods, in the same form.
        basis: The lattice vectors as rows, or the sides of a box. By default it is the bounding
            box if that is a period, and else the period found in the drawing.
        young: Young's modulus; by default 1, or that of an `.inp` file.
        poisson: Poisson's ratio; by default 0.3.
        depth: The depth of rectangles. By default they are in plane stress, or in space square.
        density: The mass per volume; by default 1.
        stress: The mean stress, or its diagonal. By default it is a unit compression along the last
            axis.
        deform: Whether the cell deforms under that stress. By default it does.
        tolerance: How closely rods follow a curve; by default 0.001 of the cell's size.
        snap: Line ends that are nearer than this are joined; by default up to 0.005 of the cell's
            size.
        join_crossings: Whether to add joints where lines cross, or end on another.
        ignore: The layers or colours to leave out.
        yield_stress: The stress at which the material yields. By default it stays elastic.
        smallest: Whether to take the smallest cell that repeats.
        outlines: Whether the drawing holds outlines, or else centre lines. By default it is told
            from the drawing.
        entry: The name of an entry, if the file is a catalogue.
        part: Whether to read the drawing as one finite part, without looking for a period. Its
            bounding box is then its specimen.

    Returns:
        The `Imported` cell.

    >>> from pathlib import Path
    >>> _ = Path("plus.svg").write_text('<svg><path d="M0 1H2M1 0V2" stroke="red"/></svg>')
    >>> lj.import_drawing("plus.svg", thickness=0.1).cell.joined.topology.rods
    ((0, 0, 0, 1), (0, 0, 1, 0))
    """
    path = Path(path)
    sketch = read(path, None if struts is None else Path(struts), entry)
    with located(str(path)):
        tidy(sketch, [ignore] if isinstance(ignore, str) else ignore)
        limits = {"tolerance": tolerance, "snap": snap}
        require_positive(**{key: x for key, x in limits.items() if x is not None})
        if smallest and basis is not None:
            raise InputError("give either --basis or --smallest, not both")
        material = {"young": young, "poisson": poisson, "depth": depth, "density": density}
        material["yield_stress"] = yield_stress
        given = Given(thickness, radius, {key: x for key, x in material.items() if x is not None})
        # A job that `export` wrote has exact nodes, unless a period is to be found in a specimen.
        is_exact = "basis" in sketch.cell or (part and "specimen" in sketch.cell)
        settings = Settings(tolerance, snap, join_crossings, sketch.is_mesh, is_exact)
        if part:
            of_cells = {"basis": basis, "smallest": smallest or None, "stress": stress}
            _check_part_options(of_cells | {"deform": deform})
            reader: Reader = PartReader(sketch, given, settings, None, None, False)
        else:
            reader = _cell_reader(sketch, given, settings, basis, smallest)
        (net, steps, notes, *_), sections, lines, mismatch = reader.read(outlines)
        table = _model(sketch, join_crossings) | _table(net, sections)
        if part:
            table["specimen"], source = _specimen(sketch, net, sections)
            steps = [*steps, source]
        else:
            table["load"] = _load(sketch, len(net.basis), stress, deform)
    cell = cell_from(table, f"Imported from {path.name}.", path.with_suffix(".toml"))
    # Building the cell now makes sure that the file can be read again.
    cell.joined  # noqa: B018
    if part:
        with located(str(path)):
            laid_out(cell.joined, checked_specimen(cell.specimen(), cell.joined))
    warn(*sketch.notes)
    if sketch.ignored:
        warn(f"left out: {left_out(sketch)}")
    warn(*notes)
    size = (
        f"the {'part' if part else 'cell'} has {len(net.nodes):,} nodes and {len(net.rods):,} rods"
    )
    return Imported(cell, (*sketch.steps, *steps, size), lines, mismatch)
