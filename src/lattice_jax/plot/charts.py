"""Charts of the acoustic tensor, of sensitivities and of a design's progress."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from lattice_jax.buckling.sensitivity import ANGLES, Sensitivity
from lattice_jax.continuum.homogenization import acoustic_along, continuum_at
from lattice_jax.model.lattice import Lattice
from lattice_jax.model.unknowns import PLANE
from lattice_jax.plot.style import (
    BLUE,
    GREY,
    PALE,
    VERMILION,
    axes_for,
    legend_below,
    literal,
    power_of_ten,
    styled,
)

if TYPE_CHECKING:
    from lattice_jax.design.history import History

_MOST_BARS = 20
_FLOOR = 1e-12


@styled
def acoustic_polar(
    lattice: Lattice,
    loads: Sequence[float],
    ax: Axes | None = None,
    *,
    label: str = "",
    **line: Any,
) -> Axes:
    """Draw the square root of the acoustic tensor's least eigenvalue against the normal.

    The curve touches the centre at a band's normal. In space the angle is measured from the x axis,
    and the least value on that cone of normals is drawn.

    Args:
        lattice: The unit cell, with its load.
        loads: The multipliers, each of which gives one curve.
        ax: Polar axes to draw on. By default a new figure is made.
        label: A prefix for the legend's entries.
        **line: Matplotlib's properties of the lines.

    Returns:
        The axes.

    >>> len(lj.plot.acoustic_polar(lj.rhombic_grid(), [0.0, 5.0]).lines)
    2
    """
    ax = axes_for(ax, "polar")
    angle = np.linspace(0, 2 * np.pi, 2881)
    normals = np.stack([np.cos(angle), np.sin(angle)], axis=-1)[:, None]
    if lattice.space is not PLANE:
        angle = angle[::4]
        turn = np.linspace(0, 2 * np.pi, 120, endpoint=False)
        across = normals[::4, :, 1:] * np.column_stack([np.cos(turn), np.sin(turn)])
        normals = np.dstack([normals[::4, :, 0] + 0 * turn, across])
    for load in loads:
        tensor = np.asarray(continuum_at(lattice, load).tensor)
        lower = np.linalg.eigvalsh(acoustic_along(tensor, normals)).min(axis=(1, 2))
        ax.plot(
            angle, np.sqrt(np.maximum(lower, 0)), label=f"{label} load {load:.4g}".strip(), **line
        )
    ax.set_rlim(0, 1.05 * max(np.max(drawn.get_ydata()) for drawn in ax.lines) or 1.0)
    ax.yaxis.set_major_locator(MaxNLocator(3))
    ax.tick_params(axis="y", labelsize=7, labelcolor=GREY)
    by = "normal" if lattice.space is PLANE else "normal's angle to x"
    ax.set_title(f"√(lower eigenvalue of A(n)) by {by}")
    legend_below(ax, 2)
    return ax


@styled
def sensitivity(result: Sensitivity, quantity: str = "critical", ax: Axes | None = None) -> Axes:
    """Draw the elasticities of one quantity as bars, largest first.

    Args:
        result: The result of `lattice_jax.sensitivity`.
        quantity: The name of the quantity.
        ax: The Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    >>> build = lambda values: lj.rhombic_grid(**values)
    >>> lj.plot.sensitivity(lj.sensitivity(build, {"p1": -1.0, "p2": 0.0})).get_title()
    'critical = 5.6878'
    """
    ax = axes_for(ax)
    value = result.values[quantity]
    ax.set_title(f"{quantity} = {value:.5g}" + (" (tied)" if result.tied[quantity] else ""))
    if not np.isfinite(value):
        ax.set_title(f"{quantity}: none")
        ax.set_axis_off()
        return ax
    # A parameter without a derivative comes last, and has no bar.
    by_parameter = result.elasticities[quantity]
    ranked = sorted(
        by_parameter, key=lambda name: np.nan_to_num(abs(by_parameter[name]), nan=-1.0)
    )[-_MOST_BARS:]
    sizes = np.nan_to_num([by_parameter[name] for name in ranked]).round(9) + 0.0
    bars = ax.barh(range(len(ranked)), sizes, color=np.where(sizes > 0, BLUE, VERMILION))
    labels = [
        "no derivative" if np.isnan(by_parameter[name]) else f"{size:.3g}"
        for name, size in zip(ranked, sizes, strict=True)
    ]
    ax.bar_label(bars, labels, padding=2, fontsize=8)
    ax.set_yticks(range(len(ranked)), [literal(name) for name in ranked])
    ax.axvline(0, color="black", linewidth=0.8)
    reach = 1.35 * (np.abs(sizes).max() or 1.0)
    label = (
        r"$p\,\partial q/\partial p$, degrees"
        if quantity in ANGLES
        else r"elasticity $(p/q)\,\partial q/\partial p$"
    )
    ax.set(xlim=(-reach, reach), xlabel=label)
    return ax


@styled
def convergence(history: "History", ax: Axes | None = None) -> Axes:
    """Draw how far each start of a design is from the goals, step by step.

    The distance is the violation of the requirements, plus the objective's distance from the best.

    Args:
        history: The `history` of a `Design`.
        ax: The Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    >>> build = lambda values: lj.rhombic_grid(**values)
    >>> goals = [lj.require("shear_modulus", 0.3)]
    >>> result = lj.optimize(build, {"kappa": 0.0}, {"kappa": (0, 1)}, goals)
    >>> lj.plot.convergence(result.history).get_ylabel()
    'distance from the goals'
    """
    ax, usable = axes_for(ax), np.isfinite(history.violation)
    ax.set(xlabel="step", ylabel="distance from the goals", yscale="log", title="convergence")
    ax.yaxis.set_major_formatter(power_of_ten)
    if not usable.any():
        return ax
    leading = usable & (history.violation <= history.violation[usable].min() + 1e-6)
    distance = history.violation + np.abs(history.objective - history.objective[leading].min())
    distance = np.maximum(distance, _FLOOR)
    for number, start in enumerate(np.unique(history.start[history.start >= 0])):
        is_descent = usable & (history.start == start) & (history.stage == "optax")
        ax.plot(
            history.step[is_descent],
            distance[is_descent],
            color=PALE,
            linewidth=0.8,
            label=None if number else "optax, each start",
        )
    polished = usable & (history.stage == "polish")
    if polished.any():
        ax.plot(
            history.step[polished],
            distance[polished],
            ".",
            color=VERMILION,
            markersize=4,
            label="final refinement",
        )
    ax.plot(
        history.step[usable],
        np.minimum.accumulate(distance[usable]),
        color=BLUE,
        label="best so far",
    )
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    legend_below(ax)
    return ax
