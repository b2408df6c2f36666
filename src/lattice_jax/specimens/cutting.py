"""Which rods and joints a specimen has. It is found once, from known numbers, on the host."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from lattice_jax.errors import InputError
from lattice_jax.model.geometry import reduced
from lattice_jax.model.lattice import Lattice, cell_volume, member_vectors, optional, rod_lengths
from lattice_jax.model.solid import has_frames, junction_centres
from lattice_jax.model.unknowns import SPACE
from lattice_jax.specimens.limits import check_candidates, check_rods
from lattice_jax.specimens.specimen import Specimen

# A node lies in a face of the box if it is within this share of a typical rod's length. So a size
# need not be given to more than four digits.
_IN_FACE = 1e-3
WALL = -1  # The parent of a rod that is part of a side wall.


class Points(NamedTuple):
    """Where the joints of a specimen come from. Each array has a row for each joint.

    Attributes:
        node: A node of the cell; or -1 for a corner of the box, whose `cell` says which.
        cell: The cell in which that node lies.
        member: -1 if the joint is that node. Else the member that leaves the node, and is cut.
        face: The face at which it is cut: twice the axis, plus 1 for the upper side.
        platen: -1 in the lower platen, 1 in the upper one, and else 0.
    """

    node: np.ndarray
    cell: np.ndarray
    member: np.ndarray
    face: np.ndarray
    platen: np.ndarray


class Cut(NamedTuple):
    """The members of a specimen, rods first. Each array but the `points` has a row for each.

    Attributes:
        points: Its joints.
        parent: The member of the cell that each is a copy or a piece of, or `WALL`.
        ends: The joints [member, end].
        reach: In a periodic block, the block in which the end lies.
    """

    points: Points
    parent: np.ndarray
    ends: np.ndarray
    reach: np.ndarray


def _ordered(lattice: Lattice, cut: Cut, kept: np.ndarray) -> Cut:
    """The `kept` members with the rods first, and only the joints that they use."""
    order = np.flatnonzero(kept)[np.argsort(cut.parent[kept] >= len(lattice.axial), kind="stable")]
    used, ends = np.unique(cut.ends[order].ravel(), return_inverse=True)
    points = Points(*(column[used] for column in cut.points))
    return Cut(points, cut.parent[order], ends.reshape(-1, 2), cut.reach[order])


def _block(lattice: Lattice, sizes: tuple[int, ...]) -> Cut:
    topology, count = lattice.topology, len(lattice.nodes)
    check_rods(math.prod(sizes) * len(topology.links), lattice)
    cells = np.indices(sizes).reshape(len(sizes), -1).T
    none = np.full(len(cells) * count, -1)
    points = Points(
        np.tile(np.arange(count), len(cells)), cells.repeat(count, 0), none, none, none + 1
    )
    reach, within = np.divmod(cells[:, None] + topology.cell, sizes)
    start = np.arange(len(cells))[:, None] * count + topology.start
    end = np.ravel_multi_index(tuple(np.moveaxis(within, -1, 0)), sizes) * count + topology.end
    parent = np.tile(np.arange(len(topology.links)), len(cells))
    cut = Cut(
        points, parent, np.stack([start.ravel(), end.ravel()], 1), reach.reshape(len(parent), -1)
    )
    return _ordered(lattice, cut, parent >= 0)


def _copies_near(lattice: Lattice, box: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The members, and their cells, that may reach into the `box` [lower or upper, axis]."""
    short, to_cell = reduced(np.asarray(lattice.basis))
    inverse = np.linalg.inv(short)
    corners = np.array(list(itertools.product(*box.T))) @ inverse
    starts = lattice.nodes[lattice.topology.start]
    ends = np.stack([starts, starts + member_vectors(lattice)]) @ inverse
    low = np.ceil(corners.min(axis=0) - ends.max(axis=0) - 0.01)
    counts = np.maximum(np.floor(corners.max(axis=0) - ends.min(axis=0) + 0.01) - low + 1, 0)
    check_candidates(counts.prod(axis=1).sum(), abs(low).max())
    grids = [np.indices(own.astype(int)).reshape(len(own), -1).T for own in counts]
    member = np.arange(len(grids)).repeat([len(grid) for grid in grids])
    return member, (np.concatenate(grids) + low.astype(int)[member]) @ to_cell.astype(int)


def _snapped(places: np.ndarray, box: np.ndarray, tolerance: float) -> np.ndarray:
    for face in box:
        places = np.where(abs(places - face) <= tolerance, face, places)
    return places


def _clipped(ends: np.ndarray, box: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where lines [line, end, axis] enter and leave the box, by Liang and Barsky (1984).

    The results are the shares of the length [line, end], and the faces there, or -1 at an own end.
    """
    start, vector = ends[:, 0], ends[:, 1] - ends[:, 0]
    is_level, is_within = vector == 0, (start >= box[0]) & (start <= box[1])
    shares = np.sort((box[:, None] - start) / np.where(is_level, 1.0, vector), axis=0)
    entry = np.where(is_level, np.where(is_within, -np.inf, np.inf), shares[0])
    leaving = np.where(is_level, np.inf, shares[1])
    axes, lines = np.stack([entry.argmax(axis=1), leaving.argmin(axis=1)], 1), np.arange(len(ends))
    faces = 2 * axes + ((vector[lines[:, None], axes] > 0) == [False, True])
    shares = np.clip(np.stack([entry.max(axis=1), leaving.min(axis=1)], axis=1), 0, 1)
    return shares, np.where(shares == [0, 1], -1, faces)


def _with_walls(cut: Cut, places: np.ndarray, box: np.ndarray, tolerance: float) -> Cut:
    """Add a wall from platen to platen on each side, and join to it whatever ends there."""
    none, corners = np.full(4, -1), np.array([[0, 0], [0, 1], [1, 0], [1, 1]])
    added = Points(none, corners, none, none, 2 * corners[:, 1] - 1)
    points = Points(*map(np.concatenate, zip(cut.points, added, strict=True)))
    places = np.concatenate([places, box[corners, [0, 1]]])
    same, walls = np.arange(len(places)), []
    for side in box[:, 0]:
        own = np.flatnonzero(places[:, 0] == side)
        own = own[np.argsort(places[own, 1], kind="stable")]
        is_new = np.diff(places[own, 1], prepend=-np.inf) > tolerance
        same[own] = own[is_new][np.cumsum(is_new) - 1]
        walls.append(np.stack([own[is_new][:-1], own[is_new][1:]], axis=1))
    ends = np.concatenate([same[cut.ends], *walls])
    parent = np.append(cut.parent, np.full(len(ends) - len(cut.ends), WALL))
    return Cut(points, parent, ends, np.zeros((len(ends), 2), int))


def _carrying(cut: Cut) -> np.ndarray:
    """Which members lie between the platens: no stub does, nor a piece that lacks a platen."""
    platen, kept = cut.points.platen, np.ones(len(cut.ends), bool)
    while True:
        degree = np.bincount(cut.ends[kept].ravel(), minlength=len(platen))
        is_stub = kept & ((degree == 1) & (platen == 0))[cut.ends].any(axis=1)
        if not is_stub.any():
            break
        kept &= ~is_stub
    # Members are linked through their free joints only, so a platen does not join two pieces.
    member, end = np.nonzero(kept[:, None] & (platen[cut.ends] == 0))
    size = len(kept) + len(platen)
    links = sparse.coo_array(
        (np.ones(len(member)), (member, len(kept) + cut.ends[member, end])), shape=(size, size)
    )
    piece = connected_components(links, directed=False)[1][: len(kept)]
    for side in (-1, 1):
        kept = kept & np.isin(piece, piece[kept & (platen[cut.ends] == side).any(axis=1)])
    return kept


def _anchors(lattice: Lattice) -> np.ndarray:
    """The places [member, end, axis] by which members are cut, which are usually their ends.

    In space, part of a solid joint's frame would be far too soft. So the sides of the box see all
    of a frame at its centre, and keep it whole or not at all.
    """
    ends = lattice.topology.links[:, :2]
    places = np.array(lattice.nodes[ends])
    if has_frames(lattice) and lattice.space is SPACE:
        in_frame = np.flatnonzero(lattice.in_joint)
        centres = junction_centres(lattice.topology, lattice.in_joint)[ends[in_frame]]
        places[in_frame, :, :-1] = lattice.nodes[centres, :-1]
    return places


def _box(lattice: Lattice, specimen: Specimen) -> Cut:
    topology, dimension = lattice.topology, lattice.space.dimension
    check_rods(specimen.size.prod() / cell_volume(lattice) * len(topology.links), lattice)
    box, lengths = specimen.origin + np.outer([0, 1], specimen.size), rod_lengths(lattice)
    typical = np.median(lengths[optional(lattice, "in_joint") == 0])
    tolerance = min(_IN_FACE * typical, 0.05 * float(lengths.min()), 0.05 * specimen.size.min())
    anchors = _anchors(lattice)
    margin = abs(anchors - lattice.nodes[topology.links[:, :2]]).max()
    parent, cell = _copies_near(lattice, box + margin * np.array([[-1], [1]]))
    nodes, cells = topology.links[parent, :2], np.stack([cell, cell + topology.cell[parent]], 1)
    ends = _snapped(anchors[parent] + cells @ lattice.basis, box, tolerance)
    shares, faces = _clipped(ends, box)
    places = ends[:, :1] + shares[:, :, None] * np.diff(ends, axis=1)
    places = _snapped(places, box, tolerance)
    in_face = (places[:, :, None] == box).all(axis=1).any(axis=1)
    spans = np.linalg.norm(member_vectors(lattice), axis=1)[parent]
    kept = (shares[:, 1] - shares[:, 0]) * spans > tolerance
    kept &= ~in_face[:, -1] & ~(in_face[:, 0] & (specimen.walls is not None))
    parent, nodes, cells, faces, places = (x[kept] for x in (parent, nodes, cells, faces, places))
    check_rods(len(parent), lattice)
    # A joint is a node in a cell; or, at a cut, a member that starts in a cell, and a face.
    is_cut = faces >= 0
    nodes, cells = (
        np.where(is_cut, nodes[:, :1], nodes),
        np.where(is_cut[..., None], cells[:, :1], cells),
    )
    keys = np.dstack([cells, nodes, np.where(is_cut, parent[:, None], -1), faces])
    keys, first, joints = np.unique(
        keys.reshape(-1, dimension + 3), axis=0, return_index=True, return_inverse=True
    )
    places = places.reshape(-1, dimension)[first]
    platen = 1 * (places[:, -1] == box[1, -1]) - (places[:, -1] == box[0, -1])
    points = Points(keys[:, -3], keys[:, :-3], keys[:, -2], keys[:, -1], platen)
    cut = Cut(points, parent, joints.reshape(-1, 2), np.zeros((len(parent), dimension), int))
    if specimen.walls is not None:
        cut = _with_walls(cut, places, box, tolerance)
    carrying = _carrying(cut)
    if not (carrying & (cut.parent < len(lattice.axial))).any():
        raise InputError(
            "the box holds no load path: no chain of rods within it joins the two platens. Make "
            "it wider, or move its `origin`"
        )
    return _ordered(lattice, cut, carrying)


def cut_specimen(lattice: Lattice, specimen: Specimen) -> Cut:
    """The members of a checked specimen, for a lattice on the host."""
    return _box(lattice, specimen) if specimen.cells is None else _block(lattice, specimen.cells)
