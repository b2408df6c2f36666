"""Guards at the border between Python and compiled code."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lattice_jax.errors import ConvergenceError, InputError


def require_float64() -> None:
    if not jax.config.read("jax_enable_x64"):
        raise InputError(
            "lattice_jax needs float64, which was switched off after the import; "
            "call jax.config.update('jax_enable_x64', True)"
        )


def is_concrete(*trees: Any) -> bool:
    """Whether the values are known now, that is, not being traced by jit, vmap or grad."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*trees: Any) -> Any:
    """NumPy for known values, since each eager JAX operation costs a compilation."""
    return np if is_concrete(*trees) else jnp


def real_array(name: str, value: Any, last_axis: int | None = None) -> Any:
    """An argument as float64, refused if it is known to be malformed or not finite."""
    require_float64()
    xp = namespace(value)
    try:
        if np.iscomplexobj(value if hasattr(value, "dtype") else xp.asarray(value)):
            raise TypeError
        array = xp.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be real numbers, not {value!r}") from None
    if last_axis is not None and array.shape[-1:] != (last_axis,):
        raise InputError(f"{name} must have shape [..., {last_axis}], not {list(array.shape)}")
    if xp is np and not np.isfinite(array).all():
        raise InputError(f"{name} must be finite, but holds {array[~np.isfinite(array)][0]}")
    return array


def real_scalar(name: str, value: Any) -> Any:
    array = real_array(name, value)
    if array.ndim:
        raise InputError(f"{name} must be one number; use jax.vmap for several")
    return array


def whole_number(name: str, value: Any, low: int, high: int) -> int:
    """A size that fixes array shapes, and so cannot be traced."""
    if not isinstance(value, int | np.integer) or not low <= value <= high:
        raise InputError(f"{name} must be a whole number from {low} to {high}, not {value!r}")
    return int(value)


def raise_if_nan(value: Any, what: str) -> None:
    """Compiled code reports failure as NaN; outside it that becomes an exception."""
    if is_concrete(value) and any(np.isnan(leaf).any() for leaf in jax.tree.leaves(value)):
        raise ConvergenceError(
            f"{what} did not converge; check that all numbers are finite, that stiffnesses are "
            "positive, and that the unloaded lattice is no mechanism"
        )
