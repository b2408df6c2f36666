"""Drawings that are no cell: outlines in place of centre lines, or lines that do not repeat."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from lattice_jax.drawings.net import Net
from lattice_jax.drawings.sketch import CENTRE_LINES, place_text
from lattice_jax.errors import InputError
from lattice_jax.model.checks import check_connected
from lattice_jax.runtime.extras import extra

# A loop is a strip if 4 area / perimeter², which is then its width over its length, is below this.
_SLENDER = 0.06
# So is a loop narrower than this many thicknesses, since its walls would almost fill it.
_NARROW = 1.5


def check_loops(loops: Sequence[np.ndarray], length: float, thickness: float) -> None:
    """Refuse a plane drawing most of whose `length` goes round strips."""
    strips = []
    for loop in loops:
        loop, size = loop - loop[0], np.ptp(loop, axis=0).max() or 1.0
        around = np.linalg.norm(np.diff(loop, axis=0), axis=1).sum()
        # The even-odd area is used, because the signed area of a loop that crosses itself cancels.
        area = (
            extra("manifold3d", "reading a drawing").CrossSection.even_odd([loop / size]).area()
            * size**2
        )
        is_strip = (
            1e-9 * size**2 < area < max(_SLENDER * around / 4, _NARROW * thickness / 2) * around
        )
        strips.append((around * is_strip, 2 * area / (around or 1.0)))
    if strips and 2 * sum(around for around, _ in strips) > length:
        first = next(n for n, (around, _) in enumerate(strips) if around)
        raise InputError(
            f"the closed shape at {place_text(loops[first][0])} is only {strips[first][1]:.3g} "
            "wide, "
            f"so the drawing seems to hold outlines in place of centre lines. {CENTRE_LINES}"
        )


def check_partners(net: Net, points: np.ndarray, snap: float, is_boxed: bool) -> None:
    """Every rod that ends on a side of the cell must go on from the opposite one."""
    inverse = np.linalg.inv(net.basis)
    shares, near = points @ inverse, snap * np.linalg.norm(inverse, axis=0)
    low, high = shares.min(axis=0), shares.max(axis=0)
    for end in net.free_ends():
        own = net.nodes[end] @ inverse
        is_low, is_high = (np.abs(own - side) <= near for side in (low, high))
        for axis in np.flatnonzero((is_low | is_high) & (np.abs(high - low - 1) <= near)):
            partner = net.nodes[end] + (1 if is_low[axis] else -1) * net.basis[axis]
            advice = "; if the period is not the bounding box, give it by --basis" * is_boxed
            raise InputError(
                f"the drawing does not repeat: a rod ends on the cell's edge at "
                f"{place_text(net.nodes[end])}, but none goes on from {place_text(partner)}{advice}"
            )


def check_whole(net: Net) -> None:
    topology = net.lattice().topology
    try:
        check_connected(topology)
    except InputError as error:
        fault = str(error).partition(". Give `cell`")[0].partition(". Check the `cell`")[0]
    else:
        return
    links, arms = topology.links, net.arms()
    graph = coo_array((np.ones(len(links)), links[:, :2].T), (len(net.nodes),) * 2)
    group = connected_components(graph, directed=False)[1]
    for number in np.unique(group) if len(net.basis) == 2 else ():
        own = np.flatnonzero(group == number).tolist()
        if len(own) > 2 and all(len(arms[node]) == 2 for node in own) and group.any():
            raise InputError(
                f"the line through {place_text(net.nodes[own[0]])} closes on itself and meets no "
                "other, so the drawing seems to hold outlines in place of centre lines. "
                f"{CENTRE_LINES}"
            )
    ends = ", ".join(place_text(net.nodes[end]) for end in net.free_ends()[:4])
    raise InputError(
        f"the drawing does not repeat as one lattice: {fault}"
        + (f"; rods end freely at {ends}" if ends else f"; see {place_text(net.nodes[0])}")
        + ". Check the basis, raise --snap, or leave a layer out by --ignore"
    )
