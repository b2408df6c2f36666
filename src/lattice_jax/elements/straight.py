"""Straight, preloaded rods and springs as members: the paper's model, with exact rods."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lattice_jax.elements.exact_rod import (
    Rods,
    Stiffness,
    clamped_count,
    doublings_needed,
    dynamic_stiffness,
    eigenvalue_bounds,
    static_stiffness,
)
from lattice_jax.elements.joints import end_conditions
from lattice_jax.elements.members import GOLDEN, Block, Blocks, CountTerms
from lattice_jax.model.lattice import Lattice, Topology, member_vectors, optional, rod_lengths
from lattice_jax.model.transform import subdivide
from lattice_jax.model.unknowns import PLANE
from lattice_jax.runtime.arguments import Numbers, Numeric
from lattice_jax.runtime.lapack import solve
from lattice_jax.runtime.pytrees import pytree, static, take
from lattice_jax.solvers.implicit import implicit_root
from lattice_jax.solvers.inertia import ZERO
from lattice_jax.solvers.status import CONVERGED


def fibre_compliance(lattice: Lattice) -> Array:
    return jnp.where(lattice.in_joint == 0, 1 / lattice.axial, 0.0)


def rods_of(lattice: Lattice, load: Numeric, shaped: Callable[[Any], Any] = lambda x: x) -> Rods:
    """The rods of a lattice at a load multiplier; `shaped` adds the axes that a batch needs."""
    section = rod_lengths(lattice), lattice.axial, lattice.bending, lattice.mass, lattice.rotary
    compliance = None if lattice.shear is None else shaped(1 / lattice.shear)
    rods = Rods(*map(shaped, section), load * shaped(lattice.preload), compliance)  # type: ignore[call-arg]
    if lattice.in_joint is None:
        return rods
    # In a solid, the axial stress also does work on the second-order stretch of each fibre. That
    # scales both stiffnesses by 1 + P / A.
    factor = 1 + rods.force * shaped(fibre_compliance(lattice))
    return rods._replace(axial=factor * rods.axial, bending=factor * rods.bending)


def _buckling_argument(lattice: Lattice) -> Numeric:
    """√-z of `static_stiffness` at which each rod buckles between joints that are held."""
    if not lattice.has_hinges:
        return np.pi
    length = rod_lengths(lattice)
    hinges = end_conditions(lattice).hinges.T
    is_rigid = jnp.isinf(hinges)
    unit = lattice.bending / length
    slack = jnp.where(is_rigid, 0.0, unit / (unit + jnp.where(is_rigid, 0.0, hinges)))
    c = 4 * unit / length * (1 / optional(lattice, "shear"))

    def determinant(data: tuple[Array, Array], u: Array) -> Array:
        """The determinant of the stiffness on the two end rotations, cleared of its pole."""
        a, b = data[0]
        sin = jnp.sin(u)
        cos = jnp.cos(u)
        double_curvature = sin / ((sin - u * cos) / u**2 + data[1] * sin)
        mixed = a * (1 - b) + b * (1 - a)
        return u * cos * (4 * double_curvature * a * b + mixed) + sin * (
            double_curvature * mixed + (1 - a) * (1 - b)
        )

    def halve(level: Array, u: Array) -> Array:
        return u + jnp.sign(determinant(fixed, u)) * (np.pi / 4) * 0.5**level

    fixed = lax.stop_gradient((slack, c))
    u = lax.fori_loop(1, 54, halve, jnp.full(len(c), 0.75 * np.pi))
    u = jnp.where(is_rigid.all(axis=0), np.pi, u)
    return implicit_root(determinant, (slack, c), u)


def clamped_loads(lattice: Lattice) -> Array:
    """The multiplier at which each rod buckles between held joints; infinite in tension."""
    pushed = lattice.preload < 0
    push = jnp.where(pushed, -lattice.preload, 1.0)
    depth = lattice.bending_depth
    bending = (
        lattice.bending
        if depth is None
        else jnp.where(depth < lattice.bending, depth, lattice.bending)
    )
    inverse_force = rod_lengths(lattice) ** 2 / (4 * _buckling_argument(lattice) ** 2 * bending)
    if lattice.in_joint is not None:
        shear = 1 / optional(lattice, "shear")
        fibre = fibre_compliance(lattice)
        total = inverse_force + shear + fibre
        inverse_force = (total + jnp.sqrt(total**2 - 4 * shear * fibre)) / 2
    elif lattice.shear is not None:  # This is the column with shear of Engesser (1891).
        inverse_force += 1 / lattice.shear
    return jnp.where(pushed, 1 / (push * inverse_force), jnp.inf)


def directions(lattice: Lattice) -> tuple[Array, Array]:
    """Cosine and sine of each member's inclination."""
    vectors = member_vectors(lattice)
    length = jnp.sqrt((vectors**2).sum(axis=1))
    return vectors[:, 0] / length, vectors[:, 1] / length


def with_springs(rods: Stiffness, springs: Array) -> Stiffness:
    """The rods' coefficients [rod, ...] followed by the springs'."""
    if not len(springs):
        return rods

    def extend(of_rods: Any, of_springs: Array) -> Any:
        if of_rods is ZERO:
            return ZERO
        column = of_springs.reshape(-1, *[1] * (of_rods.ndim - 1)).astype(of_rods.dtype)
        rest = jnp.broadcast_to(column, (len(springs), *of_rods.shape[1:]))
        return jnp.concatenate([of_rods, rest])

    none = jnp.zeros_like(springs)
    return Stiffness(extend(rods.stretch, springs), *(extend(field, none) for field in rods[1:]))


def _rotated(cos: Array, sin: Array, uu: Any, vv: Any, vr: Any, rv: Any, rr: Any) -> Block:
    shear = (uu - vv) * (cos * sin)
    return [
        [uu * (cos * cos) + vv * (sin * sin), shear, -(vr * sin)],
        [shear, uu * (sin * sin) + vv * (cos * cos), vr * cos],
        [-(rv * sin), rv * cos, rr],
    ]


def _blocks(k: Stiffness, cos: Array, sin: Array) -> Blocks:
    uu = k.drift + k.stretch
    vv = k.heave + k.sway
    vr = k.heave_coupling + k.sway_coupling
    rr = k.single_curvature + k.double_curvature
    mixed = k.heave_coupling - k.sway_coupling
    carried = _rotated(cos, sin, 2 * k.drift, 2 * k.heave, ZERO, -2 * k.heave_coupling, ZERO)
    return Blocks(
        _rotated(cos, sin, uu, vv, -vr, -vr, rr),
        _rotated(
            cos,
            sin,
            k.drift - k.stretch,
            k.heave - k.sway,
            mixed,
            -mixed,
            k.double_curvature - k.single_curvature,
        ),
        _rotated(cos, sin, uu, vv, vr, vr, rr),
        carried,
        [carried[0], carried[1], [-entry for entry in carried[2]]],
    )


def member_matrices(k: Stiffness, cos: Array, sin: Array) -> Array:
    """[..., 6, 6] in global axes."""
    zero = jnp.zeros_like(cos)
    # Rows: U₊, U₋, V₊, V₋, Θ₊, Θ₋. Products with them compile faster than 36 separate entries.
    along = jnp.stack([cos, sin, zero], -1)
    across = jnp.stack([-sin, cos, zero], -1)
    turn = np.array([0.0, 0.0, 1.0])
    (u_sum, u_gap), (v_sum, v_gap), (r_sum, r_gap) = (
        (jnp.concatenate([row, row], -1), jnp.concatenate([-row, row], -1))
        for row in (along, across, jnp.broadcast_to(turn, along.shape))
    )

    def outer(a: Array, b: Array) -> Array:
        product = a[..., :, None] * b[..., None, :]
        return product if a is b else product + product.swapaxes(-1, -2)

    pairs = paired(u_sum, u_gap, v_sum, v_gap, r_sum, r_gap)
    terms = (
        c[..., None, None] * outer(*pair) for c, pair in zip(k, pairs, strict=True) if c is not ZERO
    )
    return sum(terms, ZERO)


def paired(
    u_sum: Array, u_gap: Array, v_sum: Array, v_gap: Array, r_sum: Array, r_gap: Array
) -> Stiffness:
    """The two measures of motion that each coefficient multiplies."""
    return Stiffness(
        stretch=(u_gap, u_gap),
        single_curvature=(r_gap, r_gap),
        sway=(v_gap, v_gap),
        sway_coupling=(v_gap, r_sum),
        double_curvature=(r_sum, r_sum),
        drift=(u_sum, u_sum),
        heave=(v_sum, v_sum),
        heave_coupling=(v_sum, r_gap),
    )


def shape_matrix(rods: Rods, omega2: Array, share: Array, cos: Array, sin: Array) -> Array:
    """[..., 2, 6]: displacement at `share` of the length per end unknown, in global axes.

    The point is a node between two exact rods, so this is as stable as their matrices.
    """
    inside = jnp.where((share > 0) & (share < 1), share, 0.5)
    before, after = (
        member_matrices(
            dynamic_stiffness(rods._replace(length=rods.length * part), omega2)[0], cos, sin
        )
        for part in (inside, 1 - inside)
    )
    n = PLANE.unknowns
    coupling = jnp.concatenate([before[..., n:, :n], after[..., :n, n:]], axis=-1)
    shape = -solve(before[..., n:, n:] + after[..., :n, :n], coupling)[..., : PLANE.dimension, :]
    share = share[..., None, None]
    at_end = jnp.where(
        share <= 0, np.eye(PLANE.dimension, 2 * n), np.eye(PLANE.dimension, 2 * n, n)
    )
    return jnp.where((share > 0) & (share < 1), shape, at_end)


def _columns(lattice: Lattice, load: Array | float) -> Rods:
    return rods_of(lattice, load, lambda numbers: numbers[:, None])


def _count_terms(lattice: Lattice, k: Stiffness, poles: Array, clamped: Any) -> CountTerms:
    cos, sin = directions(lattice)
    rods = len(lattice.axial)

    def blocks(member: int | None) -> Blocks:
        if member is None:
            return _blocks(with_springs(k, lattice.spring_stiffness), cos[:, None], sin[:, None])
        if member < rods:
            of_member = Stiffness(*(field if field is ZERO else field[member] for field in k))
        else:
            of_member = Stiffness(lattice.spring_stiffness[member - rods])
        return _blocks(of_member, cos[member], sin[member])

    return CountTerms(blocks, poles, clamped)


@pytree
class StraightMembers:
    """The `Members` of a frozen plane lattice.

    A search that stays below the clamped loads sets `past_clamped=False`; see `static_stiffness`.
    """

    lattice: Lattice
    load: Any
    past_clamped: bool = static(default=True)

    @property
    def topology(self) -> Topology:
        return self.lattice.topology

    def _stiffness(self, omega2: Array | None) -> Stiffness:
        rods = rods_of(self.lattice, self.load)
        if omega2 is None:
            stiffness, _ = static_stiffness(rods, past_clamped=self.past_clamped)
        else:
            stiffness, _ = dynamic_stiffness(rods, omega2)
        return with_springs(stiffness, self.lattice.spring_stiffness)

    def matrices(self, omega2: Array | None = None, *, periodic: bool = False) -> Array:
        k = self._stiffness(omega2)
        if periodic:
            # In a periodic motion, both ends of a rod from a node to its own image rotate alike.
            # Its single-curvature term then cancels, and near its pole would leave only rounding.
            is_loop = self.topology.start == self.topology.end
            if self.lattice.has_hinges:
                is_rigid = jnp.isinf(end_conditions(self.lattice).hinges).all(axis=1)
                is_loop &= jnp.pad(is_rigid, (0, len(is_loop) - len(is_rigid)))
            k = k._replace(single_curvature=jnp.where(is_loop, 0.0, k.single_curvature))
        return member_matrices(k, *directions(self.lattice))

    def inertia_forces(self, omega2: Array) -> Array:
        blocks = _blocks(self._stiffness(omega2), *directions(self.lattice))
        rows = [row[: PLANE.dimension] for row in blocks.on_start + blocks.on_end]
        return jnp.moveaxis(jnp.array(rows), -1, 0)

    def energy(self, ends: Array, omega2: Array | None = None, translation: Numeric = 0.0) -> Array:
        cos, sin = directions(self.lattice)
        start, end = ends[:, : PLANE.unknowns], ends[:, PLANE.unknowns :]
        total, gap = end + start, end - start
        moved = total[:, : PLANE.dimension] + 2 * translation, gap
        along = [cos * q[:, 0] + sin * q[:, 1] for q in moved]
        across = [cos * q[:, 1] - sin * q[:, 0] for q in moved]
        pairs = paired(along[0], along[1], across[0], across[1], total[:, -1], gap[:, -1])
        terms = (
            (c * (a.conj() * b).real).sum() * (1 if a is b else 2)
            for c, (a, b) in zip(self._stiffness(omega2), pairs, strict=True)
            if c is not ZERO
        )
        return sum(terms, ZERO)

    def eigenvalue_bounds(self, count: int) -> tuple[Array, Array]:
        return eigenvalue_bounds(rods_of(self.lattice, self.load), count)

    def count_terms(self, *extremes: Array) -> Callable[[Array], CountTerms]:
        rods = _columns(self.lattice, self.load)
        doublings = jnp.stack([doublings_needed(rods, omega2) for omega2 in extremes]).max()

        def at(omega2: Array) -> CountTerms:
            k, poles = dynamic_stiffness(rods, omega2, doublings)
            return _count_terms(self.lattice, k, poles, clamped_count(rods, omega2, k).sum(axis=0))

        return at

    def resolution(self, omega2: Array) -> Numbers | np.int8:
        return CONVERGED

    def static_count_terms(self, load: Array) -> CountTerms:
        """For a batch of loads, each below that of every clamped rod."""
        k, poles = static_stiffness(_columns(self.lattice, load), past_clamped=False)
        return _count_terms(self.lattice, k, poles, ZERO)

    def split(self) -> "StraightMembers":
        return dataclasses.replace(self, lattice=subdivide(self.lattice, at=GOLDEN))

    def along(self, omega2: Array, ends: Array, rod: np.ndarray, share: np.ndarray) -> Array:
        rods, (cos, sin) = take((rods_of(self.lattice, self.load), directions(self.lattice)), rod)
        shape = shape_matrix(rods, omega2, jnp.asarray(share), cos, sin)
        return (shape * ends[..., rod, None, :]).sum(axis=-1)
