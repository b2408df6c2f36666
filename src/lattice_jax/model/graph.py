"""The periodic graph of a cell: its connectivity, and a compact way to cut it into cells."""

from functools import lru_cache
from itertools import combinations, product
from math import gcd
from typing import NamedTuple

import numpy as np

from lattice_jax.model.lattice import Topology

_CLEARLY = 1 + 1e-9  # equal lengths must not be swapped back and forth by rounding


def reduce_basis(gram: np.ndarray) -> np.ndarray:
    """The integer matrix U for which the rows of U @ basis are shortest (Lagrange and Gauss)."""
    u = np.eye(2, dtype=int)
    while True:
        g = u @ gram @ u.T
        if g[0, 0] > g[1, 1] * _CLEARLY:
            u, g = u[::-1].copy(), g[::-1, ::-1]
        if abs(g[0, 1]) <= 0.5 * g[0, 0] * _CLEARLY:
            return u
        u[1] -= round(g[0, 1] / g[0, 0]) * u[0]


def unimodular_inverse(u: np.ndarray) -> np.ndarray:
    determinant = u[0, 0] * u[1, 1] - u[0, 1] * u[1, 0]
    return determinant * np.array([[u[1, 1], -u[0, 1]], [-u[1, 0], u[0, 0]]])


class Connectivity(NamedTuple):
    unreached: list[int]  # nodes with no path to the first
    periods: list[tuple[int, int]]  # the images of the first node that closed paths lead to
    nets: int  # separate interwoven nets; 0 if the periods do not span the plane

    @property
    def is_whole(self) -> bool:
        return not self.unreached and self.nets == 1


def connectivity(nodes: int, links: np.ndarray) -> Connectivity:
    neighbours: list[list[tuple[int, int, int]]] = [[] for _ in range(nodes)]
    for start, end, c1, c2 in links.tolist():
        neighbours[start].append((end, c1, c2))
        neighbours[end].append((start, -c1, -c2))
    cells, queue, periods = {0: (0, 0)}, [0], set()
    for node in queue:
        for other, c1, c2 in neighbours[node]:
            cell = cells[node][0] + c1, cells[node][1] + c2
            if other not in cells:
                cells[other] = cell
                queue.append(other)
            elif cell > cells[other]:
                periods.add((cell[0] - cells[other][0], cell[1] - cells[other][1]))
    nets = gcd(*(a[0] * b[1] - a[1] * b[0] for a, b in combinations(periods, 2)))
    return Connectivity([n for n in range(nodes) if n not in cells], sorted(periods), nets)


@lru_cache(maxsize=256)
def _rods_are_whole(topology: Topology) -> bool:
    return connectivity(len(topology.names), topology.links[: len(topology.rods)]).is_whole


def rods_are_rigid(topology: Topology) -> bool:
    """Rigidly joined rods that reach every node and cell cannot form a mechanism."""
    return not isinstance(topology, Topology) or _rods_are_whole(topology)  # only such are padded


class Cut(NamedTuple):
    """The graph cut into cells afresh, so that few members cross from one cell to the next.

    It depends on the topology alone: a skew basis, or nodes listed far from their cell, cost
    nothing. Phases per reduced cell are `reduction @ eta`.
    """

    reduction: np.ndarray  # [2, 2]
    cell: np.ndarray  # [member, 2], in reduced cells
    border: np.ndarray  # nodes such that every crossing member touches one


def _cover(topology: Topology, cell: np.ndarray) -> np.ndarray:
    ends = topology.links[cell.any(axis=1), :2]
    chosen = set(ends[ends[:, 0] == ends[:, 1], 0].tolist())
    while len(ends := ends[~np.isin(ends, list(chosen)).any(axis=1)]):
        chosen.add(int(np.bincount(ends.ravel()).argmax()))
    return np.array(sorted(chosen))


@lru_cache(maxsize=256)
def compact_cut(topology: Topology) -> Cut:
    start, end, members = topology.start, topology.end, np.arange(len(topology.links))
    incidence = np.zeros((len(members), len(topology.names)))
    incidence[members, end] += 1
    incidence[members, start] -= 1
    # Each node at the mean of its neighbours: a drawing that needs no geometry.
    free, place = incidence[:, 1:], np.zeros((len(topology.names), 2))
    place[1:] = np.linalg.solve(free.T @ free, -free.T @ topology.cell)
    edges = incidence @ place + topology.cell
    reduction = reduce_basis(np.linalg.inv(edges.T @ edges))
    inverse = unimodular_inverse(reduction)
    cuts = []
    for offset in product((np.arange(6) + 0.37) / 6, repeat=2):
        home = np.floor(place @ inverse + offset).astype(int)
        cell = topology.cell @ inverse + home[end] - home[start]
        cuts.append(Cut(reduction, cell, _cover(topology, cell)))
    return min(cuts, key=lambda cut: (len(cut.border), np.abs(cut.cell).sum()))
