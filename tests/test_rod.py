"""The exact rod against its differential equation, solved in many digits."""

import jax
import mpmath as mp
import numpy as np
import pytest

import lattice_jax as lj
from lattice_jax.elements.exact_rod import Rods, static_stiffness
from lattice_jax.elements.straight import member_matrices

BENDING = np.ix_([1, 2, 4, 5], [1, 2, 4, 5])
SECTION = lj.Section(axial=50.0, bending=1.0, mass=1.0, rotary=0.004)


def exact_bending(p, omega2=0, rotary=0):
    """From the transfer matrix of v'''' = a v'' + ω² v on a unit rod."""
    a = mp.mpmathify(p) - mp.mpmathify(omega2) * rotary
    step = mp.expm(mp.matrix([[0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1], [omega2, 0, a, 0]]))
    rows = step.tolist()
    motion = mp.matrix([[1, 0, 0, 0], [0, 1, 0, 0], rows[0], rows[1]])
    force = mp.matrix(
        [[0, -a, 0, 1], [0, 0, -1, 0], (a * step[1, :] - step[3, :]).tolist()[0], rows[2]]
    )
    return force * motion**-1


def as_array(matrix):
    return np.array(matrix.tolist(), dtype=complex)


@jax.jit
def static_bending(p):
    stiffness, _ = static_stiffness(Rods(*np.ones(5), p))
    return member_matrices(stiffness, np.ones(()), np.zeros(()))[BENDING]


@pytest.mark.parametrize(
    "p", [-150, -39.4, -20, -1e-3, -1e-9, 0, 1e-12, 1e-5, 3, 39.99, 40.01, 900, 1e6]
)
def test_static_matrix_and_its_slope(p):
    with mp.workdps(90 + int(abs(p) ** 0.5)):
        h = mp.mpf(10) ** -25
        value, slope = (
            as_array(exact_bending(p)),
            as_array((exact_bending(p + h) - exact_bending(p - h)) / (2 * h)),
        )
    dynamic = lambda p: lj.rod_matrices(SECTION, 1.0, p).dynamic[BENDING]  # noqa: E731
    for matrix in (static_bending, dynamic):
        found = jax.jvp(matrix, (np.float64(p),), (np.float64(1),))
        np.testing.assert_allclose(found[0], value.real, rtol=1e-11, atol=1e-13)
        np.testing.assert_allclose(
            found[1], slope.real, rtol=1e-9, atol=1e-12 * np.abs(slope).max()
        )
    assert jax.grad(lambda p: static_bending(p)[1, 1])(np.float64(p)) == pytest.approx(
        slope[1, 1].real, rel=1e-10
    )


@pytest.mark.parametrize("p", [-60, -10, 0, 1e-8, 25, 1e6])
@pytest.mark.parametrize("omega", [0, 1e-7, 0.3, 17, 900, 3e4, 5 + 0.5j, 12.5j, 400 + 40j])
def test_dynamic_matrix(p, omega):
    with mp.workdps(60 + int(abs(p) ** 0.5 + abs(omega) ** 0.5 * 2)):
        expected = as_array(exact_bending(p, mp.mpmathify(omega) ** 2, SECTION.rotary))
    found = np.asarray(lj.rod_matrices(SECTION, 1.0, p, complex(omega)).dynamic)
    assert np.abs(found[BENDING] - expected).max() < 1e-10 * np.abs(expected).max()
    k = complex(omega) / np.sqrt(SECTION.axial) + 1e-30
    np.testing.assert_allclose(
        found[0, [0, 3]], SECTION.axial * k * np.array([1 / np.tan(k), -1 / np.sin(k)]), rtol=1e-9
    )


def test_rest_gives_the_textbook_mass_matrix():
    mass = np.asarray(lj.rod_matrices(lj.Section(1.0, 1.0), 1.0).mass)
    textbook = [[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]
    np.testing.assert_allclose(420 * mass[BENDING], textbook, rtol=1e-12)
    np.testing.assert_allclose(6 * mass[0, [0, 3]], [2, 1], rtol=1e-12)


@pytest.mark.parametrize(("p", "omega"), [(0.0, 0.0), (-8.0, 9.0), (30.0, 35.0)])
def test_mass_matrix_is_the_integral_of_the_shape_functions(p, omega):
    section, length = lj.Section(50.0, 1.3, 0.7), 1.2
    nodes, weights = np.polynomial.legendre.leggauss(40)
    shapes = np.asarray(
        lj.rod_shape_functions(section, length, np.append((nodes + 1) / 2, [0, 1]), p, omega)
    )
    integral = np.einsum(
        "s,sai,saj->ij", weights * length / 2 * section.mass, shapes[:-2], shapes[:-2]
    )
    matrices = lj.rod_matrices(section, length, p, omega)
    np.testing.assert_allclose(matrices.mass, integral, atol=1e-10)
    np.testing.assert_allclose(
        matrices.stiffness - omega**2 * integral, matrices.dynamic, atol=1e-7
    )
    np.testing.assert_array_equal(shapes[-2:], [np.eye(2, 6), np.eye(2, 6, 3)])
