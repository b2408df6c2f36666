"""Several devices and processes, checkpoints, and the compilation cache."""

import errno
import json
import os
import signal
import time

import numpy as np
import pytest
from support import cli, finished, free_address, process

import lattice_jax as lj
from lattice_jax.files import checkpoint

GRID = lj.example_path("grid")
TRIANGULAR = lj.example_path("triangular")


def devices(count):
    return os.environ | {"JAX_NUM_CPU_DEVICES": str(count)}


@pytest.fixture
def design_file(tmp_path):
    """A problem that is quick to compile."""
    (path := tmp_path / "problem.toml").write_text(
        TRIANGULAR.read_text()
        + '[design]\nmaximize = "slenderness"\nvary = { slenderness = [2, 40] }\n'
        "require = { young_x = { min = 1.2 } }\n"
    )
    return path


def on_three_devices(job):
    return finished(process(*job, env=devices(3)))[0]


def on_two_processes(job):
    address = free_address()
    children = [
        process(*job, "--coordinator", address, "--processes", 2, "--process-id", n)
        for n in range(2)
    ]
    try:
        first, second = (finished(child)[0] for child in children)
    finally:
        for child in children:
            child.kill()
    assert second == ""
    return first


@pytest.mark.parametrize(
    "shared", [on_three_devices, pytest.param(on_two_processes, marks=pytest.mark.newest)]
)
@pytest.mark.slow
def test_shared_work_gives_the_results_of_one_device(shared, design_file, tmp_path):
    """Neither 91 wave vectors, nor 7 points, nor 5 starts divide evenly."""
    jobs = [
        ("scan", TRIANGULAR, "--quantity", "buckling", "--grid", 13, "--out", tmp_path / "scan"),
        ("sweep", TRIANGULAR, "--vary", "slenderness=5:30:7"),
        ("design", design_file, "--starts", 5, "--steps", 10),
    ]
    scan, sweep, design = (json.loads(shared((*job, "--json"))) for job in jobs)
    expected = lj.scan(lj.triangular(), 13, "buckling").values
    np.testing.assert_allclose(
        np.load(tmp_path / "scan" / "scan.npz")["multiplier"], expected, rtol=1e-12
    )
    alone = [json.loads(cli(*job, "--json").stdout) for job in jobs[1:]]
    np.testing.assert_allclose(sweep["critical"], alone[0]["critical"], rtol=1e-12)
    assert design["met"] and design["parameters"] == pytest.approx(alone[1]["parameters"], rel=1e-9)
    assert scan["least"] == pytest.approx(expected.min())


def killed(job, folder, number=signal.SIGKILL):
    child = process(*job, "--out", folder)
    deadline = time.monotonic() + 300
    while (
        not list(folder.glob("checkpoint/steps-*"))
        and child.poll() is None
        and time.monotonic() < deadline
    ):
        time.sleep(0.02)
    child.send_signal(number)
    return child, child.communicate(timeout=300)[0]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["scan", "sweep", "history"])
def test_resume_after_kill(name, design_file, tmp_path):
    job = {
        "scan": ("scan", TRIANGULAR, "--quantity", "buckling", "--grid", 1500),
        "sweep": ("sweep", TRIANGULAR, "--vary", "slenderness=5:30:400"),
        "history": ("design", design_file, "--steps", 300, "--starts", 5),
    }[name]
    folder = tmp_path / "killed"
    assert (
        killed(job, folder)[0].returncode == -signal.SIGKILL
        and not (folder / "result.json").exists()
    )
    refused = cli(*job, "--out", folder, "--resume", "--set", "p=-2")
    assert refused.exit_code == 2 and "another problem" in refused.stderr
    assert "steps came from the checkpoint" in cli(*job, "--out", folder, "--resume").stderr
    assert cli(*job, "--out", tmp_path / "whole").exit_code == 0
    if name == "history":  # A design goes on by another way, to the same answer.
        found = [lj.open_cell(x / "design.toml").parameters for x in (folder, tmp_path / "whole")]
        assert found[0] == pytest.approx(found[1], rel=1e-7)
        return
    with (
        np.load(folder / f"{name}.npz") as resumed,
        np.load(tmp_path / "whole" / f"{name}.npz") as whole,
    ):
        for key in whole:
            np.testing.assert_array_equal(resumed[key], whole[key])
    assert not list(folder.glob("checkpoint/steps-*"))


def test_ctrl_c_writes_the_best_design_so_far(design_file, tmp_path):
    child, output = killed(
        ("design", design_file, "--steps", 10**6, "--starts", 5, "--json"), tmp_path, signal.SIGINT
    )
    result = json.loads(output)
    assert result["interrupted"] and child.returncode == (0 if result["met"] else 3)
    assert lj.open_cell(tmp_path / "design.toml").parameters == result["parameters"]


def test_damaged_and_abandoned_checkpoints(tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint, "_SECONDS_BETWEEN_WRITES", 0)
    with lj.Checkpoint(tmp_path / "c") as journal:
        lj.scan(lj.triangular(), 13, "buckling", journal=journal)
    (tmp_path / "c" / "steps-00000000.npz").write_bytes(b"PK")
    with pytest.raises(lj.InputError, match="damaged"):
        lj.scan(lj.triangular(), 13, "buckling", journal=lj.Checkpoint(tmp_path / "c", resume=True))
    with pytest.warns(lj.LatticeWarning, match="moved to"):
        lj.scan(lj.triangular(), 13, "buckling", journal=lj.Checkpoint(tmp_path / "c"))
    assert (tmp_path / "c.previous" / "steps-00000000.npz").read_bytes() == b"PK"


def test_a_full_disk_damages_nothing(tmp_path, monkeypatch):
    assert cli("show", GRID, "--out", tmp_path).exit_code == 0
    before, room = (
        {path: path.read_bytes() for path in tmp_path.iterdir()},
        iter([True, True, False]),
    )

    def fsync(_):
        if not next(room):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", fsync)
    result = cli("show", GRID, "--set", "angle_deg=50", "--out", tmp_path)
    assert result.exit_code == 2 and "No space left" in result.stderr
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_an_unwritable_folder_is_refused_before_the_work(tmp_path):
    (tmp_path / "file").touch()
    result = cli("scan", GRID, "--out", tmp_path / "file" / "out")
    assert (
        result.exit_code == 2 and "cannot write" in result.stderr and "scan:" not in result.stderr
    )


def test_a_missing_gpu_is_named():
    errors = finished(
        process("show", GRID, "--device", "gpu", env=os.environ | {"CUDA_VISIBLE_DEVICES": ""}), 2
    )[1]
    assert "no such device" in errors and "Traceback" not in errors


def test_changing_a_number_adds_nothing_to_the_cache(tmp_path):
    env = os.environ | {"LATTICE_JAX_CACHE_DIR": str(tmp_path)}
    finished(process("homogenize", GRID, "--no-cache", env=env))
    assert not list(tmp_path.iterdir())
    finished(process("homogenize", GRID, env=env))
    entries = set(tmp_path.glob("programs/*"))
    errors = finished(
        process(
            "homogenize", GRID, "--set", "kappa=0.3", "--set", "angle_deg=70", "--load", 2, env=env
        )
    )[1]
    assert entries and set(tmp_path.glob("programs/*")) == entries and errors == ""
