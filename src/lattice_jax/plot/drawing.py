"""The lines of a cell at some load."""

from typing import Any, NamedTuple

import numpy as np

from lattice_jax.model.lattice import Lattice, member_vectors, on_host
from lattice_jax.model.unknowns import PLANE
from lattice_jax.paths.shapes import cell_at, equilibrium
from lattice_jax.plot.style import axes_for


def straight_lines(lattice: Lattice, cells: np.ndarray, points: int = 2) -> np.ndarray:
    """[cell, member, point, axis], for a lattice on the host."""
    starts = lattice.nodes[lattice.topology.start] + (cells @ lattice.basis)[:, None]
    return np.asarray(
        starts[:, :, None] + np.linspace(0, 1, points)[:, None] * member_vectors(lattice)[:, None]
    )


class Drawing(NamedTuple):
    """A cell at some load, on the host."""

    lattice: Lattice
    rods: np.ndarray  # [rod, point, axis]

    def repeated(self, cells: np.ndarray) -> np.ndarray:
        return self.rods + (cells @ np.asarray(self.lattice.basis))[:, None, None]


def drawing(lattice: Lattice, load: Any = 0.0, points: int = 21) -> Drawing:
    if lattice.deforms and load:
        rods = equilibrium(lattice, load, points).rods
        return Drawing(cell_at(lattice, load), np.asarray(rods))
    lattice = on_host(lattice)
    return Drawing(
        lattice,
        straight_lines(lattice, np.zeros((1, len(lattice.basis))), points)[0, : len(lattice.axial)],
    )


def axes_of(ax: Any, lattice: Lattice) -> Any:
    """Axes on which the cell can be drawn."""
    return axes_for(ax, None if lattice.space is PLANE else "3d")
