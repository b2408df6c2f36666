"""Inverse design: seeded starts, local searches, and an independent check of the answer."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from lattice_jax.batch.journal import Journal, NoJournal
from lattice_jax.buckling.doubts import FROZEN_ADVICE, NOTABLE_ERROR
from lattice_jax.buckling.report import Stability
from lattice_jax.design.descent import PENALTY, default_optimizer, descend, polish
from lattice_jax.design.goals import TOLERANCE, Goal, Objective, Outcome
from lattice_jax.design.problem import FAILED, Box, Evaluation, Problem
from lattice_jax.design.shape import shape_goals
from lattice_jax.design.trial import Audit
from lattice_jax.errors import ConvergenceError, InputError, collected_warnings
from lattice_jax.model.lattice import Lattice, on_host
from lattice_jax.paths.admission import admit, dimension_of
from lattice_jax.paths.loading import apply_stress, can_deform
from lattice_jax.runtime.arguments import whole_number
from lattice_jax.solvers.domains import checked_grid
from lattice_jax.solvers.status import caution

_FEASIBLE = 1e-6  # violation, far inside the tolerances of the check
_NEAR = 3e-3  # violation from which a polish is sure to finish
_SCREENED = 12  # random points tried per start


class History(NamedTuple):
    """Every evaluation, in order. `parameters` has one column for each of `names`."""

    step: np.ndarray
    start: np.ndarray  # 0 is the given start, and -1 a point of the random screening
    stage: np.ndarray  # screen, optax or polish
    objective: np.ndarray
    violation: np.ndarray
    parameters: np.ndarray
    names: tuple[str, ...]


@dataclasses.dataclass(frozen=True)
class Design:
    """The best design found. `met` and `outcomes` come from the check on the finer grid.

    `notes` are doubts about the search, and about the model's validity for this lattice. A frozen
    cell under a stress is checked once more as it deforms, in `deformed` and `deformed_outcomes`.
    """

    met: bool
    parameters: Any
    lattice: Lattice
    verified: Stability
    outcomes: tuple[Outcome, ...]
    history: History
    interrupted: bool
    notes: tuple[str, ...] = ()
    deformed: Stability | None = None
    deformed_outcomes: tuple[Outcome, ...] = ()


class _Visit(NamedTuple):
    step: int
    start: int
    stage: str
    objective: float
    violation: float
    point: np.ndarray

    @property
    def merit(self) -> float:
        return self.objective + PENALTY * self.violation

    @property
    def rank(self) -> tuple[float, ...]:
        """Feasible points by objective, the given start's first; the others by violation."""
        if self.violation > _FEASIBLE:
            return 1, round(self.violation, 9), self.objective, self.step > 1 or self.start != 0
        return 0, round(self.merit, 7), self.start != 0, self.violation


class _Verdict(NamedTuple):
    parameters: Any
    lattice: Lattice
    verified: Stability
    outcomes: tuple[Outcome, ...]
    point: np.ndarray
    warned: list[str]

    @property
    def met(self) -> bool:
        return all(outcome.met for outcome in self.outcomes)


@dataclasses.dataclass
class _Search:
    problem: Problem
    build: Callable[[Any], Lattice]
    verify_grid: int
    progress: Callable[[str, int, float], None] | None
    visits: list[_Visit] = dataclasses.field(default_factory=list)
    verdicts: dict[bytes, _Verdict | None] = dataclasses.field(default_factory=dict)
    least_violation: float = np.inf
    failure: Exception | None = None
    polished: dict[int, str] = dataclasses.field(default_factory=dict)  # why each start stopped

    def evaluate(self, stage: str, starts: Sequence[int], points: np.ndarray) -> Evaluation:
        at, step = self.problem.evaluate(points), self.visits[-1].step + 1 if self.visits else 0
        for start, objective, violation, point in zip(
            starts, *self.problem.score(at.terms), points, strict=True
        ):
            violation = np.inf if max(objective, violation) >= FAILED else violation
            self.visits.append(_Visit(step, start, stage, objective, violation, point))
            self.least_violation = min(self.least_violation, violation)
        if self.progress:
            self.progress(stage, step, self.least_violation)
        return at

    def best_of(self, start: int) -> _Visit:
        return min(
            (visit for visit in self.visits if visit.start == start), key=lambda visit: visit.merit
        )

    def verify(self, point: np.ndarray) -> _Verdict | None:
        """None if the point is no valid lattice."""
        if point.tobytes() not in self.verdicts:
            box, goals = self.problem.box, self.problem.checked or self.problem.goals
            parameters = jax.tree.map(
                lambda x: x if x.ndim else float(x), box.tree(box.numbers(point))
            )
            try:
                with collected_warnings() as warned:
                    audit = Audit(self.build(parameters), parameters, self.verify_grid)
                    outcomes = tuple(goal.check(audit) for goal in goals)
                    self.verdicts[point.tobytes()] = _Verdict(
                        parameters, audit.lattice, audit.stability, outcomes, point, warned
                    )
            except (InputError, ConvergenceError) as error:
                self.verdicts[point.tobytes()], self.failure = None, error
        return self.verdicts[point.tobytes()]

    def answer(self) -> _Verdict:
        """The best point that passes the check, of each start's best; else the best valid one."""
        ranked = sorted(self.visits, key=lambda visit: visit.rank)
        leaders = list({visit.start: visit for visit in reversed(ranked)}.values())
        leaders = sorted(leaders, key=lambda visit: visit.rank)[:8]
        for visit in leaders:
            if visit.violation < _NEAR and (verdict := self.verify(visit.point)) and verdict.met:
                return verdict
        for point in [*(visit.point for visit in leaders), self.problem.box.start]:
            if verdict := self.verify(point):
                return verdict
        raise ConvergenceError(f"not even the design's start could be analysed: {self.failure}")

    def starts(self, samples: np.ndarray, count: int, is_first: bool) -> np.ndarray:
        """The given start, the best of the samples, and a few more for variety."""
        at = self.evaluate("screen", [-1] * len(samples), samples)
        objective, violation = self.problem.score(at.terms)
        order = np.argsort(objective + PENALTY * violation, kind="stable")
        best = count - count // 3
        chosen = samples[
            np.concatenate([order[:best], np.sort(order[best : len(order) // 2 + best])])
        ]
        return np.vstack([self.problem.box.start, chosen])[int(not is_first) :][:count]

    def run_round(
        self, points: np.ndarray, labels: range, optimizer: Any, steps: int, polished: bool
    ) -> None:
        optimizing = any(isinstance(goal, Objective) for goal in self.problem.goals)

        def is_done() -> bool:
            # With nothing to optimize, the leading start's answer is as good as any.
            return not optimizing and self.visits[-len(labels)].violation < (
                _NEAR if polished else _FEASIBLE
            )

        descend(
            self.problem, partial(self.evaluate, "optax", labels), points, optimizer, steps, is_done
        )
        leaders = [self.best_of(start) for start in labels] if polished else []
        for visit in sorted(
            leaders, key=lambda visit: (optimizing or visit.start > 0, visit.merit)
        ):
            evaluate = partial(self.evaluate, "polish", [visit.start])
            self.polished[visit.start] = polish(self.problem, evaluate, visit.point)
            if not optimizing and self.least_violation < _FEASIBLE and self.answer().met:
                break

    def doubts(self, verdict: _Verdict) -> list[str]:
        notes = []
        if count := self.problem.without_slope:
            notes.append(
                f"{count:,} of {len(self.visits):,} evaluations had no finite derivative, so the "
                "search could not move from them; check the formulas at the bounds"
            )
        merits = [v.merit for v in self.visits if np.array_equal(v.point, verdict.point)]
        if merits and verdict.met and self.problem.is_objective.any():
            stops = [
                why
                for start, why in self.polished.items()
                if self.best_of(start).merit < merits[0] + TOLERANCE
            ]
            if stops and all(stops):
                notes.append(
                    f"the polish did not converge ({stops[0]}): the requirements hold, but the "
                    "objective may be short of a local optimum"
                )
        return notes

    def history(self) -> History:
        box = self.problem.box
        step, start, stage, objective, violation, points = (
            np.array([getattr(visit, field) for visit in self.visits]) for field in _Visit._fields
        )
        numbers = box.numbers(points.reshape(-1, len(box.free)))[:, box.free]
        names = tuple(box.names[i] for i in box.free)
        return History(step, start, stage, objective, violation, numbers, names)


def _checked_as_it_deforms(design: Design, goals: Sequence[Goal], grid: int) -> Design:
    lattice = apply_stress(design.lattice, design.lattice.frozen_stress, deform=True)
    audit = Audit(lattice, design.parameters, grid)
    try:
        report = audit.stability
        design = dataclasses.replace(design, deformed=report)
        outcomes = tuple(goal.check(audit) for goal in goals)
    except (InputError, ConvergenceError) as error:
        note = f"the goals could not be checked on the cell as it deforms: {error}"
        return dataclasses.replace(design, notes=(*design.notes, note))
    pairs = zip(design.outcomes, outcomes, strict=False)
    doubts = [f"misses '{old.goal}'" for old, new in pairs if old.met and not new.met]
    frozen, real = design.verified.critical.multiplier, report.critical.multiplier
    if np.isfinite(frozen) and abs(frozen - real) > NOTABLE_ERROR * real:
        doubts.append(f"has the critical multiplier {real:.4g}, not {frozen:.4g}")
    # The estimate that the frozen model may be off gives way to the fact.
    notes = [note for note in design.notes if FROZEN_ADVICE not in note]
    if doubts:
        notes.append(f"as it deforms, this design {' and '.join(doubts)}; {FROZEN_ADVICE}")
    return dataclasses.replace(design, notes=tuple(notes), deformed_outcomes=outcomes)


def _spread(random: np.random.Generator, count: int, start: np.ndarray) -> np.ndarray:
    """A Latin hypercube. With many variables its far points are rarely sound lattices, so they are
    drawn toward the start."""
    strata = random.permuted(np.tile(np.arange(count), (len(start), 1)), axis=1).T
    points = (strata + random.random(strata.shape)) / count
    return points if len(start) <= 10 else start + (points - start) * random.random((count, 1))


def design_grids(lattice: Lattice, grid: int | None, verify_grid: int | None) -> tuple[int, int]:
    """The zone grids of the search and of its check; None stands for the usual ones."""
    dimension = dimension_of(lattice)
    grid = whole_number("grid", checked_grid(grid, dimension, (24, 8)), 8, 512)
    verify_grid = checked_grid(verify_grid, dimension, (96, 24))
    return grid, whole_number("verify_grid", verify_grid, grid + 1, 1024)


def optimize(
    build: Callable[[Any], Lattice],
    start: Any,
    bounds: Any,
    goals: Sequence[Goal],
    *,
    optimizer: optax.GradientTransformation | None = None,
    starts: int = 8,
    steps: int = 60,
    rounds: int = 4,
    seed: int = 0,
    polish: bool = True,
    grid: int | None = None,
    verify_grid: int | None = None,
    progress: Callable[[str, int, float], None] | None = None,
    journal: Journal | None = None,
) -> Design:
    """Parameters within `bounds` for which `build(parameters)` meets the `goals`.

    `start` is any pytree of numbers, and `bounds` has its structure with (low, high), or None for a
    fixed value, at each leaf. The `optimizer` sees each parameter scaled to [0, 1]. It takes
    `steps` steps from `starts` seeded points; each is then polished, unless `polish` is false. Up
    to `rounds` sets of starts are tried until the goals are met on the `verify_grid`. `progress` is
    called with the stage, the step and the least violation so far. Ctrl-C returns the best so far.

    >>> build = lambda values: lj.rhombic_grid(**values)
    >>> goals = [lj.require("shear_modulus", 0.3)]
    >>> result = lj.optimize(build, {"kappa": 0.0}, {"kappa": (0, 1)}, goals)
    >>> print(result.met, f"{result.parameters['kappa']:.3f}")
    True 0.480
    """
    goals = list(goals) if isinstance(goals, Iterable) else [goals]
    if not goals or not all(isinstance(goal, Goal) for goal in goals):
        raise InputError("goals must come from require, maximize, minimize, first or single_band")
    starts, steps = (
        whole_number("starts", starts, 1, 10_000),
        whole_number("steps", steps, 1, 10**7),
    )
    rounds, seed = whole_number("rounds", rounds, 1, 1000), whole_number("seed", seed, 0, 2**63)
    box, journal, random = Box(start, bounds), journal or NoJournal(), np.random.default_rng(seed)
    with collected_warnings():  # those of the answer are given below
        admit(first_lattice := on_host(build(start)))
    grid, verify_grid = design_grids(first_lattice, grid, verify_grid)
    problem = Problem(build, box, journal)
    search, interrupted = _Search(problem, build, verify_grid, progress), False
    problem.goals, problem.grid = goals, grid
    try:
        samples = [
            problem.lattice(point) for point in _spread(np.random.default_rng(0), 16, box.start)
        ]
        problem.goals = goals + shape_goals(first_lattice, samples)
        settings = starts, steps, rounds, seed, polish, grid, verify_grid
        names = [(type(goal).__name__, *goal.loads) for goal in goals]
        journal.begin(
            (
                "design",
                samples,
                box.low,
                box.high,
                box.given,
                names,
                jax.tree.leaves(goals),
                settings,
            )
        )
        optimizer = optimizer or default_optimizer(steps, len(box.free))
        for number in range(rounds):
            points = search.starts(
                _spread(random, _SCREENED * starts, box.start), starts, number == 0
            )
            search.run_round(
                points, range(number * starts, (number + 1) * starts), optimizer, steps, polish
            )
            if search.answer().met:
                break
            if search.least_violation < _FEASIBLE:
                # The coarse grid passed what the fine one fails, so it missed a mode.
                problem.grid = max(grid, verify_grid * 2 // 3)
    except KeyboardInterrupt:
        interrupted = True
    verdict = search.answer()
    caution(*verdict.warned)
    notes = (*verdict.warned, *verdict.verified.notes, *search.doubts(verdict))
    design = Design(verdict.met, *verdict[:4], search.history(), interrupted, notes)
    if interrupted or not can_deform(verdict.lattice):
        return design
    return _checked_as_it_deforms(design, (problem.checked or goals)[: len(goals)], verify_grid)
