"""Which nodes of a drawing are one joint, and where its rods cross."""

import dataclasses
import warnings
from typing import NamedTuple

import jax
import numpy as np

from lattice_jax.errors import InputError, LatticeWarning
from lattice_jax.model import checks
from lattice_jax.model.crossings import Crossings, find_crossings, nodes_on_rods
from lattice_jax.model.geometry import (
    close_points,
    crossing,
    first_twins,
    length_scale,
    nearby_pairs,
    nearest_cells,
)
from lattice_jax.model.lattice import (
    NODE_NUMBERS,
    Lattice,
    Topology,
    member_vectors,
    numbers_of,
    optional,
    rod_lengths,
)
from lattice_jax.runtime.arguments import is_concrete, real_scalar, sums_by

MERGE_SHARE = 1e-3  # A share of the cell's size, which suffices for coordinates of four digits.
_EXACT_SHARE = 1e-12  # A `merge_tolerance` of zero still allows for this much rounding.
_CONTACT_SHARE = 1e-3  # A share of the shortest rod's length.


class Joints(NamedTuple):
    """How a drawing's nodes merge: drawn node i is the image in `cell[i]` of node `twin[i]`."""

    twin: np.ndarray
    cell: np.ndarray
    crossings: Crossings | None = None


def join(drawn: Lattice, joints: Joints) -> Lattice:
    kept, number = np.unique(joints.twin, return_inverse=True)
    old = drawn.topology
    cell = old.cell + joints.cell[old.end] - joints.cell[old.start]
    links = tuple(map(tuple, np.column_stack([number[old.start], number[old.end], cell]).tolist()))
    rods = len(old.rods)
    topology = Topology(tuple(old.names[node] for node in kept), links[:rods], links[rods:])
    masses = {n: sums_by(number, v) for n, v in numbers_of(drawn).items() if n in NODE_NUMBERS}
    merged = dataclasses.replace(drawn, topology=topology, nodes=drawn.nodes[kept], **masses)
    return joints.crossings.join(merged) if joints.crossings else merged


def _fused(known: Lattice, joints: Joints, tolerance: float) -> Joints:
    """The joints with those at crossings, unless a cell that has them would be refused."""
    try:
        fused = joints._replace(crossings=find_crossings(join(known, joints), tolerance))
        checks.check_distinct(join(known, fused), str)
    except InputError:
        return joints
    return fused


def find_joints(
    drawn: Lattice, merge_tolerance: float | None, join_crossings: bool | None
) -> Joints:
    """Find the nodes that are periodic images of each other, and check the merged cell.

    Only the equilibrium of its preloads is left unchecked. With None for `join_crossings`, rods
    that cross are joined if that can be done.
    """
    count = len(drawn.nodes)
    describe: checks.Describe = drawn.topology.describe
    if not is_concrete(drawn.basis, drawn.nodes):
        if join_crossings:
            raise InputError("join_crossings needs known coordinates; trace a cell file's instead")
        checks.check_distinct(drawn, describe)
        checks.check_connected(drawn)
        return Joints(np.arange(count), np.zeros((count, drawn.space.dimension), dtype=int))
    # Traced stiffnesses cannot be checked, so they are replaced by ones.
    known = jax.tree.map(lambda x: np.asarray(x) if is_concrete(x) else np.ones(x.shape), drawn)
    checks.check_numbers(known, describe)
    size = length_scale(known)
    if merge_tolerance is None:
        shortest = np.linalg.norm(member_vectors(known), axis=1).min()
        tolerance = min(MERGE_SHARE * size, 0.05 * shortest)
    elif 0 <= real_scalar("merge_tolerance", merge_tolerance) <= 0.1:
        tolerance = max(merge_tolerance, _EXACT_SHARE) * size
    else:
        raise InputError(f"merge_tolerance must be from 0 to 0.1, not {merge_tolerance}")
    twin = first_twins(known, known.nodes, tolerance)
    for node in range(count):
        twin[node] = twin[twin[node]]
    joints = Joints(twin, nearest_cells(known, known.nodes - known.nodes[twin]))
    _warn_of_near_twins(known, twin, tolerance)
    heavy = np.flatnonzero(optional(known, "node_mass") if is_concrete(drawn.node_mass) else [])
    for node in np.flatnonzero(np.bincount(twin[heavy]) > 1).tolist():
        raise InputError(
            f"masses: node '{drawn.node_names[node]}' and an image of it both have one"
        )
    merged = join(known, joints)
    checks.check_numbers(merged, describe)
    contact = min(tolerance, _CONTACT_SHARE * float(rod_lengths(merged).min()))
    if join_crossings:
        joints = joints._replace(crossings=find_crossings(merged, tolerance))
    elif join_crossings is None:
        joints = _fused(known, joints, tolerance)
    merged = join(known, joints)
    describe = _as_drawn_rods(drawn.topology, joints)
    checks.check_distinct(merged, describe)
    try:
        checks.check_connected(merged)
    except InputError as error:
        raise InputError(_missing_joint(merged, describe, tolerance) + str(error)) from None
    checks.check_contacts(merged, describe, contact)
    return joints


def _as_drawn_rods(drawn: Topology, joints: Joints) -> checks.Describe:
    """A way to name the piece of a split rod by the rod that the user drew."""
    parent = joints.crossings.parent if joints.crossings else np.arange(len(drawn.rods))
    members = np.append(parent, np.arange(len(drawn.rods), len(drawn.links)))
    return lambda member: drawn.describe(members[member])


def _missing_joint(lattice: Lattice, describe: checks.Describe, tolerance: float) -> str:
    """If a missing joint may be why the cell falls apart, the start of a message that says so."""
    advice = "Set join_crossings = true, or split the rod at a node there. As it stands, "
    for rod, _, node, _ in nodes_on_rods(lattice, np.asarray(lattice.nodes), tolerance):
        name = lattice.node_names[node]
        return f"node '{name}' lies on {describe(rod)} without a joint (a T junction). {advice}"
    pairs = nearby_pairs(lattice, tolerance)
    for pair in np.flatnonzero(crossing(lattice, pairs, tolerance)):
        both = f"{describe(pairs.first[pair])} and {describe(pairs.second[pair])}"
        return f"{both} cross without a joint. {advice}"
    return ""


def _warn_of_near_twins(drawn: Lattice, twin: np.ndarray, tolerance: float) -> None:
    near = max(tolerance, min(10 * tolerance, 0.2 * float(rod_lengths(drawn).min())))
    first, second, distance = close_points(drawn, np.asarray(drawn.nodes), near)
    apart = "of the cell's size apart, directly or in neighbouring cells"
    if drawn.is_part:
        apart = "of a typical rod's length apart"
    for pair in np.flatnonzero(twin[first] < twin[second])[:1]:
        one = drawn.node_names[first[pair]]
        other = drawn.node_names[second[pair]]
        warnings.warn(
            f"nodes '{one}' and '{other}' almost coincide, but are not joined: they are "
            f"{distance[pair] / length_scale(drawn):.2g} {apart}. Raise merge_tolerance to join "
            "them",
            LatticeWarning,
            stacklevel=4,
        )
