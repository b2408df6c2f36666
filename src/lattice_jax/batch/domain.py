"""The stability domain in the plane of two load parameters."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from lattice_jax.batch.journal import NoJournal, Progress
from lattice_jax.batch.sweep import survey
from lattice_jax.errors import ConvergenceError, InputError
from lattice_jax.model.lattice import NUMBERS, Lattice, on_host
from lattice_jax.paths.admission import admit
from lattice_jax.runtime.arguments import shaped, whole_number
from lattice_jax.solvers.domains import checked_grid

_LINEAR = 1e-8  # preloads from a stress are solved for, and carry that rounding
_CANCELLED = 1e-11  # a rod that the two loads leave free must not be compressed by rounding


class Domain(NamedTuple):
    """One entry per ray from the origin. Boundaries are NaN along a ray that is unbounded."""

    direction: np.ndarray  # [ray, 2]: the load at multiplier 1
    first_bifurcation: np.ndarray  # [ray, 2]
    ellipticity: np.ndarray  # [ray, 2]
    critical: np.ndarray
    macro: np.ndarray
    kind: np.ndarray
    eta: np.ndarray
    band_normal_deg: np.ndarray
    band_mode_deg: np.ndarray
    axial_strain: np.ndarray  # the largest in any rod, at the first bifurcation


def _unit_loads(
    build: Callable[[float, float], Lattice], x: float, y: float
) -> tuple[Lattice, np.ndarray]:
    """The lattice and its preloads per unit of each scaled load; refused if they are not linear."""
    first, second, mixed = (
        on_host(build(*point)) for point in ((x, 0.0), (0.0, y), (-0.7 * x, 0.4 * y))
    )
    for name in NUMBERS:
        if name != "preload" and not np.array_equal(getattr(first, name), getattr(mixed, name)):
            raise InputError(
                f"the two parameters must change only the preloads, but they change `{name}`"
            )
    preloads = np.stack([first.preload, second.preload])
    if np.abs(mixed.preload - [-0.7, 0.4] @ preloads).max() > _LINEAR * np.abs(preloads).max():
        raise InputError(
            "the preloads must be proportional to the two parameters, with no other load: "
            "a multiplier scales them all"
        )
    return first, preloads


def stability_domain(
    build: Callable[[float, float], Lattice],
    rays: int = 180,
    grid: int = 64,
    *,
    scale: Sequence[float] = (1.0, 1.0),
    progress: Progress | None = None,
) -> Domain:
    """The first-bifurcation and strong-ellipticity boundaries for the loads (x, y) of a lattice.

    It is `build(x, y)`. Rays are spread evenly over (x / scale[0], y / scale[1]).

    >>> lj.stability_domain(lambda x, y: lj.rhombic_grid(p1=x, p2=y), rays=4).kind.tolist()
    ['none', 'none', 'macro', 'macro']
    """
    angle = np.arange(whole_number("rays", rays, 3, 100_000)) * (2 * np.pi / rays)
    # Rounded, so that a ray along an axis has exactly no load along the other.
    unit = np.round(np.column_stack([np.cos(angle), np.sin(angle)]), 15) + 0.0
    sizes = shaped("scale", scale, 2)
    if not sizes.all():
        raise InputError("scale must not hold a zero")
    lattice, preloads = _unit_loads(build, *sizes.tolist())
    admit(lattice)

    def along(ray: dict[str, float]) -> Lattice:
        parts = np.array([[ray["x"]], [ray["y"]]]) * preloads
        total = parts.sum(axis=0)
        return lattice.replace(
            preload=np.where(np.abs(total) > _CANCELLED * np.abs(parts).sum(axis=0), total, 0.0)
        )

    found, _ = survey(
        along, {"x": unit[:, 0], "y": unit[:, 1]}, checked_grid(grid), NoJournal(), progress
    )
    direction = unit * sizes
    for (ray,), reason in found.errors.items():
        raise ConvergenceError(f"along the load {direction[ray].tolist()}, {reason}")
    first, elliptic = (
        np.where(np.isinf(x), np.nan, x)[:, None] * direction for x in (found.critical, found.macro)
    )
    strain = np.abs((first / sizes) @ preloads / lattice.axial).max(axis=1)
    return Domain(
        direction, first, elliptic, found.critical, found.macro, found.kind, found.eta,
        found.band_normal_deg, found.band_mode_deg, strain,
    )  # fmt: skip
