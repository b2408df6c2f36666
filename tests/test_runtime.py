"""The cache, the compiler's flags and the joining of hosts, where they can go wrong."""

import os
import signal
import socket
import stat
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import pytest
from support import finished, free_address, process

import lattice_jax as lj
from lattice_jax.runtime import cache, hosts
from lattice_jax.runtime.quick_start import is_quick_start, quick_start
from lattice_jax.runtime.threads import in_threads

JOB = "homogenize", lj.example_path("triangular")


def run(**variables):
    return finished(process(*JOB, env=os.environ | {k: str(v) for k, v in variables.items()}))[1]


def test_the_cache_is_private_and_mends_itself(tmp_path):
    folder = tmp_path / "cache"
    run(LATTICE_JAX_CACHE_DIR=folder)
    assert stat.S_IMODE(folder.stat().st_mode) == 0o700
    entries = list((folder / "programs").iterdir())
    for entry in entries:
        data = entry.read_bytes()
        entry.write_bytes(data[:-500] + bytes(500))
    assert run(LATTICE_JAX_CACHE_DIR=folder) == ""
    assert entries and not any(entry.read_bytes().endswith(bytes(500)) for entry in entries)


def test_so_do_the_entries_of_jax(tmp_path):
    script = (
        "import lattice_jax as lj; lj.use_cache(); import jax; "
        "jax.jit(lambda x: lj.homogenize(lj.triangular(), x).tensor)(1.0)"
    )
    options = {"env": os.environ | {"LATTICE_JAX_CACHE_DIR": str(tmp_path)}, "check": True}
    subprocess.run([sys.executable, "-c", script], **options)
    (entry,) = tmp_path.glob("*lambda*-cache")
    entry.write_bytes(entry.read_bytes()[:100])
    for used in tmp_path.glob("*-atime"):
        used.unlink()
    subprocess.run([sys.executable, "-c", script], **options)
    assert entry.stat().st_size > 1000


def test_a_cache_that_others_can_write_is_not_used_nor_is_one_of_jax(tmp_path):
    tmp_path.chmod(0o777)
    own = {"JAX_COMPILATION_CACHE_DIR": tmp_path, "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": 0}
    assert "other users can write" in run(LATTICE_JAX_CACHE_DIR=tmp_path, **own)
    assert run(LATTICE_JAX_NO_CACHE=1, **own) == ""
    assert not list(tmp_path.iterdir())


def test_overlapping_compilations_both_stay_out_of_the_cache_of_jax():
    def threshold():
        return jax.config.jax_persistent_cache_min_compile_time_secs

    usual, second = threshold(), cache.bypassed()
    with ThreadPoolExecutor(1) as other_thread:
        with cache.bypassed():
            other_thread.submit(second.__enter__).result()
        meanwhile = threshold()
        other_thread.submit(second.__exit__, None, None, None).result()
    assert (meanwhile, threshold()) == (float("inf"), usual)


def test_a_quick_start_reaches_worker_threads_and_ends_with_its_block():
    with quick_start():
        assert in_threads(lambda _: is_quick_start(), range(4)) == [True] * 4
    assert in_threads(lambda _: is_quick_start(), range(4)) == [False] * 4


def test_no_home_folder_means_no_cache(monkeypatch):
    monkeypatch.delenv("LATTICE_JAX_CACHE_DIR")
    monkeypatch.delenv("HOME", raising=False)
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    monkeypatch.setattr(os, "getuid", lambda: 987_654)
    assert cache._folder() is None


def test_flags_in_a_file_are_left_alone(tmp_path):
    (flags := tmp_path / "flags").write_text("--xla_backend_optimization_level=0")
    assert run(XLA_FLAGS=flags) == ""


@pytest.mark.parametrize("number", [0, 1])
def test_a_join_that_times_out_says_so(number):
    layout = "--coordinator", free_address(), "--processes", 2, "--process-id", number
    child = process(*JOB, *layout, env=os.environ | {"LATTICE_JAX_JOIN_SECONDS": "1"})
    assert "not all of them answered within 1 s" in finished(child, 2)[1]


def test_sigterm_ends_a_job_that_joined_under_open_mpi_5(tmp_path):
    mpi = {
        f"OMPI_COMM_WORLD_{k}": v for k, v in {"SIZE": "1", "RANK": "0", "LOCAL_RANK": "0"}.items()
    }
    job = "scan", JOB[1], "--grid", 3000, "--out", tmp_path / "out", "--distributed"
    assert "Open MPI 5" in finished(process(*job, env=os.environ | mpi), 2)[1]
    child = process(*job, "--coordinator", free_address(), env=os.environ | mpi)
    while not (tmp_path / "out").exists() and child.poll() is None:
        time.sleep(0.05)
    child.terminate()
    finished(child, -signal.SIGTERM)


def test_a_host_name_that_means_loopback_is_refused(monkeypatch):
    monkeypatch.setattr(socket, "gethostbyname", lambda _: "127.0.1.1")
    with pytest.raises(lj.InputError, match=r"'node7' means 127\.0\.1\.1"):
        hosts.join_hosts("node7:1234", 2, 0, pytest.fail)


def test_a_program_that_jax_read_back_is_not_stored_without_its_kernels(tmp_path):
    code = """import sys, lattice_jax as lj
lj.use_cache()
from lattice_jax.continuum.homogenization import _moduli
from lattice_jax.runtime.compiler import compiler_options
if sys.argv[1] == "plain":
    _moduli._jitted.lower(lj.honeycomb()).compile(compiler_options())
else:
    print(float(_moduli(lj.honeycomb()).young_x))
"""
    env = os.environ | {"LATTICE_JAX_CACHE_DIR": str(tmp_path)}
    printed = [
        subprocess.check_output([sys.executable, "-c", code, way], env=env)
        for way in ("plain", "stored", "stored")
    ]
    assert printed[1] == printed[2] and not list(tmp_path.glob("programs/*"))
