"""What results show of themselves in a notebook."""

import html
import io
import math
from collections.abc import Iterable, Sequence
from typing import Any

import lattice_jax as lj


def html_table(
    header: Sequence[str], rows: Iterable[Sequence[Any]], notes: Iterable[str] = ()
) -> str:
    def text(cell: str | float) -> str:
        if isinstance(cell, str):
            return cell
        return f"{cell:.6g}" if math.isfinite(cell) else "none"

    def line(tag: str, cells: Sequence[Any]) -> str:
        texts = map(text, cells)
        return "<tr>" + "".join(f"<{tag}>{html.escape(x)}</{tag}>" for x in texts) + "</tr>"

    body = "".join(line("td", row) for row in rows)
    warnings = "".join(f"<p>Warning: {html.escape(note)}</p>" for note in notes)
    return f"<table><thead>{line('th', header)}</thead><tbody>{body}</tbody></table>{warnings}"


def picture(lattice: Any) -> bytes:
    """Draw a lattice as a PNG for a notebook.

    This is the one call from a lower layer up to `plot`, which is imported only when it is needed.
    """
    figure, (ax,) = lj.plot.panels(size=(3.6, 3.6))
    lj.plot.cell(lattice, ax)
    file = io.BytesIO()
    lj.plot.save(figure, file, "png")
    return file.getvalue()
