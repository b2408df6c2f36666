"""Stress against strain along the path of a cell that deforms."""

import dataclasses

import jax
import numpy as np
from jax import Array, lax

from lattice_jax.buckling.report import Stability, stability
from lattice_jax.errors import InputError
from lattice_jax.model.lattice import Lattice
from lattice_jax.paths.deforming import DeformingPath, follow_deforming
from lattice_jax.paths.shapes import Equilibrium, describe, require_deforming
from lattice_jax.runtime.arguments import whole_number
from lattice_jax.runtime.programs import program
from lattice_jax.solvers.status import checked_result, not_nan

_POINTS_ON_A_ROD = 21


@dataclasses.dataclass(frozen=True)
class Curve:
    """The stress-strain curve of a cell that deforms, from rest to the end of its path.

    Beyond `stability.critical` the infinite lattice is no longer stable on this path.

    Attributes:
        multiplier: The load multiplier at each point.
        stretch: The mean stretch U, [point, axis, axis].
        stress: The multiplier times the norm of the lattice's `stress`.
        strain: The strain along the load, stress : (U - I) / ‖stress‖.
        shapes: The `Equilibrium` at all points, along a first axis.
        stability: The `Stability` report.
    """

    multiplier: np.ndarray
    stretch: np.ndarray
    stress: np.ndarray
    strain: np.ndarray
    shapes: Equilibrium
    stability: Stability


@program()
def _shapes(lattice: Lattice, path: DeformingPath, loads: Array) -> Equilibrium:
    def at(load: Array) -> Equilibrium:
        return describe(dataclasses.replace(path.at(load), lattice=lattice), _POINTS_ON_A_ROD)

    return lax.map(at, loads)


_follow = program()(follow_deforming)


def load_curve(lattice: Lattice, points: int = 60, grid: int | None = None) -> Curve:
    """The stress-strain curve of a cell that deforms.

    Args:
        lattice: A cell that deforms.
        points: The number of points. They crowd where the curve bends, and include the critical
            load.
        grid: Points along each axis of the Brillouin zone; by default 64 in the plane and 16 in
            space.

    Returns:
        The `Curve`.

    >>> curve = lj.load_curve(lj.read_cell(lj.example_path("leaning")))
    >>> print(f"{curve.stability.critical.multiplier:.4f} {curve.multiplier[-1]:.4f}")
    1.0514 2.1373
    """
    require_deforming(lattice, "load_curve")
    points = whole_number("points", points, 5, 10_000)
    report = stability(lattice, grid)
    if report.critical.kind == "none":
        raise InputError("the stress is zero, so the cell has no path to follow")
    path = _follow(lattice)
    steps = jax.device_get(path.steps)
    stepped = steps.loads[: steps.last + 1]
    cells = steps.configurations.free[: steps.last + 1]
    moved = np.linalg.norm(np.diff(cells, axis=0), axis=1)
    arc = np.append(0, np.cumsum(np.hypot(np.diff(stepped) / stepped[-1], moved / moved.sum())))
    loads = np.interp(np.linspace(0, arc[-1], points), arc, stepped)
    loads[-1] = steps.ends.min()
    for mark in (report.macro.multiplier, report.critical.multiplier):
        if mark < loads[-1]:
            loads[1 + np.abs(loads[1:-1] - mark).argmin()] = mark
    shapes = jax.device_get(_shapes(lattice, path, np.sort(loads)))
    checked_result(shapes, not_nan(shapes), "the path")
    size = np.linalg.norm(lattice.stress)
    strain = np.tensordot(shapes.stretch - np.eye(len(lattice.basis)), lattice.stress) / size
    return Curve(shapes.load, shapes.stretch, shapes.load * size, strain, shapes, report)
