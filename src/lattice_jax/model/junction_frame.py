"""A small frame of rods that is as flexible as a solid junction.

A spoke runs from the node to where each rod leaves the junction, and a ring joins the spokes' ends.
The ring lets neighbouring rods act on each other, as they do where they are fused.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lattice_jax.model.junction import Arms, junction
from lattice_jax.runtime.lapack import solve

_LONGEST = 0.45  # A spoke takes at most this share of its rod.
# The rows are for a spoke and for a ring. The columns are A over the plain rod's A, then B / (A
# l²), and S / A. The least values keep the frame so stout that it never buckles itself.
_LEAST = np.array([[0.25, 0.03, 0.25], [0.0, 0.015, 0.25]])
_START = np.array([[0.75, 0.2, 0.5], [0.2, 0.05, 0.5]])
# A weak pull toward the start fixes the stiffnesses that the fit leaves undetermined.
_TO_START = 2e-3
_STEPS = 30


class Frame(NamedTuple):
    """The fitted frame of one junction, with one entry for each arm.

    Attributes:
        spoke: The length of the spoke.
        stiffness: The axial, bending and shear stiffness, [arm, spoke or ring, 3].
        area: The share of the junction's area that the spoke stands for.
        reach: As in `Junction`.
    """

    spoke: Array
    stiffness: Array
    area: Array
    reach: Array


def _rod_flexibility(stiffness: Array, near: Array, far: Array, at: Array) -> Array:
    """The flexibility [arm, 3, 3] that the part of each rod from `near` to `far` adds.

    The loads act at the distance `at` from the node.
    """
    span, first, second = (((at - near) ** n - (at - far) ** n) / n for n in (1, 2, 3))
    (axial, bending, shear), zero = 1 / stiffness.T, jnp.zeros_like(span)
    rows = [
        [axial * span, zero, zero],
        [zero, bending * second + shear * span, bending * first],
        [zero, bending * first, bending * span],
    ]
    return jnp.moveaxis(jnp.array(rows), -1, 0)


def _balanced(arms: Arms, port: Array) -> Array:
    """[arm, 3, case]: loads at the ports, of which the first arm's balance the others."""
    cos, sin, zero = jnp.cos(arms.angle), jnp.sin(arms.angle), jnp.zeros_like(port)
    resultant = jnp.array([[cos, -sin, zero], [sin, cos, zero], [zero, port, zero + 1]])
    rest = resultant[..., 1:].swapaxes(1, 2).reshape(3, -1)
    loads = jnp.vstack([-solve(resultant[..., 0], rest), jnp.eye(rest.shape[1])])
    return loads.reshape(len(port), 3, -1)


def _deformations(start: Array, end: Array, moved: Array, moved_end: Array) -> tuple[Array, Array]:
    """The lengths of members, and their deformations [member, 3, unknown].

    The members run between points given as complex numbers, and their ends move by `moved` and
    `moved_end`. The deformations are the elongation, the relative rotation of the ends, and the
    ends' mean rotation against the chord.
    """
    length = abs(end - start)
    gap = (moved_end - moved)[:, 0] + 1j * (moved_end - moved)[:, 1]
    gap *= ((end - start).conj() / length)[:, None]
    turns = (
        moved_end[:, 2] - moved[:, 2],
        (moved_end + moved)[:, 2] / 2 - gap.imag / length[:, None],
    )
    return length, jnp.stack([gap.real, *turns], axis=1)


def fitted_frame(arms: Arms, length: Array, plain: Array) -> Frame:
    """Fit a frame to a junction's flexibility, by damped least squares (Marquardt 1963).

    The rods have the given `length`, and the `plain` stiffnesses [arm, 3] outside the junction.
    """
    found, count = junction(arms), len(length)
    spoke, loads = jnp.minimum(found.reach, _LONGEST * length), _balanced(arms, found.port)

    def work(near: Array, far: Array) -> Array:
        return jnp.einsum(
            "aic,aij,ajd->cd", loads, _rod_flexibility(plain, near, far, found.port), loads
        )

    flat = loads.reshape(3 * count, -1)
    wanted = flat.T @ found.flexibility @ flat - work(spoke, found.port)
    # Errors are measured relative to the flexibility of the plain rods up to their midpoints.
    whole = work(0 * length, length / 2)
    axis, (along, across, moment) = jnp.exp(1j * arms.angle), loads.swapaxes(0, 1)
    force = (along + 1j * across) * axis[:, None]
    moment += across * (found.port - spoke)[:, None]
    forces = jnp.stack([force.real, force.imag, moment], axis=1).reshape(3 * count, -1)
    ends, moved = spoke * axis, jnp.eye(3 * count).reshape(count, 3, -1)
    spokes = _deformations(0 * ends, ends, 0 * moved, moved)
    ring = _deformations(ends, jnp.roll(ends, -1), moved, jnp.roll(moved, -1, axis=0))
    lengths, measures = (jnp.stack(both, axis=1) for both in zip(spokes, ring, strict=True))

    neighbours = (plain[:, 0] + jnp.roll(plain[:, 0], -1)) / 2
    sizes = lengths[..., None] ** np.array([0, 2, 0])

    def stiffness(logs: Array) -> Array:
        factors = jnp.exp(logs.reshape(count, 2, 3)) * _START + _LEAST
        axial = factors[..., 0] * jnp.stack([plain[:, 0], neighbours], axis=1)
        return axial[..., None] * factors.at[..., 0].set(1.0) * sizes

    def errors(logs: Array) -> Array:
        axial, bending, shear = jnp.moveaxis(stiffness(logs), -1, 0)
        sway = 1 / (lengths / (12 * bending) + 1 / (shear * lengths))
        springs = jnp.stack([axial / lengths, bending / lengths, sway], axis=-1)
        matrix = jnp.einsum("amki,amk,amkj->ij", measures, springs, measures)
        return solve(whole, forces.T @ solve(matrix, forces) - wanted)

    def step(logs: Array, damping: Array) -> tuple[Array, None]:
        error, slopes = errors(logs), jax.jacfwd(errors)(logs)
        ridge = (_TO_START * (spoke / length).repeat(6)) ** 2
        normal = jnp.einsum("cdp,dcq->pq", slopes, slopes) + jnp.diag(ridge * (1 + damping))
        change = solve(normal, jnp.einsum("cdp,dc->p", slopes, error) + ridge * logs)
        return logs - change / jnp.sqrt(1 + change @ change / count), None

    logs = lax.scan(step, jnp.zeros(6 * count), jnp.asarray(np.geomspace(1e4, 30, _STEPS)))[0]
    area = found.area - arms.thickness * (found.port - spoke)
    return Frame(spoke, stiffness(logs), jnp.maximum(area, 0.0), found.reach)
