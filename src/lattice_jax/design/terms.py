"""The terms of the goals on a cell, with their Jacobian by all the numbers of a row.

A row is a lattice and the parameters that gave it. On one CPU its searches run on the host, by
kernels that designs share with each other and with their check. Only the rest is compiled for the
goals at hand. A GPU, or each of several devices, runs one program that holds everything.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from lattice_jax.batch.devices import cells_per_device, map_rows
from lattice_jax.design.analyses import Detail, Known, known_analyses
from lattice_jax.design.goals import Goal
from lattice_jax.design.trial import Trial
from lattice_jax.model.lattice import Lattice
from lattice_jax.paths.validation import is_admissible, validate_cell_or_part
from lattice_jax.runtime.chunks import each_row
from lattice_jax.runtime.hardware import is_one_cpu
from lattice_jax.runtime.programs import kernel
from lattice_jax.runtime.rehearsal import rehearsal
from lattice_jax.runtime.threads import in_threads, serial_blas
from lattice_jax.solvers.status import nan_if_failed


def _wanted(goals: Sequence[Goal]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for goal in goals for name in goal.analyses))


@kernel(0)
def _of_row(
    detail: Detail, goals: Sequence[Goal], row: PyTree, known: Known | None
) -> tuple[Array, Array, Array]:
    """The terms, their Jacobian, and each term's group and goal."""

    def terms(row: PyTree) -> tuple[Array, tuple[Array, Array]]:
        trial = Trial(row[0], row[1], detail, _wanted(goals), known)
        groups = [
            (number, group) for number, goal in enumerate(goals) for group in goal.terms(trial)
        ]
        flat = jnp.concatenate([group for _, group in groups])
        labels = np.concatenate(
            [[(i, number)] * len(group) for i, (number, group) in enumerate(groups)]
        )
        return flat, (flat, jnp.asarray(labels))

    # The row is not raveled first, because on one core XLA miscompiles an empty slice of it, such
    # as that of a cell without springs.
    jacobian, (values, labels) = jax.jacrev(terms, has_aux=True)(row)
    columns = [x.reshape(len(values), -1) for x in jax.tree.leaves(jacobian) if x.size]
    return values, jnp.hstack(columns), labels


def _on_a_device(detail: Detail, goals: Sequence[Goal], rows: PyTree) -> tuple[Array, ...]:
    def evaluate(row: PyTree) -> tuple[Array, ...]:
        terms, *rest = _of_row(detail, goals, row, None)
        return nan_if_failed(terms, validate_cell_or_part(row[0])), *rest

    return each_row(evaluate, rows)


def start_compiling_analyses(lattice: Lattice, goals: Sequence[Goal], detail: Detail) -> None:
    """Have the other cores compile the analyses of these goals, before there is any row."""
    if is_one_cpu():
        with rehearsal():
            known_analyses(lattice, detail, _wanted(goals))


class CellTerms(NamedTuple):
    goals: tuple[Goal, ...]
    detail: Detail
    rows_per_step: int = 1  # A GPU takes this many together, so that one program serves all steps.

    def _on_the_host(self, row: PyTree) -> Any:
        known = known_analyses(row[0], self.detail, _wanted(self.goals))
        return _of_row(self.detail, self.goals, row, known)

    def start_compiling(self, row: PyTree) -> None:
        """Have the other cores compile all that `of_rows` will need for rows like this one."""
        if is_one_cpu():
            with rehearsal():
                self._on_the_host(row)

    def of_rows(self, rows: Sequence[Any], valid_row: Callable[[], Any]) -> tuple[Any, Any, Any]:
        """The terms [row, term], their Jacobian, and their labels [term, group and goal].

        The terms of a lattice that cannot be analysed are NaN. If all are such, a `valid_row` gives
        their number.
        """
        if not is_one_cpu():
            stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *rows)
            lattice = rows[0][0]
            width = 1
            if not lattice.is_part:
                width = cells_per_device(lattice, self.detail.grid, self.rows_per_step, 1)
            terms, jacobian, labels = map_rows(
                _on_a_device, self.detail, self.goals, stacked, width
            )
            return terms, jacobian, labels[0]
        with serial_blas():
            is_valid = np.array([is_admissible(row[0]) for row in rows])
            valid = [row for row, is_own in zip(rows, is_valid, strict=True) if is_own]
            found = in_threads(self._on_the_host, valid or [valid_row()])
        terms, jacobian, labels = map(np.stack, zip(*found, strict=True))
        place = np.maximum(np.cumsum(is_valid) - 1, 0)
        return np.where(is_valid[:, None], terms[place], np.nan), jacobian[place], labels[0]
