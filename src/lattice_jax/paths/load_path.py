"""What the searches for instability ask of a load path, whichever model it belongs to.

A path gives the state of the lattice at any multiplier up to its end. The searches rank modes by a
linear eigenproblem at a trial load, K + (eigenvalue - origin) G, in which the path chooses the
geometric stiffness G. The path then turns the eigenvalues into estimates of buckling loads, and
moves the trial load to the first of those.
"""

import abc
import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lattice_jax.model.lattice import Lattice
from lattice_jax.paths.equilibrium import Configuration
from lattice_jax.paths.state import State
from lattice_jax.solvers.implicit import as_constant, root_tangent_reverse
from lattice_jax.solvers.load_search import Probe, Root

# A probe of many modes. Its last argument says whether it must search for them all afresh.
GlobalProbe = Callable[[Array, Any, Array], tuple[Array, Any]]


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
    def tangent(self, load: Array, *, periodic: bool = False) -> tuple[State, Array]:
        """The state, and a stack of its static member matrices and their slopes by the load."""

    def state_near(self, load: Array) -> Callable[[Lattice, Array], State]:
        """The state at `load`, as a function of the lattice and the load for differentiating."""
        solved = self.solved(load)
        return lambda lattice, load: dataclasses.replace(self, lattice=lattice).at(load, solved)  # type: ignore[type-var]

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
    def end_load(self, end: PathEnd) -> Array:
        """The load at the end, differentiable. It is infinite if nothing can happen."""

    @property
    @abc.abstractmethod
    def ends_in_bifurcation(self) -> Any:
        """Whether the end is a cell-periodic bifurcation, and not a limit of load or strain."""

    def periodic_load(self, end: PathEnd) -> Array:
        """The load of the first cell-periodic bifurcation, differentiable, or else infinity."""
        return jnp.where(self.ends_in_bifurcation, self.end_load(end), jnp.inf)

    @abc.abstractmethod
    def rival_ends(self, bifurcations: bool = True) -> Array:
        """Differentiable loads at which the path might end instead, for a design to see coming.

        Without `bifurcations`, those of a path that ends in one are infinite.
        """

    @abc.abstractmethod
    def load_bound(self, end: PathEnd, count: int) -> Array:
        """A bound above the first `count` buckling loads of any wave, or else the path's end."""

    @abc.abstractmethod
    def loads_at_end(self, count: int) -> Array:
        """The cell-periodic loads that lie just past `load_bound`, padded with infinity."""

    # The search for the first unstable mode.

    @abc.abstractmethod
    def geometric_stiffness(self, state: Any, slopes: Array) -> tuple[Array, Array]:
        """G by member, and its origin, at a state whose member matrices have these `slopes`."""

    @abc.abstractmethod
    def geometric_moduli(self, state: Any, tensor: Array, slope: Array) -> tuple[Array, Array]:
        """The same for the homogenized `tensor`, which has this `slope` by the load."""

    @abc.abstractmethod
    def estimate_loads(self, load: Array, eigenvalues: Array, energy: Array, slope: Array) -> Array:
        """The buckling loads of modes, from their eigenvalues, energies and slopes at `load`."""

    @abc.abstractmethod
    def load_spread(self, load: Array, spread: Array, geometric: Array, slope: Array) -> Array:
        """The relative spread of buckling loads that goes with a relative spread of eigenvalues.

        `geometric` and `slope` are the energy of the first mode in G, and its true slope.
        """

    @abc.abstractmethod
    def least_eigenvalue(self, load: Array) -> Any:
        """A lower bound on the eigenvalue of a mode that buckles at `load`."""

    @abc.abstractmethod
    def first_root(
        self, probe: Probe, findings: Any, end: PathEnd, start: Array | None = None
    ) -> Root:
        """The first load at which the probe's estimate is the load itself."""

    @abc.abstractmethod
    def first_global_root(
        self, probe: GlobalProbe, findings: Any, end: PathEnd, limit: Array
    ) -> Root:
        """The same below `limit`, for a probe that can save time by following only known modes."""

    # Other loads, each with its derivatives.

    @abc.abstractmethod
    def wave_load_changes(
        self, eta: Array, loads: Array, d_lattice: Lattice, d_eta: Array
    ) -> Array:
        """How the buckling `loads` of the waves `eta` [wave, axis] change with both."""

    @abc.abstractmethod
    def rod_buckling_loads(self, at: Array, count: int) -> Array:
        """The least `count` loads at which single rods buckle between joints that are held.

        They may be estimates, made at the load `at`.
        """

    @abc.abstractmethod
    def yield_loads(self) -> tuple[Array, Any]:
        """The load at which each rod yields, and a status. Only the least need be exact."""

    @property
    @abc.abstractmethod
    def greatest_load(self) -> Any:
        """The load beyond which there is no state at all."""


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def implicit_loads(
    margins: Callable[[Any, Array], Array], path: LoadPath, loads: Array, at: Array, modes: Array
) -> Array:
    """Return `loads`, with the derivatives that keep `margins(state, modes)` constant at load `at`.

    A buckling load is stationary in its mode and in its wave vector, so the modes may stay fixed.
    """
    return loads


@implicit_loads.defjvp
def _load_changes(margins: Any, primals: Any, tangents: Any) -> tuple[Array, Array]:
    path, loads, at, modes = primals
    state, modes = path.state_near(at), as_constant(path, modes)
    change = root_tangent_reverse(
        lambda lattice, load: margins(state(lattice, load), modes),
        path.lattice,
        at,
        tangents[0].lattice,
    )
    return loads, jnp.where(jnp.isfinite(loads), change, 0.0)


def _energy(state: State, ends: Array) -> Array:
    return state.energy(ends)


def load_of_mode(path: LoadPath, load: Array, at: Array, ends: Array) -> Array:
    """Return the `load` of a mode with the end motions `ends`, found at `at`, differentiable."""
    return implicit_loads(_energy, path, load, at, ends)
