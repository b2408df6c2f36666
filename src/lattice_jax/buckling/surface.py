"""The buckling surface: the first bifurcation load at each wave vector."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from lattice_jax.assembly.bloch import wrap
from lattice_jax.assembly.root_counts import count_roots, lanes_per_block, phase_table
from lattice_jax.buckling.chebyshev_surface import interpolated_loads
from lattice_jax.buckling.ellipticity import first_band, search_long_waves
from lattice_jax.elements.frozen import static_count_terms
from lattice_jax.elements.straight import clamped_loads
from lattice_jax.model.lattice import Lattice
from lattice_jax.paths.follow import follow
from lattice_jax.paths.load_path import LoadPath
from lattice_jax.paths.roots import end_load, periodic_load
from lattice_jax.paths.validation import dimension_of, validate_lattice
from lattice_jax.runtime.arguments import is_concrete, real_array
from lattice_jax.runtime.chunks import map_chunks
from lattice_jax.runtime.programs import program
from lattice_jax.runtime.pytrees import choose
from lattice_jax.runtime.threads import across_cores
from lattice_jax.solvers.implicit import not_differentiated
from lattice_jax.solvers.status import CONVERGED, checked_result, worst_status
from lattice_jax.solvers.tolerances import EPSILON
from lattice_jax.solvers.wittrick_williams import counted_roots, roots_at_once

# From this many unknowns on, interpolation is quicker than assembling every trial.
_LARGE_CELL = 36
# The first trials, as shares of the clamped rod's load.
_TRIAL_GRID = np.array([0, 0.0137, 0.0731, 0.1597, 0.2893, 0.5171, 1])


@not_differentiated
def _counted_loads(path: LoadPath, eta: Array) -> tuple[Array, Array]:
    """The first load of each wrapped, non-zero `eta`, by the Wittrick-Williams count."""
    lattice, topology = path.lattice, path.lattice.topology
    # If nothing is compressed the answer is infinite, and a made-up preload keeps the search valid.
    compressed = (lattice.preload < 0).any()
    lattice = lattice.replace(preload=jnp.where(compressed, lattice.preload, -lattice.bending))
    clamped = clamped_loads(lattice).min()

    def solve(eta: Array) -> tuple[Array, Array]:
        return counted_roots(
            lambda load, table: count_roots(topology, static_count_terms(lattice, load), table),
            phase_table(topology, eta),
            jnp.zeros((len(eta), 1)),
            clamped * _TRIAL_GRID,
            EPSILON / 2 * clamped,
            lanes_per_block(topology),
            is_capped=True,
        )

    loads, status = map_chunks(solve, (eta,), roots_at_once())
    return jnp.where(compressed, loads[:, 0], jnp.inf), status[:, 0]


@jax.custom_jvp
def _implicit_loads(path: LoadPath, eta: Array, loads: Array) -> Array:
    """Return `loads`, with the derivatives that keep the energy of each wave at zero."""
    return loads


@_implicit_loads.defjvp
def _load_changes(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    path, eta, loads = primals
    d_path, d_eta, _ = tangents
    exists = jnp.isfinite(loads)
    at = jnp.where(exists, loads, 0.0)
    return loads, exists * path.wave_load_changes(eta, at, d_path.lattice, d_eta)


def surface_on(path: LoadPath, eta: Array) -> tuple[Array, Array]:
    """The surface and its statuses, with zero in place of the value at the origin.

    The origin takes another search, which is compiled only if it is needed.
    """
    space = path.lattice.space
    flat = wrap(eta.reshape(-1, space.dimension))
    shape = eta.shape[:-1]
    is_origin = (flat == 0).all(axis=1)
    flat = jnp.where(is_origin[:, None], np.pi / 2, flat)
    is_cheap = path.is_explicit and len(path.lattice.nodes) * space.unknowns < _LARGE_CELL
    search: Any = _counted_loads if is_cheap else interpolated_loads
    loads, status = search(path, flat)
    loads = jnp.where(is_origin, 0.0, _implicit_loads(path, flat, loads))
    return loads.reshape(shape), status.reshape(shape)


@program()
def surface_at(lattice: Lattice, eta: Array) -> tuple[Array, Array]:
    return surface_on(follow(lattice), eta)


@program()
def origin_load(lattice: Lattice) -> tuple[Array, Array]:
    path = follow(lattice)
    long_waves = search_long_waves(path)
    macro = first_band(path, long_waves).multiplier
    periodic = periodic_load(path, end_load(path, long_waves.end))
    return jnp.where(jnp.isinf(macro), periodic, macro), long_waves.status


def buckling_surface(lattice: Lattice, eta: ArrayLike) -> Array:
    """The first buckling load at each wave vector.

    At eta = 0 the surface depends on the direction of approach. Its least limit is returned there,
    which is the macro load if there is one, and else the first cell-periodic load.

    Args:
        lattice: The unit cell, with its load.
        eta: Wave vectors as phases per cell, (k·a1, k·a2) or (k·a1, k·a2, k·a3), of shape [...,
            axis].

    Returns:
        The multipliers, of shape [...]. For a cell that deforms, they are infinite where its path
        ends first.

    >>> print(f"{lj.buckling_surface(lj.rhombic_grid(), [np.pi, np.pi]):.4f}")  # Euler's π²
    9.8696
    """
    eta = real_array("eta", eta, dimension_of(lattice))
    status = validate_lattice(lattice)
    if not eta.size:
        return jnp.zeros(eta.shape[:-1])
    loads, found = across_cores(surface_at, lattice, eta, nodes=len(lattice.nodes))
    is_origin = np.asarray(loads) == 0 if is_concrete(loads) else loads == 0
    if not is_concrete(is_origin):
        unused = jnp.zeros(()), jnp.array(CONVERGED)
        origin = lax.cond(is_origin.any(), origin_load, lambda _: unused, lattice)
        loads, found = choose(is_origin, origin, (loads, found))
    elif is_origin.any():
        loads, found = choose(is_origin, origin_load(lattice), (loads, found))
    return checked_result(loads, worst_status(status, found), "the buckling surface")
