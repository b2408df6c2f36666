"""Rod forces from a mean stress."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from lattice_jax.assembly.matrices import relaxed_under_gradient, unpinned, voigt_stiffness
from lattice_jax.assembly.padding import on_kernels
from lattice_jax.elements.deformed import bending_shares
from lattice_jax.elements.frozen import straight_members
from lattice_jax.errors import InputError
from lattice_jax.model.axes import rod_axes
from lattice_jax.model.joints.solid import without_frames
from lattice_jax.model.lattice import Lattice, member_vectors, on_host, rod_lengths
from lattice_jax.model.unknowns import SPACE
from lattice_jax.paths.state import axial_stress
from lattice_jax.paths.validation import dimension_of, validate_lattice
from lattice_jax.runtime.arguments import (
    Numbers,
    Numeric,
    is_concrete,
    is_untraced,
    namespace,
    put,
    real_array,
    scalar_where,
)
from lattice_jax.runtime.compiler import unoptimized
from lattice_jax.runtime.lapack import solve
from lattice_jax.runtime.programs import program
from lattice_jax.solvers.status import warn

NOTABLE_SHARE = 0.1
MAX_STRAIN = 0.2
_ASYMMETRY = 1e-9  # A stress that was computed by a rotation may be this far from symmetric.
# The rounding of a rod's force, relative to the mean strain and to the greatest force.
_STRAIN_ROUNDING, _FORCE_ROUNDING = 1e-13, 1e-12


def checked_stress(stress: ArrayLike, dimension: int) -> Array:
    stress = real_array("stress", stress)
    if stress.shape != (dimension, dimension):
        raise InputError(
            f"stress must be a {dimension}×{dimension} matrix, not of shape {list(stress.shape)}"
        )
    if is_concrete(stress):
        for i, j in np.argwhere(abs(stress - stress.T) > _ASYMMETRY * abs(stress).max()):
            raise InputError(
                f"stress must be symmetric, but has {stress[i, j]:g} and {stress[j, i]:g} "
                "off the diagonal"
            )
    return stress


def _linear_response(lattice: Lattice, stress: Array) -> tuple[Array, Array, Array]:
    """The linear response to a stress: the mean gradient, the nodes' motion, and the members' gaps.

    The nodes' motion is relative to the mean gradient. A gap is the displacement of a member's end
    relative to its start.
    """
    space = lattice.space
    matrices = straight_members(lattice, jnp.array(0.0), False).matrices(periodic=True)
    tensor, relaxed = relaxed_under_gradient(lattice, matrices)
    stiffness = voigt_stiffness(tensor)
    gradient = space.voigt @ solve(stiffness, space.voigt.T @ stress.ravel())
    nodal = unpinned(space, relaxed[: -space.gradient] @ gradient)
    moved = nodal[:, : space.dimension]
    topology = lattice.topology
    vectors = member_vectors(lattice)
    gap = moved[topology.end] - moved[topology.start] + vectors @ gradient.reshape(stress.shape).T
    return gradient, nodal, gap


def _forces(lattice: Lattice, gradient: Array, _: Array, gap: Array) -> Array:
    vectors, lengths = member_vectors(lattice), rod_lengths(lattice)
    force = lattice.axial * (gap * vectors).sum(axis=1)[: len(lengths)] / lengths**2
    # A rod that carries nothing must not seem compressed because of rounding, so a tiny force is
    # set to zero. Its derivative is kept.
    rounding = (
        _STRAIN_ROUNDING * lattice.axial * jnp.abs(gradient).max()
        + _FORCE_ROUNDING * jnp.abs(force).max()
    )
    return force - lax.stop_gradient(jnp.where(jnp.abs(force) <= rounding, force, 0.0))


@program()
def axial_forces(lattice: Lattice, stress: Array) -> Array:
    return _forces(lattice, *_linear_response(lattice, stress))


@program()
def _greatest_moments(lattice: Lattice, stress: Array) -> Array:
    space = lattice.space
    _, nodal, gap = _linear_response(lattice, stress)
    rods = len(lattice.axial)
    turns = nodal[lattice.topology.links[:, :2], space.dimension :]
    ends = jnp.hstack([0 * gap, turns[:, 0], gap, turns[:, 1]])
    forces = (straight_members(lattice, 0.0, False).matrices() * ends[:, None]).sum(axis=2)
    in_own_axes = forces[:rods].reshape(rods, 2, -1) @ rod_axes(lattice).swapaxes(1, 2)
    limit = jnp.where(jnp.isinf(lattice.yield_moment), 0.0, lattice.yield_moment)
    return limit * bending_shares(lattice, in_own_axes[..., space.dimension :]).max(axis=1)


def _known_forces(lattice: Lattice, stress: Numbers) -> Any:
    """`axial_forces` of a known lattice, by a program that many cells share."""
    with unoptimized(), on_kernels(lattice) as shared:
        return np.asarray(axial_forces(shared, np.asarray(stress)))[: len(lattice.axial)]


def uncarried_share(lattice: Lattice, stress: ArrayLike) -> Array:
    """The share of a mean stress that the rods' axial forces do not carry.

    Shear forces and springs carry that share, and the frozen model leaves it out of the geometric
    stiffness.

    Args:
        lattice: A frozen lattice, as from `apply_stress`.
        stress: The mean stress that was applied.

    Returns:
        ‖stress - the mean stress of the axial forces‖ / ‖stress‖.

    >>> lattice = lj.apply_stress(lj.rhombic_grid(), -np.eye(2), deform=False)
    >>> print(f"{lj.uncarried_share(lattice, -np.eye(2)):.6f}")
    0.000000
    """
    stress = checked_stress(stress, dimension_of(lattice))
    if is_concrete(lattice):
        validate_lattice(lattice)
    xp = namespace(lattice, stress)
    carried = axial_stress(on_host(lattice) if xp is np else lattice)
    size = xp.linalg.norm(stress)
    return xp.linalg.norm(stress - carried) / xp.where(size > 0, size, 1.0)


def uncarried_by_rods(lattice: Lattice, stress: Numbers) -> float:
    """`uncarried_share` of a known lattice, without the shear in its solid joints in space.

    That shear can be a tenth of the stress, but it hardly changes a buckling load, since the joints
    deform so little.
    """
    rods = without_frames(on_host(lattice)) if lattice.space is SPACE else lattice
    return float(uncarried_share(rods, stress))


def apply_stress(
    lattice: Lattice, stress: Any, deform: bool = True, max_strain: Numeric = MAX_STRAIN
) -> Lattice:
    """Put a lattice under a mean stress, in place of any load that it had.

    The rods' forces are differentiable, so they follow the geometry during a design.

    Args:
        lattice: The unit cell.
        stress: A symmetric matrix, positive in tension. It is a force per length in the plane, and
            a force per area in space.
        deform: If true, the cell as drawn is free of stress, and every analysis follows its
            deformation from there. If false, the geometry is frozen, and the preloads are the axial
            forces of the linear response.
        max_strain: The mean strain at which the path of a cell that deforms ends.

    Returns:
        The loaded `Lattice`.

    >>> print(lj.apply_stress(lj.rhombic_grid(), [[-2, 0], [0, 1]]).preload.round(9))
    [-2. -2.  1.  1.]
    """
    stress = checked_stress(stress, dimension_of(lattice))
    lattice = dataclasses.replace(
        lattice, stress=None, max_strain=None, moment=None, frozen_stress=None
    )
    if is_concrete(lattice):  # A traced lattice is checked later, by the analysis that it goes to.
        validate_lattice(lattice)
    # Padding would slow a sweep of frozen cells, whose analysis is short.
    if deform and is_untraced(lattice, stress):
        forces = _known_forces(lattice, stress)
    else:
        forces = axial_forces(lattice, stress)
    lattice = dataclasses.replace(lattice, preload=put(forces))
    if is_concrete(lattice) and not np.isfinite(lattice.preload).all():
        raise InputError("the unloaded lattice is a mechanism, and cannot carry a stress")
    if deform:
        limit = checked_max_strain(max_strain)
        return dataclasses.replace(lattice, stress=put(stress), max_strain=limit)
    if lattice.yield_force is not None:
        lattice = dataclasses.replace(lattice, moment=_greatest_moments(lattice, stress))
    if not is_concrete(lattice):
        return lattice
    if (share := uncarried_by_rods(lattice, stress)) > NOTABLE_SHARE:
        warn(
            f"{share:.0%} of the stress is carried by shear forces and springs. The frozen model "
            "leaves out their effect on stability, so its buckling loads are approximate"
        )
    return dataclasses.replace(lattice, frozen_stress=stress)


def checked_max_strain(max_strain: Numeric) -> Array:
    rule = "it must lie between 0 and 1"
    return put(scalar_where("max_strain", max_strain, lambda x: 0 < x < 1, rule))


def as_frozen(lattice: Lattice) -> Lattice:
    """The frozen counterpart of a cell that deforms: under the same stress, and without yield."""
    rest = dataclasses.replace(lattice, stress=None, max_strain=None, yield_force=None)
    return dataclasses.replace(rest, preload=_known_forces(rest, lattice.stress))
