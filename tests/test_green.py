"""The continuum's Green's function."""

import jax
import numpy as np
import pytest
from scipy import integrate, special
from support import assert_taylor

import lattice_jax as lj

pytestmark = pytest.mark.newest
LAME, SHEAR, DENSITY = 1.3, 0.6, 2.0
D = np.eye(2)
ISOTROPIC = lj.Continuum(
    LAME * np.einsum("ij,kl", D, D) + SHEAR * (np.einsum("ik,jl", D, D) + np.einsum("il,jk", D, D)),
    0 * D,
    DENSITY,
)
X = np.array([[0.3, 0.1], [-4.0, 7.5], [60.0, 0.0]])
R = np.linalg.norm(X, axis=1)[:, None, None]
RADIAL = X[:, :, None] * X[:, None] / R**2
GRID, LIMIT = lj.rhombic_grid(60, 7, 15), 2.042858605825


def test_kelvin():
    slow, fast = 1 / SHEAR, 1 / (LAME + 2 * SHEAR)
    kelvin = (-(slow + fast) * np.log(R / 2) * D + (slow - fast) * (RADIAL - D / 2)) / (4 * np.pi)
    np.testing.assert_allclose(lj.continuum_green(ISOTROPIC, X), kelvin, atol=1e-12)


@pytest.mark.parametrize("damping", [0.0, 0.05])
def test_hankel(damping):
    omega = 0.7 * (1 + 1j * damping)
    expected = 0
    for modulus, sign in ((SHEAR, 1), (LAME + 2 * SHEAR, -1)):
        h0, h2 = (special.hankel1(n, omega * R * np.sqrt(DENSITY / modulus)) for n in (0, 2))
        expected += 1j / (8 * modulus) * (h0 * D + sign * h2 * (2 * RADIAL - D))
    np.testing.assert_allclose(lj.continuum_green(ISOTROPIC, X, 0.7, damping), expected, atol=1e-11)


@pytest.mark.parametrize("omega", [0.0, 0.01])
def test_accurate_on_the_verge_of_ellipticity_loss(omega):
    continuum = jax.device_get(lj.homogenize(GRID, 0.999 * LIMIT))
    points = np.array([[30.0, 10.0], [47.86, 87.80], [3.0, 120.0]])  # the second lies on the band
    for x, found in zip(points, lj.continuum_green(continuum, points, omega), strict=True):

        def integrand(angle, x=x):
            n = np.array([np.cos(angle), np.sin(angle)])
            values, vectors = np.linalg.eigh(np.einsum("ijkl,j,l", continuum.tensor, n, n))
            kernel = -2 * np.log(abs(n @ x))
            if omega:
                z = omega * abs(n @ x) * np.sqrt(continuum.density / values)
                si, ci = special.sici(z)
                kernel = 1j * np.pi * np.cos(z) - 2 * (np.cos(z) * ci + np.sin(z) * si)
            return (vectors * kernel / values) @ vectors.T / (4 * np.pi**2)

        cuts = [np.radians(151.40811), np.arctan2(x[0], -x[1]) % np.pi]
        expected = integrate.quad_vec(integrand, 0, np.pi, epsrel=1e-10, points=sorted(cuts))[0]
        assert np.abs(found - expected).max() < 1e-8 * np.abs(expected).max()


def test_refused_beyond_the_limit():
    with pytest.raises(lj.InputError, match="loss of ellipticity"):
        lj.continuum_green(lj.homogenize(GRID, 1.000001 * LIMIT), X)


def test_ideal_sources_are_the_limits_of_close_forces():
    continuum, d, f = lj.homogenize(GRID, 1.5), np.array([3e-4, 1e-4]), np.array([0.2, -1.0])
    dipole = lj.continuum_response(continuum, X[1:], [d, -d], [f, -f])
    np.testing.assert_allclose(
        lj.continuum_multipole(continuum, X[1:], 2 * np.outer(f, d)), dipole, rtol=1e-5
    )
    d = 10 * d
    second = lj.continuum_response(continuum, X[1:], [d, -d, 0 * d], [f, f, -2 * f])
    np.testing.assert_allclose(
        lj.continuum_multipole(continuum, X[1:], np.einsum("j,k,l", f, d, d)), second, rtol=1e-3
    )


def test_gradient_by_the_lattice_and_the_frequency():
    both = jax.jit(
        jax.value_and_grad(lambda x: abs(lj.continuum_green(lj.homogenize(x[0]), X[1], x[1])[0, 1]))
    )
    point = GRID, np.float64(0.1)
    assert_taylor(lambda x: both(x)[0], both(point)[1], point)
