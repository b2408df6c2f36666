"""An imported cell over its drawing, and an exported part."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from mpl_toolkits.mplot3d import Axes3D
from mpl_toolkits.mplot3d.art3d import Poly3DCollection
from mpl_toolkits.mplot3d.proj3d import proj_transform
from scipy.spatial import ConvexHull

from lattice_jax.errors import InputError
from lattice_jax.model.geometry import reduced
from lattice_jax.model.lattice import Lattice, cross
from lattice_jax.plot.drawing import axes_of, straight_lines
from lattice_jax.plot.painter import add_lines, fit_view
from lattice_jax.plot.style import (
    BLUE,
    COLOURS,
    GREY,
    PALE,
    SKY,
    axes_for,
    legend_below,
    literal,
    styled,
)

if TYPE_CHECKING:
    from lattice_jax.drawings.importing import Imported
    from lattice_jax.exports.exporting import Exported

_LONGEST_EDGE = 0.07  # Of a triangle that is drawn, as a share of the part.
_MOST_TRIANGLES = 40_000
_MOST_RODS = 100_000  # Of an imported lattice, as repeated over its drawing.
_MOST_SECTIONS = len(COLOURS)


def _copies(lattice: Lattice, bounds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """[cell, rod, point, axis]: the rods in and around a box, and which points are in it."""
    short, reduction = reduced(np.asarray(lattice.basis))
    dimension = bounds.shape[1]
    inverse = np.linalg.inv(short)
    ends = straight_lines(lattice, np.zeros((1, dimension)))[0]
    spans = np.ptp(bounds, axis=0) @ np.abs(inverse) + np.ptp(
        ends.reshape(-1, dimension) @ inverse, axis=0
    )
    most = max((_MOST_RODS / len(ends)) ** (1 / dimension) // 2, 1)
    reach = np.ceil(spans / 2 + 0.5).clip(max=most).astype(int)
    home = np.rint((bounds.mean(axis=0) - ends.mean(axis=(0, 1))) @ inverse)
    cells = np.indices(2 * reach + 1).reshape(dimension, -1).T - reach + home
    lines = straight_lines(lattice, cells @ reduction, 9)
    return lines, ((lines >= bounds[0]) & (lines <= bounds[1])).all(axis=-1)


def _cell_edges(basis: np.ndarray, centre: np.ndarray) -> np.ndarray:
    corners = np.indices([2] * len(basis)).reshape(len(basis), -1).T
    pairs = np.argwhere(np.triu(np.abs(corners[:, None] - corners).sum(axis=-1) == 1))
    return np.asarray(centre + (corners[pairs] - 0.5) @ basis)


def _width(imported: "Imported", section: str) -> float:
    entry = imported.cell.entry.sections[section]
    size = float(imported.cell.parameters[str(entry.thickness or entry.radius)])
    return size if entry.thickness else 2 * size


@styled
def over_drawing(imported: "Imported", ax: Axes | None = None) -> Axes:
    """Draw an imported cell, repeated over its drawing, with the rods coloured by section.

    Args:
        imported: The result of `import_drawing`.
        ax: The Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    >>> from pathlib import Path
    >>> _ = Path("plus.svg").write_text('<svg><path d="M0 1H2M1 0V2" stroke="red"/></svg>')
    >>> lj.plot.over_drawing(lj.import_drawing("plus.svg", thickness=0.1)).get_title()
    'nodes: 1, rods: 2 in each cell'
    """
    lattice = imported.cell.joined
    points = np.vstack(imported.lines)
    ax = axes_of(ax, lattice)
    dimension = points.shape[1]
    size = np.ptp(points, axis=0).max()
    bounds = np.array([points.min(axis=0), points.max(axis=0)])
    if lattice.is_part:
        lines = straight_lines(lattice, np.zeros((1, dimension)), 9)
        is_inside = np.ones(lines.shape[:-1], bool)
        box = imported.cell.specimen()
        edges = _cell_edges(np.diag(box.size), np.add(box.origin, np.divide(box.size, 2)))
    else:
        lines, is_inside = _copies(lattice, bounds + 0.01 * size * np.array([[-1], [1]]))
        edges = _cell_edges(np.asarray(lattice.basis), bounds.mean(axis=0))
    if dimension == 3:
        # Rods in the empty corners of the box would hide the drawing.
        hull = ConvexHull(points, qhull_options="QJ").equations
        for plane in np.unique(hull.round(6), axis=0)[:: len(hull) // 300 + 1]:
            is_inside &= lines @ plane[:3] + plane[3] < 0.01 * size
    is_shown = is_inside.sum(axis=-1) > (1 if dimension == 2 else 4)
    names = np.array([rod.section for rod in imported.cell.entry.rods])
    # In a patch of many cells the lines must be finer, to leave the holes open.
    length = np.linalg.norm(lines[is_shown][:, -1] - lines[is_shown][:, 0], axis=1).sum()
    scale = float(np.clip(20 * size / (length or size), 0.2, 1))

    drawn = list(imported.lines)
    if imported.mismatch is None:
        add_lines(ax, drawn, colors=PALE, linewidths=6 * scale, label="drawing")
    else:
        add_lines(ax, drawn, colors="black", linewidths=0.7 * scale, label="outline", zorder=3)
    for number, name in enumerate(dict.fromkeys(names.tolist())):
        shown = lines[is_shown & (names == name)][:, [0, -1]]
        colour = COLOURS[number % len(COLOURS)]
        label = f"section {literal(name)}" if number < _MOST_SECTIONS else None
        add_lines(ax, shown, colors=colour, linewidths=1.3 * scale, label=label)
        if imported.mismatch is not None:
            add_lines(ax, shown, _width(imported, name), colors=colour, alpha=0.3, capstyle="butt")
    joints = lines[:, :, [0, -1]][is_inside[:, :, [0, -1]]]
    ax.plot(*joints.T, "o", color="black", markersize=3 * scale, label="node")
    outline, where = ("the box", "the part") if lattice.is_part else ("one cell", "each cell")
    add_lines(ax, edges, colors=GREY, linewidths=1, linestyles="dashed", label=outline, zorder=4)
    # In the plane the rods run on beyond the view, as the lattice does.
    whole_rods = lines[is_shown] if dimension == 3 else []
    fit_view(ax, np.vstack([points, *edges, *whole_rods]))
    title = f"nodes: {len(lattice.nodes)}, rods: {len(names)} in {where}"
    ax.set_title(
        title + ("" if imported.mismatch is None else f"; mismatch {imported.mismatch:.1%}")
    )
    legend_below(ax)
    return ax


def _facing(ax: Axes3D, triangles: np.ndarray) -> np.ndarray:
    """Those that face the viewer. The others would show through, since whole faces are sorted."""
    x, y, _ = proj_transform(*triangles.reshape(-1, 3).T, ax.get_proj())
    sides = np.diff(np.stack([x, y], axis=1).reshape(-1, 3, 2), axis=1)
    return np.asarray(triangles[cross(sides[:, 0], sides[:, 1]) > 0])


def _small(triangles: np.ndarray) -> np.ndarray:
    """The same surface with its long triangles halved, so that they too can be sorted by depth."""
    longest = _LONGEST_EDGE * np.ptp(triangles.reshape(-1, 3), axis=0).max()
    while True:
        edges = np.linalg.norm(np.roll(triangles, -1, axis=1) - triangles, axis=2)
        if not (is_long := edges.max(axis=1) > longest).any() or len(edges) > _MOST_TRIANGLES:
            return triangles
        corners = (edges.argmax(axis=1)[:, None] + np.arange(3)) % 3
        a, b, c = np.take_along_axis(triangles, corners[..., None], axis=1)[is_long].swapaxes(0, 1)
        halves = [np.stack(x, axis=1) for x in ((a, (a + b) / 2, c), ((a + b) / 2, b, c))]
        triangles = np.concatenate([triangles[~is_long], *halves])


@styled
def part(exported: "Exported", ax: Axes | None = None) -> Axes:
    """Draw an exported part: from above if it is flat, and else in perspective.

    Args:
        exported: The result of `export`, for a solid or an outline.
        ax: The Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    >>> octet = lj.export(lj.open_cell(lj.example_path("octet")), "octet.stl")
    >>> lj.plot.part(octet).get_title()
    'octet.stl'
    """
    shape = exported.shape
    title = literal(exported.path.name)
    if shape is None:
        raise InputError("a job has no part to draw")
    if isinstance(shape, list):
        rings = [Path(np.vstack([ring, ring[:1]]), closed=True) for ring in shape]
        ax = axes_for(ax)
        ax.add_patch(PathPatch(Path.make_compound_path(*rings), color=BLUE, lw=0))
    elif shape.is_flat:
        above = list(shape.vertices[shape.faces, :2])
        ax = axes_for(ax)
        ax.add_collection(PolyCollection(above, color=BLUE, lw=0.1, rasterized=True))
    else:
        triangles = shape.vertices[shape.faces]
        away = np.abs(triangles[:, 0] - shape.vertices.min(axis=0)).max(axis=1)
        shown = triangles[np.argsort(away)[:_MOST_TRIANGLES]]
        style = {
            "facecolors": SKY,
            "shade": True,
            "linewidths": 0,
            "antialiased": False,
            "rasterized": True,
        }
        ax = axes_for(ax, "3d")
        fit_view(ax, shown)
        ax.add_collection3d(Poly3DCollection(_small(_facing(ax, shown)), **style))
        ax.set_title(f"{title}, one corner" if len(shown) < len(triangles) else title)
        return ax
    ax.autoscale_view()
    ax.set(aspect="equal", xlabel="$x$ (mm)", ylabel="$y$ (mm)", title=title)
    return ax
