"""Joints where rods cross, or where a node lies on a rod.

The joints are found once, while the geometry is known. Their positions are then functions of the
rods' ends, so they can be traced and differentiated.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lattice_jax.errors import InputError
from lattice_jax.model.checks import MOST_NODES, check_size
from lattice_jax.model.geometry import (
    RodPairs,
    crossing,
    first_twins,
    images_within,
    nearby_pairs,
    nearest_shares,
    off_line,
    placed,
    points_near,
    reduced,
)
from lattice_jax.model.lattice import (
    Lattice,
    Topology,
    cell_shifts,
    in_pieces,
    member_vectors,
    rod_lengths,
)
from lattice_jax.runtime.pytrees import take

_BINS = 500  # Bins across the cell, for a quick count of the distinct crossing points.
_NEAR = 1e-3  # Traced rods meet if they come within this share of a length.
_STRAYED = 1e-2  # A rod counts as kinked once two of its pieces differ by this angle, in radians.


class Contact(NamedTuple):
    """The image of `node` in `cell` lies on `rod`, at `share` of its length."""

    rod: int
    share: float
    node: int
    cell: tuple[int, ...]


def _near_rods(lattice: Lattice, points: np.ndarray, tolerance: float) -> Iterator[Any]:
    """In batches: a rod, one of the `points` and a cell, for each image that may lie on a rod."""
    count = len(lattice.axial)
    vectors = np.asarray(member_vectors(lattice))[:count]
    middles = np.asarray(lattice.nodes)[lattice.topology.start[:count]] + vectors / 2
    radii = np.linalg.norm(vectors, axis=1) / 2 + tolerance
    if lattice.is_part:
        rods, near = points_near(points, middles, radii)
        yield rods, near, np.zeros((len(rods), points.shape[1]), int)
        return
    short, reduction = reduced(np.asarray(lattice.basis))
    inverse = np.linalg.inv(short)
    for rod in range(count):
        images = images_within(inverse, radii[rod])
        cells = np.rint((middles[rod] - points) @ inverse).astype(int)[:, None] + images
        near = np.arange(len(points)).repeat(len(images))
        yield np.full(len(near), rod), near, cells.reshape(len(near), -1) @ reduction


def nodes_on_rods(lattice: Lattice, points: np.ndarray, tolerance: float) -> list[Contact]:
    """Every periodic image of the `points` that lies between the ends of a rod."""
    starts = np.asarray(lattice.nodes)[lattice.topology.start]
    vectors = np.asarray(member_vectors(lattice))
    found = []
    for rods, near, cells in _near_rods(lattice, points, tolerance):
        offsets = points[near] + np.asarray(cell_shifts(lattice, cells)) - starts[rods]
        lengths = np.linalg.norm(vectors[rods], axis=1)
        along = (offsets * vectors[rods]).sum(axis=1) / lengths
        is_between = (along > tolerance) & (along < lengths - tolerance)
        for n in np.flatnonzero(is_between & (off_line(offsets, vectors[rods]) <= tolerance)):
            share = along[n] / lengths[n]
            cell = tuple(cells[n].tolist())
            found.append(Contact(int(rods[n]), share, int(near[n]), cell))
    return sorted(found)


def _meeting_points(lattice: Lattice, pairs: RodPairs) -> Array:
    a, b, offset = placed(lattice, pairs)
    start = lattice.nodes[lattice.topology.start[pairs.first]]
    return start + a * nearest_shares(a, b, offset)[0][0][:, None]


class Crossings(NamedTuple):
    pairs: RodPairs  # Each of these pairs of rods makes a new node.
    topology: Topology
    # The rod that each piece was cut from. A rod's first piece keeps its number.
    parent: np.ndarray

    def join(self, lattice: Lattice) -> Lattice:
        return in_pieces(lattice, self.parent, self.topology, _meeting_points(lattice, self.pairs))

    def strayed(self, joined: Lattice) -> str | None:
        """A node at which a rod has become kinked since the crossings were found, if any."""
        tangents = member_vectors(joined)[: len(self.parent)] / rod_lengths(joined)[:, None]
        is_bent = (tangents * tangents[self.parent]).sum(axis=1) < np.cos(_STRAYED)
        for piece in np.flatnonzero(is_bent):
            return self.topology.names[self.topology.start[piece]]
        return None


def _check_rough_count(shares: np.ndarray) -> None:
    """Refuse a huge cell before the costly search for equal points among their images."""
    places = np.rint(shares % 1 * _BINS)
    if (count := len(np.unique(places, axis=0))) > 2 * MOST_NODES:
        raise InputError(f"rods meet in {count:,} places; the limit is {MOST_NODES:,} nodes")


def find_crossings(lattice: Lattice, tolerance: float, spare: int = 0) -> Crossings:
    """Find where the rods of a known lattice cross, and the topology that joins them there.

    The limits of size do not count `spare` nodes, which the caller is going to drop.
    """
    old = lattice.topology
    pairs = nearby_pairs(lattice, tolerance)
    pairs = take(pairs, crossing(lattice, pairs, tolerance))
    check_size(len(old.names), len(old.links) + len(pairs.first), lattice.is_part)
    points = np.concatenate([lattice.nodes, _meeting_points(lattice, pairs)])
    if not lattice.is_part:
        _check_rough_count(points @ np.linalg.inv(lattice.basis))
    # Several rods may cross at one point, which may also be a node already.
    first = first_twins(lattice, points, tolerance)
    is_new = (first == np.arange(len(points)))[len(old.names) :]
    pairs = take(pairs, is_new)
    points = points[np.append(np.ones(len(old.names), bool), is_new)]
    names = list(old.names)
    for one, other in zip(pairs.first, pairs.second, strict=True):
        name = f"rod{one + 1}x{other + 1}"
        while name in names:
            name += "'"
        names.append(name)
    links = list(old.rods)
    parent = list(range(len(old.rods)))
    last = dict(enumerate(parent))  # For each rod, the piece that reaches its end.
    for rod, _, node, cell in nodes_on_rods(lattice, points, tolerance):
        start, end, *reach = links[last[rod]]
        rest = np.subtract(old.rods[rod][2:], cell)
        links[last[rod]] = (start, node, *(reach - rest).tolist())
        last[rod] = len(links)
        links.append((node, end, *rest.tolist()))
        parent.append(rod)
    check_size(len(names) - spare, len(links) + len(old.springs) - spare, lattice.is_part)
    return Crossings(pairs, Topology(tuple(names), tuple(links), old.springs), np.array(parent))


def any_rods_cross(lattice: Lattice) -> Array:
    """For traced coordinates: whether a rod crosses another, or one of its nearest images."""
    count = len(lattice.axial)
    dimension = lattice.space.dimension
    vectors = jnp.asarray(member_vectors(lattice))[:count]
    starts = jnp.asarray(lattice.nodes)[lattice.topology.start[:count]]
    around = np.indices([3] * dimension).reshape(dimension, -1).T - 1

    def shifts_near(rod: Array) -> Array:
        if lattice.is_part:
            return jnp.zeros(dimension)
        middles = (starts + vectors / 2) @ jnp.linalg.inv(lattice.basis)
        return (jnp.round(middles[rod] - middles)[:, None] + around) @ lattice.basis

    def is_crossed(rod: Array) -> Array:
        offset = starts[:, None] + shifts_near(rod) - starts[rod]
        others = vectors[:, None]
        (s, t), meets = nearest_shares(vectors[rod], others, offset)
        miss = offset + t[..., None] * others - s[..., None] * vectors[rod]
        meets &= (miss**2).sum(axis=-1) < _NEAR**2 * (vectors[rod] ** 2).sum()
        # One rod may end on the other, but then they do not share a joint.
        inside = jnp.stack([jnp.minimum(s, 1 - s), jnp.minimum(t, 1 - t)])
        return (meets & (inside.min(axis=0) > -_NEAR) & (inside.max(axis=0) > _NEAR)).any()

    return lax.map(is_crossed, jnp.arange(count)).any()
