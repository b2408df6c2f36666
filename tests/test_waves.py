"""Bloch waves: no band missed, and the right limits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from finite_elements import Model
from support import assert_taylor, random_cell

import lattice_jax as lj
from lattice_jax.model.lattice import rod_lengths
from lattice_jax.waves.brillouin import special_points

GRID = lj.rhombic_grid(60, 7, 15, 0.1)


def along(lattice, degrees, k):
    return np.multiply.outer(
        k, np.asarray(lattice.basis) @ [np.cos(np.radians(degrees)), np.sin(np.radians(degrees))]
    )


def four(lattice, eta, load=1.0):
    """Eight bands at four wave vectors, the shape that the reference tests compile."""
    return np.asarray(lj.bands(lattice, np.broadcast_to(eta, (4, 2)), 8, load))


@pytest.mark.parametrize("nodes", [2, 4])
@pytest.mark.parametrize("seed", range(4))
def test_twenty_bands_against_finite_elements(seed, nodes):
    lattice = random_cell(seed, nodes)
    model = Model(lattice, 24)
    # The last load is far past buckling, with rods beyond their clamped loads.
    p = lattice.preload * rod_lengths(lattice) ** 2 / lattice.bending
    for load, eta in zip(
        [0.0, 0.2, -150 / float(p.min())],
        np.random.default_rng(seed).uniform(-3, 3, (3, 2)),
        strict=True,
    ):
        expected = model.frequencies(eta, 20, load)
        found = np.asarray(lj.bands(lattice, eta, 20, load))
        assert np.abs(found - expected).max() < 1e-3 * np.abs(expected).max()
        assert (found <= expected + 1e-7).all()
    assert found[0] < 0


def test_flat_and_repeated_bands():
    """Rods that ring between still joints, where the matrix has a pole and no zero."""
    slenderness = 20.0
    ringing = 4.730040744862704**2 / slenderness
    omega = four(lj.triangular(slenderness), [0.0, 0.0], 0.0)[0]
    assert omega[:2].tolist() == [0, 0]
    assert np.sum(np.abs(omega - ringing) < 1e-9) == 1
    np.testing.assert_allclose(
        omega[2:],
        Model(lj.triangular(slenderness), 40).frequencies([0.0, 0.0], 8, 0.0)[2:],
        rtol=1e-5,
    )


def test_the_zone_is_periodic_and_even():
    omega = four(GRID, [[0, 0], [2 * np.pi, 0], [1, -2], [-1 - 4 * np.pi, 2]])
    np.testing.assert_array_equal(omega[0], omega[1])
    np.testing.assert_allclose(omega[2], omega[3], rtol=1e-11)


@pytest.mark.parametrize("rotary", [0.0, 0.05])
def test_slopes_are_the_acoustic_tensors(rotary):
    k = np.array([1e-11, 1e-9, 1e-7, 1e-5])
    slopes = four(GRID.replace(rotary=rotary), along(GRID, 25, k))[:, :2] / k[:, None]
    speeds = np.sqrt(np.linalg.eigvalsh(lj.acoustic_tensor(GRID, 25)) / lj.homogenize(GRID).density)
    np.testing.assert_allclose(slopes, np.broadcast_to(speeds, (4, 2)), rtol=1e-8)


def test_the_series_remainder_falls_at_the_right_order():
    lattice, k = random_cell(3), np.array([0.16, 0.08])
    series = np.asarray(lj.long_wave_series(lattice, 25, 5, 0.1))
    omega = np.array([lj.bands(lattice, eta, 20, 0.1)[:2] for eta in along(lattice, 25, k)])
    for terms in (1, 2, 3):
        remainder = omega - k[:, None] ** np.arange(1, 2 * terms, 2) @ series[:, :terms].T
        assert np.log2(remainder[0] / remainder[1]) == pytest.approx(2 * terms + 1, abs=0.1)


def test_lowest_frequency_vanishes_at_the_critical_load():
    lattice = lj.rhombic_grid(60, 7, 15, 0.3, -2.12, -32.4)
    critical = lj.stability(lattice).critical
    below, at, above = (
        four(lattice, critical.eta, critical.multiplier * f)[0, 0] for f in (0.9999, 1, 1.0001)
    )
    assert below == pytest.approx(-above, rel=1e-3) and below > 1e-3 and abs(at) < 1e-5


def test_a_supercell_has_the_folded_bands():
    lattice, eta = random_cell(1), np.array([0.8, -1.1])
    folded = [lj.bands(lattice, eta * [0.5, 1] + [shift, 0], 20, 0.1) for shift in (0, np.pi)]
    np.testing.assert_allclose(
        lj.bands(lj.supercell(lattice, 2, 1), eta, 20, 0.1),
        np.sort(np.ravel(folded))[:20],
        rtol=1e-9,
    )


@pytest.mark.slow
def test_derivatives_by_every_number():
    weights = np.random.default_rng(0).uniform(1, 2, 6)
    both = jax.jit(jax.value_and_grad(lambda x: lj.bands(*x) @ weights))
    point = GRID.replace(rotary=0.01), np.array([0.7, -1.9])
    assert_taylor(lambda x: both(x)[0], both(point)[1], point)
    # Where bands touch, and on a rod's pole, ω still scales as 1 / √mass.
    for eta in ([np.pi, np.pi], [0.0, 0.0]):
        square = lj.rhombic_grid()
        value, (gradient, _) = both((square, np.array(eta)))
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))
        assert gradient.mass @ square.mass == pytest.approx(-float(value) / 2, rel=1e-7)


@pytest.mark.slow
def test_group_velocity():
    eta = np.array([[0.7, -1.9], along(GRID, 25, 1e-9)])
    velocity = np.asarray(lj.group_velocity(GRID, eta, 3))
    shifts = 1e-5 * np.concatenate([np.asarray(GRID.basis).T, -np.asarray(GRID.basis).T])
    omega = four(GRID, eta[0] + shifts)[:, :3]
    np.testing.assert_allclose(velocity[0], (omega[:2] - omega[2:]).T / 2e-5, atol=1e-7)
    normal = [np.cos(np.radians(25)), np.sin(np.radians(25))]
    np.testing.assert_allclose(
        velocity[1, :2] @ normal, four(GRID, eta[1])[0, :2] / 1e-9, rtol=1e-5
    )


def test_mode_shapes_are_continuous_and_orthogonal():
    lattice, eta = lj.rhombic_grid(), np.array([np.pi, np.pi])
    modes = jax.device_get(lj.wave_modes(lattice, eta, 6, points=201))
    assert modes.omega[2] == pytest.approx(modes.omega[3])
    for rod, (start, end, *cell) in enumerate(lattice.topology.rods):
        np.testing.assert_allclose(modes.rods[:, rod, 0], modes.nodes[:, start, :2], atol=1e-12)
        np.testing.assert_allclose(
            modes.rods[:, rod, -1], modes.nodes[:, end, :2] * np.exp(1j * eta @ cell), atol=1e-12
        )
    mass = np.trapezoid(np.einsum("arpi,brpi->abp", modes.rods.conj(), modes.rods))
    assert (
        np.abs(mass / np.sqrt(np.outer(mass.diagonal(), mass.diagonal())) - np.eye(6)).max() < 1e-4
    )


@pytest.mark.parametrize(
    ("basis", "name"),
    [
        ([[1, 0], [0, 1]], "square"),
        ([[1, 0], [7, -1]], "square"),
        ([[1, 0], [0, 1.4]], "rectangular"),
        ([[1.7321, 0], [-0.866, 1.5]], "hexagonal"),
        ([[1, 0], [0.5, 1.4]], "centred rectangular"),
        ([[1, 0], [np.cos(1.3), np.sin(1.3)]], "centred rectangular"),
        ([[1, 0], [0.3, 1.1]], "oblique"),
    ],
)
def test_special_points_lie_on_the_zone_boundary(basis, name):
    bravais, points, _ = special_points(np.array(basis, dtype=float))
    assert bravais == name
    images = np.mgrid[-9:10, -9:10].reshape(2, -1).T @ (2 * np.pi * np.linalg.inv(basis).T)
    for label, k in points.items():
        distances = np.linalg.norm(images - k, axis=1)
        nearest = np.sum(distances < np.linalg.norm(k) * (1 + 1e-4))
        assert distances.min() == pytest.approx(np.linalg.norm(k), rel=1e-4) and nearest >= 2
        assert nearest == 3 or label not in ("K", "H", "H1", "A")


def test_gap_edges_are_refined_off_the_grid():
    lattice = random_cell(0)
    gaps = lj.band_gaps(lattice, 8, 0.1, grid=10)
    dense = lj.scan(lattice, 200, count=8, load=0.1).values
    assert gaps
    for gap in gaps:
        assert 0 <= gap.lower / dense[..., gap.above_band - 1].max() - 1 + 1e-10 < 1e-3
        assert 0 <= 1 - gap.upper / dense[..., gap.above_band].min() + 1e-10 < 1e-3


@pytest.mark.slow
def test_a_cone_between_grid_points_is_no_gap():
    assert lj.band_gaps(lj.honeycomb(), 8, grid=16) == ()


def test_slowness_contours_lie_at_their_frequency():
    contours = lj.slowness_contours(GRID, 0.01, 4.0)
    for curves, tolerance in ((contours.lattice, 2e-3), (contours.continuum, 2e-2)):
        for curve in curves:
            eta = curve[np.linspace(0, len(curve) - 1, 4).astype(int)] @ np.asarray(GRID.basis).T
            assert np.abs(four(GRID, eta, 4.0) / 0.01 - 1).min(axis=1).max() < tolerance
    assert len(contours.lattice) == 4 and len(contours.continuum) == 2


@pytest.mark.slow
@pytest.mark.parametrize("length", [1e-2, 8e-5, 1e-7, 1e-11])
def test_band_gradients_of_slender_rods_and_long_waves(length):
    slender, eta = lj.rhombic_grid(60, 3000, 4000), length * np.array([1, 0.25])
    found = log_slopes(slender, eta)
    # Frequencies are homogeneous in the stiffnesses, and the upper two are pure bending.
    np.testing.assert_allclose(found[0] + found[1], 0.5, atol=1e-7)
    up, down = (
        np.log(lj.bands(slender.replace(bending=slender.bending * f), eta, 4, 0.0))
        for f in (1.001, 1 / 1.001)
    )
    np.testing.assert_allclose(found[1], (up - down) / (2 * np.log(1.001)), atol=1e-5)
    assert length > 1e-3 or found[1][2] == pytest.approx(0.5, abs=1e-4)


@jax.jit
def log_slopes(cell, eta):
    def log_bands(a, b):
        return jnp.log(
            lj.bands(cell.replace(axial=a * cell.axial, bending=b * cell.bending), eta, 4, 0)
        )

    return jax.jacfwd(log_bands, (0, 1))(1.0, 1.0)
