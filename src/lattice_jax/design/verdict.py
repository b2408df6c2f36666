"""The check of a design: every goal in every case, on the finer grid."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from lattice_jax.buckling.report import Stability
from lattice_jax.design.family import Family, case_text
from lattice_jax.design.goals import Goal, Outcome
from lattice_jax.design.part_goals import PartGoal
from lattice_jax.design.testing import PartAudit
from lattice_jax.design.trial import Audit
from lattice_jax.errors import collected_warnings
from lattice_jax.model.lattice import Lattice
from lattice_jax.parts.compress import POINTS
from lattice_jax.parts.result import Compression, result_of
from lattice_jax.paths.loading import apply_stress

_TIED = 1e-3  # Cases whose values are relatively this close govern together.


class Case(NamedTuple):
    """The design in one combination of the values given to `over`.

    Attributes:
        values: The values of the case, by name.
        lattice: Its `Lattice`.
        verified: Its `Stability` report, or None for a part.
        outcomes: The `Outcome` of each goal in this case.
        specimen: If a goal is on the test of a part, that `Compression`.
    """

    values: dict[str, float]
    lattice: Lattice
    verified: Stability | None
    outcomes: tuple[Outcome, ...]
    specimen: Compression | None


class Verdict(NamedTuple):
    cases: tuple[Case, ...]
    # For each goal, its worst case and then those that tie with it.
    governing: tuple[tuple[int, ...], ...]
    warned: tuple[str, ...] = ()
    parts: tuple[PartAudit | None, ...] = ()  # For each case, if a goal is on the part.

    @property
    def outcomes(self) -> tuple[Outcome, ...]:
        return tuple(
            self.cases[cases[0]].outcomes[goal] for goal, cases in enumerate(self.governing)
        )

    @property
    def met(self) -> bool:
        return all(outcome.met for outcome in self.outcomes)

    @property
    def weakest(self) -> Case:
        """The case that buckles first; or for a part, the worst for the first goal."""
        loads = [case.verified.critical.multiplier for case in self.cases if case.verified]
        return self.cases[int(np.argmin(loads)) if loads else self.governing[0][0]]


def _governing(goal: Goal, outcomes: list[Outcome]) -> tuple[int, ...]:
    order = sorted(
        range(len(outcomes)), key=lambda n: (outcomes[n].met, -goal.shortfall(outcomes[n]))
    )
    value = outcomes[order[0]].value
    ties = [n for n in order[1:] if math.isclose(outcomes[n].value, value, rel_tol=_TIED)]
    return order[0], *ties


def _report(audit: Audit) -> Stability | None:
    return None if audit.lattice.is_part else audit.stability


def audits_at(
    family: Family,
    point: np.ndarray,
    grid: int,
    parts: Sequence[PartAudit | None],
    changed: Callable[[Lattice], Lattice] = lambda lattice: lattice,
) -> list[Audit]:
    """An `Audit` of each case. Its stability is analysed at once, so that a failure raises here."""
    audits = []
    for case, part in zip(family.cases, parts, strict=True):
        parameters = family.parameters(point, case)
        audits.append(Audit(changed(family.build(parameters)), parameters, grid, part))
        _report(audits[-1])
    return audits


def verdict_on(family: Family, audits: Sequence[Audit], goals: Sequence[Goal]) -> Verdict:
    cases = tuple(
        Case(
            values,
            audit.lattice,
            _report(audit),
            tuple(goal.check(audit) for goal in goals),
            result_of(audit.part.record, POINTS) if audit.part else None,
        )
        for values, audit in zip(family.cases, audits, strict=True)
    )
    governing = (_governing(goal, [c.outcomes[n] for c in cases]) for n, goal in enumerate(goals))
    return Verdict(cases, tuple(governing))


def verify_design(family: Family, point: np.ndarray, goals: Sequence[Goal], grid: int) -> Verdict:
    """Check every goal in every case, and keep the warnings that arise meanwhile."""
    with collected_warnings() as warned:
        is_tested = any(isinstance(goal, PartGoal) for goal in goals)
        parts = tuple(
            PartAudit(*family.inputs(family.parameters(point, case)), True) if is_tested else None
            for case in family.cases
        )
        verdict = verdict_on(family, audits_at(family, point, grid, parts), goals)
    return verdict._replace(warned=tuple(warned), parts=parts)


def model_notes(verdict: Verdict) -> list[str]:
    """The warnings of all cases. One that only some cases have names the first of them."""
    having: dict[str, list[Case]] = {}
    for case in verdict.cases:
        for note in case.verified.notes if case.verified else ():
            having.setdefault(note, []).append(case)
    return [
        note
        if len(with_note) == len(verdict.cases)
        else f"at {case_text(with_note[0].values)}: {note}"
        for note, with_note in having.items()
    ]


def deforming(lattice: Lattice) -> Lattice:
    return apply_stress(lattice, lattice.frozen_stress)
