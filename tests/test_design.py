"""Inverse design: the packaged problems, and a user's own."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from ideal import ideal_example, ideal_frame
from support import cli, cli_json, frozen_file, quietly, random_cell

import lattice_jax as lj
from lattice_jax.design.analyses import Detail
from lattice_jax.design.trial import Audit, Trial


def solve(name, **settings):
    return lj.optimize(*lj.design_problem(lj.open_cell(ideal_example(name)).at(settings)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "answer", "critical"),
    [
        ("band_by_load", {"p2": -0.70618}, 8.1589),
        ("micro_first", {"kappa": 0.142869}, np.pi**2),
        ("macro_first", {"kappa": 0.094374}, 9.6761),
        ("all_wavelengths", {"kappa": 0.127170}, 3.42561),
    ],
)
def test_known_answers(name, answer, critical):
    result = solve(name)
    assert result.met
    assert {key: result.parameters[key] for key in answer} == pytest.approx(answer, rel=2e-5)
    assert result.verified.critical.multiplier == pytest.approx(critical, rel=2e-5)


def test_one_inclined_band_through_the_command_line(tmp_path):
    found = cli_json("design", lj.example_path("band_by_geometry"), "--out", tmp_path)
    assert found["met"] and (tmp_path / "design.png").stat().st_size > 10_000
    again = cli_json("stability", tmp_path / "design.toml")
    assert [band["normal_deg"] for band in again["macro"]["bands"]] == pytest.approx(
        [140], abs=0.01
    )
    assert again["critical"]["multiplier"] == pytest.approx(
        found["verified"]["critical"]["multiplier"], rel=1e-10
    )
    assert again["short_wave"]["multiplier"] > 1.05 * again["critical"]["multiplier"]
    assert (tmp_path / "design.toml").read_text().startswith("# One inclined band")
    assert len(np.load(tmp_path / "history.npz")["step"]) == found["evaluations"]


def test_an_unmet_design_says_what_fails_and_exits_3():
    result = cli("design", lj.example_path("impossible"), "--rounds", 1)
    assert result.exit_code == 3
    assert "band_normal_deg = 30" in result.stdout and "off by 30 degrees" in result.stdout


def test_ctrl_c_keeps_the_best_so_far():
    def interrupt(stage, step, least):
        if step == 3:
            raise KeyboardInterrupt

    cell = lj.open_cell(lj.example_path("band_by_load"))
    result = lj.optimize(*lj.design_problem(cell), progress=interrupt)
    assert result.interrupted and result.history.step.max() == 3
    assert (
        result.parameters["p2"] == result.history.parameters[result.history.violation.argmin(), 0]
    )


@pytest.mark.parametrize(
    "start",
    [
        {"t_chord": 0.1, "t_web": 0.005, "height": 1.5},
        {"t_chord": 0.07, "t_web": 0.02, "height": 0.5},
    ],
)
@pytest.mark.slow
def test_the_strongest_lattice_from_any_start(start):
    problem = lj.design_problem(frozen_file(ideal_example("strongest")).at(start))
    result = lj.optimize(*problem)
    assert result.met and result.verified.critical.multiplier > 0.995 * 1.0135
    deforming = lj.apply_stress(result.lattice, [[0, 0], [0, -1e-4]], deform=True)
    real = lj.stability(deforming).critical.multiplier
    assert result.deformed_outcomes[1].value == pytest.approx(real, rel=1e-8)
    assert any("as it deforms" in note for note in result.notes) == (abs(real / 1.0135 - 1) > 0.04)
    assert lj.homogenize(result.lattice).density <= 0.1


def bent(parameters):
    """A rectangular cell whose horizontal rod has a knee."""
    section = lj.rectangle(1.0, parameters["thickness"])
    rods = [
        lj.Rod("A", "K", section),
        lj.Rod("K", "A", section, (1, 0)),
        lj.Rod("A", "A", section, (0, 1)),
    ]
    return ideal_frame(np.eye(2), {"A": (0, 0), "K": parameters["knee"]}, rods)


START = {"thickness": 0.05, "knee": np.array([0.5, 0.1])}


@pytest.mark.parametrize(
    "optimizer",
    [None, optax.lbfgs(), optax.sgd(optax.cosine_decay_schedule(2e-3, 300))],
    ids=["default", "lbfgs", "sgd"],
)
def test_own_pytree_optimizer_and_goal(optimizer):
    def knee_x(lattice, parameters):
        return lattice.nodes[1, 0]

    goals = [
        lj.require(knee_x, 0.3),
        lj.require("density", 0.11),
        lj.require("thickness", min=0.045),
    ]
    options = (
        {"optimizer": optimizer, "steps": 300, "polish": False, "starts": 2} if optimizer else {}
    )
    result = lj.optimize(
        bent, START, {"thickness": (0.01, 0.1), "knee": (0.05, [0.9, 0.4])}, goals, **options
    )
    x, y = result.parameters["knee"]
    assert result.met and x == pytest.approx(0.3, rel=1e-4)
    assert result.parameters["thickness"] * (
        1 + np.hypot(x, y) + np.hypot(1 - x, y)
    ) == pytest.approx(0.11, rel=1e-4)
    assert result.history.names == ("knee[0]", "knee[1]", "thickness")


@pytest.mark.parametrize("target", [(0.0, 0.0), (-0.3, 0.5)], ids=["onto a joint", "across a rod"])
def test_no_rod_vanishes_or_crosses(target):
    def distance(lattice, parameters):
        return jnp.sum((lattice.nodes[1] - np.array(target)) ** 2)

    result = lj.optimize(
        bent, START, {"thickness": None, "knee": ([-0.4, 0.0], [0.9, 0.6])}, [lj.minimize(distance)]
    )
    knee = result.parameters["knee"]
    assert result.met and knee[0] > 0.005 and np.linalg.norm(knee) > 0.05
    assert np.linalg.norm(knee - target) < (0.06 if target[0] == 0 else 0.33)


@pytest.mark.slow
def test_moduli_and_wave_speed_as_quantities():
    cell = frozen_file(ideal_example("reentrant"))
    known = quietly(cell.build, {"theta_deg": -28.0, "t": 9e-4})
    poisson = float(lj.engineering_moduli(known).poisson_yx)
    speed = float(lj.bands(known, np.asarray(known.basis) @ [0, 1e-4], 2, 0.0)[1]) / 1e-4
    bounds = dict.fromkeys(cell.parameters) | {"theta_deg": (-35, 30), "t": (3e-4, 1.5e-3)}
    goals = [
        lj.require("poisson_yx", poisson),
        lj.require(lj.wave_speed(90, "fast", load=0), speed),
    ]
    with pytest.warns(lj.LatticeWarning, match="carried by shear forces"):
        result = lj.optimize(cell.build, cell.parameters, bounds, goals)
    assert result.met and float(lj.engineering_moduli(result.lattice).poisson_yx) == pytest.approx(
        poisson, rel=1e-4
    )
    eta = np.asarray(result.lattice.basis) @ [0, 1e-4]
    assert float(lj.bands(result.lattice, eta, 2, 0.0)[1]) / 1e-4 == pytest.approx(speed, rel=1e-4)


@pytest.mark.slow
def test_opening_a_gap_above_a_critical_load():
    cell = frozen_file(ideal_example("open_gap"))
    band = cell.entry.design.gap.above_band
    assert band not in [gap.above_band for gap in lj.band_gaps(cell.lattice, band + 1)]
    result = lj.optimize(*lj.design_problem(cell), starts=3, steps=15)
    omega = lj.scan(result.lattice, 96, count=band + 1).values
    lower, upper = omega[..., band - 1].max(), omega[..., band].min()
    assert (
        result.met
        and result.verified.critical.multiplier >= cell.entry.design.require["critical"]["min"]
    )
    assert result.outcomes[1].value == pytest.approx(
        2 * (upper - lower) / (upper + lower), rel=1e-2
    )
    assert result.outcomes[1].value > 0.05


@pytest.mark.slow
def test_a_gap_around_a_frequency():
    lattice = random_cell(0)
    gap = lj.band_gaps(lattice, 8, 0.1, grid=10)[-1]
    centre = 0.75 * gap.lower + 0.25 * gap.upper
    width = lj.gap_width(around=centre, load=0.1)
    searched = jax.jit(lambda cell: width.branches(Trial(cell, None, Detail(20))).min())(lattice)
    assert width.value(Audit(lattice, None, 20)) == pytest.approx(
        (gap.upper - gap.lower) / 2, rel=1e-6
    )
    assert float(searched) == pytest.approx((gap.upper - gap.lower) / 2, rel=1e-3)


@pytest.mark.parametrize(
    ("name", "old", "new", "words"),
    [
        ("band_by_load", "[-3.0, 0.0]", "[0.0, -3.0]", "design.vary.p2: the bounds are reversed"),
        ("band_by_load", "[-3.0, 0.0]", "[-3.0, -1.0]", "the start, -0.1, is outside"),
        ("band_by_load", "band_normal_deg", "band_normal", "did you mean 'band_normal_deg'"),
        ("band_by_load", '"macro"', '"marco"', "design.require.first"),
        ("macro_first", '"critical"', '"gap_width"', "[design.gap]"),
        ("micro_first", "[0.0, 1.0]", "[-1.0, 1.0]", "kappa is -0.998"),
        ("grid", "", "", "no [design] table"),
        (
            "square_drawn",
            "north = [0.5, 1]",
            'north = ["y", 1]\n[parameters]\ny = 0.5\n'
            '[design]\nmaximize = "y"\nvary = { y = [0.4, 0.6] }',
            "move apart",
        ),
    ],
)
def test_bad_problems(tmp_path, name, old, new, words):
    (path := tmp_path / "problem.toml").write_text(
        ideal_example(name).read_text().replace(old, new)
    )
    result = cli("design", path)
    assert result.exit_code == 2 and words in result.stderr
