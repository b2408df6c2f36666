"""What was released keeps working: names, arguments, tuples, flags and stored files."""

import json
import shutil

import numpy as np
import pytest
import released
from released import FOLDER
from support import quietly

import lattice_jax as lj
from lattice_jax.design.study import design_grids
from lattice_jax.solvers.domains import checked_grid

SURFACE = json.loads((FOLDER / "surface.json").read_text(encoding="utf-8"))
ANSWERS = json.loads((FOLDER / "answers.json").read_text())
GRIDS = "grid", "verify_grid"  # None stands for the released number in the plane


def test_released_calls_still_bind():
    today = released.signatures()
    for name, old in SURFACE["signatures"].items():
        for (word, kind, default), now in zip(old, today[name][: len(old)], strict=True):
            assert now[:2] == [word, kind], (name, word)
            assert default in (None, now[2]) or (word in GRIDS and now[2] == "None"), (name, word)
        assert all(default for _, _, default in today[name][len(old) :]), name


def test_released_results_keep_their_fields_and_tuples_their_length():
    today = released.records()
    for name, old in SURFACE["records"].items():
        fields = today[name]["fields"]
        assert today[name]["tuple"] == old["tuple"], name
        assert (fields if old["tuple"] else fields[: len(old["fields"])]) == old["fields"], name


def test_released_flags_keep_their_defaults():
    today = released.flags()
    for command, old in SURFACE["flags"].items():
        old = {flag: "None" if flag == "--grid" else default for flag, default in old.items()}
        assert old.items() <= today[command].items(), command


def test_plane_cells_keep_their_default_grids():
    assert checked_grid(None, 2) == 64 and design_grids(lj.rhombic_grid(), None, None) == (24, 96)
    assert len(lj.scan(lj.rhombic_grid(), quantity="buckling").axis) == 64


def test_a_released_design_file_opens():
    lattice = quietly(lj.read_cell, FOLDER / "design.toml")
    assert lj.stability(lattice).critical.multiplier == pytest.approx(ANSWERS["critical"], rel=1e-9)


def stored(name, tmp_path):
    return lj.Checkpoint(shutil.copytree(FOLDER / name, tmp_path / name), resume=True)


@pytest.mark.parametrize("name", ["scan", "sweep", "design"])
def test_released_checkpoints_resume(name, tmp_path):
    with stored(name, tmp_path) as journal:
        found = quietly(getattr(released, name), journal)
    assert journal.replayed == {"scan": 1, "sweep": 1, "design": 6}[name]
    if name == "design":
        assert found.parameters == pytest.approx(ANSWERS[name], rel=1e-6)
    else:
        np.testing.assert_allclose(found, ANSWERS[name], rtol=1e-9)
