"""A part under one prescribed displacement, as a sum of terms: its forces and its stiffness.

A configuration is one vector. It holds the joints' unknowns, the border of the stiffness matrix,
the prescribed `load`, a zero for whatever is held, and then the inner unknowns of each term.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np

from lattice_jax.parts.terms import kernels
from lattice_jax.parts.terms.frames import FrameLaw, Frames
from lattice_jax.parts.terms.law import Law
from lattice_jax.parts.terms.rods import Beams, RodLaw, Rods
from lattice_jax.parts.terms.term import Second, Stiffness, Term, TermHistory, TermNumbers
from lattice_jax.solvers.supernodal import SparseCholesky, SparsePattern

History = list[TermHistory]  # That of each term.
_TERM_OF_LAW: dict[type, type[Term]] = {RodLaw: Rods, FrameLaw: Frames}


class Members(NamedTuple):
    """What makes a `Term`."""

    law: Law
    numbers: TermNumbers
    places: np.ndarray


class Forces(NamedTuple):
    """The work done on a structure, and its gradient by the configuration."""

    energy: float
    gradient: np.ndarray


class Structure:
    """Terms on joints whose unknowns lie at these `points` [unknown, axis].

    The first term holds the rods as they are drawn. No unknown's number depends on what is coupled
    to it. So a structure with further terms can take over the configuration of this one.
    """

    def __init__(self, kinds: Sequence[Members], points: np.ndarray, borders: int) -> None:
        self.points = points
        self.load = len(points) + borders
        self.first_inner = self.size = self.load + 2
        self.terms: list[Term] = []
        for law, numbers, places in kinds:
            kind = _TERM_OF_LAW.get(type(law), Term)
            self.terms.append(kind(law, numbers, places, self.size, self.first_inner))
            self.size += (law.local + law.inner) * len(places)
        self.struts = cast(Rods, self.terms[0])
        self.pattern = SparsePattern([term.places for term in self.terms], points, borders)
        self.no_history: History = [term.no_history for term in self.terms]

    def _summed(self, at_points: list[np.ndarray]) -> Forces:
        """From each term's work, and the derivatives of that by its fields."""
        gradient = np.zeros(self.size)
        for term, found in zip(self.terms, at_points, strict=True):
            term.add_forces(gradient, term.forces_of(found[1 : 1 + len(term.law.basis)]))
        return Forces(float(sum(found[0].sum() for found in at_points)), gradient)

    def forces(self, at: np.ndarray, history: History) -> Forces:
        pairs = zip(self.terms, history, strict=True)
        return self._summed([term.at_points(kernels.forces, at, before) for term, before in pairs])

    def linearized(self, at: np.ndarray, history: History) -> "Linearized":
        pairs = zip(self.terms, history, strict=True)
        found = [term.at_points(kernels.stiffness, at, before) for term, before in pairs]
        second = [
            dict(zip(term.law.pairs, rows[-len(term.law.pairs) :], strict=True))
            for term, rows in zip(self.terms, found, strict=True)
        ]
        return Linearized(self, self._summed(found), second)

    def history_after(self, at: np.ndarray, history: History) -> History:
        return [
            term.history_after(at, before) for term, before in zip(self.terms, history, strict=True)
        ]

    def drag(self, motion: np.ndarray) -> np.ndarray:
        """The forces of the matrix by which a tangent is shifted."""
        forces = np.zeros(self.size)
        for term in self.terms:
            if isinstance(term, Beams):
                term.add_drag(forces, motion)
        return forces

    def turn(self, motion: np.ndarray) -> float:
        return self.struts.turn(motion)


class Linearized(NamedTuple):
    """A structure's forces in one configuration, and each term's second derivatives there."""

    structure: Structure
    forces: Forces
    second: list[Second]

    def tangent(self, shift: float) -> "Tangent | None":
        """The factorized tangent stiffness plus `shift` times the drag, or None if unstable."""
        members = []
        for term, second in zip(self.structure.terms, self.second, strict=True):
            members.append(Stiffness(term, term.shifted(second, shift)))
            if not members[-1].is_stable:
                return None
        matrices = [stiffness.on_places() for stiffness in members]
        factors = self.structure.pattern.factorize(matrices)
        return factors and Tangent(self.structure, members, matrices, factors, shift)


class Tangent:
    """The tangent stiffness of a `Structure`, factorized with the members' insides condensed."""

    def __init__(
        self,
        structure: Structure,
        members: list[Stiffness],
        matrices: list[np.ndarray],
        factors: SparseCholesky,
        shift: float,
    ) -> None:
        self.structure, self.factors, self.shift = structure, factors, shift
        self._members, self._matrices = members, matrices

    @functools.cached_property
    def load_column(self) -> np.ndarray:
        """The forces on the joints, and on the load itself, of a unit load with all joints held."""
        structure = self.structure
        column = np.zeros(structure.first_inner)
        for term, matrices in zip(structure.terms, self._matrices, strict=True):
            member, place = np.nonzero(term.places == structure.load)
            forces = matrices[member, place]
            column += np.bincount(term.places[member].ravel(), forces.ravel(), len(column))
        return column

    def _change(self, on_joints: np.ndarray, inner: list[np.ndarray], load: float) -> np.ndarray:
        structure = self.structure
        free = slice(self.structure.load)
        if load:
            on_joints = on_joints - load * self.load_column
        change = np.zeros(structure.size)
        change[free] = self.factors.solve(on_joints[free])
        change[structure.load] = load
        for stiffness, eliminated in zip(self._members, inner, strict=True):
            stiffness.follow(eliminated, change)
        return change

    def solve(self, forces: np.ndarray, load: float = 0.0) -> np.ndarray:
        """The change of configuration under `forces`, while the load changes by `load`."""
        on_joints = forces[: self.structure.first_inner].copy()
        inner = [stiffness.passed_on(forces, on_joints) for stiffness in self._members]
        return self._change(on_joints, inner, load)

    def rate(self) -> tuple[np.ndarray, float]:
        """The derivatives by the load of the configuration, and of the force that holds it."""
        joints = self.structure.first_inner
        rate = self._change(
            np.zeros(joints), [stiffness.unloaded() for stiffness in self._members], 1.0
        )
        return rate, float(self.load_column @ rate[:joints])
