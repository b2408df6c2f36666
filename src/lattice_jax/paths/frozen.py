"""The frozen load path: a multiplier scales the preloads, and the geometry stays as it is.

Up to the load at which a clamped rod buckles, the stiffness is concave in the multiplier. So its
true slope serves as the geometric stiffness, and each eigenvalue bounds a buckling load from above.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lattice_jax.assembly.bloch import Wave
from lattice_jax.assembly.matrices import end_unknowns, periodic_matrix, unpinned
from lattice_jax.assembly.null_vectors import null_vector, null_vectors, wave_energy
from lattice_jax.assembly.rounding import load_rounding
from lattice_jax.elements.straight import clamped_loads
from lattice_jax.model.lattice import Lattice, may_buckle, optional
from lattice_jax.paths.load_path import GlobalProbe, LoadPath, PathEnd, load_of_mode
from lattice_jax.paths.state import FrozenState
from lattice_jax.runtime.loops import iterate
from lattice_jax.runtime.pytrees import pytree
from lattice_jax.solvers.eigenproblems import generalized_eigh, load_from_inverse
from lattice_jax.solvers.implicit import call_as_constant, root_tangent
from lattice_jax.solvers.load_search import Probe, Root, concave_root
from lattice_jax.solvers.status import CONVERGED, Status, fail_unless, worst_status
from lattice_jax.solvers.tolerances import NEWTON_STEP, POLE_GAP, TIE

_MOST_PASSES = 30
_SAME_PASS = 2 * NEWTON_STEP  # Two passes whose loads agree to this have found the same root.


class _PeriodicMode(NamedTuple):
    ends: Array  # [member, end unknown]
    joints_move: Array  # False if a rod buckles between joints that stay still.


class _SoftestMode(NamedTuple):
    vector: Array
    repeated: Array


class _Findings(NamedTuple):
    own: Any
    must_search: Array  # True at the first probe of a pass.


class _Pass(NamedTuple):
    root: Root
    reached: Array
    confirmed: Array


@pytree
class FrozenPath(LoadPath):
    """See `LoadPath` for the meaning of the methods."""

    lattice: Lattice
    is_explicit = True

    def solved(self, load: Any) -> None:
        return None

    def at(self, load: Any, solved: None = None) -> FrozenState:
        return FrozenState(self.lattice, load, past_clamped=False)

    def tangent(self, load: Array, *, periodic: bool = False) -> tuple[FrozenState, Array]:
        def matrices(load: Array) -> Array:
            return self.at(load).stiffness(periodic=periodic)

        return self.at(load), jnp.stack(jax.jvp(matrices, (load,), (jnp.ones_like(load),)))

    def deformation(self, load: Array) -> None:
        return None

    @property
    def status(self) -> Array:
        return jnp.array(CONVERGED)

    @property
    def breakpoints(self) -> Array:
        return jnp.full(1, jnp.inf, float)

    @property
    def first_pole(self) -> Array:
        return clamped_loads(self.lattice).min()

    def _finite_pole(self) -> Array:
        """If nothing is compressed any load will do, and a finite one keeps the searches valid."""
        pole = self.first_pole
        return jnp.where(jnp.isinf(pole), 1.0, pole)

    def find_end(self) -> PathEnd:
        space, topology, pole = self.lattice.space, self.lattice.topology, self._finite_pole()

        def probe(load: Array, _: _SoftestMode) -> tuple[Array, _SoftestMode]:
            stiffness, slope = periodic_matrix(topology, self.tangent(load, periodic=True)[1])
            inverse_loads, vectors = generalized_eigh(-slope, stiffness - load * slope)
            repeated = jnp.sum(inverse_loads > inverse_loads[-1] * (1 - TIE)) > 1
            return load_from_inverse(inverse_loads[-1]), _SoftestMode(vectors[:, -1], repeated)

        size = space.unknowns * len(topology.names) - space.dimension
        blank = _SoftestMode(jnp.zeros(size), jnp.array(False))
        load, mode, status = concave_root(probe, blank, pole / 2, pole * (1 - POLE_GAP), pole)
        ends, joints_move = (
            unpinned(space, mode.vector).ravel()[end_unknowns(topology)],
            load < pole,
        )
        repeated = mode.repeated & joints_move
        return PathEnd(jnp.minimum(load, pole), repeated, status, _PeriodicMode(ends, joints_move))

    def search_limit(self, end: PathEnd) -> Array:
        return end.load * (1 - POLE_GAP)

    def end_load(self, end: PathEnd) -> Array:
        ends, joints_move = end.mode
        moving = load_of_mode(self, end.load, jnp.where(joints_move, end.load, 0.0), ends)
        clamped = clamped_loads(self.lattice)
        return jnp.where(joints_move, moving, clamped[jnp.argmin(clamped)])

    @property
    def ends_in_bifurcation(self) -> bool:
        return True

    def rival_ends(self, bifurcations: bool = True) -> Array:
        return jnp.zeros(0)

    def load_bound(self, end: PathEnd, count: int) -> Array:
        # Clamping all joints raises every load. The weakest rod's n-th clamped load is at most
        # (n + 1)² times its first, even if that one is lowered by hinges.
        return (count + 2) ** 2 * self._finite_pole()

    def loads_at_end(self, count: int) -> Array:
        return jnp.full(count, jnp.inf, float)

    def geometric_stiffness(self, state: FrozenState, slopes: Array) -> tuple[Array, Array]:
        return slopes, state.load

    def geometric_moduli(
        self, state: FrozenState, tensor: Array, slope: Array
    ) -> tuple[Array, Array]:
        return slope, state.load

    def estimate_loads(self, load: Array, eigenvalues: Array, energy: Array, slope: Array) -> Array:
        return eigenvalues

    def load_spread(self, load: Array, spread: Array, geometric: Array, slope: Array) -> Array:
        return spread

    def least_eigenvalue(self, load: Array) -> Array:
        return load

    def first_root(
        self, probe: Probe, findings: Any, end: PathEnd, start: Array | None = None
    ) -> Root:
        start = end.load / 3 if start is None else start
        return concave_root(probe, findings, start, self.search_limit(end), end.load)

    def first_global_root(
        self, probe: GlobalProbe, findings: Any, end: PathEnd, limit: Array
    ) -> Root:
        """Each pass searches for all modes once, and then follows the best down to its root.

        By concavity, a lattice that is stable at one load is stable at all lower ones. So the root
        is confirmed when a pass that starts from it finds nothing lower.
        """
        tolerance = jnp.maximum(_SAME_PASS, load_rounding(self.lattice))

        def local_probe(load: Array, last: _Findings) -> tuple[Array, _Findings]:
            estimate, own = probe(load, last.own, last.must_search)
            return estimate, _Findings(own, jnp.array(False))

        def next_pass(last: _Pass) -> _Pass:
            start, fresh = last.reached, _Findings(last.root.findings, jnp.array(True))
            load, found, status = concave_root(local_probe, fresh, start, limit, end.load)
            reached = jnp.minimum(load, limit)
            confirmed = (status != CONVERGED) | (jnp.abs(reached - start) <= tolerance * start)
            return _Pass(Root(load, found.own, status), reached, confirmed)

        none = Root(jnp.array(jnp.inf), findings, jnp.array(CONVERGED))
        first = _Pass(none, jnp.minimum(limit, 0.9 * end.load), ~may_buckle(self.lattice))
        root, _, confirmed = iterate(next_pass, first, lambda now: ~now.confirmed, _MOST_PASSES)
        status = worst_status(root.status, fail_unless(confirmed, Status.STEP_LIMIT))
        return root._replace(status=status)

    def wave_load_changes(
        self, eta: Array, loads: Array, d_lattice: Lattice, d_eta: Array
    ) -> Array:
        """The rods are split in two, since a wave may buckle exactly at a rod's clamped load."""

        def pieces(lattice: Lattice, load: Array) -> Any:
            return FrozenPath(lattice).at(load).members().split()

        def waves(lattice: Lattice, *rows: Array) -> Wave:
            def one(load: Array, eta: Array) -> Wave:
                return null_vector(pieces(lattice, load), jnp.zeros(()), eta, jnp.array(0))

            return null_vectors(one, lattice.topology, *rows)

        def change(load: Array, wave: Wave, eta: Array, d_eta: Array) -> Array:
            def energy(data: tuple[Lattice, Array], load: Array) -> Array:
                lattice, eta = data
                return wave_energy(pieces(lattice, load), wave, eta)

            return root_tangent(energy, (self.lattice, eta), load, (d_lattice, d_eta))

        return jax.vmap(change)(
            loads, call_as_constant(waves, self.lattice, loads, eta), eta, d_eta
        )

    def rod_buckling_loads(self, at: Array, count: int) -> Array:
        loads = clamped_loads(self.lattice)
        return loads[jnp.argsort(loads)[:count]]

    def yield_loads(self) -> tuple[Array, Any]:
        lattice = self.lattice
        share = abs(lattice.preload) * (1 / lattice.yield_force)
        share += optional(lattice, "moment") * (1 / lattice.yield_moment)
        return jnp.where(share > 0, 1 / jnp.where(share > 0, share, 1.0), jnp.inf), CONVERGED

    @property
    def greatest_load(self) -> float:
        return jnp.inf
