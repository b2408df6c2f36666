"""Which model a lattice is analysed by, as results name it."""

from typing import NamedTuple

import numpy as np

from lattice_jax.model.joints.solid import has_frames
from lattice_jax.model.lattice import HINGES, Lattice, optional

_JOINTS = {
    "solid": "solid joints",
    "estimated": "solid joints, estimated as stiff rod ends",
    "rigid": "rods that meet in points",
    "pinned": "pinned joints",
}
_PLANES = {"depth": "walls of the given depth", "stress": "plane stress", "strain": "plane strain"}


class Model(NamedTuple):
    """The model that gave a result.

    Attributes:
        deform: Whether the cell changes shape under its load.
        joints: "solid", "rigid" or "pinned"; or "estimated", for solid joints without frames.
        plane: With solid joints in the plane, "depth", "stress" or "strain". Else it is None.
    """

    deform: bool
    joints: str
    plane: str | None

    def __str__(self) -> str:
        parts = ["deforming" if self.deform else "frozen geometry", _JOINTS[self.joints]]
        if self.plane:
            parts.append(_PLANES[self.plane])
        return f"Model: {'; '.join(parts)}"


def model_of(lattice: Lattice) -> Model:
    """For a known lattice."""
    if lattice.in_joint is not None:
        joints = "solid" if has_frames(lattice) else "estimated"
    elif lattice.has_solid_joints:  # A part gets its frames only when it is tested.
        joints = "solid"
    else:
        joints = "rigid" if np.any([optional(lattice, name) for name in HINGES]) else "pinned"
    return Model(lattice.deforms or lattice.is_part, joints, lattice.plane)
