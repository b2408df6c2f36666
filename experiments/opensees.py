"""The test of a specimen in OpenSeesPy, by corotational beams. It needs the `bench` extra.

Only the list of rods is lattice_jax's. They must be rectangles, bars or tubes. The solver is twice
as fast here as UmfPack or a banded one. Force-based elements are slower than the others for the
same error, so they serve only for rods that deform in shear.
"""

import os
from types import SimpleNamespace

import numpy as np
import openseespy.opensees as ops

from lattice_jax.model.axes import rod_axes
from lattice_jax.model.lattice import optional, rod_lengths
from lattice_jax.parts.localization import gathering, localization
from lattice_jax.parts.rig import make_rig
from lattice_jax.parts.specimen import checked_specimen

_HALVINGS, _DAMPED_HALVINGS = 10, 2
_SETTLING = 1e-2  # A damped rod settles within about this share of a step.
_DRAGS = (1, 30, 1000)  # Where a snap is too violent for one drag, the next is tried.


def _fibre_section(tag, part, rod, layers):
    """Fibres of unit total area, so that the modulus is EA and the yield stress the yield force."""
    axial, hardening = part.axial[rod], optional(part, "hardening")[rod]
    modulus = axial * hardening / (1 - hardening)
    ops.uniaxialMaterial("Hardening", tag, axial, part.yield_force[rod], modulus, 0.0)
    across, weights = np.polynomial.legendre.leggauss(layers)
    thickness = np.sqrt(3 * part.bending[rod] / axial)
    if part.space.dimension == 2:
        ops.section("Fiber", tag)
        fibres = zip(thickness * across, 0 * across, weights / 2, strict=True)
    else:
        ops.section("Fiber", tag, "-GJ", part.torsion[rod])
        if diameter := optional(part, "thickness")[rod]:
            bore = np.sqrt(max(4 * part.bending[rod] / axial - diameter**2 / 4, 0.0))
            radii = bore + (diameter / 2 - bore) * (across + 1) / 2
            shares = weights * radii / (weights @ radii)
            turns = np.exp(2j * np.pi * np.arange(3 * layers) / (3 * layers))
            places, shares = np.outer(radii, turns).ravel(), shares.repeat(len(turns)) / len(turns)
        else:
            depth = np.sqrt(3 * part.bending_depth[rod] / axial)
            places = (thickness * across[:, None] + 1j * depth * across).ravel()
            shares = np.outer(weights, weights).ravel() / 4
        fibres = zip(places.real, places.imag, shares, strict=True)
    for y, z, share in fibres:
        ops.fiber(y, z, share, tag)


def _shearing_section(tag, part, rod, layers):
    """A section with an elastic shear stiffness beside its fibres or its other stiffnesses."""
    dimension, count = part.space.dimension, len(part.axial)
    if np.isfinite(optional(part, "yield_force")[rod]):
        _fibre_section(tag + count, part, rod, layers)
    else:
        twist = (part.bending_depth[rod], 1.0, part.torsion[rod]) if dimension == 3 else ()
        ops.section("Elastic", tag + count, 1.0, part.axial[rod], part.bending[rod], *twist)
    ops.uniaxialMaterial("Elastic", tag, part.shear[rod])
    shears = (tag, "Vy", tag, "Vz")[: 2 * dimension - 2]
    ops.section("Aggregator", tag, *shears, "-section", tag + count)


def _add_rods(part, elements, layers):
    ends, dimension = part.topology.links[:, :2], part.space.dimension
    node, axes = len(part.nodes), rod_axes(part)
    for rod, (start, end) in enumerate(ends.tolist()):
        tag, chain = rod + 1, [start + 1]
        for place in np.linspace(part.nodes[start], part.nodes[end], elements + 1)[1:-1]:
            chain.append(node := node + 1)
            ops.node(node, *place)
        chain.append(end + 1)
        ops.geomTransf("Corotational", tag, *(axes[rod, 2, :3] if dimension == 3 else ()))
        if np.isfinite(optional(part, "shear")[rod]):
            _shearing_section(tag, part, rod, layers)
            ops.beamIntegration("Legendre", tag, tag, 2)
            name, numbers = "forceBeamColumn", (tag, tag)
        elif np.isfinite(optional(part, "yield_force")[rod]):
            _fibre_section(tag, part, rod, layers)
            ops.beamIntegration("Legendre", tag, tag, 2)
            name, numbers = "dispBeamColumn", (tag, tag)
        else:
            twist = (1.0, part.torsion[rod], part.bending_depth[rod]) if dimension == 3 else ()
            name, numbers = (
                "elasticBeamColumn",
                (part.axial[rod], 1.0, *twist, part.bending[rod], tag),
            )
        for k in range(elements):
            ops.element(name, rod * elements + k + 1, *chain[k : k + 2], *numbers)
    return node


def _advance(step, depth=0):
    """Take a step; where Newton's method fails, two of half the length."""
    ops.integrator("LoadControl", step)
    if ops.analyze(1) == 0:
        return True
    return depth < _HALVINGS and _advance(step / 2, depth + 1) and _advance(step / 2, depth + 1)


def _analysis(kind, penalty, solver, *integrator):
    ops.wipeAnalysis()
    ops.constraints("Penalty", penalty, penalty)
    ops.numberer("Plain")
    ops.system(solver)
    ops.test("RelativeNormDispIncr", 1e-4, 15)
    ops.algorithm("Newton")
    ops.integrator(*integrator)
    ops.analysis(kind)


def _begin_damped(step, drag, penalty):
    """From here on the rods move, with so much damping that they settle within a step."""
    _analysis("Transient", penalty, "UmfPack", "Newmark", 1.0, 0.5625)
    ops.test("RelativeNormDispIncr", 1e-4, 30)
    ops.algorithm("KrylovNewton")
    settling, dimension = _SETTLING * step, ops.getNDM()[0]
    for node in ops.getNodeTags():
        ops.mass(node, *[drag * settling**2] * dimension, *[0.0] * (2 * dimension - 3))
    ops.rayleigh(1 / settling, 0.0, 0.0, 0.0)


def _move(step, depth=0):
    if depth >= _DAMPED_HALVINGS and ops.analyze(1, step) == 0:
        return True
    return depth < _HALVINGS and _move(step / 2, depth + 1) and _move(step / 2, depth + 1)


def through_snaps(lattice, specimen, points, elements, **options):
    """`stresses`, run again with damped motion from just before a snap that stopped it."""
    found = stresses(lattice, specimen, points, elements, **options)
    start = int(np.isnan(found).argmax()) - 2
    for drag in _DRAGS:
        if np.isnan(found[-1]):
            found = stresses(
                lattice, specimen, points, elements, damped_from=start, drag=drag, **options
            )
    return found


def stresses(lattice, specimen, points, elements, layers=8, damped_from=np.inf, drag=1):
    """The stress at `points` equal steps and at rest. It is NaN from where the analysis fails."""
    rig = make_rig(lattice, checked_specimen(specimen, lattice))
    part, platen, size = rig.part.lattice, rig.part.platen, np.diag(rig.part.edges)
    dimension, unknowns = len(size), part.space.unknowns
    ops.wipe()
    ops.logFile(os.devnull, "-noEcho")
    ops.model("basic", "-ndm", dimension, "-ndf", unknowns)
    for node, place in enumerate(part.nodes, 1):
        ops.node(node, *place)
    _add_rods(part, elements, layers)
    lower, upper = ((np.flatnonzero(platen == side) + 1).tolist() for side in (-1, 1))
    ops.timeSeries("Linear", 1)
    ops.pattern("Plain", 1, 1)
    sideways = range(1, dimension) if specimen.slide else ()
    for node in lower:
        ops.fix(node, *[1] * unknowns)
    for node in upper:
        ops.fix(node, *[int(k != dimension and k not in sideways) for k in range(1, unknowns + 1)])
        ops.sp(node, dimension, -size[-1])
        if sideways and node != upper[0]:
            ops.equalDOF(upper[0], node, *sideways)
    # A penalty moves the platen in the first iteration, so the rods follow it linearly.
    penalty = 1e6 * (part.axial / rod_lengths(part)).max() * elements
    _analysis("Static", penalty, "SparseSYM", "LoadControl", 0.0)
    step = specimen.strain / points
    drag = drag * np.median(part.bending / rod_lengths(part) ** 3) / elements
    found = np.append(0.0, np.full(points, np.nan))
    for point in range(1, points + 1):
        if point == damped_from:
            _begin_damped(step, drag, penalty)
        if not (_advance if point < damped_from else _move)(step):
            break
        ops.reactions()
        found[point] = sum(ops.nodeReaction(node, dimension) for node in lower) / size[:-1].prod()
    return found


def last_band(lattice, specimen):
    """The band in the last state of `stresses`: OpenSees' displacements, by our definition."""
    part, edges, *_ = make_rig(lattice, checked_specimen(specimen, lattice)).part
    dimension, ends = len(edges), part.topology.links[:, :2]
    moved = np.array([ops.nodeDisp(n + 1)[:dimension] for n in range(len(part.nodes))])
    rest, last = (
        SimpleNamespace(rods=places[ends], basis=edges)
        for places in (part.nodes, part.nodes + moved)
    )
    return localization(gathering(part, rest, last, False))
