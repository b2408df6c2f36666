"""The search for a design whose goals need tests, of which it can afford only a few dozen."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from lattice_jax.design.descent import PENALTY, Evaluate, Round, descend
from lattice_jax.design.history import FEASIBLE
from lattice_jax.design.moves import Rows, best_step
from lattice_jax.design.options import SearchOptions
from lattice_jax.design.problem import FAILED, Evaluation, Problem, Source, worst_of_groups
from lattice_jax.design.search import Search

_ESTIMATED = 3  # The infinite lattice is analysed at this many points for each start.
_FOLLOWED = 4  # After its first test, one start in this many is followed further.
# The move limits, as shares of each parameter's range. The first is for one variable.
_FIRST_MOVE, _LONGEST_MOVE, _SHORTEST_MOVE = 0.15, 0.4, 1e-4
_LEAST_GAIN = 1e-3  # A test is not spent on a step that promises less. Loads count by logarithm.
_NEARBY = 3.0  # An earlier test is a rival if it lies within this many move limits.
_PRICE = 1e-3  # Each move has this small cost, so that a variable without effect stays put.
_CORRECTIONS = 2
_RESTORING = 2  # The last tests are kept for meeting the requirements.


def tested_steps(steps: int, variables: int) -> int:
    """The optimizer's steps: by default two more than there are variables."""
    return min(math.ceil(steps * (variables + 2) / SearchOptions.steps), steps)


def _merit(problem: Problem, terms: np.ndarray) -> Any:
    objective, violation = problem.score(terms)
    return objective + PENALTY * violation


def _rival(at: Evaluation, there: Evaluation, apart: np.ndarray) -> np.ndarray:
    """The terms that a test at the distance `apart` predicts here, lowered to those found here.

    A prediction that is too high shows a jump between the two, and is taken to begin half way.
    """
    error = at.terms[0] - (there.terms[0] - there.jacobian[0] @ apart)
    kink = abs((there.jacobian[0] - at.jacobian[0]) @ apart) / 2
    return np.asarray(at.terms[0] - np.where(error >= 0, error, np.minimum(-error, kink)))


def _model(
    problem: Problem, at: Evaluation, others: Sequence[tuple[np.ndarray, Evaluation]]
) -> Rows:
    """The linearized terms, followed by those of `others` at their distances from here."""
    own, parts = problem.is_tested, [Rows(at.terms[0], at.jacobian[0], problem.group)]
    for apart, there in others:
        parts.append(
            Rows(_rival(at, there, apart)[own], there.jacobian[0][own], problem.group[own])
        )
    return Rows(*map(np.concatenate, zip(*parts, strict=True)))


def _without_pull(problem: Problem, model: Rows) -> Rows:
    """The model in which no step changes an objective."""
    is_objective = np.isin(model.group, problem.group[problem.is_objective])
    return model._replace(jacobian=np.where(is_objective[:, None], 0.0, model.jacobian))


def _proposal(
    problem: Problem, model: Rows, point: np.ndarray, limits: np.ndarray
) -> tuple[np.ndarray, float] | None:
    """The best step by the `model`, and the merit that it promises.

    The goals on the cell are cheap, so their curvature is corrected for before a test is spent.
    """
    size, cheap = len(point), np.flatnonzero(~problem.is_tested)
    room = np.append(np.minimum(limits, 1 - point), np.minimum(limits, point))
    terms, both_ways = model.terms.copy(), np.hstack([model.jacobian, -model.jacobian])
    for _ in range(1 + _CORRECTIONS * bool(len(cheap))):
        rows = Rows(terms, both_ways, model.group)
        if (moves := best_step(problem, rows, 0 * room, room, _PRICE)) is None:
            return None
        step = moves[:size] - moves[size:]
        there = problem.evaluate(np.clip(point + step, 0, 1)[None], Source.NONE).terms[0]
        if there.max() < FAILED:
            terms[cheap] = there[cheap] - model.jacobian[cheap] @ step
    order = np.argsort(model.group, kind="stable")
    worst = worst_of_groups((terms + model.jacobian @ step)[order], model.group[order])
    return step, float(_merit(problem, worst[problem.group]))


def polish_with_rivals(problem: Problem, evaluate: Evaluate, point: np.ndarray, most: int) -> str:
    """Refine a design by a bundle method with move limits (Schramm and Zowe 1992).

    A test shows only the mode of collapse that wins. So the slopes of earlier tests nearby stay in
    the linear program, where they stand for the rival modes. The result says why it stopped, and is
    empty at an optimum.
    """
    at, last, seen = evaluate(point[None]), 0 * point, list[tuple[np.ndarray, Evaluation]]()
    limits = np.full(len(point), _FIRST_MOVE / math.sqrt(len(point)))
    for left in range(most, 0, -1):
        merit, violation = _merit(problem, at.terms[0]), problem.score(at.terms[0])[1]
        is_feasible, is_optimizing = violation < FEASIBLE, problem.is_objective.any()
        if (is_feasible and not is_optimizing) or limits.max() < _SHORTEST_MOVE:
            return ""
        near = [
            (x - point, own) for x, own in seen if abs(x - point).max() < _NEARBY * limits.max()
        ]
        model = _model(problem, at, near)
        proposal = _proposal(problem, model, point, limits)
        is_ending = left <= _RESTORING or (proposal and merit - proposal[1] < _LEAST_GAIN)
        if is_ending and is_optimizing and not is_feasible:
            # Each step along a curved limit ends just beyond it, so the last ones only return.
            proposal = _proposal(problem, _without_pull(problem, model), point, limits)
        if proposal is None:
            return "a linear program failed"
        step, promised = proposal[0], merit - proposal[1]
        # A small violation is worth removing, but not a small part of a large one.
        if promised < _LEAST_GAIN * (1.0 if is_feasible else min(PENALTY * violation, 1.0)):
            return ""
        moved = np.clip(point + step, 0, 1)
        there = evaluate(moved[None])
        if (gain := merit - _merit(problem, there.terms[0])) > 0:
            growth = np.where(abs(step) > 0.9 * limits, 1.8 if gain > promised / 2 else 1.0, 1.0)
            limits = np.minimum(limits * np.where(step * last < 0, 0.6, growth), _LONGEST_MOVE)
            (point, at, last), (moved, there) = (moved, there, step), (point, at)
        else:
            limits = np.minimum(limits, abs(step).max()) * 0.6
        seen += [(moved, there)] * bool(there.terms.max() < FAILED)
    return "it reached its limit of tests"


class PartSearch(Search):
    """Each stage passes few points on to a dearer one: the cell, the infinite lattice, the test."""

    def _best(self, points: np.ndarray, source: Source, count: int) -> np.ndarray:
        if self.progress:
            self.progress("screen", self.visits[-1].step if self.visits else 0, np.inf)
        terms = self.problem.evaluate(points, source).terms
        if source is Source.NONE:
            ranks = self.problem.score(np.where(self.problem.is_tested, 0.0, terms))[1]
        else:
            ranks = _merit(self.problem, terms)
        return np.asarray(points[np.argsort(ranks, kind="stable")[:count]])

    def _screened(
        self, samples: np.ndarray, origin: np.ndarray, count: int, is_first: bool
    ) -> np.ndarray:
        points = self._best(samples, Source.NONE, _ESTIMATED * count)
        if count > is_first and self.problem.estimate_grid:
            points = self._best(points, Source.ESTIMATE, count)
        return np.vstack([origin, points])[int(not is_first) :][:count]

    def run_round(self, begun: Round, optimizer: Any, polished: bool) -> None:
        optimizing, followed = self.problem.is_objective.any(), list(begun.running)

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
        for start in refined if polished else ():
            if is_done() or np.isinf(self.best_of(start).violation):
                break
            self._refine(start, partial(polish_with_rivals, most=4 * begun.steps.stop + 5))
