"""Newton's steps toward the greatest top eigenvalue of a pencil that depends on a few parameters.

That eigenvalue is a softness, 1 / load. Perturbation theory gives its gradient and Hessian.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from lattice_jax.runtime.products import product
from lattice_jax.solvers.jacobi import eigh3

_DEGENERATE = 1e-12  # modes this close do not repel each other


def eigenvalue_derivatives(
    loss: Array, metric: Array, values: Array, vectors: Array
) -> tuple[Array, Array]:
    """The gradient and the curvature for a step, from the pencil's eigenpairs.

    `loss` and `metric` are the matrices' derivatives: the first, then the second's upper triangle.
    """
    count = 2 if len(loss) == 5 else 3
    top, vector = values[-1], vectors[:, -1]
    weighted = (metric * vector).sum(axis=-1)
    coupling = product((loss * vector).sum(axis=-1) - top * weighted, vectors.conj())
    gradient, gap = coupling[:count, -1].real, top - values
    drift = jnp.outer(gradient, (weighted[:count] * vector.conj()).sum(axis=-1).real)
    repulsion = coupling[:count] * jnp.where(gap > _DEGENERATE * jnp.abs(top), 2 / gap, 0.0)
    place = np.zeros((count, count), int)
    place[np.triu_indices(count)] = np.arange(count, len(loss))
    hessian = coupling[np.maximum(place, place.T), -1].real - drift - drift.T
    hessian += product(repulsion, coupling[:count].conj().T).real
    # Newton on the load itself: across a narrow valley that is a parabola, the softness is not.
    return gradient, jnp.outer(gradient, gradient) * jnp.where(top > 0, 2 / top, 0.0) - hessian


def trust_region_step(gradient: Array, curvature: Array, radius: Array) -> Array:
    """No longer than `radius` along each principal axis."""
    if len(gradient) == 2:
        angle = 0.5 * jnp.arctan2(2 * curvature[0, 1], curvature[0, 0] - curvature[1, 1])
        cos, sin = jnp.cos(angle), jnp.sin(angle)
        axes = jnp.array([[cos, sin], [-sin, cos]])
    else:
        axes = eigh3(curvature)[1].T
    slope, own = (axes * gradient).sum(axis=1), (product(axes, curvature) * axes).sum(axis=1)
    downhill = jnp.where(slope < 0, -radius, radius)
    steps = jnp.where(own > 0, jnp.clip(slope / own, -radius, radius), downhill)
    return (steps[:, None] * axes).sum(axis=0)
