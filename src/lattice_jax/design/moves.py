"""The refinement of a large design or of one on a test, by linear programs with move limits."""

import math
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from lattice_jax.design.descent import PENALTY, Evaluate, merit
from lattice_jax.design.goals import INSIDE
from lattice_jax.design.history import FEASIBLE
from lattice_jax.design.problem import FAILED, Evaluation, Problem, Source, worst_of_groups

_NEARBY = 3.0  # An earlier test is a rival if it lies within this many move limits.
_CORRECTIONS = 2
_RESTORING = 2  # The last steps are kept for meeting the requirements.


class Pace(NamedTuple):
    """How far and how long the refinement goes. Moves are shares of each parameter's range.

    Attributes:
        first_move: The move limit at the start.
        longest_move: The greatest move limit.
        shortest_move: Below this limit the search has converged.
        least_gain: No step is taken that promises less. Loads count by their logarithm. It is also
            the price of a unit move, so that a variable without effect stays put.
        feasible: The violation below which the requirements are met.
        steps: The most steps.
    """

    first_move: float
    longest_move: float
    shortest_move: float
    least_gain: float
    feasible: float
    steps: int


ON_A_CELL = Pace(0.02, 0.1, 1e-7, 2e-5, INSIDE, 130)


def on_a_test(variables: int, steps: int) -> Pace:
    """Tests are dear, so they take long steps and stop early."""
    return Pace(0.15 / math.sqrt(variables), 0.4, 1e-4, 1e-3, FEASIBLE, steps)


class Rows(NamedTuple):
    """Linearized terms, each with the problem's group that it belongs to."""

    terms: np.ndarray
    jacobian: np.ndarray
    group: np.ndarray


class _Proposal(NamedTuple):
    step: np.ndarray
    merit: float  # What the model promises there.


def _best_step(
    problem: Problem, rows: Rows, point: np.ndarray, limits: np.ndarray, price: float
) -> np.ndarray | None:
    """The step that minimizes the linearized merit, plus `price` times its length.

    The unknowns are each variable's rise and fall, and a slack for each group of terms.
    """
    reach = np.append(np.minimum(limits, 1 - point), np.minimum(limits, point))
    is_member = rows.group[:, None] == np.unique(problem.group)
    member = is_member.astype(float)
    is_objective = worst_of_groups(problem.is_objective, problem.group)
    worst = np.where(is_member, rows.terms[:, None], -np.inf).max(axis=0)
    # The program is scaled by the step, which may be shorter than the solver's tolerances.
    size = reach.max()
    room = (member @ np.where(is_objective, worst, 0.0) - rows.terms) / size
    found = linprog(
        np.concatenate([np.full(len(reach), price), np.where(is_objective, 1.0, PENALTY)]),
        np.hstack([rows.jacobian, -rows.jacobian, -member]),
        room,
        bounds=[(0, x / size) for x in reach] + [(None if x else 0, None) for x in is_objective],
    )
    if not found.success:
        return None
    rises, falls = np.split(found.x[: len(reach)], 2)
    return size * (rises - falls)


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
    is_tested = problem.is_tested
    parts = [Rows(at.terms[0], at.jacobian[0], problem.group)]
    for apart, there in others:
        parts.append(
            Rows(
                _rival(at, there, apart)[is_tested],
                there.jacobian[0][is_tested],
                problem.group[is_tested],
            )
        )
    return Rows(*map(np.concatenate, zip(*parts, strict=True)))


def _without_pull(problem: Problem, model: Rows) -> Rows:
    """The model in which no step changes an objective."""
    is_objective = np.isin(model.group, problem.group[problem.is_objective])
    return model._replace(jacobian=np.where(is_objective[:, None], 0.0, model.jacobian))


def _proposal(
    problem: Problem, model: Rows, point: np.ndarray, limits: np.ndarray, price: float
) -> _Proposal | None:
    """The best step by the `model`.

    Beside a test the goals on the cell are cheap, so their curvature is corrected for first.
    """
    cheap = np.flatnonzero(~problem.is_tested)
    is_corrected = problem.is_tested.any() and len(cheap) > 0
    model = model._replace(terms=model.terms.copy())
    step = np.zeros(len(point))
    for _ in range(1 + _CORRECTIONS if is_corrected else 1):
        if (found := _best_step(problem, model, point, limits, price)) is None:
            return None
        step = found
        if is_corrected:
            there = problem.evaluate(np.clip(point + step, 0, 1)[None], Source.NONE).terms[0]
            if there.max() < FAILED:
                model.terms[cheap] = there[cheap] - model.jacobian[cheap] @ step
    order = np.argsort(model.group, kind="stable")
    worst = worst_of_groups((model.terms + model.jacobian @ step)[order], model.group[order])
    return _Proposal(step, float(merit(*problem.score(worst[problem.group]))))


def polish_by_moves(problem: Problem, evaluate: Evaluate, point: np.ndarray, pace: Pace) -> str:
    """Refine a design by sequential linear programming with move limits (Haftka and Gürdal 1992).

    A variable's limit shrinks when it reverses direction. Unlike a quasi-Newton method, this has no
    memory that modes could upset by changing places.

    A test shows only the mode of collapse that wins. So the slopes of earlier tests nearby stay in
    the linear program, where they stand for the rival modes (Schramm and Zowe 1992).

    The result says why it stopped, and is empty at an optimum.
    """
    at = evaluate(point[None])
    last_step = np.zeros(len(point))
    limits = np.full(len(point), pace.first_move)
    # Only tests have rivals, so a design of a cell alone keeps no earlier points.
    seen = deque[tuple[np.ndarray, Evaluation]](maxlen=None if problem.is_tested.any() else 0)
    is_optimizing = problem.is_objective.any()
    for left in range(pace.steps, 0, -1):
        objective, violation = problem.score(at.terms[0])
        now = merit(objective, violation)
        is_feasible = violation < pace.feasible
        if (is_feasible and not is_optimizing) or limits.max() < pace.shortest_move:
            return ""
        near = [(x - point, y) for x, y in seen if abs(x - point).max() < _NEARBY * limits.max()]
        model = _model(problem, at, near)
        proposal = _proposal(problem, model, point, limits, pace.least_gain)
        is_ending = left <= _RESTORING or (proposal and now - proposal.merit < pace.least_gain)
        if is_ending and is_optimizing and not is_feasible:
            # Each step along a curved limit ends just beyond it, so the last ones only return.
            model = _without_pull(problem, model)
            proposal = _proposal(problem, model, point, limits, pace.least_gain)
        if proposal is None:
            return "a linear program failed"
        step = proposal.step
        promised = now - proposal.merit
        # A small violation is worth removing, but not a small part of a large one.
        if promised < pace.least_gain * (1.0 if is_feasible else min(PENALTY * violation, 1.0)):
            return ""
        moved = np.clip(point + step, 0, 1)
        there = evaluate(moved[None])
        gain = now - merit(*problem.score(there.terms[0]))
        if gain > 0:
            growth = np.where(abs(step) > 0.9 * limits, 1.8 if gain > promised / 2 else 1.0, 1.0)
            limits = limits * np.where(step * last_step < 0, 0.6, growth)
            limits = np.minimum(limits, pace.longest_move)
            seen.append((point, at))
            point, at, last_step = moved, there, step
        else:
            limits = 0.6 * np.minimum(limits, abs(step).max())
            if there.terms.max() < FAILED:
                seen.append((moved, there))
    return "it reached its limit of steps"
