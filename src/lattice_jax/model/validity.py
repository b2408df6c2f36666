"""Warnings for where rod theory stops describing real struts."""

import numpy as np
from scipy import sparse

from lattice_jax.model.geometry import clearance, nearby_pairs, shared_ends
from lattice_jax.model.graph import groups_of
from lattice_jax.model.joints.frames import end_nodes
from lattice_jax.model.lattice import Lattice, member_vectors, optional, rod_lengths
from lattice_jax.model.transform import thicknesses

STOCKY = 5.0  # A rod is stocky if it spans fewer thicknesses than this.
LARGE_STRAIN = 0.05
# One rod runs on through a node if it turns by less than this. Its overlap there is then below a
# thousandth of the square of its thickness.
IN_LINE = np.cos(np.radians(20))
# With more than this share of its length inside its two joints, a strut is no longer a rod.
_CROWDED = 0.6
_MOST_IN_JOINT = 0.1  # The members of the frames can buckle from a little above this strain.
_AS_LOADED = "the frozen model ignores the change of geometry and stiffness that this causes"


def _chains(lattice: Lattice) -> np.ndarray:
    """A number for each rod, which those share that run on in line through a node of two rods."""
    lengths = np.asarray(rod_lengths(lattice))
    rods = len(lengths)
    tangents = np.asarray(member_vectors(lattice))[:rods] / lengths[:, None]
    nodes = end_nodes(lattice)
    ends = np.flatnonzero(np.bincount(nodes)[nodes] == 2)
    pairs = ends[np.argsort(nodes[ends], kind="stable")].reshape(-1, 2) % rods
    is_in_line = abs(tangents[pairs].prod(axis=1).sum(axis=1)) > IN_LINE
    return groups_of(rods, pairs[is_in_line])


def _spans(lattice: Lattice) -> np.ndarray:
    """Each rod's length from joint to joint."""
    chain = _chains(lattice)
    return np.bincount(chain, np.asarray(rod_lengths(lattice)))[chain]


def shape_notes(lattice: Lattice) -> list[str]:
    """For a known cell whose rods meet in points."""
    if lattice.has_solid_joints:  # Solid joints have a warning of their own.
        return []
    ratio = _spans(lattice) / thicknesses(lattice)
    if ratio[rod := int(ratio.argmin())] >= STOCKY:
        return []
    has_shear = lattice.shear is not None and np.isfinite(lattice.shear[rod])
    missing = "the size of its joints" + ("" if has_shear else " and its shear deformation")
    return [
        f"{lattice.topology.describe(rod)} is stocky: its length between joints is only "
        f"{ratio[rod]:.2g} times its thickness, and the model leaves out {missing}"
    ]


def crowding_notes(rods: Lattice, inside: np.ndarray) -> list[str]:
    """For a known cell that is to have solid joints, which hold this much of each rod's length."""
    describe = rods.topology.describe
    share = inside / _spans(rods)
    if share.max() > _CROWDED:
        return [
            f"{describe(int(share.argmax()))} has {share.max():.0%} of its length inside its "
            "joints, which overlap so far that rods no longer describe the part"
        ]
    pairs = nearby_pairs(rods, rods.thickness.max())
    radius = rods.thickness / 2
    is_fused = clearance(rods, pairs) < radius[pairs.first] + radius[pairs.second]
    is_fused &= ~shared_ends(rods, pairs).any(axis=(1, 2))
    # The short pieces of a curved rod are near each other, and near the rods at its joints.
    chain = _chains(rods)
    ends = rods.topology.links[: len(radius), :2]
    on_chain = sparse.csr_array((np.ones(ends.size), (chain.repeat(2), ends.ravel())))
    is_divided = np.bincount(chain)[chain] > 1
    first, second = pairs.first[is_fused], pairs.second[is_fused]
    is_near = (on_chain[chain[first]] * on_chain[chain[second]]).sum(axis=1) > 0
    is_near &= is_divided[first] | is_divided[second]
    return [
        f"{describe(first[pair])} and {describe(second[pair])} overlap away from any joint, so "
        "rods no longer describe the part: it is fused there, but they pass each other freely, and "
        "the density counts that overlap twice"
        for pair in np.flatnonzero(~is_near)[:1]
    ]


def ray_strain_notes(strain: np.ndarray, deforms: bool) -> list[str]:
    if not (count := np.count_nonzero(strain > LARGE_STRAIN)):
        return []
    taken = "the material is still taken to be linear" if deforms else _AS_LOADED
    return [
        f"along {count} of {len(strain)} load directions, the axial strain at the critical load "
        f"exceeds {LARGE_STRAIN:.0%}; {taken}"
    ]


def frame_notes(lattice: Lattice, critical: float) -> list[str]:
    """For a frozen cell whose solid joints are strained so far that their frames could buckle."""
    strain = np.where(optional(lattice, "in_joint") > 0, -lattice.preload / lattice.axial, 0.0)
    if np.isinf(critical) or critical * strain.max() <= _MOST_IN_JOINT:
        return []
    return [
        f"a solid joint is strained by {critical * strain.max():.0%} at the critical load. That is "
        "beyond what its model is made for, so the load may be too low"
    ]


def strain_notes(lattice: Lattice, critical: float) -> list[str]:
    strain = np.where(optional(lattice, "in_joint") > 0, 0.0, abs(lattice.preload / lattice.axial))
    if np.isinf(critical) or critical * strain[rod := int(strain.argmax())] <= LARGE_STRAIN:
        return []
    return [
        f"the axial strain at the critical load is large, {critical * strain[rod]:.1%} in "
        f"{lattice.topology.describe(rod)}; {_AS_LOADED}"
    ]
