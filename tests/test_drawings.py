"""Drawings in: each format, each repair, and each kind of fault."""

import codecs
import sys

import numpy as np
import pytest
from drawn import PLUS, dxf, lines, shape, svg
from support import cli, cli_json, quietly

import lattice_jax as lj
from lattice_jax.model.lattice import member_vectors, rod_lengths

pytestmark = pytest.mark.newest


@pytest.mark.parametrize(
    ("path", "nodes", "lengths"),
    [
        ("M0 5H10M5 0V10", 1, [10, 10]),  # a crossing, and rods that merely leave the box
        ("M0 0H10V10H0Z", 1, [10, 10]),  # walls on both opposite edges
        ("M0 0H10V10H0ZM0 0L10 10M0 10L10 0", 2, [7.071068] * 4 + [10, 10]),
        ("M0 0H10M0 5H10M0 10H10M0 0V5M10 0V5M5 5V10", 4, [5] * 6),  # bricks: T junctions
        ("M0 5H4.98M5 5H10M5 0V5V10", 1, [10, 10]),  # an end that stops short of a joint
        ("M0 0H10M0 5H10M0 10H10M0 0V5M10 0V5M5 5.03V10", 4, [5] * 6),  # or short of a rod
        ("M0 0H10M0 5H10M0 10H10M0 0V5M10 0V5M5 4.97V10", 4, [5] * 6),  # or overshoots it
        ("M0 5H7M3 5H10M5 0V10M5 0V10", 1, [10, 10]),  # lines that overlap
    ],
)
def test_lines_become_a_net(read, path, nodes, lengths):
    found = read("a.svg", lines(path))
    assert shape(found) == (nodes, lengths)
    assert found.cell.joined.basis.tolist() == [[10, 0], [0, 10]]


def test_svg_keeps_its_own_numbers_through_transforms_and_use(read):
    body = """<style>.wall { stroke: #f00; fill: none }</style>
    <defs><path id="half" d="M0 0L2 1"/></defs>
    <symbol id="post" viewBox="0 0 10 10"><line x1="5" x2="5" y2="10" stroke="blue"/></symbol>
    <rect width="100%" height="100%" fill="white"/><text>a title</text>
    <path d="M0 0L99 7" stroke="green" display="none"/>
    <g transform="translate(10 20)"><g transform="scale(2)" class="wall">
      <use xlink:href="#half"/><use href="#half" transform="matrix(-1 0 0 1 4 0)"/>
    </g><use href="#post" x="1" y="0" width="6" height="6"/></g>"""
    text = svg(body, 'width="210mm" height="297mm" viewBox="-5 -5 50 70"')
    with pytest.warns(lj.LatticeWarning, match="1 text, 1 filled shape"):
        found = read("a.svg", text, thickness={"": 0.1, "red": 0.2})
    lattice = found.cell.joined
    assert lattice.basis.tolist() == [[8, 0], [0, 6]]
    assert sorted(lattice.nodes.tolist()) == [[10, -20], [14, -22]]
    assert found.cell.parameters == {"t_red": 0.2, "t_blue": 0.1}
    assert sorted(lattice.axial.tolist()) == [0.1, 0.2, 0.2]


def test_inkscape_layers_are_sections_and_can_be_left_out(read):
    layer = """<g xmlns:i="http://www.inkscape.org/namespaces/inkscape" i:groupmode="layer"
    i:label="{}" stroke="black"><path d="{}"/></g>"""
    parts = ("floor &quot;1&quot;", "M0 5H10"), ("pöst", "M5 0V10"), ("guides", "M0 0L3 20")
    found = read("a.svg", svg("".join(layer.format(*x) for x in parts)), ignore=["guides"])
    assert set(found.cell.entry.sections) == {'floor "1"', "pöst"} and shape(found) == (1, [10, 10])


@pytest.mark.parametrize("tolerance", [None, 0.002, 0.1])
def test_curves_are_followed_within_the_tolerance(read, tolerance):
    body = """<g stroke="black" fill="none"><circle cx="5" cy="5" r="3"/>
    <path d="M0 5H2M8 5H10M5 0V2M5 8V10"/></g>"""
    lattice = read("a.svg", svg(body), tolerance=tolerance).cell.joined
    ring = rod_lengths(lattice) < 3
    middles = (lattice.nodes[lattice.topology.start] + member_vectors(lattice) / 2)[ring]
    sag = 3 - np.linalg.norm(middles - [5, -5], axis=1)
    assert (tolerance or 0.01) / 8 < sag.min() and sag.max() <= (tolerance or 0.01)
    assert rod_lengths(lattice)[~ring] == pytest.approx([4, 4])


@pytest.mark.parametrize("saving", [{}, {"fmt": "bin"}])
def test_dxf_blocks_arcs_splines_and_layers(read, tmp_path, saving):
    def draw(document, space):
        wave = document.blocks.new("wave")
        wave.add_lwpolyline([(0, 0, 0.3), (1, 0, -0.3), (2, 0, 0)], format="xyb")
        document.blocks.new("outer").add_blockref("wave", (0, 0), {"xscale": 2, "yscale": 2})
        space.add_blockref("outer", (0, 1), {"layer": "Floor"}).grid((2, 1), (2, 0))
        space.add_open_spline([(2, 0), (2, 1), (2, 3), (2, 4)], dxfattribs={"layer": "post"})
        document.layers.add("notes").off()
        space.add_line((0, 0), (9, 9), {"layer": "notes"})

    with pytest.warns(lj.LatticeWarning, match="1 hidden"):
        found = read("a.dxf", dxf(draw, tmp_path, **saving), thickness={"floor": 0.1, "post": 0.2})
    lattice, angle = found.cell.joined, 4 * np.arctan(0.3)
    assert lattice.basis.tolist() == [[4, 0], [0, 4]]
    arcs = rod_lengths(lattice)[lattice.axial == 0.1].sum()
    assert arcs == pytest.approx(4 * angle / np.sin(angle / 2), rel=2e-3)
    assert rod_lengths(lattice)[lattice.axial == 0.2] == pytest.approx([2, 2])


def test_a_cube_as_drawn_in_space(read, tmp_path):
    corners = list(np.ndindex(2, 2, 2))

    def draw(document, space):
        for a in corners:
            for b in (b for b in corners if a < b and np.abs(np.subtract(a, b)).sum() in (1, 3)):
                space.add_polyline3d([a, b])

    found = read("a.dxf", dxf(draw, tmp_path).replace(b"\n", b" \r\n"), thickness=None, radius=0.02)
    assert shape(found) == (2, [0.866025] * 8 + [1] * 3)
    assert found.cell.stress().tolist() == np.diag([0, 0, -1]).tolist()


def test_several_cells_with_their_basis(read):
    grid = "".join(f"M{n} 0l1.5 -3M{n / 2} {-n}h3" for n in range(4))
    assert shape(read("a.svg", lines(grid), basis=[[1, 0], [0.5, 1]])) == (1, [1, 1.118034])


JOB = """*Heading
** a comment
*Part, name=Arm
*Node
1, 0., 0.
2, 1., 0.
3, 2.d0, 0.,
*Element, type=B22
7, 1, 2, 3
*Elset, elset=all, generate
7, 7, 1
*Beam Section, elset=ALL, material="Steel A",
  section={}
{}
0., 0., -1.
*End Part
*Assembly, name=A
*Instance, name=a, part=arm
0., 1., 0.
*End Instance
*Instance, name=b, part=arm
0., 1., 0.
1., 1., 0., 1., 1., 1., 90.
*End Instance
*End Assembly
*Material, name="Steel A"
*Elastic
200., 0.25
*Density
8.
"""


@pytest.mark.parametrize(
    ("kind", "sizes", "section"),
    [
        ("RECT", "3., 0.1", lj.rectangle(200, 0.1, 3, 8, poisson=0.25)),
        ("CIRC", "0.1", lj.tube(200, 0.1, 0, 8, poisson=0.25)),
        ("CIRC", "0.2, 0.2", lj.tube(200, 0.1, 0, 8, poisson=0.25)),  # CalculiX's diameters
        ("PIPE", "0.1, 0.02", lj.tube(200, 0.1, 0.08, 8, poisson=0.25)),
    ],
)
def test_abaqus_instances_and_sections(read, kind, sizes, section):
    found = read("a.inp", JOB.format(kind, sizes), bare=True)
    lattice = found.cell.joined
    assert shape(found) == (1, [2, 2])
    numbers = [x[0] for x in (lattice.axial, lattice.bending, lattice.mass, lattice.shear)]
    assert numbers == pytest.approx([section.axial, section.bending, section.mass, section.shear])


NODES = [(0, 0), (2.5, 0), (2.5, 1.5), (0, 1.5)]
STRUTS = [(0, 1), (1, 2), (2, 3), (3, 0), (0, 2)]


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("mark", [",", ", ", ";", "\t", " ", "   "])
@pytest.mark.parametrize("style", ["bare", "headed", "numbered", "one file"])
def test_tables(read, tmp_path, first, mark, style):
    def table(rows, header):
        rows = [(n + first, *row) for n, row in enumerate(rows)] if style == "numbered" else rows
        text = "\r\n".join(mark.join(map(str, row)) for row in rows)
        text = text.replace(".", ",") if mark == ";" else text
        return (mark.join(header) + "\r\n") * (style in ("headed", "one file")) + text + "\r\n"

    nodes, struts = table(NODES, "xy"), table((np.array(STRUTS) + first).tolist(), ["from", "to"])
    (tmp_path / "s.csv").write_bytes(codecs.BOM_UTF8 + struts.encode())
    found = read("n.txt", nodes + struts) if style == "one file" else read("n.csv", nodes, "s.csv")
    assert shape(found) == (1, [1.5, 2.5, 2.915476])


def test_a_table_with_names_and_radii(read):
    text = "name,x,y\nA,0,0\nB,1,0\nC,0,2\n\nRadius (mm),to,length,from\n0.02,B,1,A\n0.03,C,2,A\n"
    assert sorted(read("a.csv", text, bare=True).cell.parameters.values()) == [0.02, 0.03]


def laughs(levels):
    uses = ('<use href="#g{0}"/>' * 10).format
    groups = "".join(f'<g id="g{n + 1}">{uses(n)}</g>' for n in range(levels))
    return svg(f'<path id="g0" d="M0 0H1" stroke="red"/>{groups}')


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("a.svg", svg('<path d="M1 4H10V6H1Z"/>'), "not made of rods.* fills 100%"),
        ("a.svg", lines("M0 4L10 6M5 0V10"), r"not repeat.* at \(0, -4\).* from \(10, -4\)"),
        ("a.svg", lines("M0 5L5 0L10 5L5 10Z M0 5H4M4 5V6 M20 0V10"), "does not repeat"),
        ("a.svg", lines("M0 0H10"), "the bounding box, is flat"),
        ("a.svg", svg(PLUS + '<use href="other.svg#a"/>'), "refers to another file"),
        (
            "a.svg",
            '<!DOCTYPE svg [<!ENTITY a SYSTEM "n.txt">]>' + svg("&a;"),
            "refers to another file",
        ),
        (
            "a.svg",
            '<!DOCTYPE svg [<!ENTITY a "x"><!ENTITY b "&a;&a;">]>' + svg("&b;"),
            "plain text",
        ),
        ("a.svg", svg('<g id="a"><use href="#a"/></g>'), "limit of 50, or in a circle"),
        ("a.svg", svg("<g>" * 60 + PLUS + "</g>" * 60), "limit of 50"),
        ("a.svg", laughs(9), "limit of 100,000"),
        ("a.svg", svg(PLUS)[:-3], "not a valid SVG file.*line 1"),
        ("a.svg", svg(""), "no lines"),
        ("a.dxf", "hello", "not a DXF file"),
        ("a.dxf", "0\nSECTION\n2\nENTITIES\n0\nLINE\n10\n0\n", "cut short"),
        ("a.inp", "*INCLUDE, INPUT=mesh.inp", r"line 1: \*INCLUDE refers to another file"),
        ("a.inp", "*NODE\n1, 0, 0\n*ELEMENT, TYPE=B21\n1, 1, 5", "line 4: .* node 5"),
        ("a.inp", "*NODE\n1, 0, x", "line 2: expected numbers"),
        ("a.inp", "*NODE\n1, 0, 0\n*ELEMENT, TYPE=CPS4\n1, 1, 1, 1, 1", "it has 1 CPS4 element"),
        ("a.csv", "x,y\n0,0\n1,0\n0,1\n5,5\nfrom,to\n1,2\n1,3", "counted from 0 or from 1"),
        ("a.csv", "x,y\n0,0\n1,0\n0,1\nfrom,to\n0,1\n0,7", "line 7: there is no node '7'"),
        ("a.csv", "x,y\n0,0\n1,a\n0,1\nfrom,to\n0,1\n0,2", "line 3: 'a' is not a number"),
        ("a.csv", "id,x\n1,0\n2,1\nfrom,to\n1,2", "two or three coordinates, not 1"),
        ("a.csv", "0,0\n1,0\n", "but found 1"),
        ("a.step", "", "must end in"),
    ],
    ids=lambda x: x[:20],
)
def test_faults_are_named(read, name, content, words):
    with pytest.raises(lj.InputError, match=f"^{name}: .*{words}"):
        quietly(read, name, content)


def test_faults_of_dxf_blocks(read, tmp_path):
    def circular(document, space):
        document.blocks.new("a").add_blockref("a", (0, 0))
        space.add_blockref("a", (0, 0))

    def outside(document, space):
        document.add_xref_def("other.dxf", "a")
        space.add_blockref("a", (0, 0))

    def countless(document, space):
        document.blocks.new("a").add_line((0, 0), (1, 0))
        space.add_blockref("a", (0, 0)).grid((30_000, 30_000), (1, 1))

    def hatched(document, space):
        space.add_hatch().paths.add_polyline_path([(1, 2), (5, 2), (5, 3)])

    for draw, words in [
        (circular, "in a circle"),
        (outside, "another file"),
        (countless, "limit of 100,000"),
        (hatched, "not made of rods"),
    ]:
        with pytest.raises(lj.InputError, match=words):
            read("a.dxf", dxf(draw, tmp_path))


def test_sizes_must_be_given_once_for_known_layers(read):
    for options, words in [
        ({"thickness": None}, "give 'black' a size"),
        ({"radius": 0.1}, "both a thickness and a radius"),
        ({"thickness": {"blak": 0.1}}, "did you mean 'black'"),
        ({"thickness": -1.0}, "must be positive"),
        ({"basis": [1, 2, 3]}, "needs 4 numbers"),
    ]:
        with pytest.raises(lj.InputError, match=words):
            read("a.svg", svg(PLUS), **options)


def test_the_command(read, tmp_path, monkeypatch):
    (tmp_path / "a.svg").write_text(svg(PLUS))
    options = "--thickness", "0.5", "--young", 3, "--stress", "-1,-2", "--basis", "10,0; 0,10"
    result = cli("import", "a.svg", *options, "--out", "out")
    assert "crossings joined: 1" in result.stderr and (tmp_path / "out/import.png").exists()
    assert result.stdout == (tmp_path / "out/cell.toml").read_text()
    rods = cli_json("show", "out/cell.toml")["rods"]
    assert sorted((rod["axial"], round(rod["preload"], 9)) for rod in rods) == [
        (1.5, -20),
        (1.5, -10),
    ]
    monkeypatch.setitem(sys.modules, "svgelements", None)
    result = cli("import", "a.svg", "--thickness", 1)
    assert result.exit_code == 2 and "pip install" in result.stderr and "[cad]" in result.stderr


def test_an_imported_material_may_yield(tmp_path):
    (path := tmp_path / "plus.svg").write_text('<svg><path d="M0 1H2M1 0V2" stroke="red"/></svg>')
    cell = lj.import_drawing(path, thickness=0.1, depth=3, yield_stress=0.02).cell
    assert cell.joined.yield_force == pytest.approx([0.006, 0.006])
