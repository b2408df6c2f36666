"""A checkpoint replays its own problem only, and files are written whole or not at all."""

import csv
import dataclasses
import errno
import io
import shutil
import tomllib
from pathlib import Path

import numpy as np
import optax
import pytest
import released
from support import quietly

import lattice_jax as lj
from lattice_jax.files.checkpoint import fingerprint
from lattice_jax.files.output import as_table, as_text, json_text, write_files
from lattice_jax.model.lattice import on_host
from lattice_jax.paths.loading import with_preloads_rounded


def design(folder, goal, resume, **options):
    def build(x):
        return lj.triangular(x["slenderness"])

    with lj.Checkpoint(folder, resume) as journal:
        start, bounds = {"slenderness": 10.0}, {"slenderness": (6, 20)}
        lj.optimize(build, start, bounds, [goal], starts=2, steps=3, journal=journal, **options)
    return journal.replayed


@pytest.mark.slow
@pytest.mark.parametrize(
    ("goal", "other"),
    [
        (lj.maximize("young_x"), lj.minimize("young_x")),
        (lj.require("young_x", min=1.2), lj.require("young_x", max=1.2)),
        (lj.require("band_normal_deg", 20), lj.require("band_inclination_deg", 20)),
        (lj.maximize(lambda cell, _: cell.bending[0]), lj.maximize(lambda _, x: x["slenderness"])),
    ],
    ids=["sense", "side", "angle", "function"],
)
def test_a_design_is_not_resumed_for_another_goal(tmp_path, goal, other):
    design(tmp_path, goal, False, rounds=1)
    with pytest.raises(lj.InputError, match="another problem"):
        design(tmp_path, other, True, rounds=1)
    assert design(tmp_path, goal, True, rounds=1) > 0


def test_a_design_is_not_resumed_by_another_optimizer(tmp_path):
    design(tmp_path, lj.maximize("young_x"), False)
    with pytest.raises(lj.InputError, match="other steps"):
        design(tmp_path, lj.maximize("young_x"), True, optimizer=optax.sgd(0.1))


def test_a_sweep_is_known_by_all_its_lattices(tmp_path):
    def sweep(power):
        with lj.Checkpoint(tmp_path, True) as journal:
            lj.sweep(lambda x: lj.triangular(20 * x["x"] ** power), {"x": [1, 2]}, journal=journal)
        return journal.replayed

    assert [quietly(sweep, 1), quietly(sweep, 1)] == [0, 1]
    with pytest.raises(lj.InputError, match="lattices differ"):
        sweep(2)


@pytest.mark.slow
def test_nor_is_a_released_checkpoint_replayed_for_another_problem(tmp_path):
    folder = shutil.copytree(released.FIRST, tmp_path / "old")
    goals = [lj.require("shear_modulus", max=0.1), lj.minimize("critical")]
    with pytest.raises(lj.InputError, match="goals differ"):
        released.design(folder, lj.Checkpoint(folder / "design", True), goals)
    cell = lj.open_cell(folder / "grid.toml")
    with pytest.raises(lj.InputError, match="lattices differ"):
        released.sweep(
            folder,
            lj.Checkpoint(folder / "sweep", True),
            lambda x: cell.build({"kappa": min(x["kappa"], 0.03)}),
        )


@pytest.mark.parametrize("stored_by", ["today", "compiled", "interpreted"])
def test_a_deforming_cell_is_recognised_however_its_preloads_were_rounded(stored_by, tmp_path):
    lattice = on_host(lj.read_cell(lj.example_path("reentrant")))
    with lj.Checkpoint(tmp_path) as journal:
        journal.begin(("scan", lattice))
        journal.step(lambda: (np.ones(1),))
    if stored_by != "today":  # Released digests include the preloads.
        old = fingerprint(("scan", with_preloads_rounded(lattice, stored_by == "interpreted")))
        (tmp_path / "problem.json").write_text(json_text({"problem": old}))
    journal = lj.Checkpoint(tmp_path, resume=True)
    journal.begin(("scan", dataclasses.replace(lattice, preload=lattice.preload * (1 + 1e-15))))
    assert journal.step(pytest.fail)[0] == 1
    with pytest.raises(lj.InputError, match="another problem"):
        journal.begin(("scan", on_host(lattice.replace(stress=2 * lattice.stress))))


def test_a_sweep_of_deforming_cells_resumes_but_for_another_stress(tmp_path):
    cell = lj.open_cell(lj.example_path("leaning"))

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


def test_damage_to_any_byte_is_named_or_harmless(tmp_path):
    folder = shutil.copytree(released.FIRST / "scan", tmp_path / "scan")
    path = folder / "steps-00000000.npz"
    whole, expected = path.read_bytes(), released.scan(released.FIRST, lj.Checkpoint(folder, True))
    refused = 0
    for place in range(0, len(whole), 2):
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
