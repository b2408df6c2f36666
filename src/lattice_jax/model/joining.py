"""From a cell as it is drawn to a lattice, with its rods joined as they are in the part."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from lattice_jax.errors import collected_warnings
from lattice_jax.model import checks
from lattice_jax.model.build import Rod, Spring, as_drawn, chosen_joints, on_device
from lattice_jax.model.crossings import any_rods_cross
from lattice_jax.model.joints.solid import Plan, junctions_of, plan_for, with_solid_joints
from lattice_jax.model.lattice import HINGES, Lattice, on_host, optional
from lattice_jax.model.merging import Joints, find_joints, join
from lattice_jax.runtime.arguments import is_concrete, namespace

T = TypeVar("T")


class Joining(NamedTuple):
    """All that is discrete in how rods are joined. Found from known numbers, it serves others."""

    joints: Joints
    plan: Plan | None  # That of solid joints.


# Within `with_joining_at`, the joinings by a drawing's topology and its kind of joints.
_MEMORY: ContextVar[dict[Any, Joining] | None] = ContextVar("joinings", default=None)


def joining_of(
    drawn: Lattice,
    joints: str,
    sections: np.ndarray,
    merge_tolerance: float | None,
    join_crossings: bool | None,
) -> Joining:
    """Rods of one section have the same number in `sections`."""
    if joints != "solid":
        return Joining(find_joints(drawn, merge_tolerance, bool(join_crossings)), None)
    found = find_joints(drawn, merge_tolerance, join_crossings)
    if drawn.is_part:  # Its junctions are solved by its test, which knows where the platens are.
        return Joining(found, None)
    pieces = sections[found.crossings.parent] if found.crossings else sections
    joined = join(drawn, found)
    return Joining(found, plan_for(joined, junctions_of(joined, pieces)))


def with_joints(lattice: Lattice, joints: str, plan: Plan | None) -> Lattice:
    """Make a lattice's joints pinned, or solid by their `plan`, or leave them rigid."""
    if joints == "pinned":
        pins = {name: optional(lattice, name) for name in HINGES}
        where = namespace(pins).where
        return dataclasses.replace(
            lattice, **{n: where(k == np.inf, 0.0, k) for n, k in pins.items()}
        )
    return with_solid_joints(lattice, plan) if plan else lattice


def _is_as_made(rod: Rod) -> bool:
    has_hinge = any(getattr(rod, name) is not None for name in HINGES)
    has_preload = not is_concrete(rod.preload) or np.any(rod.preload)
    return rod.section.profile is not None and not (has_hinge or has_preload)


def make_lattice(
    basis: ArrayLike,
    nodes: Mapping[str, Any],
    rods: Sequence[Rod],
    springs: Sequence[Spring] = (),
    *,
    merge_tolerance: float | None = None,
    join_crossings: bool | None = None,
    joints: str | None = None,
    masses: Mapping[str, Any] | None = None,
    plane: str | None = None,
) -> Lattice:
    """Build a lattice from the nodes, rods and springs of its unit cell, and check it.

    Nodes that differ by a lattice vector are merged into one. Merging nodes and finding crossings
    need known coordinates. So when the coordinates are traced by `jit` or `grad`, list each node
    once, give the rods their `cell`, and end them at a node wherever they cross. If the rods of a
    solid part cross elsewhere, its numbers are NaN.

    Args:
        basis: The lattice vectors as rows: 2×2 for a plane cell, or 3×3 for a space cell.
            With None the rods are a finite part, for `compress`.
        nodes: The coordinates of each node, by name.
        rods: The cell's rods, as a list of `Rod`.
        springs: Its springs, as a list of `Spring`.
        merge_tolerance: The distance within which periodic images merge, as a share of the cell's
            size, or of a part's typical rod. By default it is 1e-3, or a twentieth of the
            shortest rod if that is less.
        join_crossings: Whether to add a joint wherever two rods cross, or a node lies on a rod.
            By default that is done if the joints are solid.
        joints: "solid", "rigid" or "pinned". By default they are solid if every section has a shape
            and no rod has a hinge or a preload, and else rigid. Solid joints add nodes and rods
            to a cell, which follow those that are given.
        masses: By node name, a point mass or a pair of mass and rotary inertia.
        plane: With solid joints in the plane, "stress" or "strain". By default a rectangle that is
            given a depth is a wall of that depth, and any other is in plane stress.

    Returns:
        The `Lattice`.

    >>> wall = lj.Section(axial=1.0, bending=0.01)
    >>> rods = [lj.Rod("A", "B", wall), lj.Rod("A", "C", wall)]
    >>> lj.make_lattice(np.eye(2), {"A": (0, 0), "B": (1, 0), "C": (0, 1)}, rods).node_names
    ('A',)
    """
    joints = chosen_joints(joints, all(map(_is_as_made, rods)))
    drawn = as_drawn(basis, nodes, rods, springs, masses, joints, plane)
    memory = _MEMORY.get()
    key = (drawn.topology, joints)
    if is_concrete(drawn) or memory is None or key not in memory:
        sections = np.array([id(rod.section) for rod in rods])
        joining = joining_of(drawn, joints, sections, merge_tolerance, join_crossings)
    else:
        joining = memory[key]
    if is_concrete(drawn) and memory is not None:
        memory.setdefault(key, joining)
    lattice = join(drawn, joining.joints)
    if is_concrete(lattice):
        checks.check_equilibrium(on_host(lattice))
    is_blind = not is_concrete(drawn.basis, drawn.nodes) and key not in (memory or ())
    if is_blind and joints == "solid" and join_crossings is None:
        nodes_or_nan = jnp.where(any_rods_cross(lattice), np.nan, lattice.nodes)
        lattice = dataclasses.replace(lattice, nodes=nodes_or_nan)
    return on_device(with_joints(lattice, joints, joining.plan))


def with_joining_at(build: Callable[[T], Lattice], start: T) -> Callable[[T], Lattice]:
    """`build`, in which `make_lattice` joins traced rods as it does the known ones at `start`."""
    memory: dict[Any, Joining] = {}

    def remembering(parameters: T) -> Lattice:
        token = _MEMORY.set(memory)
        try:
            return build(parameters)
        finally:
            _MEMORY.reset(token)

    with collected_warnings():
        remembering(start)
    return remembering
