"""Where the rod theory stops describing real struts. For lattices on the host."""

import numpy as np

from lattice_jax.model.lattice import Lattice, member_vectors, rod_lengths

STOCKY = 5.0  # span over thickness
LARGE_STRAIN = 0.05


def _spans(lattice: Lattice) -> np.ndarray:
    """Each rod's length from joint to joint; a node between two rods in line is no joint."""
    lengths = np.asarray(rod_lengths(lattice))
    rods = len(lengths)
    tangents = np.asarray(member_vectors(lattice))[:rods] / lengths[:, None]
    ends, span = lattice.topology.links[:rods, :2], np.arange(rods)
    for node in np.flatnonzero(np.bincount(ends.ravel()) == 2):
        first, second = np.nonzero(ends == node)[0]
        if abs(tangents[first] @ tangents[second]) > np.cos(np.radians(20)):
            span[span == span[second]] = span[first]
    return np.bincount(span, lengths)[span]


def stockiness_notes(lattice: Lattice) -> list[str]:
    ratio = _spans(lattice) / np.sqrt(12 * lattice.bending / lattice.axial)
    if ratio[rod := int(ratio.argmin())] >= STOCKY:
        return []
    return [
        f"{lattice.topology.describe(rod)} is stocky: it spans {ratio[rod]:.2g} times its "
        "thickness √(12 B/A), and the theory leaves out shear deformation and the size of joints"
    ]


def ray_strain_notes(strain: np.ndarray) -> list[str]:
    if not (count := np.count_nonzero(strain > LARGE_STRAIN)):
        return []
    return [
        f"along {count} of {len(strain)} rays the axial strain at the critical load exceeds "
        f"{LARGE_STRAIN:.0%}; geometry and stiffness are taken as those of the loaded state"
    ]


def strain_notes(lattice: Lattice, critical: float) -> list[str]:
    strain = np.abs(lattice.preload / lattice.axial)
    if np.isinf(critical) or critical * strain[rod := int(strain.argmax())] <= LARGE_STRAIN:
        return []
    return [
        f"the axial strain at the critical load is large, {critical * strain[rod]:.1%} in "
        f"{lattice.topology.describe(rod)}; geometry and stiffness are taken as those of the "
        "loaded state"
    ]


def validity_notes(lattice: Lattice, critical: float) -> list[str]:
    return stockiness_notes(lattice) + strain_notes(lattice, critical)
