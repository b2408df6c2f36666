"""How a long run reports its progress and has its steps stored, without touching files itself."""

import hashlib
from collections.abc import Callable, Iterator
from typing import Any, Protocol

import jax
import numpy as np

from lattice_jax.errors import InputError
from lattice_jax.model.lattice import Lattice, without

Arrays = tuple[np.ndarray, ...]
Progress = Callable[[int, int], None]  # It is called with the work done so far, and the total.


class Journal(Protocol):
    def begin(self, problem: Any) -> None:
        """Record the data that identify the problem. The steps must check anything else."""

    def step(self, compute: Callable[[], Arrays]) -> Arrays:
        """The next step's result: replayed, or else computed."""


class NoJournal:
    def begin(self, problem: Any) -> None:
        pass

    def step(self, compute: Callable[[], Arrays]) -> Arrays:
        return compute()


def map_deforming(function: Callable[[Lattice], Lattice], tree: Any) -> Any:
    """The pytree, with `function` applied to each cell in it that deforms."""

    def is_deforming(node: Any) -> bool:
        return isinstance(node, Lattice) and node.deforms

    return jax.tree.map(lambda x: function(x) if is_deforming(x) else x, tree, is_leaf=is_deforming)


def identifying(problem: Any) -> Any:
    """What a problem is recognised by: all but the preloads of cells that deform.

    Those follow from the other numbers, and their last bits depend on what has been compiled.
    """
    return map_deforming(lambda x: without(x, "preload"), problem)


def digest(*inputs: Any) -> np.ndarray:
    """A digest of the leaves of a pytree of arrays, numbers and text."""
    total = hashlib.sha256()
    for leaf in map(np.asarray, jax.tree.leaves(inputs)):
        total.update(f"{leaf.dtype}{leaf.shape}".encode() + leaf.tobytes())
    return np.array(total.hexdigest())


def another_problem(what: str) -> InputError:
    return InputError(
        f"the checkpoint belongs to another problem: {what}. Restore what was changed, or run "
        "without resuming"
    )


def recorded(journal: Journal, compute: Callable[[], Arrays]) -> tuple[Arrays, bool]:
    """The next step's result, and whether it was replayed."""
    computed = []
    result = journal.step(lambda: computed.append(True) or compute())  # type: ignore[func-returns-value]
    return result, not computed


def in_steps(total: int, size: int, progress: Progress | None) -> Iterator[np.ndarray]:
    """Row numbers, `size` at a time."""
    for start in range(0, total, size):
        yield np.arange(start, min(start + size, total))
        if progress:
            progress(min(start + size, total), total)
