"""A source's field in the lattice beside that in its continuum, and what can be read from them."""

from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import map_coordinates

from lattice_jax.continuum.homogenization import continuum_of, is_strongly_elliptic
from lattice_jax.errors import InputError
from lattice_jax.model.geometry import cell_size
from lattice_jax.model.lattice import Lattice, on_host
from lattice_jax.model.unknowns import PLANE
from lattice_jax.paths.follow import known_state, state_at
from lattice_jax.paths.shapes import cell_at, present_cell
from lattice_jax.response.green import continuum_response
from lattice_jax.response.infinite import ACCEPTED_ERROR, forced_response
from lattice_jax.response.patch import patch_response, window_cells
from lattice_jax.response.sources import Source, as_source
from lattice_jax.runtime.arguments import Numeric
from lattice_jax.waves.brillouin import wave_vector

NEAR_FIELD = 10  # The comparison leaves out this many cell sizes around the source.


class ResponseMaps(NamedTuple):
    """The field of a source in a lattice, and in its equivalent continuum.

    Attributes:
        lattice: The unit cell.
        source: The `Source`.
        omega: The complex frequency, with the damping included.
        load: The load multiplier.
        cells: The cells of the window, [n1, n2, 2].
        positions: The position of each cell's first node, [n1, n2, 2].
        displacement: The lattice's motion (u1, u2, rotation), [n1, n2, node, 3].
        continuum: The continuum's displacement at the `positions`. It is None if the continuum has
            lost ellipticity.
        difference: ‖lattice - continuum‖ / ‖lattice‖ at the first nodes, away from the source; or
            NaN.
        error: The estimated error of `displacement`, relative to its greatest value.
    """

    lattice: Lattice
    source: Source
    omega: complex
    load: float
    cells: np.ndarray
    positions: np.ndarray
    displacement: np.ndarray
    continuum: np.ndarray | None
    difference: float
    error: float

    @property
    def geometry(self) -> Lattice:
        """The cell as it is at this load."""
        return cell_at(self.lattice, self.load)


def point_loads(lattice: Lattice, source: Source) -> tuple[np.ndarray, np.ndarray]:
    """Positions and vectors of a source's forces."""
    which, node = np.nonzero(np.any(source.force[..., : PLANE.dimension], axis=-1))
    host = on_host(lattice)
    return host.nodes[node] + source.cells[which] @ host.basis, source.force[
        which, node, : PLANE.dimension
    ]


def response_maps(
    lattice: Lattice,
    force: Source | ArrayLike,
    window: Numeric = 101,
    omega: float = 0.0,
    damping: float = 0.0,
    load: float = 1.0,
    *,
    patch: bool = False,
) -> ResponseMaps:
    """The field of a source in a plane lattice and in its continuum, for comparing the two.

    Args:
        lattice: The unit cell, with its load.
        force: A `Source`, or forces [node, 3] on the cell at the origin. Moments are not allowed.
        window: The number of cells along each side of the window, or a pair of such numbers.
        omega: The angular frequency.
        damping: The damping ratio d, which turns ω into ω (1 + i d).
        load: The load multiplier at which the lattice is analysed.
        patch: Whether to clamp the lattice outside the window. By default it is infinite.

    Returns:
        The `ResponseMaps`.

    >>> grid = lj.rhombic_grid()
    >>> maps = lj.response_maps(grid, lj.dipole(grid), 41, load=5.3)
    >>> maps.displacement.shape, maps.continuum.shape
    ((41, 41, 3, 3), (41, 41, 2))
    """
    state = known_state(lattice, load, "response_maps")
    source = as_source(lattice, force)
    cells = window_cells(window)
    host = present_cell(state)
    if np.any(source.force[..., PLANE.dimension :]) or not np.any(source.force):
        raise InputError(
            "the comparison needs forces, and no moments: the continuum has no rotations"
        )
    if patch:
        _, moved, error = patch_response(lattice, source, window, omega, damping, load)
    else:
        moved, error = jax.device_get(forced_response(lattice, source, cells, omega, damping, load))
    positions = host.nodes[0] + cells @ host.basis
    continuum = continuum_of(state)
    field = None
    difference = np.nan
    if continuum.cell_is_stable and is_strongly_elliptic(continuum):
        where, forces = point_loads(host, source)
        field = np.asarray(
            continuum_response(
                continuum, positions, where, forces, omega, damping, tolerance=ACCEPTED_ERROR
            )
        )
        near = min(NEAR_FIELD, min(cells.shape[:2]) / 4) * cell_size(np.asarray(host.basis))
        far = np.linalg.norm(positions[..., None, :] - where, axis=-1).min(axis=-1) > near
        joints = moved[far][:, 0, : PLANE.dimension]
        difference = (
            float(np.linalg.norm(joints - field[far]) / np.linalg.norm(joints))
            if far.any()
            else np.nan
        )
    frequency = omega * (1 + 1j * damping)
    return ResponseMaps(
        lattice, source, frequency, load, cells, positions, moved, field, difference, float(error)
    )


def spectrum(maps: ResponseMaps) -> tuple[np.ndarray, np.ndarray]:
    """The spatial Fourier transform of a response.

    A Hann window keeps the edges of the map from streaking it.

    Args:
        maps: The result of `response_maps`.

    Returns:
        The wave vectors `eta` [n1, n2, 2], and the size [n1, n2] of the transform of all the nodes'
        displacements.

    >>> grid = lj.rhombic_grid()
    >>> maps = lj.response_maps(grid, lj.dipole(grid), 41, load=5.3)
    >>> lj.spectrum(maps)[1].shape
    (256, 256)
    """
    shape = maps.cells.shape[:2]
    taper = np.outer(*(np.hanning(n + 2)[1:-1] for n in shape))
    padded = [max(2 * n, 256) for n in shape]
    power = np.zeros(padded)
    for field in np.moveaxis(maps.displacement[..., : PLANE.dimension].reshape(*shape, -1), -1, 0):
        power += np.abs(np.fft.fft2(taper * field, padded)) ** 2
    axes = (2 * np.pi * np.fft.fftshift(np.fft.fftfreq(n)) for n in padded)
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1), np.sqrt(np.fft.fftshift(power))


def measured_normals(maps: ResponseMaps) -> list[float]:
    """The normals of the shear bands that a response shows.

    They are the directions in which the long-wave part of its Fourier transform peaks.

    Args:
        maps: The result of `response_maps`.

    Returns:
        The angles in degrees, with the strongest band first.

    >>> grid = lj.rhombic_grid(60, 7, 15)
    >>> maps = lj.response_maps(grid, lj.dipole(grid), 41, load=2.03)  # too small to show 151.4
    >>> [round(angle) for angle in lj.measured_normals(maps)]
    [148]
    """
    eta, size = spectrum(maps)
    geometry = maps.geometry
    basis = np.asarray(geometry.basis)
    angle = np.radians(np.arange(0, 180, 0.05))
    longest = np.linalg.norm(wave_vector(geometry, np.eye(2)), axis=1).min()
    radius = np.linspace(0.05, 0.6, 120)[:, None] * longest
    rays = radius[..., None] * np.column_stack([np.cos(angle), np.sin(angle)]) @ basis.T
    power = np.zeros(len(angle))
    for sign in (1, -1):
        index = (sign * rays - eta[0, 0]) / (eta[1, 1] - eta[0, 0])
        power += (
            map_coordinates(size, np.moveaxis(index, -1, 0), mode="grid-wrap") ** 2 * radius**2
        ).sum(axis=0)
    around = np.max([np.roll(power, shift) for shift in range(-100, 101)], axis=0)
    peaks = np.flatnonzero((power == around) & (power > 5 * np.median(power)))
    return np.degrees(angle[peaks[np.argsort(-power[peaks])]]).round(2).tolist()


def rods_near_source(
    maps: ResponseMaps, reach: int = 3, points: int = 13
) -> tuple[np.ndarray, np.ndarray]:
    """Cells [cell, 2] around the origin, and their rods' displacements [cell, rod, point, 2]."""
    topology = maps.lattice.topology
    links = topology.links[: len(topology.rods)]
    shape = np.array(maps.cells.shape[:2])
    index = np.argwhere(np.abs(maps.cells).max(axis=-1) <= reach)
    far = index[:, None] + links[:, 2:]
    complete = ((far >= 0) & (far < shape)).all(axis=(1, 2))
    index, far = index[complete], far[complete]
    starts = maps.displacement[index[:, :1], index[:, 1:], links[:, 0]]
    ends = np.concatenate(
        [starts, maps.displacement[far[..., 0], far[..., 1], links[:, 1]]], axis=-1
    )
    rod, share = np.meshgrid(np.arange(len(links)), np.linspace(0, 1, points), indexing="ij")
    shapes = jax.jit(lambda state, omega2, ends: state.members().along(omega2, ends, rod, share))
    moved = shapes(state_at(maps.lattice, maps.load)[0], maps.omega**2, ends)
    return index + maps.cells[0, 0], np.asarray(moved)
