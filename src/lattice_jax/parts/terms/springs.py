"""Springs between two nodes, and hinges between a rod's end and its joint."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from lattice_jax.elements.deformed import stretched
from lattice_jax.parts.terms.law import Fields


class SpringNumbers(NamedTuple):
    """A spring's stiffness, and its vector at rest. A hinge has no vector."""

    stiffness: Array
    rest: Array | None = None


@dataclasses.dataclass(frozen=True)
class SpringLaw:
    """The `Law` of a spring, whose fields are its gap; or of a hinge, whose one is its angle."""

    fields: int
    inner = local = saddles = 0

    @property
    def basis(self) -> np.ndarray:
        return np.eye(self.fields)[:, None]

    @property
    def pairs(self) -> tuple[tuple[int, int], ...]:
        return tuple(itertools.combinations_with_replacement(range(self.fields), 2))

    def no_history(self, members: int) -> None:
        return None

    def density(self, numbers: SpringNumbers, fields: Fields, history: None) -> tuple[Array, None]:
        extension = fields[0]
        if numbers.rest is not None:
            extension = stretched(numbers.rest.T, jnp.stack(fields, axis=-1))[2]
        return numbers.stiffness * extension**2 / 2, None

    def near(
        self, numbers: SpringNumbers, fields: Fields, history: None, order: int
    ) -> Callable[[Fields], Array]:
        return lambda moved: self.density(numbers, moved, None)[0]
