import gc
import os

import pytest

from lattice_jax.runtime.cache import use_cache
from lattice_jax.runtime.compiler import prepare_xla

# Compilation is most of the suite's time. test_compiler.py covers XLA's default settings.
if not os.environ.get("TEST_DEFAULT_COMPILER"):
    prepare_xla()
    os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + (
        " --xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true"
        " --xla_cpu_parallel_codegen_split_count=1"
    )

# The workers fill the cores, and BLAS's own threads would spin while they wait for one.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
gc.set_threshold(200_000, 20, 100)


@pytest.fixture(scope="session", autouse=True)
def shared_cache(tmp_path_factory):
    """One compilation cache for all workers and their child processes.

    It is fresh, unless `TEST_CACHE_DIR` names one that several runs of pytest are to share.
    """
    base = tmp_path_factory.getbasetemp()
    fresh = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "cache"
    os.environ["LATTICE_JAX_CACHE_DIR"] = os.environ.get("TEST_CACHE_DIR", str(fresh))
    use_cache()


@pytest.fixture(scope="session", autouse=True)
def optimized_rod_kernels():
    """A specimen's few kernels run thousands of times, so they alone repay the optimizer."""
    import jax

    from lattice_jax.parts.terms import kernels

    options = {"xla_backend_optimization_level": 2, "xla_llvm_disable_expensive_passes": False}
    for kernel in (kernels.forces, kernels.stiffness, kernels.history_after):
        kernel._jitted = jax.jit(kernel.__wrapped__, static_argnums=0, compiler_options=options)


@pytest.fixture(scope="session", autouse=True)
def small_pictures():
    """Nobody looks at them."""
    import matplotlib

    from lattice_jax.plot import style

    if not os.environ.get("UPDATE_FIGURES"):
        matplotlib.rcParams["figure.dpi"] = style._STYLE["savefig.dpi"] = 40


@pytest.fixture
def read(tmp_path, monkeypatch):
    """Import a drawing from its content. Rods are 0.1 thick, unless it is read `bare`."""
    import lattice_jax as lj

    monkeypatch.chdir(tmp_path)

    def imported(name, content, *more, **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        options = options if options.pop("bare", False) else {"thickness": 0.1} | options
        return lj.import_drawing(name, *more, **options)

    return imported
