"""What every analysis asks of its lattice first: physical numbers, and digits to spare."""

import weakref
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from lattice_jax.assembly.rounding import (
    HARMLESS_CONTRAST,
    contrast,
    member_stiffnesses,
    relative_rounding,
)
from lattice_jax.errors import InputError
from lattice_jax.model.checks import check_numbers
from lattice_jax.model.lattice import Lattice, is_physical, numbers_of, on_host
from lattice_jax.model.unknowns import DIMENSION
from lattice_jax.runtime.arguments import is_concrete, require_float64
from lattice_jax.solvers.status import CONVERGED, Status, unless
from lattice_jax.solvers.tolerances import MOST_ROUNDING

_ADMITTED: weakref.WeakSet[Lattice] = weakref.WeakSet()  # a lattice never changes
_RIGID_ENOUGH = 1e7  # contrast


def _check_shapes(lattice: Lattice) -> None:
    if not isinstance(lattice, Lattice):
        raise InputError(f"expected a Lattice, not {type(lattice).__name__}")
    topology = lattice.topology
    shapes = {
        "basis": (DIMENSION, DIMENSION),
        "nodes": (len(topology.names), DIMENSION),
        "spring_stiffness": (len(topology.springs),),
        "stress": (DIMENSION, DIMENSION),
        "max_strain": (),
    }
    for name, value in numbers_of(lattice).items():
        wanted, shape = shapes.get(name, (len(topology.rods),)), np.shape(value)
        if shape != wanted:
            raise InputError(
                f"the lattice's {name} has shape {list(shape)}, not {list(wanted)}; use jax.vmap "
                "for several lattices"
            )


def _lost_digits(lattice: Lattice) -> InputError:
    along, across = member_stiffnesses(lattice)
    both, describe = np.concatenate([along, across]), lattice.topology.describe

    def named(place: int) -> str:
        if place >= len(along):
            return f"{describe(place - len(along))} in bending"
        return f"{describe(place)} along its axis"

    stiff, soft = int(both.argmax()), int(np.where(both > 0, both, np.inf).argmin())
    ratio = both[stiff] / both[soft]
    return InputError(
        f"{named(stiff)} is {ratio:.1e} times as stiff as {named(soft)}, so rounding would leave "
        f"fewer than six digits of the results. Make it softer: at {_RIGID_ENOUGH:.0e} times it is "
        "already rigid to about seven digits"
    )


@jax.jit
def _traced_status(lattice: Lattice) -> Array:
    is_harmless = contrast(lattice) <= HARMLESS_CONTRAST
    rounding = lax.cond(is_harmless, lambda _: 0.0, relative_rounding, lattice)
    return unless(is_physical(lattice) & (rounding <= MOST_ROUNDING), Status.INADMISSIBLE)


def admit(lattice: Lattice) -> Any:
    """Refuse a known lattice that cannot be analysed; a traced one gets a status."""
    require_float64()
    if isinstance(lattice, Lattice) and lattice in _ADMITTED:
        return CONVERGED
    _check_shapes(lattice)
    if not is_concrete(lattice):
        return _traced_status(lax.stop_gradient(lattice))
    host = on_host(lattice)
    with np.errstate(all="ignore"):
        if not is_physical(host):
            check_numbers(host, host.topology.describe)
        is_harmless = contrast(host) <= HARMLESS_CONTRAST
    # Evaluated now even inside jit, so that the error can name the rod.
    with jax.ensure_compile_time_eval():
        if not (is_harmless or relative_rounding(host) <= MOST_ROUNDING):
            raise _lost_digits(host)
    _ADMITTED.add(lattice)
    return CONVERGED
