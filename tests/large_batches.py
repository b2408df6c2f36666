"""A guard against XLA releases that sum large batches wrongly, as jax 0.10.2 does.

The fault needs XLA's default optimizations, so `test_compiler.py` runs this file in a process of
its own.
"""

import numpy as np

import lattice_jax as lj

GRID = lj.rhombic_grid(60, 7, 15, 0.3, -2.12, -32.4)


def test_a_large_batch_equals_its_chunks():
    eta = np.random.default_rng(0).uniform(-4, 4, (100_000, 2))
    for kernel in (
        lambda eta: lj.buckling_surface(GRID, eta),
        lambda eta: lj.bands(GRID, eta, 2, 0.5),
    ):
        chunks = np.concatenate([kernel(chunk) for chunk in np.split(eta, 200)])
        np.testing.assert_allclose(kernel(eta), chunks, rtol=1e-10)
