"""The chain rule from the variables of a design or a sensitivity to the inputs of a test."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from lattice_jax.parts.compress import traced_inputs
from lattice_jax.parts.numbers import Inputs


class Chain(NamedTuple):
    """The `inputs` of a test, and how they follow this many `variables`."""

    inputs: Inputs
    variables: int
    pulled_back: Callable[[Inputs], np.ndarray]  # From derivatives by the inputs.
    pushed_forward: Callable[[int], Inputs]  # Their derivative by one variable.


class InputsOf:
    """A function from a vector of numbers to the inputs of a test, compiled once for all tests."""

    def __init__(self, inputs_at: Callable[[Array], Inputs]) -> None:
        def inputs(numbers: Array) -> Inputs:
            return traced_inputs(*inputs_at(numbers))

        self._inputs = jax.jit(inputs)
        self._pulled = jax.jit(lambda numbers, weights: jax.vjp(inputs, numbers)[1](weights)[0])
        self._pushed = jax.jit(lambda numbers, change: jax.jvp(inputs, (numbers,), (change,))[1])

    def chain(self, numbers: np.ndarray, places: np.ndarray, scales: np.ndarray) -> Chain:
        """A unit of each variable changes the number in its place by its scale."""

        def pulled_back(weights: Inputs) -> np.ndarray:
            return np.asarray(self._pulled(numbers, weights))[places] * scales

        def pushed_forward(variable: int) -> Inputs:
            change = np.zeros(len(numbers))
            change[places[variable]] = scales[variable]
            return self._pushed(numbers, change)

        inputs = jax.device_get(self._inputs(numbers))
        return Chain(inputs, len(places), pulled_back, pushed_forward)
