"""Implicit differentiation: a root's derivative comes from its converged equation.

The iterations that found the root are never differentiated (Blondel et al. 2022).
"""

from collections.abc import Callable
from functools import partial, wraps
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from lattice_jax.runtime.arguments import is_concrete
from lattice_jax.runtime.lapack import sequential_on_cpu

P = ParamSpec("P")
T = TypeVar("T")


def not_differentiated(search: Callable[P, T]) -> Callable[P, T]:
    """Keep derivatives out of a search.

    If the search is jitted inside this, it is traced only once.
    """

    @wraps(search)
    def call(*arguments: P.args, **options: P.kwargs) -> T:
        return search(*jax.lax.stop_gradient(arguments), **options)

    return call


def search(*static: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Mark a search that is written for NumPy and JAX alike, and has these `static` keywords.

    For known arguments it runs on the host, and calls kernels. Traced ones give one compiled loop,
    which is never differentiated.
    """

    def marked(function: Callable[P, T]) -> Callable[P, T]:
        traced = not_differentiated(sequential_on_cpu(jax.jit(function, static_argnames=static)))

        @wraps(function)
        def call(*arguments: P.args, **options: P.kwargs) -> T:
            return (function if is_concrete(arguments) else traced)(*arguments, **options)

        return call

    return marked


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def call_as_constant(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, treated as a constant inside the rule for a first derivative.

    A second derivative would need the change of that value, so it is refused instead of coming out
    wrong.
    """
    return function(*arguments)


@call_as_constant.defjvp
def _refuse(function: Callable[..., Any], primals: tuple, tangents: tuple) -> Any:
    raise NotImplementedError(
        "mode shapes have no derivatives, so buckling loads and frequencies have first "
        "derivatives only; take finite differences of the gradient for a second"
    )


def root_tangent(
    residual: Callable[[Any, Array], Array], data: PyTree, root: Array, change: PyTree
) -> Array:
    """The change of the scalar `root` of `residual(data, root) = 0` for a `change` of the data."""
    slope = jax.jvp(lambda x: residual(data, x), (root,), (jnp.ones_like(root),))[1]
    drift = jax.jvp(lambda d: residual(d, root), (data,), (change,))[1]
    return drift * jnp.where(slope == 0, 0.0, -1 / slope)


def root_tangent_reverse(
    residual: Callable[[Any, Array], Array], data: PyTree, root: Array, change: PyTree
) -> Array:
    """`root_tangent` by one backward pass, which leaves JAX only a product to transpose.

    That compiles several times faster than two forward passes.
    """
    by_data, slope = jax.grad(residual, (0, 1))(data, root)
    parts = jax.tree.map(lambda a, b: jnp.vdot(a, b) if jnp.size(b) else 0.0, by_data, change)
    return sum(jax.tree.leaves(parts)) * jnp.where(slope == 0, 0.0, -1 / slope)


def as_constant(anchor: PyTree, value: T) -> T:
    """`value`, as a constant inside the rule for a first derivative by `anchor`.

    A second derivative is refused.
    """
    return call_as_constant(lambda _, value: value, anchor, value)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def stationary(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, for a value that only enters an expression that is stationary in it.

    Its first derivative may then be taken as zero. A second derivative is refused.
    """
    return function(*arguments)


@stationary.defjvp
def _no_change(function: Callable[..., Any], primals: tuple, tangents: tuple) -> Any:
    value = call_as_constant(function, *primals)
    return value, jax.tree.map(jnp.zeros_like, value)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def implicit_root(
    residual: Callable[[Any, Array], Array], data: tuple[Array, Array], root: Array
) -> Array:
    """Return known roots, with the derivatives that keep each `residual` at zero."""
    return root


@implicit_root.defjvp
def _root_change(residual: Any, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    root = implicit_root(residual, *primals)
    return root, root_tangent(residual, primals[0], root, tangents[0])
