"""The equivalent prestressed continuum: the k² term of the Bloch matrix for long waves."""

import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lattice_jax.assembly.matrices import gradient_matrix, static_matrices
from lattice_jax.elements.straight import clamped_loads
from lattice_jax.errors import LatticeWarning
from lattice_jax.model.lattice import (
    Lattice,
    cell_area,
    density,
    is_physical,
    member_vectors,
    nondimensional,
    rod_lengths,
)
from lattice_jax.runtime.arguments import (
    is_concrete,
    namespace,
    raise_if_nan,
    real_array,
    real_scalar,
    require_float64,
)
from lattice_jax.solvers.concave import relaxation

# Rows: du_i/dx_j flattened. Columns: the strains e11, e22 and 2 e12.
VOIGT = np.array([[1.0, 0, 0], [0, 0, 0.5], [0, 0, 0.5], [0, 1.0, 0]])


class Continuum(NamedTuple):
    """`tensor[i, j, k, l]` is the increment of nominal stress S_ij per unit du_k/dx_l.

    `cell_is_stable` is false past the first cell-periodic bifurcation, where the tensor is only a
    formal continuation.
    """

    tensor: Float[Array, "2 2 2 2"]
    prestress: Float[Array, "2 2"]
    density: Float[Array, ""]
    cell_is_stable: Any = True


class Moduli(NamedTuple):
    """Plane moduli of the unloaded lattice, as force per length. Stress along x gives a strain
    along y of -`poisson_xy` times that along x."""

    young_x: Array
    young_y: Array
    shear_modulus: Array
    bulk_modulus: Array
    poisson_xy: Array
    poisson_yx: Array


def relaxed_tensor(lattice: Lattice, matrix: Array, relaxed: Array) -> Array:
    return (relaxed.T @ matrix @ relaxed / cell_area(lattice)).reshape(
        *matrix.shape[:-2], 2, 2, 2, 2
    )


def stable_tensor(lattice: Lattice, load: Array | float) -> Array:
    """The tensor below the first cell-periodic bifurcation; NaN beyond."""
    matrices = static_matrices(lattice, jnp.asarray(load), periodic=True, past_clamped=False)
    matrix = gradient_matrix(lattice, matrices)
    return relaxed_tensor(lattice, matrix, relaxation(matrix, len(matrix) - 4))


def mean_stress(lattice: Lattice) -> Array:
    """The mean stress that the rods' axial forces carry."""
    vectors = member_vectors(lattice)[: len(lattice.preload)]
    return (vectors.T * lattice.preload / rod_lengths(lattice)) @ vectors / cell_area(lattice)


@jax.jit
def continuum_at(lattice: Lattice, load: Array) -> Continuum:
    scaled, units = nondimensional(lattice)
    matrix = gradient_matrix(scaled, static_matrices(scaled, load, periodic=True))
    inner, coupling = matrix[:-4, :-4], matrix[:-4, -4:]
    relaxed = jnp.concatenate([-jnp.linalg.solve(inner, coupling), jnp.eye(4)])
    tensor = relaxed_tensor(scaled, matrix, relaxed) * (units.force / units.length)
    definite = jnp.isfinite(jnp.linalg.cholesky(jax.lax.stop_gradient(inner))).all()
    unbuckled = clamped_loads(scaled.replace(preload=load * scaled.preload)).min() > 1
    tensor = jnp.where(is_physical(lattice), tensor, jnp.nan)
    return Continuum(tensor, load * mean_stress(lattice), density(lattice), definite & unbuckled)


def homogenize(lattice: Lattice, load: Any = 1.0) -> Continuum:
    """The continuum equivalent to the lattice with its preloads scaled by `load`."""
    continuum = continuum_at(lattice, real_scalar("load", load))
    raise_if_nan(continuum.tensor, "homogenization")
    if is_concrete(continuum) and not continuum.cell_is_stable:
        warnings.warn(
            f"at load {float(load):g} the cell has already buckled with its own period, so the "
            "equivalent continuum has no physical meaning",
            LatticeWarning,
            stacklevel=2,
        )
    return continuum


def acoustic(tensor: Any, angle: Any) -> Any:
    """A_ik = C_ijkl n_j n_l for normals at `angle` radians."""
    xp = namespace(tensor, angle)
    normal = xp.stack([xp.cos(angle), xp.sin(angle)], axis=-1)
    dyad = normal[..., None, :, None, None] * normal[..., None, None, None, :]
    return (xp.asarray(tensor) * dyad).sum(axis=(-3, -1))


def acoustic_tensor(lattice: Lattice, normal_deg: Any, load: Any = 1.0) -> Float[Array, "*n 2 2"]:
    """The acoustic tensor for each normal. Its eigenvalues over the density are squared speeds."""
    angle = real_array("normal_deg", normal_deg) * (np.pi / 180)
    return jnp.asarray(acoustic(homogenize(lattice, load).tensor, angle))


def voigt_stiffness(tensor: Array) -> Array:
    return VOIGT.T @ tensor.reshape(4, 4) @ VOIGT


@jax.jit
def _moduli(lattice: Lattice) -> Moduli:
    s = jnp.linalg.inv(voigt_stiffness(stable_tensor(lattice, 0.0)))
    bulk = 1 / s[:2, :2].sum()
    return Moduli(
        1 / s[0, 0], 1 / s[1, 1], 1 / s[2, 2], bulk, -s[1, 0] / s[0, 0], -s[0, 1] / s[1, 1]
    )


def engineering_moduli(lattice: Lattice) -> Moduli:
    """Young's, shear and bulk moduli and Poisson's ratios of the unloaded lattice."""
    require_float64()
    moduli = _moduli(lattice)
    raise_if_nan(moduli, "homogenization")
    return moduli
