"""Hinges and point masses, which can be added to any members.

A hinge makes the rotation of a rod's end an inner unknown of that rod, which is then condensed out.
A node's mass is carried by the first rod that ends at the node.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from lattice_jax.elements.members import GOLDEN, CountTerms, Members, dense_count_terms
from lattice_jax.model.lattice import HINGES, Lattice, Topology, optional, rod_lengths
from lattice_jax.model.transform import subdivide
from lattice_jax.runtime.arguments import Numeric, namespace
from lattice_jax.runtime.pytrees import pytree
from lattice_jax.solvers.inertia import ZERO
from lattice_jax.solvers.tolerances import EPSILON

# Massless rods near buckling give no true lower bound on ω². This many times the upper bound is
# used instead.
_FAR_BELOW = 100.0


class EndConditions(NamedTuple):
    """What hinges and point masses add to the members.

    Attributes:
        hinges: The rotational stiffnesses [rod, end], infinite for a rigid end.
        grounding: Springs to ground [member, end unknown]. They hold the rotation of a joint at
            which all rods are pinned, which nothing else resists and which affects nothing.
        inertia: The point masses and rotary inertias [member, end unknown].
    """

    hinges: Array
    grounding: Array
    inertia: Array


def free_joints(lattice: Lattice) -> Array:
    """[node]: whether all the rods there are pinned."""
    xp = namespace(lattice)
    ends = lattice.topology.links[: len(lattice.axial), :2]
    holds = xp.stack([optional(lattice, name) > 0 for name in HINGES], axis=1)
    return ~(holds & (ends == np.arange(len(lattice.nodes))[:, None, None])).any(axis=(1, 2))


def end_conditions(lattice: Lattice) -> EndConditions:
    rods = len(lattice.axial)
    links = lattice.topology.links
    ends = links[:rods, :2]
    is_free = jnp.asarray(free_joints(lattice))
    hinges = jnp.where(is_free[ends], 0.0, jnp.stack([optional(lattice, n) for n in HINGES], 1))
    is_first = np.isin(np.arange(ends.size), np.unique(ends, return_index=True)[1]).reshape(-1, 2)

    def on_ends(translation: Array, turn: Array) -> Array:
        of_ends = jnp.where(lattice.space.is_translation, translation[..., None], turn[..., None])
        of_rods = jnp.where(is_first[..., None], of_ends, 0.0)
        return jnp.pad(of_rods.reshape(rods, -1), [(0, len(links) - rods), (0, 0)])

    holding = jnp.where(is_free[ends], (lattice.bending / rod_lengths(lattice))[:, None], 0.0)
    rotary = jnp.where(is_free, 0.0, optional(lattice, "node_rotary"))
    return EndConditions(
        hinges,
        on_ends(0 * holding, holding),
        on_ends(optional(lattice, "node_mass")[ends], rotary[ends]),
    )


class _Released(NamedTuple):
    """Members with their hinge angles condensed out. Every array has a batch as its last axis.

    Attributes:
        matrices: The stiffness matrices on the joints' unknowns.
        carried: The end forces under a rigid translation.
        pivots: For each hinge angle, its pivot [member, batch] over a typical stiffness.
        recovery: For each hinge angle, the row that gives it from the end motions and the
            translation.
    """

    matrices: Array
    carried: Array
    pivots: list[Array]
    recovery: list[Array]


def _released(lattice: Lattice, matrices: Array, carried: Array, omega2: Numeric) -> _Released:
    space = lattice.space
    conditions = end_conditions(lattice)
    pivots = []
    recovery = []
    both = jnp.concatenate([matrices, carried], axis=2)
    springs = len(matrices) - len(lattice.axial)
    hinges = jnp.pad(conditions.hinges, [(0, springs), (0, 0)], constant_values=jnp.inf)
    hinges = hinges.repeat(space.rotations, axis=1)
    unit = jnp.pad(lattice.bending / rod_lengths(lattice), (0, springs), constant_values=1)[:, None]
    for hinge, turn in (
        zip(hinges.T[..., None], space.turns, strict=True) if lattice.has_hinges else ()
    ):
        is_rigid = jnp.isinf(hinge)
        row = both[:, turn]
        hinge = jnp.where(is_rigid, 1.0, hinge)
        pivot = jnp.where(is_rigid, 1.0, row[:, turn] + hinge)
        # The pivot vanishes at a mode of the hinged rod itself, and a search can hit that exactly.
        pivot = jnp.where(pivot == 0, EPSILON * (hinge + unit), pivot)
        recovery.append(-row * jnp.where(is_rigid, 0.0, 1 / pivot)[:, None])
        pivots.append(jnp.where(is_rigid, 1.0, pivot / (hinge + unit)))
        both += row[:, : 2 * space.unknowns, None] * recovery[-1][:, None]
        # This form makes the moment that a pin transmits exactly zero, without cancellation.
        passed = row * (hinge / pivot)[:, None]
        both = both.at[:, turn].set(passed).at[:, :, turn].set(passed[:, : 2 * space.unknowns])
    of_joints = conditions.grounding[..., None] - conditions.inertia[..., None] * omega2
    both += (
        of_joints[:, :, None]
        * np.hstack([np.eye(2 * space.unknowns), space.rigid_translation(2)])[..., None]
    )
    return _Released(
        both[:, :, : 2 * space.unknowns], both[:, :, 2 * space.unknowns :], pivots, recovery
    )


def joined_count_terms(lattice: Lattice, count_terms: CountTerms, omega2: Numeric) -> CountTerms:
    near, across, far, on_start, on_end = count_terms.blocks(None)
    shape = jnp.shape(near[0][0])

    def dense(rows: list[list[Any]]) -> Array:
        filled = [[jnp.broadcast_to(0.0 if x is ZERO else x, shape) for x in row] for row in rows]
        return jnp.moveaxis(jnp.array(filled), 2, 0)

    rows = [a + b for a, b in zip(near, across, strict=True)]
    rows += [
        [*back, *far_row] for back, far_row in zip(zip(*across, strict=True), far, strict=True)
    ]
    carried = dense([row[: lattice.space.dimension] for row in on_start + on_end])
    found, poles, clamped = _released(lattice, dense(rows), carried, omega2), *count_terms[1:]
    for pivot in found.pivots:
        poles = poles * pivot[: len(poles)]
        clamped = clamped + (pivot < 0).sum(axis=0, dtype=float)
    return dense_count_terms(found.matrices, found.carried, poles, clamped)


def joined(rods: Members, lattice: Lattice) -> Members:
    is_plain = lattice.node_mass is None and lattice.node_rotary is None and not lattice.has_hinges
    return rods if is_plain else JoinedMembers(rods, lattice)


@pytree
class JoinedMembers:
    rods: Members  # The same members, rigidly joined and without point masses.
    lattice: Lattice

    @property
    def topology(self) -> Topology:
        return self.rods.topology

    def _at(self, omega2: Array | None, periodic: bool = False) -> _Released:
        matrices = self.rods.matrices(omega2, periodic=periodic)
        if omega2 is None:
            omega2 = jnp.zeros(())
            carried = jnp.zeros((*matrices.shape[:2], self.topology.space.dimension))
        else:
            carried = self.rods.inertia_forces(omega2)
        return _released(self.lattice, matrices[..., None], carried[..., None], omega2)

    def matrices(self, omega2: Array | None = None, *, periodic: bool = False) -> Array:
        return self._at(omega2, periodic).matrices[..., 0]

    def inertia_forces(self, omega2: Array) -> Array:
        return self._at(omega2).carried[..., 0]

    def _own_ends(self, omega2: Array | None, ends: Array, translation: Numeric = 0.0) -> Array:
        """The end motions with the rods' own end rotations in place of those of the joints."""
        space = self.topology.space
        for rule, turn in reversed([*zip(self._at(omega2).recovery, space.turns, strict=False)]):
            on_ends, on_whole = jnp.split(rule[..., 0], [2 * space.unknowns], axis=1)
            angle = (on_ends * ends).sum(axis=-1) + (on_whole * translation).sum(axis=-1)
            ends = ends + angle[..., None] * np.eye(2 * space.unknowns)[turn]
        return ends

    def energy(self, ends: Array, omega2: Array | None = None, translation: Numeric = 0.0) -> Array:
        space = self.topology.space

        def square(x: Array) -> Array:
            return (x.conj() * x).real

        rod_ends = self._own_ends(omega2, ends, translation)
        conditions = end_conditions(self.lattice)
        hinges = jnp.where(jnp.isinf(conditions.hinges), 0.0, conditions.hinges)
        total = (
            hinges.repeat(space.rotations, axis=1)
            * square(rod_ends - ends)[: len(hinges), space.turns]
        ).sum()
        total += (conditions.grounding * square(ends)).sum()
        if omega2 is not None:
            whole = ends + (space.rigid_translation(2) * translation).sum(axis=1)
            total -= omega2 * (conditions.inertia * square(whole)).sum()
        return total + self.rods.energy(rod_ends, omega2, translation)

    def eigenvalue_bounds(self, count: int) -> tuple[Array, Array]:
        space = self.topology.space
        low, high = self.rods.eigenvalue_bounds(count)
        # This is the trace of M⁻¹K for the point masses, which bounds their highest ω² from above.
        diagonal = jnp.abs(jnp.diagonal(self.matrices(), axis1=1, axis2=2))
        ends = space.unknowns * self.topology.links[:, :2, None] + np.arange(space.unknowns)
        stiffness, inertia = (
            jnp.zeros(space.unknowns * len(self.lattice.nodes)).at[ends.ravel()].add(x.ravel())
            for x in (diagonal, end_conditions(self.lattice).inertia)
        )
        total = 2 * jnp.where(inertia > 0, stiffness / inertia, 0.0).sum()
        is_massless = jnp.isinf(high)
        return jnp.where(is_massless, -_FAR_BELOW * total, low), jnp.where(is_massless, total, high)

    def count_terms(self, *extremes: Array) -> Callable[[Array], CountTerms]:
        rigid = self.rods.count_terms(*extremes)
        return lambda omega2: joined_count_terms(self.lattice, rigid(omega2), omega2)

    def resolution(self, omega2: Array) -> Array:
        return self.rods.resolution(omega2)

    def split(self) -> "JoinedMembers":
        return JoinedMembers(self.rods.split(), subdivide(self.lattice, at=GOLDEN))

    def along(self, omega2: Array, ends: Array, rod: np.ndarray, share: np.ndarray) -> Array:
        return self.rods.along(omega2, self._own_ends(omega2, ends), rod, share)
