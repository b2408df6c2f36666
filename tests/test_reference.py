"""The reference values, at their stated tolerances."""

import functools

import numpy as np
import pytest
from finite_elements import Model
from scipy.optimize import brentq
from support import quietly, reference, reference_cases, reference_cell, reference_file, tolerance
from tilings import TILINGS

import lattice_jax as lj


def complex_array(value):
    if isinstance(value, list):
        return np.array([complex_array(item) for item in value])
    return complex(value["re"], value["im"]) if isinstance(value, dict) else value


@reference_cases("cells")
def test_first_bifurcation(entry):
    lattice = reference_cell(entry)
    report, share = lj.stability(lattice), tolerance(entry, 1e-8)
    assert report.critical.multiplier == pytest.approx(entry["critical"] or np.inf, rel=share)
    assert report.macro.multiplier == pytest.approx(entry["macro"] or np.inf, rel=share)
    assert report.critical.kind == entry["kind"]
    if entry["normals_deg"] == "every":
        assert report.macro.every_direction
    elif entry["file"].startswith("cells"):
        assert not report.macro.every_direction
        assert [band.normal_deg for band in report.macro.bands] == pytest.approx(
            entry["normals_deg"], abs=1e-3
        )
    if entry["eta"]:
        at = lj.buckling_surface(lattice, [entry["eta"], report.critical.eta])
        assert np.asarray(at) == pytest.approx(entry["critical"], rel=tolerance(entry, 1e-7))


@reference_cases("cells")
def test_continuum_and_frequencies(entry):
    lattice = reference_cell(entry)
    continuum, tensor = lj.homogenize(lattice, entry["load"]), np.array(entry["tensor"])
    assert np.abs(continuum.tensor - tensor).max() <= tolerance(entry, 1e-9) * np.abs(tensor).max()
    assert continuum.density == pytest.approx(entry["density"], rel=tolerance(entry, 1e-9))
    omega = np.array(entry["omega"])
    found = np.asarray(lj.bands(lattice, entry["band_eta"], 8, entry["load"]))
    assert (
        np.abs(found - omega) <= tolerance(entry, 1e-7) * omega.max(axis=1, keepdims=True)
    ).all()


@pytest.mark.parametrize("name", TILINGS)
def test_tilings_against_extrapolated_finite_elements(name):
    """The reference values hold for the tilings only to four digits, so this checks the rest."""
    cell = lj.open_cell(TILINGS[name]).at({"s11": -0.6e-4, "s12": 0.2e-4})
    found = quietly(lambda: lj.stability(cell.lattice)).short_wave

    def load(elements):
        model = Model(cell.lattice, elements)
        if any(found.eta):
            return model.buckling(found.eta, dense=True)
        # The model takes no wave vector of zero, so the load is extrapolated in its square.
        near, far = (model.buckling((x, x), dense=True) for x in (1e-3, 2e-3))
        return (4 * near - far) / 3

    coarse, fine = load(8), load(16)
    assert (16 * fine - coarse) / 15 == pytest.approx(found.multiplier, rel=1e-6)


def model_normal_slope(cell, name, step=0.03):
    """Central differences of the finite element model's band normal."""
    value = cell.parameters[name]

    def normal(factor):
        model = Model(quietly(cell.build, {**cell.parameters, name: value * factor}), elements=4)

        def load(degrees):
            angle = np.radians(degrees)
            return model.buckling(0.03 * model.basis @ [np.cos(angle), np.sin(angle)])

        near = min(np.arange(0.0, 180.0, 2.0), key=load)
        return brentq(lambda x: load(x + 0.2) - load(x - 0.2), near - 2, near + 2, xtol=1e-9)

    return (normal(1 + step) - normal(1 - step)) / (2 * step * value)


GRADIENTS = reference("gradients")
NORMAL_SLOPES = [
    (number, name)
    for number, entry in enumerate(GRADIENTS)
    for name in entry.get("band_normal_deg", {})
]


@functools.cache
def cell_and_derivatives(number):
    cell = reference_file(GRADIENTS[number])
    return cell, quietly(lj.sensitivity, cell.build, cell.parameters).derivatives


@pytest.mark.parametrize("number", range(len(GRADIENTS)))
def test_critical_load_gradients(number):
    entry, found = GRADIENTS[number], cell_and_derivatives(number)[1]["critical"]
    scaled = {name: slope * entry["set"][name] for name, slope in entry["critical"].items()}
    for name, expected in scaled.items():
        assert found[name] * entry["set"][name] == pytest.approx(
            expected, abs=1e-5 * max(map(abs, scaled.values()))
        )


@pytest.mark.parametrize(("number", "name"), NORMAL_SLOPES)
def test_band_normal_gradients(number, name):
    found = cell_and_derivatives(number)[1]["band_normal_deg"][name]
    assert found == pytest.approx(GRADIENTS[number]["band_normal_deg"][name], rel=0.01, abs=0.05)


@pytest.mark.parametrize(("number", "name"), NORMAL_SLOPES)
def test_band_normal_gradients_against_finite_elements(number, name):
    cell, found = cell_and_derivatives(number)
    assert found["band_normal_deg"][name] == pytest.approx(
        model_normal_slope(cell, name), rel=0.01, abs=0.05
    )


@reference_cases("response")
def test_response(entry):
    lattice = reference_cell(entry)
    if entry["medium"] == "continuum":
        green = lj.continuum_green(
            lj.homogenize(lattice, entry["load"]), entry["x"], entry["omega"]
        )
        np.testing.assert_allclose(green, complex_array(entry["green"]), rtol=1e-8)
    else:
        force = np.zeros((len(lattice.nodes), 3))
        force[0, :2] = entry["force"]
        moved = lj.lattice_response(
            lattice, force, entry["cell"], entry["omega"], entry["damping"], entry["load"]
        )
        assert np.abs(moved[:, 0] - complex_array(entry["u"])).max() < 1e-6
