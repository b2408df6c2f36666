"""A specimen as a `Lattice` of its own, whose numbers are smooth functions of the cell's."""

import dataclasses
from typing import Any

import numpy as np

from lattice_jax.errors import located
from lattice_jax.model.build import Rod, numbers_of_rod
from lattice_jax.model.depth import bending_factor, in_plane_strain, with_factors
from lattice_jax.model.flaws import MOST_MOVE, check_move, standard_errors
from lattice_jax.model.lattice import (
    ABSENT,
    HINGES,
    RING,
    ROD_NUMBERS,
    SPOKE,
    Lattice,
    Topology,
    member_vectors,
    optional,
    rod_lengths,
    rod_numbers,
)
from lattice_jax.model.profiles import Rectangle
from lattice_jax.model.solid import junction_centres
from lattice_jax.model.transform import resized
from lattice_jax.runtime.arguments import namespace
from lattice_jax.specimens.cutting import WALL, Cut
from lattice_jax.specimens.specimen import Specimen


def _places(lattice: Lattice, specimen: Specimen, cut: Cut) -> Any:
    """The joints' coordinates. A node moves with the cell, and a cut stays in its face."""
    xp, points = namespace(lattice, specimen), cut.points
    places = lattice.nodes[points.node] + points.cell.astype(float) @ lattice.basis
    if specimen.cells is not None:
        return places
    is_cut, (axis, side) = points.member >= 0, np.divmod(np.maximum(points.face, 0), 2)
    vectors, across = member_vectors(lattice)[points.member], np.eye(places.shape[1])[axis]
    distance = ((specimen.origin + side[:, None] * specimen.size - places) * across).sum(axis=1)
    share = is_cut * distance / xp.where(is_cut, (vectors * across).sum(axis=1), 1.0)
    corners = specimen.origin + points.cell * specimen.size
    return xp.where(points.node[:, None] < 0, corners, places + share[:, None] * vectors)


def _rod_numbers(lattice: Lattice, specimen: Specimen, cut: Cut, rods: int) -> dict[str, Any]:
    xp, numbers = namespace(lattice, specimen), rod_numbers(lattice)
    if specimen.walls is not None:
        with located("walls"):
            is_solid = lattice.plane and specimen.walls.profile
            joints, rod = "solid" if is_solid else "rigid", Rod("", "", specimen.walls)
            wall = numbers_of_rod(rod, joints, lattice.space, lattice.plane)
        wall = {name: x for name, x in wall.items() if name in ROD_NUMBERS and x is not None}
        # The wall's numbers come last, where the parent `WALL` finds them.
        numbers = {
            name: xp.append(optional(lattice, name), wall.get(name, ABSENT.get(name, 0.0)))
            for name in numbers | wall
        }
    numbers = {name: values[cut.parent[:rods]] for name, values in numbers.items()}
    is_clamped = ((cut.points.member >= 0) | (cut.points.platen != 0))[cut.ends[:rods]]
    for end, name in enumerate(HINGES):
        if name in numbers:
            numbers[name] = xp.where(is_clamped[:, end], np.inf, numbers[name])
    return numbers


def _with_deep_walls(part: Lattice, is_wall: np.ndarray) -> Lattice:
    """The side walls feel their depth as the cell's own do, but for its effect on stretching."""
    if part.plane == "strain":
        return in_plane_strain(part, is_wall)
    if part.plane == "depth":
        thickness = namespace(part).where(is_wall, part.thickness, 1.0)
        factor = bending_factor(rod_lengths(part), thickness, is_wall * part.depth, part.poisson)
        return with_factors(part, 1.0, factor)
    return part


def perfect_part(lattice: Lattice, specimen: Specimen, cut: Cut) -> Lattice:
    """The specimen without its flaws. Its basis spans the box, or the periodic block."""
    xp, rods = namespace(lattice, specimen), int((cut.parent < len(lattice.axial)).sum())
    links = tuple(map(tuple, np.column_stack([cut.ends, cut.reach]).tolist()))
    part = Lattice(
        Topology(("",) * len(cut.points.node), links[:rods], links[rods:]),
        xp.diag(specimen.size)
        if specimen.cells is None
        else lattice.basis * np.array(specimen.cells, float)[:, None],
        _places(lattice, specimen, cut),
        spring_stiffness=xp.zeros(len(links) - rods),
        stress=lattice.stress,
        plane=lattice.plane,
        **_rod_numbers(lattice, specimen, cut, rods),
    )
    has_deep_walls = specimen.walls is not None and isinstance(specimen.walls.profile, Rectangle)
    if has_deep_walls and lattice.in_joint is not None:
        part = _with_deep_walls(part, cut.parent[:rods] == WALL)
    if rods == len(links):
        return part
    # A spring that a platen cuts short is stiffer, as a bar would be.
    whole, piece = member_vectors(lattice)[cut.parent[rods:]], member_vectors(part)[rods:]
    stiffness = lattice.spring_stiffness[cut.parent[rods:] - len(lattice.axial)]
    shortening = xp.sqrt((whole**2).sum(axis=1) / (piece**2).sum(axis=1))
    return dataclasses.replace(part, spring_stiffness=stiffness * shortening)


def junctions_of(lattice: Lattice, cut: Cut) -> np.ndarray:
    """A number for each joint, which all the joints in one solid junction share."""
    points = cut.points
    if lattice.in_joint is None:
        return np.arange(len(points.node))
    role = np.pad(lattice.in_joint, (0, len(lattice.spring_stiffness)))
    centre = junction_centres(lattice.topology, role)
    is_alone = (points.node < 0) | ((points.member >= 0) & (role[points.member] == 0))
    keys = np.column_stack(
        [points.cell, centre[points.node], is_alone * (1 + np.arange(len(is_alone)))]
    )
    return np.unique(keys, axis=0, return_inverse=True)[1].ravel()


def random_flaws(
    lattice: Lattice, specimen: Specimen, cut: Cut, part: Lattice
) -> tuple[np.ndarray, np.ndarray]:
    """The factor on each rod's size, and the move of each joint, for a known perfect `part`.

    A solid junction moves as a whole, and its frame grows with the rods that leave it.
    """
    size, move = specimen.flaws["size"], specimen.flaws["move"]
    with located("flaws"):
        check_move(move, rod_lengths(lattice)[optional(lattice, "in_joint") == 0].min())
    junction, role = junctions_of(lattice, cut), optional(part, "in_joint")
    count, ends = junction.max() + 1, cut.ends[: len(role)]
    sizes, moves = standard_errors(specimen.seed, 1, role.shape, (count, part.space.dimension))
    is_strut, at_joint = (role == 0) & (cut.parent[: len(role)] != WALL), np.zeros(len(junction))
    at_joint[ends[is_strut]] = sizes[is_strut, None]
    sizes = np.select(
        [role == SPOKE, role == RING], [at_joint[ends[:, 1]], at_joint[ends[:, 0]]], sizes
    )
    # A rod that was cut short has less room, and nothing leaves a platen's face.
    room = np.full(count, np.inf)
    np.minimum.at(room, junction[ends[role == 0]], rod_lengths(part)[role == 0, None])
    moves *= np.minimum(move, MOST_MOVE * room)[:, None]
    moves[junction[cut.points.platen != 0], -1] = 0.0
    return 1 + size * sizes, moves[junction]


def with_flaws(part: Lattice, flaws: tuple[Any, Any] | None) -> Lattice:
    if flaws is None:
        return part
    factors, moves = flaws
    return resized(dataclasses.replace(part, nodes=part.nodes + moves), factors)
