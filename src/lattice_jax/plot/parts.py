"""A finite part at true thickness, between its platens."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import Normalize, to_rgba_array
from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection
from mpl_toolkits.mplot3d.proj3d import proj_transform

from lattice_jax.model.lattice import Lattice
from lattice_jax.model.transform import thicknesses
from lattice_jax.parts.specimen import Specimen
from lattice_jax.plot import space
from lattice_jax.plot.style import BLUE, GREY, PALE, literal

_SPRINGS: dict[str, Any] = {"colors": GREY, "linewidths": 0.6, "linestyles": ":"}
_LABEL = {"boxstyle": "round,pad=0.2", "facecolor": "white", "edgecolor": GREY, "linewidth": 0.5}
_MOST_AS_VECTORS = 300  # More rods than this are drawn as pixels, even in an SVG.
_MOST_NAMED = 16  # Nodes are named only if there are no more than this.
_EQUAL = 1e-6  # Rods are of one size if they differ by less than this share.


class Picture(NamedTuple):
    """What is drawn of a part in one state.

    Attributes:
        rods: The centre lines [rod, point, axis].
        thickness: That of each rod.
        colours: One for each piece of each rod in turn.
        springs: Their ends [spring, end, axis].
        platens: As from `platen_faces`, or none.
    """

    rods: np.ndarray
    thickness: np.ndarray
    colours: np.ndarray
    springs: np.ndarray
    platens: np.ndarray


def pieces(along: np.ndarray) -> np.ndarray:
    """[rod, piece, end, ...] from values [rod, point, ...]."""
    return np.stack([along[:, :-1], along[:, 1:]], axis=2)


def platen_faces(origin: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The corners [lower or upper, corner, axis] of the two faces of a box."""
    around = [[0], [1]] if len(edges) == 2 else [[0, 0], [1, 0], [1, 1], [0, 1]]
    return np.array([[[*x, side] for x in around] for side in (0, 1)]) @ edges + origin


def add_strips(ax: Any, rods: np.ndarray, thickness: np.ndarray, colours: Any) -> None:
    """Draw plane rods, each piece as a quadrilateral."""
    along = np.gradient(rods, axis=1)
    normals = along[..., ::-1] * [-1, 1] / np.linalg.norm(along, axis=2, keepdims=True)
    across = normals * thickness[:, None, None] / 2
    sides = pieces(rods + across), pieces(rods - across)[:, :, ::-1]
    quads: Any = np.concatenate(sides, axis=2).reshape(-1, 4, 2)
    is_pixels = len(rods) > _MOST_AS_VECTORS
    ax.add_collection(
        PolyCollection(
            quads, facecolors=colours, edgecolors="face", linewidths=0.25, rasterized=is_pixels
        )
    )


def _draw_plane(ax: Any, picture: Picture, low: np.ndarray, high: np.ndarray) -> None:
    add_strips(ax, picture.rods, picture.thickness, picture.colours)
    ax.add_collection(LineCollection(list(picture.springs), zorder=0, **_SPRINGS))
    size = (high - low).max()
    for side, ends in zip((-1, 1), picture.platens, strict=False):
        x, y = ends[:, 0] + [-0.03 * size, 0.03 * size], ends[0, 1]
        ax.fill_between(x, y, y + 0.03 * side * size, color=GREY, lw=0)
    margin = 0.07 * size
    ax.set(xlim=(low[0] - margin, high[0] + margin), ylim=(low[1] - margin, high[1] + margin))
    ax.set(aspect="equal", xlabel="$x$", ylabel="$y$")


class _TrueWidthLines(Line3DCollection):
    """Lines in space whose `widths` are lengths, whatever the size of the axes on the page."""

    widths: np.ndarray

    def draw(self, renderer: Any) -> None:
        ax: Any = self.axes
        limits = np.array([ax.get_xlim(), ax.get_ylim(), ax.get_zlim()])
        step, centre = np.ptp(limits) / 100, limits.mean(axis=1)
        flat = proj_transform(*np.vstack([centre, centre + step * np.eye(3)]).T, ax.get_proj())
        pixels = ax.transData.transform(np.transpose(flat[:2]))
        scale = np.linalg.norm(pixels[1:] - pixels[0], 2) / step / renderer.points_to_pixels(1)
        self.set_linewidth(np.maximum(scale * self.widths, 0.3))
        super().draw(renderer)


def _draw_space(ax: Any, picture: Picture, low: np.ndarray, high: np.ndarray) -> None:
    space.frame(ax, np.array([low, high]))
    segments, (up, around) = pieces(picture.rods).reshape(-1, 2, 3), np.radians([ax.elev, ax.azim])
    toward = np.array([np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)])
    depth = segments.mean(axis=1) @ toward
    order, far = np.argsort(depth), (depth.max() - depth) / (np.ptp(depth) or 1.0)
    # Rods fade with distance, or those in front could not be told from those behind.
    faded = 1 - (1 - picture.colours) * (1 - 0.75 * far[:, None] * [1, 1, 1, 0])
    is_pixels = len(picture.rods) > _MOST_AS_VECTORS
    style = {"colors": faded[order], "capstyle": "round", "rasterized": is_pixels}
    drawn = _TrueWidthLines(segments[order], zorder=2, **style)
    drawn.widths = picture.thickness.repeat(picture.rods.shape[1] - 1)[order]
    ax.add_collection3d(drawn)
    if len(picture.springs):
        ax.add_collection3d(Line3DCollection(picture.springs, zorder=1.5, **_SPRINGS))
    for side, face in enumerate(picture.platens):
        style = {"facecolors": PALE, "edgecolors": GREY, "alpha": 0.25, "zorder": 1 + 2 * side}
        ax.add_collection3d(Poly3DCollection([face], linewidths=0.6, **style))


def draw_picture(ax: Any, picture: Picture, seen: np.ndarray) -> None:
    """Draw it on axes that are fitted around the points `seen`."""
    draw = _draw_plane if seen.shape[1] == 2 else _draw_space
    draw(ax, picture, seen.min(axis=0), seen.max(axis=0))


def scale_bar(axes: list[Any], scale: ScalarMappable, **options: Any) -> None:
    pad = 0.12 if axes[0].name == "3d" else 0.03
    axes[0].figure.colorbar(scale, ax=axes, shrink=0.7, pad=pad, **options)


def at_rest(ax: Any, part: Lattice, specimen: Specimen | None) -> None:
    """Draw a part on the host, coloured by size if its rods differ, in a checked specimen."""
    seen, sizes = np.asarray(part.nodes), thicknesses(part)
    lines = seen[part.topology.links[:, :2]]
    rods = np.linspace(lines[: len(sizes), 0], lines[: len(sizes), 1], 4, axis=1)
    colours = to_rgba_array([BLUE] * len(sizes))
    if np.ptp(sizes) > _EQUAL * sizes.max():
        scale = ScalarMappable(Normalize(sizes.min(), sizes.max()), colormaps["viridis"])
        colours = scale.to_rgba(sizes)
        scale_bar([ax], scale, label="thickness")
    platens = np.zeros(0)
    if specimen is not None:
        platens = platen_faces(specimen.origin, np.diag(specimen.size))
        seen = np.vstack([seen, specimen.corners])
    picture = Picture(rods, sizes, colours.repeat(3, axis=0), lines[len(sizes) :], platens)
    draw_picture(ax, picture, seen)
    if len(part.nodes) <= _MOST_NAMED:
        for name, place in zip(part.node_names, part.nodes, strict=True):
            ax.text(*place, literal(name), fontsize=8, ha="center", va="center", bbox=_LABEL)
