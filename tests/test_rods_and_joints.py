"""Shear, hinges, round sections, point masses, yield and solid joints."""

import dataclasses

import jax
import numpy as np
import pytest
import scipy.linalg
from ideal import frozen_under, ideal_example, ideal_frame
from support import (
    assert_taylor,
    cli,
    cli_json,
    frozen_file,
    quietly,
    reference,
    reference_cases,
    reference_cell,
    reference_file,
)

import lattice_jax as lj
from lattice_jax.elements.exact_rod import Rods, clamped_count, dynamic_stiffness
from lattice_jax.model.unknowns import PLANE

ETAS = np.array([[0.7, -1.9], [np.pi, np.pi], [0.05, 0.02]])


def skew(section, k=2e-5, **options):
    rods = [lj.Rod("A", "A", section, cell) for cell in [(1, 0), (0, 1)]]
    rods.append(lj.Rod("A", "A", section, (-1, 1), hinge_from=0.0, hinge_to=k))
    return ideal_frame([[1, 0], [0.3, 0.9]], {"A": (0, 0)}, rods, **options)


@reference_cases("rods")
def test_reference_loads_and_tensors(entry):
    lattice, tensor = reference_cell(entry), np.array(entry["tensor"])
    critical = lj.stability(lattice).critical
    assert critical.multiplier == pytest.approx(entry["critical"], rel=1e-8)
    assert critical.kind == entry["kind"]
    found = lj.homogenize(lattice, entry["load"]).tensor
    assert np.abs(found - tensor).max() <= 1e-8 * np.abs(tensor).max()


@reference_cases("rods", lambda entry: entry["file"][6:14] not in ("sponge_b", "sponge_d"))
@pytest.mark.newest
def test_reference_bands(entry):
    omega = lj.bands(reference_cell(entry), entry["band_eta"], 6, entry["load"])
    np.testing.assert_allclose(omega, entry["omega"], rtol=1e-7)


def test_the_sponge_against_abaqus():
    published = reference("sponge")[0]
    for place in (0, -1):
        angle = published["angle_deg"][place]
        lattice = quietly(frozen_file(lj.example_path("sponge")).build, {"angle_deg": angle})
        found = lj.stability(lattice, 16).critical.multiplier
        assert len(lattice.nodes) == 28
        assert found == pytest.approx(published["buckling"][place], rel=2e-3)


@pytest.mark.parametrize("force", [0.0, -15.0, 40.0])
def test_clamped_modes_are_counted_on_both_sides_of_the_cut_off(force):
    """Against a Ritz model of the clamped rod; the cut-off is at ω = 122."""
    rod, legendre = Rods(1.0, 1e9, 1.0, 1.0, 0.004, force, 1 / 60.0), np.polynomial.legendre
    x, w = legendre.leggauss(90)
    slope = legendre.legvander(x, 80)[:, 1:] * 2
    value, none = legendre.legval(x, legendre.legint(np.eye(81)[:, 1:], lbnd=-1)).T, 0 * slope

    def form(*parts):
        row = np.hstack(parts)
        return row.T @ (w[:, None] * row)

    stiffness = form(none, slope) + 60 * form(slope, -value) + force * form(slope, none)
    exact = scipy.linalg.eigvalsh(stiffness, form(value, none) + 0.004 * form(none, value))[:30]
    omega2 = np.append(exact * (1 - 1e-7), exact * (1 + 1e-7))
    counts = jax.jit(lambda x: clamped_count(rod, x, dynamic_stiffness(rod, x)[0]))(omega2)
    assert exact[2] < 60 / 0.004 < exact[20] and counts.tolist() == [*range(30), *range(1, 31)]


def test_a_rod_is_smooth_as_shear_vanishes_and_at_rest():
    def matrix(compliance, preload, omega):
        section = lj.Section(50.0, 1.0, 1.0, 0.004, shear=1 / compliance)
        return lj.rod_matrices(section, 1.0, preload, omega).dynamic

    plain = lj.rod_matrices(lj.Section(50.0, 1.0, 1.0, 0.004), 1.0, -3.0, 2.0).dynamic
    np.testing.assert_allclose(matrix(1e-15, -3.0, 2.0), plain, rtol=1e-12)
    assert matrix(0.01, 0.0, 0.0)[1, 1] == pytest.approx(12 / 1.12, rel=1e-13)
    slope = jax.jacfwd(matrix, 1)(0.01, 0.0, 0.0)
    differences = (matrix(0.01, 1e-4, 0.0) - matrix(0.01, -1e-4, 0.0)) / 2e-4
    np.testing.assert_allclose(slope, differences, atol=1e-9)


def test_engesser_s_column_in_a_pinned_truss():
    truss = lj.read_cell(lj.example_path("pinned"))
    euler = np.pi**2
    assert lj.stability(truss).critical.multiplier == pytest.approx(euler, rel=1e-12)
    sheared = lj.stability(truss.replace(shear=0.05)).critical.multiplier
    assert sheared == pytest.approx(euler / (1 + euler * 1e-3 / 0.05), rel=1e-12)
    modes = lj.buckling_modes(truss, [0, 0], 4)
    np.testing.assert_allclose(modes.load, euler * np.array([1, 1, 1, 4]), rtol=1e-8)
    assert np.abs(modes.nodes).max() < 1e-6 and np.linalg.matrix_rank(modes.rods[:3, :, 10, 1]) == 3


def test_a_mass_on_a_stalk():
    frame, stalk = lj.Section(1e7, 1e6, 1e6), lj.Section(3.0, 0.02, 0.0)
    rods = [lj.Rod("A", "A", frame, (1, 0)), lj.Rod("A", "A", frame, (0, 1))]
    rods.append(lj.Rod("A", "T", stalk))
    lattice = ideal_frame(np.eye(2), {"A": (0, 0), "T": (0.3, 0.4)}, rods, masses={"T": 2.0})
    omega = np.asarray(lj.bands(lattice, ETAS, 6))[1]
    assert omega[:2] == pytest.approx(np.sqrt([3 * 0.02 / 0.5**3 / 2, 3 / 0.5 / 2]), rel=1e-5)
    light = lattice.replace(mass=0.0)
    assert np.asarray(lj.bands(light, ETAS, 2)).min() > 0
    with pytest.raises(lj.InputError, match="only 2 bands"):
        lj.bands(light, ETAS, 3)


@pytest.mark.slow
def test_taylor_remainders_by_the_new_numbers():
    def everything(x):
        section = lj.tube(1.0, x["r"], x["inner"], poisson=x["nu"], yield_stress=x["yield"])
        lattice = skew(section, x["k"], masses={"A": (x["m"], x["j"])})
        lattice = frozen_under(lattice, np.array([[-1e-5, 2e-6], [2e-6, -2e-5]]))
        omega = lj.bands(lattice, ETAS[0], 4, 0.5).sum()
        return lj.critical_load(lattice, 16).multiplier + lj.yield_load(lattice) + omega

    point = {"r": 0.04, "inner": 0.02, "nu": 0.3, "yield": 0.02, "k": 2e-6, "m": 0.01, "j": 1e-4}
    point, both = jax.tree.map(np.float64, point), jax.jit(jax.value_and_grad(everything))
    assert all(both(point)[1].values())
    assert_taylor(lambda x: both(x)[0], both(point)[1], point)


@pytest.mark.slow
def test_a_hinged_cell_that_deforms():
    stress = np.array([[-1e-4, 0], [0, -1e-4]])

    def miss(t):
        lattice = lj.apply_stress(skew(lj.rectangle(1.0, t), t**3 / 10), stress, deform=True)
        report = lj.stability(lattice)
        return report.critical.multiplier / report.frozen.multiplier - 1

    assert abs(miss(0.002)) < 1e-4 and miss(0.02) == pytest.approx(100 * miss(0.002), rel=0.05)


def test_yield_of_a_bent_cell():
    """A square grid in shear: each half rod is a cantilever under the shear force."""
    wall = lj.rectangle(1.0, 0.05, yield_stress=1e-4)
    rods = [lj.Rod("A", "A", wall, cell) for cell in [(1, 0), (0, 1)]]
    grid, shear = ideal_frame(np.eye(2), {"A": (0, 0)}, rods), [[0, 1e-8], [1e-8, 0]]
    expected = 1e-4 * 0.05**2 / 6 / 0.5e-8
    assert lj.yield_load(quietly(frozen_under, grid, shear)) == pytest.approx(expected, rel=1e-9)
    report = lj.stability(lj.apply_stress(grid, shear, deform=True))
    assert report.strength == report.yielding.multiplier == pytest.approx(expected, rel=2e-3)


@pytest.mark.slow
def test_strength_as_a_goal(tmp_path):
    text = lj.open_cell(ideal_example("strongest")).frozen().to_toml()
    text = text.replace("young = 1.0", "young = 1.0\nyield_stress = 1e-3")
    (path := tmp_path / "cell.toml").write_text(text.replace('"critical"', '"strength"'))
    found = cli_json("design", path, "--starts", 2, "--steps", 20)["verified"]
    assert found["yield"]["multiplier"] == pytest.approx(found["critical"]["multiplier"], rel=1e-3)


def test_a_mechanism_is_named(tmp_path):
    (path := tmp_path / "cell.toml").write_text(
        'joints = "pinned"\n' + lj.example_path("square_drawn").read_text()
    )
    result = cli("stability", path)
    assert result.exit_code == 2 and "is a mechanism" in result.stderr
    wall = lj.Section(1.0, 0.01)
    rods = [lj.Rod("A", "A", wall, cell) for cell in [(1, 0), (0, 1)]]
    with pytest.raises(lj.InputError, match="node 'T' can move"):
        lj.homogenize(
            ideal_frame(
                np.eye(2),
                {"A": (0, 0), "T": (0.3, 0.4)},
                [*rods, lj.Rod("A", "T", wall, hinge_from=0)],
            )
        )


@reference_cases("solid", slow=lambda entry: entry["file"][-3:] not in ("hcb", "sql"), public=False)
def test_solid_joints(entry):
    cell = reference_file(entry)
    entry_of_solid = cell.entry.model_copy(update={"joints": "solid"})
    lattice = quietly(dataclasses.replace(cell, entry=entry_of_solid).build, {})
    is_light, unloaded = entry["density"] <= 0.2, lj.homogenize(lattice, 0.0)
    critical = lj.stability(lattice, 16).critical.multiplier
    assert critical == pytest.approx(entry["critical"], rel=0.03 if is_light else 0.05)
    ours, solid = (
        PLANE.voigt.T @ np.reshape(x, (4, 4)) @ PLANE.voigt
        for x in (unloaded.tensor, entry["tensor"])
    )
    assert scipy.linalg.eigvalsh(ours, solid) == pytest.approx(1, rel=0.04 if is_light else 0.06)
    assert unloaded.density == pytest.approx(entry["density"], rel=0.01)


def test_a_solid_cell_s_density_and_its_gradient():
    def grid(t):
        rods = [lj.Rod("A", "A", lj.rectangle(1.0, t), cell) for cell in [(1, 0), (0, 1)]]
        return lj.make_lattice(np.eye(2), {"A": (0, 0)}, rods, joints="solid")

    def numbers(t):
        continuum = lj.homogenize(grid(t), 0.0)
        return continuum.tensor[0, 1, 0, 1], continuum.density

    both = jax.jit(jax.value_and_grad(numbers, has_aux=True))
    (_, density), slope = both(np.float64(0.16))
    assert density == pytest.approx(1 - 0.84**2, rel=1e-5)
    assert_taylor(lambda t: both(t)[0][0], slope, np.float64(0.16))


def test_several_modes_from_the_command_line():
    found = cli_json("stability", lj.example_path("pinned"), "--modes", 4)
    loads = [mode["multiplier"] for mode in found["modes"]]
    assert loads == pytest.approx(np.pi**2 * np.array([1, 1, 1, 4]), rel=1e-8)
