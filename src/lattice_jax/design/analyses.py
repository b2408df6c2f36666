"""The analyses that goals use, each with its gradients. They run only if some goal needs them."""

import dataclasses
from collections.abc import Collection
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from jax import Array

from lattice_jax.assembly.padding import on_kernels, padded
from lattice_jax.buckling.band_gradients import band_gradients
from lattice_jax.buckling.ellipticity import RIVALS
from lattice_jax.buckling.near_modes import near_roots
from lattice_jax.buckling.yielding import rod_yield_loads
from lattice_jax.buckling.zone import ZoneSearch
from lattice_jax.design.searches import Found, search_for_step, sizes_for
from lattice_jax.model.lattice import Lattice
from lattice_jax.model.numbering import carried_over, number_vector
from lattice_jax.model.units import unit_sizes
from lattice_jax.paths.follow import follow, with_yield
from lattice_jax.paths.load_path import NO_ROOTS, LoadPath, Roots
from lattice_jax.paths.roots import end_roots, gradients, periodic_load, selected
from lattice_jax.runtime.arguments import Numbers, namespace
from lattice_jax.runtime.loops import for_each
from lattice_jax.runtime.pytrees import take
from lattice_jax.solvers.status import CONVERGED, nan_if_failed


class Detail(NamedTuple):
    """How closely a design's steps look at a lattice."""

    grid: int
    is_large: bool = False  # A large design also watches the modes next to the critical one.


class Branches(NamedTuple):
    """Values [...], with their gradients [..., number] by a lattice's `number_vector`."""

    values: Array
    gradients: Numbers


def _joined(parts: list[Branches]) -> Branches:
    xp = namespace(parts)
    return Branches(*(xp.concatenate(pieces) for pieces in zip(*parts, strict=True)))


class Known(NamedTuple):
    """What has been found on the host: either the searches, or the analyses by name."""

    found: Found | None
    branches: dict[str, Branches]  # Their gradients are by the numbers of the cell itself.


class Analyses:
    """The `Branches` along a known or traced path. Their gradients are by the path's lattice.

    The path is that of the `cell`, which may have been padded. Only the analyses that are `wanted`
    may be asked for. Their searches are run when needed, unless they have been `found`.
    """

    def __init__(
        self,
        path: LoadPath,
        cell: Lattice,
        detail: Detail,
        wanted: Collection[str],
        found: Found | None = None,
    ) -> None:
        self.path = path
        self._cell = cell
        self._detail = detail
        self._xp = namespace(path)
        self._wanted, self._given = wanted, found

    @cached_property
    def found(self) -> Found:
        return self._given or search_for_step(self.path, self._detail.grid, self._wanted)

    def _branches(self, roots: Roots, status: Numbers | np.int8 = CONVERGED) -> Branches:
        return Branches(nan_if_failed(roots.loads, status), gradients(self.path, roots))

    @cached_property
    def bands(self) -> Branches:
        """A row for the first band and for each rival: its load, its normal and its mode."""
        xp = self._xp
        count = RIVALS[self._cell.space.dimension]
        found = take(self.found.rivals[0], slice(count))
        status = self.found.rivals[1]
        slopes = for_each(partial(band_gradients, self.path), found, xp is np)
        values = xp.concatenate([x.reshape(count, -1) for x in found], axis=1)
        values = xp.where(xp.isfinite(values[:, :1]) | (np.arange(values.shape[1]) == 0), values, 0)
        slopes = xp.concatenate([x.reshape(count, -1, x.shape[-1]) for x in slopes], axis=1)
        return Branches(nan_if_failed(values, status), slopes)

    @cached_property
    def band_spread(self) -> Branches:
        """It only tells an isotropic lattice from the others, so it needs no gradient."""
        size = len(number_vector(self.path.lattice))
        return Branches(self.found.long_waves.bands.spread, np.zeros(size))

    @cached_property
    def _modes(self) -> dict[int, Branches]:
        """Those of each zone that is wanted, by its number. The two share their code."""

        def of(zone: ZoneSearch) -> Branches:
            return self._branches(zone.roots(), zone.status)

        kinds = [n for n, name in enumerate(("waves", "short_waves")) if name in self._wanted]
        modes = for_each(of, take(self.found.zones, np.array(kinds)), self._xp is np)
        return {kind: take(modes, place) for place, kind in enumerate(kinds)}

    @cached_property
    def _periodic(self) -> Branches:
        ends = end_roots(self.path, self.found.long_waves.end)
        at_ends = [dataclasses.replace(x, loads=periodic_load(self.path, x.loads)) for x in ends]
        found = _joined([*map(self._branches, at_ends)])
        return take(found, self._xp.argmin(found.values)[None])

    @cached_property
    def waves(self) -> Branches:
        """The loads of all modes but the macro one."""
        return _joined([self._modes[0], self._periodic])

    @cached_property
    def short_waves(self) -> Branches:
        return _joined([self._modes[1], self._periodic])

    @cached_property
    def ends(self) -> Branches:
        """The loads at which the path of a cell that deforms might end."""
        return self._branches(self.path.rival_ends()[0], self.path.status)

    @cached_property
    def other_ends(self) -> Branches:
        """The same, but infinite for a path's end that is a bifurcation."""
        is_left_out = self.path.rival_ends()[1]
        values, slopes = self.ends
        xp = self._xp
        return Branches(
            xp.where(is_left_out, np.inf, values), xp.where(is_left_out[:, None], 0, slopes)
        )

    @cached_property
    def near_modes(self) -> Branches:
        """Further branches of the critical load, which only a large design needs."""
        if not self._detail.is_large:
            return self._branches(NO_ROOTS)
        long_waves, _, zones = self.found
        near = near_roots(self.path, long_waves, take(zones, 0), self._cell)
        return _joined([*map(self._branches, near)])

    @cached_property
    def yields(self) -> Branches:
        roots, status = rod_yield_loads(self.path)
        return self._branches(selected(roots, slice(len(self._cell.axial))), status)


def known_analyses(lattice: Lattice, detail: Detail, wanted: Collection[str]) -> Known:
    """Run as much of the `wanted` analyses of a known lattice as is best run by shared kernels.

    The gradients of a frozen cell are cheap formulas, and would be slower as calls of their own. So
    only its searches are run.
    """
    known = Known(None, {})
    if not wanted:
        return known
    with on_kernels(lattice, sizes_for(lattice)) as shared:
        path = follow(shared)
        elastic = Analyses(path, lattice, detail, wanted)
        if path.is_explicit:
            return Known(None if {*wanted} == {"yields"} else elastic.found, {})
        for name in wanted:
            source, cell = elastic, shared
            if name == "yields":
                cell = padded(lattice)
                source = Analyses(with_yield(path, cell), lattice, detail, wanted)
            values, slopes = getattr(source, name)
            slopes = carried_over(slopes, cell, lattice, unit_sizes(cell))
            known.branches[name] = Branches(values, slopes)
    return known
