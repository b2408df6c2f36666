"""A GPU's code paths, on the CPU. The choice is made once, so they need a process of their own."""

import os
import re
import subprocess
import sys

import pytest
from support import ROOT

pytestmark = pytest.mark.slow
# A GPU machine without a network may well lack these.
_SCARCE = "loky", "platformdirs", "pydantic", "seekpath", "spglib", "tomlkit"


def run(*arguments, **variables):
    env = os.environ | {"JAX_PLATFORMS": "cpu"} | variables
    done = subprocess.run([sys.executable, *arguments], cwd=ROOT, env=env, capture_output=True)
    assert done.returncode == 0, (done.stdout + done.stderr).decode()
    return done.stdout.decode()


@pytest.mark.newest
def test_the_paths_of_a_gpu():
    run("-m", "pytest", "-q", "tests/gpu_paths.py", LATTICE_JAX_GPU_GB="1")


def test_the_benchmark_checks_every_analysis_against_the_cpu():
    code = (
        f"import runpy, sys; sys.modules.update(dict.fromkeys({_SCARCE})); "
        "runpy.run_path('benchmarks/gpu.py', run_name='__main__')"
    )
    printed = run("-c", code, PYTHONPATH=os.pathsep.join([*sys.path, "benchmarks"]))
    assert re.search(r"^12 of 12 jobs agree", printed, re.MULTILINE)
