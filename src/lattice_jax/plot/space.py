"""Drawings of space cells, in perspective."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from mpl_toolkits.mplot3d import Axes3D
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from lattice_jax.assembly.matrices import voigt_stiffness
from lattice_jax.buckling.report import Band, Stability, direction_text
from lattice_jax.continuum.homogenization import continuum_at
from lattice_jax.model.geometry import reduced
from lattice_jax.model.joints.solid import without_frames
from lattice_jax.model.lattice import RING, Lattice, member_vectors, optional
from lattice_jax.model.transform import thicknesses
from lattice_jax.paths.validation import dimension_of
from lattice_jax.plot.drawing import Drawing, straight_lines, wave_motion
from lattice_jax.plot.painter import add_lines, add_springs, fit_view, view_limits
from lattice_jax.plot.style import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    PALE,
    PURPLE,
    SIGNS,
    axes_for,
    literal,
    styled,
)

_MOST_RODS = 80  # More rods than this would hide one another.
_MOST_PLANES = 2
_THICKEST = 0.018  # Rods that are thicker than this share of the box would hide one another.


def _is_inner(lattice: Lattice) -> np.ndarray:
    """By node: whether it is only a place along one rod."""
    rings = np.flatnonzero(optional(lattice, "in_joint") == RING)
    ends = np.delete(lattice.topology.links[:, :2], rings, axis=0)
    return np.asarray(np.bincount(ends.ravel(), minlength=len(lattice.nodes)) == 2)


def _without_stubs(
    lattice: Lattice, cells: np.ndarray, rods: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Drop pieces of rods at the edge of the view, so that a rod is shown whole or not at all."""
    while True:
        links = lattice.topology.links[rods]
        ends = np.column_stack([links[:, :2].T.ravel(), np.vstack([cells, cells + links[:, 2:]])])
        _, same, counts = np.unique(ends, axis=0, return_inverse=True, return_counts=True)
        is_cut = (_is_inner(lattice)[ends[:, 0]] & (counts[same] == 1)).reshape(2, -1).any(axis=0)
        if is_cut.all() or not is_cut.any():
            return cells, rods
        cells, rods = cells[~is_cut], rods[~is_cut]


def legible_rods(drawn: Drawing, most: int = _MOST_RODS) -> tuple[np.ndarray, np.ndarray]:
    """The cells and numbers of the rods in the largest box that stays legible."""
    lattice, visible = drawn.lattice, drawn.visible
    basis = np.asarray(lattice.basis)
    short, reduction = reduced(basis)
    middles = drawn.rods[visible][:, [0, -1]].mean(axis=1)
    steps = np.array(list(itertools.product(range(-3, 4), repeat=3)))
    home = np.rint((middles - lattice.nodes[0]) @ np.linalg.inv(short)).astype(int)
    cells = ((steps[:, None] - home) @ reduction).reshape(-1, 3)
    rods = np.tile(visible, len(steps))
    ends = drawn.rods[rods][:, [0, -1]] + (cells @ basis)[:, None] - lattice.nodes[0]
    # The boxes are cubes that start at the first node, which shows an octet in its familiar form.
    size = abs(np.linalg.det(basis)) ** (1 / 3)
    sides = np.maximum(ends, -1e9 * (ends + 0.12 * size)).max(axis=(1, 2))
    # A rod in several pieces hides no more than a whole one.
    plain = without_frames(lattice)
    is_spoke = optional(lattice, "in_joint")[rods] > 0
    count = len(plain.axial)
    order = np.sort(sides[~is_spoke])
    most = most * count // max(count - int(_is_inner(plain).sum()), 1)
    shown = sides < order[min(max(most, 2 * count), len(order) - 1)] - 0.1 * size
    if shown[~is_spoke].sum() < count:
        shown = sides <= order[count]
    # Every spoke near the box is taken, since those without a rod go as stubs.
    shown |= is_spoke & (abs(ends).max(axis=(1, 2)) < sides[shown].max() + size)
    return _without_stubs(lattice, cells[shown], rods[shown])


def _block(ax: Axes3D, drawn: Drawing, most: int = _MOST_RODS) -> tuple[Any, Any, float]:
    """Fit the axes around the legible rods. Return their cells and numbers, and the box's side."""
    cells, rods = legible_rods(drawn, most)
    return cells, rods, fit_view(ax, placed(drawn, cells, rods))


def placed(drawn: Drawing, cells: np.ndarray, rods: np.ndarray) -> np.ndarray:
    return drawn.rods[rods] + (cells @ np.asarray(drawn.lattice.basis))[:, None]


def _legible_thickness(lattice: Lattice, rods: np.ndarray, side: float) -> np.ndarray:
    thickness = 0.6 * thicknesses(lattice)[rods]
    return thickness * min(1, _THICKEST * side / thickness.max())


def _members(
    ax: Axes3D, drawn: Drawing, cells: np.ndarray, rods: np.ndarray, side: float, alpha: float = 1
) -> None:
    lines = placed(drawn, cells, rods)
    thickness = _legible_thickness(drawn.lattice, rods, side)
    for sign, colour, label in SIGNS:
        chosen = drawn.signs[rods] == sign
        add_lines(ax, lines[chosen], thickness[chosen], colors=colour, label=label, alpha=alpha)


def _legend(ax: Axes3D) -> None:
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.02), ncols=3)


def cell(ax: Axes3D, drawn: Drawing) -> None:
    lattice = drawn.lattice
    cells, rods, side = _block(ax, drawn, 50)
    _members(ax, drawn, cells, rods, side)
    shifts = np.unique(cells, axis=0)
    limits = view_limits(ax).T

    def is_inside(points: np.ndarray) -> np.ndarray:
        return ((points >= limits[0]) & (points <= limits[1])).all(axis=-1)

    springs = straight_lines(lattice, shifts)[:, len(lattice.axial) :]
    springs = springs[is_inside(springs).all(axis=-1) & (lattice.spring_stiffness > 0)]
    add_springs(ax, springs, label="spring")
    links = lattice.topology.links[rods]
    nodes = links[:, :2].ravel()
    places = placed(drawn, cells, rods)[:, [0, -1]].reshape(-1, 3)
    face = "white" if lattice.has_hinges else "black"
    label = "pin" if lattice.has_hinges else None
    joints = places[~_is_inner(lattice)[nodes] | lattice.has_hinges]
    ax.plot(*joints.T, "o", color="black", markerfacecolor=face, markersize=3, label=label)
    if (is_heavy := optional(lattice, "node_mass")[nodes] > 0).any():
        ax.plot(*places[is_heavy].T, "o", color=PURPLE, markersize=8, label="point mass")
    if len(names := without_frames(lattice).node_names) <= 12:
        for node, at in zip(*np.unique(nodes, return_index=True), strict=True):
            if (name := lattice.node_names[node]) in names:
                ax.text(*places[at], " " + literal(name), fontsize=8, va="bottom")
    _legend(ax)


def plane_in_box(normal: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """The polygon in which a plane through the middle of the box cuts it."""
    corners = np.array(list(itertools.product(*limits))) - limits.mean(axis=1)
    height = corners @ normal + 1e-9 * corners.max()
    points = []
    for a, b in itertools.combinations(range(8), 2):
        if (a ^ b).bit_count() == 1 and height[a] * height[b] < 0:
            points.append(corners[a] + (corners[b] - corners[a]) / (1 - height[b] / height[a]))
    angles = np.arctan2(np.cross(points[0], points) @ normal, np.dot(points, points[0]))
    return np.array(points)[np.argsort(angles)] + limits.mean(axis=1)


def bands(ax: Any, drawn: Drawing, report: Stability) -> None:
    cells, rods, side = _block(ax, drawn, 70)
    _members(ax, drawn, cells, rods, side, alpha=0.55)
    tied: Sequence[Band] = () if report.macro.every_direction else report.macro.bands
    limits = view_limits(ax)
    for number, band in enumerate(tied[:_MOST_PLANES]):
        polygon = plane_in_box(np.array(band.normal), limits)
        style = {"facecolor": ORANGE, "edgecolor": GREY, "alpha": 0.2 if number else 0.5}
        ax.add_collection3d(Poly3DCollection([polygon], label=None if number else "band", **style))
    for band in tied[:1]:
        for vector, colour, label in ((band.normal, GREEN, "normal"), (band.mode, "black", "mode")):
            arrow = *limits.mean(axis=1), *(0.42 * side * np.array(vector))
            ax.quiver(*arrow, color=colour, linewidth=2, arrow_length_ratio=0.2, label=label)
    ax.set(xlim=limits[0], ylim=limits[1], zlim=limits[2])
    title = "bands in every direction" if report.macro.bands else "no band forms"
    if tied:
        title = f"band normal {direction_text(tied[0].normal)}"
    if len(tied) > 1:
        title += f"\nand {len(tied) - 1} more at the same load"
    ax.set_title(title)
    _legend(ax)


def mode(ax: Axes3D, drawn: Drawing, motion: np.ndarray, eta: np.ndarray) -> None:
    cells, rods, side = _block(ax, drawn)
    moved = wave_motion(motion, eta, cells, rods)
    size = 0.16 * drawn.mean_length
    lines = placed(drawn, cells, rods)
    add_lines(ax, lines, colors=PALE, linewidths=0.7)
    # Among so many rods it is hard to see which ones move, so those are drawn darker.
    reach = np.linalg.norm(moved, axis=-1).max(axis=1)
    order = np.argsort(reach)
    colours = colormaps["Blues"](0.35 + 0.65 * reach / (reach.max() or 1))
    thickness = _legible_thickness(drawn.lattice, rods, side)
    add_lines(ax, (lines + size * moved)[order], thickness[order], colors=colours[order])


def over_rest(ax: Any, rest: Drawing, drawn: Drawing) -> None:
    cells, rods, side = _block(ax, rest, 60)
    lines = placed(rest, cells, rods)
    fit_view(ax, (lines - lines.mean(axis=(0, 1))) * 1.15 + lines.mean(axis=(0, 1)))
    moved = placed(drawn, cells, rods)
    moved += (lines - moved).mean(axis=(0, 1))
    add_lines(ax, lines, colors=PALE, linewidths=0.7, label="at rest")
    thickness = _legible_thickness(rest.lattice, rods, side)
    add_lines(ax, moved, thickness, colors=BLUE, label="loaded, to scale")
    _legend(ax)


@styled
def young_modulus(lattice: Lattice, ax: Axes | None = None) -> Axes3D:
    """Draw Young's modulus of the unloaded lattice by direction, as a distance from the origin.

    Args:
        lattice: The unit cell, with its load.
        ax: The Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    >>> lj.plot.young_modulus(lj.read_cell(lj.example_path("octet"))).get_title()
    "Young's modulus by direction"
    """
    dimension = dimension_of(lattice)
    voigt = lattice.space.voigt
    compliance = np.linalg.inv(voigt_stiffness(continuum_at(lattice, 0.0).tensor))
    ax = axes_for(ax, "3d" if dimension == 3 else "polar")
    turn = np.linspace(0, 2 * np.pi, 97 if dimension == 3 else 1441)
    # A slender lattice is stiff only in narrow spikes along its rods, which the mesh must hit.
    rods = np.pad(np.asarray(member_vectors(lattice))[:_MOST_RODS], [(0, 0), (0, 3 - dimension)])
    x, y, z = np.vstack([rods, -rods]).T
    turn = np.union1d(turn, np.round(np.arctan2(y, x) % (2 * np.pi), 6))
    tilt = np.union1d(np.linspace(0, np.pi, 49), np.round(np.arctan2(np.hypot(x, y), z), 6))
    turn, tilt = np.meshgrid(turn, tilt if dimension == 3 else np.pi / 2)
    along = np.dstack([np.sin(tilt) * np.cos(turn), np.sin(tilt) * np.sin(turn), np.cos(tilt)])
    dyads = along[..., :dimension, None] * along[..., None, :dimension]
    stress = dyads.reshape(*turn.shape, -1) @ voigt
    young = 1 / ((stress @ compliance) * stress).sum(axis=-1)
    ax.set_title("Young's modulus by direction")
    if dimension == 2:
        ax.plot(turn[0], young[0], color=BLUE)
        return ax
    scale = ScalarMappable(Normalize(0, young.max()))
    points = young[..., None] * along
    colours = scale.to_rgba(young)
    surface = np.moveaxis(points, -1, 0)
    ax.plot_surface(*surface, facecolors=colours, rstride=1, cstride=1, lw=0, rasterized=True)
    fit_view(ax, points)
    ax.set(xticklabels=[], yticklabels=[], zticklabels=[])
    ax.figure.colorbar(scale, ax=ax, shrink=0.6, label="Young's modulus")
    return ax
