"""Small frames of rods that are as flexible as solid junctions of round bars.

As in the plane, a spoke runs from the node to where each rod leaves the junction. A ring joins the
ends of every two spokes. Rings between neighbours alone would leave twice the error, and would make
the topology depend on the angles. Equal junctions are solved once.
"""

import itertools
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lattice_jax.model.checks import ALONG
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
from lattice_jax.model.joints.junction import Junction
from lattice_jax.model.joints.space_junction import Bars, arm_axes, space_junction
from lattice_jax.model.lattice import Lattice
from lattice_jax.runtime.arguments import is_untraced, namespace
from lattice_jax.runtime.programs import program
from lattice_jax.runtime.rehearsal import rehearsal

_EQUAL = 1e-11  # Two junctions are equal if their numbers and cosines agree to this.
# The rows are for a spoke and for a ring. The columns are A over the plain rod's A, then S / A, and
# each of the others over A l². With the least values, no member buckles below a strain of 12 %.
_LEAST = np.array([[0.1, 0.25, 0.01, 0.03, 0.03], [0.0, 0.16, 0.002, 0.015, 0.015]])
_START = np.array([[0.75, 0.3, 0.15, 0.2, 0.2], [0.2, 0.1, 0.03, 0.05, 0.05]])
_LENGTH_POWERS = length_powers(3)
# The last two parameters of a member are the mean of its two bendings, and their difference.
_ROUND = np.eye(5)[[0, 1, 2, 3, 3]]
_FLAT = np.outer([0, 0, 0, 1, -1], np.eye(5)[4])


def _ring_ups(first: Array, second: Array) -> Array:
    """The `up` of the rings between arms with these vectors, which is normal to both.

    Between two arms in line a ring is round, and any direction across it will do.
    """
    xp = namespace(first, second)
    normal, other = (xp.cross(first, x) for x in (second, xp.eye(3)[abs(first).argmin(axis=1)]))
    square = (normal**2).sum(axis=1) / (first**2).sum(axis=1) / (second**2).sum(axis=1)
    up = xp.where(square[:, None] > ALONG**2, normal, other)
    return up / xp.sqrt((up**2).sum(axis=1, keepdims=True))


def _on_unknowns(axes: Array) -> Array:
    """The same `axes` [member, own axis, axis] serve the translations and the rotations."""
    return jnp.block([[axes, 0 * axes], [0 * axes, axes]])


def _target(cases: LoadCases, found: Junction, spoke: Array, length: Array, plain: Array) -> Target:
    solid = cases.of_junction(found.flexibility)
    wanted = solid - cases.of_rods(1 / plain, spoke, found.port)
    # Errors are measured relative to the flexibility up to the midpoints of the rods.
    scale = solid + cases.of_rods(1 / plain, found.port, jnp.maximum(found.port, length / 2))
    return Target(cases.forces_at(spoke), wanted, scale)


def _members(direction: Array, spoke_ups: Array, spoke: Array, axial: Array) -> FrameMembers:
    first, second = np.triu_indices(len(spoke), 1)
    rings = np.column_stack([first, second])
    chords = chords_of(spoke[:, None] * direction, rings)
    lengths = jnp.linalg.norm(chords, axis=1, keepdims=True)
    along = chords / lengths
    up = jnp.concatenate([spoke_ups, _ring_ups(direction[first], direction[second])])
    axes = _on_unknowns(jnp.stack([along, up, jnp.cross(along, up)], axis=1))
    usual = jnp.append(axial, 2 / (1 / axial[first] + 1 / axial[second]))
    sizes = usual[:, None] * lengths**_LENGTH_POWERS
    # A spoke is round, and a ring becomes so as its two arms come into line.
    flatness = 1 - (direction[first] * direction[second]).sum(axis=1) ** 2
    mixing = _ROUND + jnp.pad(flatness, (len(spoke), 0))[:, None, None] * _FLAT
    return FrameMembers(chords, axes, rings, sizes, _LEAST, _START, mixing)


def _fitted(bars: Bars, length: Array, plain: Array) -> Frame:
    """Fit a frame to a junction whose rods have the `plain` stiffnesses outside it."""
    found = space_junction(bars)
    axes = arm_axes(bars.direction)
    spoke = jnp.minimum(found.reach, LONGEST_SPOKE * length)
    cases = LoadCases(bars.direction, _on_unknowns(axes), found.port)
    target = _target(cases, found, spoke, length, plain)
    members = _members(bars.direction, axes[:, 1], spoke, plain[:, 0])
    spokes, rings = jnp.split(fitted_stiffnesses(members, target, spoke / length), [len(spoke)])
    bulk = jnp.maximum(found.volume / (np.pi * bars.radius**2) - (found.port - spoke), 0) / spoke
    return Frame(spoke, spokes, rings, bulk, found.reach)


@program()
def _frame(arms: Array) -> Frame:
    """The frame for a table of the arms: each one's vector, radius and `STIFFNESSES`."""
    vectors = arms[:, :3]
    radius = arms[:, 3]
    plain = arms[:, 4:]
    length = jnp.linalg.norm(vectors, axis=1)
    if len(arms) == 1:  # A free end is only a round cap, which carries nothing.
        spoke = jnp.minimum(radius, LONGEST_SPOKE * length)
        return Frame(spoke, plain, plain[:0], 1 + 2 / 3 * radius / spoke, 0 * radius)
    # The junction is solved in the units of its first rod.
    size, force = lax.stop_gradient((radius[0], plain[0, 0]))
    unit = force * size**_LENGTH_POWERS
    radius, plain = radius / size, plain / unit
    young = plain[:, 0] / (np.pi * radius**2)
    poisson = plain[:, 3] / plain[:, 2] - 1
    bars = Bars(vectors / length[:, None], radius, young, poisson)
    spoke, spokes, rings, bulk, reach = _fitted(bars, length / size, plain)
    return Frame(spoke * size, spokes * unit, rings * unit, bulk, reach * size)


def _with_arms(frame: Frame, arms: np.ndarray) -> Frame:
    """The same frame, with its `arms` in this order."""
    pairs = np.triu_indices(len(arms), 1)
    ring_between = np.zeros((len(arms), len(arms)), int)
    ring_between[pairs] = ring_between[pairs[::-1]] = np.arange(len(frame.rings))
    rings = frame.rings[ring_between[np.ix_(arms, arms)][pairs]]
    return Frame(frame.spoke[arms], frame.spokes[arms], rings, frame.bulk[arms], frame.reach[arms])


def _invariants(arms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What no rotation or mirror changes: logarithms of each arm's numbers, and the cosines."""
    lengths = np.linalg.norm(arms[:, :3], axis=1, keepdims=True)
    directions = arms[:, :3] / lengths
    return np.log(np.hstack([lengths, arms[:, 3:]])), directions @ directions.T


def _matching(
    invariants: tuple[np.ndarray, np.ndarray], other: tuple[np.ndarray, np.ndarray]
) -> list[int] | None:
    """For each arm its twin in the `other` junction, if the two have the same `_invariants`."""
    if len(invariants[0]) != len(other[0]):
        return None
    is_alike = (abs(invariants[0][:, None] - other[0]) < _EQUAL).all(axis=2)

    def completions(twins: list[int]) -> Iterator[list[int]]:
        if (arm := len(twins)) == len(is_alike):
            yield twins
            return
        fits = (abs(other[1][:, twins] - invariants[1][arm, :arm]) < _EQUAL).all(axis=1)
        for twin in np.flatnonzero(fits & is_alike[arm]).tolist():
            yield from completions([*twins, twin])

    return next(completions([]), None)


@lru_cache(maxsize=256)
def solved_frame(arms: tuple[tuple[float, ...], ...]) -> Frame:
    """It is remembered, since a cell is built again whenever any parameter changes."""
    with rehearsal(False):
        return jax.device_get(_frame(np.array(arms)))


def _known_frames(table: np.ndarray, junctions: Junctions) -> Iterator[Frame]:
    solved: list[tuple[Any, Frame]] = []
    for arms in (table[list(ends)] for ends in junctions):
        invariants = _invariants(arms)
        for other, frame in solved:
            if twins := _matching(invariants, other):
                yield _with_arms(frame, np.array(twins))
                break
        else:
            solved.append((invariants, solved_frame(tuple(map(tuple, arms.tolist())))))
            yield solved[-1][1]


def _traced_frames(table: Array, junctions: Junctions) -> Iterator[Frame]:
    """Junctions that are equal need not have equal derivatives, so each is solved."""
    table = jnp.asarray(table)
    for _, same in itertools.groupby(junctions, len):
        yield lax.map(jax.checkpoint(_frame), table[np.array(list(same))])


def space_frames(lattice: Lattice, junctions: Junctions) -> Frames:
    """The frames of a lattice of round bars. A ring joins every two of a junction's ends."""
    table = arm_table(lattice, namespace(lattice).tile(lattice.thickness / 2, 2))
    if is_untraced(table):
        frames = list(_known_frames(np.asarray(table), junctions))
    else:
        frames = list(_traced_frames(table, junctions))
    joined = np.array([x for ends in junctions for x in itertools.combinations(ends, 2)])
    up = _ring_ups(table[joined[:, 0], :3], table[joined[:, 1], :3])
    return gathered(lattice, junctions, frames)._replace(ring_ups=up)
