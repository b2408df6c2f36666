"""A small frame of rods that is as flexible as a solid junction of strips.

A spoke runs from the node to where each rod leaves the junction, and a ring joins the spokes' ends.
The ring lets neighbouring rods act on each other, as they do where they are fused.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lattice_jax.model.frames import (
    LONGEST_SPOKE,
    TO_START,
    Frames,
    Junctions,
    damped_fit,
    outward_vectors,
    rod_flexibility,
)
from lattice_jax.model.junction import Arms, junction
from lattice_jax.model.lattice import Lattice
from lattice_jax.runtime.arguments import namespace
from lattice_jax.runtime.lapack import solve
from lattice_jax.runtime.programs import program

# The rows are for a spoke and for a ring. The columns are A over the plain rod's A, then B / (A
# l²), and S / A. The least values keep the frame so stout that it never buckles itself.
_LEAST = np.array([[0.25, 0.03, 0.25], [0.0, 0.015, 0.25]])
_START = np.array([[0.75, 0.2, 0.5], [0.2, 0.05, 0.5]])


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
    """Fit a frame to a junction's flexibility.

    The rods have the given `length`, and the `plain` stiffnesses [arm, 3] outside the junction.
    """
    found, count = junction(arms), len(length)
    spoke, loads = jnp.minimum(found.reach, LONGEST_SPOKE * length), _balanced(arms, found.port)

    def work(near: Array, far: Array) -> Array:
        return jnp.einsum(
            "aic,aij,ajd->cd", loads, rod_flexibility(plain, near, far, found.port), loads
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

    def normal_equations(logs: Array) -> tuple[Array, Array]:
        error, slopes = errors(logs), jax.jacfwd(errors)(logs)
        return jnp.einsum("cdp,dcq->pq", slopes, slopes), jnp.einsum("cdp,dc->p", slopes, error)

    logs = damped_fit(normal_equations, (TO_START * (spoke / length).repeat(6)) ** 2, count)
    area = found.volume - arms.thickness * (found.port - spoke)
    return Frame(spoke, stiffness(logs), jnp.maximum(area, 0.0), found.reach)


@program(1)
def _frames(lattice: Lattice, junctions: Junctions) -> Frame:
    """The fitted frames, with one entry for each rod end in the order of `junctions`."""
    outward, count = outward_vectors(lattice) @ np.array([1, 1j]), len(lattice.axial)
    poisson = (5 * lattice.axial / lattice.shear - 12) / 11
    plain = jnp.column_stack([lattice.axial, lattice.bending, lattice.shear])

    @jax.checkpoint
    def fit(ends: Array) -> Frame:
        rod, own = ends % count, outward[ends]
        # Each junction is solved in the units and the axes of its first rod.
        length, force = lax.stop_gradient((abs(own[0]), lattice.axial[rod[0]]))
        angle = jnp.angle(own / own[0]).at[0].set(0.0) % (2 * np.pi)
        width, unit = lattice.thickness[rod] / length, force * length ** np.array([0, 2, 0])
        arms = Arms(angle, width, lattice.axial[rod] / force / width, poisson[rod])
        spoke, stiffness, area, reach = fitted_frame(arms, abs(own) / length, plain[rod] / unit)
        return Frame(spoke * length, stiffness * unit, area * length**2, reach * length)

    groups = [np.array(list(same)) for _, same in itertools.groupby(junctions, len)]
    frames = [lax.map(fit, ends) for ends in groups]
    return jax.tree.map(
        lambda *x: jnp.concatenate([y.reshape(-1, *y.shape[2:]) for y in x]), *frames
    )


def plane_frames(lattice: Lattice, junctions: Junctions) -> Frames:
    found, rod = _frames(lattice, junctions), np.concatenate(junctions) % len(lattice.axial)
    xp = namespace(lattice, found)
    spoke, stiffness, area, reach = map(xp.asarray, found)
    names = "axial", "bending", "shear"
    columns = {name: stiffness[..., k].T.ravel() for k, name in enumerate(names)}
    return Frames(
        spoke, columns, lattice.mass[rod] * area / (lattice.thickness[rod] * spoke), reach
    )
