"""The search for a design: seeded starts, local searches, and the best point that passes."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import optax

from lattice_jax.design.descent import Evaluate, Round, descend, merit, polish
from lattice_jax.design.goals import TOLERANCE, Objective
from lattice_jax.design.history import FEASIBLE, History, Log, Visit
from lattice_jax.design.moves import ON_A_CELL, polish_by_moves
from lattice_jax.design.problem import FAILED, Evaluation, Problem, Source
from lattice_jax.design.verdict import Verdict, verify_design
from lattice_jax.errors import ConvergenceError, InputError

# From this violation, the final refinement can be relied on to reach a feasible point.
_NEAR = 3e-3
SCREENED = 12  # This many random points are tried for each start.
# After these shares of the steps, a large design drops the worse half of its starts.
_HALVINGS = (0.2, 0.4)
_FINALISTS = 2


def spread(random: np.random.Generator, count: int, start: np.ndarray) -> np.ndarray:
    """A Latin hypercube sample (McKay, Beckman and Conover 1979) of the unit box.

    With many variables its far points are rarely valid lattices, so they are drawn toward `start`.
    """
    strata = random.permuted(np.tile(np.arange(count), (len(start), 1)), axis=1).T
    points = (strata + random.random(strata.shape)) / count
    return points if len(start) <= 10 else start + (points - start) * random.random((count, 1))


@dataclasses.dataclass
class Search:
    """One search, which goes on from what the `log` holds under its `name`."""

    problem: Problem
    verify_grid: int
    progress: Callable[[str, int, float], None] | None
    log: Log
    name: str
    visits: list[Visit] = dataclasses.field(default_factory=list)
    verdicts: dict[bytes, Verdict | None] = dataclasses.field(default_factory=dict)
    least_violation: float = np.inf
    failure: Exception | None = None

    def _add(self, visits: Sequence[Visit]) -> None:
        self.visits += visits
        self.least_violation = min([self.least_violation, *(x.violation for x in visits)])

    def evaluate(self, stage: str, starts: Sequence[int], points: np.ndarray) -> Evaluation:
        at = self.problem.evaluate(points)
        step = self.visits[-1].step + 1 if self.visits else 0
        objectives, violations = self.problem.score(at.terms)
        violations = np.where(np.maximum(objectives, violations) >= FAILED, np.inf, violations)
        rows = zip(starts, objectives, violations, points, strict=True)
        visits = [Visit(step, start, stage, *rest) for start, *rest in rows]
        self._add(visits)
        self.log.keep_visits(self.name, visits)
        if self.progress:
            self.progress(stage, int(step), self.least_violation)
        return at

    def take_stored(self, starts: float = np.inf) -> None:
        """Take over what earlier runs did, until they came to more than this many `starts`."""
        stored = self.log.visits[self.name]
        taken = list(itertools.takewhile(lambda visit: visit.start < starts, stored))
        del stored[: len(taken)]
        self._add(taken)

    @property
    def has_been_feasible(self) -> bool:
        return self.least_violation < FEASIBLE

    def best_of(self, start: int) -> Visit:
        return min(
            (visit for visit in self.visits if visit.start == start), key=lambda visit: visit.merit
        )

    def verify(self, point: np.ndarray) -> Verdict | None:
        """Check a point on the finer grid. The result is None if it is no valid lattice."""
        if point.tobytes() not in self.verdicts:
            goals = self.problem.checked or self.problem.goals
            try:
                verdict = verify_design(self.problem.family, point, goals, self.verify_grid)
                self.verdicts[point.tobytes()] = verdict
            except (InputError, ConvergenceError) as error:
                self.verdicts[point.tobytes()], self.failure = None, error
        return self.verdicts[point.tobytes()]

    def answer(self) -> tuple[np.ndarray, Verdict]:
        """The best of the starts' best points that passes the check, or else the best valid one."""
        ranked = sorted(self.visits, key=lambda visit: visit.rank)
        leaders = list({visit.start: visit for visit in reversed(ranked)}.values())
        leaders = sorted(leaders, key=lambda visit: visit.rank)[:8]
        for visit in leaders:
            if visit.violation < _NEAR and (verdict := self.verify(visit.point)) and verdict.met:
                return visit.point, verdict
        for point in [*(visit.point for visit in leaders), self.problem.box.start]:
            if verdict := self.verify(point):
                return point, verdict
        raise ConvergenceError(f"not even the design's start could be analysed: {self.failure}")

    def begin_round(
        self, random: np.random.Generator, origin: np.ndarray, labels: range, steps: int
    ) -> Round:
        """The round of the starts with these `labels`: a new one, or as far as it had come."""
        samples = spread(random, SCREENED * len(labels), origin)
        self.take_stored(labels.stop)
        of_round = [visit for visit in self.visits if visit.start in labels]
        if not of_round:
            points = self._screened(samples, origin, len(labels), labels.start == 0)
            return Round(labels, list(labels), points, range(steps))
        if not len(self.problem.scale):
            # The stored merits are in the scales that the first sample sets.
            self.problem.evaluate(samples, Source.NONE)
        descent = [visit for visit in of_round if visit.stage == "optax"]
        running = [int(visit.start) for visit in descent if visit.step == descent[-1].step]
        is_over = len(descent) < len(of_round) or self.log.visits[self.name]
        taken = steps if is_over else len({visit.step for visit in descent})
        points = np.array([self.best_of(start).point for start in running])
        return Round(labels, running, points, range(taken, steps))

    def _screened(
        self, samples: np.ndarray, origin: np.ndarray, count: int, is_first: bool
    ) -> np.ndarray:
        """The `origin`, the best of the samples, and a few more for variety."""
        at = self.evaluate("screen", [-1] * len(samples), samples)
        order = np.argsort(merit(*self.problem.score(at.terms)), kind="stable")
        best = count - count // 3
        chosen = samples[
            np.concatenate([order[:best], np.sort(order[best : len(order) // 2 + best])])
        ]
        return np.vstack([origin, chosen])[int(not is_first) :][:count]

    def _refine(self, start: int, method: Callable[[Problem, Evaluate, np.ndarray], str]) -> None:
        if start not in self.log.refined[self.name]:
            evaluate = partial(self.evaluate, "polish", [start])
            why = method(self.problem, evaluate, self.best_of(start).point)
            self.log.keep_refined(self.name, start, why)

    def run_round(
        self, begun: Round, optimizer: optax.GradientTransformation, polished: bool
    ) -> None:
        optimizing = any(isinstance(goal, Objective) for goal in self.problem.goals)
        is_race = optimizing and self.problem.is_large
        finalists = list(begun.running)

        def going_on(step: int, running: Sequence[int]) -> Sequence[int]:
            if is_race and step + 1 in [int(share * begun.steps.stop) for share in _HALVINGS]:
                finalists.sort(key=lambda start: self.best_of(start).merit)
                del finalists[max(len(running) // 2, _FINALISTS) :]
            # With nothing to optimize, the leading start's answer is as good as any.
            is_near = self.visits[-len(running)].violation < (_NEAR if polished else FEASIBLE)
            return [] if is_near and not optimizing else finalists

        evaluate = partial(self.evaluate, "optax")
        descend(self.problem, evaluate, begun, optimizer, going_on)
        leaders = [self.best_of(start) for start in finalists] if polished else []
        # Refining a large design is costly, so only the best are refined.
        if self.problem.is_large:
            leaders = sorted(leaders, key=lambda visit: visit.merit)[:_FINALISTS]
        method = partial(polish_by_moves, pace=ON_A_CELL) if is_race else polish
        for visit in sorted(
            leaders, key=lambda visit: (optimizing or visit.start > 0, visit.merit)
        ):
            self._refine(int(visit.start), method)
            if not optimizing and self.has_been_feasible and self.answer()[1].met:
                break

    def warnings(self, point: np.ndarray, verdict: Verdict) -> list[str]:
        notes = []
        if count := self.problem.without_slope:
            notes.append(
                f"{count:,} of {len(self.visits):,} evaluations had no finite derivative, so the "
                "search could not move from them; check the formulas at the bounds"
            )
        merits = [v.merit for v in self.visits if np.array_equal(v.point, point)]
        if merits and verdict.met and self.problem.is_objective.any():
            stops = [
                why
                for start, why in self.log.refined[self.name].items()
                if self.best_of(start).merit < merits[0] + TOLERANCE
            ]
            if stops and all(stops):
                notes.append(
                    f"the final refinement did not converge ({stops[0]}). The requirements hold, "
                    "but a slightly better design may lie nearby"
                )
        return notes

    def history(self) -> History:
        box = self.problem.box
        step, start, stage, objective, violation, points = (
            np.array([getattr(visit, field) for visit in self.visits]) for field in Visit._fields
        )
        numbers = box.numbers(points.reshape(-1, len(box.free)))[:, box.free]
        names = tuple(box.names[i] for i in box.free)
        return History(step, start, stage, objective, violation, numbers, names)
