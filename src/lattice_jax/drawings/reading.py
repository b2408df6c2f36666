"""The sketch of a file of any format, with only what counts, and without a flat third axis."""

import dataclasses
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from lattice_jax.drawings.formats.beams import read_3mf, read_ltcx
from lattice_jax.drawings.formats.catalogue import is_catalogue, read_catalogue
from lattice_jax.drawings.formats.dxf import read_dxf
from lattice_jax.drawings.formats.inp import read_inp
from lattice_jax.drawings.formats.meshes import MESHIO, read_mesh, read_obj
from lattice_jax.drawings.formats.struts import read_struts
from lattice_jax.drawings.formats.svg import read_svg
from lattice_jax.drawings.sketch import MOST_DRAWING_BYTES, Sketch, Stroke, flat_axis, outside
from lattice_jax.errors import InputError, collected_warnings, located
from lattice_jax.files.expressions import resolve
from lattice_jax.files.text import plain_characters, read_text

_READERS: dict[str, Callable[[Path], Sketch]] = {
    ".dxf": read_dxf,
    ".svg": read_svg,
    ".inp": read_inp,
    ".obj": read_obj,
    ".wire": read_obj,
    ".3mf": read_3mf,
    ".ltcx": read_ltcx,
    **dict.fromkeys(MESHIO, read_mesh),
}
_TABLES = (".csv", ".tsv", ".txt", ".dat", ".lat", ".nodes", ".xyz", "")


def read(path: Path, struts: Path | None, entry: str | None) -> Sketch:
    suffix = path.suffix.lower()
    with located(str(path)):
        if suffix in (".xdmf", ".xmf", ".pvtu", ".pvd"):
            raise outside(f"a {suffix} file")
        if suffix not in (*_READERS, *_TABLES) and not struts:
            raise InputError(
                f"a drawing must end in {', '.join(_READERS)} or .lat, or be a table in .csv"
            )
        if suffix not in _READERS and not struts:
            with collected_warnings() as notes:
                text = read_text(path, MOST_DRAWING_BYTES)
            if is_catalogue(text):
                sketch = read_catalogue(text, entry)
                return dataclasses.replace(sketch, notes=notes + sketch.notes)
        if entry is not None:
            raise InputError("--entry is for a catalogue of unit cells, which this file is not")
        if suffix in _READERS:
            if struts:
                raise InputError("a second file is for the struts of a table of nodes")
            return _READERS[suffix](path)
    return read_struts(path, struts)


def _printable(name: str) -> str:
    return "".join(x if x.isprintable() else " " for x in plain_characters(name)).strip() or "rod"


def left_out(sketch: Sketch) -> str:
    counts = sorted(sketch.ignored.most_common(), key=lambda x: x[0] == "hidden")
    return ", ".join(
        f"{count:,} {what.replace('~', 's' if count > 1 else '')}" for what, count in counts
    )


def _flatten(sketch: Sketch) -> None:
    points = np.vstack([stroke.points for stroke in sketch.strokes])
    if not np.abs(points).max() < 1e100:
        raise InputError("the drawing has coordinates that are not finite")
    is_space = sketch.basis is not None and len(sketch.basis[0]) == 3
    flat = flat_axis(points) if points.shape[1] == 3 and not is_space else None
    axes = [axis for axis in range(points.shape[1]) if axis != flat]
    starts = {stroke.points[0].tobytes() for stroke in sketch.strokes}
    sketch.loops = [loop[:, axes] for loop in sketch.loops if loop[0].tobytes() in starts]
    sketch.strokes = [Stroke(x[:, axes], kind) for x, kind in sketch.strokes]
    if flat in (0, 1):
        sketch.steps.append(f"took its {' and '.join('xyz'[axis] for axis in axes)} for x and y")
    if axes != [0, 1]:
        sketch.leave_out("filled shape~", len(sketch.fills))
        sketch.fills = []


def tidy(sketch: Sketch, ignore: Sequence[str]) -> None:
    """Keep only the strokes and fills that count, and give them printable names."""
    layers = {stroke.kind.layer for stroke in sketch.strokes} | {x.layer for x in sketch.fills}
    ignored = set()
    for name in ignore:
        try:
            ignored.add(resolve(name, sorted(layers), "layer"))
        except InputError as error:
            if not sketch.ignored:
                raise
            sketch.note(f"--ignore finds nothing that shows: {error}")
    names = {layer: _printable(layer) for layer in layers - ignored}
    if len(set(names.values())) < len(names):
        raise InputError("the names of two layers differ only by spaces; rename one")
    strokes = [
        Stroke(x, kind._replace(layer=names[kind.layer]))
        for x, kind in sketch.strokes
        if kind.layer in names
    ]
    sketch.strokes = [x for x in strokes if (x.points != x.points[0]).any()]
    sketch.fills = [x for x in sketch.fills if x.layer in names and x.shape.area]
    sketch.sections = {names[layer]: x for layer, x in sketch.sections.items() if layer in names}
    sketch.materials = {names[layer]: x for layer, x in sketch.materials.items() if layer in names}
    if not sketch.strokes and not sketch.fills:
        has = f"; it has {left_out(sketch)}" if sketch.ignored else ""
        raise InputError(f"the file has no lines or beams{has}")
    if count := len(strokes) - len(sketch.strokes):
        sketch.steps.append(f"dropped {count:,} lines that have no length")
    if sketch.strokes:
        _flatten(sketch)
        shown = sorted({x.kind.layer for x in sketch.strokes})[:12]
        sketch.steps.insert(
            0, f"read {len(sketch.strokes):,} lines and curves, of {', '.join(shown)}"
        )
