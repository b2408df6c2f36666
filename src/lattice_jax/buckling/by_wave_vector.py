"""The buckling surface: the first bifurcation load at each wave vector."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lattice_jax.assembly.counts import count_loads, lanes_per_block, phase_table, wrap
from lattice_jax.assembly.matrices import end_motions
from lattice_jax.assembly.null_vectors import split
from lattice_jax.buckling.cell_periodic import periodic_load, static_energy
from lattice_jax.buckling.ellipticity import first_band, search_onset
from lattice_jax.elements.straight import clamped_loads
from lattice_jax.model.lattice import Lattice, is_physical, nondimensional
from lattice_jax.runtime.arguments import is_concrete, raise_if_nan, real_array
from lattice_jax.runtime.chunks import map_chunks
from lattice_jax.runtime.threads import across_cores
from lattice_jax.solvers.counting import counted_roots
from lattice_jax.solvers.implicit import frozen, root_tangent
from lattice_jax.waves.dispersion import LANES, lengthening, mode_vectors

_LADDER = np.array([0, 0.0137, 0.0731, 0.1597, 0.2893, 0.5171, 1])  # shares of the clamped load


@jax.custom_jvp
def _first_loads(lattice: Lattice, eta: Array) -> Array:
    """For wrapped, non-zero eta [batch, 2], and a lattice with a compressed rod."""
    clamped = clamped_loads(lattice).min()

    def solve(eta: Array) -> Array:
        return counted_roots(
            lambda load, table: count_loads(lattice, load, table),
            phase_table(lattice.topology, eta),
            jnp.zeros((len(eta), 1)),
            clamped * _LADDER,
            1e-16 * clamped,
            lanes_per_block(lattice.topology),
        )[:, 0]

    return map_chunks(solve, (eta,), LANES)


@_first_loads.defjvp
def _load_tangent(primals: Any, tangents: Any) -> tuple[Array, Array]:
    lattice, eta = primals
    loads = _first_loads(lattice, eta)
    stretch = lengthening(eta)[:, None]
    zero = jnp.zeros_like(loads)
    vectors = frozen(mode_vectors, split(lattice), loads, zero, eta * stretch, zero.astype(int))

    def tangent(load: Array, vector: Array, eta: Array, d_eta: Array) -> Array:
        def residual(data: tuple[Lattice, Array], load: Array) -> Array:
            pieces = split(data[0])
            return static_energy(pieces, load, end_motions(pieces.topology, vector, data[1]))

        return root_tangent(residual, (lattice, eta), load, (tangents[0], d_eta))

    return loads, jax.vmap(tangent)(loads, vectors, eta * stretch, tangents[1] * stretch)


@jax.jit
def origin_load(lattice: Lattice) -> Array:
    lattice, _ = nondimensional(lattice)
    onset = search_onset(lattice)
    macro, periodic = first_band(lattice, onset).multiplier, periodic_load(lattice, onset.periodic)
    return jnp.where(jnp.isinf(macro), periodic, macro)


@jax.jit
def surface_at(lattice: Lattice, eta: Array) -> Array:
    """The surface, but zero at the origin: that is another search, compiled only where needed."""
    lattice, _ = nondimensional(lattice)
    flat = wrap(eta.reshape(-1, 2))
    is_origin, compressed = (flat == 0).all(axis=1), (lattice.preload < 0).any()
    # Stand-ins keep the solver's input valid where its answer is not used.
    pushed = lattice.replace(preload=jnp.where(compressed, lattice.preload, -lattice.bending))
    loads = _first_loads(pushed, jnp.where(is_origin[:, None], np.pi / 2, flat))
    loads = jnp.where(compressed, jnp.where(is_origin, 0.0, loads), jnp.inf)
    return jnp.where(is_physical(lattice), loads, jnp.nan).reshape(eta.shape[:-1])


def buckling_surface(lattice: Lattice, eta: Any) -> Array:
    """The first bifurcation multiplier at each wave vector `eta` [..., 2].

    At eta = 0 the surface depends on the direction of approach; its least limit is returned, which
    is the macro load if there is one, else the first cell-periodic load.
    """
    eta = real_array("eta", eta, 2)
    if not eta.size:
        return jnp.zeros(eta.shape[:-1])
    loads = across_cores(surface_at, lattice, eta)
    is_origin = np.asarray(loads) == 0 if is_concrete(loads) else loads == 0
    if not is_concrete(is_origin):
        origin = lax.cond(is_origin.any(), origin_load, lambda _: jnp.zeros(()), lattice)
        loads = jnp.where(is_origin, origin, loads)
    elif is_origin.any():
        loads = jnp.where(is_origin, origin_load(lattice), loads)
    raise_if_nan(loads, "the buckling surface")
    return loads
