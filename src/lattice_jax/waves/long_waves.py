"""The acoustic branches as a series in the wave number (Bordiga et al., section 3.2).

The Bloch matrix is expanded in k along one direction, with the true rod vectors in the phases.
Order by order the cell's deformation is eliminated, which leaves a 2 × 2 series on its translation;
each order of that determinant fixes one more term of ω².
"""

from functools import partial
from math import factorial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lattice_jax.assembly.matrices import end_unknowns, scatter
from lattice_jax.errors import InputError
from lattice_jax.model.lattice import Lattice, member_vectors, require_plane
from lattice_jax.model.unknowns import PLANE
from lattice_jax.paths.follow import state_at
from lattice_jax.paths.state import State, in_own_units
from lattice_jax.runtime.arguments import Numeric, is_concrete, real_scalar
from lattice_jax.runtime.lapack import solver
from lattice_jax.runtime.programs import program
from lattice_jax.solvers.status import checked_result
from lattice_jax.waves.dispersion import checked_count

# Speeds this close count as equal. The higher terms divide by their difference.
_EQUAL_SPEEDS = 1e-9


def _bloch_terms(state: State, normal: Array, top: int) -> Array:
    """[a, b, n, n]: the coefficient of ω^(2a) k^b in the Bloch matrix, for b ≤ top."""

    def taylor(omega2: Array, order: int) -> list[Array]:
        if order == 0:
            return [members.matrices(omega2)]
        terms, slopes = jax.jvp(partial(taylor, order=order - 1), (omega2,), (jnp.ones(()),))
        return [*terms, slopes[-1] / order]

    members = state.members()
    lattice = state.geometry
    lag = (member_vectors(lattice) @ normal)[:, None, None] * (
        PLANE.far_end - PLANE.far_end[:, None]
    )
    phases = jnp.stack([lag**b * (1j**b / factorial(b)) for b in range(top + 1)])
    terms = jnp.stack(taylor(jnp.zeros(()), top // 2))[:, None] * phases
    return scatter(terms, end_unknowns(lattice.topology), PLANE.unknowns * len(lattice.nodes))


def _on_translation(terms: Array, omega2: Array) -> Array:
    """[b, 2, 2]: the series left on the translation, for ω² = Σ omega2[b] k^b."""
    top = terms.shape[1] - 1
    size = terms.shape[-1]
    lower = np.arange(top + 1)[:, None] - np.arange(top + 1)
    times_omega2 = jnp.where(lower >= 0, omega2[lower], 0.0)
    matrix = terms[-1]
    for term in terms[-2::-1]:
        matrix = term + jnp.tensordot(times_omega2, matrix, 1)
    translation = PLANE.rigid_translation(size // PLANE.unknowns).astype(complex)
    relax = solver(terms[0, 0, PLANE.dimension :, PLANE.dimension :])
    motion = [jnp.asarray(translation)]
    reduced = [jnp.zeros((2, 2), complex)]
    for order in range(1, top + 1):
        force = jnp.einsum("hij,hjk->ik", matrix[1 : order + 1], jnp.stack(motion[::-1]))
        motion.append(jnp.pad(-relax(force[PLANE.dimension :]), ((PLANE.dimension, 0), (0, 0))))
        reduced.append(translation.T @ force)
    return jnp.stack(reduced)


@program(2)
def _series(state: State, angle: Array, order: int) -> Array:
    state, units = in_own_units(state)
    top = order + 1
    terms = _bloch_terms(state, jnp.stack([jnp.cos(angle), jnp.sin(angle)]), top)
    mass = -terms[1, 0, :: PLANE.unknowns, :: PLANE.unknowns].sum().real
    speeds2 = jnp.linalg.eigvalsh(_on_translation(terms, jnp.zeros(top + 1))[2].real) / mass

    def branch(speed2: Array) -> Array:
        omega2 = jnp.zeros(top + 1).at[2].set(speed2)
        for power in range(4, top + 1, 2):
            d = _on_translation(terms, omega2)[2 : power + 1]
            determinant = (d[:, 0, 0] * d[::-1, 1, 1] - d[:, 0, 1] * d[::-1, 1, 0]).sum().real
            omega2 = omega2.at[power].set(determinant / (mass * jnp.trace(d[0]).real))
        # The square root of the series, negative for an unstable wave.
        ratio = omega2[2::2] / speed2
        speed = jnp.sign(speed2) * jnp.sqrt(jnp.abs(speed2))
        root = [jnp.ones(())]
        for j in range(1, len(ratio)):
            root.append((ratio[j] - sum(root[i] * root[j - i] for i in range(1, j))) / 2)
        return speed * jnp.stack(root)

    series = jax.vmap(branch)(speeds2)
    is_simple = speeds2[1] - speeds2[0] > _EQUAL_SPEEDS * jnp.abs(speeds2[1])
    series = jnp.where(is_simple | (np.arange(top // 2) == 0), series, jnp.nan)
    return series * units.frequency * units.length ** np.arange(1, top, 2)


def long_wave_series(
    lattice: Lattice, direction_deg: Numeric, order: int = 3, load: Numeric = 1.0
) -> Array:
    """The two acoustic branches of a plane lattice, as a series in the wave number.

    The series is ω = c₀ k + c₁ k³ + c₂ k⁵ + ..., since even powers vanish. The equivalent continuum
    is valid while c₁ k² is small beside c₀.

    Args:
        lattice: The unit cell, with its load.
        direction_deg: The direction of the wave vector, in degrees from x.
        order: The highest power of k: 1, 3, 5 or 7.
        load: The load multiplier at which the lattice is analysed.

    Returns:
        The coefficients c[branch, j], for the slow and then the fast branch.

    >>> print(lj.long_wave_series(lj.rhombic_grid(), 0.0, load=0.0)[:, 0].round(4))
    [0.1732 0.7071]
    """
    if np.ndim(order) or order not in (1, 3, 5, 7):
        raise InputError(f"order must be 1, 3, 5 or 7, not {order!r}")
    angle = real_scalar("direction_deg", direction_deg) * (np.pi / 180)
    state, status = state_at(lattice, load)
    require_plane(lattice, "long_wave_series")
    checked_count(lattice, 2)
    series = checked_result(_series(state, angle, order), status, "the long-wave series")
    if is_concrete(series) and not np.isfinite(series).all():
        raise InputError(
            f"there is no such series along {direction_deg}°: the two speeds are equal there, or "
            "one is zero"
        )
    return series
