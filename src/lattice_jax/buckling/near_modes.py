"""All the modes that are about to buckle, for a design in which many of them tie.

The search of the zone keeps two modes at each local minimum. But an optimum with many variables has
dozens of modes at one load, and a step that raises only two of them lowers a third. So their loads
are estimated here by one Newton step from the critical state. No estimate lies below the critical
load.
"""

import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lattice_jax.assembly.bloch import as_wave, end_motions, relative_matrix, wrap
from lattice_jax.buckling.ellipticity import LongWaveSearch
from lattice_jax.buckling.zone import ZoneSearch
from lattice_jax.model.lattice import Lattice, may_buckle
from lattice_jax.paths.load_path import LoadPath, Roots
from lattice_jax.paths.roots import selected
from lattice_jax.paths.state import State
from lattice_jax.paths.tangents import PathTangent
from lattice_jax.runtime.arguments import namespace
from lattice_jax.runtime.products import product
from lattice_jax.runtime.programs import kernel
from lattice_jax.solvers.eigenproblems import generalized_eigh
from lattice_jax.solvers.implicit import search

# The sizes of the groups of modes. The nearest count one by one, and farther ones by the mean of a
# group, since each load costs a backward pass.
_GROUPS = np.repeat([1, 2, 4, 8, 16], [28, 6, 6, 4, 4])
# This many local minima are examined, besides the corners of the zone, where symmetry ties modes.
_MINIMA = 4
_SAME_WAVE = 0.05  # Wave vectors that are nearer than this are the same.
_RODS = 24  # This many single rods are watched for buckling between joints that stay still.


def _wave_vectors(minima: Array) -> tuple[Array, Array]:
    """The zone's corners and the lowest other minima, and which of them repeat an earlier one."""
    corners = np.pi * np.array(list(np.ndindex((2,) * minima.shape[1])))
    eta = jnp.concatenate([corners, minima])
    apart = jnp.minimum(*(jnp.abs(wrap(eta[:, None] + s * eta)).max(axis=2) for s in (1, -1)))
    repeats = jnp.tril(apart < _SAME_WAVE, -1).any(axis=1)
    chosen = jnp.argsort(repeats, stable=True)[: len(corners) + _MINIMA]
    return eta[chosen], repeats[chosen]


@kernel()
def _nearest_modes(tangent: PathTangent, minima: Array) -> tuple[Array, Array]:
    """The load of each group of modes, and weights for its derivative.

    The weights are [group, member, end unknown, end unknown]. Their product with the member
    matrices falls by one for each unit of load.
    """
    lattice, load, both = tangent.lattice, tangent.load, tangent.matrices
    topology, space = lattice.topology, lattice.space
    # Rods that only pad the cell turn with its first joint, but that cannot make them buckle.
    both = both.at[1].multiply(topology.is_real[:, None, None])
    loss = -tangent.origin * tangent.geometric_stiffness()
    massless = jnp.zeros((*both.shape[1:3], space.dimension))

    def modes(eta: Array) -> tuple[Array, Array, Array]:
        matrix = partial(relative_matrix, topology, inertia_forces=massless, eta=eta)
        stiffness, slope, lost = jax.vmap(matrix)(jnp.concatenate([both, loss[None]]))
        is_held = (eta == 0).all() & (np.arange(len(lost)) >= len(lost) - space.dimension)
        vectors = generalized_eigh(lost, stiffness + lost + jnp.diag(is_held.astype(float)))[1][
            :, -_GROUPS.sum() :
        ]
        energy, rate = (
            (vectors.conj() * product(x, vectors)).real.sum(0) for x in (stiffness, slope)
        )
        return jnp.where(rate < 0, load - jnp.maximum(energy, 0) / rate, jnp.inf), rate, vectors.T

    eta, repeats = _wave_vectors(minima)
    loads, rates, vectors = lax.map(modes, eta)
    loads = jnp.where(repeats[:, None], jnp.inf, loads)
    wave, mode = jnp.unravel_index(jnp.argsort(loads.ravel())[: _GROUPS.sum()], loads.shape)
    ends = jax.vmap(lambda x, eta: end_motions(topology, as_wave(space, x), eta))(
        vectors[wave, mode], eta[wave]
    )
    loads, rates = loads[wave, mode], rates[wave, mode]
    exists = jnp.isfinite(loads)
    group = np.repeat(np.arange(len(_GROUPS)), _GROUPS)[: len(loads)]
    members = ((group == np.unique(group)[:, None]) & exists).astype(float)
    share = members / jnp.maximum(members.sum(axis=1, keepdims=True), 1)
    dyads = (ends.conj()[..., None] * ends[..., None, :]).real / -rates[:, None, None, None]
    weights = jnp.tensordot(share, jnp.where(exists[:, None, None, None], dyads, 0.0), 1)
    return jnp.where(members.any(axis=1), share @ jnp.where(exists, loads, 0.0), jnp.inf), weights


def _weighted_energy(state: State, weights: Array) -> tuple[Array, None]:
    return (weights * state.stiffness()).sum(), None


def _groups_of(lattice: Lattice) -> int:
    """The number of groups that the modes of a cell fill."""
    space = lattice.space
    modes = (2**space.dimension + _MINIMA) * space.unknowns * len(lattice.nodes)
    return int((np.cumsum(_GROUPS) - _GROUPS < modes).sum())


@search()
def _search(path: LoadPath, at: Array, minima: Array) -> tuple[Array, Array]:
    return _nearest_modes(path.tangent(at), minima)


def near_roots(
    path: LoadPath, long_waves: LongWaveSearch, zone: ZoneSearch, cell: Lattice
) -> list[Roots]:
    """The loads of the modes next to the critical one, which are infinite where there is none.

    They are as many as the `cell` has, whether or not the path's lattice is padded.
    """
    lattice = path.lattice
    xp = namespace(path)
    at = xp.minimum(xp.minimum(zone.root, long_waves.macro), path.search_limit(long_waves.end))
    loads, weights = _search(path, at, zone.eta)
    found = [selected(Roots(loads, at, weights, _weighted_energy), slice(_groups_of(cell)))]
    if lattice.has_hinges:
        found.append(path.rod_buckling_loads(at, min(_RODS, len(lattice.axial))))
    exists = may_buckle(lattice)
    return [
        dataclasses.replace(roots, loads=xp.where(exists, roots.loads, np.inf)) for roots in found
    ]
