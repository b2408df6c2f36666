"""A small frame of rods that is as flexible as a solid junction of round bars.

As in the plane, a spoke runs from the node to where each rod leaves the junction. A ring joins the
ends of every two spokes. Rings between neighbours alone would leave twice the error, and would make
the topology depend on the angles.

Each member acts as six springs, so the slopes of the frame's flexibility are known in closed form.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lattice_jax.model.axes import PLANE_RODS
from lattice_jax.model.checks import ALONG
from lattice_jax.model.frames import (
    LONGEST_SPOKE,
    TO_START,
    Target,
    damped_fit,
    normal_equations,
    rod_flexibility,
)
from lattice_jax.model.junction import Junction
from lattice_jax.model.space_junction import Bars, arm_axes, space_junction
from lattice_jax.runtime.arguments import namespace
from lattice_jax.runtime.lapack import solve

STIFFNESSES = ("axial", "shear", "torsion", "bending", "bending_depth")
# The rows are for a spoke and for a ring. The columns are A over the plain rod's A, then S / A, and
# each of the others over A l². With the least values, no member buckles below a strain of 12 %.
_LEAST = np.array([[0.1, 0.25, 0.01, 0.03, 0.03], [0.0, 0.16, 0.002, 0.015, 0.015]])
_START = np.array([[0.75, 0.3, 0.15, 0.2, 0.2], [0.2, 0.1, 0.03, 0.05, 0.05]])
_LENGTH_POWERS = np.array([0, 0, 2, 2, 2])  # Each stiffness is a force times a power of a length.


class SpaceFrame(NamedTuple):
    """The fitted frame of one junction.

    Attributes:
        spoke: The length of each spoke.
        spokes: The `STIFFNESSES` [arm, stiffness] of the spokes.
        rings: Those [arm, arm, stiffness] of the ring between every two arms.
        bulk: Each arm's share of the junction's volume, over that of a rod as long as its spoke.
        reach: As in `Junction`.
    """

    spoke: Array
    spokes: Array
    rings: Array
    bulk: Array
    reach: Array


def _crossing(vectors: Array) -> Array:
    """Matrices that take the cross product with each of the `vectors`, from the left."""
    return jnp.cross(np.eye(3), vectors[..., None, :])


def _rod_flexibility(plain: Array, near: Array, far: Array, at: Array) -> Array:
    """`rod_flexibility` of round bars, [arm, 6, 6]. Torsion has the form of stretching."""
    axial, shear, torsion, bending, _ = plain.T
    both = [jnp.stack([x, bending, shear], axis=1) for x in (axial, torsion)]
    flexibilities = jnp.stack([rod_flexibility(1 / x, near, far, at) for x in both])
    return jnp.einsum("pik,paij,pjl->akl", PLANE_RODS, flexibilities, PLANE_RODS)


def _moved(axes: Array, lever: Array) -> Array:
    """[arm, 6, 6]: from loads at a port to those in global axes, `lever` nearer to the node."""
    turned = axes.swapaxes(1, 2)
    moment = _crossing(lever[:, None] * axes[:, 0]) @ turned
    return jnp.block([[turned, 0 * turned], [moment, turned]])


def _balanced(axes: Array, port: Array) -> Array:
    """[arm, 6, case]: loads at the ports, of which the first arm's balance the others."""
    resultant = _moved(axes, port)
    rest = resultant[1:].swapaxes(0, 1).reshape(6, -1)
    loads = jnp.vstack([-solve(resultant[0], rest), jnp.eye(rest.shape[1])])
    return loads.reshape(len(port), 6, -1)


def ring_ups(first: Any, second: Any) -> Any:
    """The `up` of the rings between arms with these vectors, which is normal to both.

    Between two arms in line a ring is round, and any direction across it will do.
    """
    xp = namespace(first, second)
    normal, other = (xp.cross(first, x) for x in (second, xp.eye(3)[abs(first).argmin(axis=1)]))
    square = (normal**2).sum(axis=1) / (first**2).sum(axis=1) / (second**2).sum(axis=1)
    up = xp.where(square[:, None] > ALONG**2, normal, other)
    return up / xp.sqrt((up**2).sum(axis=1, keepdims=True))


def _deformations(chords: Array, up: Array, start: np.ndarray, end: np.ndarray) -> Array:
    """[member, deformation, unknown] of members whose ends have the motions `start` and `end`.

    The deformations are the elongation, the twist, the relative rotation of the ends, and their
    mean rotation against the chord. The last two are about `up`, and then across it.
    """
    length = jnp.linalg.norm(chords, axis=1)[:, None, None]
    along = chords / length[:, 0]
    axes = jnp.stack([along, up, jnp.cross(along, up)], axis=1)
    gap, turn = (end - start)[:, :3], (end - start)[:, 3:]
    sway = (end + start)[:, 3:] / 2 - _crossing(along) @ gap / length
    return jnp.concatenate([axes[:, :1] @ gap, axes @ turn, axes[:, 1:] @ sway], axis=1)


def _springs(stiffness: Array, length: Array) -> Array:
    """The stiffness of one member against each of its `_deformations`."""
    shear, bending = stiffness[1], stiffness[3:]
    sway = 1 / (length / (12 * bending) + 1 / (shear * length))
    return jnp.append(stiffness[np.array([0, 2, 3, 4])] / length, sway)


def _target(found: Junction, axes: Array, spoke: Array, length: Array, plain: Array) -> Target:
    loads = _balanced(axes, found.port)
    flat = loads.reshape(6 * len(length), -1)

    def work(near: Array, far: Array) -> Array:
        own = _rod_flexibility(plain, near, far, found.port)
        return flat.T @ (own @ loads).reshape(flat.shape)

    solid = flat.T @ found.flexibility @ flat
    wanted = solid - work(spoke, found.port)
    # Errors are measured relative to the flexibility up to the midpoints of the rods.
    whole = solid + work(found.port, jnp.maximum(found.port, length / 2))
    forces = (_moved(axes, found.port - spoke) @ loads).reshape(flat.shape)
    return Target(forces, wanted, solve(whole, jnp.eye(len(whole))))


def _fitted(bars: Bars, length: Array, plain: Array) -> SpaceFrame:
    """Fit a frame to a junction whose rods have the `plain` stiffnesses outside it."""
    found, count = space_junction(bars), len(length)
    spoke, axes = jnp.minimum(found.reach, LONGEST_SPOKE * length), arm_axes(bars.direction)
    target = _target(found, axes, spoke, length, plain)
    first, second = np.triu_indices(count, 1)
    ends, moved = spoke[:, None] * bars.direction, np.eye(6 * count).reshape(count, 6, -1)
    chords = jnp.concatenate([ends, ends[second] - ends[first]])
    lengths = jnp.linalg.norm(chords, axis=1)
    motions = np.concatenate([0 * moved, moved[first]]), np.concatenate([moved, moved[second]])
    up = jnp.concatenate([axes[:, 1], ring_ups(bars.direction[first], bars.direction[second])])
    measures = _deformations(chords, up, *motions).reshape(-1, 6 * count)
    kind = np.repeat([0, 1], [count, len(first)])
    neighbours = 2 / (1 / plain[first, 0] + 1 / plain[second, 0])
    usual = jnp.append(plain[:, 0], neighbours)

    def member(logs: Array, start: Array, least: Array, flat: Array, length: Array) -> Array:
        # The last two unknowns are the mean of the two bendings, and their difference.
        factors = jnp.exp(jnp.append(logs[:3], logs[3] + flat * logs[4] * np.array([1, -1])))
        factors = factors * start + least
        return factors[0] * factors.at[0].set(1.0) * length**_LENGTH_POWERS

    def springs(*own: Array) -> tuple[Array, Array]:
        found = _springs(member(*own), own[-1])
        return found, found

    # A spoke is round, and a ring becomes so as its two arms come into line.
    flatness = 1 - (bars.direction[first] * bars.direction[second]).sum(axis=1) ** 2
    members = _START[kind], _LEAST[kind], jnp.pad(flatness, (count, 0)), lengths

    def equations(logs: Array) -> tuple[Array, Array]:
        slopes, values = jax.vmap(jax.jacfwd(springs, has_aux=True))(logs.reshape(-1, 5), *members)
        values, slopes = values * usual[:, None], slopes * usual[:, None, None]
        return normal_equations(target, measures, values, slopes)

    share = spoke / length
    pull = TO_START * jnp.append(share, (share[first] + share[second]) / 2)
    logs = damped_fit(equations, pull.repeat(5) ** 2, count, jnp)
    stiffness = usual[:, None] * jax.vmap(member)(logs.reshape(-1, 5), *members)
    rings = jnp.zeros((count, count, 5)).at[first, second].set(stiffness[count:])
    bulk = jnp.maximum(found.volume / (np.pi * bars.radius**2) - (found.port - spoke), 0) / spoke
    return SpaceFrame(spoke, stiffness[:count], rings + rings.swapaxes(0, 1), bulk, found.reach)


def space_frame(arms: Array) -> SpaceFrame:
    """The frame for a table of the arms: each one's vector, radius and `STIFFNESSES`."""
    vectors, radius, plain = arms[:, :3], arms[:, 3], arms[:, 4:]
    length = jnp.linalg.norm(vectors, axis=1)
    if len(arms) == 1:  # A free end is only a round cap, which carries nothing.
        spoke = jnp.minimum(radius, LONGEST_SPOKE * length)
        return SpaceFrame(spoke, plain, 0 * plain[None], 1 + 2 / 3 * radius / spoke, 0 * radius)
    # The junction is solved in the units of its first rod.
    size, force = lax.stop_gradient((radius[0], plain[0, 0]))
    unit = force * size**_LENGTH_POWERS
    radius, plain = radius / size, plain / unit
    young, poisson = plain[:, 0] / (np.pi * radius**2), plain[:, 3] / plain[:, 2] - 1
    bars = Bars(vectors / length[:, None], radius, young, poisson)
    spoke, spokes, rings, bulk, reach = _fitted(bars, length / size, plain)
    return SpaceFrame(spoke * size, spokes * unit, rings * unit, bulk, reach * size)
