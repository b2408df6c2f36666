"""The kernel of a time-harmonic Green's function in plane waves (Bigoni and Capuani 2005)."""

from math import factorial

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial.laguerre import laggauss

from lattice_jax.solvers.hyperbolic import horner

_SERIES_LIMIT = 10.0
_COSINE = [(-1) ** k / (2 * k * factorial(2 * k)) for k in range(1, 25)]
_SINE = [(-1) ** k / ((2 * k + 1) * factorial(2 * k + 1)) for k in range(25)]


def wave_kernel(z: Array) -> Array:
    """iπ cos z - 2 (cos z Ci z + sin z Si z), for |arg z| ≤ 45°.

    JAX's own sine and cosine integrals take no complex argument, which damping needs.
    """
    small = jnp.abs(z) <= _SERIES_LIMIT
    near = jnp.where(small, z, 1.0)
    far2 = jnp.where(small, _SERIES_LIMIT, z) ** 2
    near2 = near * near
    cos = jnp.cos(z)
    sin = jnp.sin(z)
    ci = np.euler_gamma + jnp.log(near) + near2 * horner(_COSINE, near2)
    series = 1j * np.pi * cos - 2 * (cos * ci + sin * near * horner(_SINE, near2))
    # For large z it is iπ exp(iz) + 2 ∫ u exp(-u) / (z² + u²) du. The Gauss-Laguerre rule gives
    # that integral, and its last nodes are negligible.
    nodes, weights = (column[:16].tolist() for column in laggauss(24))
    tail = sum(w * u / (far2 + u * u) for u, w in zip(nodes, weights, strict=True))
    wave = jnp.exp(1j * z) if jnp.iscomplexobj(z) else cos + 1j * sin
    return jnp.where(small, series, 1j * np.pi * wave + 2 * tail)
