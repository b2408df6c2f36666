"""All the numbers of a lattice as one vector, which is how gradients by them are laid out."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jax import Array

from lattice_jax.model.lattice import Lattice, numbers_of
from lattice_jax.runtime.arguments import namespace


def number_vector(lattice: Lattice) -> Array:
    # Empty fields are left out, because on one core XLA miscompiles an empty slice of this vector.
    numbers = [x for x in numbers_of(lattice).values() if np.size(x)]
    xp = namespace(numbers)
    return xp.concatenate([xp.ravel(x) for x in numbers])


def _places(lattice: Lattice) -> tuple[dict[str, slice], int]:
    places, end = {}, 0
    for name, value in numbers_of(lattice).items():
        places[name] = slice(end, end + np.size(value))
        end += np.size(value)
    return places, end


def carried_over(
    gradients: np.ndarray, source: Lattice, target: Lattice, units: Mapping[str, Any] | None = None
) -> np.ndarray:
    """Known `gradients` by the numbers of `source`, as gradients by those of `target`.

    The source may lack some of the target's fields, and may have further rods, springs and nodes
    after the target's. Its fields may be measured in `units`, which are given by name.
    """
    given, _ = _places(source)
    wanted, size = _places(target)
    found = np.zeros((*gradients.shape[:-1], size))
    for name in given.keys() & wanted.keys():
        kept = gradients[..., given[name]][..., : wanted[name].stop - wanted[name].start]
        found[..., wanted[name]] = kept / (units or {}).get(name, 1.0)
    return found
