"""The translations that map a patch onto itself."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from lattice_jax.drawings.lines import alike
from lattice_jax.drawings.patch import Fit, Patch

OVERLAP = 0.3  # A shift must take at least this share of a drawing onto itself.
FLAWS = 0.1  # A lattice with flaws has at most so many misses for each hit.
_FEW = 150  # Branches in a first sample.
_NEAREST, _REFERENCES, _PROBES, _TRIED = 1500, 6, 80, 40


class Period(NamedTuple):
    basis: np.ndarray
    patch: Patch  # The part of the drawing that repeats.
    is_peeled: bool = False  # Whether a rim had to be left out.
    flaw: np.ndarray | None = None  # A place inside that does not repeat.
    # Two copies of a rod may be chance, so a period is only sure with three in a row.
    is_sure: bool = True
    is_exact: bool = True  # Otherwise it has flaws, or in space a ragged rim.
    is_strip: bool = False  # Whether some of its vectors are sides of the bounding box.

    @property
    def cells(self) -> float:
        return float(self.patch.inside.volume / abs(np.linalg.det(self.basis)))


def differences(places: np.ndarray, shapes: np.ndarray, tolerance: float) -> np.ndarray:
    """The likely shifts from central things to their copies, the shortest first."""
    away = np.linalg.norm(places - np.median(places, axis=0), axis=1)
    counts = np.bincount(shapes)[shapes]
    order = np.argsort(away, kind="stable")
    order = order[counts[order] > 1][: len(order) // 2 + 1]
    firsts = order[np.sort(np.unique(shapes[order], return_index=True)[1])]
    # The copies of a rare shape are mostly whole cells apart, but it may be a flaw.
    firsts = firsts[np.argsort(counts[firsts], kind="stable")]
    found = [np.empty((0, places.shape[1]))]
    for one in dict.fromkeys(
        [*firsts[: _REFERENCES - 2], *firsts[len(firsts) // 2 :][:1], *firsts[-1:]]
    ):
        shifts = places[shapes == shapes[one]] - places[one]
        found.append(shifts[np.argsort(np.linalg.norm(shifts, axis=1))[1 : _NEAREST + 1]])
    shifts = np.vstack(found)
    shifts = shifts[np.linalg.norm(shifts, axis=1) > 8 * tolerance]
    if not len(shifts):
        return shifts
    shifts *= np.sign(shifts @ np.sqrt([1, 0.3, 0.07])[: shifts.shape[1]])[:, None]
    shifts = shifts[np.unique(alike(shifts, 2 * tolerance))]
    shifts = shifts[np.argsort(np.linalg.norm(shifts, axis=1), kind="stable")]
    # A long period hides among many near ones, so the shifts that most things agree to count too.
    keys = np.column_stack([places, 8 * tolerance * shapes])
    probes = keys[[*firsts[: _PROBES // 2], *np.random.default_rng(0).choice(order, _PROBES // 2)]]
    steps = np.pad([shifts, -shifts], ((0, 0), (0, 0), (0, 1)))[:, :, None]
    away = KDTree(keys).query(probes + steps, distance_upper_bound=3 * tolerance)[0]
    votes = np.isfinite(away).any(axis=0).mean(axis=1)
    nearest = np.flatnonzero(votes >= OVERLAP)[:_TRIED]
    return np.asarray(shifts[np.union1d(nearest, np.argsort(-votes, kind="stable")[: 2 * _TRIED])])


def independent(shifts: Iterable[np.ndarray], holds: Callable[[int], object]) -> list[int]:
    """The numbers of the first shifts that hold and that span something new.

    If the shortest come first, these are a basis of the lattice, in two or three dimensions.
    """
    found, span = list[int](), list[np.ndarray]()
    for number, shift in enumerate(shifts):
        rest = shift - sum(x * (x @ shift) for x in span)
        if np.linalg.norm(rest) > 0.03 * np.linalg.norm(shift) and holds(number):
            found.append(number)
            span.append(rest / np.linalg.norm(rest))
        if len(span) == len(shift):
            break
    return found


def upright(basis: np.ndarray) -> np.ndarray:
    """The same vectors, in the order and with the signs that are nearest to the axes."""
    units = basis / np.linalg.norm(basis, axis=1)[:, None]
    axes = np.arange(len(basis))
    order = max(itertools.permutations(axes), key=lambda x: np.abs(units[x, axes]).sum().round(6))
    basis = basis[list(order)] * np.where(basis[order, axes] < 0, -1, 1)[:, None]
    basis[-1] *= np.sign(np.linalg.det(basis))
    return basis + 0.0


def multiples(vectors: np.ndarray, basis: np.ndarray, tolerance: float) -> np.ndarray | None:
    """The whole numbers that make the vectors of a basis, or None if they are no periods of it."""
    counts = np.rint(vectors @ np.linalg.inv(basis))
    is_near = np.linalg.norm(counts @ basis - vectors, axis=1).max() <= tolerance
    return counts if is_near and abs(np.linalg.det(counts)) > 0.5 else None


class _Shifts:
    """The likely shifts of a patch, each tried only when it is needed."""

    def __init__(self, patch: Patch) -> None:
        whole, self.patch = patch.is_whole, patch
        self.shifts = np.empty((0, patch.marks.shape[2]))
        if whole.any():
            self.shifts = differences(patch.marks[whole, 2], patch.shapes[whole], patch.tolerance)
        self._fits: dict[tuple[int, int | None], Fit] = {}
        self._rows: dict[int, int] = {}

    def _row(self, number: int) -> int:
        """How many copies of a branch the shift has in a row, up to 3. It is refined on them."""
        if number not in self._rows:
            patch = self.patch
            shift = self.shifts[number]
            copy = patch.copies(shift)
            middles = patch.marks[:, 2]
            if (has := (copy >= 0) & patch.is_whole & patch.is_whole[copy]).any():
                shift[:] = (middles[copy[has]] - middles[has]).mean(axis=0)
            self._rows[number] = [True, has.any(), has[copy[has]].any()].count(True)
        return self._rows[number]

    def _holds(self, number: int, row: int, is_exact: bool) -> bool:
        # A sample rules out most shifts, and is given the benefit of the doubt.
        for most, doubt in ((_FEW, 2), (10 * _FEW, 1.2), (None, 1)):
            if (
                key := (number, most if most and most < len(self.patch.marks) else None)
            ) not in self._fits:
                self._fits[key] = self.patch.fit(self.shifts[number], most)
            hits, misses, *_ = self._fits[key]
            if (
                doubt * hits < OVERLAP
                or misses > (0 if is_exact else doubt * FLAWS * hits)
                or self._row(number) < row
            ):
                return False
        return True

    def basis(self, row: int, is_exact: bool) -> tuple[np.ndarray, np.ndarray | None]:
        found = independent(self.shifts, lambda number: self._holds(number, row, is_exact))
        fits = [self._fits[number, None] for number in found]
        return self.shifts[found], next((x.place for x in fits if x.is_deep), None)


def periods(patch: Patch, box: np.ndarray) -> Iterator[Period]:
    """The readings of a drawing as a patch of a lattice, the most convincing first."""
    dimension = len(box)
    layers = [_Shifts(patch)]
    for depth in range(3):
        if len(basis := layers[-1].basis(3, True)[0]) == dimension:
            yield Period(upright(basis), layers[-1].patch, depth > 0)
        if depth == 2 or (inner := layers[-1].patch.peeled()) is None:
            break
        layers.append(_Shifts(inner))
    # A strip or a slab is one cell thick, so the box gives the vectors that it lacks.
    if 0 < len(basis := layers[0].basis(3, True)[0]) < dimension:
        sides = box[np.abs(basis).max(axis=0) <= patch.tolerance]
        if len(basis) + len(sides) == dimension:
            yield Period(upright(np.vstack([basis, sides])), patch, is_strip=True)
    for depth, layer in enumerate(layers[:2]):
        basis, flaw = layer.basis(3, False)
        if len(basis) == dimension:
            yield Period(upright(basis), layer.patch, depth > 0, flaw, is_exact=False)
    for depth, layer in enumerate(layers[:2]):
        if len(basis := layer.basis(2, True)[0]) == dimension:
            yield Period(upright(basis), layer.patch, depth > 0, is_sure=False)
