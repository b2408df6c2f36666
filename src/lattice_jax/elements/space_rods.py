"""Straight, preloaded rods in space, each modelled as two exact plane rods.

The first carries the stretching, and the bending across the thickness. The second carries the
bending across the depth, and its axial equation stands for the torsion, which has the same form.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lattice_jax.elements.exact_rod import (
    Rods,
    Stiffness,
    clamped_count,
    doublings_needed,
    dynamic_stiffness,
    eigenvalue_bounds,
    static_stiffness,
)
from lattice_jax.elements.members import GOLDEN, CountTerms, count_terms_of
from lattice_jax.elements.straight import fibre_compliance, paired, rods_of, shape_matrix
from lattice_jax.model.axes import PLANE_RODS, rod_axes
from lattice_jax.model.lattice import Lattice, Topology, member_vectors
from lattice_jax.model.transform import subdivide
from lattice_jax.model.unknowns import SPACE
from lattice_jax.runtime.arguments import Numbers, Numeric
from lattice_jax.runtime.pytrees import pytree, static, take
from lattice_jax.solvers.inertia import ZERO
from lattice_jax.solvers.status import CONVERGED

_WHOLE = SPACE.rigid_translation(2)


@pytree
class SpaceMembers:
    """The `Members` of a frozen space lattice. Their coefficients are [rod, plane, batch]."""

    lattice: Lattice
    load: Numeric
    past_clamped: bool = static(default=True)

    @property
    def topology(self) -> Topology:
        return self.lattice.topology

    def _rods(self, load: Numeric) -> Rods:
        lattice = self.lattice
        first = rods_of(self.lattice, load, lambda numbers: numbers[:, None])
        # A rod between ball joints can spin about its axis. That is no mode of the lattice, so the
        # spin is given no inertia.
        polar = lattice.rotary + lattice.rotary_depth
        if lattice.has_hinges:
            polar = jnp.zeros_like(polar)
        in_planes = {
            "axial": lattice.torsion,
            "bending": lattice.bending_depth,
            "rotary": lattice.rotary_depth,
            "axial_mass": polar,
        }
        second = first._replace(**{name: numbers[:, None] for name, numbers in in_planes.items()})
        if lattice.in_joint is not None:
            # The work of the axial stress in a solid softens this bending too, as in `rods_of`. In
            # torsion it is the term of Wagner (1929).
            strain = first.force * fibre_compliance(lattice)[:, None]
            second = second._replace(
                axial=second.axial + 2 * strain * second.bending,
                bending=(1 + strain) * second.bending,
            )
        return jax.tree.map(
            lambda *x: jnp.stack(x, 1), first._replace(axial_mass=first.mass), second
        )

    def _planes(self) -> Array:
        """[rod, plane, 3, 6]: from a node's unknowns to each plane rod's."""
        return (PLANE_RODS[..., None] * rod_axes(self.lattice)[:, None, None]).sum(axis=3)

    def _measures(self) -> Stiffness:
        """The two rows [rod, plane, 12] that each coefficient multiplies."""
        rows = jnp.moveaxis(self._planes(), 2, 0)
        return paired(*(jnp.concatenate([sign * row, row], -1) for row in rows for sign in (1, -1)))

    def _springs(self) -> Array:
        vectors = member_vectors(self.lattice)[len(self.lattice.axial) :]
        return vectors @ SPACE.gap / jnp.sqrt((vectors**2).sum(axis=1, keepdims=True))

    def _stiffness(self, omega2: Array | None) -> Stiffness:
        if omega2 is None:
            return static_stiffness(self._rods(self.load), past_clamped=self.past_clamped)[0]
        return dynamic_stiffness(self._rods(self.load), omega2)[0]

    def _entries(self, k: Stiffness, rows: Numbers | slice, columns: Numbers | slice) -> Array:
        """The entries [member, ..., batch] of the matrices that `rows` and `columns` index.

        Three further columns hold the forces under a rigid translation.
        """
        # The rod's spin is held inside the rod, so that its ball joints transmit no torque.
        if self.lattice.has_hinges:
            k = k._replace(drift=k.drift + k.stretch * np.array([[0.0], [1.0]]))
        dyads, carried, terms = [], [], []
        for coefficient, (a, b) in zip(k, self._measures(), strict=True):
            if coefficient is not ZERO:
                both = [(a, b)] if a is b else [(a, b), (b, a)]
                dyads.append(sum(x[..., None] * y[..., None, :] for x, y in both))
                carried.append(sum(x[..., None] * (y @ _WHOLE)[..., None, :] for x, y in both))
                terms.append(coefficient)
        table = jnp.concatenate([jnp.concatenate(dyads, 1), jnp.concatenate(carried, 1)], -1)
        coefficients = jnp.concatenate(jnp.broadcast_arrays(*terms), 1)
        rods = jnp.einsum("rc...,rcb->r...b", table[:, :, rows, columns], coefficients)
        along = self._springs()
        springs = self.lattice.spring_stiffness[:, None, None] * along[..., None] * along[:, None]
        springs = jnp.pad(springs, [(0, 0), (0, 0), (0, 3)])[:, rows, columns, None]
        return jnp.concatenate([rods, springs * jnp.ones(rods.shape[-1])])

    def _count_terms(self, k: Stiffness, axes: int, poles: Array, clamped: Any) -> CountTerms:
        """A long batch spends most of its time on these entries, so it takes only one triangle."""
        rows, columns = np.triu_indices(12, m=12 + axes)
        place = np.zeros((15, 15), int)
        place[rows, columns] = place[columns, rows] = np.arange(len(rows))
        found = self._entries(k, rows, columns)
        return count_terms_of(
            lambda which, i, j: found[which, place[i, j]], 6, axes, poles.prod(axis=1), clamped
        )

    def matrices(self, omega2: Array | None = None, *, periodic: bool = False) -> Array:
        k = self._stiffness(omega2)
        # A rod from a node to its own image has no single curvature; see `StraightMembers`.
        if periodic and not self.lattice.has_hinges:
            rods = len(self.lattice.axial)
            is_loop = (self.topology.start == self.topology.end)[:rods, None, None]
            k = k._replace(single_curvature=jnp.where(is_loop, 0.0, k.single_curvature))
        return self._entries(k, slice(None), slice(12))[..., 0]

    def inertia_forces(self, omega2: Array) -> Array:
        return self._entries(self._stiffness(omega2), slice(None), slice(12, None))[..., 0]

    def energy(self, ends: Array, omega2: Array | None = None, translation: Numeric = 0.0) -> Array:
        rods = len(self.lattice.axial)
        whole = (_WHOLE * translation).sum(axis=1)

        def measured(row: Array) -> Array:
            return (row * ends[:rods, None]).sum(axis=-1) + (row * whole).sum(axis=-1)

        stretch = (self._springs() * ends[rods:]).sum(axis=1)
        total = (self.lattice.spring_stiffness * (stretch.conj() * stretch).real).sum()
        for c, (a, b) in zip(self._stiffness(omega2), self._measures(), strict=True):
            if c is not ZERO:
                work = (c[..., 0] * (measured(a).conj() * measured(b)).real).sum()
                total += work if a is b else 2 * work
        return total

    def eigenvalue_bounds(self, count: int) -> tuple[Array, Array]:
        return eigenvalue_bounds(jax.tree.map(jnp.ravel, self._rods(self.load)), count)

    def count_terms(self, *extremes: Array) -> Callable[[Array], CountTerms]:
        rods = self._rods(self.load)
        doublings = jnp.stack([doublings_needed(rods, omega2) for omega2 in extremes]).max()

        def at(omega2: Array) -> CountTerms:
            k, poles = dynamic_stiffness(rods, omega2, doublings)
            clamped = clamped_count(rods, omega2, k).sum(axis=(0, 1))
            return self._count_terms(k, 3, poles, clamped)

        return at

    def static_count_terms(self, load: Array) -> CountTerms:
        k, poles = static_stiffness(self._rods(load), past_clamped=False)
        return self._count_terms(k, 0, poles, ZERO)

    def resolution(self, omega2: Array) -> Numbers | np.int8:
        return CONVERGED

    def split(self) -> "SpaceMembers":
        return dataclasses.replace(self, lattice=subdivide(self.lattice, at=GOLDEN))

    def along(self, omega2: Array, ends: Array, rod: np.ndarray, share: np.ndarray) -> Array:
        rods, planes = take(
            (jax.tree.map(lambda x: x[..., 0], self._rods(self.load)), self._planes()), rod
        )
        shape = shape_matrix(
            rods, omega2, jnp.asarray(share)[..., None], jnp.ones(()), jnp.zeros(())
        )
        nodal = ends[..., rod, :].reshape(*ends.shape[:-2], *rod.shape, 1, 2, 1, 6)
        in_planes = (
            (planes[..., None, :, :] * nodal).sum(axis=-1).reshape(*nodal.shape[:-4], 2, 1, 6)
        )
        moved = (shape * in_planes).sum(axis=-1)
        return (moved[..., None] * planes[..., :2, :3]).sum(axis=(-3, -2))
