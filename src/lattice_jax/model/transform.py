"""Other cells of the same lattice: more nodes along the rods, or several cells as one."""

from collections.abc import Iterable, Sequence
from itertools import product

import jax.numpy as jnp
import numpy as np

from lattice_jax.errors import InputError
from lattice_jax.model.checks import MOST_NODES, check_size
from lattice_jax.model.lattice import (
    Lattice,
    Link,
    Topology,
    in_pieces,
    member_vectors,
    with_nodes_of,
    with_rods_of,
)
from lattice_jax.model.unknowns import DIMENSION
from lattice_jax.runtime.arguments import is_concrete, real_scalar, whole_number


def subdivide(lattice: Lattice, rods: Sequence[int] | None = None, at: float = 0.5) -> Lattice:
    """The lattice with a new node on each of `rods` (default all), at the share `at` of its length.

    The new nodes follow the old ones, in the order of `rods`. No result changes; forces can then
    act there.

    >>> print(lj.subdivide(lj.triangular(), [0], at=0.25).nodes[-1])
    [0.25 0.  ]
    """
    old = lattice.topology
    if rods is not None and not isinstance(rods, Iterable):
        raise InputError(f"rods must be a list of indices, not {rods!r}")
    chosen, at = list(range(len(old.rods)) if rods is None else rods), real_scalar("at", at)
    for rod in chosen:
        whole_number("a rod's index", rod, 0, len(old.rods) - 1)
    if (is_concrete(at) and not 0 < at < 1) or len(set(chosen)) < len(chosen):
        raise InputError("subdivide needs distinct rods, and `at` between 0 and 1")
    links, names = list(old.rods), list(old.names)
    for rod in chosen:
        start, end, c1, c2 = old.rods[rod]
        links[rod] = (start, len(names), 0, 0)
        links.append((len(names), end, c1, c2))
        names.append(f"rod{rod + 1}@{len(names)}")
    index = np.array(chosen, dtype=int)
    added = lattice.nodes[old.start[index]] + at * member_vectors(lattice)[index]
    parent = np.concatenate([np.arange(len(old.rods)), index])
    return in_pieces(lattice, parent, Topology(tuple(names), tuple(links), old.springs), added)


def supercell(lattice: Lattice, n1: int, n2: int) -> Lattice:
    """The same lattice, with n1 × n2 of its cells as one; n2 runs fastest in the node order.

    >>> len(lj.supercell(lj.honeycomb(), 2, 3).nodes)
    12
    """
    n1, n2 = whole_number("n1", n1, 1, MOST_NODES), whole_number("n2", n2, 1, MOST_NODES)
    old, count = lattice.topology, len(lattice.topology.names)
    check_size(n1 * n2 * count, n1 * n2 * len(old.links))
    cells = list(product(range(n1), range(n2)))

    def repeat(links: tuple[Link, ...]) -> tuple[Link, ...]:
        repeated = []
        for (i, j), (start, end, c1, c2) in product(cells, links):
            (d1, k), (d2, m) = divmod(i + c1, n1), divmod(j + c2, n2)
            repeated.append(((i * n2 + j) * count + start, (k * n2 + m) * count + end, d1, d2))
        return tuple(repeated)

    names = tuple(f"{name}[{i},{j}]" for i, j in cells for name in old.names)
    origins = np.array(cells, dtype=float) @ lattice.basis
    return with_rods_of(
        lattice,
        np.tile(np.arange(len(old.rods)), n1 * n2),
        topology=Topology(names, repeat(old.rods), repeat(old.springs)),
        basis=lattice.basis * np.array([[n1], [n2]], dtype=float),
        nodes=(origins[:, None] + lattice.nodes).reshape(-1, DIMENSION),
        spring_stiffness=jnp.tile(lattice.spring_stiffness, n1 * n2),
        **with_nodes_of(lattice, np.tile(np.arange(count), n1 * n2)),
    )
