"""Newton's steps that maximize the greatest eigenvalue of a problem with two or three parameters.

That eigenvalue is 1 / load, so the steps minimize a buckling load. Perturbation theory gives its
gradient and Hessian (Lancaster 1964).
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from lattice_jax.runtime.products import product
from lattice_jax.solvers.jacobi import eigh3

_DEGENERATE = 1e-12  # Modes this close are left out of the perturbation series.


def eigenvalue_derivatives(
    loss: Array, metric: Array, values: Array, vectors: Array
) -> tuple[Array, Array]:
    """The gradient of the greatest eigenvalue, and the curvature to use in a Newton step.

    `values` and `vectors` solve loss x = μ metric x. The arguments `loss` and `metric` hold the
    derivatives of those matrices by the parameters: the first ones, and then the upper triangle of
    the second ones.
    """
    count = 2 if len(loss) == 5 else 3
    top = values[-1]
    vector = vectors[:, -1]
    weighted = (metric * vector).sum(axis=-1)
    coupling = product((loss * vector).sum(axis=-1) - top * weighted, vectors.conj())
    gradient = coupling[:count, -1].real
    gap = top - values
    drift = jnp.outer(gradient, (weighted[:count] * vector.conj()).sum(axis=-1).real)
    repulsion = coupling[:count] * jnp.where(gap > _DEGENERATE * jnp.abs(top), 2 / gap, 0.0)
    place = np.zeros((count, count), int)
    place[np.triu_indices(count)] = np.arange(count, len(loss))
    hessian = coupling[np.maximum(place, place.T), -1].real - drift - drift.T
    hessian += product(repulsion, coupling[:count].conj().T).real
    # The curvature is that of the load itself. Across a narrow minimum the load is close to a
    # parabola, and its inverse is not.
    return gradient, jnp.outer(gradient, gradient) * jnp.where(top > 0, 2 / top, 0.0) - hessian


def trust_region_step(gradient: Array, curvature: Array, radius: Array) -> Array:
    """Newton's step, cut to `radius` along each principal axis of the curvature.

    This is a simple trust region (Nocedal and Wright 2006).
    """
    if len(gradient) == 2:
        angle = 0.5 * jnp.arctan2(2 * curvature[0, 1], curvature[0, 0] - curvature[1, 1])
        cos, sin = jnp.cos(angle), jnp.sin(angle)
        axes = jnp.array([[cos, sin], [-sin, cos]])
    else:
        axes = eigh3(curvature)[1].T
    slope = (axes * gradient).sum(axis=1)
    principal = (product(axes, curvature) * axes).sum(axis=1)
    downhill = jnp.where(slope < 0, -radius, radius)
    steps = jnp.where(principal > 0, jnp.clip(slope / principal, -radius, radius), downhill)
    return (steps[:, None] * axes).sum(axis=0)
