"""The load path of a cell that deforms from rest.

Its stiffness is not concave in the load, and is far from linear in it, because the rods rotate. So
modes are ranked against the geometric stiffness of a fictitious compression of all members. The
load at which each would buckle is then extrapolated from its own energy, by Newton's method.
"""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lattice_jax.assembly.bloch import end_motions
from lattice_jax.assembly.matrices import fictitious_pressure
from lattice_jax.assembly.null_vectors import static_null_vector
from lattice_jax.model.lattice import Lattice, cell_volume, member_vectors, nondimensional
from lattice_jax.paths.continuation import Continuation, Ending, continue_from_rest
from lattice_jax.paths.equilibrium import (
    Configuration,
    EquilibriumPoint,
    implicit_equilibrium,
    newton_equilibrium,
    periodic_cell,
)
from lattice_jax.paths.load_path import Deformation, GlobalProbe, LoadPath, PathEnd, implicit_loads
from lattice_jax.paths.margins import SINGULAR, margins
from lattice_jax.paths.state import DeformedState
from lattice_jax.runtime.pytrees import pytree, take
from lattice_jax.solvers.eigenproblems import load_from_inverse
from lattice_jax.solvers.implicit import (
    as_constant,
    call_as_constant,
    not_differentiated,
    root_tangent,
    root_tangent_reverse,
)
from lattice_jax.solvers.load_search import Probe, Root, marching_root, newton_load, next_stop
from lattice_jax.solvers.status import nan_if_failed, worst_status
from lattice_jax.solvers.tolerances import TIE

# Within this share of the last load, the steps only close in on the path's end. Searches skip them.
_LAST_STRETCH = 1e-2
# The fictitious force acts on each end's rotation with this share of the rod's length, which is
# about the 2/15 of a cubic beam element.
_ROTATION_SHARE = 0.15


def _forces_and_lengths(state: DeformedState) -> tuple[Array, Array]:
    forces, vectors = state.static_members().forces(), member_vectors(state.lattice)
    return jnp.linalg.norm(forces, axis=1), jnp.linalg.norm(vectors, axis=1)


def _rod_log_dets(state: DeformedState, rods: Any) -> Array:
    return state.static_members().condensed().log_det[rods]


@pytree
class DeformingPath(LoadPath):
    """See `LoadPath` for the methods. A load past the last step gets the state of that step."""

    lattice: Lattice
    steps: Continuation
    ends: Array  # `steps.ends`, with the derivatives that keep each margin at zero.
    is_explicit = False

    def _point(self, load: Any) -> EquilibriumPoint:
        fixed, load = lax.stop_gradient((self, jnp.clip(load, 0.0, self.steps.reached)))
        return newton_equilibrium(periodic_cell(fixed.lattice), load, fixed.steps.guess(load))

    def solved(self, load: Any) -> Configuration:
        return self._point(load).configuration

    def last_solved(self) -> Configuration:
        return take(lax.stop_gradient(self.steps.configurations), self.steps.last)

    def at(self, load: Any, solved: Any = None) -> DeformedState:
        load, solved = jnp.asarray(load, float), self.solved(load) if solved is None else solved
        configuration = implicit_equilibrium(periodic_cell(self.lattice), load, solved)
        return DeformedState(self.lattice, load, configuration)

    def tangent(self, load: Array, *, periodic: bool = False) -> tuple[DeformedState, Array]:
        state, (configuration, rate) = partial(DeformedState, self.lattice, load), self._point(load)
        both = jax.jvp(lambda x: state(x).stiffness(), (configuration,), (rate,))
        return state(configuration), jnp.stack(both)

    def deformation(self, load: Array) -> Deformation:
        fixed, load = lax.stop_gradient((self, load))
        state, steps = fixed.at(load), self.steps
        strains = state.axial_strains()
        return Deformation(state.configuration, state.stretch, strains, steps.ending, steps.bend)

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

    def end_load(self, end: PathEnd) -> Array:
        return self.ends[jnp.argmin(self.steps.ends)]

    @property
    def ends_in_bifurcation(self) -> Array:
        return self.steps.ending == Ending.PERIODIC

    def rival_ends(self, bifurcations: bool = True) -> Array:
        ends = nan_if_failed(self.ends, self.status)
        if bifurcations:
            return ends
        return jnp.where(self.ends_in_bifurcation, ends.at[SINGULAR].set(jnp.inf), ends)

    def load_bound(self, end: PathEnd, count: int) -> Array:
        return end.load

    def loads_at_end(self, count: int) -> Array:
        ends = jnp.sort(self.steps.ends[SINGULAR])
        ends = jnp.where(self.ends_in_bifurcation & (ends < ends[0] * (1 + TIE)), ends, jnp.inf)
        return jnp.pad(ends, (0, count), constant_values=jnp.inf)[:count]

    def geometric_stiffness(self, state: DeformedState, slopes: Array) -> tuple[Array, Array]:
        """The geometric stiffness if every member were compressed by the greatest force of any."""
        space, (forces, lengths) = state.lattice.space, _forces_and_lengths(state)
        lengths, is_real = lengths[:, None, None], state.lattice.topology.is_real[:, None, None]
        gap, rotations = space.gap, np.diag(~np.tile(space.is_translation, 2))
        per_force = gap.T @ gap / lengths + _ROTATION_SHARE * lengths * rotations
        return -forces.max() * is_real * per_force, jnp.ones(())

    def geometric_moduli(
        self, state: DeformedState, tensor: Array, slope: Array
    ) -> tuple[Array, Array]:
        """The moduli of a pressure that is as large as the members' forces could make it."""
        forces, lengths = _forces_and_lengths(state)
        _, loss = fictitious_pressure(tensor, forces @ lengths / cell_volume(state.lattice))
        return -loss, jnp.ones(())

    def estimate_loads(self, load: Array, eigenvalues: Array, energy: Array, slope: Array) -> Array:
        return jnp.where(jnp.isinf(eigenvalues), jnp.inf, newton_load(load, energy, slope))

    def load_spread(self, load: Array, spread: Array, geometric: Array, slope: Array) -> Array:
        return spread * jnp.abs(geometric / (load * slope))

    def least_eigenvalue(self, load: Array) -> float:
        return 0.0  # An eigenvalue of the fictitious problem says nothing of a real load.

    def _march(self, probe: Probe, findings: Any, limit: Array, start: Array | None = None) -> Root:
        loads, pole = self.steps.loads, self.steps.ends[SINGULAR].min()
        stops = jnp.where(loads < (1 - _LAST_STRETCH) * self.steps.reached, loads, jnp.inf)
        start = next_stop(stops, 0.0) if start is None else start
        return marching_root(probe, findings, start, limit, pole, stops)

    def first_root(
        self, probe: Probe, findings: Any, end: PathEnd, start: Array | None = None
    ) -> Root:
        return self._march(probe, findings, end.load, start)

    def first_global_root(
        self, probe: GlobalProbe, findings: Any, end: PathEnd, limit: Array
    ) -> Root:
        """Any mode may turn unstable at any step, so every probe searches for them all."""
        return self._march(lambda load, last: probe(load, last, jnp.array(True)), findings, limit)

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

    def rod_buckling_loads(self, at: Array, count: int) -> Array:
        fixed, one = lax.stop_gradient(self), jnp.ones(())
        _, growth = jax.jvp(lambda x: _rod_log_dets(fixed.at(x), slice(None)), (at,), (one,))
        rods = jnp.argsort(growth)[:count]
        return implicit_loads(_rod_log_dets, self, at + load_from_inverse(-growth[rods]), at, rods)

    def yield_loads(self) -> tuple[Array, Any]:
        _, (loads, at), status = _search_yield(self)
        return _implicit_yield_loads(self, loads, at), worst_status(self.status, status)

    @property
    def greatest_load(self) -> Array:
        return self.steps.ends.min()


class _YieldEstimates(NamedTuple):
    loads: Array  # By rod.
    at: Array  # The load at which they were made.


def _yield_shares(path: DeformingPath, load: Array, solved: Any = None) -> Array:
    return path.at(load, solved).static_members().fibre_shares()


@not_differentiated
@jax.jit
def _search_yield(path: DeformingPath) -> Root:
    def probe(load: Array, _: _YieldEstimates) -> tuple[Array, _YieldEstimates]:
        share, slope = jax.jvp(lambda x: _yield_shares(path, x), (load,), (jnp.ones(()),))
        loads = newton_load(load, 1 - share, -slope)
        return loads.min(), _YieldEstimates(loads, load)

    blank = _YieldEstimates(jnp.full(len(path.lattice.axial), jnp.inf, float), jnp.zeros(()))
    return path._march(probe, blank, path.steps.reached)


@jax.custom_jvp
def _implicit_yield_loads(path: DeformingPath, loads: Array, at: Array) -> Array:
    """As `implicit_loads`, but in forward mode, since there is one equation for every rod."""
    return loads


@_implicit_yield_loads.defjvp
def _yield_load_changes(primals: Any, tangents: Any) -> tuple[Array, Array]:
    path, loads, at = primals
    solved = as_constant(path, path.solved(at))
    change = root_tangent(lambda path, x: _yield_shares(path, x, solved), path, at, tangents[0])
    return loads, jnp.isfinite(loads) * change


@jax.custom_jvp
def _implicit_ends(path: DeformingPath) -> Array:
    return path.steps.ends


@_implicit_ends.defjvp
def _end_changes(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (path,), (d_path,) = primals, tangents
    watched, solved = as_constant(path, path.steps.forecast.watched), path.last_solved()

    def residual(lattice: Lattice, load: Array) -> Array:
        return margins(lattice, implicit_equilibrium(periodic_cell(lattice), load, solved), watched)

    change = root_tangent_reverse(residual, path.lattice, path.steps.reached, d_path.lattice)
    return path.steps.ends, jnp.isfinite(path.steps.ends) * change


def follow_deforming(lattice: Lattice, until: float = jnp.inf) -> DeformingPath:
    """The path up to the multiplier `until`, with `ends` that carry no derivatives."""
    scaled = nondimensional(lattice)[0]
    steps = continue_from_rest(scaled, jnp.asarray(until, float))
    return DeformingPath(scaled, steps, steps.ends)


def with_differentiable_ends(path: DeformingPath) -> DeformingPath:
    return dataclasses.replace(path, ends=_implicit_ends(path))
