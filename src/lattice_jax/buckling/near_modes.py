"""All the modes that are about to buckle, for a design in which many of them tie.

The searches keep two modes of each valley. An optimum with many variables has dozens at one load,
and a step that sees only two lets the third through. Their loads here are Newton's estimates from
the critical state, so none lies below the critical load.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lattice_jax.assembly.bloch import as_wave, end_motions, relative_matrix, wrap
from lattice_jax.buckling.deformed import fictitious_slopes
from lattice_jax.buckling.ellipticity import LongWaveSearch
from lattice_jax.buckling.zone import ZoneSearch
from lattice_jax.elements.straight import clamped_loads
from lattice_jax.paths.path import DeformingPath, LoadPath, state_of
from lattice_jax.paths.state import DeformedState, State
from lattice_jax.runtime.lapack import sequential_on_cpu
from lattice_jax.runtime.products import product
from lattice_jax.solvers.concave import generalized_eigh, load_from_inverse
from lattice_jax.solvers.implicit import as_constant, not_differentiated, root_tangent_reverse
from lattice_jax.solvers.tolerances import POLE_GAP

# The nearest modes count one by one, and farther ones by the mean of a group, since each branch
# costs a backward pass.
_GROUPS = np.repeat([1, 2, 4, 8, 16], [28, 6, 6, 4, 4])
_VALLEYS = 4  # beside the corners of the zone, where symmetry ties modes
_SAME_WAVE = 0.05  # in eta
_RODS = 24  # that may buckle between joints that stay still


def _wave_vectors(valleys: Array) -> tuple[Array, Array]:
    """The corners and the deepest other valleys, and which of them repeat an earlier one."""
    corners = np.pi * np.array(list(np.ndindex((2,) * valleys.shape[1])))
    eta = jnp.concatenate([corners, valleys])
    apart = jnp.minimum(*(jnp.abs(wrap(eta[:, None] + s * eta)).max(axis=2) for s in (1, -1)))
    repeats = jnp.tril(apart < _SAME_WAVE, -1).any(axis=1)
    chosen = jnp.argsort(repeats, stable=True)[: len(corners) + _VALLEYS]
    return eta[chosen], repeats[chosen]


@not_differentiated
@sequential_on_cpu
@jax.jit
def _search(path: LoadPath, load: Array, valleys: Array) -> tuple[Array, Array]:
    """Each group's load, and the weights [group, member, 6, 6] whose product with the member
    matrices falls by one for each unit of load."""
    topology, space = path.lattice.topology, path.lattice.space
    state, both = path.tangent(load)
    loss = -(fictitious_slopes(state) if isinstance(state, DeformedState) else load * both[1])
    massless = jnp.zeros((*both.shape[1:3], space.dimension))

    def modes(eta: Array) -> tuple[Array, Array, Array]:
        matrix = partial(relative_matrix, topology, inertia_forces=massless, eta=eta)
        stiffness, slope, lost = jax.vmap(matrix)(jnp.concatenate([both, loss[None]]))
        is_held = (eta == 0).all() & (np.arange(len(lost)) >= len(lost) - space.dimension)
        vectors = generalized_eigh(lost, stiffness + lost + jnp.diag(1.0 * is_held))[1][
            :, -_GROUPS.sum() :
        ]
        energy, rate = (
            (vectors.conj() * product(x, vectors)).real.sum(0) for x in (stiffness, slope)
        )
        return jnp.where(rate < 0, load - jnp.maximum(energy, 0) / rate, jnp.inf), rate, vectors.T

    eta, repeats = _wave_vectors(valleys)
    loads, rates, vectors = lax.map(modes, eta)
    loads = jnp.where(repeats[:, None], jnp.inf, loads)
    wave, mode = jnp.unravel_index(jnp.argsort(loads.ravel())[: _GROUPS.sum()], loads.shape)
    ends = jax.vmap(lambda x, eta: end_motions(topology, as_wave(space, x), eta))(
        vectors[wave, mode], eta[wave]
    )
    loads, rates = loads[wave, mode], rates[wave, mode]
    exists, group = jnp.isfinite(loads), np.repeat(np.arange(len(_GROUPS)), _GROUPS)[: len(loads)]
    members = (group == np.unique(group)[:, None]) * exists
    share = members / jnp.maximum(members.sum(axis=1, keepdims=True), 1)
    dyads = (ends.conj()[..., None] * ends[..., None, :]).real / -rates[:, None, None, None]
    weights = jnp.tensordot(share, jnp.where(exists[:, None, None, None], dyads, 0.0), 1)
    return jnp.where(members.any(axis=1), share @ jnp.where(exists, loads, 0.0), jnp.inf), weights


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _following(
    margins: Callable[[Any, Array], Array], path: LoadPath, loads: Array, at: Array, which: Array
) -> Array:
    return loads


@_following.defjvp
def _load_changes(margins: Any, primals: Any, tangents: Any) -> tuple[Array, Array]:
    path, loads, at, which = primals
    state, which = state_of(path, at), as_constant(path, which)
    change = root_tangent_reverse(
        lambda lattice, load: margins(state(lattice, load), which),
        path.lattice,
        at,
        tangents[0].lattice,
    )
    return loads, jnp.where(jnp.isfinite(loads), change, 0.0)


def _energies(state: State, weights: Array) -> Array:
    return jnp.tensordot(weights, state.stiffness(), 3)


def _rod_sizes(state: DeformedState, rods: Any) -> Array:
    return state.bent().condensed().log_size[rods]


def _rod_loads(path: LoadPath, at: Array) -> Array:
    count = min(_RODS, len(path.lattice.axial))
    if not isinstance(path, DeformingPath):
        loads = clamped_loads(path.lattice)
        return loads[jnp.argsort(loads)[:count]]
    fixed = lax.stop_gradient(path)
    growth = jax.jvp(lambda x: _rod_sizes(fixed.at(x), slice(None)), (at,), (jnp.ones(()),))[1]
    rods = jnp.argsort(growth)[:count]
    return _following(_rod_sizes, path, at + load_from_inverse(-growth[rods]), at, rods)


def near_loads(path: LoadPath, long_waves: LongWaveSearch, zone: ZoneSearch) -> Array:
    """Differentiable loads of the modes next to the critical one; infinite where there is none."""
    end = long_waves.periodic.load * (1 if isinstance(path, DeformingPath) else 1 - POLE_GAP)
    first = jnp.minimum(zone.root, long_waves.macro)
    at = jnp.minimum(first, end)
    loads, weights = _search(path, at, zone.eta)
    loads = _following(_energies, path, loads, at, weights)
    if path.lattice.has_hinges:
        loads = jnp.concatenate([loads, _rod_loads(path, at)])
    return jnp.where(path.lattice.deforms | (path.lattice.preload < 0).any(), loads, jnp.inf)
