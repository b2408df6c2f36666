"""The goal that every change of geometry brings: no rod may vanish or cross another."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lattice_jax.design.goals import Goal, Outcome
from lattice_jax.design.trial import Audit, Trial
from lattice_jax.model.geometry import RodPairs, clearance, nearby_pairs
from lattice_jax.model.joints.solid import has_frames, without_frames
from lattice_jax.model.lattice import Lattice, determinant, on_host, rod_lengths
from lattice_jax.runtime.arguments import Numbers
from lattice_jax.runtime.pytrees import pytree, static

SHORTEST = 0.1  # No rod may get shorter than this share of the start's shortest rod.
CLEARANCE = 0.02  # No two rods' axes may come nearer than this share of the same length.
_SMALLEST_AREA = 0.01  # The cell keeps this share of the start's area or volume.
_MARGIN = 1e-6  # The search aims this far inside the limits, and the check allows this far outside.
_TOUCHING = 1e-3  # Rods this near count as touching, as they do when a cell is read.
_WATCHED, _WATCHED_IF_LARGE = 12, 32  # The optimizer sees this many of the tightest places.


def _keys(pairs: RodPairs) -> list[tuple[int, ...]]:
    return list(map(tuple, np.column_stack(pairs).tolist()))


def _struts(lattice: Lattice, role: tuple[float, ...] | None) -> Lattice:
    return without_frames(lattice, role) if role else lattice


def _area(lattice: Lattice) -> Numbers:
    """That of a cell, or its volume, with a sign. A part has no cell that could collapse."""
    return np.ones(()) if lattice.is_part else determinant(lattice.basis)


@pytree
class SoundShape(Goal):
    pairs: tuple[tuple[int, ...], ...] = static()
    exempt: frozenset[tuple[int, ...]] = static()  # The pairs that already touch at the start.
    length: Numbers
    area: Numbers
    # The start's `in_joint`, if the frames of its solid joints are to be left out.
    role: tuple[float, ...] | None = static(default=None)

    def _slack(self, lattice: Lattice, pairs: RodPairs) -> tuple[Any, Any, Any]:
        """Distances inside the limits, in units of the shortest starting rod."""
        return (
            rod_lengths(lattice) / self.length - SHORTEST,
            clearance(lattice, pairs) / self.length - CLEARANCE,
            _area(lattice)[None] / self.area - _SMALLEST_AREA,
        )

    def terms(self, trial: Trial) -> list[Array]:
        table = np.array(self.pairs, dtype=int).reshape(-1, 2 + trial.lattice.space.dimension)
        pairs = RodPairs(table[:, 0], table[:, 1], table[:, 2:])
        slack = jnp.concatenate(self._slack(_struts(trial.lattice, self.role), pairs))
        count = min(_WATCHED_IF_LARGE if trial.is_large else _WATCHED, len(slack))
        return [lax.top_k(_MARGIN - jnp.minimum(slack, 1.0), count)[0]]

    def check(self, audit: Audit) -> Outcome:
        lattice = _struts(on_host(audit.lattice), self.role)
        pairs = nearby_pairs(lattice, float(self.length))
        watched = np.array([key not in self.exempt for key in _keys(pairs)], dtype=bool)
        slack = float(
            np.concatenate(self._slack(lattice, RodPairs(*(x[watched] for x in pairs)))).min()
        )
        return Outcome(
            "no rod vanishes or crosses another: slack >= 0",
            slack,
            slack >= -_MARGIN,
            max(-slack, 0.0),
        )


def shape_goals(start: Lattice, samples: list[Lattice]) -> list[Goal]:
    """A `SoundShape` that watches the rods which are near in any sample, if the geometry varies."""
    # The members of a frame may cross each other, and do no harm by it.
    role = tuple(start.in_joint.tolist()) if has_frames(start) else None
    start, *samples = (_struts(lattice, role) for lattice in (start, *samples))
    if all(
        np.array_equal(start.basis, s.basis) and np.array_equal(start.nodes, s.nodes)
        for s in samples
    ):
        return []
    length = np.min(rod_lengths(start))
    area = _area(start)
    pairs = nearby_pairs(start, length / 2)
    touching = clearance(start, pairs) < _TOUCHING * length
    exempt = frozenset(
        key for key, is_exempt in zip(_keys(pairs), touching, strict=True) if is_exempt
    )
    near = set(_keys(pairs))
    for sample in samples:
        if np.isfinite(sample.nodes).all() and _area(sample) / area > _SMALLEST_AREA:
            near.update(_keys(nearby_pairs(sample, length / 10)))
    watched = tuple(sorted(near - exempt))
    return [SoundShape(watched, exempt, np.asarray(length), np.asarray(area), role)]
