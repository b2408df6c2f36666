"""The goal that every change of geometry brings: no rod may vanish or cross another."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lattice_jax.design.goals import Goal, Outcome
from lattice_jax.design.trial import Audit, Trial
from lattice_jax.model.geometry import RodPairs, clearance, nearby_pairs
from lattice_jax.model.lattice import Lattice, determinant, on_host, rod_lengths
from lattice_jax.runtime.pytrees import pytree, static

SHORTEST = 0.1  # of the shortest rod at the start
CLEARANCE = 0.02  # between rod axes, of the same
_SMALLEST_AREA = 0.01  # of the cell at the start
_MARGIN = 1e-6  # aimed inside the limits, and allowed outside
_TOUCHING = 1e-3  # as in the check of a drawing
_WATCHED, _WATCHED_IF_LARGE = 12, 32  # of the tightest places, shown to the optimizer


def _keys(pairs: RodPairs) -> list[tuple[int, ...]]:
    return list(map(tuple, np.column_stack(pairs).tolist()))


@pytree
class SoundShape(Goal):
    pairs: tuple[tuple[int, ...], ...] = static()
    exempt: frozenset[tuple[int, ...]] = (
        static()
    )  # pairs that the user's start already has touching
    length: Any
    area: Any

    def _slack(self, lattice: Lattice, pairs: RodPairs) -> tuple[Any, Any, Any]:
        """Distances inside the limits, in units of the shortest starting rod."""
        return (
            rod_lengths(lattice) / self.length - SHORTEST,
            clearance(lattice, pairs) / self.length - CLEARANCE,
            determinant(lattice.basis)[None] / self.area - _SMALLEST_AREA,
        )

    def terms(self, trial: Trial) -> list[Array]:
        table = np.array(self.pairs, dtype=int).reshape(-1, 2 + len(trial.lattice.basis))
        slack = jnp.concatenate(
            self._slack(trial.lattice, RodPairs(table[:, 0], table[:, 1], table[:, 2:]))
        )
        count = min(_WATCHED_IF_LARGE if trial.is_large else _WATCHED, len(slack))
        return [lax.top_k(_MARGIN - jnp.minimum(slack, 1.0), count)[0]]

    def check(self, audit: Audit) -> Outcome:
        lattice = on_host(audit.lattice)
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
    """`SoundShape`, watching the pairs that are near in any of the samples; none for fixed
    geometry."""
    if all(
        np.array_equal(start.basis, s.basis) and np.array_equal(start.nodes, s.nodes)
        for s in samples
    ):
        return []
    length, area = np.min(rod_lengths(start)), determinant(start.basis)
    pairs = nearby_pairs(start, length / 2)
    touching = clearance(start, pairs) < _TOUCHING * length
    exempt = frozenset(
        key for key, is_exempt in zip(_keys(pairs), touching, strict=True) if is_exempt
    )
    near = set(_keys(pairs))
    for sample in samples:
        if np.isfinite(sample.nodes).all() and determinant(sample.basis) / area > _SMALLEST_AREA:
            near.update(_keys(nearby_pairs(sample, length / 10)))
    return [SoundShape(tuple(sorted(near - exempt)), exempt, np.asarray(length), np.asarray(area))]
