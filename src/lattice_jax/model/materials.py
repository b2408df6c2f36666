"""Rod sections: given directly, from a shape, or from a prestretched material."""

from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from lattice_jax.errors import InputError
from lattice_jax.model.checks import require_not_negative, require_positive
from lattice_jax.model.profiles import USUAL_POISSON, Profile, Rectangle, Tube
from lattice_jax.runtime.arguments import Numbers, Numeric, is_concrete, real_scalar, scalar_where
from lattice_jax.runtime.pytrees import pytree

UNPACKED = "axial", "bending", "mass", "rotary"  # The numbers that every section has.


@pytree
class Section:
    """The stiffnesses and inertia of a rod's cross-section, in its current state.

    It unpacks as `axial, bending, mass, rotary`.

    Args:
        axial: The axial stiffness EA.
        bending: The bending stiffness EI. In space it may be a pair: across the thickness, and then
            across the depth.
        mass: The mass per length.
        rotary: The rotary inertia per length.
        shear: The shear stiffness κGA of a Timoshenko beam. By default the rod does not deform in
            shear.
        torsion: The torsional stiffness GJ, which a space cell needs.
        profile: The shape that `rectangle` or `tube` made the section from.
    """

    axial: Numeric
    bending: Any
    mass: Numeric = 1.0
    rotary: Numeric = 0.0
    _: KW_ONLY
    shear: Numeric | None = None
    torsion: Numeric | None = None
    profile: Profile | None = None

    def __iter__(self) -> Iterator[Any]:
        return (getattr(self, name) for name in UNPACKED)


class Prestretched(NamedTuple):
    """A stretched rod.

    Attributes:
        section: Its current `Section`.
        preload: The axial force that holds the stretch.
        length: Its current length.
    """

    section: Section
    preload: Array
    length: Numbers


def _check_material(
    density: Numeric,
    poisson: Numeric | None,
    yield_stress: Numeric | None,
    hardening: Numeric | None,
) -> None:
    require_not_negative(density=density)
    if poisson is not None:
        rule = "it must be above -1 and at most 0.5"
        scalar_where("poisson", poisson, lambda x: -1 < x <= 0.5, rule)
    if yield_stress is not None:
        require_positive(yield_stress=yield_stress)
    if hardening is None:
        return
    if yield_stress is None:
        raise InputError("hardening is the slope beyond yield, so it needs `yield_stress`")
    rule = "it is a share of `young`, from 0 to below 1"
    scalar_where("hardening", hardening, lambda x: 0 <= x < 1, rule)


def _section(profile: Profile, young: Numeric, density: Numeric) -> Section:
    area, inertia = profile.area, profile.inertia
    shear = None if profile.poisson is None else young * area * profile.shear_share(profile.poisson)
    numbers = young * area, young * inertia, density * area, density * inertia
    return Section(*numbers, shear=shear, profile=profile)


def rectangle(
    young: Numeric,
    thickness: Numeric,
    depth: Numeric | None = None,
    density: Numeric = 1.0,
    *,
    poisson: Numeric | None = None,
    yield_stress: Numeric | None = None,
    hardening: Numeric | None = None,
) -> Section:
    """A linear elastic rod of rectangular section.

    Args:
        young: Young's modulus.
        thickness: The side in the plane of the lattice; in space, the side across the rod's `up`.
        depth: The other side. Without it the results are for a unit depth, in plane stress.
        density: The mass per volume.
        poisson: Poisson's ratio, by default 0.3. The rod is a Timoshenko beam with the shear factor
            of Cowper (1966). In an ideal plane frame it deforms in shear only if this is given.
        yield_stress: The stress at which the material yields, for `yield_load` and `compress`.
        hardening: The slope beyond yield over `young`, for `compress`. By default it is 0.01.

    Returns:
        The `Section`.

    >>> lj.rectangle(young=100.0, thickness=0.5, depth=3.0).bending
    3.125
    """
    side = 1.0 if depth is None else depth
    require_positive(young=young, thickness=thickness, depth=side)
    _check_material(density, poisson, yield_stress, hardening)
    profile = Rectangle(poisson, yield_stress, thickness, side, hardening, depth is not None)
    return _section(profile, young, density)


def tube(
    young: Numeric,
    radius: Numeric,
    inner_radius: Numeric = 0.0,
    density: Numeric = 1.0,
    *,
    poisson: Numeric | None = None,
    yield_stress: Numeric | None = None,
    hardening: Numeric | None = None,
) -> Section:
    """A linear elastic tube or round bar.

    Args:
        young: Young's modulus.
        radius: The outer radius.
        inner_radius: The inner radius, which is zero for a solid bar.
        density: The mass per volume.
        poisson: Poisson's ratio, as for `rectangle`.
        yield_stress: The stress at which the material yields, for `yield_load` and `compress`.
        hardening: The slope beyond yield over `young`, for `compress`. By default it is 0.01.

    Returns:
        The `Section`.

    >>> print(f"{lj.tube(young=1.0, radius=2.0, inner_radius=1.0).bending / np.pi:.2f}")
    3.75
    """
    require_positive(young=young, radius=radius)
    _check_material(density, poisson, yield_stress, hardening)
    if (
        is_concrete(radius, inner_radius)
        and not 0 <= real_scalar("inner_radius", inner_radius) < radius
    ):
        raise InputError(f"inner_radius is {inner_radius:g}; it must be from 0 to below the radius")
    return _section(Tube(poisson, yield_stress, radius, inner_radius, hardening), young, density)


def is_pair(value: ArrayLike) -> bool:
    return isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0


def in_space(section: Section) -> dict[str, Any]:
    """The numbers of a space rod that differ from a plane one's, or that only it has."""
    if (profile := section.profile) is None:
        if section.torsion is None:
            raise InputError("in a space cell a section needs `torsion`, or else a shape")
        pair = section.bending if is_pair(section.bending) else (section.bending,) * 2
        if len(pair) != 2:
            raise InputError("`bending` must be one number, or two")
        names = "bending", "bending_depth", "torsion", "rotary_depth"
        return dict(zip(names, (*pair, section.torsion, section.rotary), strict=True))
    poisson = USUAL_POISSON if profile.poisson is None else profile.poisson
    return {
        "shear": section.axial * profile.shear_share(poisson)
        if section.shear is None
        else section.shear,
        "torsion": section.axial / profile.area / (2 + 2 * poisson) * profile.torsion_constant,
        "bending_depth": section.bending * profile.aspect**2,
        "rotary_depth": section.rotary * profile.aspect**2,
    }


def prestretched(
    axial_energy: Callable[[Any], Any],
    bending_energy: Callable[[Any, Any], Any],
    stretch: Numeric,
    *,
    length: Numeric = 1.0,
    mass: Numeric = 1.0,
    rotary: Numeric = 0.0,
) -> Prestretched:
    """A hyperelastic rod at a given stretch, from its energies (Bordiga et al., Appendix A).

    With the energies ψ and φ, the preload is P = ψ', the axial stiffness is A = λ ψ'', and the
    bending stiffness is B = λ ∂²φ/∂χ² at χ = 0.

    Args:
        axial_energy: The function ψ(λ) of the stretch, per unstretched length.
        bending_energy: The function φ(χ, λ), per unstretched length. The curvature χ is the change
            of angle per unstretched length.
        stretch: The stretch λ: the current length over the unstretched one.
        length: The unstretched length.
        mass: The mass per unstretched length.
        rotary: The rotary inertia per unstretched length.

    Returns:
        A `Prestretched` rod.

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
    shear_modulus: Numeric,
    thickness: Numeric,
    stretch: Numeric,
    *,
    depth: Numeric = 1.0,
    density: Numeric = 1.0,
    length: Numeric = 1.0,
) -> Prestretched:
    """A prestretched strip of incompressible Mooney-Rivlin rubber, in plane strain.

    Args:
        shear_modulus: The rubber's shear modulus μ.
        thickness: The unstretched thickness.
        stretch: The current length over the unstretched one.
        depth: The size out of the plane.
        density: The mass per volume.
        length: The unstretched length.

    Returns:
        A `Prestretched` rod.

    >>> print(f"{lj.mooney_rivlin(1.0, 0.1, stretch=2.0).preload:.4f}")  # μ t (λ - λ⁻³)
    0.1875
    """
    require_positive(shear_modulus=shear_modulus)
    unstretched = rectangle(shear_modulus, thickness, depth, density)

    def axial_energy(stretch: Array) -> Array:
        return unstretched.axial * (stretch**2 + stretch**-2 - 2) / 2

    def bending_energy(curvature: Array, stretch: Array) -> Array:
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
