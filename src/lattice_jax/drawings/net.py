"""From loose lines to a periodic net: ends snapped, repeats merged, crossings joined."""

import collections
import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from lattice_jax.drawings.sketch import Kind, place_text
from lattice_jax.errors import InputError
from lattice_jax.model.checks import check_size
from lattice_jax.model.crossings import find_crossings, nodes_on_rods
from lattice_jax.model.geometry import cell_size, off_line, reduced
from lattice_jax.model.lattice import Lattice, Link, Topology, member_vectors, rod_lengths

# A node this near to a line, as a share of the cell's size, is on it. At the cell's edge the limit
# allows for coordinates of four digits.
_IN_LINE, _IN_LINE_AT_EDGE = 1e-6, 2e-4
_MOST_ENDS = 50_000


def simplified(points: np.ndarray, tolerance: float) -> np.ndarray:
    """The points that follow a curve within `tolerance`, after Douglas and Peucker (1973)."""
    kept = {0, len(points) - 1}
    waiting = [(0, len(points) - 1)]
    while waiting:
        first, last = waiting.pop()
        if last - first < 2:
            continue
        offsets = points[first:last] - points[first]
        chord = points[last] - points[first]
        along = np.clip(offsets @ chord / (chord @ chord or 1.0), 0, 1)
        away = np.linalg.norm(offsets - along[:, None] * chord, axis=1)
        if away.max() > tolerance:
            middle = first + int(away.argmax())
            kept.add(middle)
            waiting += [(first, middle), (middle, last)]
    return points[sorted(kept)]


@dataclasses.dataclass
class Net:
    basis: np.ndarray
    nodes: np.ndarray
    # For each node, how far out of line it may be and still not count as a joint.
    slack: np.ndarray
    rods: dict[Link, Kind] = dataclasses.field(default_factory=dict)
    is_part: bool = False  # Its basis is then only too long for any ends to meet across it.
    repeats: int = 0
    clashes: list[tuple[np.ndarray, str, str]] = dataclasses.field(default_factory=list)

    def add(self, start: int, end: int, cell: Any, kind: Kind) -> None:
        cell = [int(n) for n in cell]
        link = min(
            (start, end, *cell),
            (end, start, *(-n for n in cell)),
            key=lambda x: (x[0], [-n for n in x[2:]]),
        )
        if link in self.rods:
            self.repeats += 1
            if self.rods[link].layer != kind.layer:
                self.clashes.append((self.nodes[start], self.rods[link].layer, kind.layer))
        elif start != end or any(cell):
            self.rods[link] = kind

    def arms(self) -> dict[int, list[tuple[Link, int, np.ndarray]]]:
        """By node: each rod that leaves it, the node at its other end, and that node's cell."""
        arms = collections.defaultdict(list)
        for link in self.rods:
            arms[link[0]].append((link, link[1], np.array(link[2:])))
            arms[link[1]].append((link, link[0], -np.array(link[2:])))
        return arms

    def free_ends(self) -> list[int]:
        return [node for node, arms in self.arms().items() if len(arms) == 1]

    def straighten(self) -> int:
        """Drop the nodes through which one straight rod merely goes on, and return their number."""
        count = 0
        while True:
            touched = set[int]()
            before = count
            for node, arms in self.arms().items():
                if len(arms) != 2 or node in touched or arms[0][0] == arms[1][0]:
                    continue
                (first, a, a_cell), (second, b, b_cell) = arms
                back, on = (
                    self.nodes[n] + cell @ self.basis - self.nodes[node] for _, n, cell in arms
                )
                if (
                    self.rods[first] == self.rods[second]
                    and back @ on < 0
                    and off_line(back, on - back) <= self.slack[node]
                ):
                    del self.rods[first]
                    self.add(a, b, b_cell - a_cell, self.rods.pop(second))
                    count += 1
                    touched.update((a, b))
            if count == before:
                self._renumber()
                return count

    def _renumber(self) -> None:
        used = sorted({node for link in self.rods for node in link[:2]})
        number = {node: place for place, node in enumerate(used)}
        self.nodes, self.slack = self.nodes[used], self.slack[used]
        self.rods = {(number[a], number[b], *cell): x for (a, b, *cell), x in self.rods.items()}

    def length(self) -> float:
        return float(rod_lengths(self.lattice()).sum())

    def lattice(self) -> Lattice:
        """The net as a lattice with unit sections, whose nodes are named by their positions."""
        check_size(len(self.nodes), len(self.rods), self.is_part)
        topology = Topology(tuple(map(place_text, self.nodes)), tuple(self.rods))
        ones: Any = np.ones(len(self.rods))
        basis = None if self.is_part else self.basis
        return Lattice(topology, *cast(Any, (basis, self.nodes, *[ones] * 5, ones[:0])))

    def join(self, snap: float) -> tuple[int, int]:
        """Split rods where they cross or a node lies on one, and count the new nodes and cuts."""
        lattice, ends = self.lattice(), self.free_ends()
        vectors = np.asarray(member_vectors(lattice))
        # An end that stops short of a rod goes to it, and leaves that rod straight.
        for rod, share, end, cell in nodes_on_rods(lattice, self.nodes[ends], snap) if ends else ():
            start = self.nodes[lattice.topology.start[rod]]
            self.nodes[ends[end]] = start + share * vectors[rod] - cell @ self.basis
        # A line right through the cell has a node of its own, which goes once the line is crossed.
        spare = sum(len(arms) == 2 and arms[0][0] == arms[1][0] for arms in self.arms().values())
        crossings = find_crossings(lattice, snap, spare)
        kinds = list(self.rods.values())
        self.nodes = np.asarray(crossings.join(lattice).nodes)
        self.rods = {}
        added = len(self.nodes) - len(self.slack)
        self.slack = np.pad(self.slack, (0, added), constant_values=self.slack.min())
        for link, parent in zip(crossings.topology.rods, crossings.parent, strict=True):
            self.add(link[0], link[1], link[2:], kinds[parent])
        return added, len(crossings.parent) - len(kinds)


def clusters(points: np.ndarray, short: np.ndarray, snap: float) -> np.ndarray:
    """For each point, the first point that is within `snap` of it, in any cell.

    Only the distance to that first point counts, so a row of close points does not shrink to one.
    """
    from scipy.spatial import KDTree

    shares = points @ np.linalg.inv(short) % 1
    _, first, same = np.unique(
        np.rint(shares * 1e9), axis=0, return_index=True, return_inverse=True
    )
    if len(first) > _MOST_ENDS:
        raise InputError(
            f"the lines have {len(first):,} distinct ends; the limit is {_MOST_ENDS:,}"
        )
    images = np.array(list(itertools.product((-1, 0, 1), repeat=len(short))))
    tree = KDTree(((shares[first] + images[:, None]) @ short).reshape(-1, len(short)))
    leader = np.full(len(first), -1)
    for one in np.argsort(first):
        if leader[one] < 0:
            near = np.array(tree.query_ball_point(shares[first[one]] @ short, snap)) % len(first)
            leader[near[leader[near] < 0]] = first[one]
    return leader[same.ravel()]


def snapped(
    segments: np.ndarray, kinds: Sequence[Kind], basis: np.ndarray, snap: float
) -> tuple[Net, np.ndarray]:
    """The net of `segments` [segment, 2, axis], and how far each of their ends was moved."""
    points = segments.reshape(-1, len(basis))
    short, reduction = reduced(basis)
    # Of a node's images, the one that was drawn nearest to the origin keeps its numbers.
    order = np.argsort((points @ np.linalg.inv(basis)).sum(axis=1).round(3), kind="stable")
    leader = np.empty(len(points), int)
    leader[order] = order[clusters(points[order], short, snap)]
    cells = np.rint((points - points[leader]) @ np.linalg.inv(short)).astype(int) @ reduction
    leaders = order[np.isin(order, leader)]
    node = np.argsort(leaders)[np.searchsorted(np.sort(leaders), leader)]
    at_home = points - cells @ basis
    by_node = np.argsort(node, kind="stable")
    groups = np.split(by_node, np.flatnonzero(np.diff(node[by_node])) + 1)
    # The median follows the ends that agree, and leaves out the one that strays.
    nodes = np.array([np.median(at_home[group], axis=0) for group in groups])
    moved = np.linalg.norm(at_home - nodes[node], axis=1)
    size = cell_size(basis)
    slack = np.full(len(nodes), _IN_LINE * size)
    at_edge = np.where(cells.any(axis=1), _IN_LINE_AT_EDGE * size, 0.0)
    np.maximum.at(slack, node, np.maximum(2 * moved, at_edge))
    net = Net(basis, nodes, np.minimum(slack, snap))
    for (start, end), (near, far), kind in zip(
        node.reshape(-1, 2).tolist(), cells.reshape(len(kinds), 2, -1), kinds, strict=True
    ):
        net.add(start, end, far - near, kind)
    return net, moved
