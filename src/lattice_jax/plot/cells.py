"""Drawings of the lattice: as given, with its bands, and deformed."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes

from lattice_jax.buckling.report import Band, Stability
from lattice_jax.errors import InputError
from lattice_jax.model.geometry import cell_size, reduced
from lattice_jax.model.joints.solid import has_frames
from lattice_jax.model.lattice import HINGES, Lattice, on_host, optional
from lattice_jax.model.transform import thicknesses
from lattice_jax.model.unknowns import PLANE
from lattice_jax.parts.specimen import Specimen, checked_specimen
from lattice_jax.plot import space
from lattice_jax.plot.drawing import Drawing, axes_of, drawing, straight_lines
from lattice_jax.plot.painter import add_lines, add_springs, fit_view
from lattice_jax.plot.parts import at_rest
from lattice_jax.plot.style import (
    BLUE,
    ORANGE,
    PALE,
    PURPLE,
    SIGNS,
    VERMILION,
    axes_for,
    legend_below,
    literal,
    styled,
)
from lattice_jax.response.comparison import ResponseMaps, point_loads, rods_near_source
from lattice_jax.waves.modes import ModeShape

_MOST_NAMED = 16  # Nodes are named only if there are no more than this.


def square_of(lattice: Lattice, across: float) -> tuple[np.ndarray, np.ndarray, float]:
    """A square some cells across: the cells that show in it, its centre and its half width."""
    basis = np.asarray(lattice.basis)
    short, reduction = reduced(basis)
    centre = straight_lines(lattice, np.zeros((1, 2))).mean(axis=(0, 1, 2))
    half = across * cell_size(basis) / 2
    n1, n2 = np.minimum(
        np.ceil(1.5 * half * np.linalg.norm(np.linalg.inv(short), axis=0)) + 2, 40
    ).astype(int)
    cells = np.mgrid[-n1 : n1 + 1, -n2 : n2 + 1].reshape(2, -1).T @ reduction
    return cells[np.abs(cells @ basis).max(axis=1) < half + 2 * cell_size(basis)], centre, half


def _view(ax: Axes, centre: np.ndarray, half: float) -> None:
    fit_view(ax, np.array([centre - half, centre + half]), margin=0)


def _fill(ax: Axes, lattice: Lattice, across: float) -> tuple[np.ndarray, np.ndarray, float]:
    cells, centre, half = square_of(lattice, across)
    _view(ax, centre, half)
    return cells, centre, half


def legible_across(lattice: Lattice, wanted: float) -> float:
    """The number of cells to show across a figure, which is less if each has many rods."""
    return max(1.8, min(wanted, 24 / np.sum(optional(lattice, "in_joint") == 0) ** 0.5))


def _members(ax: Axes, drawn: Drawing, cells: np.ndarray, alpha: float, labelled: bool) -> None:
    lattice, prefix = drawn.lattice, "" if labelled else "_"  # A legend skips such labels.
    lines = drawn.repeated(cells)
    for sign, colour, label in SIGNS:
        rods = drawn.visible[drawn.signs[drawn.visible] == sign]
        style = {"colors": colour, "alpha": alpha, "label": prefix + label}
        add_lines(ax, lines[:, rods], thicknesses(lattice)[rods], **style)
    springs = straight_lines(lattice, cells)[:, len(lattice.axial) :]
    add_springs(ax, springs[:, lattice.spring_stiffness > 0], alpha=alpha, label=prefix + "spring")
    if labelled:
        _joint_marks(ax, drawn, cells)


def _joint_marks(ax: Any, drawn: Drawing, cells: np.ndarray) -> None:
    lattice = drawn.lattice
    shifts = (cells @ np.asarray(drawn.lattice.basis))[:, None]
    inset = (drawn.rods.shape[1] - 1) // 10
    hinged = [
        drawn.rods[np.isfinite(optional(lattice, n)), at]
        for n, at in zip(HINGES, (inset, -1 - inset), strict=True)
    ]
    heavy = lattice.nodes[optional(lattice, "node_mass") > 0]
    for points, label, style in (
        (np.vstack(hinged), "hinge", {"markerfacecolor": "white", "markersize": 4}),
        (heavy, "point mass", {"markerfacecolor": PURPLE, "markersize": 9}),
    ):
        if len(points):
            places = (points + shifts).reshape(-1, 2).T
            ax.plot(*places, "o", color="black", label=label, scalex=False, scaley=False, **style)


@styled
def cell(
    lattice: Lattice, ax: Axes | None = None, *, load: float = 0.0, specimen: Specimen | None = None
) -> Axes:
    """Draw the unit cell among its neighbours, with its node names and its rods to scale.

    Args:
        lattice: The unit cell, with its load; or a part, which is drawn alone.
        ax: The Matplotlib axes to draw on. By default a new figure is made.
        load: The multiplier at which a cell that deforms is drawn.
        specimen: For a part, the `Specimen` whose platens are drawn with it.

    Returns:
        The axes.

    >>> [text.get_text() for text in lj.plot.cell(lj.honeycomb()).texts]
    ['A', 'B']
    """
    ax = axes_of(ax, lattice)
    if lattice.is_part and not load:
        box = specimen and jax.device_get(checked_specimen(specimen, lattice))
        at_rest(ax, on_host(lattice), box)
        return ax
    if specimen is not None and not lattice.is_part:
        raise InputError(
            "`specimen` is for a part; `plot.specimen` draws one that is cut from a cell"
        )
    drawn = drawing(lattice, load)
    if lattice.space is not PLANE:
        space.cell(ax, drawn)
        return ax
    lattice = drawn.lattice
    _members(ax, drawn, _fill(ax, lattice, legible_across(lattice, 3))[0], 0.2, False)
    places = np.asarray(lattice.nodes)
    # The rods of a large cell may be listed in several cells, so they are moved into one.
    if len(places) > _MOST_NAMED:

        def beyond(points: np.ndarray) -> np.ndarray:
            shares = (points - lattice.nodes[0]) @ np.linalg.inv(lattice.basis)
            return np.floor(shares + 1e-6) @ lattice.basis

        drawn = drawn._replace(rods=drawn.rods - beyond(drawn.rods.mean(axis=1))[:, None])
        places = places - beyond(places)
    _members(ax, drawn, np.zeros((1, 2)), 1.0, True)
    ends = lattice.topology.links[: len(lattice.axial), :2]
    is_added = np.isin(np.arange(len(lattice.nodes)), ends[optional(lattice, "in_joint") == 0])
    shown = np.flatnonzero(~is_added | (not has_frames(lattice)))
    ax.plot(*places[shown].T, "o", color="black", markersize=3)
    if len(shown) <= _MOST_NAMED:
        for name, position in ((lattice.node_names[n], places[n]) for n in shown):
            ax.annotate(literal(name), position, (4, 4), textcoords="offset points", fontsize=8)
    corners = lattice.nodes[0] + np.array([(0, 0), (1, 0), (1, 1), (0, 1)]) @ lattice.basis
    ax.fill(
        *corners.T,
        color=ORANGE,
        alpha=0.15,
        linewidth=0,
        zorder=0,
        label="cell spanned by $a_1$, $a_2$",
    )
    legend_below(ax)
    return ax


def band_lines(
    ax: Axes, bands: Sequence[Band], through: np.ndarray, label: str, **style: Any
) -> None:
    for number, band in enumerate(bands):
        angle = np.radians(band.inclination_deg)
        step = np.array([np.cos(angle), np.sin(angle)]) * np.ptp(ax.get_xlim())
        ax.plot(
            *np.transpose([through - 2 * step, through + 2 * step]),
            scalex=False,
            scaley=False,
            label=None if number else label,
            **style,
        )


@styled
def shear_bands(lattice: Lattice, report: Stability, ax: Axes | None = None) -> Axes:
    """Draw the lattice with the bands that form at its macro load, and their motion as arrows.

    Args:
        lattice: The unit cell, with its load.
        report: The result of `stability` for this lattice.
        ax: The Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    >>> lattice = lj.rhombic_grid(60, 7, 15)
    >>> lj.plot.shear_bands(lattice, lj.stability(lattice)).get_title()
    'band inclined at 61.4°'
    """
    ax = axes_of(ax, lattice)
    macro = report.macro
    drawn = drawing(
        lattice, next(filter(np.isfinite, (macro.multiplier, report.critical.multiplier, 0.0)))
    )
    if lattice.space is not PLANE:
        space.bands(ax, drawn, report)
        return ax
    lattice = drawn.lattice
    cells, centre, half = _fill(ax, lattice, legible_across(lattice, 6))
    _members(ax, drawn, cells, 0.7, True)
    bands = () if macro.every_direction else macro.bands
    band_lines(
        ax,
        bands,
        centre,
        "band",
        color=ORANGE,
        linewidth=12,
        alpha=0.55,
        zorder=3,
        solid_capstyle="butt",
    )
    for number, band in enumerate(bands):
        along, mode = (
            np.array([np.cos(a), np.sin(a)])
            for a in np.radians([band.inclination_deg, band.mode_deg])
        )
        arrow = (*(centre + 0.45 * half * along), *(0.35 * half * mode))
        ax.quiver(*arrow, angles="xy", scale_units="xy", scale=1, zorder=4)
        ax.plot([], [], color="black", marker=">", markersize=4, label=None if number else "mode")
    angles = " and ".join(f"{band.inclination_deg:.1f}°" for band in bands)
    title = "bands in every direction" if macro.bands else "no band forms"
    ax.set_title(f"band inclined at {angles}" if bands else title)
    legend_below(ax)
    return ax


def _displaced(ax: Axes, drawn: Drawing, cells: np.ndarray, moved: np.ndarray, size: float) -> None:
    lines = drawn.repeated(cells)[:, drawn.visible]
    moved = moved[:, drawn.visible]
    add_lines(ax, lines, colors=PALE, linewidths=0.7)
    displaced = lines + moved * size / (np.abs(moved).max() or 1.0)
    add_lines(ax, displaced, thicknesses(drawn.lattice)[drawn.visible], colors=BLUE)


def over_rest(ax: Axes, rest: Drawing, drawn: Drawing) -> None:
    """A cell that has deformed, over its shape at rest, both to scale."""
    if rest.lattice.space is not PLANE:
        space.over_rest(ax, rest, drawn)
        return
    across = max(1.8, legible_across(rest.lattice, 10) / 2)
    cells, centre, _ = square_of(rest.lattice, 1.4 * across)
    _view(ax, centre, across * cell_size(np.asarray(rest.lattice.basis)) / 2)
    before, after = (x.repeated(cells)[:, rest.visible] for x in (rest, drawn))
    add_lines(ax, before, colors=PALE, linewidths=0.7, label="at rest")
    thickness = thicknesses(rest.lattice)[rest.visible]
    add_lines(ax, after, thickness, colors=BLUE, label="loaded, to scale")
    legend_below(ax)


@styled
def buckled(
    lattice: Lattice, mode: ModeShape, ax: Axes | None = None, *, band: int = 0, across: float = 6
) -> Axes:
    """Draw a buckling mode or a wave mode over several cells.

    Args:
        lattice: The unit cell, with its load.
        mode: The result of `buckling_mode` or `wave_modes`.
        ax: The Matplotlib axes to draw on. By default a new figure is made.
        band: Which of several modes to draw, counted from 0.
        across: About how many cells to show across.

    Returns:
        The axes.

    >>> grid = lj.rhombic_grid()
    >>> lj.plot.buckled(grid, lj.buckling_mode(grid, [np.pi, np.pi])).get_title()[:7]
    'mode at'
    """
    ax = axes_of(ax, lattice)
    rods = np.asarray(mode.rods)
    eta = np.asarray(mode.eta)
    drawn = drawing(lattice, mode.load, rods.shape[-2])
    lattice = drawn.lattice
    rods = rods[band] if rods.ndim == 4 else rods
    ax.set_title(f"mode at $\\eta$ = ({', '.join(f'{x:.3g}' for x in eta)})")
    if lattice.space is not PLANE:
        space.mode(ax, drawn, rods, eta)
        return ax
    cells = _fill(ax, lattice, legible_across(lattice, across))[0]
    moved = rods * np.exp(1j * cells @ eta)[:, None, None, None]
    size = 0.16 * drawn.mean_length + 0.015 * np.ptp(ax.get_xlim())
    _displaced(ax, drawn, cells, moved.real, size)
    return ax


@styled
def deformed(maps: ResponseMaps, ax: Axes | None = None, *, phase: float = 0.0) -> Axes:
    """Draw the magnified motion of the rods near a source.

    Args:
        maps: The result of `response_maps`.
        ax: The Matplotlib axes to draw on. By default a new figure is made.
        phase: The time within a period, as ωt in radians.

    Returns:
        The axes.

    >>> grid = lj.rhombic_grid()
    >>> maps = lj.response_maps(grid, lj.dipole(grid), 41, load=5.3)
    >>> lj.plot.deformed(maps).get_title()
    'rods near the source, magnified'
    """
    ax = axes_for(ax)
    drawn = drawing(maps.lattice, maps.load)
    lattice = drawn.lattice
    where, forces = point_loads(lattice, maps.source)
    size = cell_size(np.asarray(lattice.basis))
    across = legible_across(lattice, 7)
    cells, moved = rods_near_source(maps, int(across) + 2, drawn.rods.shape[1])
    _view(ax, where.mean(axis=0), across * size / 2)
    _displaced(
        ax,
        drawn,
        cells,
        (moved * np.exp(-1j * phase)).real,
        0.3 * np.sqrt(size * drawn.mean_length),
    )
    arrows = forces.real * 0.065 * across * size / np.abs(forces).max()
    ax.quiver(
        *where.T, *arrows.T, color=VERMILION, angles="xy", scale_units="xy", scale=1, zorder=4
    )
    ax.set_title("rods near the source, magnified")
    return ax
