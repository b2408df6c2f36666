"""Rods and springs as members between two nodes, whose unknowns are (u1, u2, rotation)."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from lattice_jax.elements.exact_rod import (
    CLAMPED_P,
    Rods,
    Stiffness,
    dynamic_stiffness,
    static_stiffness,
)
from lattice_jax.model.lattice import Lattice, member_vectors, rod_lengths
from lattice_jax.solvers.inertia import ZERO

UNKNOWNS = 3  # per node
TRANSLATIONS = 2  # the first unknowns of a node

Block = list[list[Any]]


def unknowns_of(nodes: np.ndarray) -> np.ndarray:
    return UNKNOWNS * nodes[..., None] + np.arange(UNKNOWNS)


def rods_of(lattice: Lattice, load: Array | float) -> Rods:
    force = load * lattice.preload
    return Rods(
        rod_lengths(lattice), lattice.axial, lattice.bending, lattice.mass, lattice.rotary, force
    )


def clamped_loads(lattice: Lattice) -> Array:
    """The multiplier at which each rod buckles between clamped ends; infinite in tension."""
    pushed = lattice.preload < 0
    p = jnp.where(pushed, lattice.preload, -1.0) * rod_lengths(lattice) ** 2 / lattice.bending
    return jnp.where(pushed, CLAMPED_P / p, jnp.inf)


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


def member_stiffness(
    lattice: Lattice, load: Array | float, omega2: Array | None = None, *, past_clamped: bool = True
) -> Stiffness:
    """Every member's coefficients; static if `omega2` is None."""
    rods = rods_of(lattice, load)
    if omega2 is None:
        stiffness, _ = static_stiffness(rods, past_clamped=past_clamped)
    else:
        stiffness, _ = dynamic_stiffness(rods, omega2)
    return with_springs(stiffness, lattice.spring_stiffness)


def _rotated(cos: Array, sin: Array, uu: Any, vv: Any, vr: Any, rv: Any, rr: Any) -> Block:
    shear = (uu - vv) * (cos * sin)
    return [
        [uu * (cos * cos) + vv * (sin * sin), shear, -(vr * sin)],
        [shear, uu * (sin * sin) + vv * (cos * cos), vr * cos],
        [-(rv * sin), rv * cos, rr],
    ]


def blocks(k: Stiffness, cos: Array, sin: Array) -> tuple[Block, Block, Block]:
    """The start-start, start-end and end-end blocks in global axes, entry by entry."""
    uu, vv, vr, rr = (
        k.drift + k.stretch,
        k.heave + k.sway,
        k.heave_bow + k.sway_twist,
        k.bow + k.twist,
    )
    mixed = k.heave_bow - k.sway_twist
    return (
        _rotated(cos, sin, uu, vv, -vr, -vr, rr),
        _rotated(cos, sin, k.drift - k.stretch, k.heave - k.sway, mixed, -mixed, k.twist - k.bow),
        _rotated(cos, sin, uu, vv, vr, vr, rr),
    )


def translation_forces(k: Stiffness, cos: Array, sin: Array) -> tuple[Block, Block]:
    """End forces under a rigid translation: pure inertia, here free of cancellation."""
    start = _rotated(cos, sin, 2 * k.drift, 2 * k.heave, ZERO, -2 * k.heave_bow, ZERO)
    return start, [start[0], start[1], [-entry for entry in start[2]]]


def member_matrices(k: Stiffness, cos: Array, sin: Array) -> Array:
    """[..., 6, 6] in global axes."""
    zero = jnp.zeros_like(cos)
    # Rows: U₊, U₋, V₊, V₋, Θ₊, Θ₋. Products with them compile faster than 36 separate entries.
    along, across = jnp.stack([cos, sin, zero], -1), jnp.stack([-sin, cos, zero], -1)
    turn = np.array([0.0, 0.0, 1.0])
    (u_sum, u_gap), (v_sum, v_gap), (r_sum, r_gap) = (
        (jnp.concatenate([row, row], -1), jnp.concatenate([-row, row], -1))
        for row in (along, across, jnp.broadcast_to(turn, along.shape))
    )

    def outer(a: Array, b: Array) -> Array:
        product = a[..., :, None] * b[..., None, :]
        return product if a is b else product + product.swapaxes(-1, -2)

    pairs = _pairs(u_sum, u_gap, v_sum, v_gap, r_sum, r_gap)
    terms = (
        c[..., None, None] * outer(*pair) for c, pair in zip(k, pairs, strict=True) if c is not ZERO
    )
    return sum(terms, ZERO)


def _pairs(u_sum: Any, u_gap: Any, v_sum: Any, v_gap: Any, r_sum: Any, r_gap: Any) -> Stiffness:
    """The two measures of motion that each coefficient multiplies."""
    return Stiffness(
        stretch=(u_gap, u_gap),
        bow=(r_gap, r_gap),
        sway=(v_gap, v_gap),
        sway_twist=(v_gap, r_sum),
        twist=(r_sum, r_sum),
        drift=(u_sum, u_sum),
        heave=(v_sum, v_sum),
        heave_bow=(v_sum, r_gap),
    )


def energy(lattice: Lattice, k: Stiffness, ends: Array) -> Array:
    """qᴴ K q for the members' end motions `ends` [member, 6], without forming K."""
    cos, sin = directions(lattice)
    total, gap = ends[:, 3:] + ends[:, :3], ends[:, 3:] - ends[:, :3]
    along = [cos * q[:, 0] + sin * q[:, 1] for q in (total, gap)]
    across = [cos * q[:, 1] - sin * q[:, 0] for q in (total, gap)]
    pairs = _pairs(along[0], along[1], across[0], across[1], total[:, 2], gap[:, 2])
    terms = (
        (c * (a.conj() * b).real).sum() * (1 if a is b else 2)
        for c, (a, b) in zip(k, pairs, strict=True)
        if c is not ZERO
    )
    return sum(terms, ZERO)
