"""Every command, from a file to its JSON, arrays and figures."""

import csv
import tomllib

import numpy as np
import pytest
from ideal import ideal_example
from support import cli, cli_json

import lattice_jax as lj

GRID = lj.example_path("grid")


def written(folder, *names):
    assert all((folder / name).stat().st_size for name in (*names, "result.json"))
    assert [path.name for path in folder.glob(".*")] == [".lattice-jax"]
    with np.load(folder / names[0]) as arrays:
        return dict(arrays)


def test_examples_are_listed_printed_and_valid(tmp_path):
    names = cli_json("example")["examples"]
    assert {"grid", "band_inclination", "open_gap"} <= set(names)
    for name in names:
        assert tomllib.loads(cli("example", name).stdout)["format"] == 1
    assert cli("example", "gird").exit_code == 2


def test_names_stay_plain_text(tmp_path):
    node, parameter = "[bold]$\\\\frac{$ 中", "=k"
    text = (
        lj.example_path("braced")
        .read_text()
        .replace('"M"', f'"{node}"')
        .replace("M =", f'"{node}" =')
    )
    (path := tmp_path / "names.toml").write_text(
        text.replace("[parameters]", f'[parameters]\n"{parameter}" = 1'), encoding="utf-8"
    )
    assert "[bold]$\\frac{$ 中" in cli("show", path, "--out", tmp_path).stdout
    assert written(tmp_path, "cell.npz", "cell.png", "cell.svg")["format"] == 1
    found = cli_json("sensitivity", path, "--out", tmp_path)
    assert found["critical"]["k"] == pytest.approx(7.303507, rel=1e-6)
    assert found["elasticities"]["critical"]["P1"] + found["elasticities"]["critical"][
        "P2"
    ] == pytest.approx(-1)
    with (tmp_path / "derivatives.csv").open(encoding="utf-8") as file:
        assert next(csv.DictReader(file))["parameter"] == "'=k"


def test_homogenize(tmp_path):
    below, above = (
        cli_json("homogenize", GRID, "--load", load, "--out", tmp_path) for load in (5.43, 5.44)
    )
    assert below["strongly_elliptic"] and not above["strongly_elliptic"]
    assert below["density"] == 2 and np.allclose(below["prestress"], -0.0543 * np.eye(2))
    np.testing.assert_array_equal(
        written(tmp_path, "continuum.npz", "acoustic.png")["tensor"], above["tensor"]
    )


@pytest.mark.parametrize("kappa", [0, 0.4])
def test_stability_draws_the_mode_and_the_surface(tmp_path, kappa):
    found = cli_json("stability", GRID, "--set", f"kappa={kappa}", "--out", tmp_path)
    surface = written(tmp_path, "surface.npz", "stability.png")["multiplier"]
    assert surface.min() == pytest.approx(found["critical"]["multiplier"], rel=1e-9)


def test_tension_never_buckles(tmp_path):
    tension = GRID, "--set", "p1=1", "--set", "p2=2"
    assert "never buckles" in cli("stability", *tension, "--out", tmp_path).stdout
    assert cli_json("stability", *tension)["critical"] == {
        "multiplier": None,
        "kind": "none",
        "eta": None,
        "tied": False,
    }
    assert cli_json("sensitivity", *tension, "--out", tmp_path)["critical"]["kappa"] is None
    assert cli_json("scan", *tension, "--quantity", "buckling", "--out", tmp_path)["least"] is None


def test_bands_on_the_default_path_and_ones_own(tmp_path):
    found = cli_json("bands", GRID, "--load", 8, "--out", tmp_path)
    assert found["labels"] == ["Γ", "X", "M", "Γ"] and "unstable" in found["warnings"][0]
    np.testing.assert_array_equal(
        written(tmp_path, "bands.npz", "bands.png", "bands.csv")["omega"], found["omega"]
    )
    own = cli_json("bands", GRID, "--path", "g-x pi,-pi/2", "--points", 4, "--count", 8)
    np.testing.assert_allclose(
        own["eta"], [[0, 0], [np.pi / 2, 0], [np.pi, 0], [np.pi, -np.pi / 2]], atol=1e-15
    )


@pytest.mark.slow
def test_scan(tmp_path):
    found = cli_json(
        "scan",
        GRID,
        "--set",
        "angle_deg=60",
        "--grid",
        15,
        "--count",
        8,
        "--omega",
        0.2,
        "--out",
        tmp_path,
    )
    arrays = written(tmp_path, "scan.npz", "scan.png", "slowness.npz", "gaps.csv")
    eta = arrays["eta_axis"][[[1, 4], [12, 3], [7, 14], [14, 0]]]
    np.testing.assert_allclose(
        arrays["omega"][[1, 12, 7, 14], [4, 3, 14, 0]],
        lj.bands(lj.rhombic_grid(60), eta, 8),
        rtol=1e-10,
    )
    assert found["slowness"]["lattice"]


def test_sweep_marks_a_bad_point_and_goes_on(tmp_path):
    found = cli_json(
        "sweep", GRID, "--vary", "kappa=-0.4:0.4:3", "--vary", "P2=-1:0:2", "--out", tmp_path
    )
    assert found["kind"] == [["invalid"] * 2, ["macro"] * 2, ["micro", "micro"]]
    assert found["critical"][1] == pytest.approx([5.434131505847, 5.68783223865])
    assert "kappa is -0.4" in found["errors"][0]["reason"]
    assert written(tmp_path, "sweep.npz", "sweep.png", "sweep.csv")["kind"].shape == (3, 2)
    assert cli_json("sweep", GRID, "--vary", "kappa=0:0.4:3", "--out", tmp_path)["kind"] == [
        "macro",
        "micro",
        "micro",
    ]


def test_domain_of_the_grid(tmp_path):
    found = cli_json("domain", GRID, "--set", "kappa=0.2", "--rays", 8, "--out", tmp_path)
    assert found["names"] == ["p1", "p2"]
    assert found["kind"] == ["none"] * 3 + ["macro", "macro", "micro", "macro", "macro"]
    assert found["first_bifurcation"][5] == pytest.approx([-(np.pi**2)] * 2)
    assert found["axial_strain"][5] == pytest.approx(np.pi**2 / 10**2)  # p / slenderness²
    assert any("5 of 8 load directions, the axial strain" in note for note in found["warnings"])
    assert found["ellipticity"][4] == pytest.approx([-15.01303830958, 0]) and found["ellipticity"][
        0
    ] == [None, None]
    written(tmp_path, "domain.npz", "domain.png", "domain.csv")


def test_domain_in_stress_space():
    found = cli_json("domain", ideal_example("reentrant"), "--rays", 8)
    assert found["names"] == ["stress_xx", "stress_yy"]
    assert found["first_bifurcation"][6] == pytest.approx([0, -200 * 4.228586395])


@pytest.mark.slow
@pytest.mark.newest
def test_response_with_a_midpoint_source_and_an_animation(tmp_path):
    options = (
        "--source",
        "force",
        "--at",
        "rod:1",
        "--omega",
        0.05,
        "--fraction",
        0.3,
        "--window",
        41,
        "--animate",
    )
    found = cli_json("response", lj.example_path("honeycomb"), *options, "--out", tmp_path)
    assert found["load"] == pytest.approx(0.3 * np.arccos(-1 / 3) ** 2) and found["error"] < 1e-6
    assert written(tmp_path, "response.npz", "response.png", "response.gif")["lattice"].shape == (
        41,
        41,
        3,
        3,
    )


def test_response_of_a_patch_past_the_limit(tmp_path):
    found = cli_json(
        "response",
        GRID,
        "--source",
        "quadrupole",
        "--fraction",
        1.02,
        "--patch",
        "--window",
        21,
        "--out",
        tmp_path,
    )
    assert (
        found["difference"] is None
        and np.isfinite(written(tmp_path, "response.npz", "response.png")["lattice"]).all()
    )


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["response", "--fraction", 1.01], "--patch"),
        (["response", "--source", "force"], "resultant"),
        (["response", "--at", "rod:9"], "no such rod"),
        (["homogenize", "--load", "nan"], "load must be finite"),
        (["stability", "--grid", 0], "grid must be"),
        (["bands", "--path", "G K"], "no point 'K'"),
        (["bands", "--points", 10**11], "memory"),
        (["scan", "--grid", 10**6], "memory"),
        (["scan", "--resume"], "--out"),
        (["sweep", "--vary", "kappa=0:1"], "NAME=LOW:HIGH:COUNT"),
        (["sweep", "--vary", "kappa=-2:-1:3"], "no point of the sweep is valid"),
        (["domain", "--x", "kappa", "--y", "p1"], "kappa"),
        (["domain", "--x", "slenderness_1", "--y", "p1"], "slenderness_1"),
    ],
)
def test_bad_options(arguments, words):
    result = cli(arguments[0], GRID, *arguments[1:])
    assert result.exit_code == 2 and words in result.stderr, result.stderr


def test_a_solver_that_fails_exits_1(tmp_path):
    (path := tmp_path / "layers.toml").write_text(
        "basis = [[1, 0], [0, 1]]\nnodes = { A = [0, 0] }\n"
        "sections.s = { axial = 1, bending = 0.01 }\n"
        'rods = [{ from = "A", to = "A", cell = [1, 0], section = "s", preload = -0.01 }]\n'
        'springs = [{ from = "A", to = "A", cell = [0, 1], stiffness = 1 }]\n'
    )
    result = cli("stability", path)
    assert result.exit_code == 1 and "did not converge" in result.stderr


def test_frequencies_are_labelled_and_can_be_in_hertz(tmp_path):
    file = ideal_example("resonator")

    def table(*options):
        text = cli("bands", file, "--out", tmp_path, *options).stdout
        header, *rows = (tmp_path / "bands.csv").read_text().splitlines()
        return text, header, np.loadtxt(rows, delimiter=",")[:, 3:]

    angular, hertz = table(), table("--hertz")
    assert (
        "Angular" in angular[0] and "rad/s" in angular[1] and "Hz" in hertz[0] and "Hz" in hertz[1]
    )
    np.testing.assert_allclose(2 * np.pi * hertz[2], angular[2])
    found = cli_json("bands", file, "--hertz")
    np.testing.assert_allclose([found["omega"], found["hertz"]], [angular[2], hertz[2]])
    found = cli_json("scan", file, "--grid", 15, "--hertz")
    np.testing.assert_allclose(found["hertz"]["greatest"], np.divide(found["greatest"], 2 * np.pi))
