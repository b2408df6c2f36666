"""The stability domain in the plane of two load parameters."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from lattice_jax.batch.journal import NoJournal, Progress
from lattice_jax.batch.survey import survey
from lattice_jax.buckling.validity import SHARP_BEND
from lattice_jax.errors import ConvergenceError, InputError
from lattice_jax.model.lattice import LOAD_NUMBERS, Lattice, numbers_of, on_host
from lattice_jax.paths.validation import dimension_of, validate_lattice
from lattice_jax.runtime.arguments import shaped, whole_number
from lattice_jax.solvers.global_search import checked_grid
from lattice_jax.solvers.status import warn

# Loads count as linear within this share, since preloads from a stress carry its rounding.
_LINEAR = 1e-8
# Loads that cancel to this share leave a rod free, so that rounding cannot compress it.
_CANCELLED = 1e-11


class Domain(NamedTuple):
    """The stability domain, with one entry for each ray from the origin of the load plane.

    A boundary is NaN along a ray on which it is never reached.

    Attributes:
        direction: The load (x, y) at multiplier 1.
        first_bifurcation: The load (x, y) at the first instability.
        ellipticity: The load (x, y) at the loss of ellipticity.
        critical: The multiplier at the first instability.
        macro: The multiplier at the loss of ellipticity.
        kind: The kind of the first instability, as in `Mode`.
        eta: The wave vector of its mode.
        band_normal_deg: The direction of the first band's normal.
        band_mode_deg: The direction of its motion.
        axial_strain: The greatest axial strain of any rod at the first instability.
    """

    direction: np.ndarray
    first_bifurcation: np.ndarray
    ellipticity: np.ndarray
    critical: np.ndarray
    macro: np.ndarray
    kind: np.ndarray
    eta: np.ndarray
    band_normal_deg: np.ndarray
    band_mode_deg: np.ndarray
    axial_strain: np.ndarray


def _rays(
    build: Callable[[float, float], Lattice], x: float, y: float
) -> Callable[[Mapping[str, float]], Lattice]:
    """The lattice under any mix of the loads (x, 0) and (0, y); refused if they are not linear."""
    first, second, mixed = (
        on_host(build(*point)) for point in ((x, 0.0), (0.0, y), (-0.7 * x, 0.4 * y))
    )
    validate_lattice(first)
    for name, value in numbers_of(first).items():
        if name not in LOAD_NUMBERS and not np.array_equal(value, getattr(mixed, name)):
            raise InputError(
                f"the two parameters must change only the preloads, but they change `{name}`"
            )
    units = {
        name: np.stack([getattr(first, name), getattr(second, name)], axis=-1)
        for name in LOAD_NUMBERS
        if getattr(first, name) is not None
    }
    for name, unit in units.items():
        if np.abs(getattr(mixed, name) - unit @ [-0.7, 0.4]).max() > _LINEAR * np.abs(unit).max():
            raise InputError(
                "the preloads must be proportional to the two parameters, with no other load: "
                "a multiplier scales them all"
            )

    def along(ray: Mapping[str, float]) -> Lattice:
        def mix(unit: np.ndarray) -> Any:
            parts = unit * [ray["x"], ray["y"]]
            total = parts.sum(axis=-1)
            return np.where(np.abs(total) > _CANCELLED * np.abs(parts).sum(axis=-1), total, 0.0)

        return dataclasses.replace(first, **{name: mix(unit) for name, unit in units.items()})

    return along


def stability_domain(
    build: Callable[[float, float], Lattice],
    rays: int = 180,
    grid: int | None = None,
    *,
    scale: Sequence[float] = (1.0, 1.0),
    progress: Progress | None = None,
) -> Domain:
    """The stability domain, or buckling envelope, in the plane of two loads.

    Args:
        build: A function of the two loads (x, y) that gives the `Lattice`. It must be linear in
            them, and change nothing else.
        rays: The number of load directions.
        grid: Points along each axis of the Brillouin zone; by default 64 in the plane and 16 in
            space.
        scale: Typical sizes of x and y. The rays are spread evenly over (x / scale[0], y /
            scale[1]).
        progress: A function that is called with the work done so far, and the total.

    Returns:
        The `Domain`.

    >>> lj.stability_domain(lambda x, y: lj.rhombic_grid(p1=x, p2=y), rays=4).kind.tolist()
    ['none', 'none', 'macro', 'macro']
    """
    angle = np.arange(whole_number("rays", rays, 3, 100_000)) * (2 * np.pi / rays)
    # The directions are rounded, so that a ray along one axis has exactly no load along the other.
    unit = np.round(np.column_stack([np.cos(angle), np.sin(angle)]), 15) + 0.0
    sizes = shaped("scale", scale, 2)
    if not sizes.all():
        raise InputError("scale must not hold a zero")
    along = _rays(build, *sizes.tolist())
    sample = along({"x": 1.0, "y": 0.0})
    grid = checked_grid(grid, dimension_of(sample))
    loads = {"x": unit[:, 0], "y": unit[:, 1]}
    found, errors, notes = survey(along, loads, sample, grid, NoJournal(), progress)
    critical, strain = found["critical"], found["axial_strain"]
    direction = unit * sizes
    for (ray,), reason in errors.items():
        raise ConvergenceError(f"along the load {direction[ray].tolist()}, {reason}")
    first, elliptic = (
        np.where(np.isinf(x), np.nan, x)[:, None] * direction for x in (critical, found["macro"])
    )
    for ray, (x, y) in enumerate(unit):
        if not (lattice := along({"x": x, "y": y})).deforms:
            strain[ray] = np.abs(lattice.preload / lattice.axial).max()
            strain[ray] *= critical[ray] if np.isfinite(critical[ray]) else np.nan
    if count := sum(any(SHARP_BEND in note for note in of_point) for of_point in notes.values()):
        warn(
            f"along {count} of {rays} load directions, {SHARP_BEND} before the cell becomes "
            "unstable; `curve` shows where"
        )
    fields = {name: column for name, column in found.items() if name in Domain._fields}
    return Domain(direction, first, elliptic, **fields)
