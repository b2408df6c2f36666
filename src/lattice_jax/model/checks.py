"""Checks of a lattice whose numbers are known, with errors that name the cause and the place."""

import functools
import warnings
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from lattice_jax.errors import InputError, LatticeWarning
from lattice_jax.model.geometry import clearance, length_scale, nearby_pairs, off_line, overlapping
from lattice_jax.model.graph import connectivity
from lattice_jax.model.lattice import (
    ABSENT,
    FIELDS,
    NODE_NUMBERS,
    Lattice,
    cell_volume,
    member_vectors,
    optional,
    rod_lengths,
    rod_numbers,
)
from lattice_jax.runtime.arguments import is_concrete, real_scalar

MOST_NODES = 1000
MOST_MEMBERS = 6000
MOST_IN_A_PART = 100_000  # Of nodes, and of rods and springs.
MOST_CELLS_AWAY = 10_000
_LARGEST = 1e100  # Squares and products of smaller numbers still fit in float64.
# A length, area or force that is this small, relative to the others, is taken to be zero.
DEGENERATE = 1e-9
ALONG = 1e-6  # Two directions are taken to be parallel if the sine of their angle is below this.
_ONCE = (
    "A member on the cell's edge or face belongs to one cell only, so it is unclear whether one "
    "or two are meant. Delete one; if each stood for half a wall, give the other the whole section "
    "and preload"
)

Describe = Callable[[int], str]


def check_size(nodes: int, members: int, is_part: bool = False) -> None:
    what, most_nodes, most_members = "cell", MOST_NODES, MOST_MEMBERS
    if is_part:
        what, most_nodes, most_members = "part", MOST_IN_A_PART, MOST_IN_A_PART
    if nodes > most_nodes:
        raise InputError(f"the {what} has {nodes:,} nodes; the limit is {most_nodes:,}")
    if members > most_members:
        raise InputError(
            f"the {what} has {members:,} rods and springs; the limit is {most_members:,}"
        )


def check_number(place: str, value: float, sign: str = "") -> None:
    """Refuse a number that is not finite or has the wrong `sign`, which is empty if any will do."""
    if not abs(value) < _LARGEST:
        raise InputError(f"{place} is {value:g}; it must be finite and below {_LARGEST:g} in size")
    if (sign and value < 0) or (sign == "positive" and value == 0):
        raise InputError(f"{place} is {value:g}; it must be {sign}")


def require_sign(sign: str, **numbers: ArrayLike) -> None:
    """`check_number` for arguments, of which the traced ones pass."""
    for name, value in numbers.items():
        if is_concrete(value):
            check_number(name, float(real_scalar(name, value)), sign)


require_positive = functools.partial(require_sign, "positive")
require_not_negative = functools.partial(require_sign, "zero or positive")


def _doubtful(values: np.ndarray, sign: str = "") -> list[int]:
    """The rows that `check_number` may refuse, since a part has too many to try each."""
    rows = np.reshape(values, (len(values), -1))
    is_sound = abs(rows) < _LARGEST
    if sign:
        is_sound &= rows > 0 if sign == "positive" else rows >= 0
    return np.flatnonzero(~is_sound.all(axis=1)).tolist()


def _check_basis(lattice: Lattice) -> None:
    for row, vector in enumerate(np.asarray(lattice.basis)):
        for value in vector:
            check_number(f"basis vector a{row + 1}: a component", value)
    basis = np.asarray(lattice.basis)
    if cell_volume(lattice) <= DEGENERATE * np.linalg.norm(basis, axis=1).prod():
        listed = " and ".join(f"a{n} = {row}" for n, row in enumerate(basis.tolist(), 1))
        raise InputError(
            f"the basis is flat: {listed} enclose no {'area' if len(basis) == 2 else 'volume'}"
        )


def check_numbers(lattice: Lattice, describe: Describe) -> None:
    if not lattice.is_part:
        _check_basis(lattice)
    names = lattice.node_names
    for node in _doubtful(np.asarray(lattice.nodes)):
        for value in lattice.nodes[node]:
            check_number(f"node '{names[node]}': a coordinate", value)
    for field, values in rod_numbers(lattice).items():
        given = np.where(values == ABSENT.get(field, np.nan), 1.0, values)
        for rod in _doubtful(given, FIELDS[field].sign):
            for value in np.ravel(given[rod]):
                check_number(f"{describe(rod)}: {field}", value, FIELDS[field].sign)
    for field in NODE_NUMBERS:
        values = optional(lattice, field)
        sign = FIELDS[field].sign
        for node in _doubtful(values, sign):
            check_number(f"node '{names[node]}': {field.removeprefix('node_')}", values[node], sign)
    if lattice.deforms:
        check_number("max_strain", float(lattice.max_strain), FIELDS["max_strain"].sign)
        check_number("stress", float(np.abs(lattice.stress).max()))
    for member, value in enumerate(np.asarray(lattice.spring_stiffness), len(lattice.axial)):
        check_number(f"{describe(member)}: stiffness", value, FIELDS["spring_stiffness"].sign)
    lengths = np.linalg.norm(member_vectors(lattice), axis=1)
    for member in np.flatnonzero(lengths <= DEGENERATE * length_scale(lattice)).tolist():
        advice = "move a node, or give `cell` if it should end in a neighbouring cell"
        if lattice.is_part:
            advice = "move a node, or delete it"
        raise InputError(f"{describe(member)} has zero length; {advice}")
    if lattice.up is not None:
        up = np.asarray(lattice.up)
        vectors = np.asarray(member_vectors(lattice))[: len(lattice.up)]
        for rod in np.flatnonzero(
            off_line(up, vectors) < ALONG * np.linalg.norm(up, axis=1)
        ).tolist():
            raise InputError(
                f"{describe(int(rod))}: `up` lies along the rod; it must point across it"
            )


def _drawn_twice(lattice: Lattice, where: str) -> str:
    """The end of a message about two members in one place."""
    return ". Delete one" if lattice.is_part else f"{where}. {_ONCE}"


def check_distinct(lattice: Lattice, describe: Describe) -> None:
    topology = lattice.topology
    rods = len(topology.rods)
    seen: dict[tuple[int, ...], int] = {}
    for member, (start, end, *cell) in enumerate(topology.links.tolist()):
        key = (member < rods, *max((start, end, *cell), (end, start, *(-c for c in cell))))
        if seen.setdefault(key, member) != member:
            raise InputError(
                f"{describe(seen[key])} and {describe(member)} are the same member, drawn twice"
                + _drawn_twice(lattice, " (on opposite edges or faces, or repeated)")
            )


def check_connected(lattice: Lattice) -> None:
    topology = lattice.topology
    names = topology.names
    rods = len(topology.rods)
    for node in sorted(set(range(len(names))) - set(topology.links[:rods, :2].ravel().tolist())):
        raise InputError(f"node '{names[node]}' is loose: no rod ends at it. Join or delete it")
    if lattice.is_part:  # Its pieces may be joined by the platens alone, which its test checks.
        return
    graph = connectivity(len(names), topology.links)
    if graph.unreached:
        listed = ", ".join(f"'{names[node]}'" for node in graph.unreached[:8])
        raise InputError(f"the cell is disconnected: no member leads from '{names[0]}' to {listed}")
    hint = "Give `cell` on the rods that leave the cell, or draw their ends a lattice vector apart"
    if not graph.periods:
        raise InputError(f"the cell is not periodic: it is disconnected from its images. {hint}")
    if graph.nets == 0:
        first = np.array(graph.periods[0])
        others = [
            list(p) for p in graph.periods if np.linalg.matrix_rank(np.array([first, p])) > 1
        ][:1]
        along = " and ".join(map(str, [first.tolist(), *others]))
        ways = "two directions" if others else "one direction"
        raise InputError(f"the cell is periodic in {ways} only, along cell {along}. {hint}")
    if graph.nets > 1:
        raise InputError(
            f"the lattice is disconnected: it falls into {graph.nets} interwoven nets that share "
            "no node. Check the `cell` of each rod"
        )


def check_contacts(lattice: Lattice, describe: Describe, tolerance: float) -> None:
    pairs = nearby_pairs(lattice, tolerance)

    def both(pair: int) -> str:
        return f"{describe(pairs.first[pair])} and {describe(pairs.second[pair])}"

    for pair in np.flatnonzero(overlapping(lattice, pairs, tolerance)).tolist():
        advice = _drawn_twice(lattice, ", directly or on opposite edges")
        raise InputError(f"{both(pair)} overlap{advice}")
    touching = np.flatnonzero(clearance(lattice, pairs) <= tolerance).tolist()
    if touching:
        more = f" (and {len(touching) - 1} more pairs)" if len(touching) > 1 else ""
        warnings.warn(
            f"{both(touching[0])} cross or overlap without a joint{more}: they pass each other "
            "freely. To join them, end both at a node there, or set join_crossings = true",
            LatticeWarning,
            stacklevel=4,
        )


def check_equilibrium(lattice: Lattice) -> None:
    rods = len(lattice.topology.rods)
    lengths = np.asarray(rod_lengths(lattice))
    preload = np.asarray(lattice.preload)
    pull = (preload / lengths)[:, None] * np.asarray(member_vectors(lattice))[:rods]
    # Allow for input of four digits, both in the forces and in the coordinates that give a short
    # rod its direction.
    rounding = np.minimum(5e-4 + 2e-4 * length_scale(lattice) / lengths, 5e-3)
    force = np.zeros(np.shape(lattice.nodes))
    allowed = np.zeros(len(lattice.nodes))
    for nodes, sign in ((lattice.topology.start[:rods], 1), (lattice.topology.end[:rods], -1)):
        np.add.at(force, nodes, sign * pull)
        np.add.at(allowed, nodes, rounding * np.abs(preload))
    excess = np.linalg.norm(force, axis=1) - allowed - DEGENERATE * np.abs(preload).max()
    if excess[node := excess.argmax()] > 0:
        raise InputError(
            f"the preloads are out of equilibrium at node '{lattice.node_names[node]}': they leave "
            f"a force ({', '.join(f'{x:.4g}' for x in force[node])}). Balance them, or give a "
            "mean stress instead"
        )
