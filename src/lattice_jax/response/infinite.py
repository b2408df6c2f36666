"""The infinite lattice's response to nodal forces and moments.

It is the inverse Fourier transform of A*(ω, eta)⁻¹ f. Along a1 that is done exactly, as a chain of
layers, and along a2 by adaptive quadrature. So nothing is periodic, and nothing wraps around.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from lattice_jax.assembly.layers import layer, strip_response
from lattice_jax.buckling.critical import first_bifurcation
from lattice_jax.elements.members import Members
from lattice_jax.errors import InputError
from lattice_jax.model.lattice import Lattice, loaded
from lattice_jax.model.unknowns import PLANE
from lattice_jax.paths.follow import state_at
from lattice_jax.paths.state import State, in_own_units
from lattice_jax.response.sources import Source, as_source, whole_cells
from lattice_jax.runtime.arguments import Numbers, Numeric, is_concrete, whole_number
from lattice_jax.runtime.memory import check_output
from lattice_jax.runtime.programs import program
from lattice_jax.solvers.quadrature import PANELS_AT_ONCE, adapt_panels, kronrod
from lattice_jax.solvers.status import (
    CONVERGED,
    Status,
    checked_result,
    fail_unless,
    nan_if_failed,
    worst_status,
)
from lattice_jax.solvers.tolerances import SAME_LOAD
from lattice_jax.waves.dispersion import checked_frequency

FARTHEST = 2000  # Responses are given up to this many cells from the origin.
ACCEPTED_ERROR = 1e-4
_TOLERANCE = 1e-8
# This small damping selects the outgoing waves. Its effect is then removed by extrapolation.
_VANISHING = 2e-6
_RADIANS_PER_PANEL = 12.0
_SPARE_PANELS = 1024
_BALANCED = 1e-12  # A resultant below this share of its forces is only their rounding.


class ForcedResponse(NamedTuple):
    """The response of the infinite lattice.

    Attributes:
        displacement: The motion (u1, u2, rotation) of the nodes, [..., node, 3].
        error: An estimate of the greatest error, relative to the greatest displacement.
    """

    displacement: Array
    error: Array


class _Window(NamedTuple):
    rows: tuple[int, ...]  # The wanted cells along a1, ascending; `columns` are those along a2.
    columns: tuple[int, ...]
    sources: tuple[tuple[int, int], ...]
    extrapolate: bool


class _Totals(NamedTuple):
    sums: Array  # In the form that `_inverse_transform` returns.
    drift: Array  # How much the vanishing damping changes the motion at the probes.


def _transform(
    window: _Window, rows: np.ndarray, members: Members, force: Array, omega: Array, phase: Array
) -> Array:
    """[sign, phase, row, unknown]: the response of `rows`, still transformed along a2.

    A chain that fails spoils the integral, whose estimate of the error then says so.
    """
    cells = layer(members.topology).cells
    sources = np.array(window.sources)
    lag = jnp.exp(-1j * sources[:, 1, None, None] * jnp.stack([phase, -phase]))
    loaded_layer, place = np.divmod(sources[:, 0], cells)
    first = loaded_layer.min()
    on_layers = jnp.zeros((np.ptp(loaded_layer) + 1, 2, len(phase), cells, force[0].size), complex)
    on_layers = on_layers.at[loaded_layer - first, :, :, place].add(
        lag[..., None] * force[:, None, None]
    )
    matrices = members.matrices(omega**2)
    wanted, place = np.divmod(rows, cells)
    on_layers = on_layers.reshape(*on_layers.shape[:3], -1)
    moved = nan_if_failed(
        *strip_response(members.topology, matrices, phase, on_layers, wanted - first)
    )
    if cells == 1:
        return moved
    return moved.reshape(*moved.shape[:3], cells, -1)[:, :, np.arange(len(rows)), place]


def _at_probes(moved: Array, columns: np.ndarray, phase: Array) -> Array:
    """The integrand [phase, value] of the inverse transform, for a few rows and columns."""
    wave = jnp.exp(1j * phase[:, None, None, None] * columns) / (2 * np.pi)
    return (moved[0, ..., None] * wave + moved[1, ..., None] * wave.conj()).reshape(len(phase), -1)


def _inverse_transform(moved: Array, distances: np.ndarray, phase: Array, weight: Array) -> Array:
    """The quadrature sums, as [cosine or sine, distance, real or imaginary, row, unknown].

    The columns on either side of the source share these real products, which cost a quarter of the
    plain complex sum.
    """
    both = jnp.stack([moved[0] + moved[1], moved[0] - moved[1]])
    parts = jnp.stack([both.real, both.imag], axis=2)
    angle = distances[:, None] * phase
    waves = jnp.stack([jnp.cos(angle), jnp.sin(angle)]) * weight / (2 * np.pi)
    return (waves @ parts.reshape(2, len(phase), -1)).reshape(2, len(distances), *parts.shape[2:])


def _integrate(window: _Window, members: Members, force: Array, omegas: Array) -> ForcedResponse:
    """The response [row, column, unknown]. Two `omegas` are extrapolated to zero damping."""
    rows = np.array(window.rows)
    columns = np.array(window.columns)
    sources = np.array(window.sources)
    # The error is watched at the source and at the window's corners, where the integrand is worst.
    probes = [
        np.array([min(axis[0], at), at, max(axis[-1], at)])
        for axis, at in zip((rows, columns), sources[0], strict=True)
    ]
    fixed = lax.stop_gradient((members, force, omegas[0]))
    first = 8 + int(np.abs(columns[:, None] - sources[:, 1]).max() * np.pi / _RADIANS_PER_PANEL)
    panels = adapt_panels(
        lambda phase: _at_probes(_transform(window, probes[0], *fixed, phase), probes[1], phase),
        np.pi,
        first,
        first + _SPARE_PANELS,
        _TOLERANCE,
    )
    nodes, weights, _ = kronrod()
    distances, which = np.unique(np.abs(columns), return_inverse=True)
    watched = np.abs(rows[:, None] - probes[0]).argmin(axis=0)

    def add(totals: _Totals, start: Array, width: Array) -> _Totals:
        # An unused place repeats the first panel, with no weight.
        phase = start[:, None] + width[:, None] * nodes
        phase = jnp.where(width[:, None] > 0, phase, phase[0]).ravel()
        weight = (width[:, None] * weights).ravel()
        moved = lax.map(
            lambda omega: _transform(window, rows, members, force, omega, phase), omegas
        )
        change = moved[0] - moved[-1]
        drift = weight @ _at_probes(lax.stop_gradient(change[:, :, watched]), probes[1], phase)
        sums = _inverse_transform(moved[0] + change, distances, phase, weight)
        return _Totals(totals.sums + sums, totals.drift + drift)

    @jax.checkpoint
    def step(totals: _Totals, group: tuple[Array, Array]) -> tuple[_Totals, None]:
        start, width = group
        return lax.cond(width[0] > 0, add, lambda totals, *_: totals, totals, start, width), None

    zeros = _Totals(
        jnp.zeros((2, len(distances), 2, len(rows), force.shape[1])),
        jnp.zeros(9 * force.shape[1], complex),
    )
    groups = panels.start.reshape(-1, PANELS_AT_ONCE), panels.width.reshape(-1, PANELS_AT_ONCE)
    sums, drift = lax.scan(step, zeros, groups)[0]
    even, odd = lax.complex(sums[:, which, 0], sums[:, which, 1])
    moved = (even + 1j * np.sign(columns)[:, None, None] * odd).swapaxes(0, 1)
    # Extrapolation leaves about the square of what the vanishing damping changes.
    size = jnp.maximum(panels.size, 1e-300)
    return ForcedResponse(moved, panels.error.sum() / size + (2 * jnp.abs(drift).max() / size) ** 2)


@program(0)
def _solve(
    window: _Window, state: State, force: Array, omega: Array, damping: Array
) -> tuple[ForcedResponse, Array]:
    state, units = in_own_units(state)
    members = state.members()
    omega = omega / units.frequency
    lever = jnp.where(PLANE.is_translation, 1.0, units.length)
    force = (force / (units.force * lever)).reshape(len(force), -1)
    extra = _VANISHING * np.array([1, 2]) if window.extrapolate else np.zeros(1)
    moved, error = _integrate(window, members, force, omega * (1 + 1j * (damping + extra)))
    moved = moved.reshape(*moved.shape[:2], -1, PLANE.unknowns) * units.length / lever
    return ForcedResponse(moved, error), members.resolution(omega**2)


def _is_balanced(force: np.ndarray) -> bool:
    pull = force[..., : PLANE.dimension]
    return abs(pull.sum(axis=(0, 1))).max() <= _BALANCED * abs(pull).max()


def _stability(lattice: Lattice, load: Numbers) -> Numbers | np.int8:
    """A status that says whether the lattice is stable. A known lattice that is not is refused."""
    is_known = is_concrete(lattice.preload, load) and not lattice.deforms
    if is_known and (load * np.asarray(lattice.preload) >= 0).all():
        return CONVERGED
    found, status = first_bifurcation(lax.stop_gradient(loaded(lattice, load)), 64, False)
    critical = checked_result(found.multiplier, status, "the search for the critical load")
    if is_concrete(critical, load) and critical <= 1 + SAME_LOAD:
        raise InputError(
            f"the lattice buckles at load {float(critical) * load:.6g}, so at {load:.6g} the "
            "infinite lattice has no decaying response; use a smaller load, or a finite patch"
        )
    return fail_unless(critical > 1 + SAME_LOAD, Status.INADMISSIBLE)


def forced_response(
    lattice: Lattice,
    force: Source | ArrayLike,
    cells: ArrayLike,
    omega: Numeric,
    damping: Numeric = 0.0,
    load: Numeric = 1.0,
    *,
    reach: int = 32,
) -> ForcedResponse:
    """`lattice_response`, together with an estimate of its error.

    Args:
        lattice: The unit cell, with its load.
        force: Forces and moments [node, 3] on the cell at the origin, or a `Source`.
        cells: The cells at which the response is wanted, as whole numbers [..., 2].
        omega: The angular frequency.
        damping: The damping ratio d, which turns ω into ω (1 + i d).
        load: The load multiplier at which the lattice is analysed.
        reach: Traced `cells` must lie within this many cells of the origin, or the result is NaN.

    Returns:
        The `ForcedResponse`.

    >>> grid = lj.rhombic_grid()
    >>> print(lj.forced_response(grid, lj.dipole(grid), [3, 4], omega=0.0).error < 1e-6)
    True
    """
    state, status = state_at(lattice, load)
    source = as_source(lattice, force)
    cells = whole_cells("cells", cells)
    omega, damping = checked_frequency(omega, damping)
    is_static = is_concrete(omega) and omega == 0
    valid = (omega > 0) | _is_balanced(source.force)
    if is_concrete(valid) and not valid:
        raise InputError(
            "a static force with a resultant has no bounded response in an infinite plane; "
            "use a balanced load such as a dipole, a frequency above zero, or a finite patch"
        )
    if is_concrete(cells):
        if not cells.size or max(np.abs(cells).max(), np.abs(source.cells).max()) > FARTHEST:
            raise InputError(
                f"cells must be given, and lie within {FARTHEST:,} cells of the origin"
            )
        rows, columns = np.unique(cells[..., 0]), np.unique(cells[..., 1])
        index = (np.searchsorted(rows, cells[..., 0]), np.searchsorted(columns, cells[..., 1]))
        inside = True
    else:
        rows = columns = np.arange(-whole_number("reach", reach, 0, FARTHEST), reach + 1)
        index = (cells[..., 0] + reach, cells[..., 1] + reach)
        inside = (abs(cells) <= reach).all(axis=-1)
    numbers = 8 * source.force[0].size * len(rows) * (len(columns) + 400)
    check_output("the response", numbers, on_device=True)
    status = worst_status(status, _stability(lattice, state.load))
    is_damped = is_concrete(damping) and damping > 10 * _VANISHING
    sources = tuple(map(tuple, source.cells.tolist()))
    window = _Window(
        tuple(rows.tolist()), tuple(columns.tolist()), sources, not (is_static or is_damped)
    )
    (table, error), resolution = _solve(window, state, source.force, omega, damping)
    table = checked_result(table, resolution, "the response")
    status = worst_status(
        status,
        fail_unless(error <= ACCEPTED_ERROR, Status.STEP_LIMIT),
        fail_unless(valid & inside, Status.INADMISSIBLE)[..., None, None],
    )
    advice = (
        f"its estimated error is above {ACCEPTED_ERROR:g}. The frequency is at a band's edge or a "
        "flat band, or the load is too near the critical one; add some damping"
    )
    moved = checked_result(table[index], status, "the response", advice)
    return ForcedResponse(
        moved.real if is_static and not jnp.iscomplexobj(source.force) else moved, error
    )


def lattice_response(
    lattice: Lattice,
    force: Source | ArrayLike,
    cells: ArrayLike,
    omega: Numeric,
    damping: Numeric = 0.0,
    load: Numeric = 1.0,
    *,
    reach: int = 32,
) -> Array:
    """The response of an infinite plane lattice to static or time-harmonic nodal forces.

    Without damping the waves are the outgoing ones. At ω = 0 the forces must have no resultant.

    Args:
        lattice: The unit cell, with its load.
        force: Forces and moments [node, 3] on the cell at the origin, or a `Source`.
        cells: The cells at which the response is wanted, as whole numbers [..., 2].
        omega: The angular frequency.
        damping: The damping ratio d, which turns ω into ω (1 + i d).
        load: The load multiplier at which the lattice is analysed.
        reach: Traced `cells` must lie within this many cells of the origin, or the result is NaN.

    Returns:
        The motion (u1, u2, rotation) of every node in those cells, [..., node, 3].

    >>> grid = lj.rhombic_grid()
    >>> print(lj.lattice_response(grid, lj.dipole(grid), [3, 4], omega=0.0)[0].round(4))
    [ 0.1499  0.2071 -0.0161]
    """
    return forced_response(lattice, force, cells, omega, damping, load, reach=reach).displacement
