"""No command replaces a user's file, loses a result to a figure, or works on what is too large."""

import json
import tomllib
from unittest import mock

import pytest
from ideal import ideal_example
from support import ROOT, cli, portal, quietly, written
from typer.testing import CliRunner

import lattice_jax as lj
from lattice_jax.batch import survey
from lattice_jax.cli.main import app
from lattice_jax.design.problem import Problem
from lattice_jax.files.destination import Destination
from lattice_jax.files.output import as_text

GRID, CRUSHED = lj.example_path("grid"), ideal_example("crushed")
DESIGN = lj.example_path("band_inclination")
DRAWING = """<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 10 10">
<path d="M0 0H10V10H0Z M0 0L10 10" fill="none" stroke="black" stroke-width="0.1"/></svg>"""


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def assert_refused(folder, name, why, *words):
    before, result = contents(folder), cli(*words)
    assert result.exit_code == 2 and f"{name} {why}" in result.stderr and "--force" in result.stderr
    assert contents(folder) == before


@pytest.mark.parametrize(
    ("words", "analysis", "name"),
    [
        (["show", GRID], "plot", "cell.svg"),
        (["homogenize", GRID], "homogenize", "tensor.csv"),
        (["stability", GRID, "--modes", 2], "stability", "modes.png"),
        (["curve", CRUSHED], "load_curve", "curve.gif"),
        (["compress", CRUSHED], "plot", "end.vtk"),
        (["sensitivity", GRID], "sensitivity", "result.json"),
        (["design", DESIGN], "optimize", "design.toml"),
        (["design", DESIGN, "--front", "young_x=0:1:10"], "front", "design_07.toml"),
        (["domain", GRID], "stability_domain", "domain.npz"),
        (["bands", GRID], "bands", "bands.csv"),
        (["scan", GRID], "scan", "gaps.csv"),
        (["response", GRID], "stability", "response.svg"),
        (["sweep", GRID, "--vary", "kappa=0:1:2"], "sweep", "sweep.csv"),
        (["scatter", GRID], "scatter", "scatter.png"),
        (["export", CRUSHED, "--to", "unused.stl"], "export", "preview.png"),
        (["import", "unread.svg"], "import_drawing", "cell.toml"),
        (["example", "grid"], "plot", "grid.toml"),
    ],
    ids=lambda value: value if isinstance(value, str) else value[0],
)
@pytest.mark.newest
def test_a_file_in_the_way_is_refused_before_the_work(words, analysis, name, tmp_path, monkeypatch):
    (tmp_path / name).write_text("mine")
    monkeypatch.setattr(lj, analysis, None)
    assert_refused(tmp_path, name, "was not written by", *words, "--out", tmp_path)


def test_a_command_replaces_its_own_files_until_they_are_edited(tmp_path):
    show = "show", GRID, "--out", tmp_path
    assert cli(*show).exit_code == 0
    first = contents(tmp_path)
    assert cli(*show, "--set", "angle_deg=50").exit_code == 0
    assert contents(tmp_path).keys() == first.keys() and contents(tmp_path) != first
    (tmp_path / "cell.svg").chmod(0o444)
    assert_refused(tmp_path, "cell.svg", "is read-only", *show)
    (tmp_path / "cell.svg").chmod(0o644)
    (tmp_path / "rods.csv").write_bytes(first["rods.csv"] + b"my own row\n")
    assert_refused(tmp_path, "rods.csv", "was not written by `show`, or has been edited", *show)
    assert cli(*show, "--force").exit_code == 0 == cli(*show).exit_code
    assert contents(tmp_path)["rods.csv"] == first["rods.csv"]


def test_commands_share_a_folder_and_keep_each_other_s_results(tmp_path):
    shown = cli("show", GRID, "--out", tmp_path, "--json").stdout
    for _ in range(2):
        homogenized = cli("homogenize", GRID, "--out", tmp_path, "--json").stdout
    results = {path.name: path.read_text() for path in tmp_path.glob("*.json")}
    assert results == {"result.show.json": shown, "result.json": homogenized}


def test_import_keeps_an_edited_cell_and_its_own_input(tmp_path):
    (drawing := tmp_path / "drawing.svg").write_text(DRAWING)
    options = "--thickness", 0.4, "--out", tmp_path
    assert cli("import", drawing, *options).exit_code == 0
    assert_refused(
        tmp_path, "import.svg", "is a file that this", "import", tmp_path / "import.svg", *options
    )
    with (tmp_path / "cell.toml").open("a") as file:
        file.write("\n[specimen]\nsize = [20, 20]\nstrain = 0.01\n")
    assert_refused(tmp_path, "cell.toml", "was not written by", "import", drawing, *options)


def test_export_replaces_only_its_own_part(tmp_path):
    cell, part = lj.open_cell(CRUSHED), tmp_path / "part.svg"
    part.write_text(DRAWING)
    assert_refused(tmp_path, "part.svg", "was not written by", "export", CRUSHED, "--to", part)
    with pytest.raises(lj.InputError, match="force=True"):
        lj.export(cell, part)
    quietly(lj.export, cell, part, force=True)
    assert cli("export", CRUSHED, "--to", part, "--plates", 1).exit_code == 0
    (tmp_path / "link.svg").symlink_to(part)
    with pytest.raises(lj.InputError, match="was not written by"):
        lj.export(cell, tmp_path / "link.svg")
    both = "--to", tmp_path / "preview.svg", "--out", tmp_path
    assert_refused(tmp_path, "preview.svg", "is a file that this", "export", CRUSHED, *both)


def test_a_file_that_is_edited_during_the_work_is_kept_and_so_is_the_result(tmp_path):
    destination = Destination(tmp_path, "design")
    destination.claim("design.toml")
    (tmp_path / "design.toml").write_text("mine")
    with pytest.warns(lj.LatticeWarning, match=r"the new one is .*design\.2\.toml"):
        destination.write({"design.toml": as_text("found")})
    assert [contents(tmp_path)[x] for x in ("design.toml", "design.2.toml")] == [b"mine", b"found"]


@pytest.mark.parametrize(("error", "code"), [(ValueError("no ink"), 0), (KeyboardInterrupt, 130)])
def test_the_results_are_written_before_any_figure(error, code, tmp_path, monkeypatch):
    cli("show", GRID, "--out", tmp_path)

    def draw(*_, **__):
        assert json.loads((tmp_path / "result.json").read_text())["parameters"]["kappa"] == 0.5
        raise error

    monkeypatch.setattr(lj.plot, "cell", draw)
    words = ["show", str(GRID), "--set", "kappa=0.5", "--out", str(tmp_path), "--json"]
    result = CliRunner().invoke(app, words, catch_exceptions=False)
    assert result.exit_code == code and result.stdout == (tmp_path / "result.json").read_text()
    assert json.loads(result.stdout)["warnings"][-1].endswith("cell.png" if code else "no ink")
    assert contents(tmp_path).keys() == {".lattice-jax", "result.json", "rods.csv", "cell.npz"}


def test_a_scan_is_written_before_its_gaps_are_sought(tmp_path, monkeypatch):
    monkeypatch.setattr(lj, "band_gaps", mock.Mock(side_effect=lj.ConvergenceError("no gaps")))
    assert cli("scan", GRID, "--grid", 8, "--out", tmp_path).exit_code == 1
    assert (tmp_path / "scan.npz").exists()


def test_a_cell_is_drawn_at_the_end_of_its_path_however_that_was_rounded():
    """The design of this cell once failed on its figure, at a load 2e-8 beyond the end."""
    lattice = quietly(lj.read_cell, ROOT / "tests" / "data" / "cells" / "ends_in_own_period.toml")
    load = quietly(lj.stability, lattice).critical.multiplier
    assert load == pytest.approx(2.31584, rel=1e-5)
    at_end, beyond = (lj.equilibrium(lattice, load * x).stretch for x in (1, 1 + 1e-7))
    assert abs(beyond - at_end).max() < 1e-7
    with pytest.raises(lj.InputError, match="past the end"):
        lj.equilibrium(lattice, load * (1 + 1e-5))


@pytest.mark.parametrize(
    "specimen", [{"cells": [100000, 100000]}, {"size": [1e6, 1e6]}], ids=["block", "box"]
)
@pytest.mark.parametrize(
    "words",
    [
        ["compress"],
        ["sweep", "--vary", "t_post=0:1:50"],
        ["scatter", "--size", 0.01],
        ["sensitivity"],
        ["design"],
    ],
    ids=lambda words: words[0],
)
def test_every_command_refuses_a_specimen_beyond_the_limit_at_once(
    words, specimen, tmp_path, monkeypatch
):
    table = tomllib.loads(CRUSHED.read_text(encoding="utf-8"))
    table["specimen"] = specimen | {"strain": 0.01}
    table["design"] = {"maximize": "critical", "vary": {"t_post": [0.5, 1]}}
    monkeypatch.setattr(survey, "map_rows", None)
    monkeypatch.setattr(Problem, "start_compiling", None)
    result = cli(words[0], written(lj.open_cell(table), tmp_path), *words[1:])
    assert result.exit_code == 2 and "rods; the limit is 100,000 in the plane" in result.stderr


def test_a_sweep_goes_on_if_only_some_specimens_are_too_large():
    cell = portal({"size": ["width", 20]}, parameters=portal().parameters | {"width": 10.0})
    with pytest.warns(lj.LatticeWarning, match="the limit is 100,000"):
        found = lj.sweep(cell.build, {"width": [1e7, 10]}, specimen=cell.specimen)
    assert (found.peak > 0).tolist() == [False, True]
