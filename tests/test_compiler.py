"""What depends on XLA: its default settings, large batches and recompilation."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from support import ROOT

import lattice_jax as lj


@pytest.mark.slow
@pytest.mark.parametrize("test", ["large_batches.py", "test_reference.py"])
@pytest.mark.newest
def test_with_the_default_compiler_settings(test):
    """XLA reads its flags once, so these tests run in a process that has none."""
    env = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    chosen = "large_batch or (first_bifurcation and grid)"
    run = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", f"tests/{test}", "-k", chosen],
        cwd=ROOT,
        env=env | {"TEST_DEFAULT_COMPILER": "1"},
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0 and "skipped" not in run.stdout, run.stdout


ON_ONE_CORE = """import os
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import numpy as np, lattice_jax as lj
from lattice_jax.design.analyses import Detail
from lattice_jax.design.terms import CellTerms
from lattice_jax.model.lattice import on_host
cell = on_host(lj.honeycomb())
terms, jacobian, _ = CellTerms((lj.maximize("young_x"),), Detail(8)).of_rows([(cell, {})], None)
elasticity = -jacobian[0, 0, 8:14] @ np.append(cell.axial, cell.bending)
print(len(cell.spring_stiffness), np.exp(-terms.item()), elasticity)
"""


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="it needs Linux")
def test_a_cell_without_springs_has_its_slopes_on_one_core():
    """There XLA can lose its LAPACK calls after an empty slice, such as that of the springs."""
    env = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    printed = subprocess.check_output([sys.executable, "-c", ON_ONE_CORE], env=env, text=True)
    # A modulus is proportional to all stiffnesses together, so its elasticities add up to one.
    modulus = float(lj.engineering_moduli(lj.honeycomb()).young_x)
    assert [*map(float, printed.split())] == pytest.approx([0, modulus, 1], rel=1e-9)


def test_changing_a_number_never_recompiles(caplog):
    def analyse(*numbers, load):
        lattice = lj.rhombic_grid(*numbers)
        return (
            lj.stability(lattice),
            lj.homogenize(lattice, load),
            lj.bands(lattice, np.full((4, 2), load), 8, load),
        )

    analyse(90, 10, 10, 0, load=1)
    with jax.log_compiles():
        analyse(50.5, np.float32(7), 15, 0.3, 2, -3, 0.01, load=0.25)
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(1.0)
        assert "Compiling" in caplog.text
