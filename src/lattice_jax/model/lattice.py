"""The lattice: a static topology, and numbers that JAX may trace."""

import dataclasses
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import GetAttrKey
from jaxtyping import Array, Float

from lattice_jax.errors import InputError, suggestion
from lattice_jax.model.unknowns import DIMENSION
from lattice_jax.runtime.arguments import namespace, real_array
from lattice_jax.runtime.pytrees import take

Link = tuple[int, ...]  # start node, end node, and the cell of the end node


@dataclasses.dataclass(frozen=True)
class Topology:
    """Which nodes the members join. Members are the rods followed by the springs."""

    names: tuple[str, ...]
    rods: tuple[Link, ...]
    springs: tuple[Link, ...] = ()

    @cached_property
    def links(self) -> np.ndarray:
        return np.array(self.rods + self.springs, dtype=int).reshape(-1, 2 + DIMENSION)

    @property
    def start(self) -> np.ndarray:
        return self.links[:, 0]

    @property
    def end(self) -> np.ndarray:
        return self.links[:, 1]

    @property
    def cell(self) -> np.ndarray:
        return self.links[:, 2:]

    @property
    def is_real(self) -> np.ndarray:
        """By member; 0 marks padding."""
        return np.ones(len(self.links))

    def describe(self, member: int) -> str:
        """A member as messages name it, counted from 1."""
        start, end, *cell = self.links[member].tolist()
        rods = len(self.rods)
        kind = f"rod {member + 1}" if member < rods else f"spring {member - rods + 1}"
        image = f" in cell {cell}" if any(cell) else ""
        return f"{kind} ({self.names[start]} to {self.names[end]}{image})"


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, eq=False)
class Lattice:
    """A periodic plane lattice of preloaded rods and springs; an immutable pytree.

    Build one with `make_lattice`, `read_cell` or a preset. The gradient of a function of a lattice
    is again a `Lattice`, whose fields hold the derivatives. Fields that are None are not in use.
    """

    topology: Topology
    basis: Float[Array, "2 2"]
    nodes: Float[Array, "node 2"]
    axial: Float[Array, " rod"]
    bending: Float[Array, " rod"]
    mass: Float[Array, " rod"]
    rotary: Float[Array, " rod"]
    preload: Float[Array, " rod"]
    spring_stiffness: Float[Array, " spring"]
    shear: Any = None  # [rod]; infinite for a rod that loses nothing to shear
    stress: Any = None  # of a cell that deforms, whose `preload` is then only its linear response
    max_strain: Any = None
    # What frozen preloads came from. It serves warnings only, and is no leaf.
    frozen_stress: Any = dataclasses.field(default=None, repr=False)

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
        # Unused fields leave no trace, since checkpoints know a lattice by its structure.
        used = [name for name in OPTIONAL if getattr(self, name) is not None]
        leaves = [(GetAttrKey(name), getattr(self, name)) for name in (*NUMBERS, *used)]
        if not isinstance(self.topology, Topology):  # padded, and so an input like the numbers
            return [*leaves, (GetAttrKey("topology"), self.topology)], (None, *used, "topology")
        return leaves, (self.topology, *used)

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], leaves: Any) -> "Lattice":
        return cls(
            **{"topology": static[0], **dict(zip(NUMBERS + static[1:], leaves, strict=True))}
        )

    @property
    def node_names(self) -> tuple[str, ...]:
        return self.topology.names

    @property
    def deforms(self) -> bool:
        """Whether analyses follow the cell from rest, instead of freezing its geometry."""
        return self.stress is not None

    def replace(self, **numbers: Any) -> "Lattice":
        """A copy with other numbers, broadcast to the old shapes. Analyses check them."""
        shapes = {name: np.shape(value) for name, value in numbers_of(self).items()}
        shapes = dict.fromkeys(ABSENT, np.shape(self.axial)) | shapes
        if "preload" in numbers and self.deforms:
            raise InputError("a cell that deforms takes its forces from `stress`, not `preload`")
        for name, value in numbers.items():
            if name not in shapes:
                raise InputError(f"a lattice has no numbers '{name}'; {suggestion(name, shapes)}")
            array = real_array(name, value, may_be_infinite=name in ABSENT)
            try:
                numbers[name] = jnp.asarray(namespace(array).broadcast_to(array, shapes[name]))
            except ValueError:
                raise InputError(f"{name} must have shape {list(shapes[name])}") from None
        if "preload" in numbers:
            numbers["frozen_stress"] = None
        return dataclasses.replace(self, **numbers)


ROD_NUMBERS = ("axial", "bending", "mass", "rotary", "preload")
NUMBERS = ("basis", "nodes", *ROD_NUMBERS, "spring_stiffness")
ABSENT = {"shear": np.inf}  # optional numbers of rods, and what a rod without one has
OPTIONAL = (*ABSENT, "stress", "max_strain")


def numbers_of(lattice: Lattice) -> dict[str, Any]:
    named = ((name, getattr(lattice, name)) for name in NUMBERS + OPTIONAL)
    return {name: value for name, value in named if value is not None}


def rod_numbers(lattice: Lattice) -> dict[str, Any]:
    return {n: v for n, v in numbers_of(lattice).items() if n in ROD_NUMBERS or n in ABSENT}


def converted(lattice: Lattice, convert: Callable[[Any], Any]) -> Lattice:
    return dataclasses.replace(lattice, **jax.tree.map(convert, numbers_of(lattice)))


def on_host(lattice: Lattice) -> Lattice:
    """The lattice with NumPy leaves, for checks and drawings that need no compilation."""
    return converted(lattice, np.asarray)


def member_vectors(lattice: Lattice) -> Float[Array, "member 2"]:
    topology = lattice.topology
    reach = topology.cell.astype(float) @ lattice.basis
    return lattice.nodes[topology.end] - lattice.nodes[topology.start] + reach


def rod_lengths(lattice: Lattice) -> Float[Array, " rod"]:
    vectors = member_vectors(lattice)[: len(lattice.topology.rods)]
    return (vectors**2).sum(axis=1) ** 0.5


def cross(a: Any, b: Any) -> Any:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def cell_area(lattice: Lattice) -> Array:
    return abs(cross(lattice.basis[0], lattice.basis[1]))


def density(lattice: Lattice) -> Array:
    return (lattice.mass * rod_lengths(lattice)).sum() / cell_area(lattice)


def is_physical(lattice: Lattice) -> Array:
    """The checks of the constructors that compiled code can repeat."""
    xp = namespace(lattice)
    finite = [xp.isfinite(v).all() for n, v in numbers_of(lattice).items() if n not in ABSENT]
    positive = [lattice.axial, lattice.bending, lattice.mass, rod_lengths(lattice)]
    positive += [x for x in (lattice.shear, lattice.max_strain) if x is not None]
    signs = [(numbers > 0).all() for numbers in (*positive, cell_area(lattice))]
    signs += [(numbers >= 0).all() for numbers in (lattice.rotary, lattice.spring_stiffness)]
    return xp.stack(finite + signs).all()


class Units(NamedTuple):
    length: Array
    force: Array
    frequency: Array


def nondimensional(lattice: Lattice) -> tuple[Lattice, Units]:
    """The lattice in units of its own typical rod, and those units.

    Multipliers are unchanged, and products of many pivots can no longer overflow.
    """
    typical = rod_lengths(lattice).mean(), abs(lattice.axial).mean(), abs(lattice.mass).mean()
    length, force, mass = jax.lax.stop_gradient(typical)
    scaled = dataclasses.replace(
        lattice,
        basis=lattice.basis / length,
        nodes=lattice.nodes / length,
        axial=lattice.axial / force,
        bending=lattice.bending / (force * length**2),
        mass=lattice.mass / mass,
        rotary=lattice.rotary / (mass * length**2),
        preload=lattice.preload / force,
        spring_stiffness=lattice.spring_stiffness * length / force,
        shear=None if lattice.shear is None else lattice.shear / force,
        stress=lattice.stress * length ** (DIMENSION - 1) / force if lattice.deforms else None,
    )
    return scaled, Units(length, force, jnp.sqrt(force / mass) / length)


def loaded(lattice: Lattice, load: Any) -> Lattice:
    """The lattice whose multiplier 1 is this one's `load`."""
    stress = load * lattice.stress if lattice.deforms else None
    return dataclasses.replace(
        lattice, preload=load * lattice.preload, stress=stress, frozen_stress=None
    )


def with_rods_of(lattice: Lattice, parent: np.ndarray, **changes: Any) -> Lattice:
    """A lattice whose rods have the sections and preloads of the rods `parent`."""
    return dataclasses.replace(lattice, **take(rod_numbers(lattice), parent), **changes)
