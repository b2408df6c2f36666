"""The numbers of a test that are designed for, each with its slopes along some directions.

A design changes the cut at every step, and compiled derivatives of the rig's numbers would be
compiled again for each cut. Those numbers are plain formulas of the cell's, so here they are
differenced, to about nine digits. The path itself is differentiated exactly.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from lattice_jax.errors import ConvergenceError
from lattice_jax.model.geometry import length_scale
from lattice_jax.model.lattice import rod_lengths
from lattice_jax.parts.adjoint import PathChange, forward_derivatives, reverse_derivatives
from lattice_jax.parts.contact import ContactSearch
from lattice_jax.parts.derivatives import Inputs
from lattice_jax.parts.imperfections import broken_bifurcations
from lattice_jax.parts.localization import Gathering, localization
from lattice_jax.parts.numbers import RigNumbers
from lattice_jax.parts.readings import (
    Reading,
    change_of,
    energy_apart,
    follows_contact,
    force_at,
    state_weights,
    summits_apart,
)
from lattice_jax.parts.record import Record
from lattice_jax.parts.rig import Rig
from lattice_jax.parts.shapes import shape_at

NAMES = ("peak", "energy")
_DIFFERENCE = 1e-6  # No kind of number changes by more than this share of its size.


class BandMeasures(NamedTuple):
    """Smooth measures of the slab in which the deformation gathers, whether or not it is a band.

    Attributes:
        is_band: Whether `compress` reports it.
        share: The share of the deformation that lies as near to its middle as a band's must.
        inclination: Its direction, in radians.
    """

    is_band: bool
    share: np.ndarray
    inclination: np.ndarray


class _Difference(NamedTuple):
    """The rigs at `step` times a direction, to either side."""

    ahead: Rig
    behind: Rig
    step: float

    def of(self, function: Any) -> Any:
        """The derivative of `function(rig, signed step)`."""
        pair = function(self.ahead, self.step), function(self.behind, -self.step)
        return jax.tree.map(lambda a, b: _finite_difference(a, b) / (2 * self.step), *pair)


def _finite_difference(a: Any, b: Any) -> np.ndarray:
    return np.subtract(a, b, out=np.zeros(np.shape(a)), where=np.isfinite(a))


def _difference(rig: Rig, direction: Inputs) -> _Difference:
    leaves, structure = jax.tree.flatten((rig.lattice, rig.specimen))
    changes = [
        np.where(np.isfinite(x), change, 0.0)
        for x, change in zip(leaves, jax.tree.leaves(direction), strict=True)
    ]
    # Numbers that are all zero, as the place of a cell's only node may be, are taken for lengths.
    length = length_scale(rig.lattice)
    sizes = [abs(x[np.isfinite(x)]).max(initial=0) or length for x in leaves]
    rate = max(abs(change).max(initial=0) / x for change, x in zip(changes, sizes, strict=True))
    step = _DIFFERENCE / (rate or 1.0)
    ahead, behind = (
        rig.with_numbers_of(
            *jax.tree.unflatten(
                structure, [x + own * c for x, c in zip(leaves, changes, strict=True)]
            )
        )
        for own in (step, -step)
    )
    return _Difference(ahead, behind, step)


def columns(jacobian: Inputs, scales: np.ndarray) -> list[Inputs]:
    """The directions along the last axis of a Jacobian's leaves, each times its scale."""
    return [
        jax.tree.map(lambda x, n=n: scales[n] * x[..., n], jacobian) for n in range(len(scales))
    ]


class Tested:
    """A finished test. Each number is an array: its value, and then its slope along each direction.

    The peaks and the energy end where rods first touch.
    """

    def __init__(self, record: Record, directions: Sequence[Inputs] = ()) -> None:
        if record.stopped:
            raise ConvergenceError(record.why_stopped)
        self.record, self._volume = record, float(record.rig.numbers.volume)
        self._peaks: dict[int, np.ndarray] = {}
        self._differences = [_difference(record.rig, direction) for direction in directions]
        self._numbers: list[RigNumbers] = [
            difference.of(lambda rig, _: rig.numbers) for difference in self._differences
        ]

    @functools.cached_property
    def _forward(self) -> list[PathChange]:
        record = self.record
        changes = [(own.terms, own.strain / record.count) for own in self._numbers]
        structure = record.rig.structure
        return forward_derivatives(structure, record.states, changes, record.around_contact)

    def _reverse(self, reading: Reading, on_last: np.ndarray | None = None) -> np.ndarray:
        if not self._numbers:
            return np.zeros(0)
        record, weights = self.record, state_weights(self.record, [(reading, 1.0)])
        terms, by_unit = reverse_derivatives(record.rig.structure, record.states, weights, on_last)
        return np.array(
            [
                sum(jax.tree.leaves(jax.tree.map(np.vdot, terms, own.terms)))
                + by_unit * own.strain / record.count
                for own in self._numbers
            ]
        )

    def _contact_slope(self, difference: _Difference, change: PathChange) -> float:
        record = self.record

        def contact(rig: Rig, step: float) -> float:
            rest, before, after = (
                shape_at(
                    rig,
                    record.states[k]._replace(
                        configuration=record.states[k].configuration
                        + step * change.configurations[k],
                        history=rig.structure.no_history,
                    ),
                )
                for k in (0, *record.around_contact)
            )
            return ContactSearch(rig, rest).first_touch(before, after) or after.strain

        return float(difference.of(contact))

    def _per_volume(self, readings: Sequence[Reading]) -> np.ndarray:
        has_contact = any(map(follows_contact, readings))
        if self._numbers and (has_contact or len(readings) > len(self._numbers)):
            changes = [
                (*own.numbers, [self._contact_slope(difference, own)] if has_contact else [])
                for own, difference in zip(self._forward, self._differences, strict=True)
            ]
            slopes = np.array([[change_of(x, own) for own in changes] for x in readings])
        else:
            slopes = np.array([self._reverse(reading) for reading in readings])
        values = np.array([reading.value for reading in readings])
        slopes -= np.outer(values, [own.volume / self._volume for own in self._numbers])
        return np.column_stack([values, slopes]) / self._volume

    def imperfections(self) -> tuple[np.ndarray, np.ndarray]:
        """For the peak and for the energy, the directions along which each has no derivative.

        Those break the symmetry of a bifurcation that the path meets on its way there.
        """
        record, changes = self.record, [own.terms for own in self._numbers]
        readings = summits_apart(record)[0], energy_apart(record)
        lasts = np.array([max(state for _, state, _ in x.terms) for x in readings])
        found = np.zeros((2, len(changes)), bool)
        for k, is_broken in broken_bifurcations(record.rig.structure, record.states, changes):
            found[k <= lasts] |= is_broken
        return found[0], found[1]

    def peaks(self, count: int) -> np.ndarray:
        """The stresses at up to `count` local maxima of the curve, from the greatest in size."""
        if count not in self._peaks:
            self._peaks[count] = self._per_volume(summits_apart(self.record)[:count])
        return self._peaks[count]

    @property
    def peak(self) -> np.ndarray:
        return np.asarray(self.peaks(1)[0])

    @functools.cached_property
    def energy(self) -> np.ndarray:
        return np.asarray(self._per_volume([energy_apart(self.record)])[0])

    @property
    def density(self) -> np.ndarray:
        """The mass of the part without its flaws, over the volume of its box."""
        slopes = [own.of(lambda rig, _: rig.perfect.density) for own in self._differences]
        return np.array([self.record.rig.perfect.density, *slopes])

    def stresses(self, strains: np.ndarray) -> np.ndarray:
        return self._per_volume([force_at(self.record, strain) for strain in strains])

    def _of_deformation(self, value: float, by_weights: np.ndarray, geometry: Any) -> np.ndarray:
        """A measure with the derivative `by_weights` by the rods' parts in the deformation.

        While those parts are held, it changes as `geometry(rig)` does.
        """
        if not self._numbers:
            return np.array([value])
        rig, at = self.record.rig, self.record.states[-1].configuration
        struts, is_strut = rig.structure.struts, rig.part.is_strut
        gaps = struts.gaps(at)
        on_ends, pull = np.zeros((len(struts.measures), struts.count)), np.zeros(len(at))
        on_ends[: len(gaps)] = 2 * by_weights * rod_lengths(rig.part.lattice)[is_strut] * gaps
        struts.add_outer(pull, on_ends)

        def held(moved: Rig, _: float) -> float:
            lengths = rod_lengths(moved.part.lattice)[is_strut]
            weights = lengths * (moved.structure.struts.gaps(at) ** 2).sum(axis=0)
            return float(by_weights @ weights + geometry(moved))

        followed = self._reverse(Reading(0.0, []), pull)
        return np.append(value, followed + [own.of(held) for own in self._differences])

    def _inclination(self, found: Gathering) -> np.ndarray:
        rig, along = self.record.rig, found.normal[::-1] * [1, -1]
        if found.fit is None:  # A band in a periodic block turns with the block's edges.

            def turn(moved: Rig) -> float:
                wave = np.linalg.solve(moved.part.edges, rig.part.edges @ found.normal)
                return float(-wave @ along) * bool(found.period)

            return self._of_deformation(found.inclination, 0 * found.weights, turn)
        (axis, rods), weights = found.fit, found.weights * found.fit.rods
        ends = rig.part.rod_ends[rig.part.is_strut]

        def moments(moved: Rig) -> np.ndarray:
            """Each rod's terms in the numerator and the denominator of the regression's slope."""
            middles = moved.part.lattice.nodes[ends].mean(axis=1)
            middles = (middles - weights @ middles / weights.sum()).T
            return np.asarray(middles[[axis, 1 - axis]] * middles[1 - axis])

        mixed, squares = moments(rig)
        if not (spread := squares @ weights):
            return np.append(found.inclination, np.zeros(len(self._numbers)))
        slope = mixed @ weights / spread
        rate = (1 if axis else -1) / (1 + slope**2) / spread
        return self._of_deformation(
            found.inclination,
            rate * rods * (mixed - slope * squares),
            lambda moved: rate * np.array([1, -slope]) @ moments(moved) @ weights,
        )

    @functools.cached_property
    def band(self) -> BandMeasures:
        """The measures of a plane specimen. Their slopes hold the slab to the rods that it has."""
        found = self.record.gathering
        assert found
        core, weights = found.within(found.widest_core()), found.weights
        share = core @ weights / weights.sum()
        return BandMeasures(
            localization(found) is not None,
            self._of_deformation(share, (core - share) / weights.sum(), lambda _: 0.0),
            self._inclination(found),
        )
