"""A design problem on the unit box: from points to the goals' terms and their Jacobians."""

import enum
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from lattice_jax.design.analyses import Detail
from lattice_jax.design.family import Family
from lattice_jax.design.goals import INSIDE, Goal, Objective
from lattice_jax.design.part_goals import PartGoal
from lattice_jax.design.terms import CellTerms
from lattice_jax.design.testing import Estimate, Regime, TestNumbers, estimate
from lattice_jax.errors import ConvergenceError, InputError
from lattice_jax.parts.variables import Chain
from lattice_jax.runtime.threads import in_threads, small_steps

FAILED = 1e3  # Every term has this value at a point that cannot be analysed.


class Source(enum.Enum):
    """Where the goals on a part get their numbers. Only a test gives them slopes."""

    TEST = enum.auto()
    ESTIMATE = enum.auto()
    NONE = enum.auto()


class Evaluation(NamedTuple):
    terms: np.ndarray  # [point, term]
    jacobian: np.ndarray  # [point, term, free parameter]


def worst_of_groups(terms: np.ndarray, group: np.ndarray) -> np.ndarray:
    return np.maximum.reduceat(terms, np.flatnonzero(np.diff(group, prepend=-1)), axis=-1)


class Problem:
    """The goals' terms over a family. Each group holds all cases, so that the worst governs."""

    def __init__(
        self, family: Family, goals: Sequence[Goal], grid: int, is_large: bool, starts: int
    ) -> None:
        self.family, self.box, self.goals = family, family.box, goals
        self.grid, self.is_large = grid, is_large
        self._rows_per_step = starts * len(family.cases)
        # Each term's group and goal, which are known after the first evaluation.
        self.group = self.owner = np.zeros(0, dtype=int)
        self.scale = np.ones(0)
        self.checked: list[Goal] = []  # The goals in the form in which they are to be checked.
        # The number of evaluations that had a value but no finite derivative.
        self.without_slope = 0
        self.regime = Regime()
        self.estimate_grid: int | None = grid  # A part has no infinite lattice to estimate it by.
        self._tested: dict[tuple[Regime, bytes], list[np.ndarray]] = {}

    def _numbered(self, is_tested: bool) -> dict[int, Any]:
        return {n: x for n, x in enumerate(self.goals) if isinstance(x, PartGoal) == is_tested}

    def _cell_terms(self) -> CellTerms:
        goals = tuple(self._numbered(False).values())
        return CellTerms(goals, Detail(self.grid, self.is_large), self._rows_per_step)

    def start_compiling(self) -> None:
        if self._numbered(False):
            self._cell_terms().start_compiling(self.family.first_row())

    def _of_cells(self, points: np.ndarray) -> tuple[np.ndarray, ...]:
        """The terms [row, term] of the goals on the cell, their Jacobian and their labels."""
        if not (goals := self._numbered(False)):
            shape = len(points) * len(self.family.cases), 0
            return np.zeros(shape), np.zeros((*shape, points.shape[1])), np.zeros((0, 2), int)
        rows, chained = self.family.rows(points)
        terms, jacobian, labels = self._cell_terms().of_rows(rows, self.family.first_row)
        with np.errstate(invalid="ignore"):
            jacobian = chained(jacobian) * self.box.width
        return terms, jacobian, np.column_stack([labels[:, 0], np.take([*goals], labels[:, 1])])

    def _part_rows(self, tests: Sequence[TestNumbers]) -> list[np.ndarray]:
        """For each goal on the part, its terms [term, value and slopes]."""
        found = [goal.tested_terms(tests) for goal in self._numbered(True).values()]
        return [np.pad(x, [(0, 0), (0, 1 + len(self.box.free) - x.shape[1])]) for x in found]

    def _of_parts(self, points: np.ndarray, source: Source) -> np.ndarray:
        """Those terms [row, term, value and slopes]. They are NaN where a test fails."""
        blank = np.vstack(self._part_rows([Estimate()]))
        if source is Source.NONE:
            return np.tile(blank, (len(points) * len(self.family.cases), 1, 1))

        def terms(chain: Chain) -> np.ndarray:
            try:
                if source is Source.ESTIMATE:
                    assert self.estimate_grid
                    guess = estimate(*chain.inputs, self.estimate_grid)
                    return np.vstack(self._part_rows([guess]))
                return np.vstack(self._part_rows(self.regime.run(chain)))
            except (InputError, ConvergenceError):
                return np.nan * blank

        if source is Source.ESTIMATE:
            return np.array([terms(row) for x in points for row in self.family.chains(x)])
        keys = [(self.regime, point.tobytes()) for point in points]
        cases = len(self.family.cases)
        new = {
            key: point for key, point in zip(keys, points, strict=True) if key not in self._tested
        }
        with small_steps():
            found = in_threads(terms, [row for x in new.values() for row in self.family.chains(x)])
        self._tested |= {key: found[n * cases : (n + 1) * cases] for n, key in enumerate(new)}
        return np.array([row for key in keys for row in self._tested[key]])

    def _compute(self, points: np.ndarray, source: Source) -> tuple[np.ndarray, ...]:
        terms, jacobian, labels = self._of_cells(points)
        cases = len(self.family.cases)
        if owners := [*self._numbered(True)]:
            rows = self._of_parts(points, source)
            counts = [*map(len, self._part_rows([Estimate()]))]
            groups = labels[:, 0].max(initial=-1) + 1 + np.arange(len(owners))
            labels = np.vstack([labels, np.column_stack([groups, owners]).repeat(counts, axis=0)])
            terms = np.hstack([terms, rows[..., 0]])
            jacobian = np.hstack([jacobian, rows[..., 1:]])

        def by_point(x: np.ndarray) -> np.ndarray:
            by_case = x.reshape(len(points), cases, *x.shape[1:]).swapaxes(1, 2)
            return by_case.reshape(len(points), -1, *x.shape[2:])

        return by_point(terms), by_point(jacobian), labels.repeat(cases, axis=0)

    def _measure(self, terms: np.ndarray) -> None:
        self.scale = np.ones(len(self.group))
        cases = len(self.family.cases)
        for number, goal in enumerate(self.goals):
            of_goal = terms[:, self.owner == number]
            checked, scale = goal.measured(np.vstack([of_goal[:, k::cases] for k in range(cases)]))
            self.checked.append(checked)
            self.scale[self.owner == number] = np.repeat(scale, cases if np.ndim(scale) else 1)

    def unscaled(self, points: np.ndarray, source: Source) -> Evaluation:
        """The terms as the goals give them. The first points set the scales for all later ones."""
        terms, jacobian, labels = self._compute(points, source)
        self.group, self.owner = labels.T
        if not len(self.scale):
            self._measure(terms[np.isfinite(terms).all(axis=1)])
        return Evaluation(terms, jacobian)

    def evaluate(self, points: np.ndarray, source: Source = Source.TEST) -> Evaluation:
        """The scaled terms and their Jacobian."""
        terms, jacobian = self.unscaled(points, source)
        failed = np.asarray(~np.isfinite(terms).all(axis=1, keepdims=True))
        # A term without a finite derivative cannot guide the search, and the user is told how often
        # that happened.
        has_slope = np.isfinite(jacobian)
        self.without_slope += int((~has_slope.all(axis=(1, 2)) & ~failed[:, 0]).sum())
        jacobian = np.where(failed[..., None] | ~has_slope, 0.0, jacobian)
        margin = np.where(self.is_objective, 0.0, INSIDE * (1 - self.scale))
        return Evaluation(
            np.where(failed, FAILED, terms * self.scale + margin), jacobian * self.scale[:, None]
        )

    @property
    def is_objective(self) -> np.ndarray:
        """For each term, whether it belongs to an objective."""
        return np.array([isinstance(goal, Objective) for goal in self.goals])[self.owner]

    @property
    def is_tested(self) -> np.ndarray:
        """For each term, whether it comes from the test of a part."""
        return np.isin(self.owner, [*self._numbered(True)])

    def score(self, terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The objective and the violation of the requirements, by point."""
        worst, is_objective = (worst_of_groups(x, self.group) for x in (terms, self.is_objective))
        return worst[..., is_objective].sum(axis=-1), np.maximum(worst[..., ~is_objective], 0).sum(
            axis=-1
        )
