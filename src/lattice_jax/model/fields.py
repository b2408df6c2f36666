"""How a number of `Lattice` is declared: where it lives, its unit, its sign and its default."""

import dataclasses
from typing import Any, Literal, NamedTuple

Sign = Literal["positive", "zero or positive", ""]
POSITIVE: Sign = "positive"
NOT_NEGATIVE: Sign = "zero or positive"
ANY_SIGN: Sign = ""


class Unit(NamedTuple):
    """The powers of the base units. A `face` is a length in the plane, and an area in space."""

    force: int = 0
    mass: int = 0  # Mass per length.
    length: int = 0
    face: int = 0


class Growth(NamedTuple):
    """The powers of a section's area and of its thickness that a number is proportional to."""

    area: int = 0
    thickness: int = 0


class Field(NamedTuple):
    """What generic code needs to know of one number of the lattice."""

    axes: tuple[str, ...]  # Each is "rod", "node", "spring" or "axis".
    unit: Unit
    sign: Sign
    is_optional: bool
    absent: float | None  # What a rod or node has that lacks it; None if all must have it.
    growth: Growth
    is_load: bool  # Whether a load multiplier scales it.
    affects_buckling: bool  # False if a search for buckling may leave it out.

    @property
    def per(self) -> str:
        return self.axes[0] if self.axes else ""


def number(
    axes: str,
    unit: Unit,
    sign: Sign,
    *,
    default: Any = dataclasses.MISSING,
    absent: float | None = None,
    growth: Growth | None = None,
    is_load: bool = False,
    affects_buckling: bool = True,
) -> Any:
    """Declare a field of `Lattice`. With a `default` of None, it is optional."""
    spec = Field(
        tuple(axes.split()),
        unit,
        sign,
        default is None,
        absent,
        growth or Growth(),
        is_load,
        affects_buckling,
    )
    return dataclasses.field(default=default, metadata={"number": spec})


def declared_fields(cls: Any) -> dict[str, Field]:
    """The numbers of a dataclass, in the order of their declarations."""
    return {f.name: f.metadata["number"] for f in dataclasses.fields(cls) if f.metadata}
