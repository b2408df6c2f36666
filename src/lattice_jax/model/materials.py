"""Rod sections: given directly, from a rectangle, or from a prestretched material."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from lattice_jax.model.checks import check_number
from lattice_jax.runtime.arguments import is_concrete, real_scalar


class Section(NamedTuple):
    """Current axial and bending stiffness, and mass and rotary inertia per length."""

    axial: Any
    bending: Any
    mass: Any = 1.0
    rotary: Any = 0.0


class Prestretched(NamedTuple):
    """A stretched rod: its current section, the force that holds it, and its current length."""

    section: Section
    preload: Any
    length: Any


def require_positive(**numbers: Any) -> None:
    for name, value in numbers.items():
        if is_concrete(value):
            check_number(name, float(real_scalar(name, value)), "positive")


def rectangle(young: Any, thickness: Any, depth: Any = 1.0, density: Any = 1.0) -> Section:
    """A linear elastic rectangle, `thickness` in the plane and `depth` out of it.

    >>> lj.rectangle(young=100.0, thickness=0.5, depth=3.0).bending
    3.125
    """
    require_positive(young=young, thickness=thickness, depth=depth, density=density)
    area = thickness * depth
    inertia = area * thickness * thickness / 12
    return Section(young * area, young * inertia, density * area, density * inertia)


def prestretched(
    axial_energy: Callable[[Any], Any],
    bending_energy: Callable[[Any, Any], Any],
    stretch: Any,
    *,
    length: Any = 1.0,
    mass: Any = 1.0,
    rotary: Any = 0.0,
) -> Prestretched:
    """A rod at `stretch` λ, from its energies per unstretched length (the paper's Appendix A).

    With ψ = `axial_energy(stretch)` and φ = `bending_energy(curvature, stretch)`:
    P = ψ', A = λ ψ'' and B = λ ∂²φ/∂χ² at χ = 0. The curvature is the change of angle per
    unstretched length. `length`, `mass` and `rotary` are those of the unstretched rod.

    >>> rod = lj.prestretched(lambda s: 50 * (s - 1) ** 2, lambda chi, s: chi**2, stretch=0.9)
    >>> print(f"{rod.preload:.1f} {rod.section.axial:.1f} {rod.section.bending:.1f}")
    -10.0 90.0 1.8
    """
    require_positive(stretch=stretch, length=length, mass=mass)
    stretch = jnp.asarray(stretch, dtype=float)
    force, tangent = jax.value_and_grad(jax.grad(axial_energy))(stretch)
    flexural = jax.grad(jax.grad(bending_energy))(0.0, stretch)
    section = Section(stretch * tangent, stretch * flexural, mass / stretch, rotary / stretch)
    return Prestretched(section, force, stretch * length)


def mooney_rivlin(
    shear_modulus: Any,
    thickness: Any,
    stretch: Any,
    *,
    depth: Any = 1.0,
    density: Any = 1.0,
    length: Any = 1.0,
) -> Prestretched:
    """An incompressible Mooney-Rivlin strip in plane strain; `thickness` is the unstretched one.

    >>> print(f"{lj.mooney_rivlin(1.0, 0.1, stretch=2.0).preload:.4f}")  # μ t (λ - λ⁻³)
    0.1875
    """
    require_positive(shear_modulus=shear_modulus)
    unstretched = rectangle(shear_modulus, thickness, depth, density)

    def axial_energy(stretch: Any) -> Any:
        return unstretched.axial * (stretch**2 + stretch**-2 - 2) / 2

    def bending_energy(curvature: Any, stretch: Any) -> Any:
        # Fibres at height y of the thinned strip are stretched by a further y χ.
        fibre = jax.grad(jax.grad(axial_energy))(stretch)
        return fibre * (thickness / stretch) ** 2 / 12 * curvature**2 / 2

    return prestretched(
        axial_energy,
        bending_energy,
        stretch,
        length=length,
        mass=unstretched.mass,
        rotary=unstretched.rotary,
    )
