"""Solid joints: each junction is replaced by a small frame of short rods, fitted to its shape.

The result is an ordinary lattice, so every analysis works on it.
"""

import dataclasses
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lattice_jax.errors import InputError
from lattice_jax.model.checks import check_size
from lattice_jax.model.junction import Arms
from lattice_jax.model.junction_frame import Frame, fitted_frame
from lattice_jax.model.lattice import (
    ABSENT,
    Lattice,
    Topology,
    member_vectors,
    rod_lengths,
    rod_numbers,
    with_nodes_of,
    with_rods_of,
)
from lattice_jax.runtime.arguments import is_concrete, namespace
from lattice_jax.runtime.programs import program
from lattice_jax.solvers.status import warn

# With more than this share of its length inside its two joints, a strut is no longer a rod.
_CROWDED = 0.6

# Each junction lists its rod ends counter-clockwise. The rods' starts are numbered first, and then
# their ends.
Junctions = tuple[tuple[int, ...], ...]


def _outward(lattice: Lattice) -> Any:
    vectors = member_vectors(lattice)[: len(lattice.axial)]
    return namespace(vectors).concatenate([vectors, -vectors])


def find_junctions(lattice: Lattice) -> Junctions:
    """The rod ends that meet at each node, in their order around it.

    That order holds until rods cross, so it can be reused when the geometry is traced.
    """
    if not is_concrete(lattice.basis, lattice.nodes):
        raise InputError('joints = "solid" needs known coordinates; trace a cell file\'s instead')
    places: dict[str, Any] = {
        name: np.asarray(getattr(lattice, name)) for name in ("basis", "nodes")
    }
    known = dataclasses.replace(lattice, **places)
    nodes = lattice.topology.links[: len(lattice.axial), :2].T.ravel()
    order = np.argsort(np.angle(_outward(known) @ [1, 1j]))
    found = (tuple(order[nodes[order] == node].tolist()) for node in range(len(lattice.nodes)))
    return tuple(sorted((ends for ends in found if len(ends) > 1), key=len))


@program(1)
def _frames(lattice: Lattice, junctions: Junctions) -> Frame:
    """The fitted frames, with one entry for each rod end in the order of `junctions`."""
    outward, count = _outward(lattice) @ np.array([1, 1j]), len(lattice.axial)
    thickness = jnp.sqrt(12 * lattice.bending / lattice.axial)
    poisson = (5 * lattice.axial / lattice.shear - 12) / 11
    plain = jnp.column_stack([lattice.axial, lattice.bending, lattice.shear])

    @jax.checkpoint
    def fit(ends: Array) -> Frame:
        rod, own = ends % count, outward[ends]
        # Each junction is solved in the units and the axes of its first rod.
        length, force = lax.stop_gradient((abs(own[0]), lattice.axial[rod[0]]))
        angle = jnp.angle(own / own[0]).at[0].set(0.0) % (2 * np.pi)
        width, unit = thickness[rod] / length, force * length ** np.array([0, 2, 0])
        arms = Arms(angle, width, lattice.axial[rod] / force / width, poisson[rod])
        spoke, stiffness, area, reach = fitted_frame(arms, abs(own) / length, plain[rod] / unit)
        return Frame(spoke * length, stiffness * unit, area * length**2, reach * length)

    groups = [np.array(list(same)) for _, same in itertools.groupby(junctions, len)]
    frames = [lax.map(fit, ends) for ends in groups]
    return jax.tree.map(
        lambda *x: jnp.concatenate([y.reshape(-1, *y.shape[2:]) for y in x]), *frames
    )


def _framed(topology: Topology, junctions: Junctions) -> Topology:
    """The topology with frames: the rods keep their numbers, and spokes and rings follow them."""
    names, links = list(topology.names), [list(link) for link in topology.rods]
    rings = []
    for ends in junctions:
        added = len(names) + np.arange(len(ends))
        rings += [
            [a, b, 0, 0] for a, b in zip(added.tolist(), np.roll(added, -1).tolist(), strict=True)
        ]
        for side, rod in (divmod(end, len(topology.rods)) for end in ends):
            node, links[rod][side] = links[rod][side], len(names)
            links.append([node, len(names), 0, 0])
            names.append(f"{names[node]}:rod{rod + 1}{'>' if side else '<'}")
    check_size(len(names), len(links) + len(rings) + len(topology.springs))
    return Topology(tuple(names), tuple(map(tuple, links + rings)), topology.springs)


def with_solid_joints(lattice: Lattice, junctions: Junctions) -> Lattice:
    """The lattice with a frame at each junction. Its rods must be rigidly joined rectangles."""
    count, ends = len(lattice.axial), np.concatenate(junctions)
    frames, rod, lengths = _frames(lattice, junctions), ends % count, rod_lengths(lattice)
    xp = namespace(lattice, frames)
    spoke, stiffness, area, reach = map(xp.asarray, frames)
    if xp is np and (share := np.bincount(rod, reach, count) / lengths).max() > _CROWDED:
        warn(
            f"{lattice.topology.describe(int(share.argmax()))} has {share.max():.0%} of its length "
            "inside its joints, which overlap so far that rods no longer describe the part"
        )
    centres = lattice.nodes[lattice.topology.links[:count, :2].T.ravel()[ends]]
    added = centres + _outward(lattice)[ends] * (spoke / lengths[rod])[:, None]
    thickness, none = xp.sqrt(12 * lattice.bending / lattice.axial), np.zeros(len(ends))
    own = rod_numbers(lattice) | {"thickness": thickness, "in_joint": np.zeros(count)}
    in_frames = {
        **{name: stiffness[..., k].T for k, name in enumerate(("axial", "bending", "shear"))},
        "mass": (lattice.mass[rod] * area / (thickness[rod] * spoke), none),
        **{name: (own[name][rod], none) for name in ("rotary", "preload", "thickness")},
        "in_joint": (none + 1, none + 2),
    }
    numbers = {
        name: xp.concatenate([values, *in_frames.get(name, [none + ABSENT.get(name, np.nan)] * 2)])
        for name, values in own.items()
    }
    source = np.append(np.arange(len(lattice.nodes)), np.full(len(ends), -1))
    return dataclasses.replace(
        lattice,
        topology=_framed(lattice.topology, junctions),
        nodes=xp.concatenate([lattice.nodes, added]),
        **numbers,
        **with_nodes_of(lattice, source),
    )


def without_solid_joints(lattice: Lattice) -> Lattice:
    """The known lattice that `with_solid_joints` started from."""
    old, role = lattice.topology, np.asarray(lattice.in_joint)
    links, count = old.links[: len(role)], len(old.names) - int((role == 1).sum())
    joint = np.arange(len(old.names))
    joint[links[role == 1, 1]] = links[role == 1, 0]
    rods = np.column_stack([joint[links[:, :2]], links[:, 2:]])[role == 0]
    plain = with_rods_of(
        lattice,
        np.flatnonzero(role == 0),
        topology=Topology(old.names[:count], tuple(map(tuple, rods.tolist())), old.springs),
        nodes=lattice.nodes[:count],
        **with_nodes_of(lattice, np.arange(count)),
    )
    return dataclasses.replace(plain, in_joint=None, thickness=None)
