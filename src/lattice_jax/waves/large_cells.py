"""The lowest bands of a large cell, from its border and a few modes of its interior.

This is component mode synthesis (Craig and Bampton 1968), as Krattiger and Hussein (2014) apply it
to Bloch waves, but with the remaining modes condensed exactly.

The interior does not depend on the wave vector. Its lowest modes are tied by stiff springs to
unknowns of their own. It then has no resonance near the bands, so its condensed matrix is a short
Chebyshev series in z = ω². Each wave vector takes a linear eigenproblem, Rayleigh-Ritz steps on the
whole series, and one Wittrick-Williams count to prove that no root was missed.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lattice_jax.assembly.bloch import phase_less_one, phase_parts
from lattice_jax.assembly.condensation import (
    Layout,
    cell_layout,
    fourier_terms,
    free_cell,
    masks_for,
    mixed_inertia,
)
from lattice_jax.elements.members import Members
from lattice_jax.elements.polynomials import values_at
from lattice_jax.model.lattice import Topology
from lattice_jax.runtime.chunks import each_row, map_chunks, matrix_bytes
from lattice_jax.runtime.lapack import cholesky, solve_lower
from lattice_jax.runtime.loops import iterate
from lattice_jax.runtime.products import product
from lattice_jax.solvers.eigenproblems import generalized_eigh
from lattice_jax.solvers.inertia import batch_width

_TERMS = 14
_NODES = -np.cos((np.arange(_TERMS) + 0.5) * np.pi / _TERMS)
_FIT = np.linalg.inv(values_at(_NODES, _TERMS))
_TAIL = 1e-9  # The series has converged if its last term is below this share of its first.
_TIE = 30.0  # The springs are this many times as stiff as the highest mode that they hold.
_GUARDS = 3  # This many more Ritz vectors are kept than there are bands.
# The iteration stops at this relative change, since the next would be a thousand times smaller.
_LAST_STEP = 1e-8
_MOST_STEPS = 12
_UNSTABLE = -0.01  # The series still holds this far below zero, as a share of its range.
# The count is taken this far below the last root, and a root this near to that point may fall on
# either side of it.
_BELOW, _SAME = 1e-7, 1e-9
_RIGID = 1e-12  # At eta = 0, a root below this share of the range is a rigid translation.


def _kept_modes(count: int) -> int:
    return 3 * count + 2


def is_large(topology: Topology, count: int) -> bool:
    return cell_layout(topology).interior >= 2 * _kept_modes(max(count, 6))


class Reduced(NamedTuple):
    """The matrix on the modes and the sites is static + z Σ T_k(2 z - 1) series[k]."""

    unit: Array  # The unit of z, which is a bound above the bands.
    layout: Layout
    series: Array  # [site · k, site]
    terms: tuple[
        Array, Array, Array
    ]  # The Fourier terms of the static matrix, and then those of the series.
    is_valid: Array


def reduce_cell(members: Members, count: int) -> Reduced:
    space = members.topology.space
    topology = members.topology
    kept = _kept_modes(count)
    layout = cell_layout(topology)
    zero = jnp.zeros(())
    inner = layout.interior
    stiffness, mass = free_cell(
        topology, jnp.stack(jax.jvp(members.matrices, (zero,), (-jnp.ones(()),)))
    )[:, :inner, :inner]
    inverse_omega2, modes = generalized_eigh(mass, stiffness)
    # This is a bound above the bands, since holding the border raises every frequency, and so does
    # the use of static shape functions.
    unit = 1 / inverse_omega2[-count]
    spring = jnp.sqrt(_TIE / inverse_omega2[-kept])
    held = mass @ modes[:, -kept:] / jnp.sqrt(inverse_omega2[-kept:])
    ties = spring * held
    diagonal = jnp.pad(jnp.full(kept, spring**2), (0, len(layout.spread)))

    def condensed(z: Array) -> Array:
        free = free_cell(topology, members.matrices(unit * z))
        lower = cholesky(free[:inner, :inner] + ties @ ties.T)
        passed = solve_lower(lower, jnp.hstack([spring * ties, free[:inner, inner:]]))
        return jnp.pad(free[inner:, inner:], (kept, 0)) + jnp.diag(diagonal) - passed.T @ passed

    places = (1 + _NODES) / 2
    samples = lax.map(condensed, np.append(0.0, places))
    series = jnp.tensordot(_FIT / places, samples[1:] - samples[0], 1)
    # The modes' unknowns are relative to the cell's translation, like all others.
    carried = -held.T @ space.rigid_translation(inner // space.unknowns)
    spread = jax.scipy.linalg.block_diag(np.eye(kept), layout.spread)
    site_cell = np.pad(layout.site_cell, [(kept, 0), (0, 0)])
    layout = dataclasses.replace(
        layout,
        site_cell=site_cell,
        spread=spread.at[:kept, -carried.shape[1] :].set(carried),
        masks=masks_for(site_cell, layout.offsets),
    )
    terms = fourier_terms(layout, jnp.vstack([samples[:1], series]), np.arange(1 + _TERMS) == 0)
    scale = jnp.sqrt(jnp.abs(jnp.diag(series[0])))
    is_valid = (jnp.abs(series[-1]) <= _TAIL * jnp.outer(scale, scale)).all()
    is_valid &= members.count_terms(unit)(unit[None]).clamped[0] == 0
    return Reduced(unit, layout, series.swapaxes(0, 1).reshape(-1, len(scale)), terms, is_valid)


def _chebyshev(z: Array) -> tuple[Array, Array]:
    """T_k(2 z - 1) as [k, z], and their divided differences by z as [k, z, z]."""
    x = 2 * z - 1
    values = [jnp.ones_like(z)]
    slopes = [jnp.zeros((len(z), len(z)))]
    values = [*values, x]
    slopes = [*slopes, slopes[0] + 2]
    for _ in range(_TERMS - 2):
        slopes.append(4 * values[-1][:, None] + 2 * x * slopes[-1] - slopes[-2])
        values.append(2 * x * values[-1] - values[-2])
    return jnp.stack(values), jnp.stack(slopes)


class _Ritz(NamedTuple):
    vectors: Array
    z: Array  # The Ritz value of each vector, at which it is continued into the interior.
    found: Array  # The Rayleigh quotients of the wanted bands.
    converged: Array


def _lowest(cell: Reduced, linear: Any, count: int, phase: Array) -> tuple[Array, Array]:
    """The values z of the lowest bands at one wave vector, and whether they have converged."""
    layout = cell.layout
    size = count + _GUARDS
    less_one, sin = (part[:, None, None] for part in phase_parts(layout.offsets, phase))
    static, mass = lax.complex(linear[0] + (linear[1] * less_one).sum(1), (linear[2] * sin).sum(1))
    inverse_omega2, basis = generalized_eigh(mass, static + mass)
    inverse_omega2 = inverse_omega2[::-1]
    basis = basis[:, ::-1]
    rest = basis[:, size:]
    factor = 1 + phase_less_one(layout.site_cell, phase)[:, None]

    def step(now: _Ritz) -> _Ritz:
        vectors, z, before, _ = now
        # This is a Rayleigh-Ritz step in which each vector is continued into the interior at its
        # own z.
        values, slopes = _chebyshev(z)
        on_sites = factor * product(layout.spread, vectors)
        pushes = product(cell.series, on_sites).reshape(len(factor), -1)
        forces = product(static, vectors)
        work = product(on_sites.conj().T, pushes).reshape(size, _TERMS, size).swapaxes(0, 1)
        spread = (work * slopes).sum(axis=0)
        stiffness = product(vectors.conj().T, forces) - jnp.outer(z, z) * spread
        inertia = -(work * values[:, :, None]).sum(axis=0) - spread * z
        found = jnp.sort((jnp.diag(stiffness).real / jnp.diag(inertia).real)[:count])
        found = jnp.where((phase == 0).all() & (jnp.abs(found) < _RIGID), 0.0, found)
        shares, mix = generalized_eigh(inertia, stiffness + inertia)
        z = jnp.clip(1 / shares[::-1] - 1, _UNSTABLE, 1.0)
        mix = mix[:, ::-1]
        pushed = product(pushes, (_chebyshev(z)[0][:, None] * mix).reshape(-1, size))
        excess = product(forces, mix) + z * product(layout.spread.T, factor.conj() * pushed)
        excess = product(rest.conj().T, excess) / (1 - jnp.outer(inverse_omega2[size:], 1 + z))
        vectors = product(vectors, mix) - product(rest, excess)
        return _Ritz(vectors, z, found, (abs(found - before) <= _LAST_STEP * abs(found)).all())

    z = jnp.clip(1 / inverse_omega2[:size] - 1, _UNSTABLE, 1.0)
    start = _Ritz(basis[:, :size], z, jnp.full(count, jnp.inf, float), jnp.array(False))
    last = iterate(step, start, lambda now: ~now.converged, _MOST_STEPS)
    return last.found, last.converged


def lowest_eigenvalues(cell: Reduced, count: int, eta: Array) -> tuple[Array, Array]:
    """ω² [batch, band] at wrapped `eta`, and which of the rows are proved."""
    phase = eta @ cell.layout.to_phase
    # The rows pick the static matrix, and the mass at a frequency within the range.
    mix = np.zeros((2, 1 + _TERMS))
    mix[0, 0] = 1
    mix[1, 1:] = -values_at(np.array(-0.5), _TERMS)
    linear = [jnp.tensordot(mix, terms, 1) for terms in cell.terms]

    def count_below(z: Array, phase: Array) -> Array:
        weights = jnp.vstack([jnp.ones_like(z), z * values_at(2 * z - 1, _TERMS).T])
        return mixed_inertia(cell.layout, cell.terms, weights.T, phase)[0]

    def search() -> tuple[Array, Array]:
        needs = _TERMS * matrix_bytes(len(cell.layout.spread))
        z, has_converged = each_row(lambda one: _lowest(cell, linear, count, one), phase, needs)
        # Ritz values lie above the true ones, so no fewer roots can be there than were found.
        trial = z[:, -1] * (1 - _BELOW)
        below = map_chunks(count_below, (trial, phase), batch_width(cell.layout.spread.shape[1]))
        is_complete = below <= (z < trial[:, None] * (1 + _SAME)).sum(axis=1)
        return z, has_converged & is_complete & (z[:, 0] > _UNSTABLE) & (trial > 0) & (trial < 1)

    nothing = jnp.zeros((len(eta), count)), jnp.zeros(len(eta), bool)
    z, is_proved = lax.cond(cell.is_valid, search, lambda: nothing)
    return z * cell.unit, is_proved
