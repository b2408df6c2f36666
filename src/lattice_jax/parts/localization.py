"""Whether the deformation of a specimen has gathered in a band, and where.

A rod's part in the deformation is its length times the square of the relative motion of its ends
over that length. The band is the narrowest slab that holds most of the sum.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np

from lattice_jax.continuum.sphere import hemisphere
from lattice_jax.model.lattice import Lattice, optional
from lattice_jax.parts.shapes import Shape
from lattice_jax.runtime.arguments import Numbers

HELD = 0.8  # A band holds this share of the deformation.
_NARROW = 0.3  # It holds at most this share of the rods' length.
# It crosses the specimen: the deformation spreads along it at least this share as far as its rods
# do, and they spread this share as far as all rods do in their narrowest direction.
_ACROSS = 0.6
_BINS = 2000
_GREATEST_INDEX = 3  # A band in a periodic block has Miller indices up to this.


class Localization(NamedTuple):
    """A band of localized deformation, in the coordinates of the specimen at rest.

    Attributes:
        normal: Its unit normal.
        width: Its width along that normal.
        inclination_deg: In the plane, the band's own direction from x, from 0 to 180. In space NaN.
        centre: The centre of the deformation in it.
    """

    normal: Any
    width: Any
    inclination_deg: Any
    centre: Numbers


class _Slab(NamedTuple):
    low: float
    width: float


def _heights(ends: np.ndarray, normal: np.ndarray) -> np.ndarray:
    """[rod, end]: the span of each rod along `normal`, widened to at least half its length.

    Otherwise one rod would make a band of no width, along itself.
    """
    vectors = ends[:, 1] - ends[:, 0]
    least = np.linalg.norm(vectors, axis=1) * np.linalg.norm(normal) / 2
    spans = np.maximum(abs(vectors @ normal), least)
    return (ends[:, 0] + vectors / 2) @ normal[:, None] + np.outer(spans, [-0.5, 0.5])


def _slab(
    ends: np.ndarray, normal: np.ndarray, weights: np.ndarray, period: float | None = None
) -> _Slab:
    """The narrowest slab with this normal, for weights that are spread along the rods."""
    heights = _heights(ends, normal)
    low, high = (0.0, period) if period else (heights.min(), heights.max())
    step = (high - low) / _BINS
    first, last = np.floor((heights.T - low) / step).astype(int)
    turns = first // _BINS * _BINS if period else 0
    first = first - turns
    last = last + 1 - turns
    size = -(-(last.max() + 1) // _BINS) * _BINS
    starts, stops = (np.bincount(x, weights / (last - first), size) for x in (first, last))
    density = np.maximum(np.cumsum(starts - stops), 0.0)
    if period:
        density = np.tile(density.reshape(-1, _BINS).sum(axis=0), 2)
    below = np.append(0.0, np.cumsum(density)) / weights.sum()
    edges = np.arange(len(below))
    widths = np.interp(below + HELD, below, edges, right=np.inf) - edges
    # Where the band is even, many slabs tie, and the middle one is centred on it.
    tied = np.flatnonzero(widths[:_BINS] <= 1.02 * widths.min())
    best = tied[0] if period and np.ptp(tied) > _BINS / 2 else tied[len(tied) // 2]
    width = widths.min() / HELD
    return _Slab(low + step * (best - (width - widths.min()) / 2), step * width)


class Fit(NamedTuple):
    """A regression of the `rods`' middles along one `axis`, on their other coordinates."""

    axis: int
    rods: np.ndarray


def _best_normal(
    ends: np.ndarray, weights: np.ndarray, size: np.ndarray
) -> tuple[np.ndarray, Fit | None]:
    """The normal of the narrowest slab in a box, refined by a plane through its rods' middles."""
    angles = np.radians(np.arange(0, 180, 2.0))
    plane = np.column_stack([np.cos(angles), np.sin(angles)])
    trials = plane if len(size) == 2 else np.vstack([np.eye(3), hemisphere(1000)])
    normal = min(trials, key=lambda normal: _slab(ends, normal, weights).width)
    # The band ends in faces along this axis, so a regression on the other axes has no bias.
    axis = int(np.argmax(abs(normal) * size))
    middles = ends.mean(axis=1)
    others = np.delete(middles, axis, axis=1)
    fit = None
    for _ in range(3):
        slab = _slab(ends, normal, weights)
        away = abs(middles @ normal - slab.low - slab.width / 2)
        near = np.where(away <= 0.6 * slab.width, weights, 0.0)
        if not near.any():
            break
        spread = np.sqrt(near)[:, None] * (others - np.average(others, axis=0, weights=near))
        slopes = np.linalg.lstsq(spread, np.sqrt(near) * middles[:, axis], rcond=1e-9)[0]
        normal = np.insert(-slopes, axis, 1.0) / np.sqrt(1 + slopes @ slopes)
        fit = Fit(axis, near > 0)
    return normal, fit


def _best_wave(
    ends: np.ndarray, weights: np.ndarray, basis: np.ndarray
) -> tuple[np.ndarray, float]:
    """The normal and the period of the bands that fill the least of a periodic block."""
    span = range(-_GREATEST_INDEX, _GREATEST_INDEX + 1)
    indices = [x for x in itertools.product(span, repeat=len(basis)) if x > (0,) * len(x)]
    waves = np.array(indices) @ np.linalg.inv(basis).T
    wave = min(waves, key=lambda wave: _slab(ends, wave, weights, 1.0).width)
    return wave / np.linalg.norm(wave), float(1 / np.linalg.norm(wave))


def _spreads(ends: np.ndarray, weights: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """The principal standard deviations of weighted rods, within the span of the `axes`.

    Each is at least half a rod's length, since a lattice resolves nothing finer.
    """
    least = np.median(np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)) / 2
    points = (ends @ axes.T).reshape(-1, len(axes))
    covariance = np.atleast_2d(np.cov(points.T, aweights=weights.repeat(2), bias=True))
    return np.sqrt(np.linalg.eigvalsh(covariance) + least**2)


class Gathering(NamedTuple):
    """How the deformation is spread over the rods, and the narrowest slab that holds most of it.

    Attributes:
        ends: The ends [rod, end, axis] at rest, of the rods that are no part of a solid joint.
        lengths: Their lengths.
        weights: Their parts in the deformation.
        normal: The slab's unit normal.
        slab: Where it lies along that normal.
        period: The distance at which it repeats, in a periodic block.
        fit: In a box, the regression that gave the normal.
    """

    ends: np.ndarray
    lengths: np.ndarray
    weights: np.ndarray
    normal: np.ndarray
    slab: _Slab
    period: float | None
    fit: Fit | None

    @property
    def inclination(self) -> float:
        return float(np.arctan2(-self.normal[0], self.normal[1]))

    def _distances(self) -> np.ndarray:
        """From the slab's middle to points [rod, point] along the rods."""
        points = np.linspace(self.ends[:, 0], self.ends[:, 1], 41, axis=1)[:, 1::2]
        away = points @ self.normal - self.slab.low - self.slab.width / 2
        return abs(away - self.period * np.rint(away / self.period) if self.period else away)

    def within(self, width: float) -> np.ndarray:
        """The share of each rod that lies in a slab of this `width` about the same middle."""
        return np.asarray((self._distances() <= width / 2).mean(axis=1))

    def widest_core(self) -> float:
        """The greatest width in which a band may hold the share `HELD` of the deformation."""
        distances = self._distances()
        order = np.argsort(distances, axis=None)
        passed = np.cumsum(self.lengths.repeat(distances.shape[1])[order])
        return 2 * HELD * distances.flat[order[np.searchsorted(passed, _NARROW * passed[-1])]]


def gathering(part: Lattice, rest: Shape, last: Shape, is_periodic: bool) -> Gathering | None:
    """That of the shape `last`, or None if nothing has moved."""
    is_strut = optional(part, "in_joint") == 0
    ends = rest.rods[is_strut][:, [0, -1]]
    now = last.rods[is_strut][:, [0, -1]]
    lengths = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)
    weights = (np.diff(now - ends, axis=1) ** 2).sum(axis=(1, 2)) / lengths
    if not weights.any():
        return None
    period = fit = None
    if is_periodic:
        normal, period = _best_wave(ends, weights, rest.basis)
    else:
        normal, fit = _best_normal(ends, weights, np.diag(rest.basis))
    normal = normal * np.sign(normal[abs(normal) > 1e-3][-1])
    slab = _slab(ends, normal, weights, period)
    return Gathering(ends, lengths, weights, normal, slab, period, fit)


def localization(found: Gathering | None) -> Localization | None:
    """The band, or None if the slab is not a narrow one that crosses the specimen."""
    if found is None:
        return None
    ends, lengths, weights, normal, slab, *_ = found
    within = found.within(slab.width)
    if not 0 < within @ lengths <= _NARROW * lengths.sum():
        return None
    along = np.linalg.svd(normal[None])[2][1:]
    deformed, rods = (_spreads(ends, within * x, along) for x in (weights, lengths))
    whole = _spreads(ends, lengths, np.eye(len(normal)))[0]
    if (deformed < _ACROSS * rods).any() or rods[0] <= _ACROSS * whole:
        return None
    centre = np.average(ends.mean(axis=1), axis=0, weights=within * weights)
    centre += (slab.low + slab.width / 2 - centre @ normal) * normal
    # A band just below the horizontal is reported as level, and not as almost 180°.
    angle = round(np.degrees(found.inclination), 1) % 180
    return Localization(normal, slab.width, angle if len(normal) == 2 else np.nan, centre)
