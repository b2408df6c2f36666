"""The partial derivatives of what is read from a test's shapes, with its path held."""

import collections

import jax
import numpy as np

from lattice_jax.parts.record import Record
from lattice_jax.parts.terms.rods import SHARES


class Partials:
    """The derivatives of a sum, to which terms are added.

    Attributes:
        numbers: Those by the `RigNumbers`.
        configurations: Those by the configurations of some states.
    """

    def __init__(self, record: Record) -> None:
        self._record = record
        self.numbers = jax.tree.map(lambda x: np.zeros(np.shape(x)), record.rig.numbers)
        size = record.rig.structure.size
        self.configurations: dict[int, np.ndarray] = collections.defaultdict(lambda: np.zeros(size))

    def add_centre_lines(self, state: int, weights: np.ndarray) -> None:
        """Add the struts' centre lines [strut, sample, axis] in a state, times their `weights`."""
        rig = self._record.rig
        at = self._record.states[state].configuration
        struts, geometry = rig.structure.struts, rig.numbers.geometry
        by_geometry = self.numbers.geometry
        by_configuration = self.configurations[state]
        rods = slice(struts.count)
        starts = rig.part.ends[rods, 0]
        on_starts = weights.sum(axis=1)
        np.add.at(by_geometry.nodes, starts, on_starts)
        np.add.at(by_geometry.node_motions, starts, on_starts[..., None] * at[rig.border])
        np.add.at(by_configuration, rig.translations[starts], on_starts)
        by_configuration[rig.border] += np.tensordot(on_starts, geometry.node_motions[starts])
        by_geometry.vectors[rods] += SHARES @ weights
        deflection = struts.shapes(at, struts.no_history).deflection
        by_geometry.axes[rods] += deflection.swapaxes(1, 2) @ weights
        on_deflection = weights @ geometry.axes[rods].swapaxes(1, 2)
        by_struts = struts.deflection_pulled_back(at, on_deflection, by_configuration)
        self.numbers.terms[0] = jax.tree.map(np.add, self.numbers.terms[0], by_struts)

    def _add_basis(self, state: int, weights: np.ndarray) -> None:
        rig = self._record.rig
        at = self._record.states[state].configuration
        self.numbers.geometry.edges[:] += weights
        self.numbers.geometry.edge_motions[:] += weights[..., None] * at[rig.border]
        by_border = np.tensordot(weights, rig.numbers.geometry.edge_motions)
        self.configurations[state][rig.border] += by_border

    def add_contact(self, weight: float) -> None:
        """Add the strain of the first touch, which moves so that the gap stays closed."""
        structure, touch = self._record.rig.structure, self._record.touch
        assert touch
        on_gap = weight * touch.strain_per_gap
        np.subtract.at(self.numbers.geometry.radii, touch.rods, on_gap)
        on_lines = np.zeros((structure.struts.count, len(SHARES), len(touch.normal)))
        on_lines[touch.rods[0]] -= np.outer(touch.samples[0], touch.normal)
        on_lines[touch.rods[1]] += np.outer(touch.samples[1], touch.normal)
        shares = 1 - touch.share, touch.share
        for state, share in zip(self._record.around_touch, shares, strict=True):
            self.configurations[state][structure.load] += weight * share
            self.add_centre_lines(state, on_gap * share * on_lines)
            self._add_basis(state, on_gap * share * np.outer(touch.block, touch.normal))
