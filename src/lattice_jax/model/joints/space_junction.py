"""The flexibility of a junction of round bars, by a Ritz method in three dimensions.

The junction is the set of points within a radius of any of its rods, which is star-shaped about the
node. Each rod has a polynomial displacement of its own, and smooth weights that depend only on the
direction from the node blend these into one field. This is the partition of unity method of Melenk
and Babuška (1996), with the weights of Shepard (1968).

Every shape function is then homogeneous along each ray from the node, so only the directions need a
quadrature. There is no mesh, and the result is differentiable by the rods' directions and radii.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre

from lattice_jax.model.joints.junction import Junction, extrapolated
from lattice_jax.runtime.lapack import cholesky, solve_factorized

_DEGREES = 3, 4
# The error that a crease leaves falls as this power of the degree. For the sharpest crease, which
# is a crack, that is the rate of the p-version (Szabó and Babuška 1991).
_CREASE_RATE = 2.0
# The exponents of the monomials, along the rod and across it, with the lowest degrees first.
_POWERS = np.array(sorted(itertools.product(range(_DEGREES[1] + 1), repeat=3), key=sum))
_POWERS = _POWERS[_POWERS.sum(axis=1) <= _DEGREES[1]]
_STUB = 0.5  # The solid includes this many radii of plain rod, over which the stresses even out.
# A rod's weight is this power of the distance to its surface. A higher one would follow the creases
# more closely, but would need more rays.
_BLEND = 16.0
_RAMP = 0.2  # A weight passes smoothly from a rod's side to its cap, over this many radians.
# Each rod has this many rays around it, and this many rings of them on its port and on its side.
# The first is a multiple of 12, so that the rays keep any symmetry that a crystal can have.
_AROUND, _ON_PORT, _ON_SIDE = 24, 3, 14
_HANDOVER = 8.0  # The rays of neighbouring rods share their directions by this power of the angles.
_SHARPNESS = 40.0  # Rounding the creases this much loses at most 0.3 % of a lattice's volume.
_COLLINEAR = 1e-14  # Two rods are in line if the square of their sine is below this.


class Bars(NamedTuple):
    """The round bars that leave one node."""

    direction: Array  # [arm, axis], of unit length.
    radius: Array
    young: Array
    poisson: Array


class _Star(NamedTuple):
    axes: Array  # As from `arm_axes`.
    radius: Array
    port: Array


def _soft_maximum(values: Array, sharpness: float) -> Array:
    """The greatest of positive values, without the kink where two of them tie."""
    return (jax.nn.softmax(sharpness * jnp.log(values)) * values).sum(axis=-1)


def _gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    points, weights = legendre.leggauss(count)
    return (1 + points) / 2, weights / 2


def arm_axes(direction: Array) -> Array:
    """[arm, 3, axis]: unit vectors along each rod, and then across it.

    They are turned about the rod so that its rays keep every symmetry of the junction. The least
    asymmetry would turn a cell's bifurcation into a bend of its path.
    """
    first = jnp.cross(direction, jnp.eye(3)[abs(direction).argmin(axis=1)])
    first /= jnp.linalg.norm(first, axis=1, keepdims=True)
    second = jnp.cross(direction, first)
    # The rays repeat `_AROUND` times, so they are lined up with that harmonic of the other rods.
    others = (first + 1j * second) @ direction.T
    square = others.real**2 + others.imag**2 + _COLLINEAR
    harmonic = (square * (others / jnp.sqrt(square)) ** _AROUND).sum(axis=1)
    turn = jnp.angle(harmonic + _COLLINEAR)[:, None] / _AROUND
    first = jnp.cos(turn) * first + jnp.sin(turn) * second
    return jnp.stack([direction, first, jnp.cross(direction, first)], axis=1)


def _reach(bars: Bars) -> Array:
    """The distance from the node at which each rod is clear of the others, and of their caps."""
    cos = bars.direction @ bars.direction.T
    cos = jnp.where(np.eye(len(cos), dtype=bool), -1.0, cos)
    # The part of the cosine above zero is rounded, since many cells have right angles.
    acute = cos * jax.nn.sigmoid(_SHARPNESS * cos)
    clear = (bars.radius + bars.radius[:, None] * acute) / jnp.sqrt(1 - acute**2)
    return _soft_maximum(clear, _SHARPNESS / 2)


def _rays(star: _Star, refinement: int = 1) -> tuple[Array, Array]:
    """A quadrature over all directions: the rays [arm, ray, axis], and their solid angles.

    Each rod's rays cover the whole sphere, port first, and count where that rod is the nearest.
    """
    rim = jnp.arctan2(star.radius, star.port)[:, None]
    around = refinement * _AROUND
    square, share = _gauss(_ON_PORT)
    along, step = _gauss(refinement * _ON_SIDE)
    to_port = jnp.arctan(jnp.tan(rim) * square**0.5)
    span = jnp.log(np.pi / rim)
    # The rings crowd toward the port, near which the creases lie.
    to_side = rim * jnp.exp(span * along**2)
    on_port = share / 2 * jnp.tan(rim) ** 2 * jnp.cos(to_port) ** 3
    on_side = 2 * along * step * span * to_side * jnp.sin(to_side)
    polar = jnp.hstack([to_port, to_side])
    azimuth = (np.arange(around) + 0.5) * 2 * np.pi / around
    cos, sin = jnp.cos(polar)[..., None], jnp.sin(polar)[..., None]
    in_own_axes = jnp.stack(
        [cos + 0 * azimuth, sin * np.cos(azimuth), sin * np.sin(azimuth)], axis=-1
    )
    rays = in_own_axes.reshape(len(rim), -1, 3) @ star.axes
    nearness = jnp.log(rim[:, 0]) - jnp.log(1 + 1e-9 - rays @ star.axes[:, 0].T) / 2
    shares = jnp.einsum("ara->ar", jax.nn.softmax(_HANDOVER * nearness))
    return rays, shares * jnp.hstack([on_port, on_side]).repeat(around, axis=1) * 2 * np.pi / around


def _outline(star: _Star, rays: Array) -> Array:
    """The distance from the node to the surface along each ray. Each rod has a round cap."""
    cos = jnp.maximum(rays @ star.axes[:, 0].T, 0.0)
    inverse = jnp.maximum(jnp.sqrt(1 + 1e-9 - cos**2) / star.radius, cos / star.port)
    return _soft_maximum(1 / inverse, _SHARPNESS)


def _weights(star: _Star, point: Array) -> Array:
    """[..., arm]: the partition of unity, in which the outermost rod takes nearly all."""
    cos = point @ star.axes[:, 0].T / jnp.linalg.norm(point, axis=-1, keepdims=True)
    ramp = (cos + jnp.sqrt(cos**2 + _RAMP**2 * (1 - cos**2))) / 2
    return jax.nn.softmax(_BLEND * (jnp.log(star.radius) - jnp.log(1 + 1e-9 - ramp**2) / 2))


def _shapes(star: _Star, point: Array) -> Array:
    """The shape functions at a point, ordered as (monomial, arm)."""
    in_own_axes = star.axes @ point / jnp.stack([star.port, star.radius, star.radius], axis=1)
    table = jnp.stack([in_own_axes**power for power in range(_DEGREES[1] + 1)])
    along, first, second = (table[_POWERS[:, k], :, k] for k in range(3))
    return (along * first * second * _weights(star, point)).ravel()


def _port_loads(star: _Star, poisson: Array, rays: Array) -> Array:
    """[unknown, (arm, load)]: the work of Saint-Venant's stresses for unit loads at the ports."""
    rays = rays[:, : _ON_PORT * _AROUND]
    points = rays * star.port[:, None, None] / (rays @ star.axes[:, 0, :, None])
    _, y, z = jnp.einsum("aqx,akx,a->kaq", points, star.axes, 1 / star.radius)
    lever = 1 / star.radius[:, None]
    none = 0 * y
    flow_y, flow_z = (
        ((3 + 2 * poisson) * (1 - a**2) - (1 - 2 * poisson) * b**2) / (2 + 2 * poisson)
        for a, b in ((y, z), (z, y))
    )
    side_flow = -(1 + 2 * poisson) / (1 + poisson) * y * z
    stresses = [
        [none + 1, none, none],
        [none, flow_y, side_flow],
        [none, side_flow, flow_z],
        [none, -2 * lever * z, 2 * lever * y],
        [4 * lever * z, none, none],
        [-4 * lever * y, none, none],
    ]
    share = _gauss(_ON_PORT)[1].repeat(_AROUND) / _AROUND
    forces = jnp.einsum("lkaq,akx,q->aqxl", jnp.array(stresses), star.axes, share)
    shapes = jax.vmap(jax.vmap(_shapes, (None, 0)), (None, 0))(star, points)
    return jnp.einsum("aqi,aqxl->ixal", shapes, forces).reshape(-1, 6 * len(points))


@jax.custom_jvp
def _gram(rows: Array) -> Array:
    return rows.T @ rows


@_gram.defjvp
def _gram_tangent(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # This product is most of the work, and by symmetry its derivative needs only one more.
    half = primals[0].T @ tangents[0]
    return _gram(*primals), half + half.T


def _stiffness(star: _Star, young: Array, poisson: Array, rays: Array, angles: Array) -> Array:
    """The stiffness matrix, with its unknowns ordered as (monomial, arm, axis)."""
    distance = _outline(star, rays)
    degree = _POWERS.sum(axis=1).repeat(len(young))
    measure = angles * distance**3 * (_weights(star, rays) @ young)
    size = len(degree)

    def add_arm(total: Array, arm: tuple[Array, Array]) -> tuple[Array, None]:
        slopes = jax.vmap(jax.jacfwd(_shapes, 1), (None, 0))(star, arm[0])
        return total + _gram(slopes.reshape(len(slopes), -1) * jnp.sqrt(arm[1])[:, None]), None

    on_surface = rays * distance[..., None], measure
    products = lax.scan(add_arm, jnp.zeros((3 * size, 3 * size)), on_surface)[0]
    # Along a ray, the product of two gradients is a power of the distance, so this integrates it.
    products = products.reshape(size, 3, size, 3) / (degree[:, None, None] + degree + 1)[..., None]
    shear = 1 / (2 + 2 * poisson)
    lame = poisson / (1 + poisson) / (1 - 2 * poisson)
    laplacian = jnp.einsum("iaja,bc->ibjc", products, np.eye(3))
    return (lame * products + shear * (products.swapaxes(1, 3) + laplacian)).reshape(3 * size, -1)


def space_junction(bars: Bars) -> Junction:
    """Solve a junction at two degrees, and extrapolate. Loads are in the axes of `arm_axes`."""
    reach = _reach(bars)
    stiffness = bars.young * bars.radius**2
    star = _Star(arm_axes(bars.direction), bars.radius, reach + _STUB * bars.radius)
    poisson = stiffness @ bars.poisson / stiffness.sum()
    rays, angles = _rays(star)
    matrix = _stiffness(star, bars.young, poisson, rays, angles)
    forces = _port_loads(star, poisson, rays)
    # Springs at one port remove the rigid motions. They carry nothing if the loads are in balance.
    springs = forces[:, :6] * bars.radius[0] ** np.repeat([0.5, 1.5], 3)
    matrix += bars.young[0] * springs @ springs.T
    lower = cholesky(matrix)

    def flexibility(degree: int) -> Array:
        up_to_degree = slice(3 * len(reach) * int((_POWERS.sum(axis=1) <= degree).sum()))
        return forces[up_to_degree].T @ solve_factorized(
            matrix[up_to_degree, up_to_degree],
            lower[up_to_degree, up_to_degree],
            forces[up_to_degree],
        )

    # The volume costs little, so it gets finer rays.
    rays, angles = _rays(star, 3)
    volume = jnp.einsum("ar,arb->b", angles * _outline(star, rays) ** 3 / 3, _weights(star, rays))
    coarse, fine = map(flexibility, _DEGREES)
    return Junction(reach, star.port, volume, extrapolated(coarse, fine, _DEGREES, _CREASE_RATE))
