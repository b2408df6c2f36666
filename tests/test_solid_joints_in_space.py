"""Solid joints of round bars in space, against solid models, closed forms and invariances."""

import dataclasses
import tomllib

import jax
import numpy as np
import pytest
from ideal import frozen_under
from scipy.spatial.transform import Rotation
from solid_joints_in_space import (
    cubic_cases,
    errors,
    lattice_of,
    section_cases,
    skew_cases,
    specimen_error,
)
from support import assert_taylor, compressed, quietly, reference

import lattice_jax as lj
from lattice_jax.batch.scatter import flawed_blocks
from lattice_jax.model.joints.solid import without_frames
from lattice_jax.model.joints.space_frames import solved_frame
from lattice_jax.model.lattice import density as lattice_density
from lattice_jax.model.lattice import on_host, rod_lengths, without
from lattice_jax.model.naming import model_of
from lattice_jax.model.validity import frame_notes

NAMES = "cubic", "bcc", "square", "triangles"
AXES = np.eye(3, dtype=int)


def cases(entries, quick=""):
    marks = ([pytest.mark.slow] * (x["name"] != quick) for x in entries)
    names = (f"{x['name']} {x['density']:.2f}" for x in entries)
    params = [pytest.param(x, marks=m, id=n) for x, m, n in zip(entries, marks, names, strict=True)]
    return pytest.mark.parametrize("case", params)


def cube(radii=(0.1, 0.1, 0.1), basis=AXES, order=(0, 1, 2), joints="solid", preload=0.0):
    rods = [lj.Rod("A", "A", lj.tube(1.0, radii[k]), AXES[k], preload) for k in order]
    return lj.make_lattice(basis, {"A": (0, 0, 0)}, rods, joints=joints)


def density(lattice):
    return float(lattice_density(on_host(lattice)))


def tensor(lattice):
    return np.asarray(lj.homogenize(lattice, 0.0).tensor)


@cases(cubic_cases(), quick="cubic")
def test_cubic_cells_against_the_solid(case):
    lighter, stiffness, load = quietly(errors, case)
    allowed = 0.05 if case["density"] < 0.11 else 0.08
    assert abs(lighter) < 0.01
    assert abs(stiffness) < allowed
    assert case["load"] is None or abs(load) < allowed


@cases([x for x in skew_cases() if 0.09 < x["density"] < 0.21])
def test_cells_of_no_symmetry_against_the_solid(case):
    lighter, stiffness, load = quietly(errors, case)
    is_light = case["density"] < 0.11
    assert abs(lighter) < 0.01
    assert abs(stiffness) < (0.05 if is_light else 0.08)
    assert abs(load) < (0.06 if is_light else 0.1)


def crossing_cylinders(radius):
    """The density of a unit cube. Two rods share 16 r³ / 3, and all three 8 (2 - √2) r³."""
    return 3 * np.pi * radius**2 - 8 * 2**0.5 * radius**3


def test_the_density_of_three_crossing_cylinders():
    assert density(cube()) == pytest.approx(crossing_cylinders(0.1), rel=1e-3)


@pytest.mark.slow
@pytest.mark.newest
def test_a_joint_along_a_rod_changes_nothing_and_a_free_end_adds_its_cap():
    bar, nodes = lj.tube(1.0, 0.1), {"A": (0, 0, 0), "B": (0.5, 0, 0), "C": (0.5, 0.3, 0.3)}
    rods = [lj.Rod("A", "A", bar, cell) for cell in AXES[1:]]
    rods += [lj.Rod("A", "B", bar), lj.Rod("B", "A", lj.tube(1.0, 0.1), AXES[0])]
    cut = quietly(lj.make_lattice, AXES, {x: nodes[x] for x in "AB"}, rods, joints="solid")
    assert density(cut) == pytest.approx(density(cube()), rel=1e-3)
    # The frame at A is fitted anew to its shorter rods, so only the cut rod's modulus is compared.
    assert tensor(cut)[0, 0, 0, 0] == pytest.approx(tensor(cube())[0, 0, 0, 0], rel=0.01)
    stalk = quietly(lj.make_lattice, AXES, nodes, [*rods, lj.Rod("B", "C", bar)], joints="solid")
    # At right angles, the stalk shares half of a bicylinder with its rod.
    added = np.pi * 0.01 * 0.18**0.5 + (2 * np.pi - 8) / 3 * 0.1**3
    assert density(stalk) - density(cut) == pytest.approx(added, rel=2e-3)


def test_rotation_units_and_numbering_change_nothing():
    radii, basis = np.array([0.07, 0.1, 0.12]), AXES + 0.2 * np.triu([[0, 1, -0.7]] * 3, 1)
    turn, own = Rotation.from_rotvec([0.3, -1.1, 0.6]).as_matrix(), tensor(cube(radii, basis))
    other = tensor(cube(1e-3 * radii, 1e-3 * basis @ turn.T, order=(2, 0, 1)))
    back = np.einsum("ijkl,ia,jb,kc,ld->abcd", other, *[turn] * 4)
    assert back == pytest.approx(own, abs=1e-8 * own.max())


@pytest.mark.slow
def test_equal_junctions_are_solved_once_and_keep_the_symmetry():
    table = tomllib.loads(lj.example_path("kelvin").read_text(encoding="utf-8"))
    del table["load"]
    solved_frame.cache_clear()
    lattice = lj.read_cell(table | {"joints": "solid"}, r=0.07)
    assert solved_frame.cache_info().misses == 1
    own = tensor(lattice)
    assert own[np.ix_(*[[1, 2, 0]] * 4)] == pytest.approx(own, abs=1e-9 * own.max())
    assert own[0, 0, 0, 1] == pytest.approx(0, abs=1e-9 * own.max())


@pytest.mark.parametrize("radii", [(0.1, 0.103, 0.097), (0.07, 0.1, 0.12), (0.03, 0.1, 0.1)])
def test_the_fit_does_not_amplify_rounding(radii):
    own = tensor(cube(radii))
    assert own[0, 0, 0, 1] == pytest.approx(0, abs=1e-11 * own.max())  # By mirror symmetry.
    assert tensor(cube(np.multiply(radii, 1 + 1e-12))) == pytest.approx(own, abs=1e-10 * own.max())


def test_a_copied_junction_equals_one_that_is_solved():
    radii, basis = (0.07, 0.1, 0.12), AXES + 0.2 * np.triu([[0, 1, -0.7]] * 3, 1)
    links = np.array([[0, 1, 0, 0, 0], [0, 0, 0, 1, 0], [0, 0, 0, 0, 1]])
    # The second node lists its rods in another order.
    links = np.vstack([links, [[1, 1, 0, 0, -1], [1, 0, 1, 0, 0], [1, 1, 0, 1, 0]]])
    case = {"basis": basis * [[2], [1], [1]], "nodes": [(0, 0, 0), basis[0]], "links": links}
    solved_frame.cache_clear()
    double = on_host(lattice_of(case | {"radii": np.take(radii, [0, 1, 2, 2, 0, 1])}))
    assert solved_frame.cache_info().misses == 1
    twice = on_host(lj.supercell(cube(radii, basis), 2, 1))
    ours, solved = (np.sort(x.bending * rod_lengths(x)) for x in (double, twice))
    assert ours == pytest.approx(solved, rel=1e-6)


@pytest.mark.slow
def test_gradients_by_radii_and_geometry():
    def numbers(point):
        continuum = lj.homogenize(cube(*point), 0.0)
        return continuum.tensor[0, 1, 0, 1] / continuum.density

    point = np.array([0.08, 0.1, 0.12]), AXES + 0.1 * np.array([[0, 1, 2], [-1, 0, 1], [2, -2, 0]])
    value, slopes = jax.jit(jax.value_and_grad(numbers))(point)
    assert value == pytest.approx(float(numbers(point)), rel=1e-8)
    assert_taylor(numbers, slopes, point, step=2e-3)


@pytest.mark.slow
def test_a_known_cell_can_be_built_inside_compiled_code():
    scaled = jax.jit(lambda factor: factor * cube().bending)(2.0)
    assert np.asarray(scaled) == pytest.approx(2 * np.asarray(cube().bending), rel=1e-6)


def test_flaws_fit_each_joint_again():
    lattice = quietly(frozen_under, cube(), -1e-3 * np.eye(3))
    flawed = quietly(flawed_blocks(lattice, 0.05, 0.0, 1, 0), 1)
    radii = np.asarray(flawed.thickness[:3]) / 2
    assert np.ptp(radii) > 1e-3
    assert tensor(flawed) == pytest.approx(tensor(cube(radii)), rel=1e-6, abs=1e-12)


@pytest.mark.slow
def test_a_design_meets_the_true_density():
    def build(side):
        return cube(basis=AXES * side, preload=-1e-3)

    options = {"starts": 1, "steps": 1, "grid": 8, "verify_grid": 9}
    found = quietly(lj.optimize, build, 1.0, (0.8, 1.2), [lj.require("density", 0.1)], **options)
    assert found.met
    assert crossing_cylinders(0.1 / found.parameters) == pytest.approx(0.1, rel=1e-3)


@pytest.mark.slow
def test_a_block_deforms_and_buckles_as_the_solid_does():
    case = next(x for x in cubic_cases() if x["name"] == "cubic" and 0.04 < x["density"] < 0.05)
    lattice = lj.apply_stress(lattice_of(case), case["stress"], deform=True)
    first = compressed(lattice, cells=(2, 2, 2), strain=0.03).first_instability
    assert first.stress / 3**0.5 == pytest.approx(case["load"], rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    "case", reference("solid_space_skew")["specimens"], ids=lambda x: x["name"]
)
def test_small_specimens_against_the_solid(case):
    # Most of these joints lie in a face, and have fewer rods than those of the cell.
    assert abs(quietly(specimen_error, case)) < 0.05


@pytest.mark.parametrize("radius", [0.05, 0.2])
def test_the_exported_solid_has_the_density(radius, tmp_path):
    table = tomllib.loads(lj.example_path("cubic").read_text(encoding="utf-8"))
    del table["load"]
    cell = lj.open_cell(table | {"joints": "solid"}).at({"r": radius})
    volume = quietly(lj.export, cell, tmp_path / "part.stl", 2).volume
    assert volume / 8 == pytest.approx(density(cell.lattice), rel=0.003)


def test_the_plain_rods_come_back_even_from_a_subdivided_cell():
    plain, solid = on_host(cube(joints="rigid")), on_host(cube())
    back = without_frames(solid)
    assert back.topology == plain.topology
    assert jax.tree.all(jax.tree.map(np.array_equal, without(back, "poisson"), plain))
    assert density(without_frames(lj.subdivide(solid))) == pytest.approx(density(plain))


def test_joints_that_overlap_too_far_are_warned_of():
    with pytest.warns(lj.LatticeWarning, match="rod 1 .* inside its joints.* no longer describe"):
        cube((0.33, 0.33, 0.33))
    # Two cubes are joined by one rod, and two others pass each other within their radii.
    links = [[n, n, *cell] for n in (0, 1) for cell in AXES] + [[0, 1, 0, 0, 0]]
    case = {"basis": AXES, "nodes": [(0, 0, 0), (0.5, 0.5, 0.08)], "links": links}
    with pytest.warns(lj.LatticeWarning, match="overlap away from any joint"):
        lattice_of(case | {"radii": [0.05] * 7})


def test_a_frame_that_is_strained_until_it_could_buckle_is_warned_of():
    lattice = on_host(cube())
    lattice = dataclasses.replace(lattice, preload=-1e-2 * lattice.axial)
    assert not frame_notes(lattice, 9.0)
    assert "strained by 11%" in frame_notes(lattice, 11.0)[0]


def allowed_errors(case):
    """In density, stiffness and load. A junction of tubes or of flat bars is only estimated."""
    if len(case["basis"]) == 2:
        return 0.015, 0.08, np.nan
    if case["aspect"] == 1:
        return 0.01, 0.05, 0.03
    return (0.015, 0.18, 0.04) if case["aspect"] else (0.03, 0.26, 0.1)


@cases([x for x in section_cases() if x["name"] in NAMES and x["aspect"] < 4 and x["bore"] < 0.8])
def test_other_sections_against_the_solid(case):
    assert not (abs(np.array(quietly(errors, case))) > allowed_errors(case)).any()


def test_a_section_without_a_shape_is_refused_by_name():
    bare = lj.Section(1.0, 1e-3, torsion=1e-3)
    rods = [lj.Rod("A", "A", bare if cell[1] else lj.tube(1.0, 0.1), cell) for cell in AXES]
    with pytest.raises(lj.InputError, match=r"rod 2: .*solid.*needs a section with a shape"):
        lj.make_lattice(AXES, {"A": (0, 0, 0)}, rods, joints="solid")


def test_a_junction_of_very_many_rods_is_estimated():
    cells = [x for x in np.ndindex(3, 3, 3) if x > (1, 1, 1)]
    rods = [lj.Rod("A", "A", lj.tube(1.0, 0.01), np.subtract(x, 1)) for x in [*cells, (3, 2, 1)]]
    solid, ideal = (
        quietly(lj.make_lattice, AXES, {"A": (0, 0, 0)}, rods, joints=x, join_crossings=False)
        for x in (None, "rigid")
    )
    assert model_of(solid).joints == "estimated" and len(solid.nodes) == 1
    assert 0.9 < density(solid) / density(ideal) < 0.99


def test_a_junction_keeps_a_mirror_that_maps_its_rods_onto_each_other():
    basis = np.array([[1, 0.6, 0.2], [1, -0.6, 0.2], [0.1, 0, 1]])
    own = tensor(cube(basis=basis))
    assert own[0, 0, 0, 1] == pytest.approx(0, abs=1e-11 * own.max())
