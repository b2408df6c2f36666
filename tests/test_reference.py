"""The reference values, at their stated tolerances."""

import numpy as np
import pytest
from support import quietly, reference, reference_cell, reference_path

import lattice_jax as lj


def cases(name):
    return pytest.mark.parametrize("entry", reference(name), ids=lambda entry: entry["file"])


def complex_array(value):
    if isinstance(value, list):
        return np.array([complex_array(item) for item in value])
    return complex(value["re"], value["im"]) if isinstance(value, dict) else value


@cases("cells")
def test_first_bifurcation(entry):
    lattice = reference_cell(entry)
    report = lj.stability(lattice)
    assert report.critical.multiplier == pytest.approx(entry["critical"] or np.inf, rel=1e-8)
    assert report.macro.multiplier == pytest.approx(entry["macro"] or np.inf, rel=1e-8)
    assert report.critical.kind == entry["kind"]
    if entry["normals_deg"] == "every":
        assert report.macro.every_direction
    elif not entry["file"].startswith("nets"):
        assert not report.macro.every_direction
        assert [band.normal_deg for band in report.macro.bands] == pytest.approx(
            entry["normals_deg"], abs=1e-3
        )
    if entry["eta"]:
        at = lj.buckling_surface(lattice, [entry["eta"], report.critical.eta])
        assert np.asarray(at) == pytest.approx(entry["critical"], rel=1e-7)


@cases("cells")
def test_continuum_and_frequencies(entry):
    lattice = reference_cell(entry)
    continuum, tensor = lj.homogenize(lattice, entry["load"]), np.array(entry["tensor"])
    assert np.abs(continuum.tensor - tensor).max() <= 1e-9 * np.abs(tensor).max()
    assert continuum.density == pytest.approx(entry["density"], rel=1e-9)
    omega = np.array(entry["omega"])
    found = np.asarray(lj.bands(lattice, entry["band_eta"], 8, entry["load"]))
    assert (np.abs(found - omega) <= 1e-7 * omega.max(axis=1, keepdims=True)).all()


@cases("gradients")
def test_gradients(entry):
    cell = lj.open_cell(reference_path(entry)).at(entry["set"])
    found = quietly(lj.sensitivity, cell.build, cell.parameters).derivatives
    scaled = {name: slope * entry["set"][name] for name, slope in entry["critical"].items()}
    for name, expected in scaled.items():
        assert found["critical"][name] * entry["set"][name] == pytest.approx(
            expected, abs=1e-5 * max(map(abs, scaled.values()))
        )
    for name, expected in entry.get("band_normal_deg", {}).items():
        value = entry["set"][name]
        assert found["band_normal_deg"][name] * value == pytest.approx(
            expected * value, rel=0.01, abs=0.05
        )


@cases("response")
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
