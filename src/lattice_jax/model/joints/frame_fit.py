"""The fit of a frame to the flexibility of a solid junction, in the plane or in space.

A member's stiffnesses are the axial one, that in shear, and one for each rotation. It acts as one
spring for each unknown of a node, so the slopes of the frame's flexibility have a closed form.
"""

import functools
from typing import NamedTuple

import numpy as np
from jax import Array, lax

from lattice_jax.model.joints.frames import solved
from lattice_jax.model.unknowns import SPACES
from lattice_jax.runtime.arguments import namespace

LONGEST_SPOKE = 0.45  # A spoke takes at most this share of its rod.
# A weak pull toward the start fixes the stiffnesses that a fit leaves undetermined.
_TO_START = 2e-3
_STEPS = 30
_CAUTION = 0.15  # With a fifth of this damping, the steps can amplify rounding ten thousand times.


def length_powers(dimension: int) -> np.ndarray:
    """Each of a member's stiffnesses is a force times this power of a length."""
    return np.array([0, 0] + [2] * SPACES[dimension].rotations)


def _levers(dimension: int) -> np.ndarray:
    """[axis, unknown, unknown]: the moments that a unit lever along each axis gives to forces."""
    space = SPACES[dimension]
    crossed = np.cross(np.eye(3)[:dimension, None], np.eye(3)[:dimension])
    moments = crossed[:, :, -space.rotations :].swapaxes(1, 2)
    return np.pad(moments, [(0, 0), (dimension, 0), (0, space.rotations)])


def _carried(lever: Array) -> Array:
    """The matrices that carry loads back along each `lever`. Their transposes carry motions out."""
    levers = _levers(lever.shape[1])
    return np.eye(levers.shape[1]) + namespace(lever).tensordot(lever, levers, 1)


class Target(NamedTuple):
    """What a frame should do under a set of balanced load cases."""

    forces: Array  # [unknown, case], at the ends of the spokes.
    flexibility: Array  # [case, case]
    scale: Array  # The flexibility against which errors are measured.


class LoadCases:
    """Balanced loads at the ports of a junction: each unit load, and the first arm's reaction.

    Each arm has a `direction`, and the `axes` [arm, own unknown, unknown]. It is cut at the
    distance `port` from the node.
    """

    def __init__(self, direction: Array, axes: Array, port: Array) -> None:
        self._direction, self._axes, self._port = direction, axes, port
        self._xp = namespace(direction, axes, port)
        resultant = self._carried_to(0 * port)
        others = resultant[1:].swapaxes(0, 1).reshape(axes.shape[1], -1)
        self._flat = self._xp.vstack([-solved(resultant[0], others), np.eye(others.shape[1])])
        self.loads = self._flat.reshape(*axes.shape[:2], -1)  # [arm, own unknown, case]

    def _carried_to(self, distance: Array) -> Array:
        lever = (self._port - distance)[:, None] * self._direction
        return _carried(lever) @ self._axes.swapaxes(1, 2)

    def forces_at(self, distance: Array) -> Array:
        """[unknown, case]: the loads in global axes, at a `distance` from the node."""
        return (self._carried_to(distance) @ self.loads).reshape(self._flat.shape)

    def of_junction(self, flexibility: Array) -> Array:
        """The flexibility [case, case] from that at the ports."""
        return self._flat.T @ flexibility @ self._flat

    def of_rods(self, compliance: Array, near: Array, far: Array) -> Array:
        """The flexibility [case, case] that the part of each rod from `near` to `far` adds.

        The rods are round, and their `compliance` is the inverse of a member's stiffnesses.
        """
        dimension = self._direction.shape[1]
        # There is a shear for each axis across the rod.
        compliance = compliance[:, np.r_[0, [1] * (dimension - 1), 2 : compliance.shape[1]]]
        levers = [self._port - near, self._port - far]
        span, first, second = ((levers[0] ** n - levers[1] ** n)[:, None] / n for n in (1, 2, 3))
        moments = _levers(dimension)[0] @ self.loads
        by_loads = (compliance * span)[..., None] * self.loads
        by_loads += (compliance * first)[..., None] * moments
        by_moments = (compliance * first)[..., None] * self.loads
        by_moments += (compliance * second)[..., None] * moments
        over_arms = functools.partial(self._xp.tensordot, axes=([0, 1], [0, 1]))
        return over_arms(self.loads, by_loads) + over_arms(moments, by_moments)


class FrameMembers(NamedTuple):
    """The spokes of a frame, and then its rings.

    A member's first stiffness is its first factor times its size. Each other one is that factor
    times its own factor and size. A factor is `least` plus `start` times an exponential.

    Attributes:
        chords: The vectors from their starts to their ends.
        axes: [member, own unknown, unknown]
        rings: The arms [ring, end] that the rings join.
        sizes: [member, stiffness]
        least: [spoke or ring, stiffness]
        start: [spoke or ring, stiffness]
        mixing: The matrices [member, stiffness, parameter] that give the exponents.
    """

    chords: Array
    axes: Array
    rings: np.ndarray
    sizes: Array
    least: np.ndarray
    start: np.ndarray
    mixing: Array | np.ndarray


def chords_of(spokes: Array, rings: np.ndarray) -> Array:
    """Those of all members, from the vectors of the `spokes`."""
    return namespace(spokes).concatenate([spokes, spokes[rings[:, 1]] - spokes[rings[:, 0]]])


def _measures(members: FrameMembers, arms: int) -> Array:
    """[member and spring, unknown]: how the two ends, carried to the middle, move apart."""
    unknowns = members.axes.shape[1]
    of_arms = np.eye(arms * unknowns).reshape(arms, unknowns, -1)
    of_starts = np.concatenate([0 * of_arms, of_arms[members.rings[:, 0]]])
    of_ends = np.concatenate([of_arms, of_arms[members.rings[:, 1]]])
    apart = _carried(-members.chords / 2).swapaxes(1, 2) @ of_ends
    apart -= _carried(members.chords / 2).swapaxes(1, 2) @ of_starts
    return (members.axes @ apart).reshape(-1, arms * unknowns)


def _springs(stiffness: Array, length: Array, dimension: int) -> tuple[Array, Array]:
    """The springs [member, spring], and their logarithms' slopes by the stiffnesses' logarithms."""
    xp = namespace(stiffness)
    kinds = np.eye(stiffness.shape[1])
    # A gap along the first axis across bends the member about the last, and so on.
    bent_by_gap = -1 - np.arange(dimension - 1)
    in_bending = length**3 / (12 * stiffness[:, bent_by_gap])
    across = 1 / (in_bending + length / stiffness[:, 1:2])
    springs = xp.hstack([stiffness[:, :1] / length, across, stiffness[:, 2:] / length])
    bent = (across * in_bending)[..., None]
    of_across = bent * kinds[bent_by_gap] + (1 - bent) * kinds[1]
    of_others = np.tile(kinds, (len(stiffness), 1, 1))
    return springs, xp.concatenate([of_others[:, :1], of_across, of_others[:, 2:]], axis=1)


def _normal_equations(
    target: Target, weight: Array, measures: Array, springs: Array, slopes: Array
) -> tuple[Array, Array]:
    """JᵀJ and Jᵀe for the errors e of a frame.

    The `springs` [member, spring] have the `slopes` [member, spring, parameter] by that member's
    parameters.
    """
    xp = namespace(target, measures, springs)
    motion = solved(measures.T @ (springs.reshape(-1, 1) * measures), target.forces)
    error = target.forces.T @ motion - target.flexibility
    # A spring with the deformations d lowers the flexibility by d dᵀ for each unit it gains.
    strains = measures @ motion
    weighted = strains @ weight
    products = ((weighted @ strains.T) ** 2).reshape(springs.shape * 2)
    gains = -((weighted @ error) * weighted).sum(axis=1).reshape(springs.shape)
    normal = xp.einsum("mpnj,njq->mpnq", xp.einsum("mip,minj->mpnj", slopes, products), slopes)
    normal = normal.reshape(len(slopes) * slopes.shape[2], -1)
    # No frame fits exactly, and the curvature of what is left would make the steps oscillate.
    # That curvature is at most about the misfit times each unknown's effect, so this is added.
    misfit = weight @ error
    left = (misfit * misfit.T).sum() * xp.diag(normal)
    normal += xp.diag(_CAUTION * xp.sqrt(left + np.finfo(float).tiny))
    return normal, xp.einsum("mip,mi->mp", slopes, gains).ravel()


def fitted_stiffnesses(members: FrameMembers, target: Target, shares: Array) -> Array:
    """The stiffnesses [member, stiffness], by damped least squares (Marquardt 1963).

    The spokes take these `shares` of their rods. The number of steps is fixed, so that the result
    is a smooth function of the junction.
    """
    xp = namespace(members, target)
    arms = len(shares)
    count, kinds = members.sizes.shape
    measures = _measures(members, arms)
    weight = solved(target.scale, xp.eye(len(target.scale)))
    lengths = xp.linalg.norm(members.chords, axis=1, keepdims=True)
    least = members.least.repeat([arms, count - arms], axis=0)
    start = members.start.repeat([arms, count - arms], axis=0)
    ridge = (_TO_START * xp.append(shares, shares[members.rings].mean(axis=1))).repeat(kinds) ** 2
    powers = np.maximum(np.eye(kinds), np.eye(kinds)[0])  # Of each factor, in each stiffness.

    def stiffness_of(parameters: Array) -> tuple[Array, Array]:
        """The stiffnesses, and the slopes of their logarithms."""
        free = start * xp.exp((members.mixing * parameters.reshape(count, 1, kinds)).sum(axis=2))
        factors = free + least
        stiffness = members.sizes * factors[:, :1] * xp.where(np.arange(kinds) > 0, factors, 1.0)
        return stiffness, (powers * (free / factors)[:, None]) @ members.mixing

    def step(parameters: Array, damping: Array) -> Array:
        stiffness, by_parameters = stiffness_of(parameters)
        springs, by_stiffness = _springs(stiffness, lengths, members.chords.shape[1])
        slopes = springs[..., None] * (by_stiffness @ by_parameters)
        normal, gradient = _normal_equations(target, weight, measures, springs, slopes)
        change = solved(normal + xp.diag(ridge * (1 + damping)), gradient + ridge * parameters)
        return parameters - change / xp.sqrt(1 + change @ change / arms)

    zero = xp.zeros(len(ridge))
    dampings = np.geomspace(1e4, 30, _STEPS)
    if xp is np:
        return stiffness_of(functools.reduce(step, dampings, zero))[0]
    return stiffness_of(lax.scan(lambda *state: (step(*state), None), zero, dampings)[0])[0]
