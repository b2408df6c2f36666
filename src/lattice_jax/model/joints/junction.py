"""The plane-stress flexibility of a junction of strips, by p-version finite elements.

The junction is the set of points within half a thickness of any of its rods, which is star-shaped
about the node. So a fan of curved triangles covers it, three to a rod, whatever the angles. The
mesh only moves with the angles, so the result is differentiable. For the method see Szabó and
Babuška (1991). Known numbers are solved by NumPy, which takes less time than compiling would.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from jax import Array
from numpy.polynomial import legendre

from lattice_jax.model.joints.frames import solved
from lattice_jax.runtime.arguments import namespace
from lattice_jax.solvers.quadrature import lobatto_nodes

_DEGREES = 3, 6
_CORNER_RATE = 2.2  # The error that a re-entrant corner leaves falls as this power of the degree.
# The mesh includes this many thicknesses of plain rod, over which the stresses even out.
_STUB = 0.6
_WIDEST = 0.8 * np.pi  # The largest angle of a triangle at the node.
_PARALLEL = 1e-6  # This offset keeps the corner between two collinear rods at a finite distance.
_EQUAL = 1e-12  # Two thicknesses that differ by less than this share are the same.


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
    xp = namespace(arms)
    turn = angle[..., None] - arms.angle
    across = xp.where(xp.cos(turn) > 0, abs(xp.sin(turn)), 1.0)
    return (arms.thickness / 2 / across).max(axis=-1)


def _corners(arms: Arms) -> Array:
    """The angle from each rod at which its edge meets that of the next, or the next one's cap."""
    xp = namespace(arms)
    gap = xp.diff(arms.angle, append=arms.angle[0] + 2 * np.pi)
    this = arms.thickness
    other = xp.roll(arms.thickness, -1)
    thin, thick = xp.minimum(this, other), xp.maximum(this, other)
    on_cap = xp.arcsin(thin / thick * (1 - _PARALLEL))
    # Both forms keep a mirror of the junction exactly. The least asymmetry would turn a cell's
    # bifurcation into a bend of its path.
    contrast = (this - other) / (this + other)
    to_edge = xp.arctan(contrast * xp.tan(gap / 2))
    to_cap = xp.where(abs(contrast) > _EQUAL, xp.sign(contrast), 0.0) * (gap / 2 - on_cap)
    corner = gap / 2 + xp.where(gap < np.pi / 2 + on_cap, to_edge, to_cap)
    return xp.where(gap < 2 * _WIDEST, xp.clip(corner, gap - _WIDEST, _WIDEST), gap / 2)


def _outline(degree: int, arms: Arms) -> tuple[Array, Array, Array]:
    """Nodes [arm, side, node] of the outline as complex numbers, and each arm's reach and port."""
    xp = namespace(arms)
    nodes = _shapes(degree)[0]
    axis = xp.exp(1j * arms.angle)
    turn = arms.angle + _corners(arms)
    after = _radius(arms, turn) * xp.exp(1j * turn)
    before = xp.roll(after, 1)
    reach = xp.maximum((after * axis.conj()).real, (before * axis.conj()).real)
    reach = xp.maximum(reach, arms.thickness.max() / 2)
    port = reach + _STUB * arms.thickness
    right, left = ((port + side * 0.5j * arms.thickness) * axis for side in (-1, 1))

    def chord(start: Array, end: Array) -> Array:
        return start[:, None] + nodes * (end - start)[:, None]

    def edge(start: Array, end: Array) -> Array:
        # Another rod may cross this ray farther out, but that part belongs to another junction.
        straight = chord(start, end)[:, 1:-1]
        farthest = xp.maximum(abs(start), abs(end))[:, None]
        size = xp.minimum(_radius(arms, xp.angle(straight)), farthest)
        return xp.column_stack([start, straight * size / abs(straight), end])

    return xp.stack([edge(before, right), chord(right, left), edge(left, after)], 1), reach, port


def _triangles(degree: int, border: Array, modulus: Array, poisson: Array) -> tuple[Array, Array]:
    """The stiffness matrices of triangles whose vertex at the node is held, and their areas.

    The unknowns of each are ordered as (ray, ring, axis).
    """
    xp = namespace(border, modulus, poisson)
    _, radii, weights, values, slopes = _shapes(degree)
    place, tangent = border @ values.T, border @ slopes.T
    jacobian = (place.conj() * tangent).imag
    # A shape function is a factor along the border times one along the ray. So is each of the two
    # terms of its gradient, and the integrals along the ray are the same for all triangles.
    on_ray = np.stack([slopes[:, 1:], values[:, 1:] / radii[:, None]])
    over_ray = np.einsum("g,kgi,lgj->klij", weights * radii, on_ray, on_ray)
    directions = xp.stack([-1j * tangent, 1j * place], axis=2)[..., None]
    on_border = directions * np.stack([values, slopes], axis=1)
    on_border = xp.stack([on_border.real, on_border.imag], axis=-1).reshape(*place.shape, -1)
    over_border = on_border.swapaxes(1, 2) @ (on_border * (weights / jacobian)[..., None])
    over_border = over_border.reshape(len(border), *(2, degree + 1, 2) * 2)
    shear = modulus / (2 + 2 * poisson)
    lame = modulus * poisson / (1 - poisson**2)
    laplacian = xp.einsum("tkialja,bc->tkibljc", over_border, np.eye(2))
    over_border = xp.einsum("t,t...->t...", lame, over_border) + xp.einsum(
        "t,t...->t...", shear, over_border.swapaxes(3, 6) + laplacian
    )
    matrices = xp.tensordot(over_border, over_ray, ([1, 4], [0, 1])).transpose(0, 1, 5, 2, 3, 6, 4)
    size = 2 * degree * (degree + 1)
    return matrices.reshape(-1, size, size), jacobian @ weights / 2


def _tractions(degree: int, arms: Arms) -> Array:
    """[triangle, unknown, load]: nodal forces for the beam stresses of unit loads at the ports."""
    xp = namespace(arms)
    _, points, weights, values, _ = _shapes(degree)
    across = points - 0.5
    shares = np.stack([1 + 0 * across, 1.5j * (1 - 4 * across**2), -12 * across]) * weights @ values
    lever = xp.stack([xp.ones_like(arms.thickness)] * 2 + [arms.thickness], axis=1)
    forces = shares * (xp.exp(1j * arms.angle)[:, None] / lever)[:, :, None]
    forces = xp.stack([forces.real, forces.imag], axis=-1)
    # They act on the outermost ring of each arm's second triangle.
    placed = xp.einsum("alrx,t,g->atrgxl", forces, np.eye(3)[1], np.eye(degree)[-1])
    return placed.reshape(3 * len(forces), -1, 3)


def _solved(degree: int, arms: Arms) -> Junction:
    xp = namespace(arms)
    count = len(arms.angle)
    ray = 2 * degree
    outline, reach, port = _outline(degree, arms)
    materials = (xp.repeat(x, 3) for x in (arms.modulus, arms.poisson))
    matrices, areas = _triangles(degree, outline.reshape(3 * count, -1), *materials)
    # Each triangle is condensed onto the two rays that it shares, with its loads as three further
    # unknowns.
    loads = _tractions(degree, arms)
    matrices = xp.block([[matrices, loads], [loads.swapaxes(1, 2), xp.zeros((3 * count, 3, 3))]])
    inner = slice(ray, -ray - 3)
    kept = np.r_[:ray, -ray - 3 : 0]
    coupling = matrices[:, inner][:, :, kept]
    relaxed = coupling.swapaxes(1, 2) @ solved(matrices[:, inner, inner], coupling)
    matrices = matrices[:, kept][:, :, kept] - relaxed
    # The second ray of one triangle is the first of the next.
    shared = np.stack([np.eye(3 * count), np.roll(np.eye(3 * count), 1, axis=1)], axis=1)
    on_rays = matrices[:, :-3, :-3].reshape(-1, 2, ray, 2, ray)
    places = np.einsum("tar,tbs->tabrs", shared, shared)
    stiffness = xp.tensordot(places, on_rays, ([0, 1, 2], [0, 1, 3])).swapaxes(1, 2)
    stiffness = stiffness.reshape(3 * count * ray, -1)
    on_ports = matrices[1::3, :-3, -3:].reshape(count, 2, ray, 3)
    forces = xp.einsum("tar,tail->ritl", shared[1::3], on_ports).reshape(len(stiffness), -1)
    within = xp.einsum("tkl,ts->tksl", -matrices[1::3, -3:, -3:], np.eye(count))
    # A spring removes the rigid rotation. It carries nothing if the loads are in equilibrium.
    turning = forces[:, 2] * arms.thickness[0]
    stiffness += arms.modulus[0] * xp.outer(turning, turning)
    flexibility = forces.T @ solved(stiffness, forces) + within.reshape(3 * count, -1)
    return Junction(reach, port, areas.reshape(count, 3).sum(axis=1), flexibility)


def extrapolated(coarse: Array, fine: Array, degrees: tuple[int, int], rate: float) -> Array:
    """Richardson's limit of two results, whose error falls as the power `rate` of their degree."""
    return fine + (fine - coarse) / ((degrees[1] / degrees[0]) ** rate - 1)


def junction(arms: Arms) -> Junction:
    """Solve a junction at two degrees, and extrapolate its flexibility."""
    coarse, fine = (_solved(degree, arms) for degree in _DEGREES)
    limit = extrapolated(coarse.flexibility, fine.flexibility, _DEGREES, _CORNER_RATE)
    return fine._replace(flexibility=limit)
