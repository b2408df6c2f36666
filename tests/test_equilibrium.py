"""The equilibrium solver under constraints and a linear solver that the package does not have."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import ellipe, ellipeinc, ellipk, ellipkinc

import lattice_jax as lj
from lattice_jax.model.build import as_drawn
from lattice_jax.paths.equilibrium import (
    EquilibriumProblem,
    implicit_equilibrium,
    newton_equilibrium,
)
from lattice_jax.runtime.pytrees import pytree


@pytree
class Cantilever:
    """One rod, clamped at its start. The load moves its tip across, and the rest is free."""

    def size(self, lattice):
        return 2

    def end_motions(self, lattice, free):
        return (free @ np.eye(6)[[3, 5]])[None]

    def prescribed_motions(self, lattice, load):
        return load * np.eye(6)[[4]]

    def work(self, lattice, load, free):
        return 0.0

    def assemble(self, lattice, matrices):
        return matrices[0][np.ix_([3, 5], [3, 5])]


class ByInverse(NamedTuple):
    matrix: jax.Array

    def solve(self, forces):
        return jnp.linalg.inv(self.matrix) @ forces


def elastica(deflection):
    """The tip's rotation, after Bisshopp and Drucker, Q. Appl. Math. 3 (1945), 272."""

    def deflection_at(rotation):
        m = (1 + np.sin(rotation)) / 2
        phi = np.arcsin((2 * m) ** -0.5)
        return 1 - 2 * (ellipe(m) - ellipeinc(phi, m)) / (ellipk(m) - ellipkinc(phi, m))

    return brentq(lambda rotation: deflection_at(rotation) - deflection, 0.01, 1.5, xtol=1e-14)


def test_a_cantilever_with_a_prescribed_tip_is_the_elastica():
    rod = lj.Rod("A", "B", lj.Section(axial=1e9, bending=1.0))
    lattice = as_drawn(np.eye(2), {"A": (0, 0), "B": (1, 0)}, [rod], [])
    problem = EquilibriumProblem(lattice, Cantilever(), factorize=ByInverse)
    guess = problem.at_rest()._replace(grading=jnp.full(1, 1e-4))
    for load in np.linspace(0, 0.6, 13):
        found, rate = newton_equilibrium(problem, load, guess)
        guess = found.plus(rate, 0.05)
    assert found.free[1] == pytest.approx(elastica(0.6), rel=1e-7)
    slope = (elastica(0.6 + 1e-5) - elastica(0.6 - 1e-5)) / 2e-5
    derived = jax.grad(lambda load: implicit_equilibrium(problem, load, found).free[1])(0.6)
    assert [rate.free[1], derived] == pytest.approx([slope, slope], rel=1e-6)
