"""Which changes of a part are imperfections of a symmetric bifurcation, as they are for a cell."""

from collections.abc import Iterator, Sequence

import jax
import numpy as np

from lattice_jax.parts.adjoint import critical_works
from lattice_jax.parts.path import State
from lattice_jax.parts.structure import Structure
from lattice_jax.parts.terms.term import TermNumbers
from lattice_jax.paths.imperfections import NO_WORK


def _relative_size(numbers: list[TermNumbers], change: list[TermNumbers]) -> float:
    pairs = zip(jax.tree.leaves(numbers), jax.tree.leaves(change), strict=True)
    return max(
        float(abs(step).max() / abs(values).max()) for values, step in pairs if np.any(values)
    )


def broken_bifurcations(
    structure: Structure, states: Sequence[State], changes: Sequence[list[TermNumbers]]
) -> Iterator[tuple[int, np.ndarray]]:
    """Each state at which a specimen bifurcates, and which of the `changes` are imperfections."""
    numbers = [term.numbers for term in structure.terms]
    sizes = np.array([_relative_size(numbers, change) for change in changes])
    for k, by_load, by_numbers in critical_works(structure, states):
        load = states[k].configuration[structure.load]
        least = NO_WORK * abs(states[k].force)
        if abs(by_load * load) < least:
            works = [sum(jax.tree.leaves(jax.tree.map(np.vdot, by_numbers, x))) for x in changes]
            yield k, np.abs(works) > least * sizes
