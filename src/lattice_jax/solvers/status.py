"""Why a solver stopped, and the one place where that becomes an error or a warning.

A status is an integer array, so it passes through `jit`, `vmap` and loops beside its value.
"""

import enum
import functools
import warnings
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lattice_jax.errors import ConvergenceError, LatticeWarning
from lattice_jax.runtime.arguments import Numbers, is_concrete, namespace

T = TypeVar("T")


class Status(enum.IntEnum):
    """Why a solver stopped. Of several failures, the greatest is the cause of the others."""

    CONVERGED = 0
    STEP_LIMIT = 1
    OUT_OF_BRACKET = 2
    NOT_FINITE = 3
    UNRESOLVED = 4
    MECHANISM = 5
    PAST_THE_END = 6
    INADMISSIBLE = 7


CONVERGED = np.int8(Status.CONVERGED)
_REASONS = {
    Status.STEP_LIMIT: "it reached its limit of steps",
    Status.OUT_OF_BRACKET: "a buckling load or frequency lies outside the bounds of its search",
    Status.NOT_FINITE: "it met a singular matrix; is the unloaded lattice a mechanism?",
    Status.UNRESOLVED: "a rod bends or vibrates too sharply for one element; "
    "split it at a new node, or with `subdivide`",
    Status.PAST_THE_END: "the load lies past the end of the cell's equilibrium path",
    Status.MECHANISM: "the unloaded lattice is a mechanism",
    Status.INADMISSIBLE: "the lattice's numbers are not physical, or its stiffnesses differ too "
    "much for float64",
}


def fail_unless(condition: Numbers, status: Any) -> Array:
    """`CONVERGED` where the condition holds, and `status` elsewhere."""
    return namespace(condition, status).where(condition, CONVERGED, status).astype(np.int8)


def not_nan(*values: Any) -> Array:
    leaves = jax.tree.leaves(values)
    xp = namespace(leaves)
    return fail_unless(
        ~xp.stack([xp.isnan(leaf).any() for leaf in leaves]).any(), Status.NOT_FINITE
    )


def worst_status(*statuses: Any) -> Array:
    """The greatest of several statuses, element by element."""
    return functools.reduce(namespace(statuses).maximum, statuses)


def reason(status: np.ndarray) -> str:
    return _REASONS[Status(int(np.max(status)))]


def nan_if_failed(value: T, status: Numbers | np.int8) -> T:
    """The value, or NaN where the status is a failure. Its derivatives are then NaN too."""
    if isinstance(status, np.generic | np.ndarray) and not status.any() and is_concrete(value):
        return value
    factor = namespace(status).where(status == CONVERGED, 1.0, jnp.nan)
    return jax.tree.map(
        lambda x: x * factor if jnp.issubdtype(jnp.result_type(x), jnp.inexact) else x, value
    )


def checked_result(value: T, status: Array, what: str, advice: str = "") -> T:
    """The value of a solver that converged.

    A failure raises an error that names `what` was sought. Compiled code cannot raise, and gives
    NaN.
    """
    if not is_concrete(status):
        return nan_if_failed(value, status)
    if np.asarray(status).any():
        raise ConvergenceError(f"{what} did not converge: {advice or reason(np.asarray(status))}")
    return value


def warn(*notes: str) -> None:
    """Warn of results that stand, but may not be what the user has in mind."""
    for note in notes:
        warnings.warn(note, LatticeWarning, stacklevel=3)
