"""The load path of a cell that deforms from rest.

Its tangent is costly, both to compile and to compute. So on the host every search takes it from the
same kernel, and the path remembers it.
"""

import dataclasses
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from lattice_jax.assembly.bloch import end_motions
from lattice_jax.assembly.null_vectors import static_null_vector
from lattice_jax.model.lattice import Lattice, without_inert_numbers
from lattice_jax.model.units import nondimensional
from lattice_jax.paths.adjoint import known_margin_gradients
from lattice_jax.paths.continuation import Continuation, Ending, continue_from_rest
from lattice_jax.paths.equilibrium import Configuration, implicit_equilibrium, periodic_cell
from lattice_jax.paths.load_path import (
    Deformation,
    LoadPath,
    Margin,
    PathEnd,
    Probe,
    Roots,
    examine,
)
from lattice_jax.paths.margins import SINGULAR, end_margin
from lattice_jax.paths.solution import Solution, solve_at
from lattice_jax.paths.state import DeformedState
from lattice_jax.paths.tangents import PathTangent, at_rest
from lattice_jax.runtime.arguments import Numbers, held, is_concrete, namespace
from lattice_jax.runtime.programs import kernel
from lattice_jax.runtime.pytrees import choose, pytree, take
from lattice_jax.solvers.implicit import call_as_constant, root_tangent_reverse, search
from lattice_jax.solvers.load_search import Estimator, Root, marching_root, newton_load, next_stop
from lattice_jax.solvers.status import worst_status
from lattice_jax.solvers.tolerances import TIE

# Within this share of the last load, the steps only close in on the path's end. Searches skip them.
_LAST_STRETCH = 1e-2


@kernel()
def _strains(state: DeformedState) -> tuple[Array, Array]:
    return state.stretch, state.axial_strains()


def _rod_margin(state: DeformedState, rod: Array) -> tuple[Array, None]:
    return state.rod_log_dets()[rod], None


@pytree
class DeformingPath(LoadPath):
    """See `LoadPath` for the methods. A load past the last step gets the state of that step."""

    lattice: Lattice
    steps: Continuation
    is_explicit = False

    @cached_property
    def _remembered(self) -> dict[bytes, Solution]:
        return {}

    def _solution(self, load: Numbers) -> Solution:
        """The equilibrium at a load, without derivatives."""
        lattice, steps, load = held((without_inert_numbers(self.lattice), self.steps, load))
        xp = namespace(lattice, steps, load)
        load = xp.clip(load, 0.0, steps.reached)
        if xp is not np:
            return solve_at(lattice, load, steps.guess(load))
        if (key := load.tobytes()) not in self._remembered:
            self._remembered[key] = solve_at(lattice, load, steps.guess(load))
        return self._remembered[key]

    def solved(self, load: Numbers) -> Configuration:
        # Next to a critical point, Newton's method might not converge a second time.
        found = self._solution(load).point.configuration
        return choose(load >= self.steps.reached, self.last_solved(), found)

    def last_solved(self) -> Configuration:
        return take(held(self.steps.configurations), self.steps.last)

    def at(self, load: Any, solved: Configuration | None = None) -> DeformedState:
        solved = self.solved(load) if solved is None else solved
        if not is_concrete(self, load, solved):
            load = jnp.asarray(load, float)
            solved = implicit_equilibrium(periodic_cell(self.lattice), load, solved)
        return DeformedState(self.lattice, load, solved)

    def tangent(self, load: Array, *, periodic: bool = False) -> PathTangent:
        found = self._solution(load)
        shape = found.basis, found.nodes, found.forces
        return PathTangent(at_rest(self.lattice), load, found.matrices, *shape, is_frozen=False)

    def margin_gradients(
        self, margin: Margin, load: Numbers, rows: PyTree, most: int
    ) -> tuple[Any, Any]:
        if not is_concrete(self, load, rows):
            return super().margin_gradients(margin, load, rows, most)
        return known_margin_gradients(margin, self.lattice, load, self._solution(load), rows)

    def deformation(self, load: Array) -> Deformation:
        state = held(DeformedState(self.lattice, load, self.solved(load)))
        stretch, strains = _strains(state)
        steps = self.steps
        return Deformation(state.configuration, stretch, strains, steps.ending, steps.bend)

    @property
    def status(self) -> Array:
        return self.steps.status

    @property
    def breakpoints(self) -> Array:
        return self.steps.loads

    @property
    def first_pole(self) -> Array:
        return jnp.full((), jnp.inf, float)  # The path ends before any rod buckles on its own.

    def find_end(self) -> PathEnd:
        return PathEnd(self.steps.reached, self.steps.is_tied, self.steps.status)

    def search_limit(self, end: PathEnd) -> Array:
        return end.load

    def ends(self, end: PathEnd) -> list[Roots]:
        return [self.rival_ends()[0]]

    @property
    def ends_in_bifurcation(self) -> Array:
        return self.steps.ending == Ending.PERIODIC

    def rival_ends(self) -> tuple[Roots, Any]:
        xp = namespace(self)
        steps = self.steps
        count = len(steps.ends)
        watched = jax.tree.map(
            lambda x: xp.broadcast_to(x, (count, *x.shape)), steps.forecast.watched
        )
        roots = Roots(steps.ends, steps.reached, (watched, xp.eye(count)), end_margin)
        return roots, self.ends_in_bifurcation & (np.arange(count) < SINGULAR.stop)

    def load_bound(self, end: PathEnd, count: int) -> Array:
        return end.load

    def loads_at_end(self, count: int) -> Array:
        ends = jnp.sort(self.steps.ends[SINGULAR])
        ends = jnp.where(self.ends_in_bifurcation & (ends < ends[0] * (1 + TIE)), ends, jnp.inf)
        return jnp.pad(ends, (0, count), constant_values=jnp.inf)[:count]

    def least_eigenvalue(self, load: Array) -> float:
        return 0.0  # An eigenvalue of the fictitious problem says nothing of a real load.

    def _march(
        self, probe: Estimator, findings: PyTree, limit: Array, start: Array | None = None
    ) -> Root:
        loads = self.steps.loads
        pole = self.steps.ends[SINGULAR].min()
        is_stop = loads < (1 - _LAST_STRETCH) * self.steps.reached
        stops = namespace(loads).where(is_stop, loads, np.inf)
        start = next_stop(stops, 0.0) if start is None else start
        return marching_root(probe, findings, start, limit, pole, stops)

    def _estimator(self, probe: Probe) -> Estimator:
        """Any mode may turn unstable at any step, so every probe searches afresh."""
        return lambda load, last: examine(probe, self.tangent(load), last, True)

    def first_root(
        self, probe: Probe, findings: PyTree, end: PathEnd, start: Array | None = None
    ) -> Root:
        return self._march(self._estimator(probe), findings, end.load, start)

    def first_global_root(self, probe: Probe, findings: PyTree, end: PathEnd, limit: Array) -> Root:
        return self._march(self._estimator(probe), findings, limit)

    def wave_load_changes(
        self, eta: Array, loads: Array, d_lattice: Lattice, d_eta: Array
    ) -> Array:
        topology = self.lattice.topology

        def change(load: Array, eta: Array, d_eta: Array) -> Array:
            state = self.state_near(load)
            matrices = state(self.lattice, load).stiffness()
            wave = call_as_constant(partial(static_null_vector, topology), matrices, eta)

            def energy(data: tuple[Lattice, Array], load: Array) -> Array:
                lattice, eta = data
                return state(lattice, load).energy(end_motions(topology, wave, eta))

            return root_tangent_reverse(energy, (self.lattice, eta), load, (d_lattice, d_eta))

        # Each wave needs an equilibrium of its own, so they take turns.
        return lax.map(lambda row: change(*row), (loads, eta, d_eta))

    def rod_buckling_loads(self, at: Array, count: int) -> Roots:
        growth = self._solution(at).log_dets[1]
        at = held(at)
        xp = namespace(growth)
        rods = xp.argsort(growth, stable=True)[:count]
        loads = at + xp.where(growth[rods] >= 0, np.inf, -1 / growth[rods])
        return Roots(loads, at, rods, _rod_margin)

    def yield_loads(self) -> tuple[Roots, Any]:
        _, (loads, at), status = _search_yield(self)
        rods = namespace(loads).arange(len(loads))
        return Roots(loads, at, rods, _yield_margin), worst_status(self.status, status)

    @property
    def greatest_load(self) -> Array:
        return self.steps.ends.min()


class _YieldEstimates(NamedTuple):
    loads: Array  # By rod.
    at: Array  # The load at which they were made.


def _yield_margin(state: DeformedState, rod: Array) -> tuple[Array, None]:
    return 1 - state.static_members().fibre_shares()[rod], None


@kernel()
def _yield_estimates(state: DeformedState, rate: Configuration) -> Array:
    def shares(at: Configuration) -> Array:
        return dataclasses.replace(state, configuration=at).static_members().fibre_shares()

    share, slope = jax.jvp(shares, (state.configuration,), (rate,))
    return newton_load(state.load, 1 - share, -slope)


@search()
def _search_yield(path: DeformingPath) -> Root:
    def probe(load: Array, _: _YieldEstimates) -> tuple[Array, _YieldEstimates]:
        configuration, rate = path._solution(load).point
        loads = _yield_estimates(DeformedState(path.lattice, load, configuration), rate)
        return loads.min(), _YieldEstimates(loads, load)

    xp = namespace(path)
    blank = _YieldEstimates(xp.full(len(path.lattice.axial), np.inf, float), xp.zeros(()))
    return path._march(probe, blank, path.steps.reached)


def follow_deforming(lattice: Lattice, until: float = np.inf) -> DeformingPath:
    """The path up to the multiplier `until`."""
    scaled = nondimensional(lattice)[0]
    solutions: dict[bytes, Solution] = {}

    def remember(load: np.ndarray, solution: Solution) -> None:
        solutions[load.tobytes()] = solution

    elastic = without_inert_numbers(scaled)
    keep = remember if is_concrete(scaled) else None
    path = DeformingPath(scaled, continue_from_rest(elastic, np.float64(until), remember=keep))
    path._remembered.update(solutions)
    return path
