"""What each format holds beside plain lines, and the formats of public lattice collections."""

import io
import zipfile

import meshio
import numpy as np
import pytest
from drawn import DATA, PLUS, dxf, noted, shape, sizes, svg
from support import cli, cli_json, quietly

import lattice_jax as lj
from lattice_jax.drawings.formats import dxf as dxf_reader
from lattice_jax.drawings.formats.svg import read_svg

pytestmark = pytest.mark.newest
TRIPOD = np.vstack([np.zeros(3), np.diag([1.0, 2, 3])])


@pytest.mark.parametrize(
    ("name", "basis", "rods"),
    [
        ("overshoot.svg", [10, 10], 2),
        ("percent.svg", [100, 200], 2),
        ("invisible_frame.svg", [10, 10], 4),
        ("css_descendant.svg", [10, 10], 2),
        ("pattern.svg", [10, 10], 2),
        ("segments.csv", [10, 10], 2),
        ("cubic.obj", [1, 1, 1], 3),
        ("one.lat", [0.5, 0.5, 1], 3),
    ],
)
def test_small_files(name, basis, rods):
    result = cli_json("import", DATA / name, "--thickness", 0.05)
    assert (result["basis"], result["rods"]) == (np.diag(basis).tolist(), rods)


@pytest.mark.parametrize(
    ("name", "own"), [("widths.svg", [0.3, 1.2]), ("strut_radius.csv", [0.2, 0.6])]
)
def test_sizes_are_the_files_own_unless_an_option_overrides_them(name, own):
    assert sizes(lj.import_drawing(DATA / name)) == own
    found, notes = noted(lj.import_drawing, DATA / name, thickness=0.5)
    assert set(sizes(found)) == {0.5} and all(f" {x}" in notes for x in own) and "override" in notes


def test_what_a_browser_shows_of_the_small_files():
    assert [kind.layer for _, kind in read_svg(DATA / "css_important.svg").strokes] == ["red"]
    strokes = {kind.layer: x.tolist() for x, kind in read_svg(DATA / "nested_svg.svg").strokes}
    assert strokes == {
        "red": [[5, -2], [10, -2]],
        "blue": [[5, -2], [10, -2]],
        "green": [[0, 0], [10, 0]],
    }


def test_a_turned_pattern_is_its_tile(read):
    body = f"""<rect width="99" height="99" fill="pink"/><pattern id="p" width="10" height="10"
    patternUnits="userSpaceOnUse" patternTransform="rotate(90) scale(2 1)">{PLUS}</pattern>
    <circle cx="50" cy="50" r="40" fill="url(#p)"/>"""
    assert quietly(read, "a.svg", svg(body)).cell.joined.basis == pytest.approx(
        np.array([[0, -20], [10, 0]])
    )


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ('<path d="M0 0L10 10" stroke="red" stroke-dasharray="1"/>', "dashes"),
        ('<path d="M0 0L10 10" stroke="red" marker-end="url(#m)"/>', "1 marker"),
        ('<path d="M20 0V9" stroke="red"/>', "outside the view"),
        ('<path d="M0 0L10 10" stroke="red" filter="url(#f)"/>', "filters"),
        ("<style>@media (min-width:9px){path{display:none}}</style>", "min-width"),
        ('<set href="#a" attributeName="display" to="none"/>', "animation"),
    ],
)
def test_what_svg_shows_and_is_not_read_is_warned_of(read, body, words):
    assert words in noted(read, "a.svg", svg(PLUS + body, 'viewBox="0 0 10 10"'))[1]


def test_a_splines_control_frame_is_no_rod():
    sketch = dxf_reader.read_dxf(DATA / "r12spline.dxf")
    heights = [point[1] for points, _ in sketch.strokes[:-1] for point in points]
    assert len(sketch.strokes) == 9 and max(heights) == 5.84375


@pytest.mark.parametrize(("switch", "lengths"), [("off", [4, 4]), ("freeze", None)])
def test_a_block_on_a_hidden_layer(read, tmp_path, switch, lengths):
    def draw(document, space):
        getattr(document.layers.add("holder"), switch)()
        block = document.blocks.new("cell")
        block.add_lwpolyline(
            [(4, 0), (0, 0), (0, 4)], dxfattribs={"layer": "walls", "const_width": 0.1}
        )
        block.add_line((0, 0), (4, 4))
        space.add_blockref("cell", (0, 0), {"layer": "holder"})

    if lengths is None:
        with pytest.raises(lj.InputError, match="no lines or beams; it has 1 hidden"):
            read("a.dxf", dxf(draw, tmp_path))
    else:
        found = quietly(read, "a.dxf", dxf(draw, tmp_path), bare=True)
        assert shape(found) == (1, lengths) and sizes(found) == [0.1]


@pytest.mark.parametrize(
    "entities",
    [
        "  0\nLINE\n10\n0\n20\n0\n11\n1\n21\n0\n" * 100_100,
        "0\nLWPOLYLINE\n100\nAcDbPolyline\n 90\n100100\n" + "10\n0\n20\n0\n" * 100_100,
    ],
    ids=["lines", "polyline"],
)
def test_a_dxf_past_the_limit_is_refused_before_it_is_loaded(read, monkeypatch, entities):
    monkeypatch.setattr("ezdxf.recover.read", None)
    with pytest.raises(lj.InputError, match="limit of 100,000"):
        read("a.dxf", f"0\nSECTION\n2\nENTITIES\n{entities}0\nENDSEC\n0\nEOF\n")


def test_a_third_column_of_struts_is_no_end():
    found = lj.import_drawing(DATA / "ring_nodes.csv", DATA / "ring_struts.csv", thickness=0.5)
    assert shape(found)[1] == [7.071068] * 4 and "from, to, section" in " ".join(found.steps)


NODES = "x,y\n0,0\n1,0\n0,1\n1,1\n"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (NODES + "\n1,2,4\n2,4,3\n3,1,2\n", "`from, to, section` or `number, from, to`"),
        ("0,0,0,.1\n1,0,0,.1\n0,1,0,.1\nfrom,to\n0,1\n0,2", "`label, x, y, z` or `x, y, z, size`"),
        (NODES + "from,to,radius,thickness\n0,1,1,2\n0,2,1,2", "'radius' and 'thickness' could be"),
        (NODES + "\n0,1,0.2\n0,2,0.3", "could be a radius, a diameter, a thickness"),
    ],
)
def test_columns_that_could_mean_two_things(read, text, words):
    with pytest.raises(lj.InputError, match=words):
        read("a.csv", text, bare=True)


@pytest.mark.parametrize(
    ("text", "own", "words"),
    [
        ("id,x1,y1,x2,y2,Strut diameter (mm)\n1,0,0,1,0,.2\n2,0,0,0,2,.4", [0.1, 0.2], ""),
        ("start_x;end_x;start_y;end_y;width\n0;1;0;0;0,2\n0;0;0;2;0,2", [0.2], ""),
        ("x1,y1,x2,y2,r1,r2\n0,0,1,0,.1,.3\n0,0,0,2,.2,.2", [0.2], "taper"),
        ("x1,y1,x2,y2,t,young\n0,0,1,0,.1,5\n0,0,0,2,.1,6", [0.1], "not read: 'young'"),
        ("0 0 1 0\n0 0 0 2", None, "taken for x1, y1, x2, y2"),
    ],
)
def test_lists_of_segments(read, text, own, words):
    found, notes = noted(read, "a.csv", text, bare=bool(own))
    assert shape(found) == (1, [1, 2]) and sizes(found) == (own or [0.1])
    assert words in notes and bool(words) == bool(notes)


@pytest.mark.parametrize("name", ["a.obj", "a.wire"])
def test_obj_lines(read, name):
    text = "mtllib a.mtl\nv 1 0 0\nv 0 0 0 # a joint\nv 0 2 0\ng floor\nl 1/1 2/1 \\\n3\nv 0 0 3\n"
    found, notes = noted(
        read, name, text + "o post\nl -3 -1\nf 1 2 3\n", thickness={"floor": 0.1, "post": 0.2}
    )
    assert shape(found) == (1, [1, 2, 3]) and sizes(found) == [0.1, 0.2] and "1 face" in notes


def entry(name, angles="90,90,90", bars="Bar connectivities:\n1 2\n1 3\n1 4"):
    nodes = "Nodal positions:\n0 0 0\n1 0 0\n0 1 0\n0 0 1"
    cell = f"Normalized unit cell parameters (a,b,c,alpha,beta,gamma):\n1, 2, 3, {angles}"
    return (
        f"Name: {name}\n\n{cell}\n\nAverage connectivity: 6\n\n{nodes}\n\n{bars}\n"
        + "-" * 40
        + "\n"
    )


def test_a_catalogues_entries_by_name(read, tmp_path):
    periodic = """Fundamental edge adjacency\n0 0\n0 0\n0 0\nFundamental tesselation vectors
    1 0 0\n0 1 0\n0 1 1\nFundamental edge radii start\n-> at relative density 0.1:\n.1,.1,.2
    Fundamental edge radii end"""
    text = entry("box") + entry("skew", "80,100,120") + entry("sized", bars=periodic)
    basis = read("all.txt", text, entry="skew").cell.joined.basis
    cosines = (basis @ basis.T / np.outer([1, 2, 3], [1, 2, 3]))[[1, 0, 0], [2, 2, 1]]
    assert np.degrees(np.arccos(cosines)) == pytest.approx([80, 100, 120])
    found = read("all.lat", text, entry="SIZED", bare=True)
    assert shape(found) == (1, [1, 2, 3.605551]) and sizes(found) == [0.1, 0.2]
    assert cli_json("import", "all.lat", "--entry", "box", "--radius", 0.1)["rods"] == 3
    assert "3 entries; name one by --entry" in cli("import", "all.lat").stderr
    assert "did you mean 'box'" in cli("import", "all.lat", "--entry", "bx").stderr


def ltcx(nodes="", last=3):
    rows = "".join(
        f'<node id="{n}" x="{x}" y="{y}" z="{z}" r="{0.3 if n == 3 else 0.1}"/>'
        for n, (x, y, z) in enumerate(TRIPOD)
    )
    beams = "".join(f'<beam id="{n}" n1="0" n2="{n}"/>' for n in (1, 2, last))
    return f"<graph><nodegroup>{rows}{nodes}</nodegroup><beamgroup>{beams}</beamgroup></graph>"


def test_ltcx(read):
    found, notes = noted(read, "a.ltcx", ltcx('<node id="9" x="0" y="5" z="0"/>'), bare=True)
    assert shape(found) == (1, [1, 2, 3]) and sizes(found) == [0.1, 0.2]
    assert "taper" in notes and "1 node without a strut" in notes


def package(objects="", item='objectid="1"', padding=""):
    vertices = "".join(f'<vertex x="{x}" y="{y}" z="{z}"/>' for x, y, z in TRIPOD)
    model = f"""<model xmlns="http://schemas.microsoft.com/3dmanufacturing/core/2015/02"
    xmlns:b="http://schemas.microsoft.com/3dmanufacturing/beamlattice/2017/02"
    xmlns:p="http://schemas.microsoft.com/3dmanufacturing/production/2015/06"><resources>
    <object id="1"><mesh><vertices>{vertices}</vertices>
    <b:beamlattice radius="0.1" minlength="0.01"><b:beams>
    <b:beam v1="0" v2="1"/><b:beam v1="0" v2="2"/><b:beam v1="0" v2="3" r1="0.2"/></b:beams>
    </b:beamlattice></mesh></object>{objects}</resources><build><item {item}/></build></model>"""
    with zipfile.ZipFile(raw := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("3D/3dmodel.model", model + padding)
    return raw.getvalue()


def assembly(number, part, count=1, more=""):
    components = f'<component objectid="{part}" {more}/>' * count
    return f'<object id="{number}"><components>{components}</components></object>'


def test_3mf_beam_lattices(read):
    doubled = assembly(2, 1, more='transform="0 2 0 -2 0 0 0 0 2 5 5 5"')
    found = read("a.3mf", package(doubled, 'objectid="2"'), bare=True)
    assert np.diag(found.cell.joined.basis).tolist() == [4, 2, 6] and sizes(found) == [0.2, 0.4]


@pytest.mark.parametrize(
    ("suffix", "options"),
    [
        ("vtk", {}),
        ("vtu", {}),
        ("msh", {"file_format": "gmsh22"}),
        ("mesh", {}),
        ("bdf", {}),
        ("avs", {}),
        ("vol", {}),
    ],
)
def test_line_meshes(tmp_path, suffix, options):
    has_data = suffix in ("vtk", "vtu")
    mesh = meshio.Mesh(
        TRIPOD,
        [("line", [[0, 1], [0, 2], [0, 3]])],
        cell_data={"Radius": [[0.1, 0.1, 0.2]]} if has_data else {},
    )
    mesh.write(path := tmp_path / f"a.{suffix}", **options)
    found = quietly(lj.import_drawing, path, radius=None if has_data else 0.1)
    assert shape(found) == (1, [1, 2, 3]) and sizes(found) == [0.1, 0.2][: 1 + has_data]


def test_a_mesh_that_swells_is_refused(tmp_path):
    meshio.Mesh(np.zeros((10**6, 3)), [("line", [[0, 1]])]).write(tmp_path / "a.vtu")
    with pytest.raises(lj.InputError, match=r"unpacked.* 20 MB"):
        lj.import_drawing(tmp_path / "a.vtu")


def nested_patterns(levels):
    tile = """<pattern id="p{}" width=".1" height=".1">
    <rect width="9" height="9" fill="url(#p{})"/></pattern>"""
    return svg(
        "".join(tile.format(n, (n + 1) % levels) for n in range(levels))
        + '<rect width="90" height="90" fill="url(#p0)"/>'
    )


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("a.svg", svg("<style>@import 'b.css';</style>" + PLUS), "another file"),
        ("a.svg", '<?xml-stylesheet href="b.css"?>' + svg(PLUS), "another file"),
        ("a.svg", svg('<rect width="9" height="9" fill="url(b.svg#p)"/>'), "another file"),
        ("a.svg", nested_patterns(3), "limit of"),
        (
            "a.svg",
            svg('<clipPath id="c" clip-path="url(#c)"/><g clip-path="url(#c)"/>'),
            "in a circle",
        ),
        ("a.svg", svg('<line x2="50%" stroke="red"/>'), "give the file a viewBox"),
        ("a.svg", svg('<g transform="spin(3)">' + PLUS + "</g>"), "transform 'spin"),
        ("a.csv", "x1,y1,x2,y2\n0,0,1,0\n#N/A,0,1,1\n0,0,0,1", "line 3: '#N/A' is not a number"),
        ("a.csv", "x1,y1,x2,y2\n0,0,1,0\n0,0,0,1\n1", "line 4 .* cut short"),
        ("a.obj", "v 0 0 0\nl 1 2", "line 2: there is no vertex 2"),
        ("a.obj", "v 0 0 x", "line 1: expected numbers"),
        ("a.obj", "call b.obj", "another file"),
        ("a.obj", "v 0 0 0\nv 1 0 0\nv 0 1 0\nf 1 2 3", "no lines or beams; it has 1 face"),
        ("a.obj", "v 0 0 0\nv 1 0 0\n" + "l 1 2\n" * 100_001, "limit of 100,000"),
        ("a.lat", entry("a", "10,10,170"), "no volume"),
        ("a.lat", entry("a", bars="Bar connectivities:\n1 2\n1 3"), "from 0 or from 1"),
        ("a.lat", entry("a", bars="Bar connectivities:\n0 2\n1 7"), "line 16: .* not defined"),
        ("a.ltcx", ltcx(last=7), "node 7"),
        ("a.ltcx", '<!DOCTYPE graph [<!ENTITY a SYSTEM "n.txt">]><graph/>', "another file"),
        ("a.ltcx", "<graph>" * 60 + "</graph>" * 60, "limit of 50"),
        ("a.3mf", b"no zip", "not a valid 3MF"),
        ("a.3mf", package(padding=" " * 21 * 2**20), "unpacked.* 20 MB"),
        ("a.3mf", package(assembly(2, 2), 'objectid="2"'), "in a circle"),
        ("a.3mf", package(item='objectid="1" p:path="/b.model"'), "another file"),
        (
            "a.3mf",
            package("".join(assembly(n + 1, n, 10) for n in range(1, 9)), 'objectid="9"'),
            "100,000",
        ),
        ("a.vtk", "hello", "not a valid .vtk"),
        ("a.vtu", '<VTKFile><Piece NumberOfCells="200000"/></VTKFile>', "100,000"),
        ("a.bdf", "INCLUDE 'b.bdf'", "another file"),
        ("a.xdmf", "", "another file"),
    ],
    ids=range(29),
)
def test_faults_and_limits(read, name, content, words):
    with pytest.raises(lj.InputError, match=f"^{name}: .*{words}"):
        quietly(read, name, content)
