"""Plane lattices as they are printed, against solid prisms and the two limits of their depth."""

import jax
import numpy as np
import pytest
import scipy.linalg
from solid_joints_in_space import errors, lattice_of
from support import PLAIN, assert_taylor, compressed, quietly, reference

import lattice_jax as lj
from lattice_jax.batch.scatter import flawed_blocks
from lattice_jax.model.joints import solid
from lattice_jax.model.unknowns import PLANE

PRISMS = reference("prisms")


def tensor(lattice):
    return np.asarray(lj.homogenize(lattice, 0.0).tensor)


def grid(depth=None, thickness=0.05, poisson=0.4, young=1.0, **options):
    wall = lj.rectangle(young, thickness, depth, poisson=poisson)
    rods = [lj.Rod("A", "A", wall, cell) for cell in [(1, 0), (0, 1)]]
    return lj.make_lattice(np.eye(2), {"A": (0, 0)}, rods, **options)


@pytest.mark.parametrize("entry", reference("extruded"), ids=lambda x: f"{x['file']} {x['set']}")
def test_plain_files_against_the_extruded_solid(entry):
    lattice = lj.open_cell(PLAIN.parent / entry["file"]).at(entry["set"]).frozen().lattice
    unloaded = lj.homogenize(lattice, 0.0)
    ours, true = (
        PLANE.voigt.T @ np.reshape(x, (4, 4)) @ PLANE.voigt
        for x in (unloaded.tensor, entry["tensor"])
    )
    assert scipy.linalg.eigvalsh(ours, true) == pytest.approx(1, rel=0.03)
    assert unloaded.density == pytest.approx(entry["density"], rel=1e-3)
    assert lj.stability(lattice, 16).critical.multiplier == pytest.approx(
        entry["critical"], rel=0.03
    )


@pytest.mark.parametrize(
    "name",
    [
        "square",
        *(pytest.param(x, marks=pytest.mark.slow) for x in ("re-entrant", "skew", "kinked")),
    ],
)
def test_other_cells_against_solid_prisms(name):
    found = np.abs([quietly(errors, case) for case in PRISMS if case["name"] == name])
    assert len(found) > 10 and (found.max(axis=0) < [1e-3, 0.04, 0.04]).all()


def test_the_estimate_without_frames_against_solid_prisms(monkeypatch):
    monkeypatch.setattr(solid, "MOST_NODES", 0)
    cases = [case for case in PRISMS if case["name"] == "honeycomb"]
    assert all(len(lattice_of(case).nodes) == 2 for case in cases)
    assert (np.abs([errors(case) for case in cases]).max(axis=0) < [1e-3, 0.06, 0.08]).all()


@pytest.mark.newest
def test_plane_stress_and_plane_strain_are_the_limits():
    stress, strain = (tensor(grid(1.0, plane=plane)) for plane in ("stress", "strain"))
    assert tensor(grid()) == pytest.approx(stress, abs=1e-13)
    assert tensor(grid(1e-6)) / 1e-6 == pytest.approx(stress, rel=1e-5, abs=1e-13)
    deep = tensor(grid(1e3)) / 1e3
    assert deep[0, 1, 0, 1] == pytest.approx(strain[0, 1, 0, 1], rel=0.015)
    # A deep lattice still spreads freely under an even pressure, which plane strain would prevent.
    assert np.einsum("iijj", deep) == pytest.approx(np.einsum("iijj", stress), rel=0.01)
    assert np.einsum("iijj", strain) > 1.19 * np.einsum("iijj", stress)


def test_plane_strain_is_plane_stress_in_another_material():
    other = grid(young=1 / (1 - 0.25**2), poisson=0.25 / 0.75)
    assert tensor(grid(poisson=0.25, plane="strain")) == pytest.approx(tensor(other), abs=1e-12)


def test_dividing_a_wall_changes_nothing():
    wall, nodes = lj.rectangle(1.0, 0.05, 0.6, poisson=0.4), {"A": (0, 0), "B": (0.55, 0)}
    rods = [lj.Rod("A", "B", wall), lj.Rod("B", "A", wall, (1, 0)), lj.Rod("A", "A", wall, (0, 1))]
    divided = tensor(lj.make_lattice(np.eye(2), nodes, rods))
    assert divided == pytest.approx(tensor(grid(0.6)), rel=3e-3, abs=3e-5)


@pytest.mark.slow
def test_gradients_by_the_depth_and_the_material():
    def softness(point):
        own = lj.homogenize(grid(*point), 0.0).tensor / point[0]
        return own[0, 1, 0, 1] * 1e3 + own[0, 0, 1, 1]

    point = np.array([0.5, 0.06, 0.35])
    value, slopes = jax.jit(jax.value_and_grad(softness))(point)
    assert value == pytest.approx(float(softness(point)), rel=1e-9) and slopes[0] > 0
    assert_taylor(softness, slopes, point, step=1e-2)


def test_bands_and_specimens_feel_the_depth_as_buckling_does():
    """Each of these is governed by bending, so it gains about what the shear modulus does."""

    def results(plane):
        lattice, wall = grid(1.0, plane=plane), lj.rectangle(1.0, 0.05, 1.0, poisson=0.4)
        test = compressed(
            lattice, size=[2, 2], origin=[0, 0.5], slide=True, walls=wall, strain=0.01
        )
        omega = lj.bands(lattice, [0.01, 0], 1, 0.0)[0]
        return np.array([tensor(lattice)[0, 1, 0, 1], omega**2, test.first_instability.stress])

    gain, *others = results(None) / results("stress")
    assert 1.1 < gain < 1 / (1 - 0.4**2) and others == pytest.approx([gain] * 2, rel=0.03)


@pytest.mark.parametrize("plane", [None, "strain"])
def test_a_flawed_block_is_the_cell_with_those_walls(plane):
    flawed = quietly(flawed_blocks(grid(0.6, plane=plane), 0.1, 0.0, 1, 0), 1)
    walls = [lj.rectangle(1.0, t, 0.6, poisson=0.4) for t in flawed.thickness[:2]]
    rods = [lj.Rod("A", "A", *pair) for pair in zip(walls, [(1, 0), (0, 1)], strict=True)]
    made = lj.make_lattice(np.eye(2), {"A": (0, 0)}, rods, plane=plane)
    assert np.ptp(flawed.thickness) > 1e-3
    assert tensor(flawed) == pytest.approx(tensor(made), rel=1e-7, abs=1e-12)
