"""The way from no load to any multiplier."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from lattice_jax.errors import InputError
from lattice_jax.model.lattice import Lattice, loaded, nondimensional
from lattice_jax.paths.continuation import Ending, Track, track
from lattice_jax.paths.equilibrium import Settled, Shape, following_equilibrium, settle
from lattice_jax.paths.margins import SINGULAR, margins
from lattice_jax.paths.state import DeformedState, FrozenState, State
from lattice_jax.paths.validation import validate_lattice
from lattice_jax.runtime.arguments import is_concrete, real_scalar
from lattice_jax.runtime.programs import program
from lattice_jax.runtime.pytrees import pytree, take
from lattice_jax.solvers.implicit import as_constant, root_tangent_reverse
from lattice_jax.solvers.status import (
    Status,
    checked_result,
    fail_unless,
    nan_if_failed,
    worst_status,
)
from lattice_jax.solvers.tolerances import NEWTON_STEP

_WHY = {
    Ending.PERIODIC: "the cell buckles with its own period",
    Ending.LIMIT: "the cell snaps, having lost its stiffness against the mean stretch",
    Ending.STRAIN: "the strain reaches max_strain = {:g}",
}


@pytree
class FrozenPath:
    """Its stiffness is concave in the load, up to the first clamped rod's."""

    lattice: Lattice

    def anchor(self, load: Any) -> None:
        """What `at` would have to solve for, so that several derivatives can share it."""

    def at(self, load: Any, anchor: None = None) -> FrozenState:
        return FrozenState(self.lattice, load, past_clamped=False)

    def tangent(self, load: Array, *, periodic: bool = False) -> tuple[State, Array]:
        """The state, and its static member matrices with their slopes: [2, member, 6, 6]."""

        def matrices(load: Array) -> Array:
            return self.at(load).stiffness(periodic=periodic)

        return self.at(load), jnp.stack(jax.jvp(matrices, (load,), (jnp.ones_like(load),)))


@pytree
class DeformingPath:
    """Loads beyond the track's last knot get that knot's state."""

    lattice: Lattice
    track: Track
    ends: Array  # the track's, with the derivatives that keep each margin at zero

    def _settled(self, load: Any) -> Settled:
        fixed, load = lax.stop_gradient((self, jnp.clip(load, 0.0, self.track.reached)))
        return settle(fixed.lattice, load, fixed.track.guess(load))

    def anchor(self, load: Any) -> Shape:
        return self._settled(load).shape

    def at(self, load: Any, anchor: Any = None) -> DeformedState:
        load, anchor = jnp.asarray(load, float), self.anchor(load) if anchor is None else anchor
        return DeformedState(self.lattice, load, following_equilibrium(self.lattice, load, anchor))

    def tangent(self, load: Array, *, periodic: bool = False) -> tuple[DeformedState, Array]:
        shape, rate = self._settled(load)
        both = jax.jvp(
            lambda x: DeformedState(self.lattice, load, x).stiffness(), (shape,), (rate,)
        )
        return DeformedState(self.lattice, load, shape), jnp.stack(both)

    def last_shape(self) -> Shape:
        return take(lax.stop_gradient(self.track.shapes), self.track.last)

    @property
    def pole(self) -> Array:
        """The load at which the cell would turn singular."""
        return self.track.ends[SINGULAR].min()


LoadPath = FrozenPath | DeformingPath


@jax.custom_jvp
def _end_loads(path: DeformingPath) -> Array:
    return path.track.ends


@_end_loads.defjvp
def _end_tangent(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (path,), ends = primals, primals[0].track.ends
    watch, shape = as_constant(path, path.track.outlook.watch), path.last_shape()

    def residual(lattice: Lattice, load: Array) -> Array:
        return margins(lattice, following_equilibrium(lattice, load, shape), watch)

    change = root_tangent_reverse(residual, path.lattice, path.track.reached, tangents[0].lattice)
    return ends, jnp.isfinite(ends) * change


def follow(lattice: Lattice) -> LoadPath:
    """The path of the lattice in its own units, which leave multipliers as they are."""
    if not lattice.deforms:
        return FrozenPath(nondimensional(lattice)[0])
    path = follow_deforming(lattice)
    return dataclasses.replace(path, ends=_end_loads(path))


def state_of(path: LoadPath, load: Array) -> Callable[[Lattice, Array], State]:
    """The state near `load`, as a function of the lattice and the load that is to be derived."""
    anchor: Any = path.anchor(load)
    return lambda lattice, load: dataclasses.replace(path, lattice=lattice).at(load, anchor)


def follow_deforming(lattice: Lattice, until: float = jnp.inf) -> DeformingPath:
    """With `ends` that carry no derivatives."""
    scaled = nondimensional(lattice)[0]
    found = track(scaled, jnp.asarray(until, float))
    return DeformingPath(scaled, found, found.ends)


@program()
def _deformed(lattice: Lattice, load: Array) -> tuple[Shape, Array, tuple[Array, Array]]:
    """The shape, a status, and where and how the path ends, as a share of `load`."""
    path = follow_deforming(loaded(lattice, load), 1.0)
    found, end = path.track, path.track.ends.min()
    is_on_path = (found.ending == Ending.OPEN) | (end >= 1 - NEWTON_STEP)
    status = worst_status(found.status, fail_unless(is_on_path, Status.PAST_THE_END))
    return nan_if_failed(path.at(1.0, path.last_shape()).shape, status), status, (end, found.ending)


def state_at(lattice: Lattice, load: Any) -> tuple[State, Any]:
    """The checked state at a user's multiplier, and a status that fails only if it is traced."""
    status, load = validate_lattice(lattice), real_scalar("load", load)
    if not lattice.deforms:
        return FrozenState(lattice, load), status
    shape, found, (end, ending) = _deformed(lattice, load)
    if is_concrete(found) and found == Status.PAST_THE_END:
        why = _WHY[Ending(int(ending))].format(float(lattice.max_strain))
        raise InputError(
            f"load {float(load):g} lies past the end of the cell's path: at multiplier "
            f"{float(end * load):.6g} {why}"
        )
    shape = checked_result(shape, found, "the path from rest")
    return DeformedState(lattice, load, shape), worst_status(status, found)


def known_state(lattice: Lattice, load: Any, user: str) -> State:
    """`state_at`, for an analysis that cannot be traced."""
    state, status = state_at(lattice, load)
    if not is_concrete(state, status):
        raise InputError(f"{user} cannot be traced by jit, vmap or grad")
    return state
