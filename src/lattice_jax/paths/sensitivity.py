"""Derivatives of a quasistatic path by the structure's numbers, in reverse and in forward mode.

An elastic state needs only its own tangent stiffness. A plastic one also depends on the history, so
its adjoint runs back along the path (Michaleris, Tortorelli and Vidal 1994). The last state before
an instability has no fixed load: that load moves so that the state stays critical.
"""

from collections.abc import Container, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from lattice_jax.assembly import kernels
from lattice_jax.assembly.structure import GroupNumbers, History, Structure, Tangent
from lattice_jax.errors import ConvergenceError
from lattice_jax.paths.descent import NEUTRAL, lowest_mode, random_motion, shifted_tangent
from lattice_jax.paths.quasistatic import State

HISTORY_EVERY = 16  # Only one state in so many keeps its history. The others' is replayed.
_DIFFERENCE = 1e-5  # The turn by which the tangent stiffness is differenced along a mode.


class StateNumbers(NamedTuple):
    """Weights or changes [state] of the states' loads, forces and energies."""

    load: np.ndarray
    force: np.ndarray
    energy: np.ndarray


class _Derivative(NamedTuple):
    """A derivative by each thing that one step starts from, or a change of each."""

    numbers: list[GroupNumbers]
    configuration: np.ndarray
    history: History

    def plus(self, other: "_Derivative", factor: float = 1.0) -> "_Derivative":
        return jax.tree.map(lambda a, b: a + factor * b, self, other)


def _partial(
    structure: Structure,
    at: np.ndarray,
    history: History,
    on_forces: np.ndarray,
    on_energy: float = 0.0,
    on_history: History | None = None,
) -> _Derivative:
    """The derivative of a weighted sum of the forces, the energy and the new history."""
    numbers, configuration, by_history = [], np.zeros(structure.size), list[Any]()
    for k, group in enumerate(structure.groups):
        own = np.full(group.count, on_energy), structure.gathered(on_forces, k)
        after = group.no_history if k or on_history is None else on_history
        weights = [(*pair, last) for pair, last in zip(kernels.in_chunks(own), after, strict=True)]
        unknowns = kernels.in_chunks(structure.gathered(at, k))
        found = group.run(
            kernels.pulled_back, group.no_history if k else history, unknowns, weights
        )
        by_own, by_unknowns, forces = kernels.joined([x[:3] for x in found], group.count)
        outer = slice(-group.outer, None)
        measures = by_unknowns[:, outer, None] * at[group.places][:, None]
        measures += forces[:, outer, None] * on_forces[group.places][:, None]
        numbers.append(GroupNumbers(by_own, measures))
        configuration += structure.scattered(by_unknowns, k)
        by_history = by_history or [np.asarray(x[3]) for x in found]
    return _Derivative(numbers, configuration, by_history)


def _history_pull(
    structure: Structure, at: np.ndarray, history: History, weights: History | None
) -> np.ndarray:
    """The derivative of a weighted sum of the new history by the configuration."""
    if weights is None:
        return np.zeros(structure.size)
    unknowns = kernels.in_chunks(structure.gathered(at))
    found = structure.rods.run(kernels.history_pulled_back, history, unknowns, weights)
    return structure.scattered(kernels.joined(found, structure.rods.count))


def _criticality(
    tangent: Tangent, state: State, before: History, after: History, lost: np.ndarray
) -> _Derivative:
    """The partial derivative of a function that stays constant while `state` stays critical."""
    structure, at = tangent.structure, state.configuration
    if structure.law.can_yield:
        # If a fibre is about to yield, then that is what ends the stability.
        masks = []
        for chunks in zip(before, after, structure.history_after(lost, after), strict=True):
            old, now, new = (np.asarray(chunk)[:, :, 1:] for chunk in chunks)
            masks.append(((new > now) & (now == old)) * np.array([[0.0], [1.0]]))
        if any(mask.any() for mask in masks):
            return _partial(structure, lost, after, 0 * at, on_history=masks)
    mode = lowest_mode(tangent, random_motion(structure))[0]
    if state.has_yielded:
        # The load is stationary at a limit point, so holding the mode's amplitude keeps it there.
        return _partial(structure, at, before, 0 * at)._replace(configuration=structure.drag(mode))
    # The mode's stiffness stays zero. Its derivative is a difference of two of the mode's work.
    ahead, behind = (
        _partial(structure, at + x * _DIFFERENCE * mode, before, mode) for x in (1, -1)
    )
    return ahead.plus(behind, -1.0)


def _held_critical(
    tangent: Tangent, state: State, before: History, after: History, lost: np.ndarray
) -> _Derivative:
    """That derivative with the configuration following in equilibrium; only its load stays free."""
    partial = _criticality(tangent, state, before, after, lost)
    adjoint = tangent.solve(-partial.configuration)
    return partial.plus(_partial(tangent.structure, state.configuration, before, adjoint))


def _backward(
    structure: Structure, states: Sequence[State], last: int
) -> Iterator[tuple[int, History, History]]:
    """From state `last` down to 1: its number, and the history before and after its step."""
    for start in range((last - 1) // HISTORY_EVERY * HISTORY_EVERY, -1, -HISTORY_EVERY):
        histories, own = (
            [states[start].history],
            range(start + 1, min(start + HISTORY_EVERY, last) + 1),
        )
        for state in (states[k] for k in own):
            replay = structure.history_after if state.has_yielded else lambda _, history: history
            histories.append(replay(state.configuration, histories[-1]))
        for k in reversed(own):
            yield k, histories[k - start - 1], histories[k - start]


def _tangent(structure: Structure, at: np.ndarray, history: History) -> Tangent:
    if (tangent := shifted_tangent(structure, at, history, NEUTRAL)) is None:
        raise ConvergenceError("a state of the path has no tangent stiffness")
    return tangent


def _lost_after(states: Sequence[State], k: int) -> np.ndarray | None:
    return states[k + 1].lost if k + 1 < len(states) else None


def critical_works(
    structure: Structure, states: Sequence[State]
) -> Iterator[tuple[int, float, list[GroupNumbers]]]:
    """For each last stable state: its number, and the slopes of the work of its critical mode.

    They are those by the load and by each group's numbers, with the configuration held.
    """
    critical = [k for k in range(1, len(states)) if _lost_after(states, k) is not None]
    for k, before, _ in _backward(structure, states, max(critical, default=0)):
        if k in critical:
            at = states[k].configuration
            mode = lowest_mode(_tangent(structure, at, before), random_motion(structure))[0]
            work = _partial(structure, at, before, mode)
            yield k, work.configuration[structure.load], work.numbers


def reverse_derivatives(
    structure: Structure,
    states: Sequence[State],
    weights: StateNumbers,
    on_last: np.ndarray | None = None,
) -> tuple[list[GroupNumbers], float]:
    """The derivatives of a weighted sum, by each group's numbers and by the base step's load.

    The sum may include the last configuration, with the weights `on_last`.
    """
    by_numbers: Any = jax.tree.map(np.zeros_like, [group.numbers for group in structure.groups])
    by_unit, on_history = 0.0, None
    is_weighted = np.any(weights, axis=0)
    is_weighted[-1] |= on_last is not None
    last = np.flatnonzero(is_weighted).max(initial=0)
    for k, before, after in _backward(structure, states, last):
        state, at = states[k], states[k].configuration
        if not (is_weighted[k] or state.has_yielded):
            continue
        tangent = _tangent(structure, at, before)
        # The energy is stationary, and the force's adjoint is the motion under a unit load.
        pull = _history_pull(structure, at, before, on_history if state.has_yielded else None)
        direct = on_last if on_last is not None and k == last else np.zeros(structure.size)
        adjoint = tangent.solve(-pull - direct, weights.force[k])
        total = _partial(structure, at, before, adjoint, weights.energy[k], on_history)
        by_load = weights.load[k] + (total.configuration + direct)[structure.load]
        if (lost := _lost_after(states, k)) is not None:
            held = _held_critical(tangent, state, before, after, lost)
            total = total.plus(held, -by_load / held.configuration[structure.load])
        else:
            by_unit += by_load * state.steps
        by_numbers = jax.tree.map(np.add, by_numbers, total.numbers)
        on_history = total.history
    return by_numbers, by_unit


def _response_change(
    structure: Structure, at: np.ndarray, history: History, change: _Derivative
) -> tuple[float, np.ndarray, History]:
    """How the energy, the forces and the new history follow a `change` of a step's start."""
    energy, gradient, after = 0.0, np.zeros(structure.size), list[Any]()
    for k, (group, own) in enumerate(zip(structure.groups, change.numbers, strict=True)):
        moved = structure.gathered(change.configuration, k)
        moved[:, -group.outer :] += np.einsum("mij,mj->mi", own.measures, at[group.places])
        before = group.no_history if k else change.history
        changes = [
            (*x, old) for x, old in zip(kernels.in_chunks((own.own, moved)), before, strict=True)
        ]
        unknowns = kernels.in_chunks(structure.gathered(at, k))
        found = group.run(
            kernels.pushed_forward, group.no_history if k else history, unknowns, changes
        )
        forces, work, forces_change = kernels.joined([x[:3] for x in found], group.count)
        on_places = np.einsum("mij,mi->mj", own.measures, forces[:, -group.outer :])
        gradient += np.bincount(group.places.ravel(), on_places.ravel(), structure.size)
        energy, gradient = energy + work.sum(), gradient + structure.scattered(forces_change, k)
        after = after or [x[3] for x in found]
    return energy, gradient, after


class PathChange(NamedTuple):
    """How the states' `numbers` follow one change, and the `configurations` of some states."""

    numbers: StateNumbers
    configurations: dict[int, np.ndarray]


def forward_derivatives(
    structure: Structure,
    states: Sequence[State],
    changes: Sequence[tuple[list[GroupNumbers], float]],
    kept: Container[int] = (),
) -> list[PathChange]:
    """How the path follows each change of the groups' numbers and of the base step's load.

    Only the states that are `kept` give their configurations.
    """
    before, zero = structure.rods.no_history, np.zeros(structure.size)
    found = [PathChange(StateNumbers(*np.zeros((3, len(states)))), {0: zero}) for _ in changes]
    starts = [_Derivative(numbers, zero, before) for numbers, _ in changes]
    for k, state in enumerate(states[1:], 1):
        at, lost = state.configuration, _lost_after(states, k)
        tangent, after = _tangent(structure, at, before), structure.history_after(at, before)
        held = None if lost is None else _held_critical(tangent, state, before, after, lost)
        for n, (start, own) in enumerate(zip(starts, found, strict=True)):
            load = changes[n][1] * state.steps
            if held:
                drift = sum(jax.tree.leaves(jax.tree.map(np.vdot, held, start)))
                load = -drift / held.configuration[structure.load]
            moved = tangent.solve(-_response_change(structure, at, before, start)[1], load)
            own.numbers.energy[k], forces, history = _response_change(
                structure, at, before, start._replace(configuration=moved)
            )
            own.numbers.load[k], own.numbers.force[k] = load, forces[structure.load]
            if k in kept:
                own.configurations[k] = moved
            starts[n] = start._replace(history=history)
        before = after
    return found
