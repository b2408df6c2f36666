"""A small frame of rods that is as flexible as a solid junction of strips.

A spoke runs from the node to where each rod leaves the junction, and a ring joins the spokes' ends.
The ring lets neighbouring rods act on each other, as they do where they are fused.
"""

import itertools
from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lattice_jax.model.depth import Depth
from lattice_jax.model.frames import (
    LONGEST_SPOKE,
    TO_START,
    Frames,
    Junctions,
    Target,
    damped_fit,
    normal_equations,
    outward_vectors,
    rod_flexibility,
    solved,
)
from lattice_jax.model.junction import Arms, Junction, junction
from lattice_jax.model.lattice import Lattice
from lattice_jax.runtime.arguments import is_concrete, namespace
from lattice_jax.runtime.pytrees import take
from lattice_jax.runtime.threads import serial_blas

# The rows are for a spoke and for a ring. The columns are A over the plain rod's A, then B / (A
# l²), and S / A. The least values keep the frame so stout that it never buckles itself.
_LEAST = np.array([[0.25, 0.03, 0.25], [0.0, 0.015, 0.25]])
_START = np.array([[0.75, 0.2, 0.5], [0.2, 0.05, 0.5]])
_LENGTH_POWERS = np.array([0, 2, 0])  # Each stiffness is a force times a power of a length.
_ROUNDING = 1e-12  # A share of the greatest number of each kind.
_VOID = 1e-7  # A ring between rods that are no neighbours has this share of their stiffness.


class Frame(NamedTuple):
    """The fitted frame of one junction.

    Attributes:
        spoke: The length of each arm's spoke.
        spokes: Their axial, bending and shear stiffnesses, [arm, 3].
        rings: Those of the rings.
        area: The share of the junction's area that each spoke stands for.
        reach: As in `Junction`.
    """

    spoke: Array
    spokes: Array
    rings: Array
    area: Array
    reach: Array


class _Rods(NamedTuple):
    """The rods outside a junction: their stiffnesses [arm, 3], and the last two as in `Depth`."""

    length: Array
    plain: Array
    straight: Array
    spreading: Array


def ring_pairs(count: int, is_ordered: bool) -> np.ndarray:
    """The arms [ring, 2] that the rings join. If their order is unknown, any may be neighbours."""
    pairs = [(arm, (arm + 1) % count) for arm in range(count)]
    if not is_ordered:
        pairs += [
            (i, j) for i, j in itertools.combinations(range(count), 2) if 1 < j - i < count - 1
        ]
    return np.array(pairs)


def _balanced(arms: Arms, port: Array) -> Array:
    """[arm, 3, case]: loads at the ports, of which the first arm's balance the others."""
    xp = namespace(arms)
    cos, sin, zero = xp.cos(arms.angle), xp.sin(arms.angle), 0 * port
    resultant = xp.array([[cos, -sin, zero], [sin, cos, zero], [zero, port, zero + 1]])
    rest = resultant[..., 1:].swapaxes(1, 2).reshape(3, -1)
    loads = xp.vstack([-solved(resultant[..., 0], rest), np.eye(rest.shape[1])])
    return loads.reshape(len(port), 3, -1)


def _deformations(start: Array, end: Array, moved: Any, moved_end: Any) -> tuple[Array, Array]:
    """The lengths of members, and their deformations [member, 3, unknown].

    The members run between points given as complex numbers, and their ends move by `moved` and
    `moved_end`. The deformations are the elongation, the relative rotation of the ends, and the
    ends' mean rotation against the chord.
    """
    length, change = abs(end - start), moved_end - moved
    gap = ((end - start).conj() / length)[:, None] * (change[:, 0] + 1j * change[:, 1])
    sway = (moved_end + moved)[:, 2] / 2 - gap.imag / length[:, None]
    return length, namespace(gap).stack([gap.real, change[:, 2], sway], axis=1)


def _target(arms: Arms, rods: _Rods, found: Junction, spoke: Array) -> Target:
    length, plain, _, spreading = rods
    xp, loads = namespace(arms), _balanced(arms, found.port)
    flat, (along, across, moment) = loads.reshape(3 * len(length), -1), loads.swapaxes(0, 1)

    def work(near: Array, far: Array, kinds: Any = 1.0) -> Array:
        own = rod_flexibility(kinds / plain, near, far, found.port)
        return flat.T @ (own @ loads).reshape(flat.shape)

    spread = spreading @ along
    wanted = flat.T @ found.flexibility @ flat - work(spoke, found.port) + xp.outer(spread, spread)
    # What a spoke covers beyond the junction does not bend.
    wanted -= work(xp.minimum(found.reach, spoke), spoke, np.eye(3)[1])
    # Errors are measured relative to the flexibility of the plain rods up to their midpoints.
    whole = work(0 * length, length / 2)
    force = (along + 1j * across) * xp.exp(1j * arms.angle)[:, None]
    moment = moment + across * (found.port - spoke)[:, None]
    forces = xp.stack([force.real, force.imag, moment], axis=1).reshape(flat.shape)
    return Target(forces, wanted, solved(whole, xp.eye(len(whole))))


def _of_members(values: Array) -> Array:
    """The arms' values for their spokes, and then for each ring the mean of its two arms'."""
    xp = namespace(values)
    return xp.append(values, (values + xp.roll(values, -1)) / 2)


def _fitted(arms: Arms, rods: _Rods) -> Frame:
    length, plain, straight, spreading = rods
    xp, found, count = namespace(arms), junction(arms), len(length)
    spoke = xp.minimum(found.reach + straight, LONGEST_SPOKE * length)
    target = _target(arms, rods, found, spoke)
    ends, moved = spoke * xp.exp(1j * arms.angle), np.eye(3 * count).reshape(count, 3, -1)
    spokes = _deformations(0 * ends, ends, 0 * moved, moved)
    rings = _deformations(ends, xp.roll(ends, -1), moved, np.roll(moved, -1, axis=0))
    lengths, measures = (xp.concatenate(both) for both in zip(spokes, rings, strict=True))
    usual = _of_members(plain[:, 0])
    # Spreading softens the members along their axes, but they must stay as stout across them.
    share = spoke.sum() / (spoke.sum() + count * spreading**2 @ plain[:, 0])
    sizes = usual[:, None] * lengths[:, None] ** _LENGTH_POWERS * share ** np.eye(3)[0]
    start, least = _START.repeat(count, axis=0), _LEAST.repeat(count, axis=0)

    def stiffness(logs: Array) -> tuple[Array, Array]:
        """The members' stiffnesses, and the slope of the logarithm of each one's own factor."""
        free = xp.exp(logs.reshape(-1, 3)) * start
        factors = free + least
        return sizes * factors[:, :1] * xp.where(np.arange(3) > 0, factors, 1.0), free / factors

    def equations(logs: Array) -> tuple[Array, Array]:
        own, growth = stiffness(logs)
        (axial, bending, shear), one = own.T, xp.ones(len(own))
        sway = 1 / (lengths / (12 * bending) + 1 / (shear * lengths))
        springs = xp.stack([axial / lengths, bending / lengths, sway], axis=1)
        bent = sway * lengths / (12 * bending)
        powers = xp.array([[one, 0 * one, 0 * one], [one, one, 0 * one], [one, bent, 1 - bent]])
        slopes = springs[:, :, None] * powers.transpose(2, 0, 1) * growth[:, None]
        return normal_equations(target, measures.reshape(-1, 3 * count), springs, slopes)

    pull = TO_START * _of_members(spoke / length)
    fitted = stiffness(damped_fit(equations, pull.repeat(3) ** 2, count, xp))[0]
    area = xp.maximum(found.volume - arms.thickness * (found.port - spoke), 0.0)
    return Frame(spoke, fitted[:count], fitted[count:], area, found.reach)


def _frame(arms: Array) -> Frame:
    """The frame for a table of arms in their order around the node, as from `_arm_table`."""
    xp, own = namespace(arms), arms[:, 0] + 1j * arms[:, 1]
    # The junction is solved in the units and the axes of its first rod.
    length, force = abs(own[0]), arms[0, -3]
    angle = xp.append(0.0, xp.angle(own[1:] / own[0]) % (2 * np.pi))
    unit = force * length**_LENGTH_POWERS
    width, plain = arms[:, 2] / length, arms[:, -3:] / unit
    shape = Arms(angle, width, plain[:, 0] / width, arms[:, 3])
    rods = _Rods(
        abs(own) / length, plain, arms[:, 4] / length, arms[:, 5] * (force / length) ** 0.5
    )
    spoke, spokes, rings, area, reach = _fitted(shape, rods)
    return Frame(spoke * length, spokes * unit, rings * unit, area * length**2, reach * length)


def _unordered_frame(arms: Array) -> Frame:
    """The same for arms in any order. A ring that turns out to join no neighbours is void."""
    count, order = len(arms), jnp.argsort(jnp.arctan2(arms[:, 1], arms[:, 0]))
    found, pairs = _frame(arms[order]), ring_pairs(count, False)
    neighbours = jnp.sort(order[ring_pairs(count, True)], axis=1)
    is_same = (np.sort(pairs, axis=1)[:, None] == neighbours).all(axis=2)
    void = _VOID * arms[:, -3].min() * found.spoke.max() ** _LENGTH_POWERS
    rings = jnp.where(is_same.any(axis=1, keepdims=True), 1.0 * is_same @ found.rings, void)
    # Two arms have two rings between the same points.
    return take(found, jnp.argsort(order))._replace(rings=found.rings if count == 2 else rings)


@lru_cache(maxsize=256)
def _known_frame(arms: tuple[tuple[float, ...], ...]) -> Frame:
    """It is remembered, since a cell is built again whenever any parameter changes."""
    with serial_blas(), np.errstate(all="ignore"):
        table: Any = np.array(arms)
        return _frame(table)


def _known_frames(table: np.ndarray, junctions: Junctions) -> Iterator[Frame]:
    """Junctions that differ only by rounding, as most of a specimen's do, are solved once."""
    sizes = abs(table).max(axis=0)
    sizes[:2] = sizes[:2].max()
    rounded = np.rint(table / np.where(sizes > 0, sizes, 1.0) / _ROUNDING).astype(int)
    solved: dict[bytes, Frame] = {}
    for ends in map(list, junctions):
        if (key := rounded[ends].tobytes()) not in solved:
            solved[key] = _known_frame(tuple(map(tuple, table[ends].tolist())))
        yield solved[key]


def _arm_table(lattice: Lattice, depth: Depth) -> Any:
    """For each rod end: its vector, its shape, what the depth does to it, and its stiffnesses."""
    xp = namespace(lattice, depth)
    shape = (xp.tile(x, 2) for x in (lattice.thickness, lattice.poisson, depth.straight))
    plain = (xp.tile(x, 2) for x in (lattice.axial, lattice.bending, lattice.shear))
    return xp.column_stack([outward_vectors(lattice), *shape, depth.spreading, *plain])


def plane_frames(lattice: Lattice, junctions: Junctions, is_ordered: bool, depth: Depth) -> Frames:
    """The frames of a lattice of strips. If `is_ordered`, the ends are listed counter-clockwise."""
    table = _arm_table(lattice, depth)
    if is_concrete(table):
        frames = list(_known_frames(table, junctions))
    else:
        fit = _frame if is_ordered else _unordered_frame
        groups = (np.array(list(same)) for _, same in itertools.groupby(junctions, len))
        frames = [lax.map(fit, table[ends]) for ends in groups]
    xp, rod = namespace(table), np.concatenate(junctions) % len(lattice.axial)
    spoke, spokes, rings, area, reach = (
        xp.concatenate([x.ravel() for x in field]) for field in zip(*frames, strict=True)
    )
    columns = xp.concatenate([spokes, rings]).reshape(-1, 3).T
    stiffness = dict(zip(("axial", "bending", "shear"), columns, strict=True))
    return Frames(
        spoke, stiffness, lattice.mass[rod] * area / (lattice.thickness[rod] * spoke), reach
    )
