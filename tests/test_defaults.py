"""A file that says nothing about the model gets the answer of the part as it is made."""

import shutil
import tomllib
from unittest import mock

import jax
import numpy as np
import pytest
from calculix import first_factor
from ideal import ideal_example
from support import PLAIN, cli, cli_json, quietly, written

import lattice_jax as lj
from lattice_jax.model import joining
from lattice_jax.model.lattice import density, on_host
from lattice_jax.model.naming import Model, model_of

HONEYCOMB = PLAIN / "honeycomb.toml"
AS_MADE = {"deform": True, "joints": "solid", "plane": "depth"}
WALL = {"young": 1.0, "thickness": 0.05}
LOAD = {"stress": [[0, 0], [0, -1e-5]]}
AXES = [(1, 0), (0, 1)]
CROSSED = [*AXES, (1, 1), (1, -1)]


def square(section=WALL, cells=AXES, first=(), **more):
    rods = [{"from": "A", "to": "A", "cell": cell, "section": "wall"} for cell in cells]
    rods[0] |= dict(first)
    table = {"basis": np.eye(2), "nodes": {"A": [0, 0]}, "rods": rods}
    return lj.open_cell(table | {"sections": {"wall": section}} | more)


def equal(first, second):
    return jax.tree.all(jax.tree.map(np.array_equal, first, second))


@pytest.mark.newest
@pytest.mark.parametrize(
    ("options", "model"),
    [
        ({"load": LOAD}, (True, "solid", "stress")),
        ({"section": WALL | {"depth": 1}}, (False, "solid", "depth")),
        ({"section": WALL | {"depth": 1}, "plane": "stress"}, (False, "solid", "stress")),
        ({"section": {"young": 1, "radius": 0.03}}, (False, "solid", "stress")),
        ({"section": {"axial": 1, "bending": 1e-3}, "load": LOAD}, (True, "rigid", None)),
        ({"first": {"preload": 0}}, (False, "rigid", None)),
        ({"first": {"hinge_to": 1e-3}}, (False, "rigid", None)),
        ({"joints": "rigid", "load": LOAD | {"deform": False}}, (False, "rigid", None)),
        ({"joints": "pinned", "cells": CROSSED[:3]}, (False, "pinned", None)),
        ({"section": WALL | {"thickness": 1e-3}}, (False, "estimated", "stress")),
    ],
)
def test_the_model_of_a_file(options, model):
    assert model_of(square(**options).lattice) == Model(*model)


def test_python_makes_the_same_choices():
    wall = lj.rectangle(1.0, 0.05, 0.5)
    rods = [lj.Rod("A", "A", wall, cell) for cell in CROSSED]
    made = lj.apply_stress(lj.make_lattice(np.eye(2), {"A": (0, 0)}, rods), LOAD["stress"])
    plain = square(WALL | {"depth": 0.5}, CROSSED, load=LOAD)
    assert equal(made, plain.lattice) and len(plain.joined.nodes) == 2
    named = {"joints": "solid", "join_crossings": True, "load": LOAD | {"deform": True}}
    assert equal(made, square(WALL | {"depth": 0.5, "poisson": 0.3}, CROSSED, **named).lattice)
    pushed = [rod._replace(preload=-1e-5) for rod in rods[:2]]
    assert model_of(lj.make_lattice(np.eye(2), {"A": (0, 0)}, pushed)).joints == "rigid"


def test_rods_that_cross_are_the_part_that_is_exported(tmp_path):
    cell = square(cells=CROSSED)
    area = quietly(lj.export, cell, tmp_path / "part.svg", 2).area
    assert density(on_host(cell.lattice)) == pytest.approx(area / 4, rel=1e-3)
    for options in ({"join_crossings": False}, {"joints": "rigid"}):
        with pytest.warns(lj.LatticeWarning, match="pass each other"):
            assert len(square(cells=CROSSED, **options).joined.nodes) == 1


def test_frames_keep_the_mirror_symmetry_of_unlike_rods():
    sections = {"wall": WALL | {"depth": 1}, "post": WALL | {"depth": 1, "thickness": 0.2}}
    cell = square(cells=CROSSED, first={"section": "post"}, sections=sections)
    tensor = np.asarray(lj.homogenize(cell.lattice).tensor)
    assert abs(tensor[[0, 1], [0, 1], 0, 1]).max() < 1e-11 * tensor.max()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"plane": "strian"}, "no plane 'strian'.*strain"),
        ({"plane": "strain", "joints": "rigid"}, "needs solid joints"),
        ({"plane": "strain", "section": {"young": 1, "radius": 0.1}}, "all rectangles"),
    ],
)
def test_a_plane_that_cannot_be_had_is_refused(options, message):
    with pytest.raises(lj.InputError, match=message):
        square(**options).build({})


def test_every_result_names_its_model(tmp_path):
    assert cli_json("show", HONEYCOMB, "--out", tmp_path)["model"] == AS_MADE
    line = "Model: deforming; solid joints; walls of the given depth"
    assert line in (tmp_path / "cell.svg").read_text() and line in cli("show", HONEYCOMB).stdout
    assert cli_json("show", HONEYCOMB, "--no-deform")["model"] == AS_MADE | {"deform": False}
    assert "no --no-deform" in cli("curve", HONEYCOMB, "--no-deform").stderr
    frozen = lj.open_cell(HONEYCOMB).frozen()
    assert not lj.read_cell(written(frozen, tmp_path)).deforms


@pytest.mark.parametrize("name", ["reentrant", "cubic"])
def test_a_figure_shows_the_rods_and_not_the_frames(name):
    def lengths(path):
        """By colour, that of all the lines of the cell itself."""
        ax = lj.plot.cell(lj.read_cell(path))
        ax.figure.draw_without_rendering()
        shown = (x for x in ax.collections if not x.get_label().startswith("_"))
        return {
            x.get_label(): np.linalg.norm(np.diff(x.get_segments(), axis=1), axis=2).sum()
            for x in shown
        }

    assert lengths(lj.example_path(name)) == pytest.approx(lengths(ideal_example(name)), rel=1e-3)


def test_a_load_that_the_cell_cannot_bear_gives_way_to_none(tmp_path):
    path = written(square(load={"stress": [[0, 0], [0, -1]]}), tmp_path)
    found = cli_json("homogenize", path)
    assert found["load"] == 0 and "for the unloaded cell" in found["warnings"][0]
    assert found["tensor"] == cli_json("homogenize", path, "--load", 0)["tensor"]
    assert "past the end" in cli("homogenize", path, "--load", 1).stderr


def test_hertz_needs_a_mass(tmp_path):
    for path, message in ((HONEYCOMB, "sections.wall"), (lj.example_path("grid"), "preset")):
        for command in ("bands", "scan"):
            result = cli(command, path, "--hertz")
            assert result.exit_code == 2 and "hertz" in result.stderr and message in result.stderr
    square(WALL | {"density": 1}).require_mass("hertz")
    with pytest.raises(lj.InputError, match="needs its `mass`"):
        square({"axial": 1, "bending": 1}).require_mass("hertz")


def test_no_limit_is_passed_because_of_frames():
    side = 15
    places = {f"{i},{j}": [i, j] for i, j in np.ndindex(side, side)}
    rods = [
        {"from": name, "to": f"{(i + a) % side},{(j + b) % side}", "section": "wall"}
        | {"cell": [(i + a) // side, (j + b) // side]}
        for name, (i, j) in places.items()
        for a, b in AXES
    ]
    large = square(basis=side * np.eye(2), nodes=places, rods=rods).lattice
    assert model_of(large).joints == "estimated" and len(large.nodes) == side**2
    assert density(on_host(large)) == pytest.approx(1 - 0.95**2, rel=1e-9)
    assert len(lj.supercell(square().lattice, side, side).nodes) == 5 * side**2


def skew_grid(shift, cells=AXES):
    rods = [lj.Rod("A", "A", lj.rectangle(1.0, 0.08, 0.5), cell) for cell in cells]
    return lj.make_lattice([[1, 0], [shift, 1]], {"A": (0, 0)}, rods)


@pytest.mark.slow
def test_traced_coordinates_get_solid_joints_too():
    def modulus(shift, cells):
        return lj.engineering_moduli(skew_grid(shift, cells)).shear_modulus

    traced = jax.jit(modulus, static_argnums=1)
    assert traced(0.3, tuple(AXES)) == pytest.approx(float(modulus(0.3, AXES)), rel=1e-5)
    # Their crossings cannot be found, so there must be no answer rather than a wrong one.
    with mock.patch.object(joining, "with_joints", lambda lattice, *_: lattice):
        assert np.isnan(jax.jit(lambda shift: skew_grid(shift, CROSSED).nodes)(0.3)).all()


@pytest.mark.slow
def test_a_sensitivity_follows_the_rods_that_were_fused():
    def build(values):
        return lj.apply_stress(skew_grid(values["shift"], CROSSED), LOAD["stress"], deform=False)

    found = quietly(lj.sensitivity, build, {"shift": 0.2}, 16)
    loads = [lj.stability(quietly(build, {"shift": 0.2 + x}), 16) for x in (-1e-4, 1e-4)]
    slope = (loads[1].critical.multiplier - loads[0].critical.multiplier) / 2e-4
    assert found.derivatives["critical"]["shift"] == pytest.approx(slope, rel=1e-4)


@pytest.mark.slow
def test_a_free_design_meets_the_density_of_the_part(tmp_path):
    goals = {"maximize": "shear_modulus", "require": {"density": {"max": 0.1}}}
    cell = square(WALL | {"depth": 0.5}, design=goals | {"free": {"size": [0.02, 0.3]}})
    found = cli_json("design", written(cell, tmp_path), "--starts", 1, "--steps", 5)
    assert found["met"] and found["model"] == AS_MADE | {"deform": False}
    assert found["parameters"]["size_rod1"] == pytest.approx(1 - 0.8**0.5, rel=1e-3)


def test_import_names_a_model_only_for_beams(read):
    drawing = '<svg><path d="M0 1H2M1 0V2" stroke="red"/></svg>'
    plain = read("plus.svg", drawing).cell
    assert model_of(plain.lattice) == Model(True, "solid", "stress")
    assert not {"joints", "deform"} & {*plain.text.split()}
    joined = '<svg><path d="M0 1H1M1 1H2M1 0V1M1 1V2" stroke="red"/></svg>'
    apart = read("plus.svg", joined, join_crossings=False, deform=False)
    assert "join_crossings = false" in apart.cell.text and not apart.cell.lattice.deforms
    mesh = "*NODE\n1,0,0\n2,1,0\n3,0,1\n*ELEMENT,TYPE=B21,ELSET=A\n1,1,2\n2,1,3\n"
    assert 'joints = "rigid"' in read("beams.inp", mesh).cell.text


@pytest.mark.parametrize("plane", [None, "strain"])
def test_a_job_is_of_the_same_model(plane, tmp_path):
    table = tomllib.loads(HONEYCOMB.read_text()) | {"plane": plane}
    cell = lj.open_cell(table)
    job = quietly(lj.export, cell, tmp_path / "job.inp", 2)
    ours = lj.stability(cell.frozen().lattice).critical.multiplier
    assert job.expected_factor * job.load_scale == pytest.approx(ours)
    back = lj.import_drawing(job.path, smallest=True).cell.lattice
    assert model_of(back) == model_of(cell.lattice)
    assert np.sort(back.bending) == pytest.approx(np.sort(cell.lattice.bending))
    if shutil.which("ccx"):
        assert first_factor(job.path) == pytest.approx(job.expected_factor, rel=0.04)


def bowed(**more):
    """Pinned triangles, of which one rod buckles first, and has a node at its middle."""
    links = [("A", "B", [0, 0]), ("B", "A", [1, 0]), ("A", "A", [0, 1]), ("A", "A", [-1, 1])]
    rods = [{"from": a, "to": b, "cell": cell, "section": "stout"} for a, b, cell in links]
    rods[0] |= {"section": "wall", "hinge_from": 0}
    rods[1] |= {"section": "wall", "hinge_to": 0}
    sections = {"wall": {"young": "E", "thickness": "t"}, "stout": {"young": "E", "thickness": 0.1}}
    table = {"basis": [[1, 0], [0.5, 1]], "nodes": {"A": [0, 0], "B": [0.5, "bow"]}, "rods": rods}
    table |= {"parameters": {"t": 0.02, "bow": 0.0, "E": 2.0}, "sections": sections}
    return lj.open_cell(table | {"load": {"stress": [["-1e-6 * E", 0], [0, 0]]}} | more)


@pytest.mark.newest
def test_a_symmetric_bifurcation_has_no_derivative_by_an_imperfection(tmp_path):
    found = cli_json("sensitivity", written(bowed(), tmp_path), "--out", tmp_path / "out")
    assert found["critical"]["bow"] is None and found["critical"]["E"] == pytest.approx(0, abs=1e-4)
    assert found["elasticities"]["critical"]["t"] == pytest.approx(3, rel=0.01)  # Euler's load
    assert "critical has no derivative by 'bow'" in found["warnings"][0]
    assert "no derivative" in (tmp_path / "out" / "sensitivity.svg").read_text()


@pytest.mark.slow
def test_nor_has_the_peak_of_a_specimen_that_bifurcates():
    cell = bowed(specimen={"size": [2, 2], "origin": [0.2, 0.5], "strain": -0.01})
    with pytest.warns(lj.LatticeWarning) as notes:
        found = lj.sensitivity(cell.build, cell.parameters, specimen=cell.specimen).derivatives
    assert any("peak has no derivative by 'bow'" in str(note.message) for note in notes)
    assert np.isnan(found["energy"]["bow"]) and np.isfinite(found["peak"]["t"])


@pytest.mark.slow
def test_a_truss_in_space_deforms():
    table = tomllib.loads(lj.example_path("octet").read_text()) | {"joints": "pinned"}
    cell = lj.open_cell(table).at({"r": 0.002})
    report = lj.stability(cell.lattice, 4)
    assert report.critical.multiplier == pytest.approx(report.frozen.multiplier, rel=1e-4)
    load = report.critical.multiplier / 2
    real, frozen = (lj.bands(x.lattice, [0.3, 1, 2], 4, load) for x in (cell, cell.frozen()))
    np.testing.assert_allclose(real, frozen, rtol=1e-4)
