"""The points that a design has evaluated, and how a checkpoint keeps them for a later run."""

import collections
import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from lattice_jax.batch.identity import Data, another_problem
from lattice_jax.batch.journal import Journal, Step
from lattice_jax.design.descent import merit
from lattice_jax.design.family import Family
from lattice_jax.design.goals import Goal
from lattice_jax.design.problem import Problem, Source, worst_of_groups
from lattice_jax.design.quantities import Custom
from lattice_jax.errors import collected_warnings

# A point is feasible below this violation, which is far inside the tolerances of the check.
FEASIBLE = 1e-6
# Terms that are computed again may differ by this share, since a gap's edges are placed roughly.
_SAME_TERMS = 1e-3
_MOST_OF_THEM = 0.9  # At a tie a few points may have taken another branch.


class History(NamedTuple):
    """Every evaluation of a design's search, in order.

    Attributes:
        step: The number of the step.
        start: The start that it belongs to: 0 is the given one, and -1 the random screening.
        stage: "screen", "optax" or "polish", which is the final refinement.
        objective: The scaled objective, which is minimized.
        violation: The scaled violation of the requirements.
        parameters: The values of the free parameters, with one column for each of `names`.
        names: The names of the free parameters.
    """

    step: np.ndarray
    start: np.ndarray
    stage: np.ndarray
    objective: np.ndarray
    violation: np.ndarray
    parameters: np.ndarray
    names: tuple[str, ...]


class Visit(NamedTuple):
    step: int
    start: int
    stage: str
    objective: float
    violation: float
    point: np.ndarray

    @property
    def merit(self) -> float:
        return float(merit(self.objective, self.violation))

    @property
    def rank(self) -> tuple[float, ...]:
        """Feasible points rank by objective, with ties for the given start; others by violation."""
        if self.violation > FEASIBLE:
            return 1, round(self.violation, 9), self.objective, self.step > 1 or self.start != 0
        return 0, round(self.merit, 7), self.start != 0, self.violation


class Log:
    """What each search of a design has done, in earlier runs and in this one. Each has a name."""

    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        self.visits = collections.defaultdict[str, list[Visit]](list)
        # By start, why its final refinement stopped. It is empty at an optimum.
        self.refined = collections.defaultdict[str, dict[int, str]](dict)

    def read(self) -> None:
        """Take what the journal has stored, once it has begun."""
        for step in self._journal.stored("visits"):
            columns = (step.results[name] for name in Visit._fields)
            self.visits[str(step.inputs["search"])] += map(Visit, *columns)
        for step in self._journal.stored("refined"):
            pairs = zip(step.results["start"].tolist(), step.results["why"].tolist(), strict=True)
            self.refined[str(step.inputs["search"])].update(pairs)

    def keep_visits(self, search: str, visits: Sequence[Visit]) -> None:
        columns = dict(zip(Visit._fields, map(np.array, zip(*visits, strict=True)), strict=True))
        self._journal.keep(Step("visits", columns, {"search": search}))

    def keep_refined(self, search: str, start: int, why: str) -> None:
        self.refined[search][start] = why
        columns = {"start": np.array([start]), "why": np.array([why])}
        self._journal.keep(Step("refined", columns, {"search": search}))


def goal_data(goals: Sequence[Goal], family: Family) -> Data:
    """The goals' words and numbers. A user's own function is known by its value at the start."""

    def parts(value: Any) -> Iterator[Any]:
        if isinstance(value, Custom):
            parameters = family.parameters(family.box.start, {})
            with collected_warnings():  # Only the warnings about the final design are shown.
                number = value.of(family.build(parameters), parameters)
            yield np.asarray(number, float)
        elif dataclasses.is_dataclass(value):
            yield type(value).__name__
            for field in dataclasses.fields(value):
                yield from parts(getattr(value, field.name))
        elif isinstance(value, tuple | list | dict):
            for item in value.items() if isinstance(value, dict) else value:
                yield from parts(item)
        elif isinstance(value, int | float) or hasattr(value, "dtype"):
            yield value
        else:
            yield value if isinstance(value, str) else type(value).__name__

    found = list(parts(goals))
    data: dict[str, Any] = {"goals": [part if isinstance(part, str) else "#" for part in found]}
    numbers = (part for part in found if not isinstance(part, str))
    return data | {f"goals' number {n}": np.asarray(x, float) for n, x in enumerate(numbers, 1)}


def _agree(stored: np.ndarray, again: np.ndarray) -> bool:
    if stored.shape != again.shape:
        return False
    are_finite = np.isfinite(stored + again)
    stored = np.where(are_finite, stored, 0.0)
    again = np.where(are_finite, again, 0.0)
    is_close = abs(stored - again) <= _SAME_TERMS * abs(again).max(axis=0)
    return bool((is_close.mean(axis=0) >= _MOST_OF_THEM).all())


def best_migrated_point(
    problem: Problem, steps: Sequence[Step], screened: np.ndarray
) -> np.ndarray | None:
    """The best point among the steps of a checkpoint of format 1, if they have points.

    The first step is computed again, to tell whether they are of this problem. If it has no points,
    those are the `screened` ones.
    """
    first = steps[0].results
    points = first.get("point", screened)
    if points.shape[1] != len(problem.box.free):
        raise another_problem("variables")
    terms = problem.unscaled(points, Source.NONE).terms
    if not _agree(first["worst"], worst_of_groups(terms, problem.group)):
        raise another_problem("cell or the goals")
    if "point" not in first:
        return None
    alike = [x.results for x in steps if x.results["worst"].shape[1] == first["worst"].shape[1]]
    points, worst, has_slope = (
        np.vstack([results[name] for results in alike]) for name in ("point", "worst", "has_slope")
    )
    merits = merit(*problem.score(worst[:, problem.group] * problem.scale))
    is_known = np.isfinite(merits)
    if problem.is_tested.any():
        # The screening only estimates a test, and gives it no slopes.
        is_known &= has_slope[:, problem.group[problem.is_tested]].any(axis=1)
    return points[is_known][merits[is_known].argmin()] if is_known.any() else None
