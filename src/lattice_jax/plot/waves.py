"""Figures over the Brillouin zone."""

from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes
from mpl_toolkits.mplot3d import Axes3D
from numpy.typing import ArrayLike

from lattice_jax.batch.scan import Scan
from lattice_jax.continuum.homogenization import acoustic_along, continuum_at
from lattice_jax.errors import InputError
from lattice_jax.model.lattice import Lattice
from lattice_jax.paths.shapes import cell_at
from lattice_jax.plot.style import (
    BLUE,
    COLOURS,
    ORANGE,
    PALE,
    VERMILION,
    axes_for,
    colour_bar,
    legend_below,
    phase_axes,
    styled,
)
from lattice_jax.runtime.arguments import Numbers, real_array
from lattice_jax.waves.brillouin import BandPath, wave_vector
from lattice_jax.waves.gaps import open_gaps
from lattice_jax.waves.slowness import Slowness


def _frequency_axis(hertz: bool) -> tuple[float, str]:
    """The factor on ω, and the label."""
    if hertz:
        return 1 / (2 * np.pi), r"frequency $\omega/2\pi$ (Hz)"
    return 1.0, r"angular frequency $\omega$ (rad/s)"


def _slopes(ax: Axes, lattice: Lattice, path: BandPath, load: float, unit: float) -> None:
    continuum = jax.device_get(continuum_at(lattice, load))
    lattice = cell_at(lattice, load)
    label: str | None = "continuum"
    for start, end in [
        *zip(path.corners, path.corners[1:], strict=False),
        *zip(path.corners[1:], path.corners, strict=False),
    ]:
        is_long = np.allclose(np.cos(path.eta[start]), 1, rtol=0, atol=1e-12)
        if continuum.cell_is_stable and is_long and path.distance[start] != path.distance[end]:
            k = wave_vector(lattice, path.eta[end] - path.eta[start])
            reach = 0.6 * (path.distance[end] - path.distance[start])
            for speed2 in (
                np.linalg.eigvalsh(acoustic_along(continuum.tensor, k / np.linalg.norm(k)))
                / continuum.density
            ):
                rise = np.sign(speed2) * np.sqrt(abs(speed2)) * 0.6 * np.linalg.norm(k) * unit
                ax.plot(
                    path.distance[start] + np.array([0, reach]),
                    [0, rise],
                    "--",
                    color=VERMILION,
                    linewidth=1,
                    label=label,
                )
                label = None


@styled
def band_diagram(
    lattice: Lattice,
    path: BandPath,
    omega: Numbers,
    load: float = 1.0,
    ax: Axes | None = None,
    *,
    hertz: bool = False,
) -> Axes:
    """Draw a band diagram, with its gaps shaded and the continuum's slopes.

    Args:
        lattice: The unit cell, with its load.
        path: The result of `band_path`.
        omega: The result of `bands` at `path.eta`.
        load: The load multiplier at which `omega` was computed.
        ax: The Matplotlib axes to draw on. By default a new figure is made.
        hertz: Whether to draw ω / 2π in place of the angular frequency ω.

    Returns:
        The axes.

    >>> grid = lj.rhombic_grid()
    >>> path = lj.band_path(grid)
    >>> lj.plot.band_diagram(grid, path, lj.bands(grid, path.eta), hertz=True).get_ylabel()[-4:]
    '(Hz)'
    """
    unit, label = _frequency_axis(hertz)
    ax = axes_for(ax)
    omega = unit * real_array("omega", omega)
    if omega.ndim != 2 or len(omega) != len(path.eta):
        raise InputError(f"omega must have shape [{len(path.eta)}, band], not {list(omega.shape)}")
    ax.plot(path.distance, omega, color=BLUE)[0].set_label("lattice")
    # Bands that cross between two samples leave a false gap, no wider than their step.
    step = np.abs(np.diff(omega, axis=0))[np.diff(path.distance) > 0].max(axis=0)
    gaps = [
        gap for gap in open_gaps(omega) if gap[2] - gap[1] > step[gap[0] - 1 : gap[0] + 1].max()
    ]
    for number, (_, low, high) in enumerate(gaps):
        ax.axhspan(
            low,
            high,
            color=ORANGE,
            alpha=0.25,
            linewidth=0,
            label=None if number else "gap on this path",
        )
    _slopes(ax, lattice, path, load, unit)
    ticks: dict[float, list[str]] = {}
    for distance, name in zip(path.distance[path.corners], path.labels, strict=True):
        ticks.setdefault(distance, []).append(name)
    ax.set_xticks(list(ticks), ["|".join(names) for names in ticks.values()])
    ax.grid(axis="x", color=PALE)
    if omega.min() < 0:
        ax.axhline(0, color="black", linewidth=0.6)
    ax.set(xlim=(0, path.distance[-1]), ylim=(1.1 * min(omega.min(), 0), 1.04 * abs(omega.max())))
    ax.set(xlabel="wave vector", ylabel=label + ("; negative: unstable" if omega.min() < 0 else ""))
    legend_below(ax)
    return ax


def _slice(ax: Axes, scan: Scan, band: int, mark: Any) -> tuple[Scan, Any]:
    """Of a zone in space, the layer of constant η₃ nearest to `mark`, or with the least value."""
    if scan.dimension == 2:
        return scan, mark
    if mark is None:
        of_band = scan.values if scan.values.ndim == 3 else scan.values[..., band]
        layer = of_band.min(axis=(0, 1)).argmin()
    else:
        layer = np.cos(scan.axis - mark[2]).argmax()
    ax.set_title(rf"$\eta_3$ = {scan.axis[layer]:.3g}")
    return Scan(scan.axis, scan.values[:, :, layer], 2), None if mark is None else mark[:2]


def _sampled(scan: Scan, most: int) -> tuple[np.ndarray, np.ndarray]:
    """At most about this many points a side, closed periodically."""
    size = len(scan.axis)
    stride = -(-size // most)
    index = np.append(np.arange(size // 2 % stride, size, stride), size)
    return scan.axis[0] + index * (2 * np.pi / size), scan.values[
        np.ix_(index % size, index % size)
    ]


@styled
def zone_map(
    scan: Scan,
    ax: Axes | None = None,
    *,
    band: int = 0,
    mark: ArrayLike | None = None,
    hertz: bool = False,
) -> Axes:
    """Draw the buckling surface, or one band, as a map over the Brillouin zone.

    In space one layer of the zone is drawn: that nearest to `mark`, or else that with the least
    value.

    Args:
        scan: The result of `scan`.
        ax: The Matplotlib axes to draw on. By default a new figure is made.
        band: Which band to draw, counted from 0.
        mark: A wave vector to point out.
        hertz: Whether to draw ω / 2π in place of the angular frequency ω.

    Returns:
        The axes.

    >>> lj.plot.zone_map(lj.scan(lj.rhombic_grid(), 64, "buckling")).child_axes[0].get_ylabel()
    'first buckling multiplier'
    """
    ax = axes_for(ax)
    is_mirrored = scan.dimension == 2
    scan, mark = _slice(ax, scan, band, mark)
    axis, values = _sampled(scan, 512)
    unit, frequency = _frequency_axis(hertz)
    label = "first buckling multiplier" if values.ndim == 2 else f"band {band + 1}: {frequency}"
    values = np.ma.masked_invalid(values if values.ndim == 2 else unit * values[..., band]).T
    if values.count():
        image = ax.pcolormesh(axis, axis, values, shading="nearest", rasterized=True)
        colour_bar(ax, image, f"{label}; white: none" if values.count() < values.size else label)
    else:
        ax.text(0, 0, "no wave buckles", ha="center")
    if values.count() and np.ma.ptp(values) > 1e-9 * abs(values).max():
        ax.contour(axis, axis, values, 8, colors="white", linewidths=0.4)
    if mark is not None:
        ax.plot(
            *np.transpose([mark, np.negative(mark)] if is_mirrored else [mark]),
            "*",
            color="white",
            markeredgecolor="black",
            markersize=12,
            clip_on=False,
            label="critical",
        )
        legend_below(ax)
    ax.set(aspect="equal", xlim=(-np.pi, np.pi), ylim=(-np.pi, np.pi))
    phase_axes(ax)
    return ax


@styled
def dispersion_surfaces(
    scan: Scan, ax: Axes3D | None = None, *, count: int = 3, hertz: bool = False
) -> Axes3D:
    """Draw the lowest bands, or the buckling surface, as surfaces over the Brillouin zone.

    Args:
        scan: The result of `scan`.
        ax: 3D axes to draw on. By default a new figure is made.
        count: The number of bands, from the lowest up.
        hertz: Whether to draw ω / 2π in place of the angular frequency ω.

    Returns:
        The axes.

    >>> lj.plot.dispersion_surfaces(lj.scan(lj.rhombic_grid(), 64, "buckling")).get_zlabel()
    'multiplier'
    """
    ax = axes_for(ax, "3d")
    axis, values = _sampled(_slice(ax, scan, 0, None)[0], 64)
    unit, label = _frequency_axis(hertz) if values.ndim == 3 else (1.0, "multiplier")
    layers = unit * np.moveaxis(np.atleast_3d(values), -1, 0)[:count]
    for number, layer in enumerate(np.where(np.isfinite(layers), layers, np.nan)):
        if np.isfinite(layer).any():
            # Colour tells several surfaces apart; a single one reads better coloured by height.
            style: dict[str, Any] = (
                {"color": COLOURS[number % len(COLOURS)], "alpha": 0.8 if number else 1.0}
                if len(layers) > 1
                else {"cmap": "viridis"}
            )
            ax.plot_surface(
                *np.meshgrid(axis, axis, indexing="ij"),
                layer,
                rcount=66,
                ccount=66,
                linewidth=0,
                antialiased=False,
                rasterized=True,
                **style,
            )
    phase_axes(ax)
    ax.view_init(16, -58)
    ax.set_box_aspect((1, 1, 0.95), zoom=0.88)
    # Long tick labels would run into the axis label.
    ax.ticklabel_format(axis="z", scilimits=(-2, 3))
    ax.set_zlabel(label)
    return ax


def contour_lines(ax: Axes, contours: Slowness, colours: tuple[str, str], width: float) -> None:
    for name, colour, dashes in zip(("lattice", "continuum"), colours, ("-", "--"), strict=True):
        for number, curve in enumerate(getattr(contours, name)):
            label = None if number else f"{name} slowness"
            ax.plot(*curve.T, dashes, color=colour, linewidth=width, label=label)
    ax.set(aspect="equal", xlabel="$k_x$", ylabel="$k_y$")


def contour_reach(contours: Slowness) -> float:
    """Half the width of a square that shows the lattice's contours; 0 if it has none."""
    return 1.25 * max((np.abs(curve).max() for curve in contours.lattice), default=0.0)


@styled
def slowness(contours: Slowness, ax: Axes | None = None) -> Axes:
    """Draw the slowness contours of a lattice and of its continuum.

    Args:
        contours: The result of `slowness_contours`.
        ax: The Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    >>> lj.plot.slowness(lj.slowness_contours(lj.rhombic_grid(), 0.01)).get_title()[:17]
    'slowness contours'
    """
    ax = axes_for(ax)
    contour_lines(ax, contours, (BLUE, VERMILION), 1.3)
    ax.set_title(
        f"slowness contours at $\\omega$ = {contours.omega:.4g}"
        + ("" if contours.lattice else ": no wave")
    )
    if reach := contour_reach(contours):
        ax.set(xlim=(-reach, reach), ylim=(-reach, reach))
    if ax.lines:
        legend_below(ax)
    return ax
