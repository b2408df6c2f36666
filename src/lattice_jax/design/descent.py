"""The two local searches: an optax optimizer from all starts at once, and then SLSQP."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jaxtyping import PyTree
from numpy.typing import ArrayLike
from scipy.optimize import minimize

from lattice_jax.design.problem import Evaluation, Problem
from lattice_jax.runtime.hardware import on_the_cpu
from lattice_jax.runtime.pytrees import take

PENALTY = 10.0  # The weight of a violated requirement against the objective, in the first search.
# This weight exceeds any Lagrange multiplier of these scaled problems, so the penalty is exact.
_EXACT_PENALTY = 100.0
_SMOOTHING = 0.01
# A rise of the violation by this much in one step means that a band has ceased to exist, since a
# missing quantity counts 2.
_JUMP = 1.5
# SLSQP stops at this change of the scaled cost, which is two digits above the loads' rounding.
_COST_TOLERANCE = 1e-10

Evaluate = Callable[[np.ndarray], Evaluation]


def merit(objective: ArrayLike, violation: ArrayLike) -> np.ndarray:
    """The one number by which points are ranked. Less is better."""
    return np.asarray(objective + PENALTY * np.asarray(violation))


class _Exhausted(Exception):
    """Raised from within SLSQP, whose callback cannot stop it in every SciPy release."""


class Round(NamedTuple):
    """The starts of one round, and how far their descent has come."""

    labels: range
    running: list[int]  # The starts that are still followed.
    points: np.ndarray  # Theirs.
    steps: range  # The numbers of the steps that remain.


def default_optimizer(steps: range, variables: int) -> optax.GradientTransformation:
    """Adam (Kingma and Ba 2015). It moves every variable at once, so many get shorter steps."""
    rate = 0.06 * min(1.0, (6 / variables) ** 0.5)
    schedule = optax.cosine_decay_schedule(rate, max(steps.stop, 1), 0.02)
    return optax.adam(lambda count: schedule(steps.start + count), b1=0.7, b2=0.95)


def _loss(problem: Problem, terms: Array) -> Array:
    """The objectives, and a penalty that is quadratic only for small violations."""
    in_group = problem.group == np.unique(problem.group)[:, None]
    is_objective = in_group[:, problem.is_objective].any(axis=1)
    objectives = jax.nn.logsumexp(jnp.where(in_group[is_objective], terms, -np.inf) / _SMOOTHING, 1)
    excess = jnp.where(in_group[~is_objective] & (terms > 0), terms, 0.0)
    violations = jnp.sqrt((excess**2).sum(axis=1) + _SMOOTHING**2) - _SMOOTHING
    return _SMOOTHING * objectives.sum() + PENALTY * violations.sum()


class _LastValid(NamedTuple):
    """Where each start was when its lattice could last be analysed."""

    points: np.ndarray
    optimizer_state: PyTree
    at: Evaluation


def _has_left_domain(problem: Problem, before: Evaluation, now: Evaluation) -> np.ndarray:
    """Which starts have stepped to where a band ceases to exist, or the analysis fails.

    No gradient leads back from there, so such a step is taken again, shorter.
    """
    return problem.score(now.terms)[1] > problem.score(before.terms)[1] + _JUMP


def _by_row(is_first: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.where(is_first.reshape(-1, *[1] * (first.ndim - 1)), first, second)


def descend(
    problem: Problem,
    evaluate: Callable[[Sequence[int], np.ndarray], Evaluation],
    begun: Round,
    optimizer: optax.GradientTransformation,
    going_on: Callable[[int, Sequence[int]], Sequence[int]],
) -> None:
    """Take projected steps of the `optimizer` on the unit box, from all starts at once.

    After each step, `going_on` says which of them are still worth following.
    """
    optimizer = optax.with_extra_args_support(optimizer)

    @jax.jit
    @jax.vmap
    def update(point: Array, state: PyTree, at: Evaluation) -> tuple[Array, Any]:
        def model(trial: Array) -> Array:
            # A line search uses this model: the linearized terms, plus a price on long steps.
            step = trial - point
            return _loss(problem, at.terms + at.jacobian @ step) + PENALTY * step @ step

        value, gradient = jax.value_and_grad(model)(point)
        step, state = optimizer.update(
            gradient, state, point, value=value, grad=gradient, value_fn=model
        )
        return jnp.clip(jnp.where(jnp.isfinite(step), point + step, point), 0, 1), state

    points, labels = begun.points, begun.running
    with on_the_cpu():
        state = jax.jit(jax.vmap(optimizer.init))(points)
    last: _LastValid | None = None
    reach = np.ones((len(points), 1))  # The share of the optimizer's step that each start takes.
    for number in begun.steps:
        at = evaluate(labels, points)
        if not (kept := [labels.index(label) for label in going_on(number, labels)]):
            break
        here = _LastValid(points, jax.device_get(state), at)
        if last:
            has_left = _has_left_domain(problem, last.at, at)
            here = jax.tree.map(partial(_by_row, has_left), last, here)
            reach = np.where(has_left[:, None], reach / 3, np.minimum(1.25 * reach, 1))
        with on_the_cpu():
            moved, state = jax.device_get(update(*here))
        points = np.where(reach < 1, here.points + reach * (moved - here.points), moved)
        points, state, last, reach = take((points, state, here, reach), np.array(kept))
        labels = [labels[place] for place in kept]


def polish(problem: Problem, evaluate: Evaluate, point: np.ndarray) -> str:
    """Refine a design by sequential quadratic programming (SLSQP; Kraft 1988).

    Unlike a first-order method, it lands exactly on kinks and constraints. Each group of terms gets
    a slack variable that bounds it, so the subproblems are always feasible. With few variables it
    follows a curved ridge in a sixth of the steps that `polish_by_moves` takes.

    The result says why it stopped, and is empty at an optimum.
    """
    size = len(point)
    memory = dict[bytes, Evaluation]()

    def at(x: np.ndarray) -> Evaluation:
        point = np.clip(x[:size], 0, 1)
        if point.tobytes() not in memory:
            if len(memory) > 100 + 10 * size:
                raise _Exhausted
            memory[point.tobytes()] = evaluate(point[None])
        return memory[point.tobytes()]

    member = (problem.group[:, None] == np.unique(problem.group)).astype(float)
    is_objective = member[problem.is_objective].any(axis=0)
    cost = np.concatenate([np.zeros(size), np.where(is_objective, 1 / _EXACT_PENALTY, 1.0)])
    cost *= _EXACT_PENALTY if is_objective.any() else 10.0
    bound = np.where(member > 0, at(point).terms[0][:, None], -np.inf).max(axis=0)
    solve = partial(
        minimize,
        lambda x: (cost @ x, cost),
        np.concatenate([point, np.where(is_objective, bound, np.maximum(bound, 0))]),
        jac=True,
        method="SLSQP",
        bounds=[(0, 1)] * size + [(None if free else 0, None) for free in is_objective],
        constraints={
            "type": "ineq",
            "fun": lambda x: member @ x[size:] - at(x).terms[0],
            "jac": lambda x: np.hstack([-at(x).jacobian[0], member]),
        },
        options={"maxiter": min(25 + 3 * size, 200), "ftol": _COST_TOLERANCE},
    )
    try:
        found = solve()
    except _Exhausted:
        return "it reached its limit of evaluations"
    return "" if found.success else str(found.message).lower()
