"""Matrix products in the form that XLA does best."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from lattice_jax.runtime.arguments import Numbers

_MOST_TERMS = 1000


def product(a: Numbers, b: Any) -> Array:
    """`a @ b` for two matrices; if they are small, as a sum that XLA fuses with its neighbours."""
    if a.size * b.shape[1] <= _MOST_TERMS:
        return (a[:, :, None] * b).sum(axis=1)
    if not jnp.iscomplexobj(b):
        return a @ b
    # XLA multiplies real matrices several times faster than complex ones.
    parts = jnp.hstack([b.real, b.imag])
    if jnp.iscomplexobj(a):
        a = jnp.hstack([a.real, a.imag])
        parts = jnp.vstack([parts, jnp.hstack([-b.imag, b.real])])
    return lax.complex(*jnp.split(a @ parts, 2, axis=1))
