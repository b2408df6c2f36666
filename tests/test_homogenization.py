"""The effective continuum against closed forms."""

import mpmath as mp
import numpy as np
import pytest
from ideal import frozen_under
from support import random_cell

import lattice_jax as lj


@mp.workdps(50)
def appendix_b(angle_deg, slenderness_1, slenderness_2, kappa, p1, p2):
    """The paper's tensor, with its two misprints put right and common terms named."""
    alpha, p1, p2, big = mp.radians(angle_deg), mp.mpf(p1), mp.mpf(p2), mp.mpf(slenderness_1) ** 2
    q, r1, r2 = p2 * big / mp.mpf(slenderness_2) ** 2, mp.sqrt(p1), mp.sqrt(p2)
    s, c, c2, c4 = mp.sin(alpha), mp.cos(alpha), mp.cos(2 * alpha), mp.cos(4 * alpha)
    x1, x2 = r1 * q * mp.cosh(r1 / 2) * mp.sinh(r2 / 2), p1 * r2 * mp.sinh(r1 / 2) * mp.cosh(r2 / 2)
    x, y, total = x1 + x2, 2 * mp.sinh(r1 / 2) * mp.sinh(r2 / 2), p1 + q
    z, e1, e2 = big * total - q**2, mp.exp(r1), mp.exp(r2)
    d = (
        big
        * ((e1 * (r1 - 2) + r1 + 2) * (e2 - 1) * q + (e1 - 1) * p1 * ((e2 + 1) * r2 - 2 * (e2 - 1)))
        / mp.exp((r1 + r2) / 2)
    )
    w = x * (big - q) - y * z
    plus, minus = (
        x * (big + q + sign * c2 * (big - q)) - y * (big * total + q**2 + sign * c2 * z)
        for sign in (1, -1)
    )
    rods = {
        "1111": (
            x * (c4 * (big - q) + 4 * big * c2 + 11 * big + q)
            - y * (c4 * z + big * total * (4 * c2 + 11) + q**2)
        )
        / (2 * s),
        "1122": 4 * s * c**2 * w,
        "1112": 2 * c * plus,
        "1121": 4 * c * (y * p1 * q + c**2 * w),
        "2222": 2 * s * minus,
        "2212": 4 * s**2 * c * w,
        "2221": 2 * c * (minus - 2 * y * p1 * q),
        "1212": 2 * s * plus,
        "1221": 4 * s * (y * p1 * q + c**2 * w),
        "2121": x2 * (s * (big - 5 * q) + mp.sin(3 * alpha) * (big - q) + 4 * total / s)
        - 2 * s * y * (c2 * z + 2 * total**2 / s**2 + big * total - q * (4 * p1 + 3 * q))
        + 2 * s * x1 * (c2 * (big - q) + 2 * total / s**2 + big - 3 * q),
    }
    springs = [(5 + 3 * c2) / (4 * s), c, s / 2, 0, s / 2]  # by how many indices are 2
    return {
        key: float(mp.re(value / d) + kappa * springs[key.count("2")])
        for key, value in rods.items()
    }


@pytest.mark.parametrize("seed", range(25))
def test_closed_forms_of_appendix_b(seed):
    numbers = (
        np.random.default_rng(seed)
        .uniform([20, 5, 5, 0, -30, -30], [160, 40, 40, 1, 60, 60])
        .tolist()
    )
    tensor = np.asarray(lj.homogenize(lj.rhombic_grid(*numbers)).tensor)
    for key, expected in appendix_b(*numbers).items():
        i, j, k, m = (int(index) - 1 for index in key)
        assert [tensor[i, j, k, m], tensor[k, m, i, j]] == pytest.approx(
            [expected] * 2, abs=1e-10 * np.abs(tensor).max()
        )


@pytest.mark.parametrize(
    "lattice",
    [lj.rhombic_grid(50, 7, 15, 0.2, -3, 2), lj.read_cell(lj.example_path("braced")), lj.kagome()],
)
def test_tensor_is_an_elastic_part_plus_the_prestress(lattice):
    """The paper's identification: C_ijkl - δ_ik T_jl has the minor symmetries."""
    continuum = lj.homogenize(lattice)
    elastic = np.asarray(continuum.tensor) - np.einsum(
        "ik,jl->ijkl", np.eye(2), continuum.prestress
    )
    assert np.abs(continuum.prestress).max() > 1e-3
    np.testing.assert_allclose(elastic, elastic.swapaxes(0, 1), atol=1e-13)


@pytest.mark.parametrize(
    ("preset", "young", "shear", "poisson"),
    [
        (lj.honeycomb, lambda t: 4 / 3**0.5 * t**2, lambda t: t**2 / 3**0.5, 1),
        (lj.triangular, lambda t: 2 / 3**0.5, lambda t: 3**0.5 / 4, 1 / 3),
        (lj.kagome, lambda t: 1 / 3**0.5, lambda t: 3**0.5 / 8, 1 / 3),
    ],
)
def test_textbook_moduli_in_the_slender_limit(preset, young, shear, poisson):
    thickness = 1e-3  # moduli are per E t, since the presets' axial stiffness is 1
    moduli = lj.engineering_moduli(preset(slenderness=12**0.5 / thickness))
    expected = [young(thickness)] * 2 + [shear(thickness)] + [poisson] * 2
    assert np.array(moduli)[[0, 1, 2, 4, 5]] == pytest.approx(expected, rel=1e-5)


def test_acoustic_tensor_is_batched():
    lattice, angles = random_cell(0), np.array([[10.0, 75.0, 130.0]])
    normal = np.stack([np.cos(np.radians(angles)), np.sin(np.radians(angles))], axis=-1)
    expected = np.einsum(
        "ijkl,...j,...l->...ik", lj.homogenize(lattice, 0.3).tensor, normal, normal
    )
    np.testing.assert_allclose(lj.acoustic_tensor(lattice, angles, 0.3), expected, rtol=1e-12)


def test_a_buckled_cell_is_flagged():
    with pytest.warns(lj.LatticeWarning, match="already buckled"):
        assert not lj.homogenize(lj.honeycomb(), 12.0).cell_is_stable


def test_a_stress_gives_the_statically_determinate_forces():
    stress = np.array([[-2e-3, 5e-4], [5e-4, 1e-3]])
    lattice = frozen_under(lj.triangular(slenderness=3000.0), stress)
    np.testing.assert_allclose(lj.homogenize(lattice, 1e-6).prestress, 1e-6 * stress, rtol=1e-5)
    assert lj.uncarried_share(lattice, stress) < 1e-5
    with pytest.warns(lj.LatticeWarning, match="100% of the stress is carried by shear"):
        sheared = frozen_under(lj.rhombic_grid(), [[0, 1e-3], [1e-3, 0]])
    assert not np.any(sheared.preload)


def test_uniaxial_tension_leaves_no_rod_compressed_by_rounding():
    lattice = frozen_under(lj.rhombic_grid(), [[1e-3, 0], [0, 0]])
    assert lj.stability(lattice).critical.kind == "none"
