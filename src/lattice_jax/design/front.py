"""The Pareto front of an objective and a second quantity, by the ε-constraint method."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from lattice_jax.design.family import Over
from lattice_jax.design.goals import TOLERANCE, Goal, Objective, Outcome, QuantityLike, Requirement
from lattice_jax.design.options import SearchOptions
from lattice_jax.design.quantities import LOCALIZATION, Custom, as_quantity
from lattice_jax.design.study import Design, Study
from lattice_jax.design.testing import OnSpecimen
from lattice_jax.design.waves import WaveSpeed
from lattice_jax.errors import InputError
from lattice_jax.model.lattice import Lattice
from lattice_jax.runtime.arguments import real_array
from lattice_jax.runtime.notebook import html_table

MOST_POINTS = 200


@dataclasses.dataclass(frozen=True)
class Front:
    """A Pareto front, with one entry for each lower bound.

    Attributes:
        quantity: The name of the quantity that is bounded.
        objective: The name of the objective.
        bounds: The lower bounds, ascending.
        values: The quantity in each design, or NaN where the goals were not met.
        objectives: The objective in each design, or NaN likewise.
        met: Whether each design meets its goals.
        designs: Each `Design`.
        interrupted: Whether Ctrl-C ended the search early.
    """

    quantity: str
    objective: str
    bounds: np.ndarray
    values: np.ndarray
    objectives: np.ndarray
    met: np.ndarray
    designs: tuple[Design, ...]
    interrupted: bool

    def _repr_html_(self) -> str:
        rows = zip(self.bounds, self.values, self.objectives, strict=True)
        return html_table(["lower bound", self.quantity, self.objective], rows)


class _Searched(NamedTuple):
    design: Design
    point: np.ndarray
    level: int  # The number of the lower bound that it was searched for.


def _restated(design: Design, place: int, goal: Requirement) -> Design:
    """A design that meets a higher bound, as the answer to the lower one of `goal`."""

    def changed(outcomes: tuple[Outcome, ...]) -> tuple[Outcome, ...]:
        return tuple(goal.outcome(o.value) if n == place else o for n, o in enumerate(outcomes))

    return dataclasses.replace(
        design,
        outcomes=changed(design.outcomes),
        deformed_outcomes=changed(design.deformed_outcomes),
        cases=tuple(case._replace(outcomes=changed(case.outcomes)) for case in design.cases),
        restraints=(),
    )


def front(
    build: Callable[[Any], Lattice],
    start: PyTree,
    bounds: PyTree,
    goals: Sequence[Goal | Over | OnSpecimen],
    quantity: QuantityLike,
    lower_bounds: ArrayLike,
    **options: Any,
) -> Front:
    """The trade-off, or Pareto front, between an objective and a second quantity.

    Each search starts from its neighbour's answer. If another bound's design does better, the
    search is repeated from there, so no point of the front dominates another.

    Args:
        build: As for `optimize`.
        start: As for `optimize`.
        bounds: As for `optimize`.
        goals: The goals, among which there must be exactly one objective.
        quantity: The second quantity, in any form that `require` takes.
        lower_bounds: The lower bounds on it. One design is found for each.
        **options: The keyword arguments of `optimize`.

    Returns:
        The `Front`.

    >>> build = lambda values: lj.rhombic_grid(**values)
    >>> problem = build, {"kappa": 0.0}, {"kappa": (0, 1)}, [lj.minimize("kappa")]
    >>> print(lj.front(*problem, "shear_modulus", [0.2, 0.3]).objectives.round(3))
    [0.28 0.48]
    """
    levels = real_array("the lower bounds", lower_bounds)
    if levels.ndim != 1 or not 0 < len(levels) <= MOST_POINTS:
        raise InputError(f"a front needs a list of 1 to {MOST_POINTS} lower bounds")
    levels = np.unique(levels)
    study = Study(build, start, bounds, goals, SearchOptions(**options), {"front's bounds": levels})
    aims = [n for n, goal in enumerate(study.goals) if isinstance(goal, Objective)]
    if len(aims) != 1:
        raise InputError("a front needs one objective to trade: give maximize or minimize")
    objective = cast(Objective, study.goals[aims[0]])
    place = len(study.goals)
    traded = as_quantity(quantity)
    if traded.name == objective.quantity.name and not isinstance(traded, Custom | WaveSpeed):
        raise InputError(f"{traded.name} is the objective; trade it against another quantity")
    if study.specimen and traded.name == LOCALIZATION:
        raise InputError(f"{LOCALIZATION} is a direction, so it has no lower bounds to trade")
    required = [Requirement(traded, np.asarray(level), None) for level in levels]
    found: list[_Searched] = []

    def search(level: int, near: np.ndarray | None, rounds: int | None) -> bool:
        """Add the design for one bound to `found`, and tell whether Ctrl-C interrupted it."""
        is_again = any(entry.level == level for entry in found)
        name = f"bound {level + 1} again" if is_again else f"bound {level + 1}"
        design, point = study.solve([*study.goals, required[level]], name, near, rounds)
        found.append(_Searched(design, point, level))
        return design.interrupted

    def best(level: int) -> _Searched:
        """The best of all designs found that meets this bound, or else the bound's own."""

        def rank(entry: _Searched) -> tuple[Any, ...]:
            design = entry.design
            is_own = entry.level == level
            value = design.outcomes[place].value
            if not (design.met and (is_own or required[level].outcome(value).met)):
                return 1, not is_own
            return 0, objective.shortfall(design.outcomes[aims[0]]), -value, not is_own

        return min(found, key=rank)

    interrupted = False
    for level in range(len(levels)):
        # Once fresh starts have failed at one bound, they are not spent on the higher ones.
        near, was_met = (found[-1].point, found[-1].design.met) if found else (None, True)
        if interrupted := search(level, near, None if was_met else 1):
            break
    count = len(found)
    for level in reversed(range(count)):
        designed = found[level].design
        other, point, _ = best(level)
        new, old = (x.outcomes[aims[0]].value for x in (other, designed))
        is_beaten = other.met and not (designed.met and math.isclose(new, old, rel_tol=TOLERANCE))
        interrupted = interrupted or (is_beaten and search(level, point, 1))
    designs = tuple(
        entry.design if entry.level == level else _restated(entry.design, place, required[level])
        for level, entry in enumerate(map(best, range(count)))
    )
    met = np.array([design.met for design in designs])
    values, objectives = (
        np.where(met, [design.outcomes[n].value for design in designs], np.nan)
        for n in (place, aims[0])
    )
    names = traded.name, objective.quantity.name
    return Front(*names, levels[:count], values, objectives, met, designs, interrupted)
