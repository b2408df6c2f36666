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

from lattice_jax.model.joints.depth import Depth
from lattice_jax.model.joints.frame_fit import (
    LONGEST_SPOKE,
    FrameMembers,
    LoadCases,
    Target,
    chords_of,
    fitted_stiffnesses,
    length_powers,
)
from lattice_jax.model.joints.frames import Frame, Frames, Junctions, arm_table, gathered
from lattice_jax.model.joints.junction import Arms, Junction, junction
from lattice_jax.model.lattice import Lattice
from lattice_jax.runtime.arguments import is_concrete, namespace
from lattice_jax.runtime.pytrees import take
from lattice_jax.runtime.threads import serial_blas

# The rows are for a spoke and for a ring. The columns are A over the plain rod's A, then S / A, and
# B / (A l²). The least values keep the frame so stout that it never buckles itself.
_LEAST = np.array([[0.25, 0.25, 0.03], [0.0, 0.25, 0.015]])
_START = np.array([[0.75, 0.5, 0.2], [0.2, 0.5, 0.05]])
_LENGTH_POWERS = length_powers(2)
_ROUNDING = 1e-12  # A share of the greatest number of each kind.
_VOID = 1e-7  # A ring between rods that are no neighbours has this share of their stiffness.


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


def _axes(direction: Array) -> Array:
    """[member, own unknown, unknown], for unit vectors along the members."""
    cos, sin = direction.T[:, :, None, None]
    return cos * np.diag([1, 1, 0]) + sin * np.cross([0, 0, 1], np.eye(3)) + np.diag([0, 0, 1])


def _target(cases: LoadCases, rods: _Rods, found: Junction, spoke: Array) -> Target:
    xp = namespace(spoke)
    compliance = 1 / rods.plain
    spread = rods.spreading @ cases.loads[:, 0]
    wanted = cases.of_junction(found.flexibility) + xp.outer(spread, spread)
    wanted -= cases.of_rods(compliance, spoke, found.port)
    # What a spoke covers beyond the junction does not bend.
    wanted -= cases.of_rods(compliance * np.eye(3)[2], xp.minimum(found.reach, spoke), spoke)
    # Errors are measured relative to the flexibility of the plain rods up to their midpoints.
    scale = cases.of_rods(compliance, 0 * spoke, rods.length / 2)
    return Target(cases.forces_at(spoke), wanted, scale)


def _fitted(arms: Arms, rods: _Rods) -> Frame:
    xp, count = namespace(arms), len(arms.angle)
    found = junction(arms)
    spoke = xp.minimum(found.reach + rods.straight, LONGEST_SPOKE * rods.length)
    direction = xp.stack([xp.cos(arms.angle), xp.sin(arms.angle)], axis=1)
    target = _target(LoadCases(direction, _axes(direction), found.port), rods, found, spoke)
    rings = ring_pairs(count, True)
    chords = chords_of(spoke[:, None] * direction, rings)
    lengths = xp.linalg.norm(chords, axis=1, keepdims=True)
    axial = rods.plain[:, 0]
    usual = xp.append(axial, axial[rings].mean(axis=1))
    # Spreading softens the members along their axes, but they must stay as stout across them.
    share = spoke.sum() / (spoke.sum() + count * rods.spreading**2 @ axial)
    sizes = usual[:, None] * lengths**_LENGTH_POWERS * share ** np.eye(3)[0]
    members = FrameMembers(chords, _axes(chords / lengths), rings, sizes, _LEAST, _START, np.eye(3))
    stiffness = fitted_stiffnesses(members, target, spoke / rods.length)
    bulk = xp.maximum(found.volume / arms.thickness - (found.port - spoke), 0.0) / spoke
    return Frame(spoke, stiffness[:count], stiffness[count:], bulk, found.reach)


def _frame(arms: Array) -> Frame:
    """The frame for a table of arms in their order around the node, as in `plane_frames`."""
    xp = namespace(arms)
    vectors = arms[:, 0] + 1j * arms[:, 1]
    # The junction is solved in the units and the axes of its first rod.
    length = abs(vectors[0])
    force = arms[0, -3]
    angle = xp.append(0.0, xp.angle(vectors[1:] / vectors[0]) % (2 * np.pi))
    unit = force * length**_LENGTH_POWERS
    width = arms[:, 2] / length
    plain = arms[:, -3:] / unit
    shape = Arms(angle, width, plain[:, 0] / width, arms[:, 3])
    rods = _Rods(
        abs(vectors) / length, plain, arms[:, 4] / length, arms[:, 5] * (force / length) ** 0.5
    )
    spoke, spokes, rings, bulk, reach = _fitted(shape, rods)
    return Frame(spoke * length, spokes * unit, rings * unit, bulk, reach * length)


def _unordered_frame(arms: Array) -> Frame:
    """The same for arms in any order. A ring that turns out to join no neighbours is void."""
    count = len(arms)
    order = jnp.argsort(jnp.arctan2(arms[:, 1], arms[:, 0]))
    found = _frame(arms[order])
    pairs = ring_pairs(count, False)
    neighbours = jnp.sort(order[ring_pairs(count, True)], axis=1)
    is_same = (np.sort(pairs, axis=1)[:, None] == neighbours).all(axis=2)
    void = _VOID * arms[:, -3].min() * found.spoke.max() ** _LENGTH_POWERS
    rings = jnp.where(is_same.any(axis=1)[:, None], found.rings[is_same.argmax(axis=1)], void)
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


def plane_frames(lattice: Lattice, junctions: Junctions, is_ordered: bool, depth: Depth) -> Frames:
    """The frames of a lattice of strips. If `is_ordered`, the ends are listed counter-clockwise."""
    xp = namespace(lattice, depth)
    shape = [xp.tile(x, 2) for x in (lattice.thickness, lattice.poisson, depth.straight)]
    table = arm_table(lattice, *shape, depth.spreading)
    if is_concrete(table):
        frames = list(_known_frames(np.asarray(table), junctions))
    else:
        fit = _frame if is_ordered else _unordered_frame
        groups = (np.array(list(same)) for _, same in itertools.groupby(junctions, len))
        frames = [lax.map(fit, table[ends]) for ends in groups]
    return gathered(lattice, junctions, frames)
