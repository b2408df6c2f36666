"""The frames of all the junctions of a space cell, in which equal junctions are solved once."""

import itertools
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from lattice_jax.model.frames import Frames, Junctions, outward_vectors
from lattice_jax.model.lattice import Lattice
from lattice_jax.model.space_frame import STIFFNESSES, SpaceFrame, ring_ups, space_frame
from lattice_jax.runtime.arguments import is_untraced, namespace
from lattice_jax.runtime.programs import program
from lattice_jax.runtime.rehearsal import rehearsal

_EQUAL = 1e-11  # Two junctions are equal if their numbers and cosines agree to this.
_frame = program()(space_frame)


def _arm_table(lattice: Lattice) -> Any:
    """For each rod end: its vector from the node, its radius, and its `STIFFNESSES`."""
    xp, numbers = namespace(lattice), [getattr(lattice, name) for name in STIFFNESSES]
    sections = xp.stack([lattice.thickness / 2, *numbers], axis=1)
    return xp.hstack([outward_vectors(lattice), xp.concatenate([sections, sections])])


def _invariants(arms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What no rotation or mirror changes: logarithms of each arm's numbers, and the cosines."""
    lengths = np.linalg.norm(arms[:, :3], axis=1, keepdims=True)
    directions = arms[:, :3] / lengths
    return np.log(np.hstack([lengths, arms[:, 3:]])), directions @ directions.T


def _matching(own: Any, other: Any) -> list[int] | None:
    """For each arm its twin in the `other` junction, if the two have the same `_invariants`."""
    if len(own[0]) != len(other[0]):
        return None
    is_alike = (abs(own[0][:, None] - other[0]) < _EQUAL).all(axis=2)

    def completions(twins: list[int]) -> Iterator[list[int]]:
        if (arm := len(twins)) == len(is_alike):
            yield twins
            return
        fits = (abs(other[1][:, twins] - own[1][arm, :arm]) < _EQUAL).all(axis=1)
        for twin in np.flatnonzero(fits & is_alike[arm]).tolist():
            yield from completions([*twins, twin])

    return next(completions([]), None)


@lru_cache(maxsize=256)
def solved_frame(arms: tuple[tuple[float, ...], ...]) -> SpaceFrame:
    """It is remembered, since a cell is built again whenever any parameter changes."""
    with rehearsal(False):
        return jax.device_get(_frame(np.array(arms)))


def _known_frames(table: np.ndarray, junctions: Junctions) -> Iterator[SpaceFrame]:
    solved: list[tuple[Any, SpaceFrame]] = []
    for arms in (table[list(ends)] for ends in junctions):
        own = _invariants(arms)
        for other, frame in solved:
            if twins := _matching(own, other):
                frame = SpaceFrame(*(numbers[twins] for numbers in frame))
                yield frame._replace(rings=frame.rings[:, twins])
                break
        else:
            solved.append((own, solved_frame(tuple(map(tuple, arms.tolist())))))
            yield solved[-1][1]


def _traced_frames(table: Any, junctions: Junctions) -> Iterator[SpaceFrame]:
    """Junctions that are equal need not have equal derivatives, so each is solved."""
    table = jnp.asarray(table)
    for _, same in itertools.groupby(junctions, len):
        yield lax.map(jax.checkpoint(_frame), table[np.array(list(same))])


def space_frames(lattice: Lattice, junctions: Junctions) -> Frames:
    """The frames of a lattice of round bars. A ring joins every two of a junction's ends."""
    table = _arm_table(lattice)
    frames = list((_known_frames if is_untraced(table) else _traced_frames)(table, junctions))
    pairs = (np.triu_indices(frame.spoke.shape[-1], 1) for frame in frames)
    frames = [
        x._replace(rings=x.rings[..., i, j, :]) for x, (i, j) in zip(frames, pairs, strict=True)
    ]
    xp = namespace(frames)
    spoke, spokes, rings, bulk, reach = (
        xp.concatenate([x.ravel() for x in field]) for field in zip(*frames, strict=True)
    )
    columns = xp.concatenate([spokes, rings]).reshape(-1, len(STIFFNESSES)).T
    stiffness = dict(zip(STIFFNESSES, columns, strict=True))
    joined = np.array([x for ends in junctions for x in itertools.combinations(ends, 2)])
    up = ring_ups(table[joined[:, 0], :3], table[joined[:, 1], :3])
    mass = lattice.mass[np.concatenate(junctions) % len(lattice.axial)] * bulk
    return Frames(spoke, stiffness, mass, reach, up)
