"""A design problem on the unit box: from points to the goals' terms and their Jacobians."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from lattice_jax.batch.devices import map_rows
from lattice_jax.batch.journal import Arrays, Journal, another_problem, recorded
from lattice_jax.design.goals import INSIDE, Goal, Objective
from lattice_jax.design.trial import Trial
from lattice_jax.errors import InputError
from lattice_jax.model.lattice import Lattice
from lattice_jax.paths.admission import admit
from lattice_jax.runtime.arguments import real_array
from lattice_jax.solvers.status import void

FAILED = 1e3  # every term of a point that cannot be analysed
_SAME_POINT = 1e-6  # on the unit box; other devices round an optimizer's step differently
_SAME_TERMS = 1e-3  # a gap's edges are placed only roughly during the search


class Box:
    """The bounded parameters as a point in [0, 1]ⁿ."""

    def __init__(self, start: Any, bounds: Any) -> None:
        flattened: Any = jax.tree.flatten_with_path(start)
        leaves, self.structure = flattened
        try:
            pairs = self.structure.flatten_up_to(bounds)
        except (ValueError, TypeError) as error:
            raise InputError(f"bounds must have the structure of the parameters: {error}") from None
        self.shapes, self.names, columns = [], list[str](), []
        for (path, leaf), pair in zip(leaves, pairs, strict=True):
            name = jax.tree_util.keystr(path, simple=True, separator=".") or "parameter"
            value = real_array(name, leaf)
            try:
                low, high = (value, value) if pair is None else pair
                low, high = (np.broadcast_to(real_array(name, x), value.shape) for x in (low, high))
            except (ValueError, TypeError):
                raise InputError(
                    f"the bounds of {name} must be finite (low, high), or None to fix it"
                ) from None
            if (low > high).any():
                raise InputError(f"the bounds of {name} are reversed: {low} is above {high}")
            if ((value < low) | (value > high)).any():
                raise InputError(f"{name} starts at {value}, outside its bounds {low} to {high}")
            self.shapes.append(value.shape)
            self.names += [name + (str(list(i)) if i else "") for i in np.ndindex(value.shape)]
            columns.append(np.stack([low.ravel(), high.ravel(), value.ravel()]))
        self.low, self.high, self.given = np.concatenate([np.zeros((3, 0)), *columns], axis=1)
        self.free = np.flatnonzero(self.high > self.low)
        if not len(self.free):
            raise InputError("nothing is left to vary: every parameter is fixed by its bounds")
        self.width = (self.high - self.low)[self.free]
        self.start = (self.given - self.low)[self.free] / self.width

    def numbers(self, points: np.ndarray) -> np.ndarray:
        """[..., all parameters] for points [..., free parameters]."""
        numbers = np.array(np.broadcast_to(self.given, (*points.shape[:-1], len(self.given))))
        moved = np.where(
            points == self.start, self.given[self.free], self.low[self.free] + points * self.width
        )
        numbers[..., self.free] = moved
        return np.clip(numbers, self.low, self.high)

    def tree(self, numbers: Any) -> Any:
        ends = np.cumsum([0, *(int(np.prod(shape)) for shape in self.shapes)])
        leaves = [
            numbers[a:b].reshape(shape)
            for a, b, shape in zip(ends, ends[1:], self.shapes, strict=False)
        ]
        return self.structure.unflatten(leaves)


def _groups(
    grid: int, goals: Sequence[Goal], lattice: Lattice, parameters: Any
) -> list[list[Array]]:
    loads = {name.replace("strength", "critical") for goal in goals for name in goal.loads}
    trial = Trial(lattice, parameters, grid, {"critical", "short_wave"} <= loads)
    return [goal.terms(trial) for goal in goals]


def _kernel(grid: int, goals: Sequence[Goal], rows: Any) -> tuple[Array, ...]:
    """Terms, their Jacobian by all the numbers of (lattice, parameters), and each term's group."""

    def evaluate(row: Any) -> tuple[Array, ...]:
        numbers, rebuild = ravel_pytree(row)

        def terms(numbers: Array) -> tuple[Array, tuple[Array, Array]]:
            groups = [
                (g, t) for g, own in enumerate(_groups(grid, goals, *rebuild(numbers))) for t in own
            ]
            flat = jnp.concatenate([t for _, t in groups])
            labels = np.concatenate([[(i, g)] * len(t) for i, (g, t) in enumerate(groups)])
            flat = void(flat, admit(rebuild(numbers)[0]))
            return flat, (flat, jnp.asarray(labels))

        jacobian, (values, labels) = jax.jacrev(terms, has_aux=True)(numbers)
        return values, jacobian, labels

    return lax.map(evaluate, rows)


class Evaluation(NamedTuple):
    terms: np.ndarray  # [point, term]
    jacobian: np.ndarray  # [point, term, free parameter]


def _worst_of_groups(terms: np.ndarray, group: np.ndarray) -> np.ndarray:
    return np.maximum.reduceat(terms, np.flatnonzero(np.diff(group, prepend=-1)), axis=-1)


def _agree(stored: np.ndarray, terms: np.ndarray, labels: np.ndarray) -> bool:
    if stored.shape != terms.shape:
        return False
    old, new = (_worst_of_groups(x, labels[:, 0]) for x in (stored, terms))
    both = np.isfinite(old + new)
    old, new = np.where(both, old, 0.0), np.where(both, new, 0.0)
    is_close = np.abs(old - new) <= _SAME_TERMS * np.abs(new).max(axis=0)
    # At a tie a few points may have taken another branch.
    return bool((is_close.mean(axis=0) >= 0.9).all())


class Problem:
    """The search sees `build` only through its lattices and their tangents. So the costly kernel is
    compiled once per topology and kind of goals, whatever the numbers."""

    def __init__(self, build: Callable[[Any], Lattice], box: Box, journal: Journal) -> None:
        self.box, self.journal = box, journal
        self._is_first_release = False
        self.goals: Sequence[Goal] = ()
        self.grid = 0
        self.group = self.owner = np.zeros(0, dtype=int)  # of each term; known after an evaluation
        self.scale = np.ones(0)
        self.checked: list[Goal] = []  # the goals as they are to be checked
        self.without_slope = 0  # evaluations that had a value but no finite derivative

        def built(numbers: Array) -> tuple[Lattice, Any]:
            return build(box.tree(numbers)), box.tree(numbers)

        def linearised(numbers: Array) -> tuple[Any, Array]:
            def flat(free: Array) -> tuple[Array, Any]:
                row = built(numbers.at[box.free].set(free))
                return ravel_pytree(row)[0], row

            tangents, row = jax.jacfwd(flat, has_aux=True)(numbers[box.free])
            return row, tangents

        self._linearised = jax.jit(linearised)

    def lattice(self, point: np.ndarray) -> Lattice:
        """Unchecked, and on the host."""
        return jax.device_get(self._linearised(self.box.numbers(point))[0][0])

    def _compute(self, points: np.ndarray) -> Arrays:
        rows, tangents = zip(
            *jax.device_get([self._linearised(x) for x in self.box.numbers(points)]), strict=True
        )
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *rows)
        terms, jacobian, labels = map_rows(_kernel, self.grid, tuple(self.goals), stacked, 1)
        with np.errstate(invalid="ignore"):
            return terms, jacobian @ np.stack(tangents) * self.box.width, labels[0]

    def _step(self, points: np.ndarray) -> Arrays:
        """Goals and optimizers may be any functions, so a checkpoint is known by what they do:
        its first step is computed again, and every step must be at the points asked for."""
        step, replayed = recorded(self.journal, lambda: (*self._compute(points), points))
        if replayed and not len(self.scale):
            self._is_first_release = len(step) == 3  # which stored no points
            again = self._compute(points)
            if not np.array_equal(again[2], step[2]) or not _agree(step[0], *again[::2]):
                raise another_problem("the goals differ")
        for stored in step[3:]:
            if stored.shape != points.shape or np.abs(stored - points).max() > _SAME_POINT:
                raise another_problem("the search took other steps, as another optimizer would")
        return step[:3]

    def _measure(self, terms: np.ndarray) -> None:
        self.scale = np.ones(len(self.group))
        for number, goal in enumerate(self.goals):
            checked, scale = goal.measured(terms[:, self.owner == number])
            self.checked.append(checked)
            # A checkpoint of the first release must be replayed along the steps that it took.
            if isinstance(goal, Objective) or not self._is_first_release:
                self.scale[self.owner == number] = scale

    def evaluate(self, points: np.ndarray) -> Evaluation:
        terms, jacobian, labels = self._step(points)
        self.group, self.owner = labels.T
        failed = np.asarray(~np.isfinite(terms).all(axis=1, keepdims=True))
        if not len(self.scale):
            self._measure(terms[~failed[:, 0]])
        # A term without a slope cannot pull; the result says how often that happened.
        has_slope = np.isfinite(jacobian)
        self.without_slope += int((~has_slope.all(axis=(1, 2)) & ~failed[:, 0]).sum())
        jacobian = np.where(failed[..., None] | ~has_slope, 0.0, jacobian)
        margin = np.where(self.is_objective, 0.0, INSIDE * (1 - self.scale))
        return Evaluation(
            np.where(failed, FAILED, terms * self.scale + margin), jacobian * self.scale[:, None]
        )

    @property
    def is_objective(self) -> np.ndarray:
        """By term."""
        return np.array([isinstance(goal, Objective) for goal in self.goals])[self.owner]

    def score(self, terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The objective and the violation of the requirements, by point."""
        worst, is_objective = (_worst_of_groups(x, self.group) for x in (terms, self.is_objective))
        return worst[..., is_objective].sum(axis=-1), np.maximum(worst[..., ~is_objective], 0).sum(
            axis=-1
        )
