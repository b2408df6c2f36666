"""Checks of public arguments, which may be known or traced."""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from lattice_jax.errors import InputError

T = TypeVar("T")
Numbers: TypeAlias = jax.Array | np.ndarray  # An array that may be on the host, or traced.
Numeric: TypeAlias = Numbers | float  # The same, or a plain number.


def require_float64() -> None:
    if not jax.config.read("jax_enable_x64"):
        raise InputError(
            "lattice_jax needs float64, which was switched off after the import; "
            "call jax.config.update('jax_enable_x64', True)"
        )


def is_concrete(*trees: Any) -> bool:
    """Whether the values are known now, that is, not being traced by jit, vmap or grad."""
    kinds = set(map(type, jax.tree.leaves(trees)))
    return not any(issubclass(kind, jax.core.Tracer) for kind in kinds)


def is_untraced(*trees: Any) -> bool:
    """Whether the values are known now, and no enclosing function is being compiled.

    Inside `jit`, even an operation on known values gives a tracer, which this detects.
    """
    return is_concrete(trees) and is_concrete(jax.device_put(np.zeros(())))


def held(tree: T) -> T:
    """`stop_gradient`, which leaves known values on the host."""
    return tree if is_concrete(tree) else jax.lax.stop_gradient(tree)


def put(array: Any) -> jax.Array:
    """`jnp.asarray`, without the compilation that it costs for each new shape."""
    return jax.device_put(array) if is_untraced(array) else jnp.asarray(array)


def namespace(*trees: Any) -> Any:
    """The array module for these values: NumPy if they are known, and `jax.numpy` if traced.

    Each eager JAX operation costs a compilation, which NumPy avoids.
    """
    return np if is_concrete(*trees) else jnp


def sums_by(groups: np.ndarray, values: Any) -> Any:
    """For each group, the sum of its `values`."""
    if is_concrete(values):
        return np.bincount(groups, values)
    return jnp.bincount(groups, values, length=groups.max() + 1)


def numbers(name: str, value: Any, may_be_infinite: bool = False) -> Any:
    """An argument as float64 or complex128, refused if known to be malformed or not finite."""
    require_float64()
    xp = namespace(value)
    try:
        if value is None:
            raise TypeError
        is_complex = np.iscomplexobj(value if hasattr(value, "dtype") else xp.asarray(value))
        array = xp.asarray(value, dtype=complex if is_complex else float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be real numbers, not {value!r}") from None
    if xp is np and (wrong := np.isnan(array) if may_be_infinite else ~np.isfinite(array)).any():
        raise InputError(f"{name} must be finite, but holds {array[wrong][0]}")
    return array


def real_array(
    name: str, value: Any, last_axis: int | None = None, may_be_infinite: bool = False
) -> Any:
    array = numbers(name, value, may_be_infinite)
    if np.iscomplexobj(array):
        raise InputError(f"{name} must be real numbers, not {value!r}")
    if last_axis is not None and array.shape[-1:] != (last_axis,):
        raise InputError(f"{name} must have shape [..., {last_axis}], not {list(array.shape)}")
    return array


def shaped(name: str, value: Any, *shape: int) -> Any:
    """Real numbers of exactly this shape."""
    array = real_array(name, value)
    if array.shape != shape:
        raise InputError(f"{name} must have shape {list(shape)}, not {list(array.shape)}")
    return array


def broadcast_shape(**shapes: tuple[int, ...]) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = " and ".join(f"{name} {list(shape)}" for name, shape in shapes.items())
        raise InputError(f"the shapes of {listed} do not go together") from None


def real_scalar(name: str, value: Any) -> Any:
    array = real_array(name, value)
    if array.ndim:
        raise InputError(f"{name} must be one number; use jax.vmap for several")
    return array


def scalar_where(name: str, value: ArrayLike, holds: Callable[[float], bool], rule: str) -> Any:
    """One number, which is refused with this `rule` if it is known and `holds` is false of it."""
    number = real_scalar(name, value)
    if is_concrete(number) and not holds(float(number)):
        raise InputError(f"{name} is {number:g}; {rule}")
    return number


def whole_number(name: str, value: Any, low: int, high: int) -> int:
    """A size that fixes array shapes, and so cannot be traced."""
    if not isinstance(value, int | np.integer) or not low <= value <= high:
        raise InputError(f"{name} must be a whole number from {low} to {high}, not {value!r}")
    return int(value)


def unit_vectors(name: str, value: Any, dimension: int) -> Any:
    vectors = real_array(name, value, dimension)
    size = (vectors**2).sum(axis=-1, keepdims=True) ** 0.5
    if is_concrete(size) and not size.all():
        raise InputError(f"{name} is a direction, and cannot be zero")
    return vectors / size
