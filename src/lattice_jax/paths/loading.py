"""Rod forces from a mean stress."""

import dataclasses
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lattice_jax.assembly.matrices import gradient_matrix, static_matrices, unpinned
from lattice_jax.continuum.homogenization import VOIGT, mean_stress, relaxed_tensor, voigt_stiffness
from lattice_jax.elements.straight import TRANSLATIONS
from lattice_jax.errors import InputError, LatticeWarning
from lattice_jax.model.lattice import Lattice, member_vectors, on_host, rod_lengths
from lattice_jax.runtime.arguments import is_concrete, namespace, real_array
from lattice_jax.solvers.concave import relaxation

NOTABLE_SHARE = 0.1


def checked_stress(stress: Any) -> Any:
    stress = real_array("stress", stress)
    if stress.shape != (2, 2):
        raise InputError(f"stress must be a 2×2 matrix, not of shape {list(stress.shape)}")
    if is_concrete(stress) and abs(stress[0, 1] - stress[1, 0]) > 1e-9 * abs(stress).max():
        raise InputError(
            f"stress must be symmetric, but has {stress[0, 1]:g} and {stress[1, 0]:g} off the "
            "diagonal"
        )
    return stress


@jax.jit
def axial_forces(lattice: Lattice, stress: Array) -> Array:
    matrices = static_matrices(lattice, jnp.array(0.0), periodic=True, past_clamped=False)
    matrix = gradient_matrix(lattice, matrices)
    relaxed = relaxation(matrix, len(matrix) - 4)
    stiffness = voigt_stiffness(relaxed_tensor(lattice, matrix, relaxed))
    gradient = VOIGT @ jnp.linalg.solve(stiffness, VOIGT.T @ stress.ravel())
    moved = unpinned(relaxed[:-4] @ gradient)[:, :TRANSLATIONS]
    topology, vectors, lengths = lattice.topology, member_vectors(lattice), rod_lengths(lattice)
    gap = moved[topology.end] - moved[topology.start] + vectors @ gradient.reshape(2, 2).T
    force = lattice.axial * (gap * vectors).sum(axis=1)[: len(lengths)] / lengths**2
    # A rod that carries nothing must not be compressed by rounding. Its derivative stays.
    rounding = 1e-13 * lattice.axial * jnp.abs(gradient).max() + 1e-12 * jnp.abs(force).max()
    return force - lax.stop_gradient(jnp.where(jnp.abs(force) <= rounding, force, 0.0))


def uncarried_share(lattice: Lattice, stress: Any) -> Array:
    """‖stress - the mean stress of the rods' axial forces‖ / ‖stress‖.

    Shear forces and springs carry the rest, which the model leaves out of the geometric stiffness.
    """
    stress = checked_stress(stress)
    xp = namespace(lattice, stress)
    carried = mean_stress(on_host(lattice) if xp is np else lattice)
    size = xp.linalg.norm(stress)
    return xp.linalg.norm(stress - carried) / xp.where(size > 0, size, 1.0)


def apply_stress(lattice: Lattice, stress: Any) -> Lattice:
    """The lattice preloaded by the axial forces of its linear periodic response to a mean stress.

    `stress` is a symmetric 2×2 matrix, as force per length. The forces are differentiable, so they
    follow the geometry during a design.
    """
    stress = checked_stress(stress)
    lattice = dataclasses.replace(lattice, preload=axial_forces(lattice, stress))
    if is_concrete(lattice):
        if not np.isfinite(lattice.preload).all():
            raise InputError("the unloaded lattice is a mechanism, and cannot carry a stress")
        if (share := uncarried_share(lattice, stress)) > NOTABLE_SHARE:
            warnings.warn(
                f"axial forces do not carry {share:.0%} of the stress; shear forces and springs "
                "do, and their effect on stability is left out, so buckling loads are approximate",
                LatticeWarning,
                stacklevel=2,
            )
    return lattice
