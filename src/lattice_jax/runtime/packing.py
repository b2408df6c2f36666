"""The many small arrays of a pytree as one, for a quick way into and out of a compiled kernel.

JAX takes some microseconds to move each array, and lets go of Python's lock every time. With a few
dozen arrays that costs more than a small kernel's work, above all if two threads take turns.
"""

import functools
import math
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lattice_jax.runtime.pytrees import pytree, static

_MOST_PACKED = 1000  # A larger array is not worth copying, and travels on its own.
_COMPLEX = np.dtype(complex).str

Leaf = tuple[tuple[int, ...], str]  # The shape and the type.


class _Place(NamedTuple):
    shape: tuple[int, ...]
    kind: np.dtype[Any]
    part: slice | None  # None for an array that travels on its own.


@functools.lru_cache(maxsize=1024)
def _places(leaves: tuple[Leaf, ...]) -> list[_Place]:
    places, end = [], 0
    for shape, kind in leaves:
        size = math.prod(shape)
        # On one core XLA miscompiles an empty slice, so an empty array is not packed.
        is_packed = 0 < size <= _MOST_PACKED and kind != _COMPLEX
        places.append(_Place(shape, np.dtype(kind), slice(end, end + size) if is_packed else None))
        if is_packed:
            end += size
    return places


@pytree
class Packed:
    """A pytree's small real arrays in one `vector` of float64, which holds integers exactly."""

    vector: Array
    others: list[Any]
    structure: Any = static()
    leaves: tuple[Leaf, ...] = static()

    def unpacked(self, xp: ModuleType) -> Any:
        vector = xp.asarray(self.vector)
        others = map(xp.asarray, self.others)
        return self.structure.unflatten(
            [
                next(others) if part is None else vector[part].reshape(shape).astype(kind)
                for shape, kind, part in _places(self.leaves)
            ]
        )


def packed(leaves: list[Any], structure: Any, xp: ModuleType) -> Packed:
    leaves = [x if hasattr(x, "dtype") else np.asarray(x) for x in leaves]
    kinds = tuple([(x.shape, x.dtype.str) for x in leaves])
    small, others = [], []
    for leaf, place in zip(leaves, _places(kinds), strict=True):
        if place.part is None:
            others.append(leaf)
        else:
            small.append(xp.ravel(leaf))
    # The last entry is there in case nothing else is.
    return Packed(xp.concatenate([*small, np.zeros(1)], dtype=float), others, structure, kinds)


def packed_call(function: Any, arguments: Packed) -> Packed:
    """A traced function of a list of `arguments`, with those and its results packed."""
    return packed(*jax.tree.flatten(function(arguments.unpacked(jnp))), jnp)
