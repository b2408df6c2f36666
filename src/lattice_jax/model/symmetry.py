"""The symmetries of a cell, and the changes of size and shape that keep them."""

import contextlib
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from lattice_jax.errors import InputError
from lattice_jax.model.axes import rod_axes
from lattice_jax.model.geometry import cell_size
from lattice_jax.model.lattice import (
    HINGES,
    NODE_NUMBERS,
    Lattice,
    on_host,
    optional,
    rod_lengths,
    rod_numbers,
)

_PLACE = 3e-4  # A share of the cell's size, which suffices for coordinates of four digits.
_ALIKE = 1e-6  # The relative tolerance within which two rods have the same numbers.
_ROUNDING = 1e-2  # The error that coordinates of four digits leave in a rotation matrix.


class Symmetry(NamedTuple):
    """One symmetry operation of a cell.

    Attributes:
        rotation: Its Cartesian matrix, which acts on column vectors.
        nodes: The node that each node is mapped to.
        rods: The rod that each rod is mapped to.
    """

    rotation: np.ndarray
    nodes: np.ndarray
    rods: np.ndarray


def identity(lattice: Lattice) -> Symmetry:
    return Symmetry(
        np.eye(len(lattice.basis)), *map(np.arange, (len(lattice.nodes), len(lattice.axial)))
    )


def _candidates(lattice: Lattice, tolerance: float) -> set[tuple[Any, ...]]:
    """The symmetries of the nodes alone, from spglib (Togo, Shinohara and Tanaka 2024).

    Each is in fractions of the basis: the rows of its matrix, and then its translation.
    """
    import spglib

    size = cell_size(np.asarray(lattice.basis))
    dimension = len(lattice.basis)
    # A plane cell becomes one layer of a stack whose spacing matches no length in the plane.
    basis = np.eye(3) * np.pi
    places = np.zeros((len(lattice.nodes), 3))
    basis[:dimension, :dimension] = lattice.basis / size
    places[:, :dimension] = lattice.nodes @ np.linalg.inv(lattice.basis)
    # Version 2 of spglib returns None for a failure, and warns that version 3 will raise an error.
    found = None
    failure = getattr(spglib, "SpglibError", RuntimeError)
    with warnings.catch_warnings(), contextlib.suppress(failure):
        warnings.simplefilter("ignore", DeprecationWarning)
        found = spglib.get_symmetry(
            (basis.tolist(), places.tolist(), [1] * len(places)), tolerance / size
        )
    if found is None:
        raise InputError('the symmetry of the cell could not be found; set symmetry = "none"')
    pairs = zip(found["rotations"], found["translations"], strict=True)
    return {
        tuple(map(tuple, np.vstack([turn[:dimension, :dimension], shift[:dimension]])))
        for turn, shift in pairs
    }


def _is_alike(a: np.ndarray, b: np.ndarray) -> bool:
    return bool(np.isclose(a, b, rtol=_ALIKE, atol=0).all())


def _members(links: np.ndarray, moved: np.ndarray) -> tuple[np.ndarray, ...] | None:
    """The member that each `moved` link is, and whether it runs backward."""
    known = {(b, a, *(-n for n in cell)): (k, 1) for k, (a, b, *cell) in enumerate(links.tolist())}
    known |= {tuple(link): (k, 0) for k, link in enumerate(links.tolist())}
    found = [known.get(tuple(link)) for link in moved.tolist()]
    return None if None in found else tuple(np.array(found, int).reshape(-1, 2).T)


def _verified(lattice: Lattice, turn: np.ndarray, shift: np.ndarray) -> Symmetry | None:
    inverse = np.linalg.inv(lattice.basis)
    links = lattice.topology.links
    count = len(lattice.axial)
    places = lattice.nodes @ inverse
    apart = (places @ turn.T + shift)[:, None] - places
    nodes = np.linalg.norm((apart - np.rint(apart)) @ lattice.basis, axis=-1).argmin(axis=1)
    cells = np.rint(apart[np.arange(len(nodes)), nodes])
    reach = links[:, 2:] @ turn.T + cells[links[:, 1]] - cells[links[:, 0]]
    moved = np.column_stack([nodes[links[:, :2]], np.rint(reach).astype(int)])
    matched = _members(links[:count], moved[:count]), _members(links[count:], moved[count:])
    if matched[0] is None or matched[1] is None:
        return None
    rods, is_backward = matched[0]
    rotation = (inverse @ turn.T @ lattice.basis).T
    hinges = np.array([optional(lattice, name) for name in HINGES])
    unchanged = [v for n, v in rod_numbers(lattice).items() if n not in (*HINGES, "preload", "up")]
    pairs = [(x, x[rods]) for x in unchanged] + [
        (hinges, np.where(is_backward, hinges[::-1, rods], hinges[:, rods])),
        (lattice.spring_stiffness, lattice.spring_stiffness[matched[1][0]]),
        *((optional(lattice, name), optional(lattice, name)[nodes]) for name in NODE_NUMBERS),
    ]
    is_kept = all(_is_alike(*pair) for pair in pairs)
    if lattice.up is not None:
        depth = np.asarray(rod_axes(lattice))[:, 2, :3]
        is_turned = np.abs((depth @ rotation.T * depth[rods]).sum(axis=1)) < 1 - _ROUNDING**2
        # A square section has an orientation too, since it becomes a rectangle as soon as its
        # thickness varies.
        is_round = (optional(lattice, "thickness") > 0) & (lattice.bending == lattice.bending_depth)
        is_kept &= not (is_turned & ~is_round).any()
    return Symmetry(rotation, nodes, rods) if is_kept else None


def symmetries(lattice: Lattice) -> list[Symmetry]:
    """Every rotation, mirror and shift that maps the cell's period and members onto themselves."""
    lattice = on_host(lattice)
    tolerance = min(
        _PLACE * cell_size(np.asarray(lattice.basis)), 0.05 * float(rod_lengths(lattice).min())
    )
    tables = map(np.array, sorted(_candidates(lattice, tolerance)))
    return [found for x in tables if (found := _verified(lattice, x[:-1], x[-1]))]


def keeps_loads(
    symmetry: Symmetry, stresses: Sequence[np.ndarray], preloads: Sequence[np.ndarray]
) -> bool:
    """Whether it maps each of these mean stresses, and each set of preloads, onto itself."""
    pairs = [(x, symmetry.rotation @ x @ symmetry.rotation.T, _ROUNDING) for x in stresses]
    pairs += [(x, x[symmetry.rods], _ALIKE) for x in preloads]
    return all(abs(old - new).max() <= share * abs(old).max() for old, new, share in pairs)


def rod_classes(group: Sequence[Symmetry]) -> np.ndarray:
    """For each rod, the first one that the group maps it to."""
    return np.min([symmetry.rods for symmetry in group], axis=0)


class Move(NamedTuple):
    """A motion of nodes that keeps the symmetry, named by one coordinate that it changes."""

    node: int
    axis: int
    shifts: np.ndarray  # [node, axis]


def node_moves(group: Sequence[Symmetry]) -> list[Move]:
    """A basis of the motions of nodes that keep the symmetry.

    It is scaled so that no coordinate moves by more than 1 while each amplitude stays within ±1.
    """
    images = np.array([symmetry.nodes for symmetry in group])
    moves = []
    rotations = np.array([symmetry.rotation for symmetry in group])
    for node in np.unique(images.min(axis=0)).tolist():
        # The mean of the rotations that leave a node in place projects on the ways that it can go.
        free = rotations[images[:, node] == node].mean(axis=0)
        axes = []
        for axis in range(len(free)):
            if free[axis, axis] > _ROUNDING:
                axes.append((axis, free[:, axis] / free[axis, axis]))
                free = free - np.outer(axes[-1][1], free[axis])
        shifts = np.zeros((len(axes), images.shape[1], len(free)))
        for shift, (_, way) in zip(shifts, axes, strict=True):
            shift[images[:, node]] = rotations @ way
        shifts = (shifts / np.abs(shifts).sum(axis=0).max(initial=1.0)).round(14)
        moves += [Move(node, axis, shift) for (axis, _), shift in zip(axes, shifts, strict=True)]
    return moves
