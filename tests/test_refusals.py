"""Every analysis is right, or says why it cannot be."""

import jax
import numpy as np
import pytest
from support import INPUTS, cli, cli_json, quietly

import lattice_jax as lj

GRID = lj.rhombic_grid()
ETA = np.array([0.3, 1.0])
ANALYSES = {
    "homogenize": lj.homogenize,
    "acoustic_tensor": lambda cell: lj.acoustic_tensor(cell, 30.0),
    "engineering_moduli": lj.engineering_moduli,
    "apply_stress": lambda cell: lj.apply_stress(cell, -np.eye(2)),
    "uncarried_share": lambda cell: lj.uncarried_share(cell, -np.eye(2)),
    "ellipticity_loss": lj.ellipticity_loss,
    "critical_load": lj.critical_load,
    "short_wave_load": lj.short_wave_load,
    "stability": lj.stability,
    "buckling_surface": lambda cell: lj.buckling_surface(cell, ETA),
    "buckling_mode": lambda cell: lj.buckling_mode(cell, ETA),
    "sensitivity": lambda cell: lj.sensitivity(lambda _: cell, {"x": 1.0}),
    "bands": lambda cell: lj.bands(cell, ETA),
    "group_velocity": lambda cell: lj.group_velocity(cell, ETA),
    "wave_modes": lambda cell: lj.wave_modes(cell, ETA),
    "long_wave_series": lambda cell: lj.long_wave_series(cell, 10.0),
    "band_gaps": lj.band_gaps,
    "slowness_contours": lambda cell: lj.slowness_contours(cell, 0.1),
    "lattice_response": lambda cell: lj.lattice_response(cell, [0, 1, 0], [[1, 1]], 0.1),
    "patch_response": lambda cell: lj.patch_response(cell, [0, 1, 0], 5),
    "response_maps": lambda cell: lj.response_maps(cell, [0, 1, 0], 5, 0.1),
    "scan": lambda cell: lj.scan(cell, 4, "buckling"),
    "sweep": lambda cell: lj.sweep(lambda _: cell, {"x": [1.0]}),
    "stability_domain": lambda cell: lj.stability_domain(
        lambda x, y: cell.replace(preload=[x, x, y, y])
    ),
    "optimize": lambda cell: lj.optimize(lambda _: cell, 1.0, (0, 2), [lj.maximize("density")]),
}


@pytest.mark.parametrize("name", ANALYSES)
@pytest.mark.parametrize(
    ("numbers", "words"),
    [
        *(
            ({field: [0.1, -0.1, 0.1, 0.1]}, "(rod|spring) 2 .* is -0.1")
            for field in ("axial", "bending", "mass", "rotary", "spring_stiffness")
        ),
        ({"axial": [1, 1e15, 1, 1]}, r"rod 2 \(mid1 to joint.* times as stiff"),
    ],
    ids=["axial", "bending", "mass", "rotary", "spring", "contrast"],
)
def test_a_lattice_that_cannot_be_analysed_is_refused_by_its_rod(name, numbers, words):
    with pytest.raises(lj.InputError, match=words):
        ANALYSES[name](GRID.replace(**numbers))


def test_compiled_code_gives_nan_for_such_a_lattice_and_for_its_gradient():
    def young(scale, kappa):
        cell = GRID.replace(axial=GRID.axial.at[1].set(scale), spring_stiffness=kappa)
        return lj.engineering_moduli(cell).young_x

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(young)))(
        np.array([1.0, 1e15, 1.0]), np.array([0.0, 0.0, -1e-3])
    )
    np.testing.assert_allclose([values, slopes], [[1, np.nan, np.nan], [0.5, np.nan, np.nan]])


@pytest.mark.parametrize("ratio", 10.0 ** np.arange(6, 17))
def test_a_stiff_link_is_right_or_refused(ratio):
    lattice = lj.read_cell(INPUTS / "stiff_link.toml", ratio=ratio)
    try:
        critical, moduli = lj.stability(lattice).critical, lj.engineering_moduli(lattice)
    except lj.InputError as error:
        assert "rod 1 (A to M)" in str(error) and ratio > 1e7
        return
    assert (critical.multiplier, critical.kind) == (pytest.approx(6.897228, rel=2e-6), "macro")
    assert moduli.shear_modulus == pytest.approx(0.0793651, rel=2e-6)


def test_inextensible_rods_are_right_or_refused():
    path = INPUTS / "inextensible.toml"
    found = cli_json("homogenize", path, "--set", "axial=1e9", "--load", 0)
    assert found["moduli"]["young_x"] == pytest.approx(48 / 3**0.5, rel=1e-6)
    refused = cli("homogenize", path)
    assert refused.exit_code == 2 and "rod 1 (A to B" in refused.stderr


def test_a_contrast_that_costs_no_digits_is_accepted():
    moduli = lj.engineering_moduli(lj.triangular(1e7))
    assert moduli.young_x == pytest.approx(2 / 3**0.5, rel=1e-12)


def test_one_force_may_be_given_without_its_axis():
    continuum, x = lj.homogenize(lj.rhombic_grid(60)), [[1.0, 2.0], [3.0, -1.0]]
    expected = np.asarray(lj.continuum_green(continuum, x))[..., 1]
    for positions, forces in (([[0, 0]], [[0, 1]]), ([[0, 0]], [0, 1]), ([0, 0], [0, 1])):
        np.testing.assert_allclose(lj.continuum_response(continuum, x, positions, forces), expected)


CONTINUUM = lj.Continuum(np.einsum("ik,jl->ijkl", np.eye(2), np.eye(2)), np.zeros((2, 2)), 1.0)
ROD = lj.Section(1.0, 0.01)
CALLS = {
    lj.continuum_response: (
        {"continuum": CONTINUUM, "x": ETA, "positions": [[0, 0], [1, 0]], "forces": np.eye(2)},
        "omega damping tolerance",
    ),
    lj.continuum_green: ({"continuum": CONTINUUM, "x": ETA}, "omega damping tolerance"),
    lj.continuum_multipole: ({"continuum": CONTINUUM, "x": ETA, "moment": np.eye(2)}, "omega"),
    lj.is_strongly_elliptic: ({"continuum": CONTINUUM}, ""),
    lj.lattice_response: (
        {"lattice": GRID, "force": [0, 1, 0], "cells": [[1, 1]], "omega": 0.1},
        "damping load",
    ),
    lj.patch_response: ({"lattice": GRID, "force": [0, 1, 0], "size": 5}, "omega damping load"),
    lj.response_maps: ({"lattice": GRID, "force": [0, 1, 0]}, "window omega damping load"),
    lj.bands: ({"lattice": GRID, "eta": ETA}, "count load"),
    lj.wave_modes: ({"lattice": GRID, "eta": ETA}, "count load points"),
    lj.group_velocity: ({"lattice": GRID, "eta": ETA}, "count load"),
    lj.band_gaps: ({"lattice": GRID}, "count load grid"),
    lj.slowness_contours: ({"lattice": GRID, "omega": 0.1}, "load"),
    lj.long_wave_series: ({"lattice": GRID, "direction_deg": 0.0}, "order load"),
    lj.buckling_surface: ({"lattice": GRID, "eta": ETA}, ""),
    lj.buckling_mode: ({"lattice": GRID, "eta": ETA}, "points"),
    lj.critical_load: ({"lattice": GRID}, "grid"),
    lj.homogenize: ({"lattice": GRID}, "load"),
    lj.apply_stress: ({"lattice": GRID, "stress": np.eye(2)}, ""),
    lj.scan: ({"lattice": GRID}, "grid quantity count load"),
    lj.rectangle: ({"young": 1.0, "thickness": 0.1}, "depth density"),
    lj.mooney_rivlin: ({"shear_modulus": 1.0, "thickness": 0.1, "stretch": 1.0}, "depth length"),
    lj.rhombic_grid: ({}, "angle_deg slenderness_1 kappa p1 rotary"),
    lj.honeycomb: ({}, "slenderness p rotary"),
    lj.gap_width: ({"around": 1.0}, "count load"),
    lj.wave_speed: ({}, "direction_deg branch load"),
    lj.require: ({"quantity": "density", "min": 1.0}, "max"),
    lj.maximize: ({"quantity": "density"}, "weight"),
    lj.first: ({"kind": "macro"}, "margin"),
    lambda **own: lj.rod_matrices(ROD, **own): ({"length": 1.0}, "preload"),
    lambda **own: lj.band_path(GRID, **own): ({}, "through points"),
    lambda **own: lj.dipole(GRID, **own): ({}, "span node direction_deg"),
    lambda **own: lj.subdivide(GRID, **own): ({}, "rods at"),
    lambda **own: lj.supercell(GRID, **own): ({"n1": 1, "n2": 1}, ""),
    lambda **own: lj.stability_domain(lj.honeycomb, **own): ({}, "rays scale"),
}


@pytest.mark.parametrize("function", CALLS, ids=lambda function: function.__name__)
def test_every_argument_refuses_a_wrong_shape(function):
    given, others = CALLS[function]
    for name in [*given, *others.split()]:
        with pytest.raises(lj.InputError):
            quietly(function, **given | {name: np.full((2, 5), 0.5)})
            pytest.fail(f"{name} was accepted")


def test_a_stack_of_lattices_and_ragged_pairs_are_refused():
    with pytest.raises(lj.InputError, match="vmap"):
        lj.homogenize(jax.tree.map(lambda x: np.stack([x, x]), GRID))
    with pytest.raises(lj.InputError, match=r"positions \[3, 2\] and forces \[2, 2\]"):
        lj.continuum_response(CONTINUUM, ETA, np.zeros((3, 2)), np.eye(2))
    with pytest.raises(lj.InputError, match=r"\[s, 2\]"):
        lj.patch_response(GRID, lj.Source([[0, 1, 0], [0, 1, 0]], [0, 0]), 5)
