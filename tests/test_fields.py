"""Each number of a lattice is declared once, and the checks and the scaling follow from that."""

import dataclasses

import numpy as np
import pytest
from released import LATEST
from support import quietly

import lattice_jax as lj
from lattice_jax.model.lattice import FIELDS, numbers_of, on_host
from lattice_jax.model.transform import resized
from lattice_jax.model.units import nondimensional


def cells(length=1.0, force=1.0, mass=1.0, size=1.0):
    """Cells that use every field between them, in other units, or with larger sections."""
    young, density, radius = force / length**2, mass / length**2, size * 0.03 * length
    plastic = {"yield_stress": 0.01 * young, "hardening": 0.05}
    bar = lj.tube(young, radius, density=density, poisson=0.3, **plastic)
    strip = lj.rectangle(young, radius, length, density)
    masses = {"A": (mass * length, mass * length**3)}
    hinges = {"hinge_from": 1e-6 * force * length, "hinge_to": 2e-6 * force * length}
    grids = [
        [lj.Rod("A", "A", bar, (1, 0), **hinges), lj.Rod("A", "A", bar, (0, 1))],
        [lj.Rod("A", "A", bar, cell, up=(1, 2, 3)) for cell in np.eye(3)],
        [lj.Rod("A", "A", strip, cell) for cell in np.eye(2)],
    ]
    for rods, deform in zip(grids, (False, True, False), strict=True):
        axes = np.eye(len(rods))
        springs = [lj.Spring("A", "A", 1e-4 * force / length, axes.sum(axis=0))]
        nodes, joints = {"A": length * axes[0] / 4}, "solid" if rods is grids[2] else "rigid"
        cell = lj.make_lattice(length * axes, nodes, rods, springs, masses=masses, joints=joints)
        stress = -1e-6 * force / length ** (len(axes) - 1) * (axes + 0.1)
        yield on_host(quietly(lj.apply_stress, cell, stress, deform))


def test_every_field_is_declared():
    names = {field.name for field in dataclasses.fields(lj.Lattice)}
    assert names - FIELDS.keys() == {"topology", "frozen_stress", "plane"}
    assert {name for cell in cells() for name in numbers_of(cell)} == FIELDS.keys()


def test_the_declared_units_are_the_physical_ones():
    for pair in zip(cells(), cells(length=8.0, force=1 / 32, mass=128.0), strict=True):
        one, other = (numbers_of(nondimensional(cell)[0]) for cell in pair)
        for name in one:
            np.testing.assert_allclose(one[name], other[name], 1e-6, 1e-14, err_msg=name)


def test_the_declared_growth_is_that_of_a_larger_section():
    for small, large in list(zip(cells(), cells(size=1.5), strict=True))[:2]:
        grown = numbers_of(resized(small, np.full(len(small.axial), 1.5)))
        for name in grown.keys() - {"preload", "moment"}:
            np.testing.assert_allclose(grown[name], getattr(large, name), 1e-12, err_msg=name)


@pytest.mark.parametrize("name", ["yield_moment_depth", "torsion", "thickness", "node_rotary"])
def test_a_wrong_sign_is_refused_by_name(name):
    lattice = lj.read_cell(LATEST / "space.toml").replace(**{name: -1.0})
    with pytest.raises(lj.InputError, match=f"{name.removeprefix('node_')} is -1; it must be"):
        lj.homogenize(lattice)
