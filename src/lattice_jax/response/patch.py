"""A finite patch of exact rods with clamped edges, by SciPy's sparse solver.

It has a response at and past buckling too, where the infinite lattice has none that decays.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import splu

from lattice_jax.errors import InputError
from lattice_jax.model.lattice import Lattice, Topology
from lattice_jax.model.units import Units
from lattice_jax.model.unknowns import PLANE
from lattice_jax.paths.follow import known_state
from lattice_jax.paths.state import State, in_own_units
from lattice_jax.response.sources import Source, as_source
from lattice_jax.runtime.arguments import Numeric, is_concrete, whole_number
from lattice_jax.runtime.memory import check_output
from lattice_jax.runtime.programs import program
from lattice_jax.solvers.status import Status, checked_result, fail_unless
from lattice_jax.solvers.tolerances import MOST_ROUNDING
from lattice_jax.waves.dispersion import checked_frequency

# A diagonal pivot is accepted down to this share of its column. More pivoting would spoil the
# ordering.
_LEAST_PIVOT = 1e-6


class Patch(NamedTuple):
    """The response of a clamped patch.

    Attributes:
        cells: Its cells, [n1, n2, 2].
        displacement: The motion (u1, u2, rotation) of their nodes, [n1, n2, node, 3].
        error: The relative size of the last correction of iterative refinement.
    """

    cells: np.ndarray
    displacement: np.ndarray
    error: float


def window_cells(size: Numeric) -> np.ndarray:
    """[n1, n2, 2]: a block of cells around (0, 0); `size` is n or (n1, n2)."""
    if np.shape(size) not in ((), (1,), (PLANE.dimension,)):
        raise InputError(f"the window must be one whole number or two, not {size!r}")
    sizes = [whole_number("the window", n, 1, 4001) for n in np.broadcast_to(size, 2).tolist()]
    return np.stack(np.meshgrid(*(np.arange(n) - n // 2 for n in sizes), indexing="ij"), axis=-1)


def _dissection(topology: Topology, n1: int, n2: int) -> np.ndarray:
    """Each node's rank [n1, n2, node] in a nested dissection (George 1973), for sparse factors."""
    # For each axis: how far the members reach, and the nodes at which those that cross a cut end.
    cuts = []
    for reach in topology.cell.T:
        ends = np.where(reach > 0, topology.end, topology.start)[reach != 0]
        cuts.append((np.abs(reach).max(), np.isin(np.arange(len(topology.names)), ends)))
    place = np.full((n1, n2, len(topology.names)), -1)
    left = place.size

    def take(block: np.ndarray, nodes: Any) -> None:
        nonlocal left
        free = (block < 0) & nodes
        left -= free.sum()
        block[free] = left + np.arange(free.sum())

    def dissect(block: np.ndarray) -> None:
        axis = int(block.shape[1] > block.shape[0])
        if block.shape[axis] <= 2:
            return take(block, True)
        low, high = np.split(block, [block.shape[axis] // 2], axis=axis)
        take(np.split(high, [cuts[axis][0]], axis=axis)[0], cuts[axis][1])
        dissect(high)
        return dissect(low)

    dissect(place)
    return place


@program()
def _scaled_matrices(state: State, omega: Array) -> tuple[Array, Units, Array]:
    state, units = in_own_units(state)
    members = state.members()
    omega2 = (omega / units.frequency) ** 2
    return members.matrices(omega2), units, members.resolution(jnp.abs(omega2))


def _assemble(topology: Topology, matrices: np.ndarray, place: np.ndarray) -> sparse.csc_array:
    reach = int(np.abs(topology.cell).max())
    size = PLANE.unknowns * place.size
    # Nodes outside the patch are clamped, and the members that lead to them are kept.
    padded = np.pad(place, [(2 * reach, 2 * reach)] * 2 + [(0, 0)], constant_values=-1)
    i, j = np.mgrid[reach : len(padded) - reach, reach : padded.shape[1] - reach].reshape(2, -1)
    total = sparse.csc_array((size, size), dtype=matrices.dtype)
    for (start, end, c1, c2), matrix in zip(topology.links, matrices, strict=True):
        ends = PLANE.unknowns_of(
            np.column_stack([padded[i, j, start], padded[i + c1, j + c2, end]])
        ).reshape(len(i), -1)
        a, b = np.nonzero(matrix)
        kept = (ends[:, a] >= 0) & (ends[:, b] >= 0)
        values = np.broadcast_to(matrix[a, b], kept.shape)[kept]
        total += sparse.csc_array(
            (values, (ends[:, a][kept], ends[:, b][kept])), shape=(size, size)
        )
    return total


def patch_response(
    lattice: Lattice,
    force: Source | ArrayLike,
    size: Any,
    omega: Numeric = 0.0,
    damping: Numeric = 0.0,
    load: Numeric = 1.0,
) -> Patch:
    """The response of a finite patch of a plane lattice, with all nodes outside it clamped.

    Unlike the infinite lattice, a patch has a response at and past buckling, and its static forces
    need not balance. This function cannot be traced.

    Args:
        lattice: The unit cell, with its load.
        force: Forces and moments [node, 3] on the cell at the origin, or a `Source`.
        size: The number of cells along each side, or a pair of such numbers. The patch is centred
            on the origin.
        omega: The angular frequency.
        damping: The damping ratio d, which turns ω into ω (1 + i d).
        load: The load multiplier at which the lattice is analysed.

    Returns:
        The `Patch`.

    >>> grid = lj.rhombic_grid()
    >>> lj.patch_response(grid, lj.point_force(grid), size=9).displacement.shape
    (9, 9, 3, 3)
    """
    if not is_concrete(lattice, force, omega, damping, load):
        raise InputError("patch_response runs in SciPy and cannot be traced; use lattice_response")
    state = known_state(lattice, load, "patch_response")
    source = as_source(lattice, force)
    cells = window_cells(size)
    topology = lattice.topology
    omega, damping = checked_frequency(omega, damping)
    at = source.cells - cells[0, 0]
    if (at < 0).any() or (at >= cells.shape[:2]).any():
        raise InputError("the source lies outside the patch; make the patch larger")
    count = cells[..., 0].size
    unknowns = PLANE.unknowns * len(topology.names)
    check_output("the patch's factorization", count * unknowns * (100 + 30 * np.log2(count)))
    frequency = omega * (1 + 1j * damping) if omega * damping else omega
    matrices, units, status = jax.device_get(_scaled_matrices(state, frequency))
    checked_result(matrices, status, "the patch")
    place = _dissection(topology, *cells.shape[:2])
    matrix = _assemble(topology, matrices, place)
    where = PLANE.unknowns_of(place)
    lever = np.where(PLANE.is_translation, 1.0, units.length)
    right = np.zeros(matrix.shape[0], np.result_type(matrix.dtype, source.force.dtype))
    np.add.at(right, where[at[:, 0], at[:, 1]], source.force / (units.force * lever))
    try:
        options = {"SymmetricMode": True}
        factors = splu(
            matrix.astype(right.dtype), "NATURAL", diag_pivot_thresh=_LEAST_PIVOT, options=options
        )
        solution = factors.solve(right)
        for _ in range(2):
            correction = factors.solve(right - matrix @ solution)
            solution += correction
        error = np.abs(correction).max() / (np.abs(solution).max() or 1.0)
    except RuntimeError:  # The matrix is exactly singular.
        error = np.inf
    advice = (
        "it is at one of its own resonances or buckling loads; change its size, the load or the "
        "frequency slightly, or add damping"
    )
    checked_result(
        error, fail_unless(error < MOST_ROUNDING, Status.NOT_FINITE), "the patch", advice
    )
    return Patch(cells, solution[where] * units.length / lever, float(error))
