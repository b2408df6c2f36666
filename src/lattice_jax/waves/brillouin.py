"""The Bravais lattice of a cell, and paths through its Brillouin zone."""

import warnings
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lattice_jax.errors import InputError, suggestion
from lattice_jax.model.geometry import reduced
from lattice_jax.model.lattice import Lattice, require_period
from lattice_jax.runtime.arguments import shaped, whole_number
from lattice_jax.runtime.memory import check_output

_ROUNDING = 2e-4  # Lengths and angles that agree to this share count as equal.
_SYSTEMS = {
    "c": "cubic",
    "t": "tetragonal",
    "o": "orthorhombic",
    "h": "hexagonal",
    "m": "monoclinic",
    "a": "triclinic",
}
_CENTRINGS = {"P": "", "F": "face-centred ", "I": "body-centred ", "R": "rhombohedral "}
_CENTRINGS |= dict.fromkeys("ACS", "base-centred ")


class BandPath(NamedTuple):
    """A path through the Brillouin zone, for a band diagram.

    Attributes:
        eta: The wave vectors, [point, axis].
        distance: The Cartesian length along the path, [point].
        corners: The indices of the labelled points.
        labels: Their labels.
        bravais: The name of the Bravais lattice.
    """

    eta: np.ndarray
    distance: np.ndarray
    corners: np.ndarray
    labels: tuple[str, ...]
    bravais: str


def wave_vector(lattice: Lattice, eta: ArrayLike) -> np.ndarray:
    """Cartesian k for phases per cell."""
    return np.asarray(eta) @ np.linalg.inv(np.asarray(lattice.basis)).T


def _vertex(p: np.ndarray, q: np.ndarray) -> np.ndarray:
    """The zone's corner where the faces of reciprocal vectors p and q meet."""
    return np.linalg.solve([p, q], [p @ p / 2, q @ q / 2])


def special_points(basis: np.ndarray) -> tuple[str, dict[str, np.ndarray], str]:
    """The Bravais lattice, its special points as Cartesian k, and the default path."""

    def equal(p: np.ndarray, q: np.ndarray) -> bool:
        return bool(abs(p @ p - q @ q) < _ROUNDING * (p @ p + q @ q))

    b1, b2 = 2 * np.pi * np.linalg.inv(basis).T
    if abs(b1 @ b2) > (0.5 + _ROUNDING) * min(b1 @ b1, b2 @ b2):
        b1, b2 = reduced(np.array([b1, b2]))[0]
    if abs(b1 @ b2) < _ROUNDING * np.linalg.norm(b1) * np.linalg.norm(b2):
        if equal(b1, b2):
            return "square", {"X": b1 / 2, "M": (b1 + b2) / 2, "Y": b2 / 2}, "Γ X M Γ"
        return "rectangular", {"X": b1 / 2, "S": (b1 + b2) / 2, "Y": b2 / 2}, "Γ X S Y Γ"
    b2 = -b2 if b1 @ b2 > 0 else b2
    b3 = -b1 - b2
    if equal(b1, b2) and equal(b1, b3):
        return "hexagonal", {"M": b1 / 2, "K": _vertex(b1, -b3)}, "Γ M K Γ"
    for p, q in ((b1, b2), (b1, b3), (b2, b3)):
        if equal(p, q):
            points = {"X": _vertex(p, -q), "S": p / 2, "A": _vertex(p, p + q), "Y": (p + q) / 2}
            return "centred rectangular", points, "Γ X S A Y Γ"
    points = {"X": b1 / 2, "H1": _vertex(b1, -b3), "C": -b3 / 2, "H": _vertex(b2, -b3), "Y": b2 / 2}
    return "oblique", points, "Γ Y H C H1 X Γ"


def special_points_in_space(basis: np.ndarray) -> tuple[str, dict[str, np.ndarray], str]:
    """`special_points` in space, from SeeK-path (Hinuma et al. 2017). A "|" marks a jump."""
    import seekpath

    unit = basis / abs(np.linalg.det(basis)) ** (1 / 3)
    with warnings.catch_warnings():
        # SeeK-path warns of lattices on the border between two conventions, and either will do.
        warnings.simplefilter("ignore")
        found = seekpath.get_path_orig_cell((unit, [[0, 0, 0]], [1]), symprec=_ROUNDING)
    reciprocal = 2 * np.pi * np.linalg.inv(basis).T
    points = {name: x @ reciprocal for name, x in found["point_coords"].items() if name != "GAMMA"}
    path = [found["path"][0][0]]
    for start, end in found["path"]:
        path += [end] if start == path[-1] else ["|", start, end]
    system, centring = found["bravais_lattice"]
    return _CENTRINGS[centring] + _SYSTEMS[system], points, " ".join(path)


def band_path(
    lattice: Lattice, through: Sequence[Any] | None = None, points: int = 200
) -> BandPath:
    """Wave vectors along a path through the Brillouin zone, for a band diagram.

    Args:
        lattice: The unit cell.
        through: The corners of the path. Each is the label of a high-symmetry point ("G" serves for
            Γ), or a wave vector `eta`; "|" jumps to the next corner. The default is the usual path
            of the cell's Bravais lattice.
        points: About how many wave vectors to give.

    Returns:
        The `BandPath`.

    >>> lj.band_path(lj.honeycomb()).labels
    ('Γ', 'M', 'K', 'Γ')
    """
    require_period(lattice, "a path through the zone")
    check_output("the path", 8 * whole_number("points", points, 2, 10**12))
    if through is not None and not isinstance(through, Iterable):
        raise InputError(f"through must be a list of labels or wave vectors, not {through!r}")
    basis = np.asarray(lattice.basis)
    bravais, special, default = (special_points if len(basis) == 2 else special_points_in_space)(
        basis
    )
    known = {"Γ": np.zeros(len(basis)), **{label: basis @ k for label, k in special.items()}}
    labels = list[str]()
    stops = list[Any]()
    jumps = []
    for stop in default.split() if through is None else through:
        if isinstance(stop, str) and stop == "|":
            jumps.append(len(stops) - 1)
            continue
        if isinstance(stop, str):
            label = "Γ" if stop.upper() in ("G", "GAMMA") else stop.upper()
            if label not in known:
                raise InputError(
                    f"a {bravais} lattice has no point '{stop}'; "
                    f"{suggestion(label, ['G', *special])}"
                )
            eta = known[label]
        else:
            eta = shaped("a point of the path", stop, len(basis))
            label = "(" + ", ".join(f"{x:.3g}" for x in eta) + ")"
        labels.append(label)
        stops.append(eta)
    corners = np.reshape(stops, (-1, len(basis)))
    legs = np.linalg.norm(np.diff(wave_vector(lattice, corners), axis=0), axis=1)
    if not len(legs) or not legs.all():
        raise InputError("a path needs at least two points, each different from the one before")
    legs[np.isin(np.arange(len(legs)), jumps)] = 0
    indices = np.append(
        0, np.cumsum(np.maximum(np.rint((points - 1) * legs / legs.sum()), 1))
    ).astype(int)
    table = np.column_stack([corners, np.append(0, np.cumsum(legs))])
    along = np.column_stack(
        [np.interp(np.arange(indices[-1] + 1), indices, column) for column in table.T]
    )
    return BandPath(along[:, :-1], along[:, -1], indices, tuple(labels), bravais)
