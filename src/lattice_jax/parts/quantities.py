"""The numbers of a test that are designed for, each with its slopes by some variables.

Each number takes one pass back along the path, however many variables there are.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from lattice_jax.errors import ConvergenceError
from lattice_jax.parts.derivatives import forward_pass, reverse_pass
from lattice_jax.parts.imperfections import broken_bifurcations
from lattice_jax.parts.localization import Gathering, localization
from lattice_jax.parts.numbers import RigNumbers, pushed_forward
from lattice_jax.parts.partials import Partials
from lattice_jax.parts.readings import Reading, energy_apart, force_at, summits_apart
from lattice_jax.parts.record import Record
from lattice_jax.parts.variables import Chain

NAMES = ("peak", "energy")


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


class Tested:
    """A finished test. Each number is an array: its value, and then its slope by each variable.

    The peaks and the energy end where rods first touch.
    """

    def __init__(self, record: Record, chain: Chain | None = None) -> None:
        if record.stopped:
            raise ConvergenceError(record.why_stopped)
        self.record = record
        self._chain = chain
        self._volume = float(record.rig.numbers.volume)
        self._peaks: dict[int, np.ndarray] = {}

    def _with_slopes(
        self, value: float, partials: Partials, weighted: Sequence[tuple[Reading, float]] = ()
    ) -> np.ndarray:
        assert self._chain
        by_inputs = reverse_pass(self.record, self._chain.inputs, weighted, partials)
        return np.append(value, self._chain.pulled_back(by_inputs))

    def _per_volume(self, reading: Reading) -> np.ndarray:
        value = reading.value / self._volume
        if not self._chain:
            return np.array([value])
        partials = Partials(self.record)
        partials.numbers.volume[...] = -value / self._volume
        return self._with_slopes(value, partials, [(reading, 1 / self._volume)])

    def _changes(self) -> list[RigNumbers]:
        """The derivatives of the rig's numbers by each variable."""
        rig, chain = self.record.rig, self._chain
        assert chain
        by_variable = map(chain.pushed_forward, range(chain.variables))
        changes = [pushed_forward(rig.plan, rig.settings, chain.inputs, x) for x in by_variable]
        return jax.device_get(changes)

    def imperfections(self) -> tuple[np.ndarray, np.ndarray]:
        """For the peak and for the energy, the variables by which each has no derivative.

        Those break the symmetry of a bifurcation that the path meets on its way there.
        """
        record = self.record
        changes = [change.terms for change in self._changes()]
        readings = summits_apart(record)[0], energy_apart(record)
        lasts = np.array([max(state for _, state, _ in x.terms) for x in readings])
        found = np.zeros((2, len(changes)), bool)
        for k, is_broken in broken_bifurcations(record.rig.structure, record.states, changes):
            found[k <= lasts] |= is_broken
        return found[0], found[1]

    def peaks(self, count: int) -> np.ndarray:
        """The stresses at up to `count` local maxima of the curve, from the greatest in size."""
        if count not in self._peaks:
            summits = summits_apart(self.record)[:count]
            self._peaks[count] = np.array([self._per_volume(force) for force in summits])
        return self._peaks[count]

    @property
    def peak(self) -> np.ndarray:
        return np.asarray(self.peaks(1)[0])

    @functools.cached_property
    def energy(self) -> np.ndarray:
        return self._per_volume(energy_apart(self.record))

    @property
    def density(self) -> np.ndarray:
        """The mass of the part without its flaws, over the volume of its box."""
        density = float(self.record.rig.numbers.density)
        if not self._chain:
            return np.array([density])
        partials = Partials(self.record)
        partials.numbers.density[...] = 1.0
        return self._with_slopes(density, partials)

    def stresses(self, strains: np.ndarray) -> np.ndarray:
        record = self.record
        forces = [force_at(record, strain) for strain in strains]
        if not self._chain or len(forces) <= self._chain.variables:
            return np.array([self._per_volume(force) for force in forces])
        # With fewer variables than points, it is quicker to follow each variable along the path.
        paths = forward_pass(record, self._changes())
        values = [force.value / self._volume for force in forces]
        slopes = [[path.per_volume(force, self._volume) for path in paths] for force in forces]
        return np.column_stack([values, slopes])

    def _of_deformation(self, found: Gathering, by_weights: np.ndarray) -> Partials:
        """Those of a measure, from its derivative by the rods' parts in the deformation."""
        partials, count = Partials(self.record), len(found.lengths)
        lines = self.record.last.rods[:count]
        vectors = found.ends[:, 1] - found.ends[:, 0]
        motions = lines[:, -1] - lines[:, 0] - vectors
        by_motions = 2 * motions * (by_weights / found.lengths)[:, None]
        by_lengths = -by_weights * found.weights / found.lengths
        on_lines = np.zeros(lines.shape)
        on_lines[:, 0] = -by_motions
        on_lines[:, -1] = by_motions
        partials.add_centre_lines(len(self.record.states) - 1, on_lines)
        by_vectors = vectors * (by_lengths / found.lengths)[:, None] - by_motions
        partials.numbers.geometry.vectors[:count] += by_vectors
        return partials

    def _of_wave(self, found: Gathering) -> Partials:
        """Those of the inclination in a periodic block, where a band turns with the edges."""
        partials = Partials(self.record)
        if found.period:
            along = found.normal[::-1] * [1, -1]
            in_edges = np.linalg.solve(self.record.rig.part.edges.T, along)
            partials.numbers.geometry.edges[:] = np.outer(in_edges, found.normal)
        return partials

    def _of_inclination(self, found: Gathering) -> Partials:
        if found.fit is None:
            return self._of_wave(found)
        axis, is_fitted = found.fit
        weights = np.where(is_fitted, found.weights, 0.0)
        middles = found.ends.mean(axis=1)
        middles -= np.average(middles, axis=0, weights=weights)
        # The band is the regression of the heights on the places.
        heights = middles[:, axis]
        places = middles[:, 1 - axis]
        if not (spread := weights @ places**2):
            return Partials(self.record)
        slope = weights @ (heights * places) / spread
        rate = (1 if axis else -1) / (1 + slope**2) / spread
        by_weights = np.where(is_fitted, rate * places * (heights - slope * places), 0.0)
        partials = self._of_deformation(found, by_weights)
        by_middles = np.zeros(middles.shape)
        by_middles[:, axis] = rate * weights * places
        by_middles[:, 1 - axis] = rate * weights * (heights - 2 * slope * places)
        starts = self.record.rig.part.ends[: len(middles), 0]
        np.add.at(partials.numbers.geometry.nodes, starts, by_middles)
        partials.numbers.geometry.vectors[: len(middles)] += by_middles / 2
        return partials

    @functools.cached_property
    def band(self) -> BandMeasures:
        """The measures of a plane specimen. Their slopes hold the slab to the rods that it has."""
        found = self.record.gathering
        assert found
        is_band = localization(found) is not None
        core = found.within(found.widest_core())
        total = found.weights.sum()
        share = core @ found.weights / total
        if not self._chain:
            return BandMeasures(is_band, np.array([share]), np.array([found.inclination]))
        return BandMeasures(
            is_band,
            self._with_slopes(share, self._of_deformation(found, (core - share) / total)),
            self._with_slopes(found.inclination, self._of_inclination(found)),
        )
