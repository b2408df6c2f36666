"""Why a critical load may not be that of the real lattice. For lattices on the host."""

import numpy as np

from lattice_jax.model.lattice import Lattice
from lattice_jax.model.validity import LARGE_STRAIN, stockiness_notes, strain_notes

FROZEN_ADVICE = "set deform = true in [load], or use --deform or apply_stress(..., deform=True)"
NOTABLE_ERROR = 0.05
SHARP_BEND = "the path bends sharply"


def model_doubts(
    lattice: Lattice, critical: float, axial_strain: float = 0.0, bend: float = np.inf
) -> list[str]:
    """`axial_strain` and `bend` come from the path of a cell that deforms."""
    notes = stockiness_notes(lattice)
    if not lattice.deforms:
        return notes + strain_notes(lattice, critical)
    if axial_strain > LARGE_STRAIN:
        notes.append(
            f"the axial strain at the critical load is large, {axial_strain:.1%}; the material is "
            "taken as linear"
        )
    if bend < critical:
        notes.append(
            f"{SHARP_BEND} near multiplier {bend:.3g}: the cell gives way there, though "
            "it stays stable. A cell of exact symmetry would buckle at about that load"
        )
    return notes
