"""One exact rod on its own, in its own axes: unknowns (u1, v1, θ1, u2, v2, θ2)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from lattice_jax.elements.exact_rod import Rods, dynamic_stiffness
from lattice_jax.elements.straight import member_matrices, shape_matrix
from lattice_jax.errors import InputError
from lattice_jax.model.checks import require_not_negative, require_positive
from lattice_jax.model.materials import Section
from lattice_jax.runtime.arguments import (
    Numeric,
    broadcast_shape,
    is_concrete,
    numbers,
    real_array,
    real_scalar,
)


class RodMatrices(NamedTuple):
    """The exact matrices of one rod, each [..., 6, 6] on the unknowns (u1, v1, θ1, u2, v2, θ2).

    Attributes:
        stiffness: The stiffness matrix K(ω).
        mass: The mass matrix M(ω).
        dynamic: The dynamic stiffness matrix K - ω²M.
    """

    stiffness: Array
    mass: Array
    dynamic: Array


def _rod(section: Section, length: Numeric, preload: Numeric) -> Rods:
    require_positive(length=length, axial=section.axial, bending=section.bending)
    given = zip(Rods._fields, (length, *section, preload), strict=False)
    rod = Rods(*(real_scalar(name, value) for name, value in given))
    require_not_negative(mass=rod.mass, rotary=rod.rotary)
    if (shear := section.shear) is None:
        return rod
    require_positive(shear=shear)
    return rod._replace(compliance=1 / real_scalar("shear", shear))


@jax.jit
def _matrices(rod: Rods, omega: Array) -> RodMatrices:
    def dynamic(omega2: Array) -> Array:
        return member_matrices(dynamic_stiffness(rod, omega2)[0], jnp.ones(()), jnp.zeros(()))

    omega2 = (1.0 * omega) ** 2
    matrix, mass = jax.jvp(dynamic, (omega2,), (-jnp.ones_like(omega2),))
    return RodMatrices(matrix + omega2[..., None, None] * mass, mass, matrix)


def rod_matrices(
    section: Section, length: Numeric, preload: Numeric = 0.0, omega: Numeric = 0.0
) -> RodMatrices:
    """The exact stiffness and mass matrices of one prestressed plane rod, in its own axes.

    Args:
        section: The stiffnesses and inertia of the rod.
        length: The rod's length.
        preload: The axial force, positive in tension.
        omega: Angular frequencies of any shape, real or complex.

    Returns:
        The `RodMatrices`.

    >>> stiffness = lj.rod_matrices(lj.Section(1.0, 1.0), length=1.0).stiffness
    >>> print(stiffness[1].round(9))  # 12 B / l³ and 6 B / l²
    [  0.  12.   6.   0. -12.   6.]
    """
    return _matrices(_rod(section, length, preload), numbers("omega", omega))


@jax.jit
def _shapes(rod: Rods, omega: Array, share: Array) -> Array:
    return shape_matrix(rod, (1.0 * omega) ** 2, share, jnp.ones(()), jnp.zeros(()))


def rod_shape_functions(
    section: Section,
    length: Numeric,
    share: ArrayLike,
    preload: Numeric = 0.0,
    omega: Numeric = 0.0,
) -> Array:
    """The exact shape functions of one prestressed plane rod.

    Args:
        section: The stiffnesses and inertia of the rod.
        length: The rod's length.
        share: Positions along the rod, from 0 at its start to 1 at its end.
        preload: The axial force, positive in tension.
        omega: Angular frequencies, which are broadcast against `share`.

    Returns:
        An array [..., 2, 6]: the displacement (u, v) for a unit value of each of the end unknowns
        (u1, v1, θ1, u2, v2, θ2).

    >>> print(lj.rod_shape_functions(lj.Section(1.0, 1.0), 1.0, share=0.5)[1, 1:3].round(9))
    [0.5   0.125]
    """
    omega, share = numbers("omega", omega), real_array("share", share)
    broadcast_shape(omega=omega.shape, share=share.shape)
    if is_concrete(share) and ((share < 0) | (share > 1)).any():
        raise InputError("share must lie from 0 to 1")
    return _shapes(_rod(section, length, preload), omega, share)
