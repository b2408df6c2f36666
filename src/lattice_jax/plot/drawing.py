"""The lines of a cell at some load."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from lattice_jax.model.lattice import (
    RING,
    SPOKE,
    Lattice,
    cell_shifts,
    member_vectors,
    optional,
    require_period,
    rod_lengths,
)
from lattice_jax.model.unknowns import PLANE
from lattice_jax.paths.follow import known_state
from lattice_jax.paths.shapes import shape_of
from lattice_jax.paths.state import FrozenState
from lattice_jax.plot.style import axes_for
from lattice_jax.runtime.arguments import Numbers, Numeric


def straight_lines(lattice: Lattice, cells: np.ndarray, points: int = 2) -> np.ndarray:
    """[cell, member, point, axis], for a lattice on the host."""
    starts = lattice.nodes[lattice.topology.start] + cell_shifts(lattice, cells)[:, None]
    return np.asarray(
        starts[:, :, None] + np.linspace(0, 1, points)[:, None] * member_vectors(lattice)[:, None]
    )


class Drawing(NamedTuple):
    """A cell at some load, on the host."""

    lattice: Lattice
    rods: np.ndarray  # [rod, point, axis]

    @property
    def visible(self) -> np.ndarray:
        """The rods that are shown. The rings of solid joints are no part of the shape."""
        return np.flatnonzero(optional(self.lattice, "in_joint") != RING)

    @property
    def signs(self) -> np.ndarray:
        """The sign of each rod's preload. A spoke has that of the rod that it continues."""
        role = optional(self.lattice, "in_joint")
        signs = np.sign(self.lattice.preload)
        ends = self.lattice.topology.links[: len(role), :2]
        at_node = np.zeros(len(self.lattice.nodes))
        for kind in (SPOKE, 0):
            at_node[ends[role == kind]] = signs[role == kind, None]
        return np.where(role == SPOKE, at_node[ends[:, 1]], signs)

    @property
    def mean_length(self) -> float:
        """That of the rods outside the joints."""
        return float(rod_lengths(self.lattice)[optional(self.lattice, "in_joint") == 0].mean())

    def repeated(self, cells: np.ndarray) -> np.ndarray:
        return self.rods + (cells @ np.asarray(self.lattice.basis))[:, None, None]


def drawing(lattice: Lattice, load: Numeric = 0.0, points: int = 21) -> Drawing:
    """A frozen cell as drawn, or a cell that deforms as it is at the multiplier `load`."""
    require_period(lattice, "this figure")
    is_moved = lattice.deforms and load
    state = known_state(lattice, load, "a figure") if is_moved else FrozenState(lattice, 0.0)
    return Drawing(*shape_of(state, points))


def wave_motion(motion: Numbers, eta: Numbers, cells: np.ndarray, rods: np.ndarray) -> np.ndarray:
    """A Bloch wave's real motion [shown rod, point, axis], scaled so that its peak is 1.

    `motion` is that of the first cell's rods. Of its real and imaginary part, the larger is taken.
    """
    moved = np.asarray(motion)[rods] * np.exp(1j * cells @ np.asarray(eta))[:, None, None]
    moved = max(moved.real, moved.imag, key=lambda part: np.abs(part).max())
    return moved / (np.abs(moved).max() or 1.0)


def axes_of(ax: Axes | None, lattice: Lattice) -> Axes:
    """Axes on which the cell can be drawn."""
    return axes_for(ax, None if lattice.space is PLANE else "3d")
