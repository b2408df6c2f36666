"""How a long run has its finished work stored and given back, without touching files itself."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np

from lattice_jax.batch.identity import Data, check_same

Columns = Mapping[str, np.ndarray]  # Arrays by name, each with a row for each item.
Progress = Callable[[int, int], None]  # It is called with the work done so far, and the total.

_CHECKED_ITEMS = 4
_SAME_RESULT = 1e-6  # An item that is computed again agrees to the digits that are printed.


class Step(NamedTuple):
    """Some finished items, which follow the earlier ones of the same `table`."""

    table: str
    results: Columns
    inputs: Data  # What they were computed from, beyond the problem as a whole.
    # If the inputs were not stored: the columns by which to tell whether it is the same problem.
    witnesses: tuple[str, ...] = ()


class Journal(Protocol):
    def begin(self, run: str, problem: Data) -> None:
        """Record the kind of run and its problem, or refuse to go on with another one."""

    def stored(self, table: str) -> Iterator[Step]:
        """The steps that earlier runs have finished, in their order."""

    def keep(self, step: Step) -> None: ...


class NoJournal:
    def begin(self, run: str, problem: Data) -> None:
        pass

    def stored(self, table: str) -> Iterator[Step]:
        return iter(())

    def keep(self, step: Step) -> None:
        pass


class Work(NamedTuple):
    """A table of `total` independent items, which are computed `step` at a time."""

    table: str
    total: int
    step: int
    prepare: Callable[[range], Any]  # From the numbers of some items to what they are made of.
    describe: Callable[[Any], Data]
    compute: Callable[[Any], Columns]


def _compute_again(work: Work, rows: range, step: Step) -> None:
    """Refuse a step without inputs, unless a few of its items come out as they were stored."""
    chosen = slice(len(rows) // 4, None, max(len(rows) // _CHECKED_ITEMS, 2))
    again = work.compute(work.prepare(rows[chosen]))
    check_same(
        {f"stored {name}": step.results[name][chosen] for name in step.witnesses},
        {f"stored {name}": again[name] for name in step.witnesses},
        _SAME_RESULT,
    )


def in_steps(
    work: Work, journal: Journal, progress: Progress | None
) -> Iterator[tuple[range, Any, Columns]]:
    """Each step's numbers, its prepared items and their results: the stored ones, then the rest.

    The size of a step may differ from one run to the next, as it does between devices.
    """
    done = 0
    for number, step in enumerate(journal.stored(work.table), 1):
        rows = range(done, done + len(next(iter(step.results.values()))))
        done = rows.stop
        check_same({"number of points": min(done, work.total)}, {"number of points": done})
        items = work.prepare(rows)
        if not step.witnesses:
            check_same(step.inputs, work.describe(items))
        elif number.bit_count() == 1:  # Steps 1, 2, 4, 8 and so on cost little of a long run.
            _compute_again(work, rows, step)
        yield rows, items, step.results
        if progress:
            progress(done, work.total)
    for start in range(done, work.total, work.step):
        rows = range(start, min(start + work.step, work.total))
        items = work.prepare(rows)
        results = work.compute(items)
        journal.keep(Step(work.table, results, work.describe(items)))
        yield rows, items, results
        if progress:
            progress(rows.stop, work.total)
