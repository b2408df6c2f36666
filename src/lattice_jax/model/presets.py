"""Ready-made lattices, whose rods have length, axial stiffness and mass per length 1.

A rod's slenderness is l √(A / B), and its dimensionless preload is p = P l² / B.
"""

from collections.abc import Callable, Sequence
from math import sqrt
from typing import Any

from numpy.typing import ArrayLike

from lattice_jax.errors import InputError
from lattice_jax.model.build import Rod, Spring, as_drawn, on_device
from lattice_jax.model.checks import (
    DEGENERATE,
    check_numbers,
    require_not_negative,
    require_positive,
    require_sign,
)
from lattice_jax.model.lattice import Lattice
from lattice_jax.model.materials import Section
from lattice_jax.runtime.arguments import Numeric, is_concrete, namespace, real_scalar

_ROOT3 = sqrt(3)


def _rods(
    links: Sequence[tuple[str, str, int, int]], slenderness: Numeric, p: Numeric, rotary: Numeric
) -> list[Rod]:
    require_not_negative(rotary=rotary)
    bending = (1 / real_scalar("slenderness", slenderness)) ** 2
    section = Section(1.0, bending, 1.0, rotary)
    return [Rod(start, end, section, cell, p * bending) for start, end, *cell in links]


def _lattice(
    basis: ArrayLike, nodes: dict[str, Any], rods: list[Rod], springs: Sequence[Spring] = ()
) -> Lattice:
    lattice = as_drawn(basis, nodes, rods, springs)
    if is_concrete(lattice):
        check_numbers(lattice, lattice.topology.describe)
    return on_device(lattice)


def rhombic_grid(
    angle_deg: Numeric = 90.0,
    slenderness_1: Numeric = 10.0,
    slenderness_2: Numeric = 10.0,
    kappa: Numeric = 0.0,
    p1: Numeric = -1.0,
    p2: Numeric = -1.0,
    rotary: Numeric = 0.0,
) -> Lattice:
    """The grid of Bordiga et al.: two families of rods, with springs between their midpoints.

    The rods have length, axial stiffness and mass per length 1. The springs and midpoints are kept
    even at `kappa` = 0, so that the derivative by `kappa` exists there.

    Args:
        angle_deg: The angle between the two families.
        slenderness_1: The slenderness l √(EA / EI) of the rods along x.
        slenderness_2: That of the inclined rods.
        kappa: The stiffness of the springs, in units of EA / l.
        p1: The preload P l² / EI of the rods along x, positive in tension.
        p2: That of the inclined rods.
        rotary: The rotary inertia per length.

    Returns:
        The `Lattice`.

    >>> print(f"{lj.critical_load(lj.rhombic_grid(90, 10, 10)).multiplier:.3f}")
    5.434
    """
    require_positive(slenderness_1=slenderness_1, slenderness_2=slenderness_2)
    require_not_negative(kappa=kappa)
    require_sign("", angle_deg=angle_deg, p1=p1, p2=p2)
    xp = namespace(angle_deg)
    angle = xp.radians(real_scalar("angle_deg", angle_deg))
    cos, sin = xp.cos(angle), xp.sin(angle)
    if is_concrete(sin) and abs(sin) < DEGENERATE:
        raise InputError(f"angle_deg is {angle_deg:g}, which makes the basis flat")
    nodes = {"joint": (0.0, 0.0), "mid1": (0.5, 0.0), "mid2": (cos / 2, sin / 2)}
    rods = _rods([("joint", "mid1", 0, 0), ("mid1", "joint", 1, 0)], slenderness_1, p1, rotary)
    rods += _rods([("joint", "mid2", 0, 0), ("mid2", "joint", 0, 1)], slenderness_2, p2, rotary)
    springs = [Spring("mid1", "mid2", kappa, cell) for cell in [(0, 0), (1, 0), (0, -1), (1, -1)]]
    return _lattice([(1.0, 0.0), (cos, sin)], nodes, rods, springs)


def _uniform(
    links: Sequence[tuple[str, str, int, int]], slenderness: Numeric, p: Numeric, rotary: Numeric
) -> list[Rod]:
    require_positive(slenderness=slenderness)
    require_sign("", p=p)
    return _rods(links, slenderness, p, rotary)


def honeycomb(slenderness: Numeric = 20.0, p: Numeric = -1.0, rotary: Numeric = 0.0) -> Lattice:
    """A honeycomb of regular hexagons, with one rod along y.

    Args:
        slenderness: The slenderness l √(EA / EI) of the rods, whose l, EA and mass per length are
            1.
        p: The preload P l² / EI, positive in tension.
        rotary: The rotary inertia per length.

    Returns:
        The `Lattice`.

    >>> print(lj.honeycomb(slenderness=10).bending)
    [0.01 0.01 0.01]
    """
    rods = _uniform([("A", "B", 0, 0), ("B", "A", 0, 1), ("B", "A", -1, 1)], slenderness, p, rotary)
    return _lattice([(_ROOT3, 0.0), (_ROOT3 / 2, 1.5)], {"A": (0, 0), "B": (0, 1)}, rods)


def triangular(slenderness: Numeric = 20.0, p: Numeric = -1.0, rotary: Numeric = 0.0) -> Lattice:
    """A lattice of equilateral triangles.

    Args:
        slenderness: The slenderness l √(EA / EI) of the rods, whose l, EA and mass per length are
            1.
        p: The preload P l² / EI, positive in tension.
        rotary: The rotary inertia per length.

    Returns:
        The `Lattice`.

    >>> print(lj.triangular(slenderness=10, p=-2).preload)
    [-0.02 -0.02 -0.02]
    """
    rods = _uniform([("A", "A", 1, 0), ("A", "A", 0, 1), ("A", "A", -1, 1)], slenderness, p, rotary)
    return _lattice([(1.0, 0.0), (0.5, _ROOT3 / 2)], {"A": (0, 0)}, rods)


def kagome(slenderness: Numeric = 20.0, p: Numeric = -1.0, rotary: Numeric = 0.0) -> Lattice:
    """A kagome lattice: triangles that meet at their corners, around hexagons.

    Args:
        slenderness: The slenderness l √(EA / EI) of the rods, whose l, EA and mass per length are
            1.
        p: The preload P l² / EI, positive in tension.
        rotary: The rotary inertia per length.

    Returns:
        The `Lattice`.

    >>> lj.kagome().node_names
    ('A', 'B', 'C')
    """
    links = [("A", "B", 0, 0), ("B", "A", 1, 0), ("A", "C", 0, 0), ("C", "A", 0, 1)]
    links += [("B", "C", 0, 0), ("C", "B", -1, 1)]
    nodes = {"A": (0, 0), "B": (1, 0), "C": (0.5, _ROOT3 / 2)}
    return _lattice([(2.0, 0.0), (1.0, _ROOT3)], nodes, _uniform(links, slenderness, p, rotary))


PRESETS: dict[str, Callable[..., Lattice]] = {
    preset.__name__: preset for preset in (rhombic_grid, honeycomb, triangular, kagome)
}
