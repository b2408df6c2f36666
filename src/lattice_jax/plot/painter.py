"""Rods and lines, on plane axes or in perspective. Every drawing of a lattice is made of these."""

from typing import Any

import numpy as np
from matplotlib.artist import allow_rasterization
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.collections import LineCollection
from mpl_toolkits.mplot3d import Axes3D
from mpl_toolkits.mplot3d.art3d import Line3DCollection
from mpl_toolkits.mplot3d.proj3d import proj_transform
from numpy.typing import ArrayLike

from lattice_jax.plot.style import GREEN

_THINNEST = 0.5  # No rod is drawn thinner than this many points.


def _pixels_per_length(ax: Axes | Axes3D) -> float:
    if not isinstance(ax, Axes3D):
        return float(np.ptp(ax.transData.transform([(0, 0), (1, 0)])[:, 0]))
    limits = view_limits(ax)
    centre = limits.mean(axis=1)
    step = np.ptp(limits, axis=1).max() / 100
    flat = proj_transform(*np.vstack([centre, centre + step * np.eye(3)]).T, ax.get_proj())
    pixels = ax.transData.transform(np.transpose(flat[:2]))
    return float(np.linalg.norm(pixels[1:] - pixels[0], 2) / step)


class _Lines(LineCollection):
    """Their `thickness`, if they have one, is a length in the drawing at any size of the page."""

    thickness: np.ndarray | None = None

    @allow_rasterization
    def draw(self, renderer: RendererBase) -> None:
        if self.thickness is not None:
            pixels = _pixels_per_length(self.axes) * self.thickness
            self.set_linewidth(
                np.maximum(pixels / np.asarray(renderer.points_to_pixels(1)), _THINNEST)
            )
        super().draw(renderer)


class _LinesInSpace(_Lines, Line3DCollection):
    pass


def view_limits(ax: Axes3D) -> np.ndarray:
    """[axis, low or high]"""
    return np.array([ax.get_xlim(), ax.get_ylim(), ax.get_zlim()])


def add_lines(
    ax: Axes | Axes3D,
    lines: np.ndarray | list[np.ndarray],
    thickness: ArrayLike | None = None,
    **style: Any,
) -> None:
    """Draw `lines` [..., point, axis], which leave the view as it is.

    With a `thickness` [...] they are rods, which are drawn to scale.
    """
    if thickness is not None and len(sizes := np.unique(thickness)) == 1:
        thickness = sizes[0]  # Matplotlib takes long to set a width for each line.
    if isinstance(lines, np.ndarray):
        if thickness is not None and np.ndim(thickness):
            thickness = np.broadcast_to(thickness, lines.shape[:-2]).ravel()
        lines = list(lines.reshape(-1, *lines.shape[-2:]))
    if not lines:
        return
    kind = _LinesInSpace if isinstance(ax, Axes3D) else _Lines
    style.setdefault("capstyle", "round")
    collection = kind(lines, **style)
    collection.thickness = None if thickness is None else np.asarray(thickness)
    ax.add_collection(collection, autolim=False)


def add_springs(ax: Axes | Axes3D, ends: np.ndarray, **style: Any) -> None:
    add_lines(ax, ends, colors=GREEN, linewidths=0.8, linestyles=":", capstyle="butt", **style)


def fit_view(ax: Axes | Axes3D, points: np.ndarray, margin: float = 0.07) -> float:
    """Fit the axes around `points` [..., axis], and return the longest side of their box.

    In the plane, this share of that side is left as a `margin`.
    """
    points = points.reshape(-1, points.shape[-1])
    low, high = points.min(axis=0), points.max(axis=0)
    longest = float((high - low).max())
    ax.set_xlabel("x", style="italic")
    ax.set_ylabel("y", style="italic")
    if not isinstance(ax, Axes3D):
        limits = np.column_stack([low - margin * longest, high + margin * longest])
        ax.set(xlim=limits[0], ylim=limits[1], aspect="equal")
        ax.locator_params(nbins=6)  # Tick labels in metres are long, so there are few of them.
        return longest
    sides = np.maximum(high - low, 0.3 * longest)
    limits = (low + high)[:, None] / 2 + sides[:, None] * [-0.52, 0.52]
    ax.set(xlim=limits[0], ylim=limits[1], zlim=limits[2])
    ax.set_zlabel("z", style="italic")
    ax.set_box_aspect(sides, zoom=0.9)
    ax.view_init(18, -66)
    ax.grid(False)
    ax.locator_params(nbins=3)
    ax.computed_zorder = False
    return longest
