"""A lattice from a user's own nodes, rods and springs."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from lattice_jax.errors import InputError, LatticeWarning, located, suggestion
from lattice_jax.model import checks
from lattice_jax.model.crossings import Crossings, find_crossings, nodes_on_rods
from lattice_jax.model.geometry import cell_size, crossing, nearby_pairs, nearest_images
from lattice_jax.model.lattice import (
    ABSENT,
    HINGES,
    NODE_NUMBERS,
    ROD_NUMBERS,
    Lattice,
    Link,
    Topology,
    converted,
    declared_shape,
    member_vectors,
    numbers_of,
    on_host,
    optional,
    rod_lengths,
)
from lattice_jax.model.materials import UNPACKED, Section, in_space, is_pair
from lattice_jax.model.profiles import USUAL_POISSON, Tube
from lattice_jax.model.solid import check_solid_section, with_solid_joints
from lattice_jax.model.unknowns import PLANE, SPACE, SPACES, Space
from lattice_jax.runtime.arguments import (
    is_concrete,
    namespace,
    put,
    real_array,
    real_scalar,
    require_float64,
)

JOINTS = ("rigid", "pinned", "solid")
MERGE_SHARE = 1e-3  # A share of the cell's size, which suffices for coordinates of four digits.
_EXACT_SHARE = 1e-12  # A `merge_tolerance` of zero still allows for this much rounding.
_CONTACT_SHARE = 1e-3  # A share of the shortest rod's length.
ONLY_SPRINGS = (
    "the cell has springs but no rods, so it has no mass, and its joints rotate freely. Give "
    "each spring as a rod, with `axial` = stiffness × length and a small `bending`"
)


class Rod(NamedTuple):
    """A rod from node `start` to the periodic image of node `end` in `cell`.

    Args:
        start: The name of the node at which the rod starts.
        end: The name of the node at which it ends.
        section: Its stiffnesses and inertia, as from `Section`, `rectangle` or `tube`.
        cell: The cell in which the end node lies, in multiples of the basis vectors.
        preload: The axial force at a load multiplier of 1, positive in tension.
        hinge_from: The rotational stiffness between the rod's start and its joint. Zero is a pin,
            and the default is a rigid connection. For plane cells only.
        hinge_to: The same at the rod's end.
        up: In space, a vector whose part across the rod is the direction of a rectangle's depth. By
            default it is z, or x for a rod along z.
    """

    start: str
    end: str
    section: Section
    cell: Sequence[int] = (0, 0)
    preload: Any = 0.0
    hinge_from: Any = None
    hinge_to: Any = None
    up: Any = None


class Spring(NamedTuple):
    """An axial spring, which has no mass and no preload.

    Args:
        start: The name of the node at which the spring starts.
        end: The name of the node at which it ends.
        stiffness: The force per unit of elongation.
        cell: The cell in which the end node lies, in multiples of the basis vectors.
    """

    start: str
    end: str
    stiffness: Any
    cell: Sequence[int] = (0, 0)


def make_lattice(
    basis: Any,
    nodes: Mapping[str, Any],
    rods: Sequence[Rod],
    springs: Sequence[Spring] = (),
    *,
    merge_tolerance: float | None = None,
    join_crossings: bool = False,
    joints: str = "rigid",
    masses: Mapping[str, Any] | None = None,
) -> Lattice:
    """Build a lattice from the nodes, rods and springs of its unit cell, and check it.

    Nodes that differ by a lattice vector are merged into one. Merging and `join_crossings` need
    known coordinates. So when the coordinates are traced by `jit` or `grad`, list each node once
    and give the rods their `cell`.

    Args:
        basis: The lattice vectors as rows: 2×2 for a plane cell, or 3×3 for a space cell.
        nodes: The coordinates of each node, by name.
        rods: The cell's rods, as a list of `Rod`.
        springs: Its springs, as a list of `Spring`.
        merge_tolerance: The distance within which periodic images merge, as a share of the cell's
            size. By default it is 1e-3, or a twentieth of the shortest rod if that is less.
        join_crossings: Whether to add a joint wherever two rods cross, or a node lies on a rod.
        joints: "rigid", "pinned" or "solid". Solid joints add a node where each rod leaves a joint.
        masses: By node name, a point mass or a pair of mass and rotary inertia.

    Returns:
        The `Lattice`.

    >>> wall = lj.Section(axial=1.0, bending=0.01)
    >>> rods = [lj.Rod("A", "B", wall), lj.Rod("A", "C", wall)]
    >>> lj.make_lattice(np.eye(2), {"A": (0, 0), "B": (1, 0), "C": (0, 1)}, rods).node_names
    ('A',)
    """
    drawn = as_drawn(basis, nodes, rods, springs, masses, joints)
    lattice = join(drawn, find_joints(drawn, merge_tolerance, join_crossings))
    if is_concrete(lattice):
        checks.check_equilibrium(on_host(lattice))
    return on_device(with_joints(lattice, joints))


def with_joints(lattice: Lattice, joints: str, known: Lattice | None = None) -> Lattice:
    """Make a lattice's joints pinned or solid, or leave them rigid.

    Solid joints in the plane depend on the order of the rods around each node. If the geometry is
    traced, that order is taken from the `known` lattice.
    """
    if joints == "pinned":
        pins = {name: optional(lattice, name) for name in HINGES}
        where = namespace(pins).where
        return dataclasses.replace(
            lattice, **{n: where(k == np.inf, 0.0, k) for n, k in pins.items()}
        )
    if joints == "solid":
        return with_solid_joints(lattice, known or lattice)
    return lattice


def numbers_of_rod(rod: Rod, joints: str, space: Space) -> dict[str, Any]:
    section = rod.section
    found = {name: getattr(rod, name) for name in HINGES}
    found["shear"] = section.shear
    profile: Any = section.profile
    if joints == "solid":
        check_solid_section(profile, space)
        if any(found[name] is not None for name in HINGES):
            raise InputError('a hinge cannot go with joints = "solid"')
        if found["shear"] is None:
            found["shear"] = section.axial * profile.shear_share(USUAL_POISSON)
    found |= dict(zip(UNPACKED, section, strict=True))
    if space is SPACE:
        if any(found[name] is not None for name in HINGES):
            raise InputError('a space cell takes no hinges on single rods, only joints = "pinned"')
        found |= in_space(section) | {"up": (0, 0, 0) if rod.up is None else rod.up}
    elif rod.up is not None or section.torsion is not None or is_pair(section.bending):
        raise InputError("`up`, `torsion` and two bending stiffnesses are for space cells only")
    if isinstance(profile, Tube):
        found["thickness"] = profile.thickness
    if profile and profile.yield_stress is not None:
        found["yield_force"] = profile.yield_stress * profile.area
        found["yield_moment"] = profile.yield_stress * profile.inertia / (profile.thickness / 2)
        found["hardening"] = profile.hardening
        if space is SPACE:
            found["yield_moment_depth"] = found["yield_moment"] * profile.aspect
    return found


def on_device(lattice: Lattice) -> Lattice:
    return converted(lattice, put)


def as_drawn(
    basis: Any,
    nodes: Mapping[str, Any],
    rods: Sequence[Rod],
    springs: Sequence[Spring],
    masses: Mapping[str, Any] | None = None,
    joints: str = "rigid",
) -> Lattice:
    """The cell exactly as it is listed, before periodic images are merged or numbers are checked.

    Leaves whose values are known stay NumPy arrays.
    """
    require_float64()
    checks.check_size(len(nodes), len(rods) + len(springs))
    if not rods:
        raise InputError(ONLY_SPRINGS if springs else "the cell has no rods")
    if joints not in JOINTS:
        raise InputError(f"there are no joints {joints!r}; {suggestion(str(joints), JOINTS)}")
    dimension = len(basis) if hasattr(basis, "__len__") else 0
    space = SPACES.get(dimension, PLANE)
    index = {name: number for number, name in enumerate(nodes)}

    def link(kind: str, number: int, member: Rod | Spring) -> Link:
        for name in (member.start, member.end):
            if name not in index:
                raise InputError(
                    f"{kind} {number}: there is no node '{name}'; {suggestion(str(name), index)}"
                )
        cell = real_array(f"{kind} {number}: cell", member.cell)
        if cell.shape == (2,) and not cell.any():  # The default of two zeros serves in space too.
            cell = np.zeros(space.dimension)
        if (
            cell.shape != (space.dimension,)
            or (cell % 1).any()
            or abs(cell).max() > checks.MOST_CELLS_AWAY
        ):
            raise InputError(
                f"{kind} {number}: cell must be {'two' if space is PLANE else 'three'} whole "
                f"numbers, at most {checks.MOST_CELLS_AWAY:,} in size, not {member.cell!r}"
            )
        return index[member.start], index[member.end], *map(int, cell)

    def stack(name: str, values: Any, *shape: int) -> Any:
        try:
            array = namespace(values).asarray(values, dtype=float)
            if array.shape == shape:
                return array
        except (TypeError, ValueError):
            pass
        raise InputError(f"{name} must be real numbers of shape {list(shape)}")

    topology = Topology(
        tuple(nodes),
        tuple(link("rod", number, rod) for number, rod in enumerate(rods, 1)),
        tuple(link("spring", number, spring) for number, spring in enumerate(springs, 1)),
    )
    extras = []
    for number, rod in enumerate(rods, 1):
        with located(f"rod {number}"):
            extras.append(numbers_of_rod(rod, joints, space))
    numbers = {
        "basis": basis,
        "nodes": list(nodes.values()),
        "preload": [rod.preload for rod in rods],
        "spring_stiffness": [spring.stiffness for spring in springs],
    }
    for name in ROD_NUMBERS:
        given = [own.get(name) for own in extras]
        if name in UNPACKED or any(value is not None for value in given):
            numbers[name] = [ABSENT.get(name, ()) if x is None else x for x in given]
    stacked = {name: stack(name, x, *declared_shape(topology, name)) for name, x in numbers.items()}
    if masses:
        for name in (name for name in masses if name not in index):
            raise InputError(f"masses: there is no node '{name}'; {suggestion(str(name), index)}")
        pairs = [masses.get(name, 0.0) for name in nodes]
        pairs = [pair if isinstance(pair, Sequence) else (pair, 0.0) for pair in pairs]
        stacked |= dict(zip(NODE_NUMBERS, stack("masses", pairs, len(nodes), 2).T, strict=True))
    has_shapes = all(rod.section.profile for rod in rods)
    return Lattice(topology, **stacked, has_shapes=has_shapes)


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
    gather = 1.0 * (number == np.arange(len(kept))[:, None])
    masses = {n: gather @ v for n, v in numbers_of(drawn).items() if n in NODE_NUMBERS}
    merged = dataclasses.replace(drawn, topology=topology, nodes=drawn.nodes[kept], **masses)
    return joints.crossings.join(merged) if joints.crossings else merged


def find_joints(drawn: Lattice, merge_tolerance: float | None, join_crossings: bool) -> Joints:
    """Find the nodes that are periodic images of each other, and check the merged cell.

    Only the equilibrium of its preloads is left unchecked.
    """
    count = len(drawn.nodes)
    describe: checks.Describe = drawn.topology.describe
    if not is_concrete(drawn.basis, drawn.nodes):
        if join_crossings:
            raise InputError("join_crossings needs known coordinates; trace a cell file's instead")
        checks.check_distinct(drawn.topology, describe)
        checks.check_connected(drawn.topology)
        return Joints(np.arange(count), np.zeros((count, drawn.space.dimension), dtype=int))
    # Traced stiffnesses cannot be checked, so they are replaced by ones.
    known = jax.tree.map(lambda x: np.asarray(x) if is_concrete(x) else np.ones(x.shape), drawn)
    checks.check_numbers(known, describe)
    size = cell_size(known.basis)
    if merge_tolerance is None:
        shortest = np.linalg.norm(member_vectors(known), axis=1).min()
        tolerance = min(MERGE_SHARE * size, 0.05 * shortest)
    elif 0 <= real_scalar("merge_tolerance", merge_tolerance) <= 0.1:
        tolerance = max(merge_tolerance, _EXACT_SHARE) * size
    else:
        raise InputError(f"merge_tolerance must be from 0 to 0.1, not {merge_tolerance}")
    cells, distance = nearest_images(known.basis, known.nodes)
    twin = (distance <= tolerance).argmax(axis=1)
    for node in range(count):
        twin[node] = twin[twin[node]]
    joints = Joints(twin, cells[np.arange(count), twin])
    _warn_of_near_twins(known, twin, distance, tolerance)
    heavy = np.flatnonzero(optional(known, "node_mass") * is_concrete(drawn.node_mass))
    for node in np.flatnonzero(np.bincount(twin[heavy]) > 1).tolist():
        raise InputError(
            f"masses: node '{drawn.node_names[node]}' and an image of it both have one"
        )
    merged = join(known, joints)
    checks.check_numbers(merged, describe)
    contact = min(tolerance, _CONTACT_SHARE * float(rod_lengths(merged).min()))
    if join_crossings:
        joints = joints._replace(crossings=find_crossings(merged, tolerance))
        merged, describe = join(known, joints), _as_drawn_rods(drawn.topology, joints)
    checks.check_distinct(merged.topology, describe)
    try:
        checks.check_connected(merged.topology)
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


def _warn_of_near_twins(
    drawn: Lattice, twin: np.ndarray, distance: np.ndarray, tolerance: float
) -> None:
    near = max(tolerance, min(10 * tolerance, 0.2 * float(rod_lengths(drawn).min())))
    for i, j in np.argwhere((distance <= near) & (twin[:, None] < twin[None]))[:1]:
        share = distance[i, j] / cell_size(np.asarray(drawn.basis))
        warnings.warn(
            f"nodes '{drawn.node_names[i]}' and '{drawn.node_names[j]}' almost coincide, but "
            f"are not joined: they are {share:.2g} of the cell's size apart, directly or in "
            "neighbouring cells. Raise merge_tolerance to join them",
            LatticeWarning,
            stacklevel=4,
        )
