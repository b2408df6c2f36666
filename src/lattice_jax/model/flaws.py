"""Random flaws of manufacture: errors in the rods' sizes and in the nodes' places."""

import numpy as np
from jax import Array

from lattice_jax.errors import InputError
from lattice_jax.model.checks import check_number
from lattice_jax.runtime.arguments import real_scalar

_CUT = 3.0  # Flaws are cut off at this many standard deviations.
# These limits keep every rod from vanishing. The second is a share of the shortest rod.
_MOST_SIZE, MOST_MOVE = 0.3, 0.15


def checked_flaws(size: float, move: float) -> tuple[float, float]:
    size, move = (float(real_scalar(*pair)) for pair in (("size", size), ("move", move)))
    check_number("move", move, "zero or positive")
    if not 0 <= size <= _MOST_SIZE:
        raise InputError(f"size is {size:g}; it is a share, from 0 to {_MOST_SIZE:g}")
    return size, move


def check_move(move: float, shortest: Array) -> None:
    if move > (most := MOST_MOVE * shortest):
        raise InputError(f"move is {move:g}; beyond {most:.3g} the shortest rod could vanish")


def standard_errors(seed: int, sample: int, *shapes: tuple[int, ...]) -> list[np.ndarray]:
    """Independent normal errors in arrays of these shapes, for one sample."""
    random = np.random.default_rng([seed, sample])
    return [np.clip(random.standard_normal(shape), -_CUT, _CUT) for shape in shapes]
