"""The deformed cell, as users see it."""

import dataclasses

import jax
import numpy as np
from jax import Array

from lattice_jax.errors import InputError
from lattice_jax.model.lattice import Lattice, on_host, require_period
from lattice_jax.paths.follow import known_state, state_at
from lattice_jax.paths.state import DeformedState, FrozenState, State
from lattice_jax.runtime.arguments import Numeric, whole_number
from lattice_jax.runtime.programs import program
from lattice_jax.runtime.pytrees import pytree
from lattice_jax.solvers.status import checked_result


@pytree
class Equilibrium:
    """The deformed shape of the cell at the origin. Cell c is the same, moved by c @ `basis`.

    Attributes:
        load: The load multiplier.
        stretch: The mean stretch U, which takes the drawn basis to `basis`.
        basis: The deformed lattice vectors, as rows.
        nodes: The positions of the nodes, [node, axis].
        rotations: The rotations of the joints in radians; in space, their rotation vectors.
        rods: The centre lines [rod, point, axis], at even steps of the unstretched length.
        forces: The force [rod, axis] with which each rod's end joint pulls on it.
    """

    load: Array
    stretch: Array
    basis: Array
    nodes: Array
    rotations: Array
    rods: Array
    forces: Array


@program(1)
def describe(state: DeformedState, points: int) -> Equilibrium:
    geometry = state.geometry
    lines = state.centre_lines(np.linspace(0, 1, points))
    forces = state.static_members().forces()[: len(lines)]
    turns = state.nodal[:, state.lattice.space.dimension :]
    turns = turns[:, 0] if turns.shape[1] == 1 else turns
    return Equilibrium(
        state.load, state.stretch, geometry.basis, geometry.nodes, turns, lines, forces
    )


def require_deforming(lattice: Lattice, user: str) -> None:
    require_period(lattice, user)
    if isinstance(lattice, Lattice) and not lattice.deforms:
        raise InputError(
            f"{user} needs a cell that deforms: set deform = true in [load], or use "
            "apply_stress(lattice, stress, deform=True)"
        )


def equilibrium(lattice: Lattice, load: Numeric = 1.0, points: int = 21) -> Equilibrium:
    """The shape of a cell that deforms, at one load on its path from rest.

    The shape makes the rods' energy, less the work volume × load × stress : (U - I), stationary.

    Args:
        lattice: A cell that deforms.
        load: The load multiplier. It must not lie beyond the end of the path.
        points: The number of points along each rod.

    Returns:
        The `Equilibrium`.

    >>> cell = lj.read_cell(lj.example_path("leaning"))
    >>> print(f"{lj.equilibrium(cell, 1.0).stretch[0, 0]:.4f}")  # about 1 - 1e-4 / 0.06
    0.9982
    """
    require_deforming(lattice, "equilibrium")
    state, status = state_at(lattice, load)
    return checked_result(
        describe(state, whole_number("points", points, 2, 1000)), status, "the path"
    )


def shape_of(state: State, points: int = 21) -> tuple[Lattice, np.ndarray]:
    """The `geometry` of a known state on the host, and its centre lines [rod, point, axis]."""
    lattice = on_host(state.lattice)
    if not isinstance(state, DeformedState):
        return lattice, np.asarray(
            FrozenState(lattice, 0.0).centre_lines(np.linspace(0, 1, points))
        )
    shape = jax.device_get(describe(state, points))
    chords = shape.rods[:, -1] - shape.rods[:, 0]
    pull = (shape.forces * chords).sum(axis=1) / np.linalg.norm(chords, axis=1)
    moved = {"basis": shape.basis, "nodes": shape.nodes, "preload": pull}
    return dataclasses.replace(lattice, stress=None, max_strain=None, **moved), shape.rods


def present_cell(state: State) -> Lattice:
    """The cell as it is in a known state, on the host."""
    return shape_of(state)[0]


def cell_at(lattice: Lattice, load: float) -> Lattice:
    """`present_cell` at a multiplier."""
    if not lattice.deforms:
        return on_host(lattice)
    return present_cell(known_state(lattice, load, "the shape of a loaded cell"))
