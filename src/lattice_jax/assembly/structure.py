"""The members of a finite structure under one prescribed displacement: forces and stiffness.

The members' laws run compiled, and the sums and the linear algebra run on the host, so nothing is
compiled for one structure alone. A configuration is one vector. It holds the joints' unknowns, the
border of the stiffness matrix, the prescribed `load`, a zero for whatever is held, and then the
inner unknowns of the rods.
"""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import sparse

from lattice_jax.assembly import kernels
from lattice_jax.elements.laws import Condensed, Law, RodLaw, RodNumbers
from lattice_jax.runtime.hardware import on_the_cpu
from lattice_jax.runtime.threads import in_threads
from lattice_jax.solvers.banded import BandedCholesky, BandedPattern

History = list[Any]  # The rods' plastic history, chunk by chunk.
_FEWEST_SHARED = 8  # Threads pay off from this many chunks.


class GroupNumbers(NamedTuple):
    """The numbers of members of one kind.

    Attributes:
        own: What their law reads.
        measures: The matrices [member, outer unknown, place] that give their outer unknowns.
    """

    own: Any
    measures: Any


class Group:
    """Members of one kind, whose outer unknowns follow from the `places` of a configuration."""

    def __init__(self, law: Law, numbers: GroupNumbers, places: np.ndarray) -> None:
        self.law, self.numbers, self.places = law, numbers, places
        self.count, self.outer = numbers.measures.shape[:2]
        self._compiled: dict[Any, Any] = {}
        shape = law.history_shape if isinstance(law, RodLaw) else (0,)
        with on_the_cpu():
            self._chunks = jax.device_put(kernels.in_chunks(numbers.own))
            none = jax.device_put(np.zeros((kernels.CHUNK, *shape)))
        self.no_history = [none] * len(self._chunks)

    def gathering(self, size: int) -> sparse.csr_array:
        """The matrix from a configuration of this `size` to the members' unknowns, in rows."""
        rows = np.arange(self.count * (self.law.inner + self.outer)).reshape(self.count, -1)
        inner, outer = np.split(rows, [self.law.inner], axis=1)
        outer, places = np.broadcast_arrays(outer[:, :, None], self.places[:, None])
        parts = (
            (self.numbers.measures, np.ones(inner.size)),
            (outer, inner),
            (places, np.arange(size - inner.size, size)),
        )
        entries, row, column = (np.append(*both) for both in parts)
        matrix = sparse.csr_array((entries, (row, column)), shape=(rows.size, size))
        matrix.eliminate_zeros()
        return matrix

    @on_the_cpu()
    def run(self, kernel: Any, history: History, *chunked: list[Any]) -> list[Any]:
        """A kernel's results for each chunk."""
        calls = [(self.law, *own) for own in zip(self._chunks, history, *chunked, strict=True)]
        if kernel not in self._compiled:
            self._compiled[kernel] = kernel.for_shapes_of(*calls[0])
        if len(calls) < _FEWEST_SHARED:
            return [self._compiled[kernel](*arguments) for arguments in calls]
        return in_threads(lambda arguments: self._compiled[kernel](*arguments), calls)


class Forces(NamedTuple):
    """The work done on a structure, and its gradient by the configuration."""

    energy: float
    gradient: np.ndarray


class Structure:
    """Groups of members, of which the first holds the rods, on `size` joint unknowns."""

    def __init__(self, groups: list[Group], size: int, borders: int) -> None:
        self.groups, self.rods = groups, groups[0]
        assert isinstance(self.rods.law, RodLaw)
        self.law: RodLaw = self.rods.law
        self.rod_numbers: RodNumbers = self.rods.numbers.own
        self.load = size + borders
        self.first_inner = self.load + 2
        self.size = self.first_inner + self.rods.count * self.law.inner
        self.pattern = BandedPattern([group.places for group in groups], size, borders)
        self._gathering = [group.gathering(self.size) for group in groups]
        self._scattering = [matrix.T.tocsr() for matrix in self._gathering]

    def gathered(self, vector: np.ndarray, group: int = 0) -> np.ndarray:
        """The unknowns [member, unknown] of a group, by default the rods."""
        return (self._gathering[group] @ vector).reshape(self.groups[group].count, -1)

    def scattered(self, forces: np.ndarray, group: int = 0) -> np.ndarray:
        return self._scattering[group] @ forces.ravel()

    def inner(self, vector: np.ndarray) -> np.ndarray:
        """A view [rod, unknown] of the inner unknowns."""
        return vector[self.first_inner :].reshape(self.rods.count, -1)

    def evaluated(
        self, kernel: Any, group: int, history: History, at: np.ndarray, *rest: Any
    ) -> Any:
        """A kernel's results for a group, by chunks. The `rest` has a row for each member."""
        members = self.groups[group]
        chunked = map(kernels.in_chunks, (self.gathered(at, group), *rest))
        return members.run(kernel, members.no_history if group else history, *chunked)

    def forces(self, at: np.ndarray, history: History) -> Forces:
        energy, gradient = 0.0, np.zeros(self.size)
        for k, group in enumerate(self.groups):
            work, own = kernels.joined(self.evaluated(kernels.forces, k, history, at), group.count)
            energy, gradient = energy + work.sum(), gradient + self.scattered(own, k)
        return Forces(float(energy), gradient)

    def history_after(self, at: np.ndarray, history: History) -> History:
        if not self.law.can_yield:
            return history
        return self.evaluated(kernels.history_after, 0, history, at)

    def tangent(self, at: np.ndarray, history: History, shift: float) -> "Tangent | None":
        """The factorized tangent stiffness plus `shift` times the `drag`, or None if unstable."""
        members, matrices = [], []
        for k, group in enumerate(self.groups):
            found = self.evaluated(kernels.tangent, k, history, at, np.full(group.count, shift))
            members.append(own := kernels.joined(found, group.count))
            if not own.is_stable.all():
                return None
            measures, outer = group.numbers.measures, slice(-group.outer, None)
            matrices.append(measures.swapaxes(1, 2) @ own.matrix[:, outer, outer] @ measures)
        factors = self.pattern.factorize(matrices)
        return factors and Tangent(self, members[0], matrices, factors, shift)

    def drag(self, vector: np.ndarray) -> np.ndarray:
        """The forces of the matrix by which a tangent is shifted. It resists every rotation."""
        law, numbers = self.law, self.rod_numbers
        own = self.gathered(vector)
        own[:, law.strains :] = own[:, law.strains :] @ law.drag
        own[:, : law.strains] = 0.0
        return self.scattered(own * (numbers.unit * numbers.drag)[:, None])

    def turn(self, vector: np.ndarray) -> float:
        """The size of a motion: the greatest rotation of a section, or relative gap of a rod."""
        law = self.law
        own = self.gathered(vector)[:, law.strains :]
        rotations = own @ law.rotations.reshape(-1, own.shape[1]).T
        return float(max(abs(rotations).max(), abs(own[:, law.layout.ends]).max()))


class Tangent:
    """The tangent stiffness of a `Structure`, factorized with the rods' insides condensed out."""

    def __init__(
        self,
        structure: Structure,
        rods: Condensed,
        matrices: list[np.ndarray],
        factors: BandedCholesky,
        shift: float,
    ) -> None:
        self.structure, self.rods, self.factors, self.shift = structure, rods, factors, shift
        self._matrices = matrices

    @functools.cached_property
    def load_column(self) -> np.ndarray:
        """The forces on the joints, and on the load itself, of a unit load with all joints held."""
        structure = self.structure
        column = np.zeros(structure.first_inner)
        for group, matrices in zip(structure.groups, self._matrices, strict=True):
            own = np.einsum("mij,mj->mi", matrices, 1.0 * (group.places == structure.load))
            column += np.bincount(group.places.ravel(), own.ravel(), len(column))
        return column

    def solve(self, forces: np.ndarray, load: float = 0.0) -> np.ndarray:
        """The change of configuration under `forces`, while the load changes by `load`."""
        structure, rods, law = self.structure, self.rods, self.structure.law
        strains, inner = law.strains, law.layout.inner
        basis = law.basis.reshape(-1, law.basis.shape[2])
        own = np.zeros((structure.rods.count, law.inner + structure.rods.outer))
        own[:, : law.inner] = structure.inner(forces)
        on_strains, on_rest = own[:, :strains].copy(), own[:, strains:]
        if strains:
            on_rest -= (rods.coupling * on_strains[:, :, None]).reshape(len(own), -1) @ basis
        # The eliminated rows give both the clamped rod's response and the forces on its ends.
        swept = np.einsum("mi,mij->mj", on_rest[:, :inner], rods.matrix[:, :inner])
        on_rest[:, inner:] -= swept[:, inner:]
        on_joints = (forces + structure.scattered(own))[: structure.load]
        if load:
            on_joints -= load * self.load_column[: structure.load]
        change = np.zeros(structure.size)
        change[: structure.load], change[structure.load] = self.factors.solve(on_joints), load
        moved = structure.gathered(change)[:, strains:]
        following = np.einsum("mij,mj->mi", rods.matrix[:, :inner, inner:], moved[:, inner:])
        moved[:, :inner] = -swept[:, :inner] - following
        structure.inner(change)[:, strains:] = moved[:, :inner]
        if strains:
            values = (moved @ basis.T).reshape(rods.coupling.shape)
            following = np.einsum("mpf,mpf->mp", rods.coupling, values)
            structure.inner(change)[:, :strains] = on_strains / rods.pivots - following
        return change

    def rate(self) -> tuple[np.ndarray, float]:
        """The derivatives by the load of the configuration, and of the force that holds it."""
        rate = self.solve(np.zeros(self.structure.size), 1.0)
        return rate, float(self.load_column @ rate[: self.structure.first_inner])
