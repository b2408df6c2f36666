"""Cells padded to a few standard sizes, so that one compiled program serves many topologies.

The padding consists of actual members: unloaded rods that dangle from the first node, and springs
without stiffness. They change no static result, so the engine needs no masks. The index arrays of
the topology become inputs of the program, instead of constants.
"""

import contextlib
import dataclasses
from functools import lru_cache
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from lattice_jax.assembly.condensation import Layout, layout_of
from lattice_jax.model.graph import compact_cut, rods_are_rigid
from lattice_jax.model.lattice import (
    Lattice,
    Topology,
    member_vectors,
    on_host,
    with_rods_of,
    without_inert_numbers,
)
from lattice_jax.model.unknowns import PLANE, Space
from lattice_jax.runtime.cache import is_configured
from lattice_jax.runtime.programs import Program
from lattice_jax.runtime.pytrees import pytree, static
from lattice_jax.runtime.quick_start import is_quick_start
from lattice_jax.runtime.threads import serial_blas

T = TypeVar("T")


class Size(NamedTuple):
    nodes: int
    rods: int
    springs: int
    border: int  # The number of nodes on the border.
    sites: int
    offsets: int


_SIZES = Size(13, 36, 4, 6, 14, 8), Size(25, 66, 12, 11, 23, 8), Size(60, 160, 24, 14, 30, 10)


@pytree
class PaddedTopology:
    """What the static searches ask of a `Topology`."""

    links: Any
    layout: Layout
    is_real: Any  # For each member 1, or 0 if it is padding.
    size: Size = static()

    start, end, cell = Topology.start, Topology.end, Topology.cell

    @property
    def space(self) -> Space:
        return PLANE

    @property
    def names(self) -> range:
        return range(self.size.nodes)

    @property
    def rods(self) -> range:
        return range(self.size.rods)


def _grown(array: Any, *shape: int) -> Any:
    return np.pad(array, [(0, want - have) for want, have in zip(shape, array.shape, strict=True)])


def _fitted(old: Topology, size: Size) -> PaddedTopology | None:
    cut, count = compact_cut(old), len(old.names)
    nodes, rods = size.nodes - count, size.rods - len(old.rods)
    springs = size.springs - len(old.springs)
    if not 0 < nodes <= rods or springs < 0 or len(cut.border) > size.border:
        return None
    here = (0,) * old.cell.shape[1]
    added = [(0, count + rod % nodes, *here) for rod in range(rods)]
    links = np.array([*old.rods, *added, *old.springs, *added[:1] * springs])
    is_real = np.repeat([1.0, 0, 1, 0], [len(old.rods), rods, len(old.springs), springs])
    cell = np.zeros((len(links), len(here)), int)
    cell[is_real > 0] = cut.cell
    spare = np.setdiff1d(np.arange(size.nodes), cut.border)[::-1][: size.border - len(cut.border)]
    layout = layout_of(links, cut._replace(cell=cell, border=np.append(cut.border, spare)))
    sites = PLANE.unknowns * size.sites
    if len(layout.spread) > sites or len(layout.offsets) > size.offsets:
        return None
    layout = dataclasses.replace(
        layout,
        site_cell=_grown(layout.site_cell, sites, len(here)),
        spread=_grown(layout.spread, sites, layout.spread.shape[1]),
        offsets=_grown(layout.offsets, size.offsets, len(here)),
        masks=_grown(layout.masks, 1 + size.offsets, sites, sites),
    )
    return PaddedTopology(links, layout, is_real, size)


@lru_cache(maxsize=256)
def _padded_topology(topology: Topology) -> PaddedTopology | None:
    is_fit = topology.space is PLANE and rods_are_rigid(topology)
    fits = (_fitted(topology, size) for size in _SIZES) if is_fit else iter(())
    return next(filter(None, fits), None)


def padded(lattice: Lattice) -> Lattice:
    """A known lattice padded to a standard size, if one fits. Its own rods come first."""
    lattice = without_inert_numbers(on_host(lattice))
    # A rod that dangles from a pinned joint would be a mechanism.
    if lattice.has_hinges or (topology := _padded_topology(lattice.topology)) is None:
        return lattice
    size, rods = topology.size, len(lattice.axial)
    # The added rods copy the softest one, so that they add no rounding.
    model = int(np.argmin(lattice.bending))
    tip = lattice.nodes[0] + member_vectors(lattice)[model]
    grown = with_rods_of(
        lattice,
        np.append(np.arange(rods), np.full(size.rods - rods, model)),
        topology=topology,
        nodes=np.vstack([lattice.nodes, np.tile(tip, (size.nodes - len(lattice.nodes), 1))]),
        spring_stiffness=_grown(lattice.spring_stiffness, size.springs),
    )
    return dataclasses.replace(grown, preload=_grown(np.asarray(lattice.preload), size.rods))


def run_with_least_compiling(program: Program[T], lattice: Lattice, *rest: Any) -> T:
    """`program(lattice, *rest)` on the host, for a known lattice, padded if that saves compiling.

    In a `quick_start`, a small cell may be interpreted instead.
    """
    shared = padded(lattice)
    size = len(shared.nodes) * shared.space.unknowns // PLANE.unknowns
    if size > _SIZES[-1].nodes:
        return jax.device_get(program(shared, *rest))
    may_interpret = is_quick_start() and is_configured() and size <= _SIZES[1].nodes
    # The searches in space take so many steps that compiling is quicker for all but tiny cells.
    may_interpret &= lattice.space is PLANE or (not lattice.deforms and len(lattice.nodes) <= 4)
    with serial_blas():
        if may_interpret and not program.repays_compiling(shared, *rest):
            with contextlib.suppress(NotImplementedError):
                return program.interpreted(lattice, *rest)
        return jax.device_get(program(shared, *rest))
