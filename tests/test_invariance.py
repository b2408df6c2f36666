"""The same lattice, described in another way, has the same critical load."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from ideal import ideal_frame
from support import quietly, random_cell

import lattice_jax as lj

seeded = settings(max_examples=15, deadline=None, derandomize=True, database=None)
seeds = st.integers(0, 10_000)


def assert_same(lattice, other, factor=1.0):
    a, b = lj.stability(lattice), lj.stability(other)
    assert b.critical.multiplier * factor == pytest.approx(a.critical.multiplier, rel=1e-9)
    return a, b


def rebuilt(lattice, basis=None, order=(0, 1), change=lambda rod: rod):
    """From scratch, so that the topology can differ."""
    names, old = lattice.node_names, np.asarray(lattice.basis)
    basis = old if basis is None else basis

    def cell(link):
        return np.rint(link[2:] @ old @ np.linalg.inv(basis))

    sections = np.transpose([lattice.axial, lattice.bending, lattice.mass, lattice.rotary])
    rods = [
        change(lj.Rod(names[link[0]], names[link[1]], lj.Section(*section), cell(link), preload))
        for link, section, preload in zip(
            lattice.topology.rods, sections, lattice.preload, strict=True
        )
    ]
    springs = [
        lj.Spring(names[link[0]], names[link[1]], stiffness, cell(link))
        for link, stiffness in zip(lattice.topology.springs, lattice.spring_stiffness, strict=True)
    ]
    unloaded = quietly(
        ideal_frame,
        basis,
        {names[n]: np.asarray(lattice.nodes)[n] for n in order},
        [rod._replace(preload=0.0) for rod in rods],
        springs,
    )
    return unloaded.replace(preload=lattice.preload)


@seeded
@given(seeds, st.floats(0, 180), st.booleans())
def test_rotation_and_mirroring(seed, degrees, mirrored):
    lattice, (c, s) = random_cell(seed), (np.cos(np.radians(degrees)), np.sin(np.radians(degrees)))
    sign = -1 if mirrored else 1
    turn = np.array([[c, s], [-sign * s, sign * c]])
    a, b = assert_same(
        lattice, lattice.replace(basis=lattice.basis @ turn, nodes=lattice.nodes @ turn)
    )
    for before, after in zip(a.macro.bands, b.macro.bands, strict=True):
        assert (after.normal_deg - sign * before.normal_deg - degrees + 90) % 180 == pytest.approx(
            90, abs=1e-6
        )


@seeded
@given(seeds, st.sampled_from([1e-6, 1e-3, 1e3]), st.sampled_from([1e-9, 1.0, 1e12]))
def test_units(seed, length, force):
    old = random_cell(seed)
    new = old.replace(
        basis=old.basis * length,
        nodes=old.nodes * length,
        axial=old.axial * force,
        bending=old.bending * force * length**2,
        preload=old.preload * force,
        rotary=old.rotary * length**2,
        spring_stiffness=old.spring_stiffness * force / length,
    )
    assert_same(old, new)
    omega = np.asarray(lj.bands(old, [1, 2], 20, 0.0))
    np.testing.assert_allclose(
        lj.bands(new, [1, 2], 20, 0.0), omega * force**0.5 / length, rtol=1e-10
    )
    tensor = np.asarray(lj.homogenize(old, 0.0).tensor)
    np.testing.assert_allclose(lj.homogenize(new, 0.0).tensor * length / force, tensor, atol=1e-12)


@seeded
@given(seeds, st.sampled_from([1e-9, 1e-4, 1e4, 1e9]))
def test_reference_load(seed, factor):
    lattice = random_cell(seed)
    assert_same(lattice, lattice.replace(preload=lattice.preload * factor), factor)


DESCRIPTIONS = {
    "renumbered and reversed": lambda cell: rebuilt(
        cell,
        order=(1, 0),
        change=lambda rod: rod._replace(start=rod.end, end=rod.start, cell=-rod.cell),
    ),
    "very skew, left-handed basis": lambda cell: rebuilt(
        cell, np.array([[37, 5], [15, 2]]) @ np.asarray(cell.basis)
    ),
    "subdivided": lambda cell: lj.subdivide(cell, [0, 3], 0.3),
    "supercell": lambda cell: lj.supercell(cell, 2, 3),
}


@pytest.mark.slow
@pytest.mark.parametrize("description", DESCRIPTIONS)
@settings(seeded, max_examples=6)
@given(seed=seeds)
def test_another_description(description, seed):
    lattice = random_cell(seed)
    assert_same(lattice, DESCRIPTIONS[description](lattice))
