"""Slowness contours: the wave vectors of all waves of one frequency."""

from typing import Any, NamedTuple

import jax
import numpy as np
from contourpy import contour_generator
from jax import Array

from lattice_jax.assembly.bloch import wrap
from lattice_jax.assembly.root_counts import count_roots, lanes_per_block, phase_table
from lattice_jax.continuum.homogenization import acoustic, continuum_of
from lattice_jax.model.lattice import Lattice, require_plane
from lattice_jax.paths.follow import known_state
from lattice_jax.paths.shapes import present_cell
from lattice_jax.paths.state import State, in_own_units
from lattice_jax.runtime.arguments import Numeric
from lattice_jax.runtime.chunks import map_chunks
from lattice_jax.runtime.programs import program
from lattice_jax.solvers.status import checked_result, not_nan, worst_status
from lattice_jax.waves.brillouin import wave_vector
from lattice_jax.waves.dispersion import checked_frequency


class Slowness(NamedTuple):
    """The wave vectors of all waves of one frequency, as curves [point, 2] of Cartesian k.

    Attributes:
        omega: The angular frequency. Divide k by it for the slowness itself.
        lattice: The curves of the lattice.
        continuum: Those of its continuum. They are NaN in directions in which a branch is unstable.
    """

    omega: float
    lattice: list[np.ndarray]
    continuum: list[np.ndarray]


@program()
def _counts(state: State, omega: Array, eta: Array) -> tuple[tuple[Array, Array], Array]:
    state, units = in_own_units(state)
    omega2 = (omega / units.frequency) ** 2
    topology = state.lattice.topology
    members = state.members()
    count_terms = members.count_terms(omega2)(omega2[None])

    def count(eta: Array) -> tuple[Array, Array]:
        return count_roots(topology, count_terms, phase_table(topology, eta))

    return map_chunks(count, (wrap(eta),), lanes_per_block(topology)), members.resolution(omega2)


def slowness_contours(lattice: Lattice, omega: Numeric, load: Numeric = 1.0) -> Slowness:
    """The slowness (isofrequency) contours of a plane lattice and of its continuum.

    They are interpolated on a polar grid, between points at which the number of bands below `omega`
    differs.

    Args:
        lattice: The unit cell, with its load.
        omega: The angular frequency. At zero, the contours enclose the unstable waves.
        load: The load multiplier at which the lattice is analysed.

    Returns:
        The `Slowness` contours.

    >>> contours = lj.slowness_contours(lj.rhombic_grid(), omega=0.01, load=0.0)
    >>> print(f"{contours.continuum[1][0, 0]:.5f}")  # ω / c of the fast wave along x
    0.01414
    """
    omega = checked_frequency(omega, 0.0)[0]
    state = known_state(lattice, load, "slowness_contours")
    require_plane(lattice, "slowness_contours")
    lattice = present_cell(state)
    fineness = int(np.clip(2400 / len(lattice.nodes) ** 1.2, 45, 360))
    angle = np.linspace(0, np.pi, 2 * fineness + 1)
    normal = np.column_stack([np.cos(angle), np.sin(angle)])
    continuum = jax.device_get(continuum_of(state))
    speeds2 = np.linalg.eigvalsh(acoustic(continuum.tensor, angle)).T / continuum.density
    wavenumber = omega / np.sqrt(np.where(speeds2 > 0, speeds2, np.nan))
    branches = [np.concatenate([k[:, None] * normal, -k[:, None] * normal]) for k in wavenumber]
    farthest = (
        1.02 * np.linalg.norm(wave_vector(lattice, [[np.pi, np.pi], [np.pi, -np.pi]]), axis=1).max()
    )
    # Even steps far out and geometric ones near the origin, where a low frequency's contours lie.
    core = min(np.nan_to_num(wavenumber, nan=np.inf).min() or np.inf, farthest) / 2
    radius = core * np.sinh(np.linspace(0.01, 1, fineness) * np.arcsinh(farthest / core))
    k = radius[:, None, None] * normal
    eta = k @ np.asarray(lattice.basis).T
    found, status = _counts(state, omega, eta.reshape(-1, 2))
    checked_result(found, worst_status(status, not_nan(found)), "the count of waves")
    below, size = (np.asarray(x).reshape(k.shape[:2]) for x in found)
    size = np.exp(np.clip(size - np.median(size), -300, 300))
    # Points farther out only repeat the zone.
    size[np.abs(eta).max(axis=-1) > 1.02 * np.pi] = np.nan
    curves: list[np.ndarray] = []
    for band in range(int(below.min()), int(below.max())):
        lines: Any = contour_generator(
            k[..., 0], k[..., 1], np.where(below > band, size, -size)
        ).lines(0.0)
        curves += [sign * line for line in lines for sign in (1, -1)]
    return Slowness(
        float(omega), curves, branches if omega > 0 and continuum.cell_is_stable else []
    )
