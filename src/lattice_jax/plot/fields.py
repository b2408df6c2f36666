"""Maps of a forced response, and of its Fourier transform."""

from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm

from lattice_jax.buckling.report import Band
from lattice_jax.plot.cells import band_lines
from lattice_jax.plot.style import (
    SKY,
    VERMILION,
    axes_for,
    colour_bar,
    legend_below,
    panels,
    styled,
    write_gif,
)
from lattice_jax.plot.waves import contour_lines, contour_reach
from lattice_jax.response.comparison import ResponseMaps, point_loads, spectrum
from lattice_jax.waves.brillouin import wave_vector
from lattice_jax.waves.slowness import Slowness


def _size(field: np.ndarray, phase: float) -> np.ndarray:
    return np.linalg.norm((field * np.exp(-1j * phase)).real, axis=-1)


def _fields(maps: ResponseMaps) -> dict[str, Any]:
    """The lattice is shown by its first node, unless that hardly moves, as in a twisting mode."""
    moved = maps.displacement[..., :2]
    motion = np.linalg.norm(np.linalg.norm(moved, axis=-1), axis=(0, 1))
    return {
        "lattice": moved[:, :, 0 if motion[0] > motion.max() / 3 else motion.argmax()],
        "continuum": maps.continuum,
    }


@styled
def response_map(
    maps: ResponseMaps,
    medium: str = "lattice",
    ax: Axes | None = None,
    *,
    bands: Sequence[Band] = (),
    phase: float = 0.0,
) -> Axes:
    """Draw a map of the size of the displacement. Lattice and continuum share one colour scale.

    Args:
        maps: The result of `response_maps`.
        medium: "lattice" or "continuum".
        ax: The Matplotlib axes to draw on. By default a new figure is made.
        bands: Bands to draw through the source, as from a `Stability` report's `macro.bands`.
        phase: The time within a period, as ωt in radians.

    Returns:
        The axes.

    >>> grid = lj.rhombic_grid()
    >>> maps = lj.response_maps(grid, lj.dipole(grid), 41, load=5.3)
    >>> lj.plot.response_map(maps, "continuum").get_title()
    'continuum'
    """
    ax, fields = axes_for(ax), _fields(maps)
    ax.set(aspect="equal", xlabel="$x$", ylabel="$y$", title=medium)
    if fields[medium] is None:
        ax.text(
            0.5,
            0.5,
            "no Green's function:\nthe continuum is not stable",
            ha="center",
            transform=ax.transAxes,
        )
        ax.set_axis_off()
        return ax
    top = np.percentile(np.linalg.norm(fields["lattice"], axis=-1), 99.3)
    x, y = np.moveaxis(maps.positions, -1, 0)
    image = ax.pcolormesh(
        x,
        y,
        _size(fields[medium], phase),
        vmin=0,
        vmax=top,
        shading="gouraud" if x.size < 4e4 else "nearest",
        rasterized=True,
    )
    colour_bar(ax, image, r"$|\mathrm{Re}\,u|$", extend="max")
    ax.set(xlim=(x.min(), x.max()), ylim=(y.min(), y.max()))
    if bands:
        centre = point_loads(maps.geometry, maps.source)[0].mean(axis=0)
        band_lines(
            ax,
            bands,
            centre,
            "predicted band",
            color="#FF8844",
            linewidth=0.8,
            linestyle=(0, (5, 7)),
        )
        legend_below(ax)
    return ax


@styled
def transform(maps: ResponseMaps, contours: Slowness | None = None, ax: Axes | None = None) -> Axes:
    """Draw the Fourier transform of the lattice's response.

    Args:
        maps: The result of `response_maps`.
        contours: The result of `slowness_contours`, to draw over it.
        ax: The Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    >>> grid = lj.rhombic_grid()
    >>> maps = lj.response_maps(grid, lj.dipole(grid), 41, load=5.3)
    >>> lj.plot.transform(maps).get_title()
    'Fourier transform'
    """
    ax = axes_for(ax)
    eta, size = spectrum(maps)
    k = wave_vector(maps.geometry, eta)
    reach = np.abs(k).max()
    if contours and contours.lattice:
        reach = min(reach, max(contour_reach(contours), 12 * np.abs(k[1, 1] - k[0, 0]).max()))
    shown = np.abs(k).max(axis=-1) <= 1.1 * reach
    rows, columns = np.ix_(np.flatnonzero(shown.any(axis=1)), np.flatnonzero(shown.any(axis=0)))
    image = ax.pcolormesh(
        *np.moveaxis(k[rows, columns], -1, 0),
        np.maximum(size[rows, columns] / size.max(), 1e-9),
        norm=LogNorm(1e-3, 1),
        cmap="Greys",
        shading="nearest",
        rasterized=True,
    )
    colour_bar(ax, image, r"$|\hat u|$, relative", extend="min")
    if contours and contours.lattice:
        contour_lines(ax, contours, (SKY, VERMILION), 0.9)
        legend_below(ax)
    ax.set(
        aspect="equal",
        xlim=(-reach, reach),
        ylim=(-reach, reach),
        xlabel="$k_x$",
        ylabel="$k_y$",
        title="Fourier transform",
    )
    return ax


@styled
def animate(maps: ResponseMaps, file: str | Path | IO[bytes], frames: int = 24) -> None:
    """Write a GIF of the response in the lattice and in the continuum, over one period.

    Args:
        maps: The result of `response_maps`.
        file: A path, or a binary file.
        frames: The number of frames.

    >>> grid = lj.rhombic_grid()
    >>> maps = lj.response_maps(grid, lj.dipole(grid), 41, load=5.3)
    >>> lj.plot.animate(maps, "wave.gif", frames=2)
    >>> from pathlib import Path
    >>> Path("wave.gif").read_bytes()[:3]
    b'GIF'
    """
    fields = {medium: field for medium, field in _fields(maps).items() if field is not None}
    figure, axes = panels(1, len(fields))
    meshes = [
        response_map(maps, medium, ax).collections[0]
        for medium, ax in zip(fields, axes, strict=True)
    ]

    def draw(frame: int) -> None:
        for mesh, field in zip(meshes, fields.values(), strict=True):
            mesh.set_array(_size(field, 2 * np.pi * frame / frames))
        figure.suptitle(f"time: {frame / frames:.2f} of a period")

    write_gif(figure, draw, frames, file)
