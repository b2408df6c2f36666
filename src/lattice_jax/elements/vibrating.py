"""Small vibrations of bent rods, as `Members`.

Inertia is lumped at the Gauss points. Let W be the static shape functions there, F the flexibility
between clamped ends, and M the masses. The rod's dynamic stiffness is then K - ω² Wᵀ (M⁻¹ - ω² F)⁻¹
W. In the basis of the rod's clamped modes that inverse is diagonal, so the modes below a frequency
can be counted directly.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lattice_jax.elements import cosserat
from lattice_jax.elements.deformed import DeformedMembers, energy_units, rod_measures
from lattice_jax.elements.exact_rod import LIGHTEST
from lattice_jax.elements.members import GOLDEN, CountTerms, dense_count_terms
from lattice_jax.elements.polynomials import coordinate, gauss, hierarchy, lengths_at, values_at
from lattice_jax.model.axes import rod_axes
from lattice_jax.model.lattice import Topology, rod_lengths
from lattice_jax.model.transform import subdivide
from lattice_jax.model.unknowns import SPACES
from lattice_jax.runtime.lapack import eigh
from lattice_jax.runtime.pytrees import pytree, static, take
from lattice_jax.solvers.eigenproblems import load_from_inverse
from lattice_jax.solvers.elimination import eliminate_inner
from lattice_jax.solvers.implicit import stationary
from lattice_jax.solvers.status import Status, fail_unless

_LEAST_DEGREE, _MOST_DEGREE = 24, 128
_NEARBY = 0.5  # A clamped mode must be well resolved once ω² reaches this share of its own.
# A mode is well resolved if its two highest terms hold less than this share of it. Frequencies then
# have about six digits.
_TAIL = 2e-3


def degree_for(bands: int, rods: int) -> int:
    """The degree for this many bands: two terms a half wave, if one rod takes twice its share."""
    half_waves = min(bands, 4 + 2 * bands // rods)
    return int(np.clip(8 * -(-(12 + 2 * half_waves) // 8), _LEAST_DEGREE, _MOST_DEGREE))


class _Inertia(NamedTuple):
    """W, F and M. A sample is a displacement or rotation at a Gauss point, in the rod's axes."""

    shapes: Array  # [rod, sample, end unknown].
    flexibility: Array
    masses: Array


class _Modes(NamedTuple):
    shapes: Array  # These are W and M again, held constant in derivatives.
    masses: Array
    inverse_omega2: Array  # [rod, mode]: 1 / ω²
    excitation: Array  # [rod, mode, end unknown].
    response: Array  # [rod, sample, mode]


def _piece(
    degree: int, rod: cosserat.Rod, unknowns: Array, span: Array, length: Array
) -> tuple[Array, Array, Array, Array]:
    """The stiffness K, the shapes W and the flexibility F of the part `span` of a rod.

    The fourth result is the length that each Gauss point stands for.
    """
    space = SPACES[len(rod.compliance)]
    layout = cosserat.fields(space.dimension, degree, True)
    nodes, weights, _ = gauss(degree + 1)
    low, high = coordinate(span, rod.grading)
    xi = low + (high - low) * (1 + nodes) / 2
    psi, rate, force = cosserat.split_fields(rod, cosserat.values_along(rod, unknowns, xi))
    lengths = lengths_at(xi, rod.grading, weights, span[1] - span[0])
    values = jnp.concatenate([psi, rate * (high - low) / 2, force], axis=1)
    eliminated = eliminate_inner(
        cosserat.second_variation(rod, values, lengths, layout)[None], layout.inner
    )
    matrix = eliminated.matrix[0]
    at = values_at(nodes, degree + 1)
    # The higher terms of the force are conjugate to the bubbles of the centre line.
    bubbles = np.kron(at @ hierarchy(degree)[2], np.eye(space.dimension)).reshape(
        len(at), space.dimension, -1
    )
    moved = length * np.pad(bubbles, [(0, 0), (0, 0), (layout.ends.stop, 0)])
    turns = jnp.asarray(np.tensordot(at, layout.series[:, : space.rotations], 1))
    turned = jax.vmap(jax.vmap(cosserat.spin, (None, 1), 1))(psi, turns)
    samples = jnp.concatenate([moved, turned], axis=1).reshape(-1, len(matrix))
    inside = samples.at[:, layout.ends].set(0.0)
    pushed = -inside @ matrix
    shapes = samples[:, layout.ends] + pushed[:, layout.ends]
    return matrix[layout.ends, layout.ends], shapes, pushed @ inside.T, length * lengths * weights


def _clamped_modes(inertia: _Inertia) -> _Modes:
    root = jnp.sqrt(inertia.masses)[:, :, None]
    weighted = inertia.flexibility * root.swapaxes(1, 2)
    inverse_omega2, vectors = jax.vmap(eigh)(root * weighted)
    excitation = vectors.swapaxes(1, 2) @ (root * inertia.shapes)
    return _Modes(inertia.shapes, inertia.masses, inverse_omega2, excitation, weighted @ vectors)


def _pieces(rods: int, is_split: bool) -> tuple[np.ndarray, np.ndarray]:
    """Each piece's rod, and the shares of it at which the piece starts and ends."""
    spans = [(0, GOLDEN), (GOLDEN, 1)] if is_split else [(0, 1)]
    return np.tile(np.arange(rods), len(spans)), np.repeat(np.array(spans, float), rods, axis=0)


@partial(jax.jit, static_argnums=(1, 2))
def vibrating(deformed: DeformedMembers, degree: int, is_split: bool = False) -> "VibratingMembers":
    space = deformed.lattice.space
    lattice = deformed.lattice
    parent, spans = _pieces(len(lattice.axial), is_split)
    states, lengths, unit, measures, axes, mass, rotary = take(
        (
            deformed.own_states(),
            rod_lengths(lattice),
            energy_units(lattice)[:, None, None],
            rod_measures(lattice),
            rod_axes(lattice),
            lattice.mass,
            lattice.rotary,
        ),
        parent,
    )
    stiffness, shapes, flexibility, stands_for = jax.vmap(partial(_piece, degree))(
        *states, jnp.asarray(spans), lengths
    )
    linear = values_at(gauss(degree + 1)[0], degree + 1) @ hierarchy(degree)[0]
    carried = linear[:, None, :, None] * axes.at[:, space.dimension :].set(0.0)[:, None, :, None]
    turning = [rotary]
    if lattice.rotary_depth is not None:
        # As in `SpaceMembers`, the spin of a rod between ball joints has no inertia, and is held.
        polar = rotary + lattice.rotary_depth[parent]
        if lattice.has_hinges:
            polar = jnp.zeros_like(polar)
        turning = [polar, lattice.rotary_depth[parent], rotary]
        if lattice.has_hinges:
            stiffness = stiffness.at[:, space.dimension, space.dimension].add(1.0)
    densities = jnp.stack([mass] * space.dimension + turning, axis=1)
    inertia = _Inertia(
        shapes @ measures + carried.reshape(len(parent), -1, 2 * space.unknowns),
        flexibility / unit,
        (stands_for[:, :, None] * densities[:, None]).reshape(len(parent), -1),
    )
    matrices = measures.swapaxes(1, 2) @ (unit * stiffness) @ measures
    matrices = jnp.concatenate([matrices, deformed.spring_matrices()])
    topology = subdivide(lattice, at=GOLDEN).topology if is_split else lattice.topology
    modes = stationary(_clamped_modes, inertia)
    return VibratingMembers(deformed, matrices, inertia, modes, topology, degree)


@pytree
class VibratingMembers:
    deformed: DeformedMembers
    stiffness: Array  # The static tangent stiffness.
    inertia: _Inertia
    modes: _Modes
    topology: Topology = static()
    degree: int = static()

    def _with_springs(self, of_rods: Array) -> Array:
        return jnp.pad(of_rods, [(0, len(self.topology.springs))] + [(0, 0)] * (of_rods.ndim - 1))

    def _motion(self, omega2: Array, ends: Array) -> Array:
        """The motion [rod, sample, case] for the `ends` [rod, end unknown, case]."""
        modes = self.modes
        gain = (omega2 / (1 - omega2 * modes.inverse_omega2))[:, :, None]
        return modes.shapes @ ends + modes.response @ (gain * (modes.excitation @ ends))

    def _dynamic(self, omega2: Array, ends: Array, adjoint: Callable[[Array], Array]) -> Array:
        """The part of the dynamic stiffness that inertia adds.

        It is written in a form that is stationary in the motion and the momentum, so the clamped
        modes need not be differentiated.
        """
        motion = self._motion(omega2, ends)
        shapes, flexibility, masses = self.inertia
        momentum = self.modes.masses[:, :, None] * motion
        misfit = adjoint(momentum) @ (shapes @ ends - motion + omega2 / 2 * flexibility @ momentum)
        kinetic = adjoint(motion) @ (masses[:, :, None] * motion)
        return -omega2 * (misfit + adjoint(misfit) + kinetic)

    def _added(self, omega2: Array) -> Array:
        each = jnp.tile(jnp.eye(2 * self.topology.space.unknowns), (len(self.topology.rods), 1, 1))
        return self._with_springs(self._dynamic(omega2, each, lambda x: x.swapaxes(1, 2)))

    def matrices(self, omega2: Array | None = None, *, periodic: bool = False) -> Array:
        return self.stiffness if omega2 is None else self.stiffness + self._added(omega2)

    def inertia_forces(self, omega2: Array) -> Array:
        return self._added(omega2) @ self.topology.space.rigid_translation(2)

    def energy(self, ends: Array, omega2: Array | None = None, translation: Any = 0.0) -> Array:
        total = (ends.conj()[:, :, None] * self.stiffness * ends[:, None]).real.sum()
        if omega2 is None:
            return total
        whole = ends[: len(self.topology.rods)] + (
            self.topology.space.rigid_translation(2) * translation
        ).sum(axis=1)
        added = self._dynamic(omega2, whole[:, :, None], lambda x: x.conj().swapaxes(1, 2))
        return total + added.real.sum()

    def eigenvalue_bounds(self, count: int) -> tuple[Array, Array]:
        lattice = self.deformed.lattice
        forces = self.deformed.section_forces()
        # The straight rod's bound, doubled again, with shear counted as compression.
        push = (jnp.maximum(-forces[..., 0], 0) + jnp.abs(forces[..., 1:]).sum(axis=-1)).max(axis=1)
        mass = jnp.where(lattice.mass > 0, lattice.mass, LIGHTEST)
        unit = lattice.bending / (mass * rod_lengths(lattice) ** 4)
        inverse_omega2 = jnp.sort(self.modes.inverse_omega2.ravel())
        highest = load_from_inverse(inverse_omega2[-min(count, len(inverse_omega2) // 2)])
        least = self.deformed.own_states()[0].bending.min(axis=1)
        return -4 * (unit * push * (push / least + 12)).max(), highest

    def count_terms(self, *extremes: Array) -> Callable[[Array], CountTerms]:
        space = self.topology.space
        excitation = self.modes.excitation
        size = 2 * space.unknowns
        rows, columns = np.triu_indices(size)
        place = np.zeros((size, size), int)
        place[rows, columns] = place[columns, rows] = np.arange(len(rows))
        carried = excitation[..., None] * (excitation @ space.rigid_translation(2))[:, :, None]
        pairs = excitation[..., rows] * excitation[..., columns]
        products = jnp.dstack([pairs, carried.reshape(*carried.shape[:2], -1)])

        def at(omega2: Array) -> CountTerms:
            room = 1 - self.modes.inverse_omega2[:, :, None] * omega2
            added = self._with_springs(products.swapaxes(1, 2) @ (-omega2 / room))
            return dense_count_terms(
                self.stiffness[..., None] + added[:, place],
                added[:, len(rows) :].reshape(len(added), size, space.dimension, -1),
                room.prod(axis=1),
                (room < 0).sum(axis=(0, 1), dtype=float),
            )

        return at

    def _series(self, samples: Array) -> Array:
        """The Chebyshev series [rod, term, axis, case] of the centre lines' motion."""
        space = self.topology.space
        moved = samples.reshape(len(samples), self.degree + 1, space.unknowns, -1)[
            :, :, : space.dimension
        ]
        return jnp.einsum("tg,rgac->rtac", gauss(self.degree + 1)[2], moved)

    def resolution(self, omega2: Array) -> Array:
        power = (self._series(self.modes.response) ** 2).sum(axis=2)
        is_rough = power[:, -2:].sum(axis=1) > _TAIL**2 * power.sum(axis=1)
        is_near = omega2 * self.modes.inverse_omega2 > _NEARBY
        return fail_unless(~(is_rough & is_near).any(), Status.UNRESOLVED)

    def split(self) -> "VibratingMembers":
        return vibrating(self.deformed, self.degree, True)

    def along(self, omega2: Array, ends: Array, rod: np.ndarray, share: np.ndarray) -> Array:
        space = self.topology.space
        count = len(self.topology.rods)
        lattice = self.deformed.lattice
        parent, spans = take(_pieces(len(lattice.axial), count > len(lattice.axial)), rod)
        cases = jnp.moveaxis(ends.reshape(-1, *ends.shape[-2:]), 0, -1)[:count]
        series = self._series(self._motion(omega2, cases))
        first, last = np.moveaxis(spans, -1, 0)
        low, xi, high = (
            coordinate(x, self.deformed.grading[parent])
            for x in (first, first + share * (last - first), last)
        )
        terms = values_at(2 * (xi - low) / (high - low) - 1, self.degree + 1)
        axes = rod_axes(lattice)[parent, : space.dimension, : space.dimension]
        moved = jnp.einsum("...t,...tac,...ai->c...i", terms, series[rod], axes)
        return moved.reshape(*ends.shape[:-2], *rod.shape, space.dimension)
