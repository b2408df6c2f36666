"""Matrix products too small to repay a library call."""

from jax import Array

_MOST_TERMS = 1000


def product(a: Array, b: Array) -> Array:
    """`a @ b` for two matrices; if they are small, as a sum that XLA fuses with its neighbours."""
    if a.size * b.shape[1] > _MOST_TERMS:
        return a @ b
    return (a[:, :, None] * b).sum(axis=1)
