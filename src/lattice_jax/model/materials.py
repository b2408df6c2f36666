"""Rod sections: given directly, from a rectangle, or from a prestretched material."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from lattice_jax.errors import InputError
from lattice_jax.model.checks import check_number
from lattice_jax.runtime.arguments import is_concrete, real_scalar


class _Stiffness(NamedTuple):
    axial: Any
    bending: Any
    mass: Any
    rotary: Any


@jax.tree_util.register_pytree_node_class
class Section(_Stiffness):
    """Current axial and bending stiffness, and mass and rotary inertia per length.

    It unpacks as those four. `shear` is the shear stiffness; without it none is lost to shear.
    """

    shear: Any

    def __new__(
        cls, axial: Any, bending: Any, mass: Any = 1.0, rotary: Any = 0.0, *, shear: Any = None
    ) -> "Section":
        section = super().__new__(cls, axial, bending, mass, rotary)
        vars(section).update(shear=shear)
        return section

    @classmethod
    def _make(cls, numbers: Iterable[Any]) -> "Section":  # type: ignore[override]
        return cls(*numbers)

    def _replace(self, **changes: Any) -> "Section":
        return Section(**self._asdict() | vars(self) | changes)

    def __repr__(self) -> str:
        given = (self._asdict() | vars(self)).items()
        return f"Section({', '.join(f'{k}={v!r}' for k, v in given if v is not None)})"

    def tree_flatten(self) -> tuple[tuple[Any, ...], None]:
        return (*self, vars(self)), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: Any) -> "Section":
        return cls(*leaves[:-1], **leaves[-1])


class Prestretched(NamedTuple):
    """A stretched rod: its current section, the force that holds it, and its current length."""

    section: Section
    preload: Any
    length: Any


def require_positive(**numbers: Any) -> None:
    for name, value in numbers.items():
        if is_concrete(value):
            check_number(name, float(real_scalar(name, value)), "positive")


def checked_poisson(poisson: Any) -> Any:
    if is_concrete(poisson) and not -1 < real_scalar("poisson", poisson) <= 0.5:
        raise InputError(f"poisson is {poisson:g}; it must be above -1 and at most 0.5")
    return poisson


def rectangle(
    young: Any, thickness: Any, depth: Any = 1.0, density: Any = 1.0, *, poisson: Any = None
) -> Section:
    """A linear elastic rectangle, `thickness` in the plane and `depth` out of it.

    With `poisson` it also deforms in shear, with Cowper's factor 10 (1 + ν) / (12 + 11 ν).

    >>> lj.rectangle(young=100.0, thickness=0.5, depth=3.0).bending
    3.125
    """
    require_positive(young=young, thickness=thickness, depth=depth, density=density)
    area = thickness * depth
    inertia = area * thickness * thickness / 12
    shear = None if poisson is None else 5 * young * area / (12 + 11 * checked_poisson(poisson))
    return Section(young * area, young * inertia, density * area, density * inertia, shear=shear)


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
