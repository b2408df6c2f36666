"""The lattice: a static topology, and numbers that JAX may trace."""

import dataclasses
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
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

    def describe(self, member: int) -> str:
        """A member as messages name it, counted from 1."""
        start, end, *cell = self.links[member].tolist()
        rods = len(self.rods)
        kind = f"rod {member + 1}" if member < rods else f"spring {member - rods + 1}"
        image = f" in cell {cell}" if any(cell) else ""
        return f"{kind} ({self.names[start]} to {self.names[end]}{image})"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Lattice:
    """A periodic plane lattice of preloaded rods and springs; an immutable pytree.

    Build one with `make_lattice`, `read_cell` or a preset. The gradient of a function of a lattice
    is again a `Lattice`, whose fields hold the derivatives.
    """

    topology: Topology = dataclasses.field(metadata={"static": True})
    basis: Float[Array, "2 2"]
    nodes: Float[Array, "node 2"]
    axial: Float[Array, " rod"]
    bending: Float[Array, " rod"]
    mass: Float[Array, " rod"]
    rotary: Float[Array, " rod"]
    preload: Float[Array, " rod"]
    spring_stiffness: Float[Array, " spring"]

    @property
    def node_names(self) -> tuple[str, ...]:
        return self.topology.names

    def replace(self, **numbers: Any) -> "Lattice":
        """A copy with other numbers, broadcast to the old shapes. Analyses check them."""
        for name, value in numbers.items():
            if name not in NUMBERS:
                raise InputError(f"a lattice has no numbers '{name}'; {suggestion(name, NUMBERS)}")
            array, shape = real_array(name, value), getattr(self, name).shape
            try:
                numbers[name] = jnp.asarray(namespace(array).broadcast_to(array, shape))
            except ValueError:
                raise InputError(f"{name} must have shape {list(shape)}") from None
        return dataclasses.replace(self, **numbers)


ROD_NUMBERS = ("axial", "bending", "mass", "rotary", "preload")
NUMBERS = ("basis", "nodes", *ROD_NUMBERS, "spring_stiffness")


def on_host(lattice: Lattice) -> Lattice:
    """The lattice with NumPy leaves, for checks and drawings that need no compilation."""
    return jax.tree.map(np.asarray, lattice)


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
    finite = [xp.isfinite(leaf).all() for leaf in jax.tree.leaves(lattice)]
    positive = [lattice.axial, lattice.bending, lattice.mass, rod_lengths(lattice)]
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
    )
    return scaled, Units(length, force, jnp.sqrt(force / mass) / length)


def loaded(lattice: Lattice, load: Any) -> Lattice:
    """The lattice whose multiplier 1 is this one's `load`."""
    return dataclasses.replace(lattice, preload=load * lattice.preload)


def with_rods_of(lattice: Lattice, parent: np.ndarray, **changes: Any) -> Lattice:
    """A lattice whose rods have the sections and preloads of the rods `parent`."""
    inherited = {name: take(getattr(lattice, name), parent) for name in ROD_NUMBERS}
    return dataclasses.replace(lattice, **inherited, **changes)
