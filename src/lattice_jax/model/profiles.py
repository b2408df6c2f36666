"""The shapes of cross-sections, with Cowper's shear factors."""

from math import pi
from typing import Any

from lattice_jax.runtime.pytrees import pytree

USUAL_POISSON = 0.3


@pytree
class Rectangle:
    poisson: Any
    yield_stress: Any
    thickness: Any
    depth: Any

    @property
    def area(self) -> Any:
        return self.thickness * self.depth

    @property
    def inertia(self) -> Any:
        return self.area * self.thickness * self.thickness / 12

    def shear_share(self, poisson: Any) -> Any:
        """Shear stiffness over axial stiffness."""
        return 5 / (12 + 11 * poisson)


@pytree
class Tube:
    poisson: Any
    yield_stress: Any
    radius: Any
    inner_radius: Any

    @property
    def thickness(self) -> Any:
        return 2 * self.radius

    @property
    def area(self) -> Any:
        return pi * (self.radius**2 - self.inner_radius**2)

    @property
    def inertia(self) -> Any:
        return self.area * (self.radius**2 + self.inner_radius**2) / 4

    def shear_share(self, poisson: Any) -> Any:
        m2 = (self.inner_radius / self.radius) ** 2
        return 3 / (7 + 6 * poisson + (20 + 12 * poisson) * m2 / (1 + m2) ** 2)


Profile = Rectangle | Tube
