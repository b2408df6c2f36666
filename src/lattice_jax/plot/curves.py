"""The path of a cell that deforms."""

import dataclasses
from pathlib import Path
from typing import IO

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lattice_jax.buckling.curve import Curve
from lattice_jax.model.lattice import Lattice
from lattice_jax.model.naming import model_of
from lattice_jax.plot.cells import over_rest
from lattice_jax.plot.drawing import Drawing, axes_of, drawing
from lattice_jax.plot.style import (
    BLUE,
    GREEN,
    GREY,
    VERMILION,
    axes_for,
    legend_below,
    name_model,
    panels,
    styled,
    write_gif,
)
from lattice_jax.solvers.tolerances import TIE

LABELS = {
    "micro": "micro buckling",
    "macro": "shear band",
    "limit": "the cell snaps",
    "strain": "greatest strain",
}
_FRAMES = 30


@styled
def load_curve(curve: Curve, ax: Axes | None = None) -> Axes:
    """Draw the stress-strain curve, with its instabilities and the frozen model's load.

    Args:
        curve: The result of `lattice_jax.load_curve`.
        ax: The Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    >>> curve = lj.load_curve(lj.read_cell(lj.example_path("leaning")))
    >>> lj.plot.load_curve(curve).get_legend_handles_labels()[1][2]
    'shear band, multiplier 1.051'
    """
    ax = axes_for(ax)
    report = curve.stability
    critical = report.critical
    size = curve.stress[-1] / curve.multiplier[-1]
    at = np.abs(curve.multiplier - critical.multiplier).argmin()
    ax.plot(curve.strain[: at + 1], curve.stress[: at + 1], color=BLUE, label="stable")
    if critical.multiplier < curve.multiplier[-1] * (1 - TIE):
        ax.plot(curve.strain[at:], curve.stress[at:], ":", color=BLUE, label="unstable")
    marks = [(critical.kind, critical.multiplier, "o", VERMILION)]
    if critical.kind != "macro" and report.macro.bands:
        marks.append(("macro", report.macro.multiplier, "s", GREEN))
    for kind, load, marker, colour in marks:
        label = f"{LABELS[kind]}, multiplier {load:.4g}"
        strain = np.interp(load, curve.multiplier, curve.strain)
        ax.plot(strain, load * size, marker, color=colour, label=label, clip_on=False)
    if report.frozen and report.frozen.multiplier < 3 * curve.multiplier[-1]:
        label = f"frozen geometry, {report.frozen.multiplier:.4g}"
        ax.axhline(report.frozen.multiplier * size, color=GREY, lw=0.8, ls="--", label=label)
    ax.set(xlabel="strain along the load", ylabel="nominal stress", xlim=(0, None), ylim=(0, None))
    legend_below(ax, 2)
    return ax


def _shape(ax: Axes, lattice: Lattice, curve: Curve, point: int) -> None:
    rest = drawing(lattice)
    moved = dataclasses.replace(rest.lattice, basis=curve.shapes.basis[point])
    over_rest(ax, rest, Drawing(moved, np.asarray(curve.shapes.rods[point])))
    ax.set_title(f"multiplier {curve.multiplier[point]:.4g}")


@styled
def curve_summary(lattice: Lattice, curve: Curve) -> Figure:
    """Make a figure of the stress-strain curve, beside the cell at its critical load.

    Args:
        lattice: The unit cell, with its load.
        curve: The result of `lattice_jax.load_curve`.

    Returns:
        The figure.

    >>> cell = lj.read_cell(lj.example_path("leaning"))
    >>> lj.plot.curve_summary(cell, lj.load_curve(cell)).axes[1].get_title()
    'multiplier 1.051'
    """
    figure, (left, right) = panels(1, 2, size=(4.8, 4.6))
    load_curve(curve, left)
    critical = curve.stability.critical.multiplier
    _shape(
        axes_of(right, lattice), lattice, curve, int(np.abs(curve.multiplier - critical).argmin())
    )
    return name_model(figure, model_of(lattice))


@styled
def animate_curve(
    lattice: Lattice, curve: Curve, file: str | Path | IO[bytes], frames: int = _FRAMES
) -> None:
    """Write a GIF of the cell as it deforms along its curve.

    Args:
        lattice: The unit cell, with its load.
        curve: The result of `lattice_jax.load_curve`.
        file: A path, or a binary file.
        frames: The number of frames.

    >>> cell = lj.read_cell(lj.example_path("leaning"))
    >>> lj.plot.animate_curve(cell, lj.load_curve(cell), "path.gif", frames=2)
    >>> from pathlib import Path
    >>> Path("path.gif").read_bytes()[:3]
    b'GIF'
    """
    figure, (left, right) = panels(1, 2, size=(4.4, 4.4))
    right = axes_of(right, lattice)
    (dot,) = load_curve(curve, left).plot([], [], "o", color="black", markersize=4)
    points = np.linspace(0, len(curve.stress) - 1, frames).round().astype(int)

    def draw(frame: int) -> None:
        right.clear()
        _shape(right, lattice, curve, points[frame])
        dot.set_data(curve.strain[points[[frame]]], curve.stress[points[[frame]]])

    write_gif(figure, draw, frames, file)
