"""Springs between two nodes, and hinges between a rod's end and its joint."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from lattice_jax.elements.deformed import stretched
from lattice_jax.parts.terms.law import ElasticLaw, Fields


class SpringNumbers(NamedTuple):
    """A spring's stiffness, and its vector at rest. A hinge has no vector."""

    stiffness: Array
    rest: Array | None = None


@dataclasses.dataclass(frozen=True)
class SpringLaw(ElasticLaw):
    """The `Law` of a spring, whose fields are its gap; or of a hinge, whose one is its angle."""

    fields: int

    @property
    def basis(self) -> np.ndarray:
        return np.eye(self.fields)[:, None]

    def energy(self, numbers: SpringNumbers, fields: Fields) -> Array:
        extension = fields[0]
        if numbers.rest is not None:
            extension = stretched(numbers.rest.T, jnp.stack(fields, axis=-1))[2]
        return numbers.stiffness * extension**2 / 2
