"""The refinement of a large design, by linear programs on the goals' terms with move limits."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from lattice_jax.design.descent import PENALTY, Evaluate
from lattice_jax.design.goals import INSIDE
from lattice_jax.design.problem import Evaluation, Problem, worst_of_groups

# The move limits, as shares of each parameter's range.
_FIRST_MOVE, _LONGEST_MOVE, _SHORTEST_MOVE = 0.02, 0.1, 1e-7
# The search gives up after this many steps, and judges its progress over the last ten.
_MOST_STEPS, _PATIENCE = 120, 10
# It has converged if it gained less than this in those steps. Loads count by their logarithm.
_LEAST_GAIN = 3e-4


class Rows(NamedTuple):
    """Linearized terms, each with the problem's group that it belongs to."""

    terms: np.ndarray
    jacobian: np.ndarray
    group: np.ndarray


def best_step(
    problem: Problem, rows: Rows, low: np.ndarray, high: np.ndarray, price: float = 0.0
) -> np.ndarray | None:
    """The step that minimizes the linearized merit, plus `price` times the sum of its entries.

    Each group of terms gets a slack variable.
    """
    member = 1.0 * (rows.group[:, None] == np.unique(problem.group))
    is_objective, size = worst_of_groups(problem.is_objective, problem.group), (high - low).max()
    worst = np.where(member, rows.terms[:, None], -np.inf).max(axis=0)
    # The program is scaled by the step, which may be shorter than the solver's tolerances.
    room = (member @ np.where(is_objective, worst, 0.0) - rows.terms) / size
    found = linprog(
        np.concatenate([np.full(len(low), price), np.where(is_objective, 1.0, PENALTY)]),
        np.hstack([rows.jacobian, -member]),
        room,
        bounds=[*zip(low / size, high / size, strict=True)]
        + [(None if free else 0, None) for free in is_objective],
    )
    return size * found.x[: len(low)] if found.success else None


def polish_by_moves(problem: Problem, evaluate: Evaluate, point: np.ndarray) -> str:
    """Refine a design by sequential linear programming with move limits (Haftka and Gürdal 1992).

    A variable's limit shrinks when it reverses direction. Unlike a quasi-Newton method, this has no
    memory that modes could upset by changing places. The result says why it stopped, and is empty
    at an optimum.
    """

    def merit(at: Evaluation) -> float:
        objective, violation = problem.score(at.terms[0])
        return float(objective + PENALTY * violation)

    at, last, limits = evaluate(point[None]), 0 * point, np.full(len(point), _FIRST_MOVE)
    merits, has_converged = [merit(at)], False
    for number in range(_MOST_STEPS + _PATIENCE):
        has_converged |= limits.max() < _SHORTEST_MOVE or (
            number >= _PATIENCE and merits[-1 - _PATIENCE] - merits[-1] < _LEAST_GAIN
        )
        if has_converged or number >= _MOST_STEPS:
            # Curvature leaves a violation of the square of a step, which shorter ones remove.
            if not (violation := problem.score(at.terms[0])[1]) > INSIDE:
                break
            limits = np.minimum(limits, np.sqrt(violation) / 10)
        rows = Rows(at.terms[0], at.jacobian[0], problem.group)
        step = best_step(problem, rows, np.maximum(-limits, -point), np.minimum(limits, 1 - point))
        if step is None:
            return "a linear program failed"
        there = evaluate(np.clip(point + step, 0, 1)[None])
        if merit(there) < merits[-1]:
            limits = np.minimum(limits * np.where(step * last < 0, 0.6, 1.3), _LONGEST_MOVE)
            point, at, last = np.clip(point + step, 0, 1), there, step
        else:
            limits = np.minimum(limits, np.abs(step).max()) / 2
        limits = np.maximum(limits, _SHORTEST_MOVE / 2)
        merits.append(merit(at))
    return "" if has_converged else "it reached its limit of steps"
