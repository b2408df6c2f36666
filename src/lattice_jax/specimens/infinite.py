"""The load at which the infinite lattice becomes unstable, in the terms of a specimen's test."""

import numpy as np

from lattice_jax.buckling.report import stability
from lattice_jax.errors import collected_warnings
from lattice_jax.model.lattice import Lattice
from lattice_jax.paths.loading import MAX_STRAIN, apply_stress
from lattice_jax.specimens.specimen import Specimen


def critical_stress(lattice: Lattice, specimen: Specimen, near: float) -> float | None:
    """The critical stress of the elastic cell that deforms, or None if it stays stable.

    The stress is that of a block, or else uniaxial as between platens. It has the sign of `near`,
    which should be of about its size.
    """
    axis = np.eye(lattice.space.dimension)[-1]
    along = -np.outer(axis, axis) if specimen.cells is None else np.asarray(lattice.stress)
    limit = min(max(MAX_STRAIN, abs(float(specimen.strain))), 0.9)
    # The warnings about the infinite lattice would only confuse those about the specimen.
    with collected_warnings():
        loaded = apply_stress(lattice, near * along / np.linalg.norm(along), True, limit)
        critical = stability(loaded).critical
    return None if critical.kind in ("none", "strain") else near * float(critical.multiplier)
