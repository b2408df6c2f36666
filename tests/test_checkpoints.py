"""A checkpoint serves its own problem only, and files are written whole or not at all."""

import csv
import dataclasses
import errno
import io
import json
import shutil
import tomllib
from pathlib import Path

import numpy as np
import optax
import pytest
import released
from ideal import ideal_example
from support import quietly

import lattice_jax as lj
from lattice_jax.batch import survey
from lattice_jax.design.problem import Problem
from lattice_jax.files.output import as_table, as_text, write_files
from lattice_jax.model.lattice import on_host


def design(folder, goal, resume, **options):
    def build(x):
        return lj.triangular(x["slenderness"])

    with lj.Checkpoint(folder, resume) as journal:
        start, bounds = {"slenderness": 10.0}, {"slenderness": (6, 20)}
        options = {"starts": 2, "steps": 3, "journal": journal} | options
        return lj.optimize(build, start, bounds, [goal], **options)


def interrupt_at(stage, count):
    calls = iter(range(1, 10**6))

    def progress(now, *_):
        if now == stage and next(calls) == count:
            raise KeyboardInterrupt

    return progress


def interrupt(*_):
    raise KeyboardInterrupt


@pytest.mark.parametrize(
    ("goal", "other"),
    [
        (lj.maximize("young_x"), lj.minimize("young_x")),
        (lj.require("young_x", min=1.2), lj.require("young_x", max=1.2)),
        (lj.require("young_x", min=1.2), lj.require("young_x", min=1.2001)),
        (lj.maximize("young_x"), lj.maximize("young_y")),
        (lj.maximize(lambda cell, _: cell.bending[0]), lj.maximize(lambda _, x: x["slenderness"])),
    ],
    ids=["sense", "side", "bound", "quantity", "function"],
)
def test_a_design_is_not_resumed_for_another_goal(tmp_path, goal, other):
    first = design(tmp_path, goal, False, rounds=1)
    with pytest.raises(lj.InputError, match="another problem: it differs in the goals"):
        design(tmp_path, other, True, rounds=1)
    assert design(tmp_path, goal, True, rounds=1).parameters == first.parameters


@pytest.mark.parametrize("optimizer", [None, optax.sgd(0.1)], ids=["adam", "another"])
def test_a_design_goes_on_from_each_start_s_best_point(tmp_path, optimizer):
    goal, options = lj.maximize("young_x"), {"steps": 8, "starts": 3}
    first = design(tmp_path, goal, False, progress=interrupt_at("optax", 5), **options).history
    found = design(tmp_path, goal, True, optimizer=optimizer, **options)
    history, count = found.history, len(first.step)
    for old, new in zip(first[:6], history, strict=False):
        np.testing.assert_array_equal(new[:count], old)
    for start in range(3):
        own = np.flatnonzero(first.start == start)
        assert (
            history.parameters[count + start]
            == first.parameters[own[first.objective[own].argmin()]]
        )
    assert (history.stage == "optax").sum() == 8 * 3 and not found.interrupted
    assert found.parameters == pytest.approx({"slenderness": 6.0})


def test_a_finished_search_is_not_repeated_nor_lost_by_another_ctrl_c(tmp_path, monkeypatch):
    goal = lj.maximize("young_x")
    first = design(tmp_path, goal, False)
    again = design(tmp_path, goal, True, progress=pytest.fail)
    assert again.parameters == first.parameters
    np.testing.assert_array_equal(again.history.parameters, first.history.parameters)
    monkeypatch.setattr(Problem, "start_compiling", interrupt)
    stopped = design(tmp_path, goal, True)
    assert stopped.interrupted and stopped.parameters == first.parameters


def test_a_front_goes_on_at_the_bound_that_it_had_reached(tmp_path):
    with lj.Checkpoint(tmp_path) as journal:
        stop = interrupt_at("screen", 2)
        first = quietly(released.front, released.LATEST, journal, progress=stop)
    stages = []
    with lj.Checkpoint(tmp_path, resume=True) as journal:
        found = quietly(
            released.front, released.LATEST, journal, progress=lambda x, *_: stages.append(x)
        )
    assert found[0] == first[0] and stages.count("screen") == 1
    np.testing.assert_allclose(found, quietly(released.front, released.LATEST, None), rtol=1e-9)


def test_a_sweep_is_known_by_all_its_lattices(tmp_path):
    def sweep(power):
        with lj.Checkpoint(tmp_path, True) as journal:
            lj.sweep(lambda x: lj.triangular(20 * x["x"] ** power), {"x": [1, 2]}, journal=journal)
        return journal.replayed

    assert [quietly(sweep, 1), quietly(sweep, 1)] == [0, 1]
    with pytest.raises(lj.InputError, match="differs in the cell's bending"):
        sweep(2)


def test_a_sweep_goes_on_in_steps_of_another_size(tmp_path, monkeypatch):
    """So it does on another device."""
    with pytest.raises(KeyboardInterrupt), lj.Checkpoint(tmp_path) as journal:
        released.sweep(released.LATEST, journal, progress=interrupt)
    monkeypatch.setattr(survey.survey, "__defaults__", (5,))
    done = []

    def progress(count, _):
        done.append(count)

    with lj.Checkpoint(tmp_path, resume=True) as journal:
        found = quietly(released.sweep, released.LATEST, journal, progress=progress)
    assert done == [64, 69, 70]
    np.testing.assert_array_equal(found, quietly(released.sweep, released.LATEST, None))


def test_the_problem_is_stored_as_data_and_recognised_within_rounding(tmp_path):
    def scan(lattice, grid=13):
        with lj.Checkpoint(tmp_path, True) as journal:
            lj.scan(lattice, grid, "buckling", journal=journal)
        return journal.replayed

    cell = on_host(lj.triangular())
    assert [scan(cell), scan(cell.replace(preload=cell.preload * (1 + 1e-13)))] == [0, 1]
    record = json.loads((tmp_path / "problem.json").read_text())
    assert record["format"] == 2 and record["problem"]["cell's axial"] == [1, 1, 1]
    with pytest.raises(lj.InputError, match="differs in the cell's preload"):
        scan(cell.replace(preload=cell.preload * [1, 1, 1 + 1e-6]))
    with pytest.raises(lj.InputError, match="differs in the cell's shear"):
        scan(cell.replace(shear=1.0))
    with pytest.raises(lj.InputError, match="differs in the grid"):
        scan(cell, 14)
    (tmp_path / "problem.json").write_text(json.dumps(record | {"format": 3}))
    with pytest.raises(lj.InputError, match="has format 3"):
        scan(cell)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("release", [released.FIRST, released.LATEST], ids=lambda x: x.name)
def test_nor_is_a_released_checkpoint_taken_for_another_problem(release, tmp_path):
    folder = shutil.copytree(release, tmp_path / "old")
    cell, goals = (
        lj.open_cell(folder / "grid.toml"),
        lj.design_problem(lj.open_cell(folder / "grid.toml")).goals,
    )
    other_runs = [
        ("design", lambda x: released.design(folder, x, [goals[0], lj.minimize("critical")])),
        ("sweep", lambda x: released.sweep(folder, x, lambda p: cell.build({"kappa": 0.03}))),
        ("scan", lambda x: lj.scan(cell.at({"p2": -0.501}).lattice, 6, "buckling", journal=x)),
        ("scan", lambda x: released.sweep(folder, x)),
    ]
    for name, run in other_runs:
        with (
            pytest.raises(lj.InputError, match="another problem"),
            lj.Checkpoint(folder / name, True) as journal,
        ):
            run(journal)
        assert contents(folder / name) == contents(release / name)


@pytest.mark.newest
def test_a_released_sweep_keeps_its_items_and_goes_on_in_format_2(tmp_path, monkeypatch):
    folder = shutil.copytree(released.LATEST / "sweep", tmp_path / "sweep")
    counts, analyse = [], survey._analyse
    monkeypatch.setattr(survey, "_analyse", lambda x, *y: counts.append(len(x)) or analyse(x, *y))
    found = []
    for _ in range(2):
        with lj.Checkpoint(folder, True) as journal:
            found.append(quietly(released.sweep, released.LATEST, journal))
    assert counts == [3, 6, 3] and json.loads((folder / "problem.json").read_text())["format"] == 2
    with np.load(released.LATEST / "sweep" / "steps-00000000.npz") as old:
        np.testing.assert_array_equal(found[0][:64], old["0_0"][:, 0])
    np.testing.assert_array_equal(*found)


def test_a_released_design_goes_on_from_its_best_point(tmp_path):
    folder = shutil.copytree(released.LATEST / "design", tmp_path / "design")
    problem = lj.design_problem(lj.open_cell(released.LATEST / "grid.toml"))
    options = {"starts": 2, "steps": 8}
    with lj.Checkpoint(folder, True) as journal:
        history = quietly(lj.optimize, *problem, journal=journal, **options).history
    # Today's search from the given start takes the six steps that are stored.
    fresh = quietly(lj.optimize, *problem, **options).history
    merits = (fresh.objective + 10 * fresh.violation)[fresh.step < 6]
    first = history.parameters[history.start == 0][0]
    np.testing.assert_allclose(first, fresh.parameters[merits.argmin()], atol=1e-9)


def test_starting_afresh_moves_only_the_checkpoint_and_deletes_nothing(tmp_path):
    folder = tmp_path / "work"
    folder.mkdir()
    (folder / "notes.txt").write_text("mine")
    for grid in (13, 13, 13):
        with lj.Checkpoint(folder) as journal:
            quietly(lj.scan, lj.triangular(), grid, "buckling", journal=journal)
    for name in ("work.previous", "work.previous.2"):
        assert contents(tmp_path / name).keys() == {"problem.json", "steps-00000000.npz"}
    assert (folder / "notes.txt").read_text() == "mine"
    (tmp_path / "problem.json").write_text('{"preset": "kagome"}')
    with pytest.raises(lj.InputError, match="is not a checkpoint's"):
        lj.scan(lj.triangular(), 13, "buckling", journal=lj.Checkpoint(tmp_path))
    assert (tmp_path / "problem.json").read_text() == '{"preset": "kagome"}'


def test_a_sweep_of_deforming_cells_resumes_but_for_another_stress(tmp_path):
    cell = lj.open_cell(ideal_example("leaning"))

    def sweep(**factors):
        def build(values):
            lattice = cell.build(values)
            changed = {name: x * getattr(lattice, name) for name, x in factors.items()}
            return dataclasses.replace(lattice, **changed)

        with lj.Checkpoint(tmp_path, True) as journal:
            lj.sweep(build, {"lean": [0.05, 0.6]}, journal=journal)
        return journal.replayed

    assert [quietly(sweep), quietly(sweep, preload=1 + 1e-15)] == [0, 1]
    with pytest.raises(lj.InputError, match="another problem"):
        sweep(stress=2.0)


@pytest.mark.parametrize("is_released", [True, False])
def test_damage_to_any_byte_is_named_or_harmless(is_released, tmp_path):
    folder = tmp_path / "scan"
    if is_released:
        shutil.copytree(released.FIRST / "scan", folder)
    with lj.Checkpoint(folder, True) as journal:
        expected = released.scan(released.FIRST, journal)
    whole = (path := folder / "steps-00000000.npz").read_bytes()
    refused = 0
    for place in range(0, len(whole), 3):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0x61]) + whole[place + 1 :])
        try:
            found = released.scan(released.FIRST, lj.Checkpoint(folder, True))
        except lj.InputError as error:
            refused += "damaged" in str(error)
        else:
            np.testing.assert_array_equal(found, expected)
    assert refused > 100


@pytest.mark.parametrize("failing", [{2}, {2, 3}], ids=["undone", "not undone"])
def test_a_failed_rename_is_undone_or_told(tmp_path, monkeypatch, failing):
    write_files(tmp_path, dict.fromkeys("ab", as_text("old")))
    replace, calls = Path.replace, iter(range(1, 9))

    def unreliable(path, target):
        if next(calls) in failing:
            raise OSError(errno.EIO, "Input/output error")
        return replace(path, target)

    monkeypatch.setattr(Path, "replace", unreliable)
    with pytest.raises(
        lj.InputError, match="unchanged" if failing == {2} else "a now holds the new"
    ):
        write_files(tmp_path, dict.fromkeys("ab", as_text("new")))
    held = [path.read_text() for path in sorted(tmp_path.iterdir())]
    assert held == (["old", "old"] if failing == {2} else ["old", "new", "old"])


@pytest.mark.parametrize("name", ["a;=2+2", "=1", "a\t@x", 'a;"-1', "a; +b", "a,=1"])
def test_no_separator_makes_a_formula_of_a_name(name):
    as_table([name, "x"], [[name, 1.0]])(file := io.BytesIO())
    for separator in ",;\t":
        lines = file.getvalue().decode().replace('"', "").splitlines()
        cells = [cell for row in csv.reader(lines, delimiter=separator) for cell in row]
        assert not any(cell.lstrip().startswith(tuple("=+-@")) for cell in cells)


def test_a_file_that_ends_in_a_dotted_key_is_written_back(tmp_path):
    (path := tmp_path / "cell.toml").write_text('preset = "honeycomb"\nparameters.p = -2')
    written = tomllib.loads(lj.open_cell(path).at({"slenderness": 9}).to_toml())
    assert written["format"] == 1 and written["parameters"]["p"] == -2
