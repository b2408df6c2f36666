"""Cells that deform, against reference values, closed forms, finite elements and invariances."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from corotational import Corotational
from finite_elements import half_zone
from ideal import frozen_under, ideal_example, ideal_frame
from scipy.optimize import brentq
from scipy.special import ellipeinc, ellipk, ellipkinc
from support import (
    assert_taylor,
    cli,
    cli_json,
    random_cell,
    reference_cases,
    reference_cell,
    tolerance,
)
from tilings import TILINGS

import lattice_jax as lj
from lattice_jax.elements import cosserat
from lattice_jax.solvers.elimination import eliminate_inner

LEANING = lj.open_cell(ideal_example("leaning"))
STRESS = -1e-4 * np.array([[0.7, 0.2], [0.2, 1.0]])


def deforming(lattice, stress=STRESS, **options):
    return lj.apply_stress(lattice, stress, deform=True, **options)


def critical(lattice):
    return lj.stability(lattice).critical


@reference_cases("deforming")
def test_first_instability(entry):
    report = lj.stability(reference_cell(entry))
    assert report.critical.multiplier == pytest.approx(
        entry["critical"], rel=tolerance(entry, 1e-6)
    )
    assert report.critical.kind == entry["kind"]
    assert report.frozen.multiplier == pytest.approx(entry["frozen"], rel=tolerance(entry, 1e-8))
    np.testing.assert_allclose(
        report.critical.stretch, entry["stretch"], atol=tolerance(entry, 1e-5)
    )
    assert any("bends sharply" in note for note in report.notes) == ("sponge" in entry["file"])
    if "normal" in entry:
        normal = np.degrees(np.arctan2(*entry["normal"][::-1])) % 180
        assert report.macro.bands[0].normal_deg == pytest.approx(normal, abs=0.01)


@reference_cases("deforming", lambda entry: "leaning" in entry["file"])
def test_tensor_and_bands(entry):
    lattice, tensor = reference_cell(entry), np.array(entry["tensor"])
    found = lj.homogenize(lattice, entry["load"]).tensor
    assert np.abs(found - tensor).max() <= 1e-7 * np.abs(tensor).max()
    omega = lj.bands(lattice, entry["band_eta"], 6, entry["load"])
    np.testing.assert_allclose(omega, entry["omega"], rtol=1e-7)


@reference_cases("deforming_nets")
def test_nets(entry):
    lattice = reference_cell(entry)
    report = lj.stability(lattice)
    assert report.critical.multiplier == pytest.approx(
        entry["critical"], rel=tolerance(entry, 1e-6)
    )
    assert report.critical.kind == entry["kind"]
    assert report.frozen.multiplier == pytest.approx(entry["frozen"], rel=tolerance(entry, 1e-6))


@pytest.mark.parametrize("name", ["kgd", "fes", "cem", "tts"])
@pytest.mark.parametrize("s11", [-1e-4, 0.0], ids=["pressure", "uniaxial"])
def test_tilings_against_corotational_elements(name, s11):
    cell = lj.open_cell(TILINGS[name]).at({"s11": s11})
    lattice = cell.deforming().lattice
    report = lj.stability(lattice)
    found, etas = report.critical, list(half_zone(4))
    if found.kind == "macro":  # A wave of some 600 cells stands in for the band.
        basis = np.asarray(lattice.basis) @ found.stretch
        etas.append(0.01 * basis @ report.macro.bands[0].normal / np.linalg.norm(basis, 2))
    elif found.eta and any(found.eta):
        etas.append(found.eta)
    model = Corotational(lattice, 8).critical(found.multiplier / 9.98, etas=etas)
    assert model == pytest.approx(found.multiplier, rel=2e-3)


@pytest.mark.slow
@reference_cases("deforming_gradients", lambda entry: "leaning" in entry["file"])
def test_gradients(entry):
    cell = LEANING.at(entry["set"])
    found = lj.sensitivity(cell.build, cell.parameters).derivatives["critical"]
    for name, slope in entry["critical"].items():
        assert found[name] == pytest.approx(slope, rel=1e-5)


@pytest.mark.slow
def test_taylor_remainders_by_every_number():
    def everything(lattice):
        shape = lj.equilibrium(lattice, 0.5)
        omega = lj.bands(lattice, jnp.array([0.7, -1.9]), 6, 0.5)
        surface = lj.buckling_surface(lattice, jnp.array([0.9, -0.02]))
        return shape.rods.sum() + shape.stretch[0, 1] + omega.sum() + surface

    lattice = LEANING.lattice.replace(shear=0.01)
    both = jax.jit(jax.value_and_grad(everything))
    assert_taylor(lambda cell: both(cell)[0], both(lattice)[1], lattice)


def test_the_elastica_under_shear():
    """Rigid beams and inextensible posts: each half post is a cantilever under a force across."""
    rods = [
        lj.Rod("A", "A", lj.Section(1e7, 1e6), (1, 0)),
        lj.Rod("A", "A", lj.Section(1e7, 1.0), (0, 1)),
    ]
    lattice = deforming(ideal_frame(np.eye(2), {"A": (0, 0)}, rods), [[0, 1], [1, 0]])
    shape = lj.equilibrium(lattice, 3.0)
    turn = complex(*shape.basis[0]).conjugate() / np.linalg.norm(shape.basis[0])
    post, force = (complex(*x) * turn for x in (shape.basis[1], shape.forces[1]))
    # In the force's axes the tangent starts at angle a from it, and has an inflection at b.
    start, size = np.pi / 2 - np.angle(force), abs(force)

    def amplitude(tip):
        m = np.cos(tip / 2) ** 2
        return m, np.arcsin(np.cos(start / 2) / np.sqrt(m))

    def length(tip):
        m, phi = amplitude(tip)
        return 2 * (ellipk(m) - ellipkinc(phi, m)) / np.sqrt(size)

    m, phi = amplitude(brentq(lambda tip: length(tip) - 1, 1e-3, start))
    along = 1 - 4 * (ellipeinc(np.pi / 2, m) - ellipeinc(phi, m)) / np.sqrt(size)
    across = 4 * np.sqrt(m) * np.cos(phi) / np.sqrt(size)
    assert post.real > 0.2
    assert post * size / force == pytest.approx(along + 1j * across, abs=3e-6)


def von_mises(rise):
    """Chevrons between stiff chords: shallow arches that snap."""
    arch, tie = lj.Section(1.0, 1e-4), lj.Section(30.0, 1e-2)
    nodes = {"A": (0, 0), "B": (0.5, rise)}
    rods = [lj.Rod("A", "B", arch), lj.Rod("B", "A", arch, (1, 0)), lj.Rod("A", "A", tie, (1, 0))]
    rods.append(lj.Rod("B", "C", tie))
    rods += [lj.Rod("C", "A", tie, (0, 1)), lj.Rod("C", "A", tie, (1, 1))]
    lattice = ideal_frame(np.eye(2), nodes | {"C": (0.5, 0.6)}, rods)
    return deforming(lattice, [[0, 0], [0, -1e-3]])


def test_a_snap_is_not_jumped():
    lattice = von_mises(0.06)
    with pytest.raises(lj.InputError, match=r"past the end.*snaps") as error:
        lj.equilibrium(lattice, 5.0)
    end = float(str(error.value).split("multiplier ")[1].split()[0])
    model = Corotational(lattice, 16)
    loads = end * (1 - np.geomspace(1, 2e-3, 25))
    squares = [model.margin(load, None) ** 2 for load in loads][-3:]
    assert np.roots(np.polyfit(loads[-3:], squares, 1))[0].real == pytest.approx(end, rel=2e-4)
    assert critical(lattice).multiplier <= end * (1 + 1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_against_corotational_elements(seed):
    lattice = deforming(random_cell(seed))
    found = critical(lattice)
    eta = {"micro": found.eta, "macro": None}.get(found.kind)
    models = [Corotational(lattice, elements) for elements in (8, 16, 32)]
    for model in models:
        for load in np.linspace(0, 0.98 * found.multiplier, 12):
            model.solve(load)
    meshes = np.array([model.stretch(0.98 * found.multiplier) for model in models])
    limit = np.tensordot([1, -20, 64], meshes, 1) / 45  # less the errors in h² and h⁴
    ours = lj.equilibrium(lattice, 0.98 * found.multiplier).stretch
    assert np.abs(limit - ours).max() < 0.1 * np.abs(meshes[1] - ours).max()
    if found.kind != "macro":
        eta = eta if eta and any(eta) else None
        root = models[1].root(0.98 * found.multiplier, 1.002 * found.multiplier, eta)
        assert root == pytest.approx(found.multiplier, rel=1e-4)
    etas = np.random.default_rng(0).uniform(-np.pi, np.pi, (30, 2))
    assert min(models[0].margin(0.98 * found.multiplier, eta) for eta in etas) > 0


@functools.cache
def first_of(seed):
    return critical(deforming(random_cell(seed)))


def rotated(cell, turn=((0.6, 0.8), (-0.8, 0.6))):
    turn = np.array(turn)
    moved = {"basis": cell.basis @ turn, "nodes": cell.nodes @ turn}
    return cell.replace(stress=turn.T @ cell.stress @ turn, **moved)


def in_other_units(cell, length=1e-3, force=1e5):
    factors = {"basis": length, "nodes": length, "axial": force, "bending": force * length**2}
    factors |= dict.fromkeys(["stress", "spring_stiffness"], force / length)
    return cell.replace(**{name: getattr(cell, name) * f for name, f in factors.items()})


@pytest.mark.slow
@pytest.mark.parametrize(
    "change",
    [rotated, in_other_units, lambda c: lj.supercell(c, 2, 1), lambda c: lj.subdivide(c, at=0.3)],
    ids=["rotation", "units", "supercell", "subdivision"],
)
def test_invariance(change):
    for seed in range(4):
        found = critical(change(deforming(random_cell(seed))))
        assert found.multiplier == pytest.approx(first_of(seed).multiplier, rel=1e-6)


def test_slender_rods_approach_the_frozen_model():
    def miss(slenderness):
        report = lj.stability(deforming(lj.kagome(slenderness), -np.eye(2) * 1e-6))
        return abs(report.critical.multiplier / report.frozen.multiplier - 1)

    assert miss(2000.0) < 2e-5 and miss(200.0) == pytest.approx(100 * miss(2000.0), rel=0.02)


def test_a_taut_slender_rod_keeps_its_digits():
    """Stretched evenly the rods stay straight, and the frozen model of that state is exact."""
    cell = LEANING.build({"lean": 0, "t_beam": 0.004, "t_post": 0.004, "s11": 4e-4, "s22": 4e-4})
    same = frozen_under(cell, np.zeros((2, 2))).replace(
        basis=1.1 * cell.basis,
        preload=4e-4,
        **{name: getattr(cell, name) * 1.1 for name in ("axial", "bending")},
        **{name: getattr(cell, name) / 1.1 for name in ("mass", "rotary")},
    )
    eta = np.array([[0.7, -1.9], [3, 3], [0.05, 0.02]])
    with pytest.raises(lj.ConvergenceError, match="subdivide"):  # band 6 would have four digits
        lj.bands(cell, eta)
    np.testing.assert_allclose(lj.bands(lj.subdivide(cell), eta), lj.bands(same, eta), rtol=1e-6)
    tensor = lj.homogenize(same).tensor
    np.testing.assert_allclose(lj.homogenize(cell).tensor, tensor, atol=1e-7 * tensor.max())


def test_a_rod_in_space_bends_as_in_the_plane_and_twists():
    def stiffness(rod, bubbles, force, ends):
        unknowns = np.concatenate([np.ravel(bubbles), force, ends])
        plan = cosserat.fields(len(force))
        eliminated = eliminate_inner(cosserat.hessian(rod, unknowns)[None], plan.inner)
        assert eliminated.negative == len(force)
        return np.asarray(eliminated.matrix[0, plan.ends, plan.ends])

    bubbles, grading = 0.3 ** np.arange(cosserat.DEGREE - 1, 0, -1), np.array(1e-4)
    plane = cosserat.Rod(np.array([1e-3, 2e-3]), np.ones(1), grading)
    space = cosserat.Rod(np.array([1e-3, 2e-3, 5e-3]), np.array([0.7, 3.0, 1.0]), grading)
    flat = stiffness(plane, bubbles, [-5, 1], [0, 0, 0.4, -0.2])
    ends = [0, 0, 0, 0, 0, 0.4, 0, 0, -0.2]
    whole = stiffness(space, np.outer(bubbles, [0, 0, 1]), [-5, 1, 0], ends)
    np.testing.assert_allclose(whole[np.ix_(*[[0, 1, 5, 8]] * 2)], flat, rtol=1e-9)
    rest = stiffness(space, np.zeros((len(bubbles), 3)), [0, 0, 0], np.zeros(9))
    assert rest[3, [3, 6]] == pytest.approx([0.7, -0.7]) and rest[2, 2] == pytest.approx(36 / 1.18)


def test_the_surface_and_the_mode_belong_to_the_bands():
    lattice, eta = LEANING.lattice, np.array([0.9, -0.02])
    mode = lj.buckling_mode(lattice, eta)
    etas = [eta, [0.05, 0.02], [3, 3]]
    before, after = (lj.bands(lattice, etas, 6, mode.load * (1 + d))[0, 0] for d in (-1e-6, 1e-6))
    assert before > 0 > after and np.abs(mode.rods).max() == pytest.approx(1)
    np.testing.assert_allclose(mode.rods[:, 0], np.tile(mode.nodes[:, :2], (2, 1)), atol=1e-9)
    np.testing.assert_allclose(mode.rods[0, -1], mode.nodes[0, :2] * np.exp(0.9j), atol=1e-9)
    with pytest.raises(lj.InputError, match="path ends before"):
        lj.buckling_mode(lattice, [0, 0])


@pytest.mark.slow
def test_the_response_approaches_that_of_the_deformed_continuum():
    lattice = LEANING.build({"lean": 0.3, "s22": -1e-4})
    maps = lj.response_maps(lattice, lj.dipole(lattice, load=0.4), 41, load=0.4, omega=2e-4)
    np.testing.assert_allclose(maps.positions[21, 20], lj.equilibrium(lattice, 0.4).basis[0])
    assert maps.error < 1e-6 and len(lj.plot.deformed(maps, lj.plot.panels()[1][0]).collections)


@pytest.mark.slow
def test_a_design_with_every_kind_of_goal():
    target = LEANING.build({"lean": 0.1, "t_post": 0.07})
    report, speed = lj.stability(target), lj.wave_speed(0.0, "slow", load=0.5)
    continuum = lj.homogenize(target, 0.5)
    wanted = np.sqrt(np.linalg.eigvalsh(continuum.tensor[:, 0, :, 0])[0] / continuum.density)
    goals = [
        lj.require("band_normal_deg", report.macro.bands[0].normal_deg),
        lj.require(speed, min=0.999 * wanted),
        lj.first("macro"),
        lj.single_band(),
        lj.minimize("density"),
    ]
    bounds = dict.fromkeys(LEANING.parameters) | {"lean": (0, 0.4), "t_post": (0.04, 0.09)}
    result = lj.optimize(LEANING.build, LEANING.parameters, bounds, goals, starts=3, steps=10)
    assert result.met and result.parameters == pytest.approx(
        LEANING.parameters | {"lean": 0.1, "t_post": 0.07}, rel=0.01
    )


@pytest.mark.slow
def test_the_commands(tmp_path):
    file, skew = ideal_example("leaning"), ("--set", "lean=0.3", "--set", "s22=-1e-4")
    found = cli_json("curve", file, *skew, "--out", tmp_path)
    assert found["multiplier"][0] == 0 and np.diff(found["multiplier"]).min() > 0
    assert found["multiplier"][-1] == pytest.approx(0.6397932869, rel=1e-8)
    assert np.linalg.norm(found["stretch"][-1] - np.eye(2), 2) == pytest.approx(0.2, rel=1e-6)
    assert (tmp_path / "curve.gif").stat().st_size > 10_000
    found = cli_json("stability", file, *skew)
    assert found["critical"]["eta"] is None and found["frozen"]["multiplier"] > 0.95
    assert cli_json("sweep", file, "--vary", "lean=0.05:0.6:2")["kind"] == ["macro", "strain"]
    result = cli("homogenize", file, *skew, "--load", 1)
    assert result.exit_code == 2 and "at multiplier 0.639793 the strain reaches" in result.stderr


def test_a_preloaded_cell_has_no_state_of_rest():
    for name in ("grid", "braced"):
        result = cli("stability", ideal_example(name), "--deform")
        assert result.exit_code == 2 and "no state of rest" in result.stderr
    with pytest.raises(lj.InputError, match="deform"):
        lj.equilibrium(lj.kagome())
    with pytest.raises(lj.InputError, match=r"max_strain is 1\.5"):
        deforming(lj.kagome(), max_strain=1.5)


def test_no_stress_means_no_end():
    assert critical(deforming(lj.kagome(), np.zeros((2, 2)))).kind == "none"
