"""Nodal loads on a few cells, and the standard sources built from them."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lattice_jax.errors import InputError, suggestion
from lattice_jax.model.lattice import Lattice, require_period, require_plane
from lattice_jax.model.unknowns import PLANE
from lattice_jax.paths.shapes import cell_at
from lattice_jax.runtime.arguments import (
    is_concrete,
    numbers,
    real_array,
    real_scalar,
    shaped,
    whole_number,
)


class Source(NamedTuple):
    """Forces and moments on the nodes of a few cells.

    Args:
        force: The loads (f1, f2, moment), as an array [source, node, 3].
        cells: The cell in which each source acts, as whole numbers [source, 2].
    """

    force: Any
    cells: Any


def whole_cells(name: str, cells: ArrayLike) -> Any:
    cells = real_array(name, cells, PLANE.dimension)
    if is_concrete(cells) and (cells % 1).any():
        raise InputError(f"{name} must be whole numbers")
    return cells.astype(int)


def as_source(lattice: Lattice, force: Any) -> Source:
    """A checked `Source`, from any of the forms that users may give.

    These are a `Source`, loads [node, 3] on the cell at the origin, or three numbers for its first
    node.
    """
    require_period(lattice, "the response")
    require_plane(lattice, "the response")
    force, cells = force if isinstance(force, Source) else ([force], [(0, 0)])
    if not is_concrete(cells):
        raise InputError("a source's cells fix array shapes, so they cannot be traced")
    force = numbers("force", force)
    cells = whole_cells("the source's cells", cells)
    if cells.ndim != 2 or not len(cells):
        raise InputError(f"the source's cells must have shape [s, 2], not {list(cells.shape)}")
    nodes = len(lattice.nodes)
    if force.shape == (len(cells), PLANE.unknowns):
        force = force[:, None] * np.eye(nodes)[0, :, None]
    if force.shape != (len(cells), nodes, PLANE.unknowns):
        raise InputError(
            f"force must have shape [{nodes}, {PLANE.unknowns}], a row (f1, f2, moment) "
            f"for each of the nodes {', '.join(lattice.node_names[:10])}; "
            f"not {list(force.shape[1:])}"
        )
    return Source(force, cells)


def _node(lattice: Lattice, node: str | int) -> int:
    require_period(lattice, "the response")
    require_plane(lattice, "the response")
    names = lattice.node_names
    if not isinstance(node, str):
        return whole_number("a node's index", node, 0, len(names) - 1)
    if node not in names:
        raise InputError(f"there is no node '{node}'; {suggestion(node, names)}")
    return names.index(node)


def _source(lattice: Lattice, loads: list[tuple[int, Any, np.ndarray]]) -> Source:
    force = np.zeros((len(loads), len(lattice.nodes), PLANE.unknowns))
    for row, (node, _, vector) in enumerate(loads):
        force[row, node, : PLANE.dimension] = vector
    return Source(force, whole_cells("the source's cells", [cell for _, cell, _ in loads]))


def _unit(direction_deg: float) -> np.ndarray:
    angle = np.radians(real_scalar("direction_deg", direction_deg))
    return np.array([np.cos(angle), np.sin(angle)])


def _places(lattice: Lattice, load: float) -> tuple[np.ndarray, np.ndarray]:
    present = cell_at(lattice, load) if lattice.deforms else lattice
    return np.asarray(present.basis), np.asarray(present.nodes)


def point_force(lattice: Lattice, direction_deg: float = 90.0, node: str | int = 0) -> Source:
    """A unit force on one node of the cell at the origin.

    Args:
        lattice: A plane unit cell.
        direction_deg: The direction of the force, in degrees from x.
        node: The node's name or index.

    Returns:
        The `Source`.

    >>> print(lj.point_force(lj.honeycomb(), direction_deg=0.0, node="B").force[0, 1])
    [1. 0. 0.]
    """
    return _source(lattice, [(_node(lattice, node), (0, 0), _unit(direction_deg))])


def dipole(
    lattice: Lattice,
    span: ArrayLike = (1, 1),
    node: str | int = 0,
    direction_deg: float | None = None,
    *,
    load: float = 1.0,
) -> Source:
    """A force dipole: opposite unit forces on a node and on one of its periodic images.

    Args:
        lattice: A plane unit cell.
        span: The cell in which the image lies.
        node: The node's name or index.
        direction_deg: The direction of the force on the image. By default the two are pulled apart
            along the line between them.
        load: The multiplier at which that line is taken, if the cell deforms.

    Returns:
        The `Source`.

    >>> lj.dipole(lj.rhombic_grid(), span=(2, 0)).cells.tolist()
    [[0, 0], [2, 0]]
    """
    node = _node(lattice, node)
    basis = _places(lattice, load)[0]
    arm = whole_cells("span", shaped("span", span, PLANE.dimension)) @ basis
    if not arm.any():
        raise InputError("a dipole's span cannot be (0, 0)")
    pull = arm / np.linalg.norm(arm) if direction_deg is None else _unit(direction_deg)
    return _source(lattice, [(node, (0, 0), -pull), (node, span, pull)])


def quadrupole(
    lattice: Lattice, node: str | int = 0, other: str | int | None = None, *, load: float = 1.0
) -> Source:
    """A force quadrupole: one pair of unit forces pulls along a1, and another pushes along a2.

    Args:
        lattice: A plane unit cell.
        node: The name or index of the node whose images are pulled apart.
        other: That of the node whose images are pushed together. By default it is `node`.
        load: The multiplier at which a1 and a2 are taken, if the cell deforms.

    Returns:
        The `Source`.

    >>> lj.quadrupole(lj.rhombic_grid()).cells.tolist()
    [[-1, 0], [1, 0], [0, -1], [0, 1]]
    """
    first = _node(lattice, node)
    second = _node(lattice, node if other is None else other)
    basis, nodes = _places(lattice, load)
    along1, along2 = basis / np.linalg.norm(basis, axis=1, keepdims=True)
    cells = np.array([(-1, 0), (1, 0), (0, -1), (0, 1)])
    if first != second:
        shift = np.rint((nodes[first] - nodes[second]) @ np.linalg.inv(basis) + [0.5, -0.5])
        cells = np.array([(0, 0), (1, 0), shift, shift + np.array([0, 1])])
    loads = zip(
        (first, first, second, second), cells, (-along1, along1, along2, -along2), strict=True
    )
    return _source(lattice, list(loads))
