"""One style for all figures, applied without touching matplotlib's global settings."""

import functools
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import IO, Any, TypeVar, cast

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from lattice_jax.runtime.arguments import whole_number

F = TypeVar("F", bound=Callable[..., Any])

# Okabe and Ito's palette, which stays distinct under colour blindness.
BLUE, VERMILION, GREEN, ORANGE, SKY, PURPLE = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#E69F00",
    "#56B4E9",
    "#CC79A7",
)
GREY, PALE = "#666666", "#CCCCCC"
COLOURS = (BLUE, VERMILION, GREEN, ORANGE, SKY, PURPLE)
SIGNS = (-1, BLUE, "compression"), (1, VERMILION, "tension"), (0, GREY, "no preload")
_MARGIN = 0.1  # Inches around a saved figure.
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")

_STYLE: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.prop_cycle": f"cycler('color', {list(COLOURS)})",
    "axes.formatter.limits": (-3, 5),
    "axes.formatter.useoffset": False,
    "image.cmap": "viridis",
    "legend.fontsize": 8,
    "legend.framealpha": 0.9,
    "legend.edgecolor": "none",
    "lines.linewidth": 1.4,
    "pdf.fonttype": 42,
    "savefig.dpi": 160,
    "text.usetex": False,
}


def styled(function: F) -> F:
    @functools.wraps(function)
    def draw(*arguments: Any, **options: Any) -> Figure | None:
        with mpl.rc_context(_STYLE), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing from")
            return function(*arguments, **options)

    return cast(F, draw)


def literal(name: str) -> str:
    """A user's name, kept from being read as mathematics."""
    return name.replace("$", r"\$")


def power_of_ten(value: float, _: int) -> str:
    """A tick of a logarithmic axis as plain text, since typesetting mathematics takes a second."""
    return "10" + f"{round(np.log10(value))}".translate(_SUPERSCRIPTS)


def axes_for(ax: Any, projection: str | None = None) -> Any:
    """`ax`, or new axes; an empty panel that lacks the `projection` is replaced."""
    if ax is not None and projection not in (None, ax.name) and not ax.has_data():
        figure = ax.figure
        place = ax.get_subplotspec() or ax.get_position().bounds
        ax.remove()
        add = figure.add_axes if isinstance(place, tuple) else figure.add_subplot
        return add(place, projection=projection)
    if ax is not None:
        return ax
    # Importing pyplot picks a backend, so it is done only when new axes are needed.
    from matplotlib import pyplot

    return pyplot.figure(layout="constrained").add_subplot(projection=projection)


def legend_below(ax: Axes, columns: int = 3, **options: Any) -> None:
    """Put the legend under the axis label, where it can hide no data."""
    drop = mpl.transforms.ScaledTranslation(0, -0.42, ax.figure.dpi_scale_trans)
    ax.legend(
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=ax.transAxes + drop,
        ncols=columns,
        **options,
    )


@styled
def name_model(figure: Figure, model: object) -> Figure:
    """Write the model along the figure's lower edge."""
    figure.supxlabel(str(model), x=0.995, ha="right", fontsize=7, color=GREY)
    return figure


def colour_bar(ax: Axes, image: Any, label: str, **options: Any) -> None:
    ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.04, 1)), label=label, **options)


def phase_axes(ax: Axes) -> None:
    for axis, label in ((ax.xaxis, r"$\eta_1$"), (ax.yaxis, r"$\eta_2$")):
        axis.set_ticks([-np.pi, 0, np.pi], ["−π", "0", "π"])
        axis.set_label_text(label)


@styled
def panels(
    rows: int = 1,
    columns: int = 1,
    projections: Mapping[int, str] | None = None,
    size: tuple[float, float] = (4.4, 3.9),
) -> tuple[Figure, list[Any]]:
    """Make a figure of several panels, which needs no display.

    Args:
        rows: The number of rows.
        columns: The number of columns.
        projections: "polar" or "3d" for some panels, by their index.
        size: The width and height of one panel, in inches.

    Returns:
        The figure, and its axes in reading order.

    >>> figure, axes = lj.plot.panels(1, 2, {1: "polar"})
    >>> [ax.name for ax in axes]
    ['rectilinear', 'polar']
    """
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    kinds = projections or {}
    return figure, [
        figure.add_subplot(rows, columns, n + 1, projection=kinds.get(n))
        for n in range(rows * columns)
    ]


@styled
def save(figure: Figure, file: str | Path | IO[bytes], format: str | None = None) -> None:
    """Write a figure as PNG, SVG or PDF.

    Args:
        figure: The Matplotlib figure.
        file: A path, or a binary file.
        format: "png", "svg" or "pdf". By default the file's ending decides.

    >>> from pathlib import Path
    >>> lj.plot.save(lj.plot.cell(lj.kagome()).figure, "kagome.pdf")
    >>> Path("kagome.pdf").read_bytes()[:4]
    b'%PDF'
    """
    figure.savefig(file, format=format, bbox_inches="tight", pad_inches=_MARGIN)


@styled
def final_writers(figure: Figure, formats: Sequence[str]) -> list[Callable[[Any], None]]:
    """Functions that `save` a finished figure in these formats. It is laid out once for all."""
    figure.set_dpi(_STYLE["savefig.dpi"])
    FigureCanvasAgg(figure)
    figure.draw_without_rendering()
    figure.set_layout_engine(None)
    write = functools.partial(figure.savefig, bbox_inches=figure.get_tightbbox().padded(_MARGIN))
    return [styled(functools.partial(write, format=kind)) for kind in formats]


def write_gif(
    figure: Figure, draw: Callable[[int], None], frames: int, file: str | Path | IO[bytes]
) -> None:
    canvas = FigureCanvasAgg(figure)
    pictures = []
    for frame in range(whole_number("frames", frames, 1, 1000)):
        draw(frame)
        canvas.draw()
        figure.set_layout_engine("none")
        pictures.append(Image.fromarray(np.array(canvas.buffer_rgba())).convert("RGB"))
    pictures[0].save(file, "GIF", save_all=True, append_images=pictures[1:], duration=100, loop=0)
