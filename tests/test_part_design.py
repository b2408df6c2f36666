"""Designs whose goals are on the test of a specimen."""

import dataclasses
import json
import tomllib

import numpy as np
import pytest
from support import cli, cli_json, portal, quietly, written

import lattice_jax as lj
from lattice_jax.design import testing
from lattice_jax.design.part_goals import on_the_part, robustness_goals
from lattice_jax.design.trial import Audit

SIZES = {"t_post": [0.4, 1.2], "t_floor": [0.4, 1.2]}
FLAWS = {"flaws": {"size": 0.02, "move": 0.05}}
LIGHT = {"density": {"max": 1.7}}


def compress(cell, **changes):
    return quietly(lj.compress, cell.lattice, dataclasses.replace(cell.specimen(), **changes))


def designed(cell, **options):
    problem = lj.design_problem(cell)
    design = quietly(lj.optimize, *problem, **{"starts": 1, "rounds": 1} | options)
    return design, problem.cell_at(design.parameters)


@pytest.mark.slow
def test_the_strongest_part_beats_every_other_share_of_its_mass(tmp_path):
    cell = portal(design={"maximize": "peak", "vary": SIZES, "require": LIGHT})
    found = cli_json("design", written(cell, tmp_path), "--starts", 2, "--out", tmp_path)
    again = cli_json("compress", tmp_path / "design.toml")
    assert found["met"] and found["specimen"].keys() == again.keys() - {
        "format",
        "model",
        "warnings",
    }
    assert found["specimen"]["stress"] == pytest.approx(again["stress"], rel=1e-7)
    assert found["specimen_before"]["peak"]["stress"] == pytest.approx(compress(cell).peak.stress)
    floors = {post: (1.7 - post) * np.cos(np.radians(25)) for post in np.linspace(0.8, 1.2, 5)}
    others = [compress(cell.at({"t_post": x, "t_floor": y})) for x, y in floors.items()]
    assert again["peak"]["stress"] > 0.99 * max(test.peak.stress for test in others)
    assert len(found["specimen_flawed"]) == 2 and found["requirements"][-1]["met"]
    assert "after, peak" in (tmp_path / "specimen.svg").read_text()


@pytest.mark.slow
def test_a_curve_is_met_and_its_search_resumes(tmp_path, monkeypatch):
    target = compress(portal(FLAWS).at({"t_post": 0.95, "t_floor": 0.6}))
    curve = {"strain": target.strain[10::10], "stress": target.stress[10::10]}
    cell = portal(FLAWS, design={"vary": SIZES, "curve": curve})
    with lj.Checkpoint(tmp_path) as journal:
        design, found = designed(cell, journal=journal)
    error = abs(compress(found).stress[10::10] - curve["stress"]).max() / curve["stress"].max()
    assert design.met and error == pytest.approx(design.outcomes[0].value, abs=1e-6)
    assert error < 0.02 < abs(design.part.before.peak.stress / target.peak.stress - 1)
    monkeypatch.setattr(testing.Regime, "run", None)
    with lj.Checkpoint(tmp_path, resume=True) as journal:
        assert designed(cell, journal=journal)[0].parameters == design.parameters
    other = portal(FLAWS | {"slide": False}, design={"vary": SIZES, "curve": curve})
    with lj.Checkpoint(tmp_path, resume=True) as journal, pytest.raises(lj.InputError):
        designed(other, journal=journal)


@pytest.mark.slow
def test_a_band_forms_where_it_is_asked_for():
    problem = {"vary": {"slope_deg": [-30, 30]}, "require": {"localization_deg": 170}}
    design, found = designed(portal({"size": [30, 60], "strain": 0.03}, design=problem))
    assert design.met
    for flaws in (None, {"size": 0.01}):
        assert compress(found, flaws=flaws).localization.inclination_deg == pytest.approx(
            170, abs=3
        )


@pytest.mark.slow
def test_cases_and_a_front_in_free_form(tmp_path):
    sections = tomllib.loads(portal().to_toml())["sections"]
    sections["post"]["thickness"] = "t_post - etch"
    problem = {
        "minimize": "density",
        "free": {"size": [0.4, 1.2], "symmetry": "load"},
        "over": {"etch": [0.0, 0.05]},
    }
    parameters = portal().parameters | {"etch": 0.0}
    box = FLAWS | {"size": [20, 10], "origin": [-5, 4], "walls": "floor", "strain": 0.01}
    path = written(portal(box, design=problem, sections=sections, parameters=parameters), tmp_path)
    options = "--front", "energy=0.15:0.2:2", "--starts", 1, "--steps", 10, "--out", tmp_path
    points = cli_json("design", path, *options)["front"]
    for point in points:
        cell = lj.open_cell(tmp_path / point["file"])
        assert point["specimen"]["energy"] == pytest.approx(compress(cell).energy)
        assert 1 <= compress(cell.at({"etch": 0.05})).energy / point["bound"] < 1.02
        assert point["cases"][1]["specimen"]["energy"] < point["specimen"]["energy"]
    assert points[0]["objective"] < points[1]["objective"]
    assert (tmp_path / "specimen_2.png").exists()


@pytest.mark.slow
def test_a_goal_out_of_reach_names_what_is_in_its_way(tmp_path):
    problem = {"vary": SIZES, "require": LIGHT | {"peak": {"min": 80}}}
    path = written(portal(FLAWS, design=problem), tmp_path)
    result = cli("design", path, "--starts", 1, "--steps", 10, "--rounds", 1, "--json")
    found = json.loads(result.stdout)
    assert result.exit_code == 3 and found["specimen"]["peak"]["stress"] < 80
    assert "density" in json.dumps(found["restraints"]) and "peak" in json.dumps(
        found["restraints"]
    )


@pytest.mark.slow
def test_a_design_of_the_cell_says_where_its_part_falls_short():
    problem = {"vary": {"t_post": [0.4, 2.5]}, "require": {"young_y": {"min": 4000}}}
    design, found = designed(portal(design=problem), steps=5)
    assert design.met and design.part.after.peak.stress == compress(found).peak.stress
    assert any("does not gather in a narrow one" in note for note in design.notes)


@pytest.mark.slow
def test_a_result_that_rests_on_a_symmetry_is_not_met():
    """Upright posts that yield just as they buckle lose much of their load to any flaw."""

    def outcome(cell):
        lattice, specimen = cell.lattice, cell.specimen()
        (goal,) = robustness_goals(on_the_part([lj.maximize("peak")], lattice, specimen), specimen)
        return goal.check(Audit(lattice, {}, 8, testing.PartAudit(lattice, specimen, True)))

    thin = {"young": 2300.0, "depth": 10.0, "thickness": 0.1, "yield_stress": 0.15}
    tuned = portal({"strain": 2e-4}, sections={"post": thin, "floor": thin | {"thickness": 0.3}})
    assert outcome(portal()).met and not (missed := outcome(tuned.at({"slope_deg": 0}))).met
    assert 0.1 < missed.value < 0.5


def test_a_search_that_stalls_on_a_ridge_goes_on():
    cell = lj.open_cell(lj.example_path("strongest_part"))
    assert compress(cell.at({"t_post": 0.9, "t_floor": 0.05, "t_brace": 0.176})).stopped is None


@pytest.mark.parametrize(
    ("stress", "specimen", "over", "sizes"),
    [
        ([[-1, 0], [0, -1]], None, {}, 2),
        ([[0, 0], [0, -1]], None, {}, 3),
        ([[-1, 0], [0, -1]], {"size": [20, 20], "strain": 0.01}, {}, 3),
        ([[-1, "s"], ["s", -1]], None, {"s": [0.0, 0.3]}, 3),
        ([[0, "s"], ["s", -1]], None, {"s": [0.0, 0.3]}, 4),
    ],
)
def test_only_the_symmetries_of_the_loads_tie_rods(stress, specimen, over, sizes):
    table = tomllib.loads(lj.example_path("strongest_part").read_text(encoding="utf-8"))
    table["parameters"]["s"], table["load"], table["specimen"] = 0.0, {"stress": stress}, specimen

    def count(symmetry):
        free = {"size": [0.1, 1], "symmetry": symmetry}
        cell = lj.open_cell(table | {"design": {"maximize": "young_y", "free": free, "over": over}})
        return sum(bool(ends) for ends in quietly(lj.design_problem, cell).bounds.values())

    assert (count("keep"), count("load"), count("none")) == (2, sizes, 6)


@pytest.mark.parametrize(
    ("design", "words"),
    [
        ({"curve": {"strain": [0.01, 0.05], "stress": [1, 2]}}, "the strain 0.05"),
        ({"curve": {"strain": [0.01], "stress": [1, 2]}}, "design.curve"),
        ({"curve": {"strain": [0.01], "stress": [0]}}, "design.curve"),
        ({"curve": {"strain": [0.01], "stress": [1], "tolerance": -1}}, "tolerance"),
        ({"maximize": "localization_deg"}, "is a direction"),
        ({"require": {"peak": {"min": -1}}}, "cannot be negative"),
    ],
)
def test_refusals(design, words):
    with pytest.raises(lj.InputError, match=words):
        designed(portal(design={"vary": SIZES} | design))


def test_without_a_specimen_peak_is_refused_unless_it_is_a_parameter():
    table = tomllib.loads(portal(design={"vary": SIZES, "maximize": "peak"}).to_toml())
    del table["specimen"]
    with pytest.raises(lj.InputError, match=r"no \[specimen\] table"):
        lj.design_problem(lj.open_cell(table))
    table["parameters"]["peak"] = 1.0
    assert len(lj.design_problem(lj.open_cell(table)).goals) == 1
