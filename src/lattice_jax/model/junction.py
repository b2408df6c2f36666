"""The plane-stress flexibility of a junction of strips, by p-version finite elements.

The junction is the set of points within half a thickness of any of its rods, which is star-shaped
about the node. So a fan of curved triangles covers it, three to a rod, whatever the angles. The
mesh only moves with the angles, so the result is differentiable. For the method see Szabó and
Babuška (1991).
"""

from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import legendre

from lattice_jax.runtime.lapack import cholesky, solve_factorized
from lattice_jax.solvers.quadrature import lobatto_nodes

_DEGREES = 3, 6
_CORNER_RATE = 2.2  # The error that a re-entrant corner leaves falls as this power of the degree.
# The mesh includes this many thicknesses of plain rod, over which the stresses even out.
_STUB = 0.6
_WIDEST = 0.8 * np.pi  # The largest angle of a triangle at the node.
_PARALLEL = 1e-6  # This offset keeps the corner between two collinear rods at a finite distance.


class Arms(NamedTuple):
    """The rods that leave one node, counter-clockwise."""

    angle: Array
    thickness: Array
    modulus: Array  # Young's modulus times the depth.
    poisson: Array


class Junction(NamedTuple):
    """A solved junction, with one entry for each of its arms.

    Attributes:
        reach: The distance from the node at which the rod has come clear of its neighbours.
        port: The distance at which the rod is cut and loaded.
        volume: The arm's share of the junction's volume, or in the plane its area, up to the port.
        flexibility: The matrix for the forces and then the moments at each port, in the arm's own
            axes. It holds for loads that are in equilibrium.
    """

    reach: Array
    port: Array
    volume: Array
    flexibility: Array


@cache
def _shapes(degree: int) -> tuple[np.ndarray, ...]:
    """Lobatto nodes and Gauss points on [0, 1], the weights, and Lagrange's values and slopes."""
    nodes = lobatto_nodes(degree + 1)
    points, weights = legendre.leggauss(degree + 2)
    series = np.linalg.inv(legendre.legvander(nodes, degree))
    values, slopes = (legendre.legval(points, c).T for c in (series, 2 * legendre.legder(series)))
    return (1 + nodes) / 2, (1 + points) / 2, weights / 2, values, slopes


def _radius(arms: Arms, angle: Array) -> Array:
    """The distance from the node to the outline at each `angle`.

    Each strip ends in a round cap at the node. Along a rod's own axis the distance is infinite.
    """
    turn = angle[..., None] - arms.angle
    across = jnp.where(jnp.cos(turn) > 0, jnp.abs(jnp.sin(turn)), 1.0)
    return (arms.thickness / 2 / across).max(axis=-1)


def _corners(arms: Arms) -> Array:
    """The angle from each rod at which its edge meets that of the next, or the next one's cap."""
    gap = jnp.diff(arms.angle, append=arms.angle[0] + 2 * np.pi)
    own, other = arms.thickness, jnp.roll(arms.thickness, -1)
    thin, thick = jnp.minimum(own, other), jnp.maximum(own, other)
    on_edge = jnp.arctan2(thin * jnp.sin(gap), thick + thin * jnp.cos(gap) + _PARALLEL * thick)
    on_cap = jnp.arcsin(thin / thick * (1 - _PARALLEL))
    from_thin = jnp.where(gap < np.pi / 2 + on_cap, on_edge, on_cap)
    corner = jnp.where(own <= other, from_thin, gap - from_thin)
    return jnp.where(gap < 2 * _WIDEST, jnp.clip(corner, gap - _WIDEST, _WIDEST), gap / 2)


def _outline(degree: int, arms: Arms) -> tuple[Array, Array, Array]:
    """Nodes [arm, side, node] of the outline as complex numbers, and each arm's reach and port."""
    nodes, axis = _shapes(degree)[0], jnp.exp(1j * arms.angle)
    turn = arms.angle + _corners(arms)
    after = _radius(arms, turn) * jnp.exp(1j * turn)
    before = jnp.roll(after, 1)
    reach = jnp.maximum((after * axis.conj()).real, (before * axis.conj()).real)
    reach = jnp.maximum(reach, arms.thickness.max() / 2)
    port = reach + _STUB * arms.thickness
    right, left = ((port + side * 0.5j * arms.thickness) * axis for side in (-1, 1))

    def chord(start: Array, end: Array) -> Array:
        return start[:, None] + nodes * (end - start)[:, None]

    def edge(start: Array, end: Array) -> Array:
        # Another rod may cross this ray farther out, but that part belongs to another junction.
        straight = chord(start, end)
        size = jnp.clip(
            _radius(arms, jnp.angle(straight)), None, jnp.maximum(abs(start), abs(end))[:, None]
        )
        return (straight * size / abs(straight)).at[:, 0].set(start).at[:, -1].set(end)

    return jnp.stack([edge(before, right), chord(right, left), edge(left, after)], 1), reach, port


def _triangle(degree: int, border: Array, modulus: Array, poisson: Array) -> tuple[Array, Array]:
    """The stiffness of one triangle, whose vertex at the node is held, and the triangle's area.

    Its unknowns are ordered as (ray, ring, axis).
    """
    _, radii, weights, values, slopes = _shapes(degree)
    place, tangent = values @ border, slopes @ border
    jacobian = (place.conj() * tangent).imag
    # The gradients of the shape functions are complex numbers, indexed [Gauss point along the
    # border, Gauss point outward, ray, ring].
    outward = np.einsum("si,rj->srij", values, slopes[:, 1:])
    along = np.einsum("si,rj->srij", slopes, values[:, 1:] / radii[:, None])
    per_ray = (
        (-1j * tangent / jacobian)[:, None, None, None],
        (1j * place / jacobian)[:, None, None, None],
    )
    gradient = (per_ray[0] * outward + per_ray[1] * along).reshape(len(radii) ** 2, -1)
    gradient = jnp.stack([gradient.real, gradient.imag], axis=-1)
    measure = jnp.outer(weights * jacobian, weights * radii).ravel()
    products = jnp.einsum("g,gia,gjb->iajb", measure, gradient, gradient)
    shear, lame = modulus / (2 + 2 * poisson), modulus * poisson / (1 - poisson**2)
    laplacian = jnp.einsum("iaja,bc->ibjc", products, np.eye(2))
    matrix = lame * products + shear * (products.swapaxes(1, 3) + laplacian)
    return matrix.reshape(2 * gradient.shape[1], -1), measure.sum()


def _tractions(degree: int, arms: Arms) -> Array:
    """[arm, load, ray, axis]: nodal forces for the beam stresses of unit loads at the ports."""
    _, points, weights, values, _ = _shapes(degree)
    across = points - 0.5
    shares = np.stack([1 + 0 * across, 1.5j * (1 - 4 * across**2), -12 * across]) * weights @ values
    lever = jnp.stack([jnp.ones_like(arms.thickness)] * 2 + [arms.thickness], axis=1)
    forces = shares * (jnp.exp(1j * arms.angle)[:, None] / lever)[:, :, None]
    return jnp.stack([forces.real, forces.imag], axis=-1)


def _solved(degree: int, arms: Arms) -> Junction:
    count, (outline, reach, port) = len(arms.angle), _outline(degree, arms)
    materials = (jnp.repeat(x, 3) for x in (arms.modulus, arms.poisson))
    matrices, areas = jax.vmap(partial(_triangle, degree))(
        outline.reshape(3 * count, -1), *materials
    )
    rays = (degree * np.arange(3 * count)[:, None] + np.arange(degree + 1)) % (3 * count * degree)
    unknowns = 2 * degree * rays[..., None] + np.arange(2 * degree)
    size, flat = 6 * count * degree**2, unknowns.reshape(3 * count, -1)
    stiffness = jnp.zeros((size, size)).at[flat[:, :, None], flat[:, None]].add(matrices)
    loaded = unknowns[1::3, None, :, -2:]
    forces = jnp.zeros((size, 3 * count))
    forces = forces.at[loaded, np.arange(3 * count).reshape(count, 3, 1, 1)].add(
        _tractions(degree, arms)
    )
    # A spring removes the rigid rotation. It carries nothing if the loads are in equilibrium.
    turning = forces[:, 2] * arms.thickness[0]
    stiffness += arms.modulus[0] * jnp.outer(turning, turning)
    flexibility = forces.T @ solve_factorized(stiffness, cholesky(stiffness), forces)
    return Junction(reach, port, areas.reshape(count, 3).sum(axis=1), flexibility)


def extrapolated(coarse: Array, fine: Array, degrees: tuple[int, int], rate: float) -> Array:
    """Richardson's limit of two results, whose error falls as the power `rate` of their degree."""
    return fine + (fine - coarse) / ((degrees[1] / degrees[0]) ** rate - 1)


def junction(arms: Arms) -> Junction:
    """Solve a junction at two degrees, and extrapolate its flexibility."""
    coarse, fine = (_solved(degree, arms) for degree in _DEGREES)
    limit = extrapolated(coarse.flexibility, fine.flexibility, _DEGREES, _CORNER_RATE)
    return fine._replace(flexibility=limit)
