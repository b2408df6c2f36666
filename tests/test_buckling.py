"""Critical loads against closed forms, brute force and finite elements."""

import jax
import numpy as np
import pytest
from finite_elements import Model
from ideal import ideal_frame
from support import quietly, random_cell

import lattice_jax as lj


@pytest.mark.parametrize("slenderness", [20.0, 200.0])
def test_honeycomb(slenderness):
    critical = lj.stability(lj.honeycomb(slenderness)).critical
    assert critical.multiplier == pytest.approx(np.arccos(-1 / 3) ** 2, rel=1e-10)
    assert critical.tied


@pytest.mark.parametrize("seed", range(6))
def test_every_grid_bifurcates_at_the_euler_load(seed):
    numbers = np.random.default_rng(seed).uniform([20, 5, 5, 0.5], [160, 40, 40, 3])
    lattice = lj.rhombic_grid(*numbers)
    assert lj.buckling_surface(lattice, [[np.pi, np.pi], [-np.pi, 3 * np.pi]]) == pytest.approx(
        np.pi**2, rel=1e-10
    )
    assert lj.critical_load(lattice).multiplier <= np.pi**2 * (1 + 1e-10)


def test_rods_that_buckle_between_still_joints():
    lattice = lj.triangular().replace(preload=[-1 / 400, 0, 0])
    assert lj.stability(lattice).cell_periodic == pytest.approx(4 * np.pi**2, rel=1e-12)
    mode = lj.buckling_mode(lattice, [0, 0])
    assert np.abs(mode.nodes).max() < 1e-6
    size = np.linalg.norm(mode.rods, axis=-1)
    bulge = size[size.max(axis=1).argmax()]
    np.testing.assert_allclose(
        bulge / bulge.max(), np.sin(np.linspace(0, np.pi, 21)) ** 2, atol=1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize("nodes", [2, 4])
def test_no_wave_vector_is_below_the_critical_load(nodes):
    axis = np.linspace(-np.pi, np.pi, 61)
    eta = np.stack(np.meshgrid(axis, axis[30:]), axis=-1) + 0.013
    is_short = (np.cos(eta) <= 0).any(axis=-1)
    kinds = set()
    for seed in range(12):
        lattice = random_cell(seed, nodes)
        report, surface = lj.stability(lattice), np.asarray(lj.buckling_surface(lattice, eta))
        kinds.add(report.critical.kind)
        for mode, least in (
            (report.critical, surface.min()),
            (report.short_wave, surface[is_short].min()),
        ):
            assert mode.multiplier <= least * (1 + 1e-10)
            if any(mode.eta):
                there = lj.buckling_surface(lattice, np.broadcast_to(mode.eta, eta.shape))[0, 0]
                assert there == pytest.approx(mode.multiplier, rel=1e-9)
        assert max(map(abs, report.short_wave.eta)) >= np.pi / 2 - 1e-9 or not any(
            report.short_wave.eta
        )
    assert kinds == {"macro", "micro"}


@pytest.mark.parametrize(("seed", "nodes"), [(0, 2), (1, 2), (2, 2), (0, 4), (1, 4)])
def test_against_finite_elements(seed, nodes):
    lattice = random_cell(seed, nodes)
    excess = Model(lattice, 8).critical(8) / lj.stability(lattice).critical.multiplier - 1
    assert -1e-5 < excess < 6e-4


def test_long_waves_keep_their_digits():
    lattice = lj.rhombic_grid(60, 300, 200)
    loss = lj.ellipticity_loss(lattice)
    angle = np.radians(loss.normal_deg)
    eta = np.asarray(lattice.basis) @ [np.cos(angle), np.sin(angle)]
    assert lj.buckling_surface(lattice, [1e-9 * eta, 1e-5 * eta]) == pytest.approx(
        float(loss.multiplier), rel=1e-9
    )


def test_pure_tension_never_buckles():
    lattice = lj.rhombic_grid(p1=3.0, p2=0.0)
    assert lj.critical_load(lattice).multiplier == lj.ellipticity_loss(lattice).multiplier == np.inf
    assert np.isinf(lj.buckling_surface(lattice, [[0, 0], [1, 2]])).all()


def test_band_types_and_ties():
    square, rhombus = (lj.stability(lj.rhombic_grid(angle)) for angle in (90, 60))
    assert [(band.type, band.inclination_deg) for band in square.macro.bands] == [
        ("shear", pytest.approx(90)),
        ("shear", pytest.approx(0)),
    ]
    assert [band.type for band in rhombus.macro.bands] == ["mixed", "mixed"]
    assert square.critical.tied and not lj.stability(lj.rhombic_grid(60, 7, 15)).critical.tied


@pytest.mark.slow
@pytest.mark.parametrize(("brace", "is_tied"), [(0.318942448, True), (0.25, False)])
def test_a_band_that_ties_with_a_short_wave_gets_a_warning(brace, is_tied):
    """The README's design ends at such a tie. With thinner braces, the two loads are far apart."""
    walls, braces = (lj.rectangle(2300, thickness, depth=10) for thickness in (0.748947252, brace))
    rods = [lj.Rod("A", "A", walls, cell) for cell in [(0, 1), (1, 0)]]
    rods += [lj.Rod("A", "B", braces, (x, y)) for x in (-1, 0) for y in (-1, 0)]
    lattice = quietly(ideal_frame, 10 * np.eye(2), {"A": (0, 0), "B": (5, 5)}, rods)
    report = lj.stability(quietly(lj.apply_stress, lattice, np.diag([0.0, -1.0]), deform=True))
    assert (abs(report.short_wave.multiplier / report.macro.multiplier - 1) < 1e-4) == is_tied
    assert any("buckles at almost the same load" in note for note in report.notes) == is_tied


def test_notes_on_the_limits_of_the_theory():
    notes = " ".join(lj.stability(lj.rhombic_grid()).notes)
    assert "is only 2.9 times its thickness" in notes and "5.4%" in notes
    assert lj.stability(lj.rhombic_grid(60, 40, 50)).notes == ()


def test_compiled_code_gives_nan_and_python_raises():
    broken = lj.rhombic_grid().replace(bending=-1.0)
    with pytest.raises(lj.InputError, match="bending is -1"):
        lj.critical_load(broken)
    loads = jax.vmap(lambda kappa: lj.ellipticity_loss(lj.rhombic_grid(kappa=kappa)).multiplier)(
        np.array([0.0, np.nan])
    )
    assert loads[0] == pytest.approx(5.434131505847) and np.isnan(loads[1])


def test_a_mechanism_is_no_silent_number():
    rods = [lj.Rod("A", "A", lj.Section(1.0, 0.01), (1, 0), -0.01)]
    layers = quietly(
        ideal_frame, np.eye(2), {"A": (0, 0)}, rods, [lj.Spring("A", "A", 1.0, (0, 1))]
    )
    with pytest.raises(lj.ConvergenceError, match="mechanism"):
        lj.ellipticity_loss(layers)


def test_float32_is_refused():
    lattice = lj.rhombic_grid()
    with jax.enable_x64(False):
        for analysis in (
            lj.critical_load,
            lj.homogenize,
            lj.ellipticity_loss,
            lambda _: lj.kagome(),
        ):
            with pytest.raises(lj.InputError, match="float64"):
                analysis(lattice)
