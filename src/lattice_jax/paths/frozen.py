"""The frozen load path: a multiplier scales the preloads, and the geometry stays as it is.

Its tangent is cheap, so each search for a root is one kernel, with its loop inside.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from lattice_jax.assembly.bloch import Wave
from lattice_jax.assembly.matrices import end_unknowns, periodic_matrix, unpinned
from lattice_jax.assembly.null_vectors import null_vector, null_vectors, wave_energy
from lattice_jax.assembly.rounding import load_rounding
from lattice_jax.elements.straight import clamped_loads
from lattice_jax.model.lattice import Lattice, may_buckle, optional
from lattice_jax.paths.load_path import (
    NO_ROOTS,
    LoadPath,
    Margin,
    PathEnd,
    Probe,
    Roots,
    examine,
    mode_energy,
)
from lattice_jax.paths.roots import selected
from lattice_jax.paths.state import FrozenState
from lattice_jax.paths.tangents import PathTangent, at_rest
from lattice_jax.runtime.arguments import Numbers, held, namespace
from lattice_jax.runtime.loops import iterate
from lattice_jax.runtime.programs import kernel
from lattice_jax.runtime.pytrees import pytree, static
from lattice_jax.solvers.eigenproblems import generalized_eigh, load_from_inverse
from lattice_jax.solvers.implicit import call_as_constant, root_tangent
from lattice_jax.solvers.load_search import Root, concave_root
from lattice_jax.solvers.status import CONVERGED, Status, fail_unless, worst_status
from lattice_jax.solvers.tolerances import NEWTON_STEP, POLE_GAP, TIE

_MOST_PASSES = 30
_SAME_PASS = 2 * NEWTON_STEP  # Two passes whose loads agree to this have found the same root.


class _PeriodicMode(NamedTuple):
    ends: Array  # [member, end unknown]
    joints_move: Array  # False if a rod buckles between joints that stay still.
    clamped: Array  # [rod]: the loads at which they would.


class _SoftestMode(NamedTuple):
    vector: Array
    repeated: Array


class _Findings(NamedTuple):
    memory: PyTree
    must_search: Array  # True at the first probe of a pass.


class _Pass(NamedTuple):
    root: Root
    reached: Array
    confirmed: Array


@pytree
class FrozenPath(LoadPath):
    """See `LoadPath` for the meaning of the methods.

    A path that `is_stepwise` runs those loops on the host instead. That is slower, but its probes
    are then the kernels that a cell which deforms has compiled already.
    """

    lattice: Lattice
    is_stepwise: bool = static(default=False)
    is_explicit = True

    def solved(self, load: Numbers) -> None:
        return None

    def at(self, load: Array, solved: None = None) -> FrozenState:
        return FrozenState(self.lattice, load, past_clamped=False)

    def tangent(self, load: Array, *, periodic: bool = False) -> PathTangent:
        lattice = at_rest(self.lattice)
        matrices = _matrices(periodic, FrozenPath(lattice), load)
        unused: Any = np.zeros(len(lattice.topology.links))
        return PathTangent(
            lattice, load, matrices, lattice.basis, lattice.nodes, unused, is_frozen=True
        )

    def deformation(self, load: Array) -> None:
        return None

    @property
    def status(self) -> Array:
        return CONVERGED  # type: ignore[return-value]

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
        return _first_periodic_mode(self)

    def search_limit(self, end: PathEnd) -> Array:
        return end.load * (1 - POLE_GAP)

    def ends(self, end: PathEnd) -> list[Roots]:
        ends, joints_move, clamped = end.mode
        xp = namespace(self, end)
        moving = xp.where(joints_move, end.load, np.inf)
        at = xp.where(joints_move, end.load, 0.0)
        rods = _explicit(xp.where(joints_move, np.inf, clamped), _clamped_margin)
        return [Roots(moving[None], at, ends[None], mode_energy), rods]

    @property
    def ends_in_bifurcation(self) -> bool:
        return True

    def rival_ends(self) -> tuple[Roots, Any]:
        return NO_ROOTS, np.zeros(0, bool)

    def load_bound(self, end: PathEnd, count: int) -> Array:
        # Clamping all joints raises every load. The weakest rod's n-th clamped load is at most
        # (n + 1)² times its first, even if that one is lowered by hinges.
        return (count + 2) ** 2 * self._finite_pole()

    def loads_at_end(self, count: int) -> Array:
        return jnp.full(count, jnp.inf, float)

    def least_eigenvalue(self, load: Array) -> Array:
        return load

    def first_root(
        self, probe: Probe, findings: PyTree, end: PathEnd, start: Array | None = None
    ) -> Root:
        start = end.load / 3 if start is None else start
        search = _first_root if self.is_stepwise else _first_root_kernel
        return search(self, probe, findings, start, self.search_limit(end), end.load)

    def first_global_root(self, probe: Probe, findings: PyTree, end: PathEnd, limit: Array) -> Root:
        search = _first_global_root if self.is_stepwise else _first_global_root_kernel
        return search(self, probe, findings, limit, end.load)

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

    def rod_buckling_loads(self, at: Array, count: int) -> Roots:
        loads = _clamped_loads(held(self.lattice))
        rods = namespace(loads).argsort(loads, stable=True)[:count]
        return selected(_explicit(loads, _clamped_margin), rods)

    def yield_loads(self) -> tuple[Roots, Any]:
        return _explicit(_yield_loads(held(self.lattice)), _yield_margin), CONVERGED

    @property
    def greatest_load(self) -> float:
        return jnp.inf


_clamped_loads = kernel()(clamped_loads)


def _yield_loads(lattice: Lattice) -> Array:
    share = abs(lattice.preload) * (1 / lattice.yield_force)
    share += optional(lattice, "moment") * (1 / lattice.yield_moment)
    xp = namespace(share)
    return xp.where(share > 0, 1 / xp.where(share > 0, share, 1.0), np.inf)


def _clamped_margin(state: FrozenState, rod: Array) -> tuple[Array, None]:
    return clamped_loads(state.lattice)[rod] - state.load, None


def _yield_margin(state: FrozenState, rod: Array) -> tuple[Array, None]:
    return _yield_loads(state.lattice)[rod] - state.load, None


def _explicit(loads: Array, margin: Margin) -> Roots:
    """Loads by rod that come from a formula, so that their margins hold at any load."""
    return Roots(loads, np.zeros(()), namespace(loads).arange(len(loads)), margin, is_explicit=True)


@kernel(0)
def _matrices(periodic: bool, path: FrozenPath, load: Array) -> Array:
    def matrices(load: Array) -> Array:
        return path.at(load).stiffness(periodic=periodic)

    return jnp.stack(jax.jvp(matrices, (load,), (jnp.ones_like(load),)))


@kernel()
def _first_periodic_mode(path: FrozenPath) -> PathEnd:
    space = path.lattice.space
    topology = path.lattice.topology
    pole = path._finite_pole()

    def probe(load: Array, _: _SoftestMode) -> tuple[Array, _SoftestMode]:
        stiffness, slope = periodic_matrix(topology, path.tangent(load, periodic=True).matrices)
        inverse_loads, vectors = generalized_eigh(-slope, stiffness - load * slope)
        repeated = jnp.sum(inverse_loads > inverse_loads[-1] * (1 - TIE)) > 1
        return load_from_inverse(inverse_loads[-1]), _SoftestMode(vectors[:, -1], repeated)

    size = space.unknowns * len(topology.names) - space.dimension
    blank = _SoftestMode(jnp.zeros(size), jnp.array(False))
    load, mode, status = concave_root(probe, blank, pole / 2, pole * (1 - POLE_GAP), pole)
    ends = unpinned(space, mode.vector).ravel()[end_unknowns(topology)]
    joints_move = load < pole
    found = _PeriodicMode(ends, joints_move, clamped_loads(path.lattice))
    return PathEnd(jnp.minimum(load, pole), mode.repeated & joints_move, status, found)


def _first_root(
    path: FrozenPath, probe: Probe, findings: PyTree, start: Array, limit: Array, pole: Array
) -> Root:
    def estimate(load: Array, last: PyTree) -> tuple[Array, Any]:
        return examine(probe, path.tangent(load, periodic=probe.is_periodic), last, True)

    return concave_root(estimate, findings, start, limit, pole)


def _first_global_root(
    path: FrozenPath, probe: Probe, findings: PyTree, limit: Array, pole: Array
) -> Root:
    """Each pass searches for all modes once, and then follows the best down to its root.

    By concavity, a lattice that is stable at one load is stable at all lower ones. So the root is
    confirmed when a pass that starts from it finds nothing lower.
    """
    xp = namespace(path, limit, pole)
    tolerance = xp.maximum(_SAME_PASS, load_rounding(path.lattice))

    def estimate(load: Array, last: _Findings) -> tuple[Array, _Findings]:
        tangent = path.tangent(load, periodic=probe.is_periodic)
        found, memory = examine(probe, tangent, last.memory, last.must_search)
        return found, _Findings(memory, xp.array(False))

    def next_pass(last: _Pass) -> _Pass:
        start = last.reached
        fresh = _Findings(last.root.findings, xp.array(True))
        load, found, status = concave_root(estimate, fresh, start, limit, pole)
        reached = xp.minimum(load, limit)
        confirmed = (status != CONVERGED) | (xp.abs(reached - start) <= tolerance * start)
        return _Pass(Root(load, found.memory, status), reached, confirmed)

    none = Root(xp.full((), xp.inf, float), findings, xp.array(CONVERGED))
    first = _Pass(none, xp.minimum(limit, 0.9 * pole), ~may_buckle(path.lattice) | (limit == 0))
    root, _, confirmed = iterate(
        next_pass, first, lambda now: ~now.confirmed, _MOST_PASSES, xp is np
    )
    status = worst_status(root.status, fail_unless(confirmed, Status.STEP_LIMIT))
    return root._replace(status=status)


_first_root_kernel = kernel()(_first_root)
_first_global_root_kernel = kernel()(_first_global_root)
