"""One exact rod on its own, in its own axes: unknowns (u1, v1, θ1, u2, v2, θ2)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lattice_jax.assembly.null_vectors import shape_matrix
from lattice_jax.elements.exact_rod import Rods, dynamic_stiffness
from lattice_jax.elements.straight import member_matrices
from lattice_jax.model.materials import Section, require_positive
from lattice_jax.runtime.arguments import real_array, real_scalar


class RodMatrices(NamedTuple):
    """K(ω), M(ω) and K - ω²M, each [..., 6, 6]."""

    stiffness: Array
    mass: Array
    dynamic: Array


def _rod(section: Section, length: Any, preload: Any) -> Rods:
    require_positive(length=length, axial=section.axial, bending=section.bending, mass=section.mass)
    numbers = zip(Rods._fields, (length, *section, preload), strict=True)
    return Rods(*(real_scalar(name, value) for name, value in numbers))


@jax.jit
def _matrices(rod: Rods, omega: Array) -> RodMatrices:
    def dynamic(omega2: Array) -> Array:
        return member_matrices(dynamic_stiffness(rod, omega2)[0], jnp.ones(()), jnp.zeros(()))

    omega2 = (1.0 * omega) ** 2
    matrix, mass = jax.jvp(dynamic, (omega2,), (-jnp.ones_like(omega2),))
    return RodMatrices(matrix + omega2[..., None, None] * mass, mass, matrix)


def rod_matrices(
    section: Section, length: Any, preload: Any = 0.0, omega: Any = 0.0
) -> RodMatrices:
    """The exact matrices of a prestressed Rayleigh rod, at real or complex frequencies `omega`."""
    return _matrices(_rod(section, length, preload), jnp.asarray(omega))


@jax.jit
def _shapes(rod: Rods, omega: Array, share: Array) -> Array:
    return shape_matrix(rod, (1.0 * omega) ** 2, share, jnp.ones(()), jnp.zeros(()))


def rod_shape_functions(
    section: Section, length: Any, share: Any, preload: Any = 0.0, omega: Any = 0.0
) -> Array:
    """[..., 2, 6]: (u, v) per end unknown, at each `share` of the length from 0 to 1."""
    return _shapes(_rod(section, length, preload), jnp.asarray(omega), real_array("share", share))
