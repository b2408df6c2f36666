"""Loss of ellipticity: the load at which the acoustic tensor turns singular, and the bands."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from lattice_jax.assembly.matrices import relaxed_under_gradient
from lattice_jax.buckling.band_gradients import band_of
from lattice_jax.continuum import sphere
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
from lattice_jax.continuum.homogenization import unloaded_tensor
from lattice_jax.model.graph import rods_are_rigid
from lattice_jax.model.lattice import Lattice, may_buckle
from lattice_jax.model.unknowns import PLANE
from lattice_jax.paths.follow import follow
from lattice_jax.paths.load_path import LoadPath, PathEnd
from lattice_jax.paths.tangents import PathTangent
from lattice_jax.paths.validation import validate_lattice
from lattice_jax.runtime.arguments import Numbers, Numeric, held, namespace
from lattice_jax.runtime.loops import for_each
from lattice_jax.runtime.programs import kernel, program
from lattice_jax.runtime.pytrees import pytree
from lattice_jax.solvers.implicit import search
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


class EllipticityLoss(NamedTuple):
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

    multiplier: Array
    normal_deg: Array
    mode_deg: Array
    inclination_deg: Array
    tied: Array
    every_direction: Array
    normal: Array
    mode: Array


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
    followed: Array  # The normal and the mode of the band whose load was estimated.


@pytree
class _BandProbe:
    """The `Probe` of the first band, or else of a rival that it follows from load to load."""

    is_rival: Numbers | bool
    is_periodic = True

    def __call__(self, tangent: PathTangent, last: _Probed, afresh: Array) -> tuple[Array, _Probed]:
        framework = tangent.framework
        tensor, slope = relaxed_under_gradient(framework, tangent.matrices)[0]
        moduli = tangent.geometric_moduli(tensor, slope)
        origin = tangent.origin
        bands = softest_directions(tensor, -moduli, origin)
        dyads = as_vectors(bands.mode)[:, :, None] * as_vectors(bands.normal)[:, None]
        geometric, rate = (
            (dyads[..., None, None] * x * dyads[:, None, None]).sum(axis=(1, 2, 3, 4))
            for x in (moduli, slope)
        )
        loads = tangent.estimate_loads(bands.load, geometric * (origin - bands.load), rate)
        softest = jnp.argmin(bands.load)
        spread = tangent.load_spread(bands.spread, geometric[softest], rate[softest])
        bands = ordered(bands._replace(load=loads, spread=spread), loads)
        away = apart(bands.normal, last.followed[:1])[:, 0] + jnp.where(
            jnp.isinf(bands.load), 10, 0
        )
        place = jnp.where(self.is_rival, jnp.argmin(away), 0)
        followed = jnp.stack([bands.normal[place], bands.mode[place]])
        return bands.load[place], _Probed(bands, framework.basis, followed)


def _nothing_probed(lattice: Lattice) -> _Probed:
    zeros: Any = np.zeros
    directions = zeros(BANDS if lattice.space is PLANE else (sphere.BANDS, 3))
    loads = zeros(len(directions))
    status = zeros((), np.int8)
    bands = BandCandidates(loads, directions, directions, zeros(()), status)
    return _Probed(bands, lattice.basis, directions[:2])


def degrees(angle: Array) -> Array:
    """Radians as a direction in [0, 180); rounding just short of 180 comes out as 0."""
    turned = (angle * (180 / np.pi) + ANGLE_ROUNDING) % 180 - ANGLE_ROUNDING
    return turned - held(namespace(turned).where(turned < _EXACT_ANGLE, turned, 0.0))


@kernel()
def _is_stiff_at_rest(lattice: Lattice) -> Array:
    return has_definite_acoustic_tensor(unloaded_tensor(lattice))


@search()
def search_long_waves(path: LoadPath) -> LongWaveSearch:
    """Find the end of the path, and the loss of ellipticity below it."""
    end = path.find_end()
    lattice = path.lattice
    xp = namespace(path)
    status = end.status
    if not rods_are_rigid(lattice.topology):
        status = worst_status(status, fail_unless(_is_stiff_at_rest(lattice), Status.MECHANISM))
    end = end._replace(load=nan_if_failed(end.load, status))
    macro, (bands, basis, _), found = path.first_root(
        _BandProbe(False), _nothing_probed(lattice), end
    )
    found = worst_status(found, fail_unless(xp.isinf(macro), bands.status))
    never = ~may_buckle(lattice)
    status = worst_status(status, fail_unless(never, found))
    bands = _first_of_ties(bands, macro)
    return LongWaveSearch(end, xp.where(never, np.inf, macro), bands, basis, status)


def _first_of_ties(bands: BandCandidates, macro: Array) -> BandCandidates:
    """Order exact ties by direction, so that rounding does not choose the first band."""
    rank = degrees(bands.normal) if bands.normal.ndim == 1 else -bands.normal @ _RANKING
    is_tied = bands.load <= macro * (1 + _EXACT_TIE)
    return ordered(bands, namespace(bands).where(is_tied, rank - 360, bands.load))


def first_band(path: LoadPath, long_waves: LongWaveSearch) -> EllipticityLoss:
    xp = namespace(path)
    bands = long_waves.bands
    exists = xp.isfinite(long_waves.macro)
    load, normal, mode = band_of(path, (long_waves.macro, bands.normal[0], bands.mode[0]))
    angles = xp.full(3, np.nan)
    vectors = xp.stack([normal, mode])
    if path.lattice.space is PLANE:
        angles = xp.where(exists, degrees(xp.stack([normal, mode, normal + np.pi / 2])), np.nan)
        vectors = xp.radians(degrees(vectors))
    normal, mode = xp.where(exists, as_vectors(vectors), np.nan)
    isotropic = exists & (bands.spread < TIE)
    tied = isotropic | (exists & (bands.load[1] <= long_waves.macro * (1 + TIE)))
    return EllipticityLoss(load, angles[0], angles[1], angles[2], tied, isotropic, normal, mode)


@search()
def search_rivals(path: LoadPath, long_waves: LongWaveSearch, count: Numeric) -> tuple[Band, Array]:
    """Load, normal and mode of the first `count` bands, each at its own load, and a status.

    A band is a local minimum of the singular load over the normal. Each later one is followed from
    the macro load up to that at which it would form itself. All others have infinite load.
    """
    macro = long_waves.macro
    candidates = long_waves.bands
    xp = namespace(path)

    def follow_band(rival: tuple[Array, Array]) -> tuple[Any, Array, Any]:
        estimate, directions = rival
        exists = xp.isfinite(estimate + macro)
        if xp is np and not exists:
            return np.inf, directions, CONVERGED
        start = xp.where(exists, macro, 0.0)  # A start of zero skips the search.
        first = _nothing_probed(path.lattice)._replace(followed=directions)
        load, last, status = path.first_root(_BandProbe(True), first, long_waves.end, start)
        status = worst_status(status, fail_unless(xp.isinf(load), last.bands.status))
        return xp.where(exists, load, np.inf), last.followed, fail_unless(~exists, status)

    directions = xp.stack([candidates.normal, candidates.mode], axis=1)
    estimates = xp.where(np.arange(len(directions)) < count, candidates.load, np.inf)
    rivals = estimates[1:], directions[1:]
    loads, later, status = for_each(follow_band, rivals, xp is np)
    loads = xp.append(macro, loads)
    directions = xp.concatenate([directions[:1], later])
    same = apart(directions[:, 0], directions[:, 0]) < _SAME_RIVAL
    merged = xp.tril(same & xp.isfinite(loads), -1).any(axis=1)
    status = worst_status(long_waves.status, status.max())
    return (xp.where(merged, np.inf, loads), directions[:, 0], directions[:, 1]), status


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
    status = validate_lattice(lattice)
    loss, found = _ellipticity_loss(lattice)
    return checked_result(loss, worst_status(status, found), "the search for loss of ellipticity")
