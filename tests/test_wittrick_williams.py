"""The root search, on determinants whose roots are known."""

import jax.numpy as jnp
import numpy as np
import pytest

from lattice_jax.solvers.status import Status
from lattice_jax.solvers.trial_grid import count_on_grid, estimate
from lattice_jax.solvers.wittrick_williams import counted_roots

TRIALS = jnp.linspace(0, 12, 121) * 1.00123
INDEX = np.tile(np.arange(4), (5, 1))
ROOTS = np.array(
    [
        [0.93, 2.17, 3.41, 5.66],
        [0.02, 0.07, 3.41, 3.47],  # pairs between the same two trials
        [1e-7, 2.17, 2.17, 11.99],
        [4.01, 4.02, 4.03, 4.04],
        [1.55, 1.55 + 1e-8, 1.55 + 2e-8, 12.5],  # the last lies above every trial
    ]
)


def evaluate(x, roots):
    return (roots < x).sum(axis=0).astype(float), jnp.log(jnp.abs(x**2 - roots**2)).sum(axis=0)


def test_the_trial_grid_alone_places_single_and_paired_roots():
    counts = count_on_grid(evaluate, ROOTS[:2].T, INDEX[:2].T, TRIALS, 8)
    share = estimate(counts, np.array([[0, 0, 0, 0], [0, 1, 0, 1]], dtype=bool).T)
    np.testing.assert_allclose((counts.passed - 1 + share).T * TRIALS[1], ROOTS[:2], rtol=1e-10)
    assert np.isnan(counts.log_det[70:]).all()  # The count stops once it has passed the roots


@pytest.mark.parametrize("is_even", [False, True])
@pytest.mark.parametrize("noise", [0.0, 3.0])
def test_a_misleading_determinant_loses_no_root(is_even, noise):
    def misleading(x, roots):
        below, size = evaluate(x, roots)
        return below, size + noise * jnp.sin(1e3 * x)

    trial_grid = jnp.concatenate([-jnp.ones(1), TRIALS, jnp.array([13.0])])
    found, status = counted_roots(
        misleading, jnp.array(ROOTS.T), jnp.array(INDEX), trial_grid, 1e-20, 8, is_even
    )
    np.testing.assert_allclose(found, ROOTS, rtol=1e-9)
    assert not status.any()


def test_a_root_beyond_the_trial_grid_is_a_failure_and_not_its_end():
    trial_grid = jnp.array([0.05, 1.0, 3.0, 12.0])
    found, status = counted_roots(
        evaluate, jnp.array(ROOTS.T), jnp.array(INDEX), trial_grid, 1e-20, 8
    )
    outside = (ROOTS < 0.05) | (ROOTS > 12)
    np.testing.assert_array_equal(status, np.where(outside, Status.OUT_OF_BRACKET, 0))
    np.testing.assert_allclose(found, np.where(outside, np.nan, ROOTS), rtol=1e-9)
