"""A `Law` at its points, compiled for a fixed number of members, so that it serves every part.

The `values` are the fields as one array [field, point, member].
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from lattice_jax.materials.plasticity import Flow
from lattice_jax.parts.terms.law import Fields, Law
from lattice_jax.runtime.programs import program

CHUNK = 512  # With fewer members, a call would cost more than its work.


def _with_gradient(density: Callable[[Fields], Array], fields: Fields) -> tuple[Array, Fields]:
    """A point's work depends on that point alone, so one reverse pass serves all of them."""
    work, pull = jax.vjp(density, fields)
    return work, pull(jnp.ones_like(work))[0]


@program(0)
def forces(law: Law, numbers: PyTree, history: Flow | None, values: Array) -> Array:
    """The work, and then its derivative by each field."""
    work, gradient = _with_gradient(law.near(numbers, list(values), history, 1), list(values))
    return jnp.stack([work, *gradient])


@program(0)
def stiffness(law: Law, numbers: PyTree, history: Flow | None, values: Array) -> Array:
    """As `forces`, and then the second derivative by each of the law's `pairs`."""
    fields = list(values)
    density = law.near(numbers, fields, history, 2)

    def column(field: int) -> Fields:
        def gradient_at(moved: Array) -> Fields:
            return _with_gradient(density, [*fields[:field], moved, *fields[field + 1 :]])[1]

        return jax.jvp(gradient_at, (fields[field],), (jnp.ones_like(fields[field]),))[1]

    columns = {first: column(first) for first in sorted({first for first, _ in law.pairs})}
    work, gradient = _with_gradient(density, fields)
    return jnp.stack([work, *gradient, *(columns[first][second] for first, second in law.pairs)])


@program(0)
def history_after(law: Law, numbers: PyTree, history: Flow | None, values: Array) -> Any:
    return law.density(numbers, list(values), history)[1]


def _along(law: Law, numbers: PyTree, history: Flow | None, values: Array, direction: Array) -> Any:
    """The work and the new history, and the derivative of that work along a `direction`."""

    def density(fields: Fields) -> tuple[Array, Any]:
        return law.density(numbers, fields, history)

    work, slope, after = jax.jvp(density, (list(values),), (list(direction),), has_aux=True)
    return work, after, slope


@program(0)
def pulled_back(
    law: Law, numbers: PyTree, history: Flow | None, values: Array, direction: Array, weights: Any
) -> tuple[Any, Any, Array, Array]:
    """The derivatives of a sum by the numbers, the history, the values and the direction.

    The sum is the work of the forces along the `direction`, and the work and the new history with
    their two `weights`.
    """
    found, pull = jax.vjp(lambda *x: _along(law, *x), numbers, history, values, direction)
    on_work, on_history = weights
    return pull((on_work * jnp.ones_like(found[0]), on_history, jnp.ones_like(found[2])))


@program(0)
def history_pulled_back(
    law: Law, numbers: PyTree, history: Flow | None, values: Array, weights: Flow
) -> Array:
    """The derivative of a weighted sum of the new history by the values alone."""
    return jax.vjp(lambda x: law.density(numbers, list(x), history)[1], values)[1](weights)[0]


@program(0)
def stiffness_pulled_back(
    law: Law, numbers: PyTree, history: Flow | None, values: Array, direction: Array
) -> tuple[Any, Any, Array, Array]:
    """As `pulled_back`, for the stiffness along the `direction`."""

    def along_twice(
        numbers: PyTree, history: Flow | None, values: Array, direction: Array
    ) -> Array:
        def slope(moved: Array) -> Array:
            return _along(law, numbers, history, moved, direction)[2]

        return jax.jvp(slope, (values,), (direction,))[1].sum()

    return jax.grad(along_twice, (0, 1, 2, 3))(numbers, history, values, direction)


@program(0)
def pushed_forward(
    law: Law, numbers: PyTree, history: Flow | None, values: Array, changes: PyTree
) -> Any:
    """The forces, and how the work, the forces and the new history follow the `changes`."""

    def response(numbers: PyTree, history: Flow | None, values: Array) -> tuple[Array, Array, Any]:
        work, pull, after = jax.vjp(
            lambda fields: law.density(numbers, fields, history), list(values), has_aux=True
        )
        return work, jnp.stack(pull(jnp.ones_like(work))[0]), after

    found, change = jax.jvp(response, (numbers, history, values), changes)
    return found[1], *change
