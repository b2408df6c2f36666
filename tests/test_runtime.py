"""The cache, the compiler's flags and the joining of hosts, where they can go wrong."""

import os
import platform
import shutil
import signal
import socket
import stat
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import jax
import numpy as np
import pytest
from support import finished, free_address, process

import lattice_jax as lj
from lattice_jax.design.quantities import Custom
from lattice_jax.model.lattice import member_vectors, on_host, rod_lengths
from lattice_jax.model.symmetry import symmetries
from lattice_jax.runtime import cache, hosts, memory_maps, programs, source, store
from lattice_jax.runtime.background import COMPILERS
from lattice_jax.runtime.compiler import is_unoptimized, unoptimized
from lattice_jax.runtime.programs import Kernel, Program
from lattice_jax.runtime.rehearsal import rehearsal
from lattice_jax.runtime.threads import in_threads

pytestmark = pytest.mark.newest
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


@pytest.mark.parametrize(
    ("where", "mode", "owner", "is_exposed"),
    [
        ("above", 0o755, None, False),
        ("above", 0o1777, None, False),
        ("above", 0o775, None, True),
        ("above", 0o757, None, True),
        ("above", 0o755, 987_654, True),
        ("above", 0o1777, 987_654, True),
        ("above/between/cache", 0o700, 987_654, True),
        ("above/between/cache/programs", 0o770, None, True),
    ],
)
def test_every_folder_on_the_way_to_the_cache_is_checked(tmp_path, where, mode, owner, is_exposed):
    if owner and os.geteuid():
        pytest.skip("only the administrator can give a folder away")
    cache._make_private((folder := tmp_path / "above/between/cache") / "programs")
    if owner:
        os.chown(tmp_path / where, owner, -1)
    (tmp_path / where).chmod(mode)
    assert cache._open_to_others(folder) == (tmp_path / where if is_exposed else None)


def test_a_generous_umask_does_not_expose_a_new_cache(tmp_path):
    usual = os.umask(0o002)
    try:
        cache._make_private(folder := tmp_path / "new" / "cache")
    finally:
        os.umask(usual)
    assert cache._open_to_others(folder) is None


def test_a_program_is_stored_under_all_that_went_into_it(monkeypatch):
    def place(lattice, static):
        leaves, structure = jax.tree.flatten(lattice)
        return store.place_of((rod_lengths, static, structure), [*map(np.shape, leaves)])

    names = [place(lj.kagome(), 64), place(lj.kagome(), 32), place(lj.honeycomb(), 64)]
    assert place(lj.kagome(30.0), 64) == names[0]
    monkeypatch.setattr(source, "source_digest", lambda: b"other source")
    assert len({*names, place(lj.kagome(), 64)}) == 4
    assert place(lj.kagome(), Custom("mine", lambda *_: 0)) is None


@pytest.mark.parametrize("is_used_before", [False, True])
def test_an_update_under_a_running_process_stores_no_old_code(tmp_path, is_used_before):
    """The process imports one version, and the other replaces it before or after the first use."""
    shutil.copytree(Path(lj.__file__).parent, package := tmp_path / "lattice_jax")
    text = "from lattice_jax.runtime.programs import program\n@program()\ndef f(x): return -{} * x"
    (package / "changing.py").write_text(text.format(1))
    code = f"""import sys, lattice_jax as lj, numpy as np
lj.use_cache()
from lattice_jax.changing import f
if len(sys.argv) > 1:
    {is_used_before} and f(np.ones(2))
    open({str(package / "changing.py")!r}, "w").write(sys.argv[1])
print(f(1.0))
"""
    own = {"LATTICE_JAX_CACHE_DIR": str(tmp_path / "cache"), "PYTHONPATH": str(tmp_path)}

    def answer(*update):
        command = [sys.executable, "-c", code, *update]
        return float(subprocess.check_output(command, env=os.environ | own))

    assert [answer(text.format(2.0)), answer()] == [-1, -2]
    assert len(list(tmp_path.glob("cache/programs/*"))) == 1 + is_used_before


def test_a_jax_that_cannot_store_or_load_programs_only_compiles_again(monkeypatch):
    monkeypatch.setitem(sys.modules, "jax.experimental.serialize_executable", None)
    assert Program(member_vectors)(lj.honeycomb()).shape == (3, 2)
    assert store.load(store.Stored((), None)) is None


def test_crowded_memory_maps_unload_programs_even_within_a_trace(monkeypatch):
    shares, unloaded = iter([0.5, 0.7, 0.2]), []
    monkeypatch.setattr(memory_maps, "used_share", lambda: next(shares, 0.2))
    monkeypatch.setattr(memory_maps, "_MOST_OF_THE_TIME", np.inf)
    guard = memory_maps.MapGuard(lambda: unloaded.append(programs.unload_programs()))
    monkeypatch.setattr(programs, "make_room", guard.make_room)
    lengths = Program(rod_lengths)
    assert lengths(lj.honeycomb()) == pytest.approx(1.0) and not unloaded
    assert jax.jit(lambda cell: 2 * lengths(cell))(lj.honeycomb()) == pytest.approx(2.0)
    assert len(unloaded) == 1 and not lengths._builds


def test_maps_that_cannot_be_freed_are_an_error_and_no_crash(monkeypatch):
    if sys.platform == "linux":
        assert 0 < memory_maps.used_share() < 0.9
    monkeypatch.setattr(memory_maps, "used_share", lambda: 0.95)
    with pytest.raises(MemoryError, match=r"vm\.max_map_count"):
        memory_maps.MapGuard(lambda: None).make_room()


def test_packing_returns_every_array_as_it_was():
    tree = {
        "numbers": (np.array([np.nan, -np.inf, -0.0, 1e-310]), np.ones((40, 40)), np.zeros((0, 2))),
        "others": (np.array(True), np.int8(-7), np.array([2**52 + 1]), np.array([1j * 2.5])),
    }
    found = Kernel(lambda tree: tree)(tree)
    for given, back in zip(*map(jax.tree.leaves, (tree, found)), strict=True):
        assert isinstance(back, np.ndarray | np.generic)
        np.testing.assert_array_equal(back, given, strict=True)


def test_a_rehearsal_compiles_and_leaves_no_made_up_number_behind():
    inner = Kernel(lambda x: 3 * x)
    outer = Kernel(lambda x: x + inner(5.0))
    with rehearsal():
        assert outer(np.zeros(2)).shape == (2,)
    COMPILERS.wait()
    assert all(build.compiled for build in outer._builds.values())
    assert outer(np.zeros(2)).tolist() == [15, 15]


@pytest.mark.parametrize("change", ["gone", "no hostname"])
def test_a_job_that_cannot_be_kept_to_loopback_is_refused(monkeypatch, change):
    from jaxlib import _jax

    monkeypatch.setattr(jax.distributed, "initialize", lambda *_, **__: pytest.fail("it joined"))
    monkeypatch.setattr(_jax, "make_gloo_tcp_collectives", lambda distributed_client: None)
    if change == "gone":
        monkeypatch.delattr(_jax, "make_gloo_tcp_collectives")
    with pytest.raises(lj.InputError, match=r"cannot be kept to 127\.0\.0\.1"):
        hosts.join_hosts(free_address(), 2, 0, pytest.fail)


@pytest.mark.parametrize("is_old", ["true", "false"], ids=["spglib 2", "spglib 3"])
def test_a_failure_of_spglib_is_explained(monkeypatch, is_old):
    monkeypatch.setenv("SPGLIB_OLD_ERROR_HANDLING", is_old)
    with pytest.raises(lj.InputError, match="symmetry of the cell could not be found"):
        symmetries(on_host(lj.honeycomb().replace(nodes=0.0)))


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


def test_a_way_of_compiling_reaches_worker_threads_and_ends_with_its_block(monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "")
    with unoptimized():
        assert in_threads(lambda _: is_unoptimized(), range(4)) == [True] * 4
    assert in_threads(lambda _: is_unoptimized(), range(4)) == [False] * 4


def test_an_unoptimized_program_never_stands_in_for_an_optimized_one(monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "")
    double = Kernel(lambda x: 2 * x)
    with unoptimized():
        assert double(1.0) == 2
    assert double(1.0) == 2
    levels = [x._options.get("xla_backend_optimization_level") for x in double._builds.values()]
    assert levels == [0, None]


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
    child = process(*job, "--coordinator", free_address(), env=os.environ | mpi)
    while not (tmp_path / "out").exists() and child.poll() is None:
        time.sleep(0.05)
    child.terminate()
    finished(child, -signal.SIGTERM)


@pytest.mark.parametrize("has_mpi4py", [True, False])
def test_under_open_mpi_5_the_processes_find_each_other_by_mpi4py(monkeypatch, has_mpi4py):
    for name in ("SIZE", "RANK", "LOCAL_RANK"):
        monkeypatch.setenv(f"OMPI_COMM_WORLD_{name}", "1")
    module = SimpleNamespace(__spec__=object()) if has_mpi4py else None
    monkeypatch.setitem(sys.modules, "mpi4py", module)
    # A real join would listen on this machine's public address.
    joins = mock.create_autospec(jax.distributed.initialize)
    monkeypatch.setattr(jax.distributed, "initialize", joins)
    if has_mpi4py:
        hosts.join_hosts(None, None, None, pytest.fail)
        assert joins.call_args.kwargs["cluster_detection_method"] == "mpi4py"
    else:
        with pytest.raises(lj.InputError, match=r"pip install mpi4py.*--coordinator"):
            hosts.join_hosts(None, None, None, pytest.fail)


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


def test_the_results_of_a_loaded_program_can_be_differentiated(tmp_path):
    store.save(tmp_path / "program", jax.jit(jax.numpy.sin).lower(np.ones(7)).compile())
    values = store.load(store.read(tmp_path / "program"))(np.ones(7))
    assert jax.typeof(values) == jax.typeof(np.ones(7))
    slopes = jax.jit(jax.grad(lambda x: (x**2).sum()))(values)
    np.testing.assert_allclose(slopes, 2 * np.sin(1))


FALSE_ALARM = """import sys, jax, lattice_jax as lj
from jax.experimental.serialize_executable import deserialize_and_load, serialize
if sys.argv[1] == "ours":
    lj.use_cache()
code, *trees = serialize(jax.jit(lambda x: x + 1).lower(1.0).compile())
assert b"-xop" in code
try:
    deserialize_and_load(code.replace(b"-xop", b"+xop"), *trees)
except RuntimeError:
    pass
"""


@pytest.mark.skipif(platform.machine() != "x86_64", reason="it names a feature of x86 processors")
def test_xla_is_quiet_even_if_jax_was_imported_first():
    """The program claims a feature that the processor lacks, as all do on some processors."""
    env = {name: x for name, x in os.environ.items() if name != "TF_CPP_MIN_LOG_LEVEL"}
    theirs, ours = (
        subprocess.run([sys.executable, "-c", FALSE_ALARM, way], env=env, capture_output=True)
        for way in ("theirs", "ours")
    )
    assert b"+xop" in theirs.stderr
    assert (ours.returncode, ours.stderr) == (0, b"")
