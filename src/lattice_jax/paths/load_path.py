"""What the searches for instability ask of a load path, whichever model it belongs to.

A path gives the state of the lattice at any multiplier up to its end. A probe estimates the first
buckling load from the path's tangent at a trial load, and the path moves the trial load there.

A path whose numbers are known answers in NumPy, and does its work in kernels. One that is traced
becomes a part of the enclosing program.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from lattice_jax.model.lattice import Lattice, numbers_of
from lattice_jax.model.numbering import number_vector
from lattice_jax.paths.equilibrium import Configuration
from lattice_jax.paths.state import State
from lattice_jax.paths.tangents import PathTangent
from lattice_jax.runtime.arguments import Numbers, is_concrete
from lattice_jax.runtime.chunks import in_batches
from lattice_jax.runtime.programs import kernel
from lattice_jax.runtime.pytrees import pytree, static
from lattice_jax.solvers.load_search import Root

# A function of a state and of one row of data, which gives a number and anything else of interest.
Margin = Callable[[Any, Any], tuple[Array, Any]]


class Probe(Protocol):
    """A pytree that estimates a buckling load from the path's tangent at a trial load."""

    @property
    def is_periodic(self) -> bool:
        """Whether it looks only at motions with the cell's period."""

    def __call__(self, tangent: PathTangent, last: PyTree, afresh: Any) -> tuple[Array, Any]:
        """The estimate and its findings, given those at the `last` trial.

        Unless it is to search `afresh`, it may save time by following only the modes that it knows.
        """


@kernel()
def examine(probe: Probe, tangent: PathTangent, last: PyTree, afresh: Array) -> tuple[Array, Any]:
    """A probe's work, which is compiled once for every load path."""
    return probe(tangent, last, afresh)


class PathEnd(NamedTuple):
    """The first critical point of one cell on its own. No search goes beyond it."""

    load: Array  # It is finite even if nothing is compressed, and carries no derivative.
    repeated: Array  # Whether several modes share that load.
    status: Array
    mode: Any = None  # Whatever the path needs to differentiate the load.


class Deformation(NamedTuple):
    """What the path of a cell that deforms adds to the report on its critical load."""

    configuration: Configuration
    stretch: Array
    axial_strains: Array
    ending: Array
    bend: Array


@pytree
class Roots:
    """Loads, each with the equation that it solves; `paths/roots.py` differentiates them.

    Attributes:
        loads: The loads [root], of which any may be infinite.
        at: The one load at which their derivatives are taken.
        rows: The data of each root's `margin`, such as its mode, along a first axis.
        margin: The function that vanishes at a root.
        is_explicit: Whether the margin holds no mode, so that second derivatives are right too.
    """

    loads: Any
    at: Numbers
    rows: PyTree
    margin: Margin = static()
    is_explicit: bool = static(default=False)


def mode_energy(state: State, ends: Array) -> tuple[Array, None]:
    """The `Margin` of a mode with the end motions `ends`."""
    return state.energy(ends), None


class LoadPath(abc.ABC):
    """A pytree whose `lattice` is in its own units, which leave multipliers as they are."""

    lattice: Lattice
    # Whether member matrices are formulas in the load, and so cheap for a batch of different loads.
    is_explicit: ClassVar[bool]

    # States along the path.

    @abc.abstractmethod
    def solved(self, load: Any) -> Any:
        """What `at` has to solve for, so that several derivatives can share one solution."""

    @abc.abstractmethod
    def at(self, load: Any, solved: Any = None) -> State:
        """The state at a multiplier, differentiable by it and by the lattice."""

    @abc.abstractmethod
    def tangent(self, load: Array, *, periodic: bool = False) -> PathTangent:
        """The path linearized at a multiplier."""

    def state_near(self, load: Array) -> Callable[[Lattice, Array], State]:
        """The state at `load`, as a function of the lattice and the load for differentiating."""
        solved = self.solved(load)
        return lambda lattice, load: dataclasses.replace(self, lattice=lattice).at(load, solved)  # type: ignore[type-var]

    def margin_gradients(
        self, margin: Margin, load: Numbers, rows: PyTree, most: int
    ) -> tuple[Any, Any]:
        """For each row, the margin's gradient at a load, and whatever else the margin gives.

        A gradient is by the `number_vector` of the lattice, followed by the load. On the host,
        one kernel serves any number of rows up to the `most` that this kind of margin usually has.
        """
        if not is_concrete(self, load, rows):
            return _margin_gradients(margin, self, load, rows)
        return in_batches(lambda batch: _margin_gradients(margin, self, load, batch), rows, most)

    @abc.abstractmethod
    def deformation(self, load: Array) -> Deformation | None:
        """How the cell has deformed at a multiplier, if it does."""

    # The extent of the path.

    @property
    @abc.abstractmethod
    def status(self) -> Array:
        """Whether the path could be followed."""

    @property
    @abc.abstractmethod
    def breakpoints(self) -> Array:
        """Loads between which the state varies gently. Unused places are infinite."""

    @property
    @abc.abstractmethod
    def first_pole(self) -> Array:
        """The first load on the path at which a member's stiffness is infinite, or infinity."""

    @abc.abstractmethod
    def find_end(self) -> PathEnd:
        """Search for the first critical point that has the cell's own period."""

    @abc.abstractmethod
    def search_limit(self, end: PathEnd) -> Array:
        """The greatest load at which a search may evaluate the stiffness."""

    @abc.abstractmethod
    def ends(self, end: PathEnd) -> list[Roots]:
        """Loads of which the least is that at the end. All are infinite if nothing can happen."""

    @property
    @abc.abstractmethod
    def ends_in_bifurcation(self) -> Any:
        """Whether the end is a cell-periodic bifurcation, and not a limit of load or strain."""

    @abc.abstractmethod
    def rival_ends(self) -> tuple[Roots, Any]:
        """Loads at which the path might end instead, for a design to see coming.

        The second result says which of them belong to a path that ends in a bifurcation.
        """

    @abc.abstractmethod
    def load_bound(self, end: PathEnd, count: int) -> Array:
        """A bound above the first `count` buckling loads of any wave, or else the path's end."""

    @abc.abstractmethod
    def loads_at_end(self, count: int) -> Array:
        """The cell-periodic loads that lie just past `load_bound`, padded with infinity."""

    # The search for the first unstable mode.

    @abc.abstractmethod
    def least_eigenvalue(self, load: Array) -> Any:
        """A lower bound on the eigenvalue of a mode that buckles at `load`; see `PathTangent`."""

    @abc.abstractmethod
    def first_root(
        self, probe: Probe, findings: PyTree, end: PathEnd, start: Array | None = None
    ) -> Root:
        """The first load at which the probe's estimate is the load itself."""

    @abc.abstractmethod
    def first_global_root(self, probe: Probe, findings: PyTree, end: PathEnd, limit: Array) -> Root:
        """The same below `limit`, for a probe that can save time by following only known modes."""

    # Other loads.

    @abc.abstractmethod
    def wave_load_changes(
        self, eta: Array, loads: Array, d_lattice: Lattice, d_eta: Array
    ) -> Array:
        """How the buckling `loads` of the waves `eta` [wave, axis] change with both."""

    @abc.abstractmethod
    def rod_buckling_loads(self, at: Array, count: int) -> Roots:
        """The least `count` loads at which single rods buckle between joints that are held.

        They may be estimates, made at the load `at`.
        """

    @abc.abstractmethod
    def yield_loads(self) -> tuple[Roots, Any]:
        """The load at which each rod yields, and a status. Only the least need be exact."""

    @property
    @abc.abstractmethod
    def greatest_load(self) -> Any:
        """The load beyond which there is no state at all."""


def as_gradient(lattice: Lattice, by_numbers: dict[str, Any], by_load: Array) -> Array:
    """Derivatives by the `numbers_of` a lattice and by the load, as one vector."""
    return jnp.append(number_vector(dataclasses.replace(lattice, **by_numbers)), by_load)


@kernel(0)
def _margin_gradients(
    margin: Margin, path: LoadPath, load: Array, rows: PyTree
) -> tuple[Array, Any]:
    state = path.state_near(load)
    lattice = path.lattice

    def of_numbers(numbers: dict[str, Any], load: Array, row: PyTree) -> tuple[Array, Any]:
        return margin(state(dataclasses.replace(lattice, **numbers), load), row)

    def gradient(row: PyTree) -> tuple[Array, Any]:
        found, rest = jax.grad(of_numbers, (0, 1), has_aux=True)(numbers_of(lattice), load, row)
        return as_gradient(lattice, *found), rest

    return jax.vmap(gradient)(rows)


NO_ROOTS = Roots(np.zeros(0), np.zeros(()), np.zeros(0), mode_energy)
