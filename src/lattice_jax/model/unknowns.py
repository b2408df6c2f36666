"""The dimension, and a node's unknowns: its translations, then its rotations."""

import dataclasses
import itertools
from functools import cached_property

import numpy as np


@dataclasses.dataclass(frozen=True)
class Space:
    dimension: int

    @property
    def rotations(self) -> int:
        return self.dimension * (self.dimension - 1) // 2

    @property
    def unknowns(self) -> int:
        return self.dimension + self.rotations

    @property
    def is_translation(self) -> np.ndarray:
        return np.arange(self.unknowns) < self.dimension

    @property
    def far_end(self) -> np.ndarray:
        """For each of a member's unknowns, 1 if it belongs to the end node and 0 otherwise."""
        return np.repeat([0.0, 1.0], self.unknowns)

    @property
    def gradient(self) -> int:
        """The number of components du_i/dx_j of a mean gradient."""
        return self.dimension**2

    @property
    def shears(self) -> list[tuple[int, int]]:
        """Pairs of axes, in Voigt's order."""
        return list(itertools.combinations(range(self.dimension), 2))[::-1]

    @cached_property
    def voigt(self) -> np.ndarray:
        """The matrix from strains in Voigt's notation to the components of a symmetric gradient."""
        axes = np.eye(self.dimension)
        pairs = [(i, i) for i in range(self.dimension)] + self.shears
        dyads = np.stack([np.outer(axes[i], axes[j]) for i, j in pairs], axis=-1)
        return (dyads + dyads.swapaxes(0, 1)).reshape(self.gradient, -1) / 2

    @property
    def strains(self) -> int:
        return self.voigt.shape[1]

    @property
    def ends(self) -> np.ndarray:
        """Two matrices [unknown, member unknown], which pick the start's and the end's unknowns."""
        return np.eye(2 * self.unknowns).reshape(2, self.unknowns, -1)

    @property
    def gap(self) -> np.ndarray:
        """The matrix from a member's unknowns to its end's translation relative to its start."""
        return (self.ends[1] - self.ends[0])[: self.dimension]

    @property
    def turns(self) -> np.ndarray:
        """The places of the rotations among a member's unknowns."""
        return np.flatnonzero(~np.tile(self.is_translation, 2))

    def unknowns_of(self, nodes: np.ndarray) -> np.ndarray:
        return self.unknowns * nodes[..., None] + np.arange(self.unknowns)

    def rigid_translation(self, nodes: int) -> np.ndarray:
        """[unknown, axis]: all nodes moved alike."""
        return np.tile(np.eye(self.unknowns, self.dimension), (nodes, 1))


PLANE, SPACE = Space(2), Space(3)
SPACES = {2: PLANE, 3: SPACE}
