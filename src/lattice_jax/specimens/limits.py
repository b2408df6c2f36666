"""How large a specimen may be."""

import numpy as np

from lattice_jax.errors import InputError
from lattice_jax.model.lattice import Lattice, cell_volume
from lattice_jax.model.solid import has_frames
from lattice_jax.specimens.specimen import Specimen

_MOST_RODS = {2: 100_000, 3: 30_000}  # By dimension; springs count too.
_MOST_CANDIDATES = 20_000_000  # The copies of rods that are tried against the box.
_FARTHEST_CELL = 1e9
_MOST_MATRIX_BYTES = 2**31  # Of the banded stiffness matrix.
_SAFE_SHARE = 1 / 3  # With this share of the most rods, a compact specimen's matrix fits too.


class LimitError(InputError):
    """A specimen is too large. Unlike its other faults, this refuses a whole sweep or design."""


def has_room_for_frames(specimen: Specimen, lattice: Lattice, members: int) -> bool:
    """Whether the specimen surely stays within the limits, if a cell has this many members."""
    if specimen.cells is not None:
        cells = np.prod(specimen.cells, dtype=float)
    else:
        cells = np.prod(specimen.size or 0.0) / cell_volume(lattice)
    return bool(cells * members <= _SAFE_SHARE * _MOST_RODS[lattice.space.dimension])


def check_rods(count: float, lattice: Lattice) -> None:
    if count > _MOST_RODS[dimension := lattice.space.dimension]:
        frames = ", with those that model its solid joints" if has_frames(lattice) else ""
        raise LimitError(
            f"it would have about {count:,.0f} rods{frames}; the limit is "
            f"{_MOST_RODS[dimension]:,} {'in the plane' if dimension == 2 else 'in space'}"
        )


def check_candidates(count: float, farthest_cell: float) -> None:
    if count > _MOST_CANDIDATES or farthest_cell > _FARTHEST_CELL:
        raise LimitError("the box is too long, or too far from the cell, to be cut from it")


def check_matrix(needed_bytes: int) -> None:
    if needed_bytes > _MOST_MATRIX_BYTES:
        raise LimitError(
            f"its stiffness matrix would take {needed_bytes / 2**30:.1f} GB; the limit is "
            f"{_MOST_MATRIX_BYTES / 2**30:.0f} GB"
        )
