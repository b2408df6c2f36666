"""Lattices made from another: with more nodes on the rods, more cells, or other sizes of rod."""

import dataclasses
import math
from collections.abc import Iterable, Sequence
from itertools import product

import jax.numpy as jnp
import numpy as np

from lattice_jax.errors import InputError
from lattice_jax.model.checks import MOST_NODES, check_size
from lattice_jax.model.lattice import (
    FIELDS,
    SPOKE,
    Lattice,
    Link,
    Topology,
    in_pieces,
    member_vectors,
    optional,
    require_period,
    rod_numbers,
    with_nodes_of,
    with_rods_of,
)
from lattice_jax.model.unknowns import PLANE
from lattice_jax.runtime.arguments import Numbers, is_concrete, namespace, real_scalar, whole_number


def subdivide(lattice: Lattice, rods: Sequence[int] | None = None, at: float = 0.5) -> Lattice:
    """The same lattice with a new node on some or all of its rods.

    No result of the cell changes, but forces can then act at the new nodes.

    Args:
        lattice: The unit cell.
        rods: The indices of the rods to cut, counted from 0. By default all are cut.
        at: Where to cut, as a share of the length from the rod's start.

    Returns:
        A `Lattice` in which the new nodes follow the old ones, in the order of `rods`.

    >>> print(lj.subdivide(lj.triangular(), [0], at=0.25).nodes[-1])
    [0.25 0.  ]
    """
    old = lattice.topology
    if rods is not None and not isinstance(rods, Iterable):
        raise InputError(f"rods must be a list of indices, not {rods!r}")
    chosen = list(range(len(old.rods)) if rods is None else rods)
    at = real_scalar("at", at)
    for rod in chosen:
        whole_number("a rod's index", rod, 0, len(old.rods) - 1)
    if (is_concrete(at) and not 0 < at < 1) or len(set(chosen)) < len(chosen):
        raise InputError("subdivide needs distinct rods, and `at` between 0 and 1")
    links, names = list(old.rods), list(old.names)
    for rod in chosen:
        start, end, *cell = old.rods[rod]
        links[rod] = (start, len(names), *[0] * len(cell))
        links.append((len(names), end, *cell))
        names.append(f"rod{rod + 1}@{len(names)}")
    index = np.array(chosen, dtype=int)
    added = lattice.nodes[old.start[index]] + at * member_vectors(lattice)[index]
    parent = np.concatenate([np.arange(len(old.rods)), index])
    return in_pieces(lattice, parent, Topology(tuple(names), tuple(links), old.springs), added)


def drawn_size(lattice: Lattice) -> tuple[int, int]:
    """The numbers of nodes and of members, without those that model solid joints."""
    role = optional(lattice, "in_joint")
    if not is_concrete(role):
        role = np.zeros(0)
    nodes = len(lattice.nodes) - np.count_nonzero(role == SPOKE)
    return int(nodes), len(lattice.topology.links) - int(np.count_nonzero(role))


def supercell(lattice: Lattice, n1: int, n2: int, n3: int = 1) -> Lattice:
    """The same lattice, with a block of its cells as the unit cell.

    Args:
        lattice: The unit cell.
        n1: The number of cells along a1.
        n2: The number along a2.
        n3: The number along a3, for a space cell.

    Returns:
        A `Lattice` whose nodes and rods are listed cell by cell, with the last index running
        fastest.

    >>> len(lj.supercell(lj.honeycomb(), 2, 3).nodes)
    12
    """
    require_period(lattice, "a supercell")
    old = lattice.topology
    count = len(lattice.nodes)
    dimension = lattice.space.dimension
    sizes = [whole_number(f"n{k}", n, 1, MOST_NODES) for k, n in enumerate((n1, n2, n3), 1)]
    if sizes[dimension:] > [1]:
        raise InputError("n3 is for space cells only")
    sizes, total = sizes[:dimension], math.prod(sizes)
    nodes, members = drawn_size(lattice)
    check_size(total * nodes, total * members)
    cells = list(np.ndindex(*sizes))

    def repeat(links: tuple[Link, ...]) -> tuple[Link, ...]:
        repeated = []
        for (number, cell), (start, end, *reach) in product(enumerate(cells), links):
            image, within = np.divmod(np.add(cell, reach), sizes)
            other = int(np.ravel_multi_index(tuple(within), sizes))
            repeated.append((number * count + start, other * count + end, *image.tolist()))
        return tuple(repeated)

    names = tuple(f"{name}[{','.join(map(str, cell))}]" for cell in cells for name in old.names)
    origins = np.array(cells, dtype=float) @ lattice.basis
    return with_rods_of(
        lattice,
        np.tile(np.arange(len(old.rods)), total),
        topology=Topology(names, repeat(old.rods), repeat(old.springs)),
        basis=lattice.basis * np.array(sizes, dtype=float)[:, None],
        nodes=(origins[:, None] + lattice.nodes).reshape(-1, dimension),
        spring_stiffness=jnp.tile(lattice.spring_stiffness, total),
        **with_nodes_of(lattice, np.tile(np.arange(count), total)),
    )


def is_round(lattice: Lattice) -> Numbers:
    """[rod]: whether the section is a bar or a tube."""
    return (optional(lattice, "thickness") > 0) & (optional(lattice, "is_strip") == 0)


def thicknesses(lattice: Lattice) -> np.ndarray:
    given = optional(lattice, "thickness")
    depth = lattice.bending_depth
    stiffest = lattice.bending if depth is None else np.maximum(lattice.bending, depth)
    return np.where(given > 0, given, np.sqrt(12 * stiffest / lattice.axial))


def resized(lattice: Lattice, factor: np.ndarray) -> Lattice:
    """The lattice with each rod's section scaled by its `factor`.

    A strip in the plane changes in thickness alone, and any other section in both directions.
    """
    is_strip = ~is_round(lattice) & (lattice.space is PLANE)
    area = namespace(is_strip, factor).where(is_strip, factor, factor**2)
    grown = {
        name: value * (area**growth.area * factor**growth.thickness)
        for name, value in rod_numbers(lattice).items()
        if any(growth := FIELDS[name].growth)
    }
    return dataclasses.replace(lattice, **grown)
