"""An order of elimination that keeps a large stiffness matrix sparse: nested dissection.

A plane cuts the unknowns in two. Those that link the halves are eliminated last, and each half is
ordered in the same way (George 1973).
"""

import numpy as np
from scipy import sparse

_LARGEST_BLOCK = 80  # Smaller blocks would save less arithmetic than their calls cost.
_CUTS = (0.35, 0.5, 0.65)  # The shares of the unknowns that may lie before a plane.


def dissected(graph: sparse.csr_array, places: np.ndarray) -> list[np.ndarray]:
    """The unknowns in blocks, in the order of their elimination.

    The `graph` is positive where two unknowns are coupled. Those with equal `places` [unknown,
    axis] stay on one side of every plane.
    """
    whole = [np.arange(len(places))]
    if len(places) <= _LARGEST_BLOCK:
        return whole
    planes = np.quantile(places, _CUTS, axis=0, method="lower")
    is_before = (places[:, None] <= planes).reshape(len(places), -1)
    in_first = np.hstack([is_before, ~is_before])  # [unknown, way to cut]
    in_second = ~in_first & (graph @ in_first == 0)
    in_link = ~in_first & ~in_second
    parted_pairs = in_first.sum(axis=0) * in_second.sum(axis=0)
    ways = np.flatnonzero(parted_pairs)
    if not len(ways):
        return whole
    best = ways[np.argmin(in_link.sum(axis=0)[ways] / parted_pairs[ways])]
    blocks = []
    for half in np.flatnonzero(in_first[:, best]), np.flatnonzero(in_second[:, best]):
        blocks += [half[block] for block in dissected(graph[half][:, half], places[half])]
    return [*blocks, np.flatnonzero(in_link[:, best])]
