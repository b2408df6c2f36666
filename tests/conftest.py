import gc
import os

import pytest

from lattice_jax.runtime.cache import use_cache
from lattice_jax.runtime.compiler import prepare_xla

# Compilation is most of the suite's time. test_compiler.py covers XLA's default settings.
if not os.environ.get("TEST_DEFAULT_COMPILER"):
    prepare_xla()
    os.environ["XLA_FLAGS"] += " --xla_backend_optimization_level=0"


gc.set_threshold(200_000, 20, 100)


@pytest.fixture(scope="session", autouse=True)
def shared_cache(tmp_path_factory):
    """One fresh compilation cache for all workers and their child processes."""
    base = tmp_path_factory.getbasetemp()
    os.environ["LATTICE_JAX_CACHE_DIR"] = str(
        (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "cache"
    )
    use_cache()
