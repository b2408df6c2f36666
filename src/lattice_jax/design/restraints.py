"""What keeps a design from doing better: the other goals, and the bounds."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from lattice_jax.design.goals import Objective, Outcome
from lattice_jax.design.problem import Problem, worst_of_groups

_ACTIVE = 1e-3  # A term this near to its limit is an active constraint.
_AT_BOUND, _NOTABLE, _FLAT = 1e-4, 1e-2, 1e-7


class Restraint(NamedTuple):
    """Why no small change improves an objective, or a goal that is missed.

    Attributes:
        goal: The goal, in words.
        conflicts: The other goals, which would suffer.
        bounds: The parameters that would have to pass their bounds, each with that bound.
    """

    goal: str
    conflicts: tuple[str, ...]
    bounds: tuple[str, ...]


def restraints(
    problem: Problem, point: np.ndarray, outcomes: Sequence[Outcome]
) -> tuple[Restraint, ...]:
    """What limits each goal, from the Lagrange multipliers of the steepest way to improve it."""
    is_met = all(outcome.met for outcome in outcomes)
    wanted = [
        number
        for number, (goal, outcome) in enumerate(zip(problem.goals, outcomes, strict=True))
        if (isinstance(goal, Objective) if is_met else not outcome.met)
    ]
    if not wanted:
        return ()
    terms, jacobian = (x[0] for x in problem.evaluate(point[None]))
    worst = worst_of_groups(terms, problem.group)[problem.group]
    box = problem.box
    level = np.where(problem.is_objective, worst, np.maximum(worst, 0.0))
    is_active = (terms > level - _ACTIVE) & (is_met | ~problem.is_objective)
    is_low = point < _AT_BOUND
    is_high = point > 1 - _AT_BOUND
    rows = jacobian[is_active]
    owner = problem.owner[is_active]
    found = []
    for number in wanted:
        is_own = ((problem.owner == number) & (problem.is_objective | (worst > 0)))[is_active]
        way = linprog(
            np.append(0 * point, 1.0),
            np.column_stack([rows, np.where(is_own, -1.0, 0.0)]),
            np.zeros(len(rows)),
            bounds=[
                *zip(np.where(is_low, 0, -1), np.where(is_high, 0, 1), strict=True),
                (None, None),
            ],
        )
        if not way.success:  # The search's coarse grid does not see this miss.
            continue
        pulls = -way.ineqlin.marginals[:, None] * rows
        least = max(_NOTABLE * np.abs(pulls[is_own].sum(axis=0)).max(), _FLAT)
        net = pulls.sum(0)
        others = [n for n in np.unique(owner) if np.abs(pulls[owner == n].sum(0)).max() > least]
        bounds = [
            f"{box.names[n]} >= {box.low[n]:g}"
            if slope > 0
            else f"{box.names[n]} <= {box.high[n]:g}"
            for n, slope, is_held in zip(
                box.free, net, np.where(net > 0, is_low, is_high), strict=True
            )
            if is_held and abs(slope) > least
        ]
        conflicts = tuple(outcomes[n].goal for n in others if n != number)
        found.append(Restraint(outcomes[number].goal, conflicts, tuple(bounds)))
    return tuple(found)
