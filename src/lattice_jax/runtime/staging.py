"""Keeping XLA from recomputing a long expression inside each of its users."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import jaxpr_as_fun

from lattice_jax.runtime.hardware import is_gpu

T = TypeVar("T")


def materialized(function: Callable[[], T]) -> T:
    """`function()`, with its inputs and results really stored.

    On CPU an `optimization_barrier` is dropped before fusion, which then copied the factorization
    into nine loops. A branch that the compiler cannot see through does hold. A GPU would
    wait for its host at that branch, and keeps the barrier.
    """
    if is_gpu():
        return lax.optimization_barrier(function())
    traced, shapes = jax.make_jaxpr(function, return_shape=True)()
    results = lax.cond(
        lax.optimization_barrier(jnp.array(True)),
        jaxpr_as_fun(traced),
        lambda: [jnp.zeros(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(shapes)],
    )
    return jax.tree.unflatten(jax.tree.structure(shapes), results)
