"""The lattices that a design chooses among: bounded parameters, in each of its cases."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from lattice_jax.errors import InputError, suggestion
from lattice_jax.model.lattice import Lattice
from lattice_jax.parts.numbers import Inputs
from lattice_jax.parts.specimen import Specimen, checked_specimen, with_stress
from lattice_jax.parts.variables import Chain, InputsOf
from lattice_jax.runtime.arguments import Numbers, real_array
from lattice_jax.runtime.hardware import on_the_cpu

MOST_CASES = 256
# With more variables than this, the goals' terms are fewer, so `build` is differentiated in reverse
# mode.
_MOST_FORWARD = 128


class Box:
    """The bounded parameters as a point in [0, 1]ⁿ."""

    def __init__(self, start: PyTree, bounds: PyTree) -> None:
        flattened: Any = jax.tree.flatten_with_path(start)
        leaves, self.structure = flattened
        try:
            pairs = self.structure.flatten_up_to(bounds)
        except (ValueError, TypeError) as error:
            raise InputError(f"bounds must have the structure of the parameters: {error}") from None
        self.shapes = []
        self.names = list[str]()
        columns = []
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

    def tree(self, numbers: Numbers) -> Any:
        ends = np.cumsum([0, *(int(np.prod(shape)) for shape in self.shapes)])
        leaves = [
            numbers[a:b].reshape(shape)
            for a, b, shape in zip(ends, ends[1:], self.shapes, strict=False)
        ]
        return self.structure.unflatten(leaves)


@dataclasses.dataclass(frozen=True)
class Over:
    """The cases that `over` puts among the goals."""

    values: dict[str, list[float]]


def cases_of(statements: Sequence[Over]) -> list[dict[str, float]]:
    """Every combination; without any statement, the one case of the parameters as they are."""
    values = {
        name: choices for statement in statements for name, choices in statement.values.items()
    }
    if len(values) < sum(len(statement.values) for statement in statements):
        raise InputError("a parameter is given its cases twice")
    if (count := math.prod(map(len, values.values()))) > MOST_CASES:
        raise InputError(f"the cases make {count:,} combinations; the limit is {MOST_CASES}")
    return [dict(zip(values, each, strict=True)) for each in itertools.product(*values.values())]


def case_text(case: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {value:g}" for name, value in case.items())


class Family:
    """The lattices that `build` gives over a box of parameters, and their derivatives.

    The search sees `build` only through these. So the costly analysis is compiled once for each
    topology and kind of goals, whatever the numbers.
    """

    def __init__(
        self,
        build: Callable[[Any], Lattice],
        box: Box,
        cases: list[dict[str, float]],
        specimen_at: Callable[[Any], Specimen] | None = None,
    ) -> None:
        self.build, self.box, self.cases, self._specimen_at = build, box, cases, specimen_at
        for name in cases[0]:
            if name not in box.names:
                raise InputError(
                    f"there is no parameter '{name}' to take cases of; "
                    f"{suggestion(name, box.names)}"
                )
            if box.names.index(name) in box.free:
                raise InputError(f"'{name}' cannot both vary and have cases; keep one")

        def flat(free: Array, numbers: Array) -> tuple[Array, Any]:
            parameters = box.tree(numbers.at[box.free].set(free))
            row = build(parameters), parameters
            return ravel_pytree(row)[0], row

        def pulled(numbers: Array, jacobian: Array) -> Array:
            pull = jax.vjp(lambda free: flat(free, numbers)[0], numbers[box.free])[1]
            return jax.vmap(pull)(jacobian)[0]

        self._linearised = jax.jit(lambda x: jax.jacfwd(flat, has_aux=True)(x[box.free], x)[::-1])
        self._built = jax.jit(lambda x: flat(x[box.free], x)[1])
        self._pulled = jax.jit(pulled)
        self._tested = InputsOf(lambda numbers: self.inputs(box.tree(numbers)))

    def _numbers(self, point: np.ndarray, case: Mapping[str, float]) -> np.ndarray:
        numbers = self.box.numbers(point)
        numbers[[self.box.names.index(name) for name in case]] = list(case.values())
        return numbers

    def parameters(self, point: np.ndarray, case: Mapping[str, float]) -> Any:
        tree = self.box.tree(self._numbers(point, case))
        return jax.tree.map(lambda x: x if x.ndim else float(x), tree)

    def inputs(self, parameters: PyTree) -> Inputs:
        """The lattice and its specimen."""
        assert self._specimen_at
        lattice = self.build(parameters)
        return lattice, checked_specimen(self._specimen_at(parameters), with_stress(lattice))

    @on_the_cpu()
    def chains(self, point: np.ndarray) -> list[Chain]:
        """For each case: the inputs of a test, and how they follow the point's coordinates."""
        every = (self._numbers(point, case) for case in self.cases)
        return [self._tested.chain(numbers, self.box.free, self.box.width) for numbers in every]

    def samples(self, points: np.ndarray) -> list[Lattice]:
        """The unchecked lattices at these points, in each case."""
        return [lattice for lattice, _ in self.rows(points)[0]]

    def first_row(self) -> Any:
        """The row of the start, whose lattice is valid."""
        return self.rows(self.box.start[None])[0][0]

    @on_the_cpu()
    def rows(self, points: np.ndarray) -> tuple[Sequence[Any], Callable[[np.ndarray], np.ndarray]]:
        """The (lattice, parameters) of each point and case, and a function for the chain rule.

        That function turns derivatives [row, term, number] by all the numbers of a row into
        derivatives by the free parameters.
        """
        every = [self._numbers(point, case) for point in points for case in self.cases]
        if len(self.box.free) > _MOST_FORWARD:

            @on_the_cpu()
            def chained(jacobian: np.ndarray) -> np.ndarray:
                return np.stack(list(map(self._pulled, every, jacobian)))

            return jax.device_get(list(map(self._built, every))), chained
        rows, tangents = zip(*jax.device_get(list(map(self._linearised, every))), strict=True)
        return rows, lambda jacobian: jacobian @ np.stack(tangents)
