"""Warnings about why a critical load may not be that of the real lattice."""

import numpy as np

from lattice_jax.model.lattice import Lattice
from lattice_jax.model.validity import LARGE_STRAIN, frame_notes, shape_notes, strain_notes

SHARP_BEND = "the load path bends sharply"


def validity_warnings(
    lattice: Lattice, critical: float, axial_strain: float = 0.0, bend: float = np.inf
) -> list[str]:
    """The warnings about rod theory. `axial_strain` and `bend` are those of a deforming cell."""
    notes = shape_notes(lattice)
    if not lattice.deforms:
        return notes + strain_notes(lattice, critical) + frame_notes(lattice, critical)
    if axial_strain > LARGE_STRAIN:
        notes.append(
            f"the axial strain at the critical load is large, {axial_strain:.1%}; the material is "
            "still taken to be linear"
        )
    if bend < critical:
        notes.append(
            f"{SHARP_BEND} near multiplier {bend:.3g}: the cell loses much of its stiffness "
            "there, though it stays stable. A perfectly symmetric cell would buckle at about that "
            "load"
        )
    return notes
