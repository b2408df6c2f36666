"""The load at which force and moment first bring a fibre to its yield stress."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from lattice_jax.buckling.deformed import march
from lattice_jax.errors import InputError
from lattice_jax.model.lattice import Lattice, optional
from lattice_jax.paths.path import DeformingPath, LoadPath, follow
from lattice_jax.paths.validation import validate_lattice
from lattice_jax.runtime.programs import program
from lattice_jax.solvers.implicit import as_constant, not_differentiated, root_tangent
from lattice_jax.solvers.march import newton_load
from lattice_jax.solvers.status import CONVERGED, checked_result, worst_status


def _shares(path: DeformingPath, load: Array, anchor: Any = None) -> Array:
    return path.at(load, anchor).bent().fibre_shares()


@not_differentiated
@jax.jit
def _search(path: DeformingPath) -> tuple[Array, Array, Array]:
    def probe(load: Array, _: Any) -> tuple[Array, tuple[Array, Array]]:
        share, slope = jax.jvp(lambda x: _shares(path, x), (load,), (jnp.ones(()),))
        loads = newton_load(load, 1 - share, -slope)
        return loads.min(), (loads, load)

    blank = jnp.full(len(path.lattice.axial), jnp.inf, float), jnp.zeros(())
    _, (loads, at), status = march(path, probe, blank, path.track.reached)
    return loads, at, worst_status(path.track.status, status)


@jax.custom_jvp
def _following_fibres(path: DeformingPath, loads: Array, at: Array) -> Array:
    return loads


@_following_fibres.defjvp
def _fibre_tangent(primals: Any, tangents: Any) -> tuple[Array, Array]:
    path, loads, at = primals
    anchor = as_constant(path, path.anchor(at))
    change = root_tangent(lambda path, x: _shares(path, x, anchor), path, at, tangents[0])
    return loads, jnp.isfinite(loads) * change


def rod_yield_loads(path: LoadPath) -> tuple[Array, Any]:
    """By rod, and a status. On a path only the least is exact, and only if the path reaches it."""
    lattice = path.lattice
    if lattice.yield_force is None or lattice.yield_moment is None:
        raise InputError("no section has a `yield_stress`, so the lattice has no yield load")
    if isinstance(path, DeformingPath):
        loads, at, status = _search(path)
        return _following_fibres(path, loads, at), status
    share = abs(lattice.preload) * (1 / lattice.yield_force)
    share += optional(lattice, "moment") * (1 / lattice.yield_moment)
    return jnp.where(share > 0, 1 / jnp.where(share > 0, share, 1.0), jnp.inf), CONVERGED


@program()
def first_yield(lattice: Lattice) -> tuple[Array, Array, Any]:
    """The multiplier, the rod, and a status."""
    loads, status = rod_yield_loads(path := follow(lattice))
    end = path.track.ends.min() if isinstance(path, DeformingPath) else jnp.inf
    rod = jnp.argmin(loads)
    return jnp.where(loads[rod] <= end, loads[rod], jnp.inf), rod, status


def yield_load(lattice: Lattice) -> Array:
    """The least multiplier at which |force| / area + |moment| / modulus is a `yield_stress`.

    A frozen cell has the moments of its linear response, and one with `preload` has none. For a
    cell that deforms it is infinite if the path ends first.

    >>> wall = lj.rectangle(young=1000.0, thickness=0.1, yield_stress=20.0)
    >>> rods = [lj.Rod("A", "A", wall, cell) for cell in [(1, 0), (0, 1)]]
    >>> grid = lj.apply_stress(lj.make_lattice(np.eye(2), {"A": (0, 0)}, rods), -np.eye(2))
    >>> print(f"{lj.yield_load(grid):.3f}")
    2.000
    """
    status, (load, _, found) = validate_lattice(lattice), first_yield(lattice)
    return checked_result(load, worst_status(status, found), "the search for the yield load")
