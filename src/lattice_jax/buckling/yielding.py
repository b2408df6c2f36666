"""The load at which force and moment first bring a fibre to its yield stress."""

from typing import Any

from jax import Array

from lattice_jax.errors import InputError
from lattice_jax.model.lattice import Lattice
from lattice_jax.paths.follow import follow
from lattice_jax.paths.load_path import LoadPath, Roots
from lattice_jax.paths.roots import differentiable, selected
from lattice_jax.paths.validation import validate_lattice
from lattice_jax.runtime.arguments import namespace
from lattice_jax.runtime.programs import program
from lattice_jax.solvers.status import checked_result, worst_status


def rod_yield_loads(path: LoadPath) -> tuple[Roots, Any]:
    """Each rod's yield load, and a status. If the cell deforms, only the least need be exact."""
    lattice = path.lattice
    if lattice.yield_force is None or lattice.yield_moment is None:
        raise InputError("no section has a `yield_stress`, so the lattice has no yield load")
    return path.yield_loads()


def first_yield(path: LoadPath, rods: int) -> tuple[Array, Array, Any]:
    """The multiplier at which one of the first `rods` yields, that rod, and a status."""
    roots, status = rod_yield_loads(path)
    xp = namespace(path)
    rod = xp.argmin(roots.loads[:rods])
    load = differentiable(path, selected(roots, rod[None]))[0]
    return xp.where(load <= path.greatest_load, load, xp.inf), rod, status


@program()
def _yield_load(lattice: Lattice) -> tuple[Array, Array, Any]:
    return first_yield(follow(lattice), len(lattice.axial))


def yield_load(lattice: Lattice) -> Array:
    """The load at which a rod first yields.

    That is where ``|force| / area + |moment| / section modulus`` reaches the `yield_stress`. A
    frozen cell under a stress has the moments of its linear response, and one with given preloads
    has none.

    Args:
        lattice: A unit cell in which some section has a `yield_stress`.

    Returns:
        The multiplier. For a cell that deforms, it is infinite if the path ends first.

    >>> wall = lj.rectangle(young=1000.0, thickness=0.1, yield_stress=2.0)
    >>> rods = [lj.Rod("A", "A", wall, cell) for cell in [(1, 0), (0, 1)]]
    >>> grid = lj.apply_stress(lj.make_lattice(np.eye(2), {"A": (0, 0)}, rods), -np.eye(2))
    >>> print(f"{lj.yield_load(grid):.3f}")
    0.200
    """
    status = validate_lattice(lattice)
    load, _, found = _yield_load(lattice)
    return checked_result(load, worst_status(status, found), "the search for the yield load")
