"""The tested specimen as a solid, as an outline and as a job."""

import shutil
import tomllib

import numpy as np
import pytest
import trimesh
from calculix import curve_of
from ideal import ideal_example
from support import cli_json, portal, quietly, written

import lattice_jax as lj

pytestmark = pytest.mark.newest
UPRIGHT = {"t_post": 0.8, "t_floor": 0.4, "slope_deg": 0.0}


def closed(path):
    mesh = trimesh.load_mesh(path)
    assert mesh.is_volume
    return mesh


def test_side_walls_are_whole_and_plates_lie_on_the_platens_only(tmp_path):
    pressed = {"stress": -np.eye(2), "deform": True}
    cell = portal({"size": [30, 20]}, parameters=UPRIGHT, load=pressed)
    found = cli_json("export", written(cell, tmp_path), "--to", tmp_path / "a.stl", "--plates", 2)
    mesh, area = closed(found["path"]), 4 * 0.8 * 20 + 2 * 3 * 9.2 * 0.4 + 2 * 2 * 30.8
    assert mesh.bounds == pytest.approx(np.array([[-0.4, 0.5, 0], [30.4, 24.5, 10]]), abs=1e-4)
    assert mesh.volume == pytest.approx(10 * area, rel=1e-4)
    assert found["pieces"] == 1 and not found["warnings"]


def test_walls_stubs_and_flaws(tmp_path):
    box = {"size": [20, 20], "origin": [5, 2.5]}
    with pytest.warns(lj.LatticeWarning, match="bond the part"):
        bare = lj.export(portal(box, parameters=UPRIGHT), tmp_path / "a.svg")
    assert bare.area == pytest.approx(2 * 0.8 * 20 + 2 * 9.2 * 0.4, rel=1e-4)
    cell = portal(box | {"walls": "floor", "flaws": {"size": 0.1}}, parameters=UPRIGHT)
    with pytest.warns(lj.LatticeWarning, match="none of the specimen's flaws"):
        walled = lj.export(cell, tmp_path / "a.svg", plates=1)
    more = 2 * 0.4 * 20 + 4 * 4.4 * 0.4 + 2 * 20.4
    assert walled.area == pytest.approx(bare.area + more, rel=1e-4)


def test_a_rod_meets_the_platen_with_its_whole_section(tmp_path):
    rods = [{"from": "A", "to": "A", "cell": x, "section": "post"} for x in ([0, 1], [1, 0])]
    cell = portal({"size": [12, 4], "origin": [-6, -2]}, basis=[[10, 10], [-10, 10]], rods=rods)
    # Two strips cross at a right angle.
    area = 2 * 0.8 * 4 * 2**0.5 - 0.8**2
    assert quietly(lj.export, cell, tmp_path / "a.dxf").area == pytest.approx(area, rel=1e-4)


def test_a_skew_space_cell_gives_an_open_box(tmp_path):
    table = tomllib.loads(ideal_example("octet").read_text(encoding="utf-8"))
    side = 2 * abs(lj.open_cell(table).lattice.basis).max().item()
    table["specimen"] = {"size": [side] * 3, "strain": 0.01}
    part = lj.export(lj.open_cell(table).at({"r": 0.02}), tmp_path / "a.3mf", plates=0.1)
    assert part.size == pytest.approx([side + 0.04, side + 0.04, side + 0.2], abs=4e-3)
    # The cube has 36 struts, of which 8 lie in the platens' faces.
    struts = closed(part.path).volume - 0.2 * part.size[0] * part.size[1]
    assert 0.85 < struts / (28 * np.pi * 0.02**2 * side / 2**0.5) < 1 and part.pieces == 1


def test_a_periodic_block_is_its_cells_and_has_no_job(tmp_path):
    table = tomllib.loads(portal().to_toml()) | {"specimen": {"cells": [2, 3], "strain": 0.01}}
    cell = lj.open_cell(table)
    own, block = (quietly(lj.export, cell, tmp_path / "a.svg", n) for n in (None, (2, 3)))
    assert own.area == block.area
    with pytest.raises(lj.InputError, match="periodic block cannot be written as a job"):
        lj.export(cell, tmp_path / "a.inp")


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("ccx"), reason="CalculiX is not installed")
@pytest.mark.parametrize("flaws", [{}, {"size": 0.05, "move": 0.1}], ids=["perfect", "flawed"])
def test_calculix_finds_the_same_peak(tmp_path, flaws):
    cell = portal({"flaws": flaws, "size": [10, 10], "origin": [0, 5], "strain": 0.02}).at(UPRIGHT)
    ours = lj.compress(cell.lattice, cell.specimen(seed=3))
    job = quietly(lj.export, cell, tmp_path / "job.inp", elements=4, seed=3).path
    strain, stress = curve_of(job, cell.specimen())
    assert strain[-1] == pytest.approx(0.02) and ours.peak.strain < 0.018
    assert stress[4] / strain[4] == pytest.approx(ours.stress[5] / ours.strain[5], rel=0.01)
    assert stress.max() == pytest.approx(ours.peak.stress, rel=0.05)


def test_the_model_of_a_specimen_deforms_though_its_cell_is_frozen(tmp_path):
    frozen = {"stress": -np.eye(2), "deform": False}
    path = written(portal({"size": [30, 20]}, load=frozen), tmp_path)
    assert cli_json("export", path, "--to", tmp_path / "a.svg")["model"]["deform"]
    assert not cli_json("export", path, "--cells", 1, "--to", tmp_path / "b.svg")["model"]["deform"]
