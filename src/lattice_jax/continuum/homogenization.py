"""Homogenization: the prestressed continuum that is equivalent to the lattice for long waves.

Its tensor is the energy of a mean gradient once the cell has relaxed periodically. That equals the
k² term of the Bloch matrix, from which Bordiga et al. identify it.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from lattice_jax.assembly.matrices import (
    gradient_matrix,
    relaxed_tensor,
    relaxed_under_gradient,
    voigt_stiffness,
)
from lattice_jax.continuum.acoustic import has_definite_acoustic_tensor
from lattice_jax.errors import InputError
from lattice_jax.model.lattice import Lattice, cell_volume, density, require_plane
from lattice_jax.model.unknowns import PLANE
from lattice_jax.paths.follow import state_at
from lattice_jax.paths.state import FrozenState, State, in_own_units
from lattice_jax.paths.validation import dimension_of, validate_lattice
from lattice_jax.runtime.arguments import (
    Numbers,
    Numeric,
    is_concrete,
    namespace,
    real_array,
    shaped,
    unit_vectors,
)
from lattice_jax.runtime.lapack import cholesky, solve
from lattice_jax.runtime.programs import program
from lattice_jax.solvers.status import checked_result, not_nan, warn, worst_status


class Continuum(NamedTuple):
    """The prestressed elastic continuum that is equivalent to a lattice.

    Attributes:
        tensor: The incremental moduli: `tensor[i, j, k, l]` is the increment of nominal stress S_ij
            for a unit du_k/dx_l.
        prestress: The mean stress, [axis, axis].
        density: The mass per area, or in space per volume.
        cell_is_stable: False past the first cell-periodic bifurcation, where the tensor has no
            physical meaning.
    """

    tensor: Float[Array, "axis axis axis axis"]
    prestress: Float[Array, "axis axis"]
    density: Float[Array, ""]
    cell_is_stable: Numbers | bool = True


class Moduli(NamedTuple):
    """The engineering constants of an unloaded plane lattice. Moduli are forces per length.

    Attributes:
        young_x: Young's modulus along x.
        young_y: That along y.
        shear_modulus: The shear modulus.
        bulk_modulus: The pressure over the loss of area that it causes.
        poisson_xy: The contraction along y over the extension along x, for a stress along x.
        poisson_yx: The same with x and y exchanged.
    """

    young_x: Array
    young_y: Array
    shear_modulus: Array
    bulk_modulus: Array
    poisson_xy: Array
    poisson_yx: Array


class SpaceModuli(NamedTuple):
    """The engineering constants of an unloaded space lattice. Moduli are forces per area.

    Attributes:
        young_x: Young's modulus along x. `young_y` and `young_z` are those along y and z.
        shear_xy: The shear modulus in the xy plane. `shear_yz` and `shear_xz` are the others.
        shear_modulus: The same as `shear_xy`.
        bulk_modulus: The pressure over the loss of volume that it causes.
        poisson_xy: The contraction along y over the extension along x, for a stress along x. The
            other five ratios are named likewise.
    """

    young_x: Array
    young_y: Array
    young_z: Array
    shear_yz: Array
    shear_xz: Array
    shear_xy: Array
    shear_modulus: Array
    bulk_modulus: Array
    poisson_xy: Array
    poisson_yx: Array
    poisson_xz: Array
    poisson_zx: Array
    poisson_yz: Array
    poisson_zy: Array


def stable_tensor(state: State) -> Array:
    """The tensor below the first cell-periodic bifurcation; NaN beyond."""
    return relaxed_under_gradient(state.framework, state.stiffness(periodic=True))[0]


def unloaded_tensor(lattice: Lattice) -> Array:
    """The tensor at rest, which is the same in the frozen and the deforming model."""
    return stable_tensor(FrozenState(lattice, 0.0, past_clamped=False))


@program()
def continuum_of(state: State) -> Continuum:
    space = state.lattice.space
    scaled, units = in_own_units(state)
    matrix = gradient_matrix(scaled.geometry, scaled.stiffness(periodic=True))
    inner = matrix[: -space.gradient, : -space.gradient]
    coupling = matrix[: -space.gradient, -space.gradient :]
    relaxed = jnp.concatenate([-solve(inner, coupling), jnp.eye(space.gradient)])
    tensor = (
        relaxed_tensor(scaled.geometry, matrix, relaxed)
        * units.force
        / units.length ** (space.dimension - 1)
    )
    definite = jnp.isfinite(cholesky(inner)).all()
    shrinkage = cell_volume(state.lattice) / cell_volume(state.geometry)
    return Continuum(
        tensor,
        state.prestress(),
        density(state.lattice) * shrinkage,
        definite & scaled.rods_are_stable(),
    )


def continuum_at(lattice: Lattice, load: Numeric) -> Continuum:
    """`homogenize` without its warning, for callers that look at `cell_is_stable`."""
    state, status = state_at(lattice, load)
    continuum = continuum_of(state)
    return checked_result(
        continuum, worst_status(status, not_nan(continuum.tensor)), "homogenization"
    )


def homogenize(lattice: Lattice, load: Numeric = 1.0) -> Continuum:
    """The continuum that is equivalent to the lattice for long waves.

    Its energy under a mean gradient is that of the cell, once the cell has relaxed with its own
    period.

    Args:
        lattice: The unit cell, with its load.
        load: The load multiplier at which the lattice is analysed.

    Returns:
        The `Continuum`.

    >>> print(lj.homogenize(lj.rhombic_grid(), load=2.0).prestress.diagonal().round(9))
    [-0.02 -0.02]
    """
    continuum = continuum_at(lattice, load)
    if is_concrete(continuum) and not continuum.cell_is_stable:
        warn(
            f"at load {float(load):g} the cell has already buckled with its own period, so the "
            "equivalent continuum has no physical meaning"
        )
    return continuum


def acoustic(tensor: Numbers, angle: Numbers) -> Array:
    """A_ik = C_ijkl n_j n_l for normals at `angle` radians."""
    xp = namespace(tensor, angle)
    return acoustic_along(tensor, xp.stack([xp.cos(angle), xp.sin(angle)], axis=-1))


def acoustic_along(tensor: Numbers, normal: Numbers) -> Array:
    xp = namespace(tensor, normal)
    dyad = normal[..., None, :, None, None] * normal[..., None, None, None, :]
    return (xp.asarray(tensor) * dyad).sum(axis=(-3, -1))


def acoustic_tensor(
    lattice: Lattice,
    normal_deg: ArrayLike | None = None,
    load: Numeric = 1.0,
    *,
    normal: ArrayLike | None = None,
) -> Float[Array, "*n axis axis"]:
    """The acoustic tensor A_ik = C_ijkl n_j n_l of the equivalent continuum.

    Its eigenvalues, divided by the density, are the squared speeds of long waves.

    Args:
        lattice: The unit cell, with its load.
        normal_deg: The angles of the normals n from x, in degrees. For plane cells only.
        load: The load multiplier at which the lattice is analysed.
        normal: In place of `normal_deg`, the normals as vectors [..., axis] of any length.

    Returns:
        An array [..., axis, axis].

    >>> print(lj.acoustic_tensor(lj.rhombic_grid(), 0.0, load=0.0).diagonal().round(9))
    [1.   0.06]
    """
    if (normal is None) == (normal_deg is None):
        raise InputError("give either normal_deg or normal")
    if normal is not None:
        unit = unit_vectors("normal", normal, dimension_of(lattice))
        return jnp.asarray(acoustic_along(homogenize(lattice, load).tensor, unit))
    require_plane(lattice, "normal_deg, unlike normal,")
    angle = real_array("normal_deg", normal_deg) * (np.pi / 180)
    return jnp.asarray(acoustic(homogenize(lattice, load).tensor, angle))


@program()
def _moduli(lattice: Lattice) -> Moduli | SpaceModuli:
    space = lattice.space
    s = solve(voigt_stiffness(unloaded_tensor(lattice)), jnp.eye(space.strains))
    bulk = 1 / s[: space.dimension, : space.dimension].sum()
    moduli = 1 / jnp.diag(s)
    pairs = lattice.space.shears[::-1]
    ratios = (-s[b, a] * moduli[a] for i, j in pairs for a, b in ((i, j), (j, i)))
    if lattice.space is PLANE:
        return Moduli._make([*moduli, bulk, *ratios])
    return SpaceModuli._make([*moduli, moduli[-1], bulk, *ratios])


def engineering_moduli(lattice: Lattice) -> Moduli | SpaceModuli:
    """Young's, shear and bulk moduli and Poisson's ratios of the unloaded lattice.

    Args:
        lattice: The unit cell. Its load is ignored.

    Returns:
        `Moduli` for a plane cell, and `SpaceModuli` for a space cell.

    >>> print(f"{lj.engineering_moduli(lj.rhombic_grid()).shear_modulus:.4f}")  # 6 B / l³
    0.0600
    """
    status, moduli = validate_lattice(lattice), _moduli(lattice)
    return checked_result(moduli, worst_status(status, not_nan(moduli)), "homogenization")


def checked_tensor(continuum: Continuum) -> Array:
    if not hasattr(continuum, "tensor"):
        raise InputError(f"expected a Continuum, not {type(continuum).__name__}")
    return shaped("tensor", continuum.tensor, *[3 if np.size(continuum.tensor) == 81 else 2] * 4)


def is_strongly_elliptic(continuum: Continuum) -> Array:
    """Whether the acoustic tensor is positive definite, beyond rounding, for every normal.

    Args:
        continuum: The equivalent continuum, from `homogenize`.

    Returns:
        A boolean scalar.

    >>> [bool(lj.is_strongly_elliptic(lj.homogenize(lj.rhombic_grid(), x))) for x in (5.0, 6.0)]
    [True, False]
    """
    return has_definite_acoustic_tensor(checked_tensor(continuum))
