"""Solids and outlines as files, in millimetres. `title` may hold a user's names."""

import io
from collections.abc import Sequence
from xml.sax.saxutils import escape

import numpy as np

from lattice_jax.exports.solids import Mesh
from lattice_jax.files.output import Writer, as_text
from lattice_jax.runtime.extras import extra

_HAIRLINE = 0.025  # Laser cutters take a line this thin, in millimetres, for a cut.


def _text(title: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in title)


def as_mesh(mesh: Mesh, suffix: str, title: str) -> Writer:
    trimesh = extra("trimesh", f"writing {suffix}")
    if suffix == ".3mf":
        extra("lxml", "writing .3mf")
        extra("networkx", "writing .3mf")
    shape = trimesh.Trimesh(mesh.vertices, mesh.faces, process=False)
    if suffix == ".stl":
        return lambda file: file.write(shape.export(file_type="stl"))
    scene = trimesh.Scene()
    scene.add_geometry(shape, geom_name=_text(title))
    return lambda file: file.write(scene.export(file_type="3mf"))


def as_dxf(outlines: Sequence[np.ndarray]) -> Writer:
    ezdxf = extra("ezdxf", "writing DXF")
    document = ezdxf.new("R2000", units=ezdxf.units.MM)
    for outline in outlines:
        document.modelspace().add_lwpolyline(outline.tolist(), close=True)
    text = io.StringIO()
    document.write(text)
    return as_text(text.getvalue())


def as_svg(outlines: Sequence[np.ndarray], title: str) -> Writer:
    flipped = [outline * [1, -1] + 0.0 for outline in outlines]
    points = np.vstack(flipped)
    x, y = points.min(axis=0)
    width, height = np.ptp(points, axis=0)
    path = "\n".join(
        "M" + " L".join(f"{x:.10g},{y:.10g}" for x, y in ring) + " Z" for ring in flipped
    )
    line = min(_HAIRLINE, 1e-3 * max(width, height))
    return as_text(
        '<?xml version="1.0" encoding="UTF-8"?>\n'
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width:.10g}mm" height="{height:.10g}mm" '
        f'viewBox="{x:.10g} {y:.10g} {width:.10g} {height:.10g}">\n'
        f"<title>{escape(_text(title))}</title>\n"
        f'<path fill="none" fill-rule="evenodd" stroke="black" stroke-width="{line:.3g}" '
        f'd="{path}"/>\n'
        "</svg>\n"
    )
