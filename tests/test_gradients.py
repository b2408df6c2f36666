"""Gradients by every number of the lattice, by their Taylor remainders."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from ideal import ideal_example
from support import assert_taylor, frozen_file, quietly, random_cell

import lattice_jax as lj


def quantities(lattice):
    loss = lj.ellipticity_loss(lattice)
    return jnp.stack([
        lj.critical_load(lattice, 32).multiplier,
        lj.short_wave_load(lattice, 32).multiplier,
        loss.multiplier,
        loss.normal_deg,
        loss.mode_deg,
        lj.homogenize(lattice, 0.1).tensor[0, 1, 1, 0],
        lj.engineering_moduli(lattice).young_x,
        lj.buckling_surface(lattice, jnp.array([0.7, -2.0])),
    ])  # fmt: skip


values_and_jacobian = jax.jit(jax.jacrev(lambda lattice: (quantities(lattice),) * 2, has_aux=True))


def test_taylor_remainders():
    kinds = set()
    for seed in range(6):
        lattice = random_cell(seed)
        jacobian, values = values_and_jacobian(lattice)
        kinds.add(bool(abs(values[0] - values[2]) < 1e-9))
        for row in np.flatnonzero(np.isfinite(values)):
            gradient = jax.tree.map(lambda x, row=row: np.asarray(x)[row], jacobian)
            assert_taylor(
                lambda cell, row=row: values_and_jacobian(cell)[1][row], gradient, lattice, seed
            )
    assert kinds == {True, False}


@pytest.mark.slow
def test_forward_mode_under_vmap_with_a_spring_of_no_stiffness():
    def critical(kappa):
        return lj.critical_load(lj.rhombic_grid(60, 7, 15, kappa)).multiplier

    kappa = np.array([0.0, 0.1, 0.9])
    value, slope = jax.jit(jax.vmap(lambda k: jax.jvp(critical, (k,), (1.0,))))(kappa)
    ahead = np.array([[critical(k + h) for k in kappa] for h in (1e-5, 2e-5)])
    np.testing.assert_allclose(
        slope, (4 * ahead[0] - ahead[1] - 3 * value) / 2e-5, rtol=1e-6, atol=1e-8
    )


def test_finite_at_ties_symmetric_points_and_zero_preload():
    gradient = jax.jit(
        jax.jacrev(lambda cell: (lj.critical_load(cell).multiplier, *lj.ellipticity_loss(cell)[:3]))
    )
    cases = [{}, {"kappa": 0.4}, {"p2": 0.0}, {"angle_deg": 60}, {"p1": 1.0, "p2": 0.0}]
    for case in cases:
        lattice = lj.rhombic_grid(**case)
        found = gradient(lattice)
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(found))
        # Whichever tied branch is followed, scaling all preloads scales its load inversely.
        if np.isfinite(critical := lj.critical_load(lattice).multiplier):
            assert found[0].preload @ lattice.preload == pytest.approx(-float(critical), rel=1e-7)


def test_finite_for_an_isotropic_lattice():
    slopes = jax.jit(jax.jacfwd(lambda p: lj.ellipticity_loss(lj.honeycomb(p=p))[:3]))(-1.0)
    assert np.array(slopes) == pytest.approx([6.996049261094, 0, 0], abs=1e-7)


def test_band_normal_of_the_braced_cell_by_central_differences():
    """Far tighter than the reference file."""
    cell = lj.open_cell(lj.example_path("braced"))
    found = lj.sensitivity(cell.build, cell.parameters).derivatives["band_normal_deg"]
    for name, value in cell.parameters.items():
        up, down = (
            lj.stability(cell.build({name: value * f})).macro.bands[0].normal_deg
            for f in (1.0001, 0.9999)
        )
        assert found[name] == pytest.approx((up - down) / (2e-4 * value), rel=1e-6)


def test_through_a_cell_file_and_its_stress():
    def carried(numbers):
        return lj.homogenize(frozen_file(ideal_example("reentrant")).build(numbers)).tensor[
            0, 1, 0, 1
        ]

    point = {"theta_deg": -20.0, "t": 6e-4, "s22": -1e4}
    both = jax.jit(jax.value_and_grad(carried))
    assert both(point)[0] == pytest.approx(float(quietly(carried, point)), rel=1e-12)
    assert_taylor(lambda numbers: both(jax.tree.map(float, numbers))[0], both(point)[1], point)


def test_a_second_derivative_is_refused_not_wrong():
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        jax.eval_shape(
            jax.hessian(lambda k: lj.critical_load(lj.rhombic_grid(kappa=k)).multiplier), 0.3
        )


@pytest.mark.parametrize("deform", [False, True])
def test_vmap_over_cells_with_numbers_that_stay_the_same(deform):
    """JAX puts None in place of those, which must not look like a field that is not in use."""

    def stiffness(slenderness):
        cell = lj.honeycomb(slenderness).replace(shear=0.3)
        cell = lj.apply_stress(cell, -1e-5 * np.diag([0.3, 1.0]), deform)
        return lj.homogenize(cell).tensor if deform else lj.ellipticity_loss(cell).multiplier

    values = np.array([20.0, 30.0])
    each = [quietly(stiffness, value) for value in values]
    np.testing.assert_allclose(jax.jit(jax.vmap(stiffness))(values), each, rtol=1e-8, atol=1e-14)
