"""From a lattice to its load path, or to its state at one load. Only here is a model chosen."""

import dataclasses
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from lattice_jax.assembly.padding import on_kernels
from lattice_jax.errors import InputError
from lattice_jax.model.lattice import Lattice, loaded, on_host, rod_lengths
from lattice_jax.model.units import nondimensional
from lattice_jax.paths.continuation import Ending
from lattice_jax.paths.deforming import follow_deforming
from lattice_jax.paths.equilibrium import Configuration
from lattice_jax.paths.frozen import FrozenPath
from lattice_jax.paths.load_path import LoadPath
from lattice_jax.paths.state import DeformedState, FrozenState, State
from lattice_jax.paths.validation import validate_lattice
from lattice_jax.runtime.arguments import Numeric, is_concrete, real_scalar
from lattice_jax.solvers.status import (
    Status,
    checked_result,
    fail_unless,
    nan_if_failed,
    worst_status,
)
from lattice_jax.solvers.tolerances import TIE

P = TypeVar("P", bound=LoadPath)
_WHY = {
    Ending.PERIODIC: "the cell buckles with its own period",
    Ending.LIMIT: "the cell snaps at a limit point",
    Ending.STRAIN: "the strain reaches max_strain = {:g}",
}


class PathEndError(InputError):
    """A cell that deforms has no stable equilibrium at the load that was asked for."""


def follow(lattice: Lattice) -> LoadPath:
    """The lattice's load path, in the model that it asks for."""
    if lattice.deforms:
        return follow_deforming(lattice)
    return FrozenPath(nondimensional(lattice)[0])


class _Reached(NamedTuple):
    configuration: Configuration
    status: Array
    end: Array  # Where the path ends, as a share of the load that was asked for.
    ending: Array


def with_yield(path: P, lattice: Lattice) -> P:
    """The path of a `lattice` that was followed without its limits of yield, with them."""
    return dataclasses.replace(path, lattice=nondimensional(lattice)[0])  # type: ignore[type-var]


def _follow_to(lattice: Lattice, load: Array) -> _Reached:
    path = follow_deforming(loaded(lattice, load), 1.0)
    end, ending = path.greatest_load, path.steps.ending
    # The end is extrapolated, so a load that another search found for it may lie a little beyond.
    is_on_path = (ending == Ending.OPEN) | (end >= 1 - TIE)
    status = worst_status(path.status, fail_unless(is_on_path, Status.PAST_THE_END))
    configuration = path.at(1.0, path.last_solved()).configuration
    return _Reached(nan_if_failed(configuration, status), status, end, ending)


_traced_follow_to = jax.jit(_follow_to)


def _known_follow_to(lattice: Lattice, load: Any) -> _Reached:
    with on_kernels(lattice) as shared:
        found = _follow_to(shared, load)
    return found._replace(configuration=unpadded(found.configuration, shared, lattice))


def unpadded(at: Configuration, shared: Lattice, lattice: Lattice) -> Configuration:
    """A known configuration of a lattice that was padded to `shared`, without the padding."""
    space = lattice.space
    rods = len(lattice.axial)
    is_length = np.tile(space.is_translation, len(lattice.nodes))[space.dimension :]
    # Translations are in units of the mean length of a rod, which the padding has changed.
    ratio = rod_lengths(shared).mean() / rod_lengths(on_host(lattice)).mean()
    nodal = at.free[: len(is_length)] * np.where(is_length, ratio, 1.0)
    free: Any = np.append(nodal, at.free[-space.strains :])
    return Configuration(free, at.inner[:rods], at.grading[:rods])


def state_at(lattice: Lattice, load: Numeric) -> tuple[State, Any]:
    """The state at a user's multiplier, and a status.

    Known numbers raise an error instead, so the status can only fail under tracing.
    """
    status = validate_lattice(lattice)
    load = real_scalar("load", load)
    if not lattice.deforms:
        return FrozenState(lattice, load), status
    found = (_known_follow_to if is_concrete(lattice, load) else _traced_follow_to)(lattice, load)
    if is_concrete(found.status) and found.status == Status.PAST_THE_END:
        why = _WHY[Ending(int(found.ending))].format(float(lattice.max_strain))
        raise PathEndError(
            f"load {float(load):g} lies past the end of the cell's equilibrium path: at multiplier "
            f"{float(found.end * load):.6g} {why}"
        )
    configuration = checked_result(found.configuration, found.status, "the path from rest")
    return DeformedState(lattice, load, configuration), worst_status(status, found.status)


def known_state(lattice: Lattice, load: Numeric, user: str) -> State:
    """`state_at`, for an analysis named `user` that cannot be traced."""
    state, status = state_at(lattice, load)
    if not is_concrete(state, status):
        raise InputError(f"{user} cannot be traced by jit, vmap or grad")
    return state


def state_from(lattice: Lattice, load: float, configuration: Configuration | None) -> State:
    """The state that a search has already solved for."""
    load = real_scalar("load", load)
    if configuration is None:
        return FrozenState(lattice, load)
    return DeformedState(lattice, load, configuration)
