"""Abaqus and CalculiX input files, keyword by keyword, and against CalculiX's own reading."""

import shutil
import subprocess

import numpy as np
import pytest
from drawn import DATA, noted, shape
from support import quietly

import lattice_jax as lj
from lattice_jax.model.lattice import member_vectors

pytestmark = pytest.mark.newest
ELL = "*NODE,NSET=N\n1,0,0,0\n2,10,0,0\n3,0,10,0\n*ELEMENT,TYPE=B31,ELSET=A\n1,1,2\n2,1,3\n"
STEEL = "*MATERIAL,NAME=M\n*ELASTIC\n1000,0.25\n"
SECTION = "*BEAM SECTION,ELSET=A,MATERIAL=M,SECTION="
RECT = SECTION + "RECT\n5,0.5\n"


def section(imported):
    (entry,) = imported.cell.entry.sections.values()
    return {key: imported.cell.parameters.get(x, x) for key, x in entry.given().items()}


def test_instances_have_their_own_sections():
    lattice = lj.import_drawing(DATA / "two_instances.inp").cell.joined
    along_x = np.abs(member_vectors(lattice)[:, 0]) > 1
    assert np.sqrt(lattice.axial / 1000 / np.pi) == pytest.approx(np.where(along_x, 0.6, 0.2))


def test_files_as_people_have_them():
    expected = {"young": 200_000, "poisson": 0.25, "thickness": 0.5, "depth": 5}
    assert section(lj.import_drawing(DATA / "blank_line.inp")) == expected
    assert lj.import_drawing(DATA / "oblique_n1.inp").cell.joined.bending == pytest.approx(
        200_000 * 5 * 0.5**3 / 12
    )
    assert lj.import_drawing(DATA / "spaces.inp").cell.joined.nodes.tolist() == [[2, 0]]
    found, notes = noted(lj.import_drawing, DATA / "hyper.inp")
    assert (
        section(found)["young"] == pytest.approx(9 * 2000 * 1000 / 7000) and "small strain" in notes
    )
    found, notes = noted(lj.import_drawing, DATA / "truss.inp", thickness=0.5)
    assert shape(found) == (1, [10, 10]) and "joined rigidly" in notes
    own, rigidity = section(lj.import_drawing(DATA / "u1.inp")), 200_000 / 2.6
    assert [own["torsion"], own["shear"]] == pytest.approx(
        [rigidity * 2.6666e-4, 0.8333 * rigidity * 0.04]
    )


@pytest.mark.parametrize(
    ("cards", "expected", "words"),
    [
        (SECTION + "CIRC\n0.5\n", {"radius": 0.5}, "taken for the radius"),
        ("** for CalculiX\n" + SECTION + "CIRC\n0.5\n", {"radius": 0.25}, "taken for the diameter"),
        ("*PREPRINT\n" + SECTION + "CIRC\n0.5\n", {"radius": 0.5}, ""),
        (SECTION + "RECT\n\n5,0.5\n\n5,5\n", {"thickness": 0.5}, ""),
        (
            SECTION + "RECT,NODAL THICKNESS\n5,0.5\n*NODAL THICKNESS\nN,2,0.2\n",
            {"thickness": 0.2, "depth": 2},
            "",
        ),
        (
            SECTION + "RECT,NODAL THICKNESS\n5,.5\n*NODAL THICKNESS\nN,2,.2\n1,2,.4\n",
            {"thickness": 0.3},
            "tapers",
        ),
        (RECT + "*NODAL THICKNESS\nN,2,0.2\n", {"thickness": 0.5}, "not applied"),
        (RECT + "*NORMAL\nA,N,0,0,1\n", {"thickness": 5, "depth": 0.5}, ""),
        (RECT + "*NODE\n1,0,0,0,0,0,1\n2,10,0,0,0,0,1\n3,0,10,0,0,0,1\n", {"thickness": 5}, ""),
        (RECT + SECTION + "RECT\n2,1\n", {"thickness": 1}, "replaces an earlier"),
        (RECT + "*TRANSVERSE SHEAR STIFFNESS\n1,1\n", {}, "*TRANSVERSESHEARSTIFFNESS (line 13)"),
        (RECT + "*STEP\n*STATIC\n*MODEL CHANGE,REMOVE\n1\n*END STEP\n", {}, "*MODELCHANGE"),
        (SECTION + "RECT,TAPER\n5,0.5\n", {}, "option TAPER"),
        ("1100,0.25,300\n" + RECT, {"young": 1000}, "temperature"),
        ("*PLASTIC\n10,0\n35,0.1\n" + RECT, {"yield_stress": 10, "hardening": 0.2}, ""),
        ("*PLASTIC\n10,0\n35,0.1\n36,0.2\n" + RECT, {"yield_stress": 10}, "first rise"),
        ("*CREEP\n1,2,3\n" + RECT, {}, "*CREEP"),
        ("*EXPANSION\n1e-5\n*DENSITY\n7\n" + RECT, {"density": 7}, ""),
        ("*HYPERELASTIC,MOONEY-RIVLIN\n3,1,0\n" + RECT, {"young": 24, "poisson": 0.5}, "linear"),
    ],
    ids=range(19),
)
def test_what_changes_a_section_is_read_or_warned_of(read, cards, expected, words):
    found, notes = noted(read, "a.inp", ELL + STEEL + cards, bare=True)
    assert {key: section(found)[key] for key in expected} == pytest.approx(expected)
    assert words in notes and bool(words) == bool(notes)


@pytest.mark.parametrize(
    ("cards", "words"),
    [
        (RECT, "no material 'M'; give Young's modulus"),
        ("*MATERIAL,NAME=M\n*USER MATERIAL\n1,2\n" + RECT, r"has no \*ELASTIC"),
        ("*MATERIAL,NAME=M\n*ELASTIC,TYPE=ORTHO\n1,2\n" + RECT, "type ORTHO"),
        ("*MATERIAL,NAME=M\n*HYPERELASTIC,OGDEN\n1,2\n" + RECT, "OGDEN cannot be read"),
        ("*BEAM GENERAL SECTION,ELSET=A,SECTION=RECT\n5,.5\n0,0,1\n", "no Young's modulus"),
        (STEEL + SECTION + "RECT\n5,.5\n1,1,1\n", "oblique"),
        (STEEL + SECTION + "RECT\n5,.5\n1,0,0\n", "along the rod"),
        (STEEL + SECTION + "RECT,OFFSET1=.5\n5,.5\n", "offset"),
        (STEEL + SECTION + "CIRC\n5,.5\n", "not a rectangle"),
        (STEEL + SECTION + "RECT,NODAL THICKNESS\n5,.5\n", r"no \*NODAL THICKNESS"),
        (STEEL + RECT + "*NODAL THICKNESS,INPUT=t.inp\n", "another file"),
        (STEEL + RECT + "*ELEMENT,TYPE=B31\n1,2,3\n", "defined twice"),
    ],
    ids=range(12),
)
def test_what_is_not_understood_gets_no_default(read, cards, words):
    with pytest.raises(lj.InputError, match=words):
        quietly(read, "a.inp", ELL + cards, bare=True)


def test_options_keep_what_they_do_not_replace(read):
    found = read("a.inp", ELL + STEEL + SECTION + "BOX\n1,1,.1,.1,.1,.1\n")
    assert section(found) == {"young": 1000, "poisson": 0.25, "thickness": 0.1}
    assert section(read("a.inp", ELL + RECT, bare=True, young=3))["young"] == 3


def test_a_truss_section_is_a_bar_of_its_area(read):
    text = ELL.replace("B31", "T3D2") + STEEL + "*SOLID SECTION,ELSET=A,MATERIAL=M\n0.3\n"
    assert quietly(read, "a.inp", text, bare=True).cell.joined.axial == pytest.approx([300, 300])


@pytest.mark.skipif(not shutil.which("ccx"), reason="CalculiX is not installed")
@pytest.mark.parametrize(
    ("element", "cards", "tolerance"),
    [
        ("B32", "RECT\n0.5,0.25\n1,0,0.5", 0.01),
        ("B32", "RECT\n0.5,0.25\n0,1,0", 0.01),
        ("B32", "RECT,NODAL THICKNESS\n0.5,0.25\n*NODAL THICKNESS\nN,0.3,0.6", 0.01),
        ("B32", "RECT\n0.5,0.25\n*NODAL THICKNESS\nN,0.3,0.6", 0.01),
        ("B32R", "CIRC\n0.5", 0.05),  # Its one brick is not quite a circle.
        ("U1", "GENERAL\n0.04,1e-2,0,4e-2,1e3\n0,1,0", 0.01),
    ],
)
def test_calculix_bends_a_cantilever_as_we_read_it(read, tmp_path, element, cards, tolerance):
    step = 1 if element == "U1" else 2
    nodes = "".join(f"{n + 1},{n}.,0,0\n" for n in range(21))
    chains = "".join(
        f"{n},{','.join(map(str, range(n, n + step + 1)))}\n" for n in range(1, 21, step)
    )
    user = "*USER ELEMENT,TYPE=U1,NODES=2,INTEGRATION POINTS=2,MAXDOF=6\n" * (element == "U1")
    model = (
        f"*NODE,NSET=N\n{nodes}{user}*ELEMENT,TYPE={element},ELSET=A\n{chains}*NSET,NSET=T\n21\n"
    )
    model += f"*MATERIAL,NAME=M\n*ELASTIC\n1000,0\n{SECTION}{cards}\n"
    load = "*BOUNDARY\n1,1,6\n*STEP\n*STATIC\n*CLOAD\n21,2,1e-3\n*NODE PRINT,NSET=T\nU\n*END STEP\n"
    (tmp_path / "job.inp").write_text(model + load)
    subprocess.run(["ccx", "job"], cwd=tmp_path, capture_output=True, check=True)
    deflection = float((tmp_path / "job.dat").read_text().split("\n")[-2].split()[2])
    post = "*NODE\n99,0,20,0\n*ELEMENT,TYPE=B31,ELSET=P\n99,1,99\n"
    post += "*BEAM SECTION,ELSET=P,MATERIAL=M,SECTION=RECT\n9,9\n"
    bending = quietly(read, "a.inp", model + post, bare=True).cell.joined.bending.min()
    assert deflection == pytest.approx(1e-3 * 20**3 / (3 * bending), rel=tolerance)
