"""A `Law`, compiled for a fixed number of members, so that one program serves every specimen."""

from typing import Any

import jax
import numpy as np
from jax import Array

from lattice_jax.elements.laws import Condensed, Law, RodLaw
from lattice_jax.runtime.programs import program

CHUNK = 128  # This many members fit the processor's cache, and waste little on a small specimen.


def _response(
    law: Law, numbers: Any, unknowns: Array, history: Array
) -> tuple[Array, Array, Array]:
    energy = jax.value_and_grad(law.energy, argnums=1, has_aux=True)
    (work, after), forces = jax.vmap(energy)(numbers, unknowns, history)
    return work, forces, after


@program(0)
def forces(law: Law, numbers: Any, history: Array, unknowns: Array) -> tuple[Array, Array]:
    """Each member's energy, and its gradient."""
    return _response(law, numbers, unknowns, history)[:2]


@program(0)
def history_after(law: Law, numbers: Any, history: Array, unknowns: Array) -> Array:
    return _response(law, numbers, unknowns, history)[2]


@program(0)
def tangent(law: Law, numbers: Any, history: Array, unknowns: Array, shift: Array) -> Condensed:
    return law.condensed(numbers, unknowns, history, shift)


@program(0)
def pulled_back(law: Law, numbers: Any, history: Array, unknowns: Array, weights: Any) -> Any:
    """The derivatives of a weighted sum of the energies, the forces and the new history.

    The results are those by the numbers and by the unknowns, the forces themselves, and the
    derivative by the old history.
    """
    found, pull = jax.vjp(lambda *x: _response(law, *x), numbers, unknowns, history)
    by_numbers, by_unknowns, by_history = pull(weights)
    return by_numbers, by_unknowns, found[1], by_history


@program(0)
def history_pulled_back(
    law: Law, numbers: Any, history: Array, unknowns: Array, weights: Array
) -> Array:
    """The derivative of a weighted sum of the new history by the unknowns alone."""
    return jax.vjp(lambda x: _response(law, numbers, x, history)[2], unknowns)[1](weights)[0]


@program(0)
def pushed_forward(law: Law, numbers: Any, history: Array, unknowns: Array, changes: Any) -> Any:
    """The forces, and how the energies, the forces and the new history follow the `changes`."""
    found, change = jax.jvp(lambda *x: _response(law, *x), (numbers, unknowns, history), changes)
    return found[1], *change


@program(0)
def shapes(law: RodLaw, numbers: Any, history: Array, unknowns: Array) -> Any:
    return jax.vmap(law.shape)(numbers, unknowns, history)


def in_chunks(tree: Any) -> list[Any]:
    """Arrays with a row for each member, cut into chunks. The last member fills the last chunk."""
    leaves, structure = jax.tree.flatten(tree)
    count = len(leaves[0])
    last = np.minimum(np.arange((count - 1) // CHUNK * CHUNK, count + -count % CHUNK), count - 1)
    rows = [*(slice(start, start + CHUNK) for start in range(0, last[0], CHUNK)), last]
    return [jax.tree.unflatten(structure, [leaf[own] for leaf in leaves]) for own in rows]


def joined(chunks: list[Any], count: int) -> Any:
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *chunks)
