"""Parts out: solids, outlines and jobs, read back by other programs."""

import re
import shutil
import zipfile
from xml.etree import ElementTree

import ezdxf
import numpy as np
import pytest
import svgelements
import trimesh
from calculix import first_factor
from ideal import ideal_example
from support import cli, cli_json, quietly

import lattice_jax as lj
from lattice_jax.model.lattice import cross, density, on_host, rod_numbers

pytestmark = pytest.mark.newest
NAME = '<b>"&\u00e9 ]]> *NODE'


def grid(dimension=2, sections=({"thickness": 0.1},), **more):
    axes = np.eye(dimension, dtype=int)
    named = {f"{NAME}{n}": {"young": 2.0} | x for n, x in enumerate(sections)}
    rods = [
        {"from": "A", "to": "A", "cell": axis, "section": list(named)[n % len(named)]}
        for n, axis in enumerate(axes)
    ]
    table = {"basis": axes, "nodes": {"A": [0.5] * dimension}, "rods": rods, "sections": named}
    return lj.open_cell(table | {"load": {"stress": -1e-3 * np.diag(axes[-1])}} | more)


def example(name):
    return lj.open_cell(ideal_example(name))


def closed(path):
    mesh = trimesh.load_mesh(path)  # which joins STL's vertices by their places
    assert mesh.is_volume and len(mesh.faces) == 2 * len(mesh.edges_unique) // 3
    return mesh


@pytest.mark.parametrize("suffix", [".stl", ".3mf"])
def test_a_plane_solid_with_plates_and_two_depths(tmp_path, suffix):
    cell = grid(sections=({"thickness": 0.1, "depth": 2}, {"thickness": 0.2, "depth": 0.5}))
    part = lj.export(cell, tmp_path / f"a{suffix}", (3, 2), plates=0.25, scale=10)
    mesh, volume = closed(part.path), 6 * (0.1 * 2 + 0.2 * 0.9 * 0.5) + 2 * 3 * 0.25 * 2
    assert mesh.bounds == pytest.approx(np.array([[0, -2.5, 0], [30, 22.5, 20]]))
    # The joint is a disc as wide as the thickest rod of each depth, and hides within the rods.
    assert mesh.volume == pytest.approx(1000 * volume, rel=1e-4) == part.volume
    assert part.pieces == 1


def test_a_plane_cells_volume_is_its_solid_density(tmp_path):
    cell = example("reentrant").at({"t": 1.2e-3})
    entry = cell.entry.model_copy(update={"joints": "solid", "load": None})
    solid = quietly(type(cell)(cell.path, "", entry, cell.parameters).build, {})
    material = cell.joined.mass[0] / cell.joined.axial[0] * cell.entry.sections["wall"].young
    mesh = closed(quietly(lj.export, cell, tmp_path / "a.stl", (2, 3)).path)
    area = 6 * abs(np.linalg.det(solid.basis))
    assert mesh.volume / area == pytest.approx(float(density(solid)) / material, rel=5e-3)


@pytest.mark.parametrize(
    ("section", "area"),
    [
        ({"radius": 0.01}, np.pi * 1e-4),
        ({"radius": 0.01, "inner_radius": 0.006}, np.pi * 0.64e-4),
        ({"thickness": 0.01, "depth": 0.03}, 3e-4),
    ],
)
@pytest.mark.parametrize("dimension", [2, 3])
def test_rods_have_their_true_sections(tmp_path, section, area, dimension):
    mesh = closed(lj.export(grid(dimension, [section]), tmp_path / "a.stl", 2).path)
    assert mesh.volume == pytest.approx(2**dimension * dimension * area, rel=0.02)
    if dimension == 3 and "depth" in section:  # along x, the depth is along z
        end = mesh.vertices[(mesh.vertices[:, 0] == 0) & (mesh.vertices[:, 1:] < 1).all(axis=1)]
        assert np.ptp(end, axis=0) == pytest.approx([0, 0.01, 0.03], rel=1e-4)


def test_the_octet_is_closed_where_twelve_rods_meet(tmp_path):
    part = quietly(lj.export, example("octet").at({"r": 0.05}), tmp_path / "a.stl", 3)
    assert closed(part.path).volume == pytest.approx(part.volume, rel=1e-5)


def test_outlines_are_closed_and_to_scale(tmp_path):
    for suffix in ("dxf", "svg"):
        lj.export(grid(), tmp_path / f"a.{suffix}", (3, 2), scale=10)
    document = ezdxf.readfile(tmp_path / "a.dxf")
    assert document.units == ezdxf.units.MM and all(line.closed for line in document.modelspace())
    with (tmp_path / "a.svg").open("rb") as file:
        drawn = svgelements.SVG.parse(file, ppi=25.4)
    (path,) = drawn.elements(lambda x: isinstance(x, svgelements.Path))
    assert all(isinstance(own[-1], svgelements.Close) for own in path.as_subpaths())
    for outlines in (
        [np.array(line.get_points("xy")) for line in document.modelspace()],
        [np.array([tuple(x.end) for x in own]) for own in path.as_subpaths()],
    ):
        area = sum(cross(x, np.roll(x, -1, axis=0)).sum() for x in outlines) / 2
        assert len(outlines) == 3 and abs(area) == pytest.approx(600 * 0.19, rel=1e-4)
        assert np.ptp(np.vstack(outlines), axis=0) == pytest.approx([30, 20], rel=1e-4)


def test_names_stay_text(tmp_path):
    name = "a<b>&'c"
    (file := tmp_path / f"{name}.toml").write_text(grid().to_toml(), encoding="utf-8")
    for suffix in ("svg", "3mf", "inp"):
        assert cli("export", file, "--to", tmp_path / f"a.{suffix}").exit_code == 0
    assert ElementTree.parse(tmp_path / "a.svg").getroot()[0].text.startswith(name)
    with zipfile.ZipFile(tmp_path / "a.3mf") as archive:
        model = ElementTree.fromstring(archive.read("3D/3dmodel.model"))
    assert model.find(".//{*}object").get("name").startswith(name)
    job = (tmp_path / "a.inp").read_text(encoding="ascii")
    assert len(re.findall(r"(?m)^\*NODE$", job)) == 1
    assert list(lj.import_drawing(tmp_path / "a.inp").cell.entry.sections) == [NAME + "0"]


@pytest.mark.parametrize(
    "cell",
    [
        example("sponge"),
        lj.open_cell({"preset": "honeycomb"}),
        example("octet"),
        grid(sections=[{"radius": 0.05, "inner_radius": 0.03, "yield_stress": 0.1}]),
        grid(3, [{"thickness": 0.02, "depth": 0.05}, {"radius": 0.03}]),
    ],
    ids=["sponge", "preset", "octet", "tube", "rectangles in space"],
)
def test_a_job_is_imported_as_the_same_lattice(tmp_path, cell, monkeypatch):
    monkeypatch.setattr("lattice_jax.exports.job._load_scale", lambda block: (1.0, 1.0))
    again = lj.import_drawing(lj.export(cell, tmp_path / "a.inp", 2).path).cell
    old, new = (quietly(getattr, x, "lattice") for x in (cell, again))
    old, new = on_host(old), on_host(new)
    assert new.basis == pytest.approx(old.basis, rel=1e-11) and new.deforms == old.deforms
    assert len(new.nodes) == len(old.nodes) and rod_numbers(new).keys() == rod_numbers(old).keys()
    for name in rod_numbers(old).keys() - {"up"}:
        assert np.sort(getattr(new, name)) == pytest.approx(
            np.sort(getattr(old, name)), rel=1e-8, abs=1e-12
        )
    if len(old.nodes) == 1 and not old.deforms:
        assert np.asarray(lj.homogenize(new, 0.0).tensor) == pytest.approx(
            np.asarray(lj.homogenize(old, 0.0).tensor), abs=1e-12
        )


def test_an_edited_job_is_imported_as_edited(tmp_path):
    path = quietly(lj.export, grid(), tmp_path / "a.inp", 2).path
    path.write_text(path.read_text().replace("\n1, 0.1\n", "\n1, 0.15\n"))
    assert lj.import_drawing(path).cell.joined.axial.tolist() == pytest.approx([0.3, 0.3])


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("ccx"), reason="CalculiX is not installed")
@pytest.mark.parametrize(
    ("cell", "cells"),
    [
        (lj.open_cell({"preset": "honeycomb", "parameters": {"slenderness": 200, "p": -100}}), 2),
        (lj.open_cell({"preset": "triangular", "parameters": {"slenderness": 200}}), 3),
        (example("octet").at({"r": 0.001, "s11": -1e-4, "s22": -1e-4}), (8, 1, 8)),
    ],
    ids=["honeycomb", "triangular", "octet"],
)
def test_calculix_runs_the_job(tmp_path, cell, cells):
    """The rods are slender, and the critical wave fits the block."""
    part = quietly(lj.export, cell, tmp_path / "job.inp", cells)
    assert first_factor(part.path) == pytest.approx(part.expected_factor, rel=0.04)
    if "p" in cell.parameters and cell.parameters["p"] == -100:
        assert part.expected_factor * part.load_scale == pytest.approx(np.arccos(-1 / 3) ** 2 / 100)


@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        ("octet", ["--to", "a.svg"], "for plane cells only"),
        ("octet", ["--to", "a.stl", "--cells", "6x4"], "needs 3 numbers"),
        ("octet", ["--to", "a.stl", "--cells", "99"], "the limit is 50,000"),
        ("kagome", ["--to", "a.stl", "--cells", "0x2"], "cells"),
        ("kagome", ["--to", "a.stl", "--cells", "1.5x2"], "cells"),
        ("kagome", ["--to", "a.obj"], "must end in"),
        ("kagome", ["--to", "a.inp", "--plates", 1], "takes no plates"),
        ("kagome", [], "--to"),
        ("octet", ["--to", "a.stl", "--plates", 1], "Give the file a [specimen]"),
        ("crushed", ["--to", "a.stl", "--origin", "1,1"], "a specimen has its own"),
        ("pinned", ["--to", "a.inp"], "hinges or pinned joints"),
        ("braced", ["--to", "a.inp"], "springs"),
    ],
)
def test_refusals_write_nothing(tmp_path, monkeypatch, name, options, words):
    monkeypatch.chdir(tmp_path)
    result = cli("export", ideal_example(name), *options)
    assert result.exit_code == 2 and words in result.stderr and not list(tmp_path.iterdir())


def test_halved_walls_and_a_sealed_box_are_said(tmp_path):
    path = tmp_path / "a.stl"
    with pytest.warns(lj.LatticeWarning, match="an eighth of their bending stiffness"):
        lj.export(grid(), path, 2, origin=[0.5, 0], plates=0.1)
    lj.export(grid(), path, 2, origin=[0, 0.5], plates=0.1)  # The plates take the halved walls.
    with pytest.warns(lj.LatticeWarning, match="closed box"):
        lj.export(grid(3, load={"stress": -1e-3 * np.eye(3)}), path, plates=0.1)


def test_what_a_part_lacks_is_said(tmp_path):
    found = cli_json(
        "export", lj.example_path("braced"), "--cells", "2x2", "--to", tmp_path / "a.stl"
    )
    assert any("springs" in note for note in found["warnings"]) and found["volume"] > 0
