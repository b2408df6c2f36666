"""A fibre that yields, with linear isotropic hardening.

One step of its return mapping minimizes an incremental energy (Ortiz and Stainier 1999), which is
convex in the strain. So a plastic step is solved just as an elastic one is.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

# A section that has yielded right through must keep some stiffness, or its strain is undetermined.
LEAST_HARDENING = 1e-5


class Plasticity(NamedTuple):
    """The strain at first yield, and the slope beyond that over the elastic one."""

    yield_strain: Array
    hardening: Array


class Flow(NamedTuple):
    """A fibre's history: its plastic strain, and the sum of that strain's changes in size."""

    plastic: Array
    accumulated: Array


def plastic_step(material: Plasticity, strain: Array, before: Flow) -> tuple[Array, Flow]:
    """The work done on a fibre, less what an elastic one would store, over E; and its history."""
    modulus = material.hardening / (1 - material.hardening)
    trial = strain - before.plastic
    excess = jnp.abs(trial) - (material.yield_strain + modulus * before.accumulated)
    excess = jnp.where(excess > 0, excess, 0.0)
    flow = (1 - material.hardening) * excess
    spent = before.accumulated * (material.yield_strain + modulus * before.accumulated / 2)
    work = before.plastic * (before.plastic / 2 - strain) - flow * excess / 2 + spent
    return work, Flow(before.plastic + jnp.sign(trial) * flow, before.accumulated + flow)
