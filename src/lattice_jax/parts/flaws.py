"""Random flaws of a part. They are drawn for its rods and joints, whatever models those."""

import dataclasses
from typing import NamedTuple

import numpy as np

from lattice_jax.errors import located
from lattice_jax.model.flaws import MOST_MOVE, check_move, standard_errors
from lattice_jax.model.lattice import Lattice, rod_lengths
from lattice_jax.model.transform import resized
from lattice_jax.parts.part import Part
from lattice_jax.parts.specimen import Specimen


class Flaws(NamedTuple):
    """The factor on the size of each drawn rod, and the move [joint, axis] of each joint."""

    factors: np.ndarray
    moves: np.ndarray


def random_flaws(lattice: Lattice, specimen: Specimen, drawn: Part) -> Flaws | None:
    """Those of a known part that was cut from the `lattice`, or None if it is to be perfect."""
    if not specimen.has_flaws:
        return None
    size, move = specimen.flaws["size"], specimen.flaws["move"]
    with located("flaws"):
        check_move(move, rod_lengths(lattice).min())
    joints = drawn.joint.max() + 1
    shapes = drawn.strut.shape, (joints, len(drawn.edges))
    sizes, moves = standard_errors(specimen.seed, 1, *shapes)
    # A rod that was cut short has less room, and nothing leaves a platen's face.
    room = np.full(joints, np.inf)
    np.minimum.at(room, drawn.joint[drawn.rod_ends], rod_lengths(drawn.lattice)[:, None])
    moves *= np.minimum(move, MOST_MOVE * room)[:, None]
    moves[drawn.joint[drawn.platen != 0], -1] = 0.0
    return Flaws(1 + size * sizes, moves)


def with_flaws(part: Part, flaws: Flaws | None) -> Part:
    """A solid joint moves as a whole, and its frame grows with the rods that leave it."""
    if flaws is None:
        return part
    moved = dataclasses.replace(part.lattice, nodes=part.lattice.nodes + flaws.moves[part.joint])
    return part._replace(lattice=resized(moved, flaws.factors[part.strut]))
