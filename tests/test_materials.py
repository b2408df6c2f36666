"""Sections, and prestretched rods against the closed forms of the paper's Appendix A."""

import jax
import jax.numpy as jnp
import pytest

import lattice_jax as lj


def test_rectangle():
    assert [*lj.rectangle(200.0, 0.3, 2.0, 5.0)] == pytest.approx([120.0, 0.9, 3.0, 0.0225])


@pytest.mark.parametrize("stretch", [0.6, 1.0, 2.3])
def test_mooney_rivlin(stretch):
    mu, h, depth, density = 0.4, 0.05, 3.0, 1.1
    rod = lj.mooney_rivlin(mu, h, stretch, depth=depth, density=density, length=2.0)
    expected = (
        mu * (stretch + 3 * stretch**-3) * h * depth,
        mu * (stretch**-1 + 3 * stretch**-5) * h**3 / 12 * depth,
        density * h * depth / stretch,
        density * h**3 / 12 * depth / stretch,
        mu * (stretch - stretch**-3) * h * depth,
        2 * stretch,
    )
    assert list(map(float, jax.tree.leaves(rod))) == pytest.approx(expected, rel=1e-13, abs=1e-16)


def test_any_energy_and_its_gradient():
    def rod(stretch):
        return lj.prestretched(
            lambda s: 3 * jnp.log(s) ** 2 / 2, lambda chi, _: 0.1 * (jnp.cosh(chi) - 1), stretch
        )

    assert float(rod(1.5).preload) == pytest.approx(3 * float(jnp.log(1.5)) / 1.5)
    assert float(rod(1.5).section.bending) == pytest.approx(0.15)
    assert float(jax.grad(lambda s: rod(s).preload)(1.5)) * 1.5 == pytest.approx(
        float(rod(1.5).section.axial)
    )


def test_a_prestretched_section_in_a_file(tmp_path):
    text = (
        lj.example_path("square_drawn")
        .read_text()
        .replace(", preload = -0.01", "")
        .split("axial")[0]
    )
    (path := tmp_path / "rubber.toml").write_text(
        text
        + 'material = "Mooney-Rivlin"\nshear_modulus = 2\nthickness = 0.1\n'
        + 'stretch = "s"\n[parameters]\ns = 0.9\n'
    )
    lattice = lj.read_cell(path)
    assert float(lattice.preload[0]) == pytest.approx(0.2 * (0.9 - 0.9**-3))
    assert float(lattice.axial[3]) == pytest.approx(0.2 * (0.9 + 3 * 0.9**-3))
    assert float(jax.grad(lambda s: lj.read_cell(path, s=s).preload[0])(0.9)) == pytest.approx(
        0.2 * (1 + 3 * 0.9**-4)
    )
