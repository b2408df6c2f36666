"""The way from no load to any multiplier."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from lattice_jax.errors import InputError
from lattice_jax.model.lattice import Lattice, nondimensional
from lattice_jax.paths.admission import admit
from lattice_jax.paths.state import FrozenState, State
from lattice_jax.runtime.arguments import is_concrete, real_scalar
from lattice_jax.runtime.pytrees import pytree


@pytree
class FrozenPath:
    """Its stiffness is concave in the load, up to the first clamped rod's."""

    lattice: Lattice

    def at(self, load: Any) -> State:
        return FrozenState(self.lattice, load, past_clamped=False)


LoadPath = FrozenPath


def follow(lattice: Lattice) -> LoadPath:
    """The path of the lattice in its own units, which leave multipliers as they are."""
    return FrozenPath(nondimensional(lattice)[0])


def matrices_and_slopes(path: LoadPath, load: Array, *, periodic: bool = False) -> Array:
    """[2, member, 6, 6]: static member matrices, and their derivatives by the load."""

    def matrices(load: Array) -> Array:
        return path.at(load).members().matrices(periodic=periodic)

    return jnp.stack(jax.jvp(matrices, (load,), (jnp.ones_like(load),)))


def state_at(lattice: Lattice, load: Any) -> tuple[State, Any]:
    """The checked state at a user's multiplier, and a status that fails only if it is traced."""
    status = admit(lattice)
    return FrozenState(lattice, real_scalar("load", load)), status


def known_state(lattice: Lattice, load: Any, user: str) -> State:
    """`state_at`, for an analysis that cannot be traced."""
    state, status = state_at(lattice, load)
    if not is_concrete(state, status):
        raise InputError(f"{user} cannot be traced by jit, vmap or grad")
    return state
