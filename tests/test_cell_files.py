"""Files as people save them give the clean file's lattice; wrong ones say what is wrong and
where."""

import json
import tomllib

import jax
import numpy as np
import pytest
from ideal import ideal_example, ideal_frame
from support import cli

import lattice_jax as lj

pytestmark = pytest.mark.newest
BRACED, DRAWN, GRID, REENTRANT = (
    ideal_example(n).read_text() for n in ("braced", "square_drawn", "grid", "reentrant")
)


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / "cell.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


def assert_same(a, b):
    assert a.topology.rods == b.topology.rods
    for x, y in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True):
        np.testing.assert_array_equal(x, y)


@pytest.mark.parametrize(
    "content",
    [
        BRACED.encode("utf-8-sig"),
        BRACED.encode("utf-16"),
        BRACED.encode("utf-16-be"),
        ("# 5 µm at 30°\n" + BRACED).encode("cp1252"),
        BRACED.replace("\n", "\r\n"),
        BRACED.replace("1.0", "1"),
        BRACED.replace("0.15", '"0.15"').replace("[0, 1]", '["0", 1.0]').replace("0.7", '" 0.7"'),
        BRACED.replace('"M"', '"Mitte ä 中"')
        .replace("M =", '"Mitte ä 中" =')
        .replace("B_post", "β")
        .replace("β =", '"β" ='),
        BRACED.upper(),
        BRACED.replace("A = [", "a = [").replace("P1 =", "p1 ="),
        json.dumps(tomllib.loads(BRACED)),
    ],
    ids=range(11),
)
def test_the_clean_files_result(saved, content):
    assert_same(lj.read_cell(saved(content)), lj.read_cell(lj.example_path("braced")))


def test_presets_and_settings_in_any_case(saved):
    assert_same(lj.read_cell(saved(GRID.upper()), Kappa="1/4"), lj.rhombic_grid(kappa=0.25))


@pytest.mark.parametrize(
    "content",
    [
        BRACED.upper(),
        json.dumps(tomllib.loads(BRACED)),
        'preset = "kagome"\n',
        BRACED.replace("format = 1\n", ""),
    ],
    ids=range(4),
)
def test_a_file_written_back_keeps_its_meaning(saved, content):
    cell = lj.open_cell(saved(content))
    changed = cell.at({"k" if len(cell.parameters) == 4 else "p": 0.123456789012345})
    text = changed.to_toml()
    assert_same(lj.read_cell(saved(text)), changed.lattice)
    assert "format = 1" in text.lower() and ("oblique" in text.lower()) == (
        "oblique" in content.lower()
    )


EDGES = (
    DRAWN.split("rods = [")[0]
    + """rods = [
  { from = "a", to = "b", section = "s" }, { from = "a", to = "c", section = "s" }, %s
]
[sections.s]
axial = 1
bending = 0.01
[nodes]
a = [0, 0]
b = [1, 0]
c = [0, 1]
d = [1, 1]
"""
)


def with_rods(*pairs, nodes=""):
    return (
        EDGES % ", ".join(f'{{ from = "{a}", to = "{b}", section = "s" }}' for a, b in pairs)
        + nodes
    )


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (
            BRACED.replace("bending = 0.01", "bendng = 0.01"),
            ["sections.chord", "bendng", "did you mean 'bending'"],
        ),
        (
            BRACED.replace("axial = 0.7", "axial = -0.7"),
            ["sections.post", "axial is -0.7", "positive"],
        ),
        (BRACED.replace("k = 0.15", "k = -0.15"), ["spring 1", "stiffness is -0.15"]),
        (BRACED.replace("k = 0.15", "k = nan"), ["parameters.k", "NaN"]),
        (BRACED.replace("k = 0.15", "k = true"), ["parameters.k", "number"]),
        (BRACED.replace("k = 0.15", "k = 0,15"), ["line 15", "decimal point"]),
        (BRACED.replace("[0.4, 0.0]", "[0,4, 0,0]"), ["nodes.M", "not a comma"]),
        (BRACED.replace("k = 0.15", "k = 10^-1"), ["line 15", "**"]),
        (BRACED.replace('stiffness = "k"', 'stiffness = "k^2"'), ["spring 1", "stiffness", "**"]),
        (BRACED.replace("[0.3, 1.1]", "[2.0, 0.0]"), ["basis is flat"]),
        (BRACED.replace("[0.4, 0.0]", "[0.0, 0.0]"), ["rod 1 (A to M)", "zero length"]),
        (BRACED.replace("[0.4, 0.0]", "[0.4, 0.01]"), ["out of equilibrium at node"]),
        (BRACED.replace('to = "M"', 'to = "N"'), ["rod 1", "no node 'N'"]),
        (BRACED.replace('section = "post", ', ""), ["rod 3", "'section' is missing"]),
        (BRACED.replace("[1, 0]", "[0.5, 0]"), ["rod 2", "cell", "whole number"]),
        (BRACED.replace("format = 1", "format = 2\nfuture = 1"), ["format is 2"]),
        (BRACED + "young = 3\n", ["sections.post", "does not go with"]),
        (BRACED + "[load]\nstress = [[1, 0], [0, 1]]\n", ["rod 1", "given twice"]),
        (REENTRANT.replace('0.02", 0]', '0.02", 5]'), ["load", "symmetric"]),
        (GRID.replace("rhombic_grid", "rombic_grid"), ["did you mean 'rhombic_grid'"]),
        (GRID.replace("kappa", "kapa"), ["parameters", "did you mean 'kappa'"]),
        (GRID.replace("= 90.0", "= 180.0"), ["angle_deg", "flat"]),
        (GRID.replace("_1 = 10.0", "_1 = -10.0"), ["slenderness_1 is -10"]),
        (with_rods("cd"), ["rod 1 (a to b)", "rod 3 (c to d)", "opposite edges", "Delete one"]),
        (
            with_rods("ce", "ed", nodes="e = [0.5, 1]"),
            ["rod 1 (a to b)", "rod 3 (c to e)", "overlap"],
        ),
        (with_rods(nodes="e = [0.5, 0.5]"), ["node 'e' is loose"]),
        (with_rods("ef", nodes="e = [0.5, 0.5]\nf = [0.6, 0.5]"), ["disconnected", "'e'"]),
        (with_rods().replace("c = [0, 1]", "c = [0, 0.5]"), ["one direction only"]),
        (with_rods().replace("b = [1, 0]", "b = [2, 0]"), ["2 interwoven nets"]),
        (
            with_rods(nodes="".join(f"n{i} = [0, 0]\n" for i in range(997))),
            ["1,001 nodes", "limit is 1,000"],
        ),
        (BRACED + "#" * 5 * 2**20, ["limit of 5 MB"]),
        ("a = " + "[" * 5000, ["nested too deeply"]),
        ('{"preset": "kagome", "preset": "honeycomb"}', ["'preset' is given twice"]),
        (b"\x89PNG\r\n\x1a\n\0\0\0", ["not a text file"]),
        ("", ["'basis' is missing"]),
    ],
    ids=range(35),
)
def test_bad_input_exits_2_with_cause_and_place(saved, tmp_path, content, words):
    result = cli("stability", saved(content), "--json", "--out", tmp_path / "out")
    assert (result.exit_code, result.stdout) == (2, "")
    assert all(word in result.stderr for word in ["cell.toml", *words]), result.stderr
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("kappa=0,5", "decimal point"),
        ("kappa=10^-1", "**"),
        ("kapa=1", "did you mean 'kappa'"),
        ("kappa", "NAME=VALUE"),
        ("kappa=nan", "not a number"),
    ],
)
def test_bad_settings(setting, words):
    result = cli("show", lj.example_path("grid"), "--set", setting)
    assert result.exit_code == 2 and words in result.stderr


def test_a_drawn_cell_is_the_preset(saved):
    assert lj.read_cell(saved(DRAWN)).node_names == ("centre", "west", "south")
    for text in (DRAWN, DRAWN.replace("[[1, 0], [0, 1]]", "[[9, 1], [1, 0]]")):
        np.testing.assert_allclose(
            lj.homogenize(lj.read_cell(saved(text))).tensor,
            lj.homogenize(lj.rhombic_grid()).tensor,
            atol=1e-14,
        )


def test_rounded_coordinates_merge_and_the_tolerance_can_be_set(saved):
    rounded = DRAWN.replace("east = [1, 0.5]", "east = [1.0003, 0.4999]")
    assert len(lj.read_cell(saved(rounded)).nodes) == 3
    off = DRAWN.replace("east = [1, 0.5]", "east = [1.004, 0.5]")
    with (
        pytest.warns(lj.LatticeWarning, match="'west' and 'east' almost coincide"),
        pytest.raises(lj.InputError, match="one direction"),
    ):
        lj.read_cell(saved(off))
    assert len(lj.read_cell(saved("merge_tolerance = 0.01\n" + off)).nodes) == 3


def test_crossing_rods_are_named(saved):
    with pytest.warns(lj.LatticeWarning, match=r"rod 3 \(a to d\) and rod 4 \(b to c\) cross"):
        lj.read_cell(saved(with_rods("ad", "bc")))


def test_the_constructor_checks_too():
    rods = [lj.Rod("A", "A", lj.Section(1.0, 0.01), cell, -0.01) for cell in [(1, 0), (0, 1)]]
    assert ideal_frame(np.eye(2), {"A": (0, 0)}, rods).node_names == ("A",)
    with pytest.raises(lj.InputError, match=r"rod 2 \(A to A in cell \[0, 1\]\): bending is nan"):
        ideal_frame(
            np.eye(2), {"A": (0, 0)}, [rods[0], rods[1]._replace(section=lj.Section(1.0, np.nan))]
        )
