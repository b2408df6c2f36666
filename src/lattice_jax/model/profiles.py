"""The shapes of cross-sections, with the shear factors of Cowper (1966)."""

from math import pi
from typing import Any

import numpy as np
from jax import Array

from lattice_jax.runtime.arguments import Numeric, namespace
from lattice_jax.runtime.pytrees import pytree, static

USUAL_POISSON = 0.3
_ODD_FIFTHS = 1.0045237627951396  # The sum of n⁻⁵ over odd n.


def strip_shear_share(poisson: Numeric) -> Numeric:
    """A rectangle's shear stiffness over its axial stiffness."""
    return 5 / (12 + 11 * poisson)


@pytree
class Rectangle:
    poisson: Numeric | None
    yield_stress: Numeric | None
    thickness: Numeric
    depth: Numeric
    hardening: Numeric | None = None
    has_depth: bool = static(default=True)  # If not, its depth of 1 only scales it.

    @property
    def area(self) -> Numeric:
        return self.thickness * self.depth

    @property
    def inertia(self) -> Numeric:
        return self.area * self.thickness * self.thickness / 12

    @property
    def aspect(self) -> Numeric:
        return self.depth / self.thickness

    @property
    def torsion_constant(self) -> Array:
        """Saint-Venant's series. Its limit for a thin strip is split off, for convergence."""
        xp = namespace(self)
        is_deep = self.depth > self.thickness
        short = xp.where(is_deep, self.thickness, self.depth)
        long = xp.where(is_deep, self.depth, self.thickness)
        odd = np.arange(1, 14, 2)
        total = _ODD_FIFTHS - ((1 - xp.tanh(odd * (pi / 2 * long / short))) / odd**5).sum()
        return long * short**3 / 3 * (1 - 192 / pi**5 * short / long * total)

    def shear_share(self, poisson: Numeric) -> Numeric:
        return strip_shear_share(poisson)


@pytree
class Tube:
    poisson: Numeric | None
    yield_stress: Numeric | None
    radius: Any
    inner_radius: Any
    hardening: Numeric | None = None

    @property
    def thickness(self) -> Numeric:
        return 2 * self.radius

    @property
    def area(self) -> Numeric:
        return pi * (self.radius**2 - self.inner_radius**2)

    @property
    def inertia(self) -> Numeric:
        return self.area * (self.radius**2 + self.inner_radius**2) / 4

    @property
    def aspect(self) -> float:
        return 1.0

    @property
    def torsion_constant(self) -> Numeric:
        return 2 * self.inertia

    def shear_share(self, poisson: Numeric) -> Numeric:
        m2 = (self.inner_radius / self.radius) ** 2
        return 3 / (7 + 6 * poisson + (20 + 12 * poisson) * m2 / (1 + m2) ** 2)


Profile = Rectangle | Tube
