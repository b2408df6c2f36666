"""The search for a design whose goals need tests, of which it can afford only a few dozen."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
import optax

from lattice_jax.design.descent import Round, descend, merit
from lattice_jax.design.history import FEASIBLE
from lattice_jax.design.moves import on_a_test, polish_by_moves
from lattice_jax.design.options import SearchOptions
from lattice_jax.design.problem import Source
from lattice_jax.design.search import Search

_ESTIMATED = 3  # The infinite lattice is analysed at this many points for each start.
_FOLLOWED = 4  # After its first test, one start in this many is followed further.


def tested_steps(steps: int, variables: int) -> int:
    """The optimizer's steps: by default two more than there are variables."""
    return min(math.ceil(steps * (variables + 2) / SearchOptions.steps), steps)


class PartSearch(Search):
    """Each stage passes few points on to a dearer one: the cell, the infinite lattice, the test."""

    def _best(self, points: np.ndarray, source: Source, count: int) -> np.ndarray:
        if self.progress:
            self.progress("screen", self.visits[-1].step if self.visits else 0, np.inf)
        terms = self.problem.evaluate(points, source).terms
        if source is Source.NONE:
            ranks = self.problem.score(np.where(self.problem.is_tested, 0.0, terms))[1]
        else:
            ranks = merit(*self.problem.score(terms))
        return np.asarray(points[np.argsort(ranks, kind="stable")[:count]])

    def _screened(
        self, samples: np.ndarray, origin: np.ndarray, count: int, is_first: bool
    ) -> np.ndarray:
        points = self._best(samples, Source.NONE, _ESTIMATED * count)
        if count > is_first and self.problem.estimate_grid:
            points = self._best(points, Source.ESTIMATE, count)
        return np.vstack([origin, points])[int(not is_first) :][:count]

    def run_round(
        self, begun: Round, optimizer: optax.GradientTransformation, polished: bool
    ) -> None:
        optimizing = self.problem.is_objective.any()
        followed = list(begun.running)

        def is_done() -> bool:
            best = min(self.best_of(start).violation for start in followed)
            return not optimizing and best < FEASIBLE

        def going_on(*_: object) -> Sequence[int]:
            followed.sort(key=lambda start: self.best_of(start).merit)
            del followed[math.ceil(len(begun.labels) / _FOLLOWED) :]
            return [] if is_done() else followed

        # A round that is resumed has had its first test already.
        if not begun.steps.start or going_on():
            descend(self.problem, partial(self.evaluate, "optax"), begun, optimizer, going_on)
        # An optimum takes many more tests to reach than a feasible point does.
        refined = followed[: math.ceil(len(followed) / 2)] if optimizing else followed
        pace = on_a_test(len(self.problem.box.free), 4 * begun.steps.stop + 5)
        for start in refined if polished else ():
            if is_done() or np.isinf(self.best_of(start).violation):
                break
            self._refine(start, partial(polish_by_moves, pace=pace))
