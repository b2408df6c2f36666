"""Which changes of a cell are imperfections of a symmetric bifurcation.

A bifurcation mode does no work against the load. If it does work against the forces that a change
causes, then that change breaks the symmetry. The bifurcation then disappears, or its load falls as
the power 2/3 of the change (Koiter 1945), so there is no derivative by it.
"""

from typing import Any

import jax
import numpy as np
from jax import Array

from lattice_jax.model.numbering import number_vector
from lattice_jax.paths.continuation import Ending
from lattice_jax.paths.deforming import DeformingPath
from lattice_jax.paths.equilibrium import Configuration
from lattice_jax.paths.load_path import LoadPath
from lattice_jax.paths.state import DeformedState
from lattice_jax.solvers.tolerances import TIE

_WELL_BEFORE = 0.9  # At this share of its load, a bifurcation does not yet amplify anything much.
_AMPLIFIED = 100.0  # An imperfection moves the cell by over this many times as much at the end.
# A relative work below this is rounding. A mode in one rod of ten thousand still does more.
NO_WORK = 1e-6


def _amplitude(state: DeformedState, weights: Configuration) -> tuple[Array, None]:
    at = state.configuration
    return weights.free @ at.free + (weights.inner * at.inner).sum(), None


def _shape_gradients(path: DeformingPath) -> np.ndarray:
    """The gradients of a random measure of a known cell's shape, at its path's end and before."""
    random = np.random.default_rng(0)
    weights = jax.tree.map(lambda x: random.normal(size=(1, *x.shape)), path.last_solved())
    loads = path.steps.reached * np.array([1.0, _WELL_BEFORE])
    return np.vstack([path.margin_gradients(_amplitude, load, weights, 1)[0] for load in loads])


def is_amplified(slopes: np.ndarray, rounding: float = 0.0) -> bool:
    """For the slopes of those two measures by one change: whether it excites the critical mode."""
    return bool(abs(slopes[0]) > _AMPLIFIED * (abs(slopes[1]) + rounding))


def ending_shapes(path: LoadPath, loads: list[Any]) -> tuple[np.ndarray, np.ndarray]:
    """Which `loads` are those of a bifurcation that ends the path, and its `_shape_gradients`."""
    none = np.zeros(len(loads), bool), np.zeros((2, len(number_vector(path.lattice)) + 1))
    if not isinstance(path, DeformingPath) or path.steps.ending == Ending.STRAIN:
        return none
    is_at_end = abs(np.array(loads) - path.greatest_load) < TIE * path.greatest_load
    if not is_at_end.any():
        return none
    shapes = _shape_gradients(path)
    # At a limit point the load itself excites the mode, and every derivative exists.
    return none if is_amplified(shapes[:, -1]) else (is_at_end, shapes)
