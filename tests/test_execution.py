"""Every way of running the one engine gives the same answers."""

import jax
import numpy as np
import pytest
from support import quietly, random_cell

import lattice_jax as lj
from lattice_jax.assembly.padding import padded
from lattice_jax.buckling.critical import instabilities
from lattice_jax.design.quantities import Custom
from lattice_jax.runtime import programs


@pytest.mark.parametrize("deform", [False, True])
@pytest.mark.parametrize("nodes", [2, 4])
def test_numpy_on_the_cell_agrees_with_the_shared_program(nodes, deform):
    for seed in range(1 if deform else 4):
        lattice = random_cell(seed, nodes)
        lattice = quietly(lj.apply_stress, lattice, lattice.frozen_stress, deform)
        one, other = instabilities.interpreted(lattice, 64), instabilities(padded(lattice), 64)
        assert one.status == other.status == 0
        for a, b in zip(one[:3], other[:3], strict=True):
            assert a.multiplier == pytest.approx(float(b.multiplier), rel=1e-9)
        np.testing.assert_allclose(one.macro.normal_deg, other.macro.normal_deg, atol=1e-6)


def test_small_cells_share_one_shape():
    cells = lj.kagome(), lj.rhombic_grid(), lj.supercell(lj.honeycomb(), 2, 2), random_cell(0, 4)
    assert len({instabilities._key((padded(cell), 64)) for cell in cells}) == 1


def test_a_program_is_stored_under_all_that_went_into_it(monkeypatch):
    def path(*arguments):
        return instabilities._path(instabilities._key(arguments))

    names = [path(lj.kagome(), 64), path(lj.kagome(), 32), path(lj.honeycomb(), 64)]
    assert path(lj.kagome(30.0), 64) == names[0]
    monkeypatch.setattr(programs, "_origin", lambda: b"other source")
    assert len({*names, path(lj.kagome(), 64)}) == 4
    assert path(Custom("mine", lambda *_: 0), 64) is None


def irregular(side):
    cell = lj.supercell(lj.honeycomb(60.0), side, side)
    shift = np.random.default_rng(0).uniform(-0.1, 0.1, cell.nodes.shape)
    return quietly(lj.apply_stress, cell.replace(nodes=cell.nodes + shift), -1e-4 * np.eye(2))


@pytest.mark.parametrize("load", [0.5, 1.9], ids=["stable", "with unstable waves"])
def test_a_supercell_s_bands_are_its_cell_s_folded(load):
    cell, eta = lj.honeycomb(60.0), np.array([[0, 0], [1e-5, 2e-5], [np.pi, np.pi], [1.1, -2.3]])
    folds = 2 * np.pi * np.array(list(np.ndindex(4, 4)))
    folded = np.sort(np.reshape(lj.bands(cell, (eta[:, None] + folds) / 4, 6, load), (4, -1)))
    found = lj.bands(lj.supercell(cell, 4, 4), eta, 6, load)
    np.testing.assert_allclose(found, folded[:, :6], rtol=1e-9)


@pytest.mark.slow
def test_a_large_cell_s_velocities_match_differences():
    lattice, eta = irregular(4), np.array([0.7, -1.9])
    steps = 1e-5 * np.asarray(lattice.basis).T
    omega = np.asarray(lj.bands(lattice, np.vstack([eta + steps, eta - steps])))
    velocity = (omega[:2] - omega[2:]).T / 2e-5
    np.testing.assert_allclose(lj.group_velocity(lattice, eta), velocity, atol=1e-7)


def test_a_supercell_s_surface_is_its_cell_s_folded():
    cell, eta = random_cell(1), np.random.default_rng(0).uniform(-np.pi, np.pi, (20, 2))
    folds = 2 * np.pi * np.array(list(np.ndindex(3, 3)))
    folded = np.min(lj.buckling_surface(cell, (eta[:, None] + folds) / 3), axis=1)
    np.testing.assert_allclose(
        lj.buckling_surface(lj.supercell(cell, 3, 3), eta), folded, rtol=1e-9
    )


@pytest.mark.slow
def test_a_vmap_over_many_lattices_returns():
    lattice = irregular(3)

    def both(factor):
        cell = lattice.replace(bending=lattice.bending * factor)
        return lj.ellipticity_loss(cell).multiplier + lj.engineering_moduli(cell).young_x

    factors = np.linspace(0.5, 2, 300)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(both)))(factors)
    np.testing.assert_allclose(np.gradient(values, factors)[1:-1], slopes[1:-1], rtol=1e-3)
