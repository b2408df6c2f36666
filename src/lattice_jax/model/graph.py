"""The periodic graph of a cell: its connectivity, and a compact way to cut it into cells."""

from functools import lru_cache
from itertools import combinations, product
from math import gcd
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from lattice_jax.model.lattice import Topology, determinant

# A vector must be shorter by this factor, or rounding would swap equal ones for ever.
_CLEARLY = 1 + 1e-9


def reduce_basis(gram: np.ndarray) -> np.ndarray:
    """The integer matrix U for which the rows of U @ basis are shortest.

    This is the greedy reduction of Nguyen and Stehlé (2009), which gives a Minkowski basis in two
    and three dimensions. `gram` is basis @ basis.T.
    """
    u = np.eye(len(gram), dtype=int)
    while True:
        g = u @ gram @ u.T
        for i in range(1, len(u)):
            if g[i - 1, i - 1] > g[i, i] * _CLEARLY:
                u[[i - 1, i]] = u[[i, i - 1]]
                break
            shifts = np.rint(np.linalg.solve(g[:i, :i], g[:i, i])) + list(
                product((0, 1, -1), repeat=i)
            )
            gains = ((2 * g[:i, i] - shifts @ g[:i, :i]) * shifts).sum(axis=1)
            if gains.max() > (_CLEARLY - 1) * g[i - 1, i - 1]:
                u[i] -= shifts[gains.argmax()].astype(int) @ u[:i]
                break
        else:
            return u


def unimodular_inverse(u: np.ndarray) -> np.ndarray:
    columns = (
        np.cross(u[[1, 2, 0]], u[[2, 0, 1]]) if len(u) == 3 else u[::-1, ::-1] * [[1, -1], [-1, 1]]
    )
    return determinant(u) * columns.T


def groups_of(count: int, pairs: np.ndarray) -> np.ndarray:
    """For each of `count` things, the number of the group that the `pairs` link it into."""
    graph = coo_array((np.ones(len(pairs)), np.reshape(pairs, (-1, 2)).T), (count, count))
    return np.asarray(connected_components(graph, directed=False)[1])


class Connectivity(NamedTuple):
    """How a periodic graph hangs together.

    Attributes:
        unreached: The nodes from which no path leads to the first node.
        periods: The cells of the first node's images that closed paths lead to.
        nets: The number of separate, interwoven nets; 0 if the periods do not span the plane or
            space.
    """

    unreached: list[int]
    periods: list[tuple[int, ...]]
    nets: int

    @property
    def is_whole(self) -> bool:
        return not self.unreached and self.nets == 1


def connectivity(nodes: int, links: np.ndarray) -> Connectivity:
    """A breadth-first search of the quotient graph (Chung, Hahn and Klee 1984)."""
    neighbours: list[list[tuple[int, np.ndarray]]] = [[] for _ in range(nodes)]
    for (start, end), reach in zip(links[:, :2].tolist(), links[:, 2:], strict=True):
        neighbours[start].append((end, reach))
        neighbours[end].append((start, -reach))
    dimension = links.shape[1] - 2
    cells = {0: (0,) * dimension}
    queue = [0]
    periods = set()
    for node in queue:
        for other, reach in neighbours[node]:
            cell = tuple((reach + cells[node]).tolist())
            if other not in cells:
                cells[other] = cell
                queue.append(other)
            elif cell > cells[other]:
                periods.add(tuple(np.subtract(cell, cells[other]).tolist()))
    nets = 0
    for rows in combinations(sorted(periods), dimension):
        if (nets := gcd(nets, int(determinant(np.array(rows))))) == 1:
            break
    return Connectivity([n for n in range(nodes) if n not in cells], sorted(periods), nets)


@lru_cache(maxsize=256)
def _rods_are_whole(topology: Topology) -> bool:
    return connectivity(len(topology.names), topology.links[: len(topology.rods)]).is_whole


def rods_are_rigid(topology: Topology) -> bool:
    """Rigidly joined rods that reach every node and cell cannot form a mechanism."""
    # Only a lattice without mechanisms is ever padded, so a padded topology needs no test.
    return not isinstance(topology, Topology) or _rods_are_whole(topology)


class Cut(NamedTuple):
    """The graph cut into cells afresh, so that few members cross from one cell to the next.

    It depends on the topology alone: a skew basis, or nodes listed far from their cell, cost
    nothing. Phases per reduced cell are `reduction @ eta`.
    """

    reduction: np.ndarray  # [axis, axis].
    cell: np.ndarray  # [member, axis], counted in reduced cells.
    border: np.ndarray  # Every member that leaves the cell touches one of these nodes.


def _cover(topology: Topology, cell: np.ndarray) -> np.ndarray:
    """A small set of nodes that touches every member leaving the cell, chosen greedily."""
    ends = topology.links[cell.any(axis=1), :2]
    chosen = set(ends[ends[:, 0] == ends[:, 1], 0].tolist())
    while len(ends := ends[~np.isin(ends, list(chosen)).any(axis=1)]):
        chosen.add(int(np.bincount(ends.ravel()).argmax()))
    return np.array(sorted(chosen))


@lru_cache(maxsize=256)
def compact_cut(topology: Topology) -> Cut:
    start = topology.start
    end = topology.end
    members = np.arange(len(topology.links))
    incidence = np.zeros((len(members), len(topology.names)))
    incidence[members, end] += 1
    incidence[members, start] -= 1
    # Put each node at the mean of its neighbours (Tutte 1963), which draws the graph without using
    # its geometry.
    free = incidence[:, 1:]
    place = np.zeros((len(topology.names), topology.space.dimension))
    place[1:] = np.linalg.solve(free.T @ free, -free.T @ topology.cell)
    edges = incidence @ place + topology.cell
    reduction = reduce_basis(np.linalg.inv(edges.T @ edges))
    inverse = unimodular_inverse(reduction)
    cuts = []
    for offset in product((np.arange(6) + 0.37) / 6, repeat=len(inverse)):
        home = np.floor(place @ inverse + offset).astype(int)
        cell = topology.cell @ inverse + home[end] - home[start]
        cuts.append(Cut(reduction, cell, _cover(topology, cell)))
    return min(cuts, key=lambda cut: (len(cut.border), np.abs(cut.cell).sum()))
