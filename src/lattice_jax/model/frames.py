"""What the frames that stand for solid junctions share, in the plane and in space."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array, lax

from lattice_jax.model.lattice import Lattice, member_vectors
from lattice_jax.runtime.arguments import is_concrete, namespace
from lattice_jax.runtime.lapack import solve

LONGEST_SPOKE = 0.45  # A spoke takes at most this share of its rod.
# A weak pull toward the start fixes the stiffnesses that a fit leaves undetermined.
TO_START = 2e-3
_STEPS = 30
_CAUTION = 0.15  # With a fifth of this damping, the steps can amplify rounding ten thousand times.

# Each junction lists its rod ends. The rods' starts are numbered first, and then their ends.
Junctions = tuple[tuple[int, ...], ...]


class Frames(NamedTuple):
    """The frames of a cell. Its rod ends are in the order of its `Junctions`.

    Attributes:
        spoke: The length of the spoke at each rod end.
        stiffness: By the name of a rod's field, the values of all spokes and then of all rings.
        mass: Each spoke's mass per length, which stands for its share of the junction.
        reach: The distance from the node at which each rod has come clear of its neighbours.
        ring_ups: In space, the `up` of each ring.
    """

    spoke: Any
    stiffness: dict[str, Any]
    mass: Any
    reach: Any
    ring_ups: Any = None


class Target(NamedTuple):
    """What a frame should do under a set of balanced load cases."""

    forces: Array  # [unknown, case], at the ends of the spokes.
    flexibility: Array  # [case, case]
    weight: Array  # The inverse of the flexibility against which errors are measured.


def solved(matrix: Any, sides: Any) -> Any:
    """`solve`, which leaves known values on the host."""
    return (np.linalg.solve if is_concrete(matrix, sides) else solve)(matrix, sides)


def end_nodes(lattice: Lattice) -> np.ndarray:
    """The node at each rod end."""
    return lattice.topology.links[: len(lattice.axial), :2].T.ravel()


def ends_by_joint(joints: np.ndarray) -> Junctions:
    """The rod ends at each joint that has any, given the joint of each."""
    order = np.argsort(joints, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(joints[order])) + 1)
    return tuple(tuple(ends.tolist()) for ends in groups)


def outward_vectors(lattice: Lattice) -> Any:
    """For each rod end, the vector from its node to the rod's other end."""
    vectors = member_vectors(lattice)[: len(lattice.axial)]
    return namespace(vectors).concatenate([vectors, -vectors])


def rod_flexibility(compliance: Array, near: Array, far: Array, at: Array) -> Array:
    """The flexibility [arm, 3, 3] that the part of each rod from `near` to `far` adds.

    The `compliance` [arm, 3] is that in stretching, bending and shear. The loads act at the
    distance `at` from the node.
    """
    span, first, second = (((at - near) ** n - (at - far) ** n) / n for n in (1, 2, 3))
    (axial, bending, shear), zero = compliance.T, 0 * span
    rows = [
        [axial * span, zero, zero],
        [zero, bending * second + shear * span, bending * first],
        [zero, bending * first, bending * span],
    ]
    return namespace(rows).array(rows).transpose(2, 0, 1)


def normal_equations(
    target: Target, measures: Array, springs: Array, slopes: Array
) -> tuple[Array, Array]:
    """JᵀJ and Jᵀe for the errors e of a frame, whose members each act as a few springs.

    The `measures` [member and spring, unknown] give the springs' deformations. The `springs`
    [member, spring] have the `slopes` [member, spring, parameter] by that member's parameters.
    """
    xp = namespace(target, measures, springs)
    motion = solved(measures.T @ (springs.reshape(-1, 1) * measures), target.forces)
    # A spring with the deformations d lowers the flexibility by d dᵀ for each unit it gains.
    strains = measures @ motion
    weighted, error = strains @ target.weight, target.forces.T @ motion - target.flexibility
    products = ((weighted @ strains.T) ** 2).reshape(springs.shape * 2)
    gains = -((weighted @ error) * weighted).sum(axis=1).reshape(springs.shape)
    normal = xp.einsum("mpnj,njq->mpnq", xp.einsum("mip,minj->mpnj", slopes, products), slopes)
    normal, misfit = normal.reshape(len(slopes) * slopes.shape[2], -1), target.weight @ error
    # No frame fits exactly, and the curvature of what is left would make the steps oscillate.
    # That curvature is at most about the misfit times each unknown's effect, so this is added.
    left = (misfit * misfit.T).sum() * xp.diag(normal)
    normal += xp.diag(_CAUTION * xp.sqrt(left + np.finfo(float).tiny))
    return normal, xp.einsum("mip,mi->mp", slopes, gains).ravel()


def damped_fit(
    equations: Callable[[Array], tuple[Array, Array]], ridge: Array, arms: int, xp: Any
) -> Array:
    """The logarithms of a frame's stiffnesses, by damped least squares (Marquardt 1963).

    `equations` gives the `normal_equations`, and the `ridge` pulls toward zero. The number of steps
    is fixed, so that the result is a smooth function of the junction.
    """

    def step(logs: Array, damping: Array) -> Array:
        normal, gradient = equations(logs)
        change = solved(normal + xp.diag(ridge * (1 + damping)), gradient + ridge * logs)
        return logs - change / xp.sqrt(1 + change @ change / arms)

    start, dampings = xp.zeros(len(ridge)), xp.asarray(np.geomspace(1e4, 30, _STEPS))
    if xp is np:
        return functools.reduce(step, dampings, start)
    return lax.scan(lambda *state: (step(*state), None), start, dampings)[0]
