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
from lattice_jax.model.unknowns import PLANE, SPACES, Space
from lattice_jax.runtime.arguments import is_concrete, namespace, real_array
from lattice_jax.runtime.notebook import picture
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
        return np.array(self.rods + self.springs, dtype=int)

    @property
    def space(self) -> Space:
        return SPACES[self.links.shape[1] - 2]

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
    """A periodic plane or space lattice of preloaded rods and springs; an immutable pytree.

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
    torsion: Any = None  # [rod], in space; `bending` and `rotary` are then across the thickness
    bending_depth: Any = None
    rotary_depth: Any = None
    up: Any = None  # [rod, 3]; zero stands for z, or for x if the rod is along z
    hinge_from: Any = None  # [rod]: rotational stiffness; infinite for a rigid end
    hinge_to: Any = None
    yield_force: Any = None  # [rod]: what alone brings a fibre to its yield stress
    yield_moment: Any = None
    yield_moment_depth: Any = None
    moment: Any = None  # [rod]: the greatest at multiplier 1, kept for a frozen cell that can yield
    thickness: Any = None  # [rod]: as drawn; 0 stands for √(12 B / A)
    in_joint: Any = None  # [rod]: 1 for a spoke and 2 for a ring of the frames of solid joints
    node_mass: Any = None
    node_rotary: Any = None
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
    def space(self) -> Space:
        return self.topology.space

    @property
    def deforms(self) -> bool:
        """Whether analyses follow the cell from rest, instead of freezing its geometry."""
        return self.stress is not None

    @property
    def has_hinges(self) -> bool:
        return self.hinge_from is not None or self.hinge_to is not None

    def _repr_png_(self) -> bytes | None:
        """A batch of lattices, or a gradient, is no cell to draw."""
        is_one = is_concrete(self) and np.ndim(self.basis) == 2
        return picture(self) if is_one and is_physical(on_host(self)) else None

    def replace(self, **numbers: Any) -> "Lattice":
        """A copy with other numbers, broadcast to the old shapes. Analyses check them."""
        shapes = {name: np.shape(value) for name, value in numbers_of(self).items()}
        shapes = dict.fromkeys(ABSENT, np.shape(self.axial)) | shapes
        shapes = dict.fromkeys(NODE_NUMBERS, np.shape(self.nodes)[:-1]) | shapes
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
            numbers = {"frozen_stress": None, "moment": None, **numbers}
        return dataclasses.replace(self, **numbers)


ROD_NUMBERS = ("axial", "bending", "mass", "rotary", "preload")
NUMBERS = ("basis", "nodes", *ROD_NUMBERS, "spring_stiffness")
HINGES, NODE_NUMBERS = ("hinge_from", "hinge_to"), ("node_mass", "node_rotary")
# Optional numbers of rods, and what a rod without one has.
ABSENT = dict.fromkeys(
    ("shear", *HINGES, "yield_force", "yield_moment", "yield_moment_depth"), np.inf
)
ABSENT |= dict.fromkeys(("moment", "thickness", "in_joint"), 0.0)
IN_SPACE = ("torsion", "bending_depth", "rotary_depth", "up")
OPTIONAL = (*ABSENT, *IN_SPACE, *NODE_NUMBERS, "stress", "max_strain")
SIGNS = dict.fromkeys(
    ("axial", "bending", "torsion", "bending_depth", "shear", "yield_force", "yield_moment"),
    "positive",
)
SIGNS |= dict.fromkeys(
    ("mass", "rotary", "rotary_depth", *HINGES, *NODE_NUMBERS), "zero or positive"
)
SIGNS |= {"spring_stiffness": "zero or positive", "max_strain": "positive"}


def numbers_of(lattice: Lattice) -> dict[str, Any]:
    named = ((name, getattr(lattice, name)) for name in NUMBERS + OPTIONAL)
    return {name: value for name, value in named if value is not None}


def rod_numbers(lattice: Lattice) -> dict[str, Any]:
    return {n: v for n, v in numbers_of(lattice).items() if n in (*ROD_NUMBERS, *ABSENT, *IN_SPACE)}


def optional(lattice: Lattice, name: str) -> Any:
    """Optional numbers of the rods or nodes, or what stands for them if they are not in use."""
    if (numbers := getattr(lattice, name)) is not None:
        return numbers
    return (
        np.full(len(lattice.axial), ABSENT[name])
        if name in ABSENT
        else np.zeros(len(lattice.nodes))
    )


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


def determinant(rows: Any) -> Any:
    return cross(*rows) if len(rows) == 2 else namespace(rows).cross(rows[0], rows[1]) @ rows[2]


def cell_volume(lattice: Lattice) -> Array:
    """In the plane, its area."""
    return abs(determinant(lattice.basis))


def require_plane(lattice: Lattice, what: str) -> None:
    if isinstance(lattice, Lattice) and lattice.space is not PLANE:
        raise InputError(f"{what} is for plane cells only, and this is a space cell")


def density(lattice: Lattice) -> Array:
    mass = (lattice.mass * rod_lengths(lattice)).sum()
    return (mass if lattice.node_mass is None else mass + lattice.node_mass.sum()) / cell_volume(
        lattice
    )


def is_physical(lattice: Lattice) -> Array:
    """The checks of the constructors that compiled code can repeat."""
    xp, facts = namespace(lattice), [(rod_lengths(lattice) > 0).all(), cell_volume(lattice) > 0]
    for name, numbers in numbers_of(lattice).items():
        is_sound = xp.isfinite(numbers) | (numbers == ABSENT.get(name, 0.0))
        if name in SIGNS:
            is_sound &= numbers > 0 if SIGNS[name] == "positive" else numbers >= 0
        facts.append(is_sound.all())
    return xp.stack(facts).all()


class Units(NamedTuple):
    length: Array
    force: Array
    frequency: Array


def nondimensional(lattice: Lattice) -> tuple[Lattice, Units]:
    """The lattice in units of its own typical rod, and those units.

    Multipliers are unchanged, and products of many pivots can no longer overflow.
    """
    length, mass = rod_lengths(lattice).mean(), abs(lattice.mass).mean()
    if lattice.node_mass is not None:
        mass += lattice.node_mass.sum() / (length * len(lattice.axial))
    typical = length, abs(lattice.axial).mean(), jnp.where(mass > 0, mass, 1.0)
    length, force, mass = jax.lax.stop_gradient(typical)
    units = {
        "basis nodes thickness": length,
        "axial preload shear yield_force": force,
        "hinge_from hinge_to yield_moment yield_moment_depth moment": force * length,
        "bending bending_depth torsion": force * length**2,
        "spring_stiffness": force / length,
        "stress": force / length ** (lattice.space.dimension - 1),
        "mass": mass,
        "node_mass": mass * length,
        "rotary rotary_depth": mass * length**2,
        "node_rotary": mass * length**3,
    }
    given = numbers_of(lattice)
    scaled = {
        n: given[n] / unit for names, unit in units.items() for n in names.split() if n in given
    }
    return dataclasses.replace(lattice, **scaled), Units(
        length, force, jnp.sqrt(force / mass) / length
    )


def loaded(lattice: Lattice, load: Any) -> Lattice:
    """The lattice whose multiplier 1 is this one's `load`."""
    loads = {n: load * v for n, v in numbers_of(lattice).items() if n in ("preload", "stress")}
    return dataclasses.replace(lattice, frozen_stress=None, **loads)


def with_rods_of(lattice: Lattice, parent: np.ndarray, **changes: Any) -> Lattice:
    """A lattice whose rods have the sections and preloads of the rods `parent`."""
    return dataclasses.replace(lattice, **take(rod_numbers(lattice), parent), **changes)


def with_nodes_of(lattice: Lattice, source: np.ndarray) -> dict[str, Any]:
    """The masses of the nodes `source`, where -1 stands for a node without any."""
    given = numbers_of(lattice)
    return {name: given[name][source] * (source >= 0) for name in NODE_NUMBERS if name in given}


def in_pieces(lattice: Lattice, parent: np.ndarray, topology: Topology, added: Any) -> Lattice:
    """The same lattice with `added` nodes, and rods that are pieces of the rods `parent`.

    A rod's pieces come in their order along it.
    """
    count, nodes = (
        len(lattice.nodes),
        namespace(lattice.nodes, added).concatenate([lattice.nodes, added]),
    )
    source = np.where(np.arange(len(nodes)) < count, np.arange(len(nodes)), -1)
    cut = with_rods_of(
        lattice, parent, topology=topology, nodes=nodes, **with_nodes_of(lattice, source)
    )
    first = np.unique(parent, return_index=True)[1]
    last = len(parent) - 1 - np.unique(parent[::-1], return_index=True)[1]
    hinges = {
        name: namespace(own).where(np.isin(np.arange(len(parent)), outer), own, np.inf)
        for name, outer in zip(HINGES, (first, last), strict=True)
        if (own := getattr(cut, name)) is not None
    }
    return dataclasses.replace(cut, **hinges)
