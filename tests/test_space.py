"""Space cells: reference values, closed forms, invariances, gradients, files and figures."""

import itertools
import json

import jax
import numpy as np
import pytest
from ideal import frozen_under, ideal_example, ideal_frame
from scipy.spatial.transform import Rotation
from support import (
    SHARED,
    assert_taylor,
    cli,
    cli_json,
    frozen_file,
    quietly,
    reference,
    reference_cases,
    reference_cell,
)

import lattice_jax as lj

ENTRIES = reference("space")
OCTET = frozen_file(ideal_example("octet"))
AXES = np.eye(3, dtype=int).tolist()
STRESS = -1e-4 * np.array([[0.3, 0.1, 0.0], [0.1, 0.2, -0.2], [0.0, -0.2, 1.0]])
FLAT = lj.rectangle(1.0, 0.03, 0.05)


def frame(basis=None, section=FLAT, ups=(None,) * 3, stress=STRESS, **options):
    """Three rods from one node, along the basis."""
    rods = [lj.Rod("A", "A", section, cell, up=up) for cell, up in zip(AXES, ups, strict=True)]
    lattice = ideal_frame(np.eye(3) if basis is None else basis, {"A": (0, 0, 0)}, rods, **options)
    return quietly(frozen_under, lattice, stress)


def load(lattice):
    return lj.stability(lattice).critical.multiplier


@reference_cases(
    "space",
    lambda entry: not entry["deform"] or entry["kind"] == "micro",
    slow=lambda entry: entry["deform"],
)
def test_reference_loads_and_tensors(entry):
    lattice = reference_cell(entry)
    report = lj.stability(lattice)
    assert report.critical.multiplier == pytest.approx(entry["critical"], rel=1e-8)
    assert report.critical.kind == entry["kind"]
    if "normal" in entry:
        assert max(abs(np.dot(b.normal, entry["normal"])) for b in report.macro.bands) > 1 - 1e-5
    if entry["deform"]:
        np.testing.assert_allclose(report.critical.stretch, entry["stretch"], atol=1e-8)
    else:
        tensor = lj.homogenize(lattice, entry["load"]).tensor
        np.testing.assert_allclose(tensor, entry["tensor"], atol=1e-8 * np.max(entry["tensor"]))


@reference_cases(
    "space", lambda entry: not entry["deform"] and entry["file"][6:11] in ("octet", "skew_")
)
def test_reference_bands(entry):
    found = lj.bands(reference_cell(entry), entry["band_eta"], 6, entry["load"])
    np.testing.assert_allclose(found, entry["omega"], rtol=1e-7)


def test_all_tied_bands_are_listed():
    """Under pressure the body-centred lattice shears on the six planes {110}."""
    cell = frozen_file(ideal_example("bcc"))
    bands = lj.stability(quietly(cell.build, {"s11": -1e-4, "s22": -1e-4})).macro.bands
    normals = np.sort(np.abs([band.normal for band in bands]))
    np.testing.assert_allclose(normals, [[0, 0.5**0.5, 0.5**0.5]] * 6, atol=1e-6)


@pytest.mark.newest
def test_moduli_of_a_frame_in_closed_form():
    """Two rods in series resist each shear, by 12 B / l³ each; `up` picks their B."""
    moduli = lj.engineering_moduli(frame(section=lj.Section(2.0, (1e-4, 3e-4), torsion=1e-4)))
    assert moduli.young_z == pytest.approx(2.0) and moduli.bulk_modulus == pytest.approx(2 / 3)
    # The depth lies along z for the rods along x and y, and along x for the third.
    pairs = {"shear_xy": (1, 1), "shear_xz": (3, 3), "shear_yz": (3, 1)}
    for name, (first, second) in pairs.items():
        assert getattr(moduli, name) == pytest.approx(12e-4 / (1 / first + 1 / second))


def test_rotation_and_units():
    basis, ups = np.eye(3) + 0.2 * np.tri(3, k=-1), np.array([[0, 1, 2], [1, 0, 1], [1, 1, 0.0]])
    turn, section = Rotation.random(random_state=0).as_matrix(), lj.rectangle(1e5, 3e-5, 5e-5)
    other = frame(1e-3 * basis @ turn, section, ups @ turn, 1e5 * turn.T @ STRESS @ turn)
    plain = frame(basis, ups=ups)
    assert load(other) == pytest.approx(load(plain), rel=1e-9)
    tensor = np.einsum("abcd,ai,bj,ck,dl->ijkl", lj.homogenize(plain, 0.0).tensor, *[turn] * 4)
    np.testing.assert_allclose(lj.homogenize(other, 0.0).tensor, 1e5 * tensor, atol=1e-9)


def conventional_octet(keeps_faces):
    """As drawn: 14 nodes of a cube, and every rod between neighbours."""
    grid = itertools.product(range(3), repeat=3)
    nodes = {str(p): np.array(p) / 2 for p in grid if sum(p) % 2 == 0}
    rods = [
        lj.Rod(a, b, lj.tube(1.0, 0.02, poisson=0.3))
        for a, b in itertools.combinations(nodes, 2)
        if np.isclose(((nodes[a] - nodes[b]) ** 2).sum(), 0.5)
        and (keeps_faces or (nodes[a] + nodes[b]).max() < 2)
    ]
    return quietly(ideal_frame, np.eye(3), nodes, rods)


def test_a_conventional_cell_and_a_supercell_agree_with_the_primitive_one():
    expected, cube = ENTRIES[1]["critical"], conventional_octet(False)
    assert (len(cube.nodes), len(cube.axial)) == (4, 24)
    assert load(frozen_under(cube, np.diag([0, 0, -1e-4]))) == pytest.approx(expected, rel=1e-8)
    assert load(lj.supercell(OCTET.lattice, 1, 1, 2)) == pytest.approx(expected, rel=1e-8)
    with pytest.raises(lj.InputError, match="edge or face belongs to one cell only"):
        conventional_octet(True)


@pytest.mark.newest
def test_a_pinned_octet_buckles_at_engesser_s_load():
    section = lj.Section(1.0, (2e-4, 1e-4), shear=0.2, torsion=1e-4)
    rods = [lj.Rod("A", "A", section, cell) for _, _, *cell in OCTET.lattice.topology.rods]
    truss = lj.make_lattice(OCTET.lattice.basis, {"A": (0, 0, 0)}, rods, joints="pinned")
    truss, euler = frozen_under(truss, STRESS), np.pi**2 * 1e-4 / 0.5
    assert load(truss) == pytest.approx(
        euler / (1 + euler / 0.2) / -min(truss.preload.tolist()), rel=1e-9
    )


def test_masses_and_springs_in_closed_form():
    """Neighbours along x move against each other, and the rods between them do not turn."""
    rods = [lj.Rod("A", "A", lj.Section(1.0, 1e-3, 0.0, torsion=1e-3), cell) for cell in AXES]
    springs = [lj.Spring("A", "A", 0.5, AXES[0])]
    lattice = ideal_frame(np.eye(3), {"A": (0, 0, 0)}, rods, springs, masses={"A": 2.0})
    stiffness = np.array([12e-3, 12e-3, 1 + 0.5])
    np.testing.assert_allclose(lj.bands(lattice, [np.pi, 0, 0], 3) ** 2, 4 * stiffness / 2)


def test_a_column_yields_under_its_axial_force():
    lattice = frame(section=lj.tube(1.0, 0.02, yield_stress=1e-3), stress=np.diag([0, 0, -1e-4]))
    found = lj.stability(lattice).yielding
    assert found.rod == 3 and found.multiplier == pytest.approx(10 * np.pi * 0.02**2)


def test_crossing_rods_are_named_or_joined():
    rods = [lj.Rod("A", "A", FLAT, cell) for cell in [*AXES, (1, 1, 0), (1, -1, 0)]]
    with pytest.warns(lj.LatticeWarning, match="rod 4 .* and rod 5 .* cross"):
        ideal_frame(np.eye(3), {"A": (0, 0, 0)}, rods)
    joined = ideal_frame(np.eye(3), {"A": (0, 0, 0)}, rods, join_crossings=True)
    np.testing.assert_allclose(joined.nodes[1], [0.5, 0.5, 0])


@pytest.mark.slow
def test_taylor_remainders():
    def outputs(numbers):
        section = lj.rectangle(1.0, *numbers["sides"], poisson=numbers["poisson"])
        found = lj.ellipticity_loss(frame(numbers["basis"], section, numbers["up"]))
        return found.multiplier + 0.01 * found.normal[0] + 0.01 * found.mode[1]

    point = {
        "sides": np.array([0.03, 0.05]),
        "poisson": 0.3,
        "basis": np.eye(3) + 0.2 * np.tri(3, k=-1),
        "up": np.array([[0.1, 1, 2], [1, 0.1, 1], [1, 1, 0.1]]),
    }
    both = jax.jit(jax.value_and_grad(outputs))
    assert_taylor(lambda x: both(x)[0], both(point)[1], point)


@pytest.mark.slow
def test_design_toward_a_band_normal():
    def build(lean):
        return frame([[1, 0, 0], [0, 1, 0], [lean[0], lean[1], 1]])

    target = lj.stability(build([0.2, -0.1])).macro.bands[0].normal
    goals = [lj.require("band_normal", target)]
    result = quietly(lj.optimize, build, np.zeros(2), (-0.4, 0.4), goals, starts=2, steps=15)
    found = max(abs(np.dot(band.normal, target)) for band in result.verified.macro.bands)
    assert result.met and found > np.cos(np.radians(0.01))


@pytest.mark.parametrize(
    ("name", "bravais"), [("cubic", ""), ("octet", "face-centred "), ("bcc", "body-centred ")]
)
def test_standard_paths(name, bravais):
    lattice = quietly(lj.read_cell, ideal_example(name))
    path = lj.band_path(lattice)
    k = np.linalg.solve(lattice.basis, path.eta[path.corners[1]])
    assert path.bravais == f"{bravais}cubic"
    assert np.linalg.norm(k) == pytest.approx(np.pi if name == "cubic" else 2 * np.pi)


def test_what_space_cannot_do_is_refused_by_name():
    with pytest.raises(lj.InputError, match="`plane` is for plane cells"):
        frame(plane="strain")
    with pytest.raises(lj.InputError, match="torsion"):
        frame(section=lj.Section(1.0, 1e-4))
    with pytest.raises(lj.InputError, match="`up` lies along the rod"):
        frame(ups=[(1, 0, 0), None, None])
    with pytest.raises(lj.InputError, match="hinges"):
        ideal_frame(np.eye(3), {"A": (0, 0, 0)}, [lj.Rod("A", "A", FLAT, AXES[0], hinge_to=0)])
    result = cli("response", ideal_example("octet"))
    assert result.exit_code == 2 and "plane cells only" in result.stderr


def test_commands_and_figures(tmp_path):
    file = tmp_path / "octet.toml"
    file.write_text(OCTET.to_toml())
    assert cli_json("show", file, "--out", tmp_path)["rods"][0]["cell"] == [0, 0, 1]
    moduli = cli_json("homogenize", file, "--load", 0.1, "--out", tmp_path)["moduli"]
    assert moduli["poisson_xz"] == pytest.approx(1 / 3, rel=1e-2)
    found = cli_json("stability", file, "--out", tmp_path)["critical"]
    assert np.load(tmp_path / "surface.npz")["multiplier"].min() == pytest.approx(
        found["multiplier"]
    )
    drawn = {path.stem for path in tmp_path.glob("*.png")}
    assert drawn == {"cell", "young", "acoustic", "stability"}


@pytest.mark.skipif(
    not (SHARED / "catalog").is_dir(),
    reason="the public nets and catalogue are absent",
)
def test_a_published_compliance():
    from space_cells import stiffness_ratios

    entry = json.loads((SHARED / "catalog" / "compliance.json").read_text())[0]
    ratios = stiffness_ratios(quietly(lj.read_cell, SHARED / entry["file"]), entry["compliance"])
    assert ratios.min() > 0.98 and ratios.max() < 1.01
