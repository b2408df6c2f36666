"""The lines of one cell, folded by its basis into a periodic net."""

from typing import NamedTuple

import numpy as np

from lattice_jax.drawings.faults import check_partners, check_whole
from lattice_jax.drawings.net import Net, simplified, snapped
from lattice_jax.drawings.sketch import Stroke, basis_text, check_count, place_text
from lattice_jax.errors import InputError
from lattice_jax.model.geometry import cell_size

_TOLERANCE, _FINEST, _SNAP = 1e-3, 1e-4, 5e-3  # These are shares of the cell's size.
_EXACT = 1e-8  # The snap for a job that `export` wrote, whose nodes are exact.
_SNAP_SHARE = 0.25  # The snap is at most this share of a short line.


class Settings(NamedTuple):
    tolerance: float | None
    snap: float | None
    joins: bool
    is_mesh: bool
    is_exact: bool


class Folded(NamedTuple):
    net: Net
    steps: list[str]
    notes: list[str]
    slack: float  # How far apart the rods of two equal curves may lie.
    crossings: int
    snap: float  # Ends that were this near have been joined.

    def told(self, step: str, *notes: str) -> "Folded":
        """The same, with a first step and further warnings."""
        return self._replace(steps=[step, *self.steps], notes=[*notes, *self.notes])

    def by(self, source: str, *notes: str) -> "Folded":
        return self.told(f"the basis is {source}: {basis_text(self.net.basis)}", *notes)


def check_basis(basis: np.ndarray, source: str) -> None:
    if abs(np.linalg.det(basis)) <= 1e-4 * np.linalg.norm(basis, axis=1).max() ** len(basis):
        raise InputError(f"the basis, {source}, is flat: {basis_text(basis)}")


def net_of(
    strokes: list[Stroke], basis: np.ndarray, size: float, settings: Settings, is_part: bool
) -> Folded:
    """The rods and joints of the strokes, with tolerances that are shares of `size`."""
    steps, notes = list[str](), list[str]()
    tolerance, snap = settings.tolerance, settings.snap
    tolerance = _TOLERANCE * size if tolerance is None else tolerance
    widest = cell_size(basis) / 10
    if not _FINEST * size <= tolerance * (1 + 1e-9) or (snap or 0) > widest:
        raise InputError(
            f"tolerance must be at least {_FINEST * size:.3g}, and snap at most {widest:.3g}"
        )
    # Part of the tolerance is left for the sampling, and for nodes that are dropped later.
    chains = [x if len(x) == 2 else simplified(x, 0.75 * tolerance) for x, _ in strokes]
    kinds = [stroke.kind for stroke, chain in zip(strokes, chains, strict=True) for _ in chain[1:]]
    check_count(len(kinds) // 2)
    segments = np.concatenate([np.stack([x[:-1], x[1:]], axis=1) for x in chains])
    lengths = np.linalg.norm(segments[:, 1] - segments[:, 0], axis=1)
    if curves := [len(chain) - 1 for chain in chains if len(chain) > 2]:
        steps.append(
            f"made {len(curves):,} curves into {sum(curves):,} rods, within {tolerance:.3g} of them"
        )
    short = lengths.min() if settings.is_mesh else np.quantile(lengths, 0.1)
    usual = (
        _EXACT * size
        if settings.is_exact
        else max(min(_SNAP * size, _SNAP_SHARE * short), _EXACT * size)
    )
    snap = float(snap or usual)
    net, moved = snapped(segments, kinds, basis, snap)
    net.is_part = is_part
    if count := int((moved > _EXACT * size).sum()):
        where = place_text(segments.reshape(-1, len(basis))[moved.argmax()])
        steps.append(
            f"snapped {count:,} ends that were within {snap:.3g}; the farthest, at {where}, by "
            f"{moved.max():.3g}"
        )
    if not net.rods:
        raise InputError(f"every line is shorter than the snap of {snap:.3g}")
    dropped = net.straighten()
    crossings, cuts = net.join(snap) if settings.joins and not settings.is_exact else (0, 0)
    counts = {
        "crossings joined": crossings,
        "T junctions joined": max(cuts - 2 * crossings, 0),
        "nodes dropped, as a straight rod merely goes on there": dropped + net.straighten(),
        "repeated rods kept once, as on opposite edges": net.repeats,
    }
    steps += [f"{what}: {count:,}" for what, count in counts.items() if count]
    for place, kept, other in net.clashes[:1]:
        notes.append(
            f"a rod at {place_text(place)} is drawn twice, as '{kept}' and as '{other}'; the first "
            "is kept"
        )
    return Folded(net, steps, notes, 2 * tolerance if curves else 0.0, crossings, snap)


def free_end_notes(folded: Folded, ends: list[int]) -> list[str]:
    return [
        f"{len(ends)} rods end freely, the first at {place_text(folded.net.nodes[end])}; if "
        f"they are to meet others, raise --snap from {folded.snap:.3g}"
        for end in ends[:1]
    ]


def fold(strokes: list[Stroke], basis: np.ndarray, settings: Settings, drawn: str = "") -> Folded:
    """If the strokes are as drawn, `drawn` tells whether their basis is the "box" or "given"."""
    folded = net_of(strokes, basis, cell_size(basis), settings, is_part=False)
    if drawn and not settings.is_exact:
        points = np.vstack([stroke.points for stroke in strokes])
        check_partners(folded.net, points, folded.snap, drawn == "box")
    check_whole(folded.net)
    folded.notes.extend(free_end_notes(folded, folded.net.free_ends()))
    return folded
