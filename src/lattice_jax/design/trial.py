"""What a goal may ask of a lattice: a `Trial` during the search, and an `Audit` at its end."""

from collections.abc import Collection
from functools import cached_property
from typing import Any

import jax
from jax import Array
from jaxtyping import PyTree

from lattice_jax.buckling.report import Stability
from lattice_jax.design.analyses import Analyses, Branches, Detail, Known
from lattice_jax.design.searches import checked_stability, second_band_load
from lattice_jax.design.testing import PartAudit
from lattice_jax.model.lattice import Lattice
from lattice_jax.model.numbering import number_vector
from lattice_jax.paths.follow import follow
from lattice_jax.paths.load_path import LoadPath
from lattice_jax.runtime.arguments import held


@jax.custom_jvp
def _attached(lattice: Lattice, branches: Branches) -> Array:
    """The values of the `branches`, which change with the lattice as their gradients say."""
    return branches.values


@_attached.defjvp
def _branch_changes(primals: Any, tangents: tuple[Lattice, Branches]) -> tuple[Array, Array]:
    return primals[1].values, primals[1].gradients @ number_vector(tangents[0])


class Trial:
    """A traced lattice during the search.

    Each load is a vector of branches, of which the least is the load. So the optimizer sees the
    next mode coming, and does not oscillate across a kink. The results of a failed search are NaN.

    The `known` analyses have been run on the host. Any other is traced when a goal asks for it, and
    `wanted` says which to expect.
    """

    def __init__(
        self,
        lattice: Lattice,
        parameters: PyTree,
        detail: Detail,
        wanted: Collection[str] = (),
        known: Known | None = None,
    ) -> None:
        self.lattice, self.parameters, self.detail = lattice, parameters, detail
        self.grid, self.is_large = detail
        self._wanted = wanted
        self._known = known or Known(None, {})
        self._traced: dict[tuple[str, ...], Analyses] = {}

    @cached_property
    def path(self) -> LoadPath:
        return follow(self.lattice)

    def _analyses(self, name: str) -> Analyses:
        """The analyses that were wanted, if this is one, and else some for this one alone."""
        wanted = tuple(self._wanted) if name in self._wanted else (name,)
        if wanted not in self._traced:
            found = self._known.found if name in self._wanted else None
            self._traced[wanted] = Analyses(
                held(self.path), self.lattice, self.detail, wanted, found
            )
        return self._traced[wanted]

    def _values(self, name: str) -> Array:
        if name in self._known.branches:
            return _attached(self.lattice, self._known.branches[name])
        return _attached(self.path.lattice, getattr(self._analyses(name), name))

    def loads(self, name: str) -> Array:
        """The loads that one of the `Analyses` finds."""
        return self.bands[0] if name == "bands" else self._values(name)

    @cached_property
    def bands(self) -> tuple[Array, Array, Array]:
        """Load, normal and mode, in radians, of the first band and its rivals."""
        table = self._values("bands")
        directions = table[:, 1:]
        if directions.shape[1] > 2:  # In space they are vectors.
            directions = directions.reshape(len(table), 2, -1)
        return table[:, 0], directions[:, 0], directions[:, 1]

    @property
    def band_spread(self) -> Array:
        return self._values("band_spread")

    def waves(self, short: bool) -> Array:
        """The loads of all modes but the macro one, or only those of the `short` waves."""
        return self._values("short_waves" if short else "waves")

    @property
    def other_ends(self) -> Array:
        return self._values("other_ends")


class Audit:
    """A known lattice, analysed afresh on a finer grid. Only this decides whether goals are met."""

    def __init__(
        self, lattice: Lattice, parameters: PyTree, grid: int, part: PartAudit | None = None
    ) -> None:
        self.lattice, self.parameters, self.grid, self.part = lattice, parameters, grid, part

    @cached_property
    def stability(self) -> Stability:
        return checked_stability(self.lattice, self.grid)

    @cached_property
    def second_band(self) -> float:
        macro = self.stability.macro
        if macro.every_direction or len(macro.bands) != 1:
            return macro.multiplier
        return second_band_load(self.lattice, self.grid)
