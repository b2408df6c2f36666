"""The check that starts every analysis: the numbers are physical, and enough digits are left."""

import dataclasses
import weakref

import jax
import numpy as np
from jax import Array, lax

from lattice_jax.assembly.rounding import (
    has_low_contrast,
    member_stiffnesses,
    relative_rounding,
    softest_motion,
)
from lattice_jax.errors import InputError
from lattice_jax.model.checks import check_numbers
from lattice_jax.model.lattice import (
    Lattice,
    declared_shape,
    is_physical,
    numbers_of,
    on_host,
    require_period,
)
from lattice_jax.runtime.arguments import Numbers, is_concrete, require_float64
from lattice_jax.solvers.status import CONVERGED, Status, fail_unless
from lattice_jax.solvers.tolerances import MOST_ROUNDING

# A lattice never changes, so it need be checked only once.
_VALIDATED: weakref.WeakSet[Lattice] = weakref.WeakSet()
# A mechanism of unit size is said to strain the cell if its mean strain exceeds this.
_NOTABLE = 1e-3
_RIGID_ENOUGH = 1e7  # At this contrast of stiffness, a member is rigid to about seven digits.


def _check_shapes(lattice: Lattice) -> None:
    for name, value in numbers_of(lattice).items():
        wanted = declared_shape(lattice.topology, name)
        shape = np.shape(value)
        if shape != wanted:
            raise InputError(
                f"the lattice's {name} has shape {list(shape)}, not {list(wanted)}; use jax.vmap "
                "for several lattices"
            )


def _lost_digits(lattice: Lattice) -> InputError:
    along, across = member_stiffnesses(lattice)
    both = np.concatenate([along, across])
    describe = lattice.topology.describe

    def named(place: int) -> str:
        if place >= len(along):
            return f"{describe(place - len(along))} in bending"
        return f"{describe(place)} along its axis"

    stiff = int(both.argmax())
    soft = int(np.where(both > 0, both, np.inf).argmin())
    ratio = both[stiff] / both[soft]
    return InputError(
        f"{named(stiff)} is {ratio:.1e} times as stiff as {named(soft)}, so rounding would leave "
        f"fewer than six digits of the results. Make it softer: at {_RIGID_ENOUGH:.0e} times it is "
        "already rigid to about seven digits"
    )


def _mechanism(lattice: Lattice) -> InputError:
    strain, motion, eta = jax.device_get(softest_motion(lattice))
    motion = np.linalg.norm(motion, axis=1)
    moving = [f"'{lattice.node_names[n]}'" for n in np.flatnonzero(motion > 0.1 * motion.max())]
    noun = "nodes" if len(moving) > 1 else "node"
    nodes = f"{noun} {', '.join(moving[:8])}"
    if eta.any():
        how = f"{nodes} can move in a wave with eta = {eta.round(3).tolist()}"
    elif abs(strain).max() > _NOTABLE:
        how = f"it can take the mean strain {(strain / abs(strain).max()).round(3).tolist()}"
    else:
        how = f"{nodes} can move against '{lattice.node_names[0]}'"
    return InputError(
        f"the lattice is a mechanism: {how} without straining a rod. Add a rod, or give some "
        "hinges a stiffness"
    )


@jax.jit
def _traced_status(lattice: Lattice) -> Array:
    rounding = lax.cond(has_low_contrast(lattice), lambda _: 0.0, relative_rounding, lattice)
    return fail_unless(is_physical(lattice) & (rounding <= MOST_ROUNDING), Status.INADMISSIBLE)


def is_admissible(lattice: Lattice) -> bool:
    """Whether `validate_lattice` would accept a lattice whose numbers are on the host."""
    with np.errstate(all="ignore"):
        if not is_physical(lattice):
            return False
        if lattice.is_part:
            return True
        return bool(has_low_contrast(lattice) or relative_rounding(lattice) <= MOST_ROUNDING)


def require_lattice(lattice: Lattice) -> None:
    if not isinstance(lattice, Lattice):
        raise InputError(f"expected a Lattice, not {type(lattice).__name__}")


def dimension_of(lattice: Lattice) -> int:
    """That of a periodic cell. Anything else is refused."""
    require_lattice(lattice)
    require_period(lattice)
    return lattice.space.dimension


def validate_lattice(lattice: Lattice) -> Numbers | np.int8:
    """Refuse a known lattice that cannot be analysed; a traced one gets a status."""
    require_float64()
    if isinstance(lattice, Lattice) and lattice in _VALIDATED:
        return CONVERGED
    dimension_of(lattice)
    _check_shapes(lattice)
    if not is_concrete(lattice):
        return _traced_status(lax.stop_gradient(lattice))
    host = on_host(lattice)
    with np.errstate(all="ignore"):
        if not is_physical(host):
            check_numbers(host, host.topology.describe)
        is_sound = has_low_contrast(host)
    # This is evaluated at once, even inside `jit`, so that the error can name the rod.
    with jax.ensure_compile_time_eval():
        if not (is_sound or relative_rounding(host) <= MOST_ROUNDING):
            rigid = dataclasses.replace(host, hinge_from=None, hinge_to=None)
            if host.has_hinges and relative_rounding(rigid) <= MOST_ROUNDING:
                raise _mechanism(host)
            raise _lost_digits(host)
    _VALIDATED.add(lattice)
    return CONVERGED


def validate_cell_or_part(lattice: Lattice) -> Numbers | np.int8:
    """`validate_lattice`, for work that takes a part too. Only its test can find a mechanism."""
    require_lattice(lattice)
    if not lattice.is_part:
        return validate_lattice(lattice)
    require_float64()
    _check_shapes(lattice)
    if not is_concrete(lattice):
        return fail_unless(is_physical(lattice), Status.INADMISSIBLE)
    check_numbers(on_host(lattice), lattice.topology.describe)
    return CONVERGED
