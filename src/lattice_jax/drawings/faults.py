"""Lines that are no cell, since they do not repeat as one lattice."""

import numpy as np

from lattice_jax.drawings.net import Net
from lattice_jax.drawings.sketch import place_text
from lattice_jax.errors import InputError
from lattice_jax.model.checks import check_connected


def check_partners(net: Net, points: np.ndarray, snap: float, is_boxed: bool) -> None:
    """Every rod that ends on a side of the cell must go on from the opposite one."""
    inverse = np.linalg.inv(net.basis)
    shares = points @ inverse
    near = snap * np.linalg.norm(inverse, axis=0)
    low, high = shares.min(axis=0), shares.max(axis=0)
    for end in net.free_ends():
        of_end = net.nodes[end] @ inverse
        is_low, is_high = (np.abs(of_end - side) <= near for side in (low, high))
        for axis in np.flatnonzero((is_low | is_high) & (np.abs(high - low - 1) <= near)):
            partner = net.nodes[end] + (1 if is_low[axis] else -1) * net.basis[axis]
            advice = (
                "; if the period is not the bounding box, give it by --basis" if is_boxed else ""
            )
            raise InputError(
                f"the drawing does not repeat: a rod ends on the cell's edge at "
                f"{place_text(net.nodes[end])}, but none goes on from {place_text(partner)}{advice}"
            )


def check_whole(net: Net) -> None:
    lattice = net.lattice()
    try:
        check_connected(lattice)
    except InputError as error:
        fault = str(error).partition(". Give `cell`")[0].partition(". Check the `cell`")[0]
    else:
        return
    ends = ", ".join(place_text(net.nodes[end]) for end in net.free_ends()[:4])
    raise InputError(
        f"the drawing does not repeat as one lattice: {fault}"
        + (f"; rods end freely at {ends}" if ends else f"; see {place_text(net.nodes[0])}")
        + ". Check the basis, raise --snap, or leave a layer out by --ignore"
    )
