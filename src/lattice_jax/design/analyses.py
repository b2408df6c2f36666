"""The analyses that goals use, each with its gradients. They run only if some goal needs them."""

import dataclasses
from collections.abc import Collection
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from lattice_jax.assembly.padding import on_kernels, padded
from lattice_jax.buckling.band_gradients import band_gradients
from lattice_jax.buckling.ellipticity import (
    RIVALS,
    LongWaveSearch,
    search_long_waves,
    search_rivals,
)
from lattice_jax.buckling.near_modes import near_roots
from lattice_jax.buckling.yielding import rod_yield_loads
from lattice_jax.buckling.zone import Effort, ZoneSearch, search_zone
from lattice_jax.model.lattice import Lattice
from lattice_jax.model.numbering import carried_over, number_vector
from lattice_jax.model.units import unit_sizes
from lattice_jax.paths.follow import follow, with_yield
from lattice_jax.paths.load_path import NO_ROOTS, LoadPath, Roots
from lattice_jax.paths.roots import end_roots, gradients, periodic_load, selected
from lattice_jax.runtime.arguments import namespace
from lattice_jax.runtime.loops import for_each
from lattice_jax.runtime.pytrees import take
from lattice_jax.solvers.status import CONVERGED, nan_if_failed


class Detail(NamedTuple):
    """How closely a design's steps look at a lattice."""

    grid: int
    is_large: bool = False  # A large design also watches the modes next to the critical one.


class Branches(NamedTuple):
    """Values [...], with their gradients [..., number] by a lattice's `number_vector`."""

    values: Any
    gradients: Any


def _joined(parts: list[Branches]) -> Branches:
    xp = namespace(parts)
    return Branches(*(xp.concatenate(own) for own in zip(*parts, strict=True)))


class Analyses:
    """The `Branches` along a known or traced path. Their gradients are by the path's lattice.

    The path is that of the `cell`, which may have been padded. `wanted` names the analyses that
    will be asked for, so that two of them can share their code.
    """

    def __init__(
        self, path: LoadPath, cell: Lattice, detail: Detail, wanted: Collection[str]
    ) -> None:
        self.path, self._cell, self._detail, self._wanted = path, cell, detail, wanted
        self._xp = namespace(path)
        self._zones: dict[bool, tuple[ZoneSearch, Branches]] = {}

    def _branches(self, roots: Roots, status: Any = CONVERGED) -> Branches:
        return Branches(nan_if_failed(roots.loads, status), gradients(self.path, roots))

    @cached_property
    def long_waves(self) -> LongWaveSearch:
        return search_long_waves(self.path)

    @cached_property
    def bands(self) -> Branches:
        """A row for the first band and for each rival: its load, its normal and its mode."""
        xp, count = self._xp, RIVALS[self._cell.space.dimension]
        found, status = search_rivals(self.path, self.long_waves, count=count)
        slopes = for_each(partial(band_gradients, self.path), found, xp is np)
        values = xp.concatenate([x.reshape(count, -1) for x in found], axis=1)
        values = xp.where(xp.isfinite(values[:, :1]) | (np.arange(values.shape[1]) == 0), values, 0)
        slopes = xp.concatenate([x.reshape(count, -1, x.shape[-1]) for x in slopes], axis=1)
        return Branches(nan_if_failed(values, status), slopes)

    @cached_property
    def band_spread(self) -> Branches:
        """It only tells an isotropic lattice from the others, so it needs no gradient."""
        size = len(number_vector(self.path.lattice))
        return Branches(self.long_waves.bands.spread, np.zeros(size))

    def _zone(self, short: bool) -> tuple[ZoneSearch, Branches]:
        def searched(short: Any) -> tuple[ZoneSearch, Branches]:
            effort = Effort(self._detail.grid, wants_rivals=True)
            zone = search_zone(self.path, self.long_waves, short, effort=effort)
            return zone, self._branches(zone.roots(), zone.status)

        if short not in self._zones:
            kinds = [False, True] if {"waves", "short_waves"} <= {*self._wanted} else [short]
            found = for_each(searched, np.array(kinds), self._xp is np)
            self._zones |= {kind: take(found, n) for n, kind in enumerate(kinds)}
        return self._zones[short]

    @cached_property
    def _periodic(self) -> Branches:
        ends = end_roots(self.path, self.long_waves.end)
        own = [dataclasses.replace(x, loads=periodic_load(self.path, x.loads)) for x in ends]
        found = _joined([*map(self._branches, own)])
        return take(found, self._xp.argmin(found.values)[None])

    @cached_property
    def waves(self) -> Branches:
        """The loads of all modes but the macro one."""
        return _joined([self._zone(False)[1], self._periodic])

    @cached_property
    def short_waves(self) -> Branches:
        return _joined([self._zone(True)[1], self._periodic])

    @cached_property
    def ends(self) -> Branches:
        """The loads at which the path of a cell that deforms might end."""
        return self._branches(self.path.rival_ends()[0], self.path.status)

    @cached_property
    def other_ends(self) -> Branches:
        """The same, but infinite for a path's end that is a bifurcation."""
        is_left_out, (values, slopes) = self.path.rival_ends()[1], self.ends
        xp = self._xp
        return Branches(
            xp.where(is_left_out, np.inf, values), xp.where(is_left_out[:, None], 0, slopes)
        )

    @cached_property
    def near_modes(self) -> Branches:
        """Further branches of the critical load, which only a large design needs."""
        if not self._detail.is_large:
            return self._branches(NO_ROOTS)
        found = near_roots(self.path, self.long_waves, self._zone(False)[0], self._cell)
        return _joined([*map(self._branches, found)])

    @cached_property
    def yields(self) -> Branches:
        roots, status = rod_yield_loads(self.path)
        return self._branches(selected(roots, slice(len(self._cell.axial))), status)


def known_analyses(
    lattice: Lattice, detail: Detail, wanted: Collection[str]
) -> dict[str, Branches]:
    """The `wanted` analyses of a known lattice, with their gradients by its own numbers."""
    if not wanted:
        return {}
    with on_kernels(lattice) as shared:
        found, elastic, units = (
            {},
            Analyses(follow(shared), lattice, detail, wanted),
            unit_sizes(shared),
        )
        for name in wanted:
            own, sizes = elastic, units
            if name == "yields":
                whole = padded(lattice)
                own = Analyses(with_yield(elastic.path, whole), lattice, detail, wanted)
                sizes = unit_sizes(whole)
            values, slopes = getattr(own, name)
            found[name] = Branches(values, carried_over(slopes, own.path.lattice, lattice, sizes))
    return found
