"""Loss of ellipticity: the load at which the acoustic tensor turns singular, and the bands."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lattice_jax.assembly.matrices import relaxed_under_gradient
from lattice_jax.buckling.cell_periodic import Periodic, search_periodic
from lattice_jax.buckling.deformed import deformed_peaks, march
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
from lattice_jax.continuum.homogenization import stable_tensor
from lattice_jax.model.graph import rods_are_rigid
from lattice_jax.model.lattice import Lattice
from lattice_jax.model.unknowns import PLANE
from lattice_jax.paths.path import DeformingPath, LoadPath, follow, state_of
from lattice_jax.paths.state import DeformedState
from lattice_jax.paths.validation import validate_lattice
from lattice_jax.runtime.lapack import sequential_on_cpu
from lattice_jax.runtime.programs import program
from lattice_jax.runtime.pytrees import choose
from lattice_jax.runtime.records import WithExtras
from lattice_jax.solvers.concave import Root, first_zero
from lattice_jax.solvers.implicit import linearize_reverse, not_differentiated
from lattice_jax.solvers.status import (
    CONVERGED,
    Status,
    checked_result,
    fail_unless,
    nan_if_failed,
    worst_status,
)
from lattice_jax.solvers.tolerances import POLE_GAP, TIE

RIVALS = {2: 3, 3: 6}  # by dimension, bands that a design's steps see; its check follows all
_EXACT_TIE = 1e-10  # bands that symmetry ties, and only rounding parts
_SAME_RIVAL = 1e-3  # radians
_RANKING = np.array([0.013, 0.17, 1.0])  # of tied normals in space, the nearest to z comes first
ANGLE_ROUNDING, _EXACT_ANGLE = 1e-7, 1e-10  # degrees short of 180, and past 0, that read as 0


class _Loss(NamedTuple):
    multiplier: Array
    normal_deg: Array
    mode_deg: Array
    inclination_deg: Array
    tied: Array
    every_direction: Array


@jax.tree_util.register_pytree_node_class
class EllipticityLoss(WithExtras, _Loss):  # type: ignore[misc]
    """The first band; of tied bands, the one with the least normal angle. Its `normal` and `mode`
    are also given as unit vectors, which is all that a space cell has. Directions are NaN if the
    multiplier is infinite. At a tie, derivatives are those of this band."""

    normal: Any
    mode: Any

    def __new__(
        cls, *fields: Any, normal: Any = None, mode: Any = None, **named: Any
    ) -> "EllipticityLoss":
        return super().__new__(cls, *fields, **named)._with(normal=normal, mode=mode)


class LongWaveSearch(NamedTuple):
    """What the searches at eta = 0 find. It carries no derivatives."""

    periodic: Periodic
    macro: Array
    peaks: BandCandidates  # the first band first; loads of later bands are estimates
    basis: Array  # at the load of the peaks
    status: Array


def _peaks_at(path: LoadPath, load: Array) -> tuple[BandCandidates, Array]:
    """And the basis that their normals belong to."""
    state, matrices = path.tangent(load, periodic=True)
    geometry = state.geometry
    tensor, slope = relaxed_under_gradient(geometry, matrices)[0]
    if isinstance(state, DeformedState):
        return deformed_peaks(state, tensor, slope), geometry.basis
    return softest_directions(tensor, -slope, load), geometry.basis


def _first_band_load(
    path: LoadPath, periodic: Periodic, probe: Any, carried: Any, start: Array | None = None
) -> Root:
    if isinstance(path, DeformingPath):
        return march(path, probe, carried, periodic.load, start)
    start = periodic.load / 3 if start is None else start
    return first_zero(probe, carried, start, periodic.load * (1 - POLE_GAP), periodic.load)


def degrees(angle: Any) -> Any:
    """Radians as a direction in [0, 180); rounding just short of 180 comes out as 0."""
    turned = (angle * (180 / np.pi) + ANGLE_ROUNDING) % 180 - ANGLE_ROUNDING
    return turned - lax.stop_gradient(jnp.where(turned < _EXACT_ANGLE, turned, 0.0))


@not_differentiated
@sequential_on_cpu
@jax.jit
def search_long_waves(path: LoadPath) -> LongWaveSearch:
    periodic, lattice = search_periodic(path), path.lattice
    status = periodic.status
    if not (lattice.deforms or rods_are_rigid(lattice.topology)):
        is_stiff = has_definite_acoustic_tensor(stable_tensor(path.at(0.0)))
        status = worst_status(status, fail_unless(is_stiff, Status.MECHANISM))
    periodic = periodic._replace(load=nan_if_failed(periodic.load, status))

    def probe(load: Array, _: Any) -> tuple[Array, tuple[BandCandidates, Array]]:
        found = _peaks_at(path, load)
        return found[0].load[0], found

    zeros = jnp.zeros(BANDS if lattice.space is PLANE else (sphere.BANDS, 3))
    blank = BandCandidates(jnp.zeros(len(zeros)), zeros, zeros, jnp.zeros(()), jnp.array(CONVERGED))
    macro, (peaks, basis), found = _first_band_load(path, periodic, probe, (blank, lattice.basis))
    never = (lattice.preload >= 0).all() & (not lattice.deforms)
    status = worst_status(
        status, fail_unless(never, worst_status(found, fail_unless(jnp.isinf(macro), peaks.status)))
    )
    peaks = _first_of_ties(peaks, macro)
    return LongWaveSearch(periodic, jnp.where(never, jnp.inf, macro), peaks, basis, status)


def _first_of_ties(peaks: BandCandidates, macro: Array) -> BandCandidates:
    """Exact ties are ordered by direction, so that rounding does not choose the first band."""
    rank = degrees(peaks.normal) if peaks.normal.ndim == 1 else -peaks.normal @ _RANKING
    return ordered(peaks, jnp.where(peaks.load <= macro * (1 + _EXACT_TIE), rank - 360, peaks.load))


@jax.custom_jvp
def _following_band(path: LoadPath, band: Band) -> Band:
    """`band` = (load, normal, mode), with the derivatives that keep det A = 0 at a minimum."""
    return band


@_following_band.defjvp
def _band_tangent(primals: Any, tangents: Any) -> tuple[Band, Band]:
    path = primals[0]
    band = _following_band(*primals)
    load = band[0]
    state = state_of(path, load)
    # A band feels only the stress of its own motion, which takes far fewer backward passes.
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
    band = _following_band(path, choose(exists, (load, normal, mode), (0.0, 0.0, 0.0)))
    return jnp.where(exists, band[0], load), band[1], band[2]


def first_band(path: LoadPath, long_waves: LongWaveSearch) -> EllipticityLoss:
    peaks, exists = long_waves.peaks, jnp.isfinite(long_waves.macro)
    load, normal, mode = band_of(path, long_waves.macro, peaks.normal[0], peaks.mode[0])
    angles, vectors = jnp.full(3, jnp.nan), jnp.stack([normal, mode])
    if path.lattice.space is PLANE:
        angles = jnp.where(exists, degrees(jnp.stack([normal, mode, normal + np.pi / 2])), jnp.nan)
        vectors = jnp.radians(degrees(vectors))
    normal, mode = jnp.where(exists, as_vectors(vectors), jnp.nan)
    isotropic = exists & (peaks.spread < TIE)
    tied = isotropic | (exists & (peaks.load[1] <= long_waves.macro * (1 + TIE)))
    return EllipticityLoss(
        load, angles[0], angles[1], angles[2], tied, isotropic, normal=normal, mode=mode
    )


@not_differentiated
@partial(jax.jit, static_argnames="count")
def _search_rivals(
    path: LoadPath, long_waves: LongWaveSearch, *, count: int
) -> tuple[Array, Array, Array]:
    def probe(load: Array, carried: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        peaks = _peaks_at(path, load)[0]
        away = apart(peaks.normal, carried[0][:1])[:, 0] + 10 * jnp.isinf(peaks.load)
        nearest = jnp.argmin(away)
        angles = jnp.stack([peaks.normal[nearest], peaks.mode[nearest]])
        return peaks.load[nearest], (angles, peaks.status)

    def follow_band(peak: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        exists = jnp.isfinite(peak[0] + long_waves.macro)
        start = jnp.where(exists, long_waves.macro, 0.0)  # zero skips the search
        load, (angles, found), status = _first_band_load(
            path, long_waves.periodic, probe, (peak[1], jnp.array(CONVERGED)), start
        )
        status = fail_unless(~exists, worst_status(status, fail_unless(jnp.isinf(load), found)))
        return jnp.where(exists, load, jnp.inf), angles, status

    angles = jnp.stack([long_waves.peaks.normal, long_waves.peaks.mode], axis=1)
    loads, later, status = lax.map(follow_band, (long_waves.peaks.load[1:count], angles[1:count]))
    loads, angles = jnp.append(long_waves.macro, loads), jnp.concatenate([angles[:1], later])
    same = apart(angles[:, 0], angles[:, 0]) < _SAME_RIVAL
    merged = jnp.tril(same & jnp.isfinite(loads), -1).any(axis=1)
    return jnp.where(merged, jnp.inf, loads), angles, worst_status(long_waves.status, status.max())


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
    """The least multiplier at which the acoustic tensor turns singular, and the band that forms.

    It is sought below the first cell-periodic bifurcation, or for a cell that deforms, until its
    path ends. It is infinite if there is none.

    >>> band = lj.ellipticity_loss(lj.rhombic_grid(60, 7, 15))
    >>> print(f"{band.multiplier:.3f} {band.normal_deg:.1f}")
    2.043 151.4
    """
    status, (loss, found) = validate_lattice(lattice), _ellipticity_loss(lattice)
    return checked_result(loss, worst_status(status, found), "the search for loss of ellipticity")
