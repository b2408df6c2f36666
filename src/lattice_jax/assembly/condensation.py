"""The static Bloch matrix at one load, condensed onto the nodes on the cell's border.

The interior nodes do not depend on the wave vector, so their Schur complement is taken once, in
real arithmetic (Guyan 1965). What remains is a short Fourier series of small matrices, in the
phases of the `compact_cut`.

As in `bloch`, the last unknowns are a translation of the whole cell, and the others are relative to
it.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from lattice_jax.assembly.bloch import phase_less_one, phase_parts
from lattice_jax.assembly.matrices import scatter
from lattice_jax.model.graph import Cut, compact_cut, unimodular_inverse
from lattice_jax.model.lattice import Topology
from lattice_jax.model.unknowns import SPACES
from lattice_jax.runtime.arguments import Numbers
from lattice_jax.runtime.pytrees import pytree, static
from lattice_jax.solvers.inertia import inertia
from lattice_jax.solvers.linear import static_condensation


@pytree
class Layout:
    """The numbering of one cell that is cut free from its neighbours.

    Its interior nodes come first. The sites follow, which are the images of border nodes that its
    members reach.

    Attributes:
        interior: The number of interior unknowns.
        ends: The free cell's unknowns [member, end unknown] at the ends of each member.
        site_cell: The cell [site unknown, axis] in which each site lies.
        spread: The matrix [site unknown, reduced unknown] that copies border motions to the sites.
        offsets: The differences [offset, axis] between the sites' cells, one of each ± pair.
        masks: Which pairs of site unknowns have each offset. A first mask of all ones precedes
            them.
        to_phase: The matrix, applied on the right, from `eta` to the phases of the compact cut.
        to_eta: Its inverse.
    """

    interior: int = static()
    ends: np.ndarray
    site_cell: np.ndarray
    spread: np.ndarray
    offsets: np.ndarray
    masks: np.ndarray
    to_phase: np.ndarray
    to_eta: np.ndarray


def cell_layout(topology: Topology) -> Layout:
    return _cell_layout(topology) if isinstance(topology, Topology) else topology.layout


@lru_cache(maxsize=256)
def _cell_layout(topology: Topology) -> Layout:
    return layout_of(topology.links, compact_cut(topology))


def to_eta(topology: Topology, phase: Numbers) -> Array:
    """The wave vector `eta` for phases of the compact cut."""
    return phase @ cell_layout(topology).to_eta


def to_phase(topology: Topology, eta: Array) -> Array:
    return eta @ cell_layout(topology).to_phase


def masks_for(site_cell: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    masks = (site_cell[None] - site_cell[:, None] == offsets[:, None, None]).all(axis=-1)
    return np.concatenate([np.ones_like(masks[:1]), masks])


def layout_of(links: np.ndarray, cut: Cut) -> Layout:
    border = cut.border.tolist()
    ends = []
    space = SPACES[cut.cell.shape[1]]
    home = (0,) * space.dimension
    for (start, end), cell in zip(links[:, :2].tolist(), cut.cell.tolist(), strict=True):
        back = [-c for c in cell]
        ends += [(start, *home), (end, *cell)] if end in border else [(start, *back), (end, *home)]
    inner = sorted({site for site in ends if site[0] not in border})
    sites = sorted({site for site in ends if site[0] in border})
    number = {site: index for index, site in enumerate(inner + sites)}
    size = space.unknowns * len(border)
    translation = space.rigid_translation(len(border))
    relative = np.hstack([np.eye(size)[:, space.dimension :], translation])
    owners = space.unknowns_of(np.array([border.index(site[0]) for site in sites])).ravel()
    site_cell = np.repeat(np.array(sites)[:, 1:], space.unknowns, axis=0)
    cells = np.unique(site_cell, axis=0)
    differences = cells[None] - cells[:, None]
    offsets = np.array(
        [d for d in np.unique(differences.reshape(-1, space.dimension), axis=0) if tuple(d) > home]
    )
    return Layout(
        interior=space.unknowns * len(inner),
        ends=space.unknowns_of(np.array([number[site] for site in ends])).reshape(
            -1, 2 * space.unknowns
        ),
        site_cell=site_cell,
        spread=relative[owners],
        offsets=offsets,
        masks=masks_for(site_cell, offsets),
        to_phase=cut.reduction.T.astype(float),
        to_eta=unimodular_inverse(cut.reduction).T.astype(float),
    )


class Condensed(NamedTuple):
    """K*(phase) = constant + Σ even (cos - 1) + i odd sin, over the offsets.

    The leading axis holds the matrix and its derivative by the load.
    """

    constant: Array  # [2, m, m]
    even: Array  # [2, offset, m, m]
    odd: Array  # [2, offset, m, m]
    relaxed: Array  # [free cell's unknown, site unknown]


def free_cell(topology: Topology, matrices: Array) -> Array:
    layout = cell_layout(topology)
    return scatter(matrices, layout.ends, layout.interior + len(layout.spread))


def fourier_terms(
    layout: Layout, on_sites: Array, is_static: Numbers | bool = True
) -> tuple[Array, Array, Array]:
    """The `constant`, `even` and `odd` terms of `Condensed`, from a matrix on the sites.

    A static matrix has no stiffness against translation, so its rounding there is set to zero.
    """
    terms = layout.spread.T @ jnp.where(layout.masks, on_sites[:, None], 0.0) @ layout.spread
    size = layout.spread.shape[1]
    strained = np.arange(size) < size - layout.offsets.shape[1]
    is_kept = np.outer(strained, strained) | ~np.reshape(is_static, (-1, 1, 1))
    forward = terms[:, 1:]
    backward = terms[:, 1:].swapaxes(-1, -2)
    return jnp.where(is_kept, terms[:, 0], 0.0), forward + backward, forward - backward


def condense(topology: Topology, matrices: Array) -> Condensed:
    """Condense the member `matrices`, whose first axis holds a stiffness and its slope by load."""
    layout = cell_layout(topology)
    free = free_cell(topology, matrices)
    relaxed = static_condensation(free[0], layout.interior)
    return Condensed(*fourier_terms(layout, relaxed.T @ free @ relaxed), relaxed)


def mixed_inertia(layout: Layout, terms: Any, weights: Array, phase: Array) -> tuple[Array, Array]:
    """`inertia` of the sum of several matrices' Fourier `terms` times `weights` [batch, matrix]."""
    less_one, sin = (part * weights.T[:, None] for part in phase_parts(layout.offsets, phase))
    constant = jnp.tensordot(terms[0], jnp.broadcast_to(weights.T, sin[:, 0].shape), (0, 0))
    real, imaginary = (
        jnp.einsum("koij,kob->ijb", *x) for x in zip(terms[1:3], (less_one, sin), strict=True)
    )
    return inertia(constant + real, imaginary)


def condensed_matrices(topology: Topology, cell: Condensed, phase: Array) -> Array:
    """The condensed matrix and its slope by the load, with their derivatives by the phases.

    The result is [2, derivative, m, m]. Its second axis holds the value, the first derivatives, and
    the upper triangle of the second derivatives.
    """
    first = cell_layout(topology).offsets.T.astype(float)
    less_one, sin = phase_parts(cell_layout(topology).offsets, phase)
    rows, columns = np.triu_indices(len(first))
    cos = 1 + less_one
    second = first[rows] * first[columns]
    even = jnp.concatenate([less_one[None], -sin * first, -cos * second])
    odd = jnp.concatenate([sin[None], cos * first, -sin * second])
    real = jnp.einsum("do,koij->kdij", even, cell.even).at[:, 0].add(cell.constant)
    return real + 1j * jnp.einsum("do,koij->kdij", odd, cell.odd)


def condensed_motions(topology: Topology, cell: Condensed, vector: Array, phase: Array) -> Array:
    """The members' end motions [member, end unknown] for a vector of reduced unknowns."""
    layout = cell_layout(topology)
    on_sites = (layout.spread @ vector) * (1 + phase_less_one(layout.site_cell, phase))
    return (cell.relaxed @ on_sites)[layout.ends]
