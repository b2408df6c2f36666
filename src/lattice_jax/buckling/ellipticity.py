"""Loss of ellipticity: the load at which the acoustic tensor turns singular, and the bands."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lattice_jax.assembly.matrices import relaxed_under_gradient
from lattice_jax.continuum import band_changes, sphere
from lattice_jax.continuum.acoustic import (
    BANDS,
    BandCandidates,
    apart,
    as_vectors,
    has_definite_acoustic_tensor,
    ordered,
    softest_directions,
)
from lattice_jax.continuum.band_changes import Band
from lattice_jax.continuum.homogenization import stable_tensor, unloaded_tensor
from lattice_jax.model.graph import rods_are_rigid
from lattice_jax.model.lattice import Lattice, may_buckle
from lattice_jax.model.unknowns import PLANE
from lattice_jax.paths.follow import follow
from lattice_jax.paths.load_path import LoadPath, PathEnd
from lattice_jax.paths.validation import validate_lattice
from lattice_jax.runtime.lapack import sequential_on_cpu
from lattice_jax.runtime.programs import program
from lattice_jax.runtime.pytrees import choose
from lattice_jax.runtime.records import WithExtras
from lattice_jax.solvers.implicit import linearize_reverse, not_differentiated
from lattice_jax.solvers.status import (
    CONVERGED,
    Status,
    checked_result,
    fail_unless,
    nan_if_failed,
    worst_status,
)
from lattice_jax.solvers.tolerances import TIE

# By dimension, the number of bands that a design's steps follow. Its final check follows them all.
RIVALS = {2: 3, 3: 6}
# Bands whose loads are this close are tied by symmetry, and differ only by rounding.
_EXACT_TIE = 1e-10
_SAME_RIVAL = 1e-3  # Two rival bands whose normals are nearer than this, in radians, are the same.
# Of tied normals in space, the one nearest to this direction, about z, comes first.
_RANKING = np.array([0.013, 0.17, 1.0])
# An angle within the first of these below 180°, or within the second above 0°, is reported as 0°.
ANGLE_ROUNDING, _EXACT_ANGLE = 1e-7, 1e-10


class _Loss(NamedTuple):
    multiplier: Array
    normal_deg: Array
    mode_deg: Array
    inclination_deg: Array
    tied: Array
    every_direction: Array


@jax.tree_util.register_pytree_node_class
class EllipticityLoss(WithExtras, _Loss):  # type: ignore[misc]
    """The first loss of ellipticity, and the band of localized strain that it allows.

    Of several tied bands, it describes the one with the least normal angle, and the derivatives are
    that band's. Directions are NaN if the multiplier is infinite, and in space the angles always
    are.

    Attributes:
        multiplier: The load multiplier, or infinity.
        normal_deg: The direction of the band's normal, in degrees from x.
        mode_deg: The direction in which the material on one side moves against the other.
        inclination_deg: The direction of the band itself, at right angles to its normal.
        tied: Whether another band shares the load.
        every_direction: Whether bands of all directions do, as in an isotropic lattice.
        normal: The normal as a unit vector.
        mode: The direction of motion as a unit vector.
    """

    normal: Any
    mode: Any

    def __new__(
        cls, *fields: Any, normal: Any = None, mode: Any = None, **named: Any
    ) -> "EllipticityLoss":
        return super().__new__(cls, *fields, **named)._with(normal=normal, mode=mode)


class LongWaveSearch(NamedTuple):
    """What the searches at eta = 0 find. It carries no derivatives."""

    end: PathEnd
    macro: Array  # The load at loss of ellipticity.
    bands: BandCandidates  # The first band comes first. The loads of the others are estimates.
    basis: Array  # The lattice vectors at the load at which the bands were found.
    status: Array


class _Probed(NamedTuple):
    bands: BandCandidates
    basis: Array


def _bands_at(path: LoadPath, load: Array) -> _Probed:
    """The softest normals at a trial load, ordered by the loads at which they would form bands."""
    state, matrices = path.tangent(load, periodic=True)
    geometry = state.geometry
    tensor, slope = relaxed_under_gradient(geometry, matrices)[0]
    moduli, origin = path.geometric_moduli(state, tensor, slope)
    bands = softest_directions(tensor, -moduli, origin)
    dyads = as_vectors(bands.mode)[:, :, None] * as_vectors(bands.normal)[:, None]
    geometric, rate = (
        (dyads[..., None, None] * x * dyads[:, None, None]).sum(axis=(1, 2, 3, 4))
        for x in (moduli, slope)
    )
    loads = path.estimate_loads(load, bands.load, geometric * (origin - bands.load), rate)
    softest = jnp.argmin(bands.load)
    spread = path.load_spread(load, bands.spread, geometric[softest], rate[softest])
    return _Probed(ordered(bands._replace(load=loads, spread=spread), loads), geometry.basis)


def degrees(angle: Any) -> Any:
    """Radians as a direction in [0, 180); rounding just short of 180 comes out as 0."""
    turned = (angle * (180 / np.pi) + ANGLE_ROUNDING) % 180 - ANGLE_ROUNDING
    return turned - lax.stop_gradient(jnp.where(turned < _EXACT_ANGLE, turned, 0.0))


@not_differentiated
@sequential_on_cpu
@jax.jit
def search_long_waves(path: LoadPath) -> LongWaveSearch:
    """Find the end of the path, and the loss of ellipticity below it."""
    end, lattice = path.find_end(), path.lattice
    status = end.status
    if not rods_are_rigid(lattice.topology):
        is_stiff = has_definite_acoustic_tensor(unloaded_tensor(lattice))
        status = worst_status(status, fail_unless(is_stiff, Status.MECHANISM))
    end = end._replace(load=nan_if_failed(end.load, status))

    def probe(load: Array, _: _Probed) -> tuple[Array, _Probed]:
        found = _bands_at(path, load)
        return found.bands.load[0], found

    zeros = jnp.zeros(BANDS if lattice.space is PLANE else (sphere.BANDS, 3))
    blank = BandCandidates(jnp.zeros(len(zeros)), zeros, zeros, jnp.zeros(()), jnp.array(CONVERGED))
    macro, (bands, basis), found = path.first_root(probe, _Probed(blank, lattice.basis), end)
    found, never = (
        worst_status(found, fail_unless(jnp.isinf(macro), bands.status)),
        ~may_buckle(lattice),
    )
    status = worst_status(status, fail_unless(never, found))
    bands = _first_of_ties(bands, macro)
    return LongWaveSearch(end, jnp.where(never, jnp.inf, macro), bands, basis, status)


def _first_of_ties(bands: BandCandidates, macro: Array) -> BandCandidates:
    """Order exact ties by direction, so that rounding does not choose the first band."""
    rank = degrees(bands.normal) if bands.normal.ndim == 1 else -bands.normal @ _RANKING
    return ordered(bands, jnp.where(bands.load <= macro * (1 + _EXACT_TIE), rank - 360, bands.load))


@jax.custom_jvp
def _implicit_band(path: LoadPath, band: Band) -> Band:
    """`band` = (load, normal, mode), with the derivatives that keep det A = 0 at a minimum."""
    return band


@_implicit_band.defjvp
def _band_changes(primals: Any, tangents: Any) -> tuple[Band, Band]:
    path = primals[0]
    band = _implicit_band(*primals)
    load = band[0]
    state = path.state_near(load)
    # The derivative of a band needs only the stress of its own motion, which takes far fewer
    # backward passes than the whole tensor.
    dyad = jnp.outer(*as_vectors(jnp.stack([band[2], band[1]])))
    along = np.eye(dyad.size).reshape(-1, *dyad.shape, 1, 1) * dyad
    tensor, *stresses = linearize_reverse(
        lambda *at: stable_tensor(state(*at)), path.lattice, load, tangents[0].lattice, along
    )
    by_load, change = (band_changes.tensor_with(x.reshape(dyad.shape), dyad) for x in stresses)
    changes = band_changes.in_the_plane if path.lattice.space is PLANE else band_changes.in_space
    return band, changes(band, tensor, by_load, change)


def band_of(path: LoadPath, load: Array, normal: Array, mode: Array) -> tuple[Array, Array, Array]:
    """A band found by a search, made differentiable. Angles are in radians."""
    exists = jnp.isfinite(load)
    band = _implicit_band(path, choose(exists, (load, normal, mode), (0.0, 0.0, 0.0)))
    return jnp.where(exists, band[0], load), band[1], band[2]


def first_band(path: LoadPath, long_waves: LongWaveSearch) -> EllipticityLoss:
    bands, exists = long_waves.bands, jnp.isfinite(long_waves.macro)
    load, normal, mode = band_of(path, long_waves.macro, bands.normal[0], bands.mode[0])
    angles, vectors = jnp.full(3, jnp.nan), jnp.stack([normal, mode])
    if path.lattice.space is PLANE:
        angles = jnp.where(exists, degrees(jnp.stack([normal, mode, normal + np.pi / 2])), jnp.nan)
        vectors = jnp.radians(degrees(vectors))
    normal, mode = jnp.where(exists, as_vectors(vectors), jnp.nan)
    isotropic = exists & (bands.spread < TIE)
    tied = isotropic | (exists & (bands.load[1] <= long_waves.macro * (1 + TIE)))
    return EllipticityLoss(
        load, angles[0], angles[1], angles[2], tied, isotropic, normal=normal, mode=mode
    )


class _Rival(NamedTuple):
    directions: Array  # Its normal and its mode.
    status: Array


@not_differentiated
@partial(jax.jit, static_argnames="count")
def _search_rivals(
    path: LoadPath, long_waves: LongWaveSearch, *, count: int
) -> tuple[Array, Array, Array]:
    """Follow each later band from the macro load up to the load at which it would form itself."""
    macro, candidates = long_waves.macro, long_waves.bands

    def probe(load: Array, last: _Rival) -> tuple[Array, _Rival]:
        bands = _bands_at(path, load).bands
        away = apart(bands.normal, last.directions[:1])[:, 0] + 10 * jnp.isinf(bands.load)
        nearest = jnp.argmin(away)
        directions = jnp.stack([bands.normal[nearest], bands.mode[nearest]])
        return bands.load[nearest], _Rival(directions, bands.status)

    def follow_band(estimate: Array, directions: Array) -> tuple[Array, Array, Array]:
        exists = jnp.isfinite(estimate + macro)
        start = jnp.where(exists, macro, 0.0)  # A start of zero skips the search.
        first = _Rival(directions, jnp.array(CONVERGED))
        load, last, status = path.first_root(probe, first, long_waves.end, start)
        status = worst_status(status, fail_unless(jnp.isinf(load), last.status))
        return jnp.where(exists, load, jnp.inf), last.directions, fail_unless(~exists, status)

    directions = jnp.stack([candidates.normal, candidates.mode], axis=1)
    rivals = candidates.load[1:count], directions[1:count]
    loads, later, status = lax.map(lambda rival: follow_band(*rival), rivals)
    loads, directions = jnp.append(macro, loads), jnp.concatenate([directions[:1], later])
    same = apart(directions[:, 0], directions[:, 0]) < _SAME_RIVAL
    merged = jnp.tril(same & jnp.isfinite(loads), -1).any(axis=1)
    status = worst_status(long_waves.status, status.max())
    return jnp.where(merged, jnp.inf, loads), directions, status


def rival_bands(
    path: LoadPath, long_waves: LongWaveSearch, count: int
) -> tuple[tuple[Array, Array, Array], Array]:
    """Load, normal and mode of the first few bands, each at its own load, and a status.

    A band is a local minimum of the singular load over the normal. Missing ones have infinite load.
    """
    loads, angles, status = _search_rivals(path, long_waves, count=count)
    return lax.map(lambda band: band_of(path, *band), (loads, angles[:, 0], angles[:, 1])), status


@program()
def _ellipticity_loss(lattice: Lattice) -> tuple[EllipticityLoss, Array]:
    path = follow(lattice)
    long_waves = search_long_waves(path)
    return first_band(path, long_waves), long_waves.status


def ellipticity_loss(lattice: Lattice) -> EllipticityLoss:
    """The load at which the equivalent continuum loses ellipticity, and the band that can form.

    That is the least multiplier at which the acoustic tensor turns singular. It is sought below the
    first cell-periodic bifurcation, or for a cell that deforms, until its path ends.

    Args:
        lattice: The unit cell, with its load.

    Returns:
        The `EllipticityLoss`.

    >>> band = lj.ellipticity_loss(lj.rhombic_grid(60, 7, 15))
    >>> print(f"{band.multiplier:.3f} {band.normal_deg:.1f}")
    2.043 151.4
    """
    status, (loss, found) = validate_lattice(lattice), _ellipticity_loss(lattice)
    return checked_result(loss, worst_status(status, found), "the search for loss of ellipticity")
