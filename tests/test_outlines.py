"""Outlines, against the centre lines and thicknesses that they were made from."""

import numpy as np
import pytest
import shapely
from drawn import DATA, dxf, lines, noted, shape, sizes, svg
from ideal import ideal_example
from patches import (
    as_filled_svg,
    as_svg,
    block,
    cropped,
    fabric,
    frame,
    lattice_of,
    rings_of,
    solid,
    turn,
    turned_fabric,
)
from support import cli, cli_json, quietly
from tilings import TILINGS

import lattice_jax as lj
from lattice_jax.model.lattice import rod_lengths

pytestmark = pytest.mark.newest
CROSS = "M0 4.5H4.5V0H5.5V4.5H10V5.5H5.5V10H4.5V5.5H0Z"
HOLES = "".join(f"M{2 + 10 * x} {2 + 10 * y}h9v9h-9z" for x in range(4) for y in range(4))


def test_an_outline_of_loose_lines():
    result = cli_json("import", DATA / "outline_lines.dxf")
    assert (result["nodes"], result["rods"], result["mismatch"]) == (
        1,
        2,
        pytest.approx(0, abs=1e-9),
    )
    assert "t = 1.0" in result["text"] and "joints" not in result["text"]
    assert "--centre-lines" in result["warnings"][0]
    assert cli_json("import", DATA / "outline_lines.dxf", "--outlines")["warnings"] == []
    walls = cli_json("import", DATA / "outline_lines.dxf", "--centre-lines", "--thickness", 0.1)
    assert walls["rods"] == 10 and walls["mismatch"] is None
    assert (
        "override the file's own thickness 1"
        in cli("import", DATA / "outline_lines.dxf", "--radius", 0.2).stderr
    )


@pytest.mark.parametrize("name", sorted(TILINGS.keys() - {"cem"}))
def test_a_turned_plate_with_a_frame(read, name):
    lattice, rotation = lattice_of(TILINGS[name]), turn(2, 13)
    half = np.linalg.norm(lattice.basis[0]) * np.array([2.4, 2.1])
    plate = solid(cropped(block(lattice, 12, 12) @ rotation.T, half), 0.12).union(
        solid(frame(half), 0.4)
    )
    found = quietly(read, "a.svg", as_filled_svg(plate), bare=True)
    assert shape(found) == (len(lattice.nodes), pytest.approx([1] * len(lattice.axial), abs=1e-4))
    assert sizes(found) == pytest.approx([0.12], rel=1e-4) and found.mismatch < 1e-3
    assert fabric(found.cell.joined) == pytest.approx(turned_fabric(lattice, rotation), abs=1e-3)


@pytest.mark.parametrize(
    "body",
    [
        f'<path d="{CROSS}"/>',
        '<path d="M0 4.5H10V5.5H0Z"/><rect x="4.5" width="1" height="10" fill="red"/>',
        f'<rect x="-9" y="-9" width="30" height="30" fill="pink"/><path d="{CROSS}"/>',
        f'<rect width="10" height="10"/><path d="{CROSS}" fill="white"/>',
        '<rect width="10" height="10"/><rect x=".5" y=".5" width="9" height="9" fill="white"/>',
        '<path d="M0 0H10V10H0ZM.5 .5H9.5V9.5H.5Z" stroke="red" fill="none"/>',
        '<path d="M0 4.5H10V5.5H0ZM4.5 0H5.5V10H4.5Z" stroke="red" fill="none"/>',
        '<path d="M0 4.5H4.5V0M5.5 0V4.5H10M10 5.5H5.5V10M4.5 10V5.5H0" stroke="red" fill="none"/>',
        f'<path d="M0 0H43V43H0Z{HOLES}" stroke="red" fill="none"/>',
        f'<path d="M-9 -5H60V70H-9ZM0 0H43V43H0Z{HOLES}" stroke="red" fill="none"/>',
        f'<path d="{HOLES}" stroke="red" fill="none"/>',
        f'<path d="{HOLES}"/>',
        f'<path d="{CROSS}"/><rect x="-3" y="-3" width="16" height="16" stroke="red" fill="none"/>',
        f"""<pattern id="p" width="10" height="10" patternUnits="userSpaceOnUse"><path d="{CROSS}"/>
        </pattern><rect width="95" height="77" fill="url(#p)"/>""",
    ],
    ids=range(14),
)
def test_the_ways_to_draw_a_grid_of_walls(read, body):
    found = quietly(read, "a.svg", svg(body), bare=True)
    assert shape(found) == (1, [10, 10]) and sizes(found) == [1]


def test_each_wall_has_its_own_thickness(read):
    rods = np.array(
        [[[0, 3], [10, 3]], [[5, -3], [5, 3]], [[5, 3], [5, 7]], [[5, 7], [5, 13]]], float
    )
    tile = shapely.union_all(
        shapely.buffer(shapely.linestrings(rods), [0.2, 0.4, 0.25, 0.4], cap_style="flat")
    )
    found = read("a.svg", as_filled_svg(tile.intersection(shapely.box(0, 0, 10, 10))), bare=True)
    lattice = found.cell.joined
    assert sorted(zip(lattice.axial.tolist(), rod_lengths(lattice).tolist(), strict=True)) == [
        pytest.approx(x, abs=0.05) for x in [(0.4, 10), (0.5, 4), (0.8, 6)]
    ]


def test_loose_lines_and_arcs_with_fillets(read, tmp_path):
    def draw(document, space):
        space.add_lwpolyline([(-2, -2), (32, -2), (32, 32), (-2, 32)], close=True)
        for centre in 5 + 10 * np.array(list(np.ndindex(3, 3))):
            for quarter in range(4):
                spin = turn(2, 90 * quarter).T
                space.add_line(*(centre + np.array([[4.5, 3.5], [4.5, -3.5]]) @ spin).round(3))
                space.add_arc(
                    centre + np.array([3.5, 3.5]) @ spin, 1, 90 * quarter, 90 * quarter + 90
                )

    found, notes = noted(read, "a.dxf", dxf(draw, tmp_path), bare=True)
    assert shape(found) == (1, pytest.approx([10, 10])) and sizes(found) == pytest.approx(
        [1], rel=1e-3
    )
    fillets = 4 - np.pi
    assert found.mismatch == pytest.approx(fillets / (19 + fillets), rel=1e-2) and "4.3%" in notes


def test_a_hatch_with_islands(read, tmp_path):
    def draw(document, space):
        hatch = space.add_hatch()
        for ring in rings_of(
            shapely.box(0, 0, 10, 8).difference(shapely.box(0.25, 0.5, 9.75, 7.5))
        ):
            hatch.paths.add_polyline_path(ring)

    found, notes = noted(read, "a.dxf", dxf(draw, tmp_path), bare=True)
    assert shape(found) == (1, [8, 10]) and sizes(found) == [0.5, 1] and "halves" in notes


def test_whole_walls_round_one_cell_need_the_basis(read):
    ring = lines("M0 0H11V11H0ZM1 1H10V10H1Z")
    found = read("a.svg", ring, bare=True, basis=[10, 10])
    assert shape(found) == (1, [10, 10]) and sizes(found) == [1]
    with pytest.raises(lj.InputError, match="no period"):
        read("a.svg", lines(f"M0 0H43V43H0Z{HOLES}"), basis=[10, 11])


def test_curved_walls(read):
    ring = shapely.Point(5, 5).buffer(3, quad_segs=64).exterior
    spokes = shapely.MultiLineString(
        [[(-1, 5), (2, 5)], [(8, 5), (11, 5)], [(5, -1), (5, 2)], [(5, 8), (5, 11)]]
    )
    tile = ring.union(spokes).buffer(0.2).intersection(shapely.box(0, 0, 10, 10))
    found = read("a.svg", as_filled_svg(tile), bare=True)
    assert sizes(found) == pytest.approx([0.4], rel=1e-3) and found.mismatch < 0.02
    assert sum(shape(found)[1]) == pytest.approx(6 * np.pi + 8, rel=3e-3)


def test_rods_that_meet_at_a_sharp_angle_have_one_joint(read):
    rods = np.array(
        [
            [[-10, -2], [20, 4]],
            [[-10, 4], [20, -2]],
            [[-10, 0], [10, 4]],
            [[0, -2], [20, 2]],
            [[-10, 2], [10, -2]],
            [[0, 4], [20, 0]],
        ],
        float,
    )
    found = quietly(
        read,
        "a.svg",
        as_filled_svg(solid(rods, 0.1).intersection(shapely.box(0, 0, 10, 2))),
        bare=True,
    )
    assert shape(found) == (2, pytest.approx([26**0.5] * 4, rel=1e-4))


@pytest.mark.parametrize("suffix", ["svg", "dxf"])
@pytest.mark.parametrize("name", ["sponge", "hcb"])
def test_an_exported_outline_comes_back(tmp_path, name, suffix):
    cell = quietly(lj.open_cell, TILINGS.get(name) or ideal_example(name))
    path = quietly(lj.export, cell, tmp_path / f"a.{suffix}", 4).path
    found, lattice = (
        quietly(lj.import_drawing, path, smallest=True),
        lattice_of(TILINGS.get(name) or ideal_example(name)),
    )
    assert fabric(found.cell.joined) == pytest.approx(
        fabric(lattice), abs=0.01 * fabric(lattice).max()
    )
    assert found.mismatch < 0.01


def test_a_box_that_is_a_period_stays_the_basis_of_outlines(read):
    holes = "".join(f"M{0.5 + 10 * x} {0.5 + 10 * y}h9v9h-9z" for x in range(4) for y in range(3))
    found, notes = noted(read, "a.svg", lines(f"M0 0H40V30H0Z{holes}"), bare=True)
    assert shape(found) == (12, [10] * 24) and "--smallest" in notes
    assert shape(read("a.svg", lines(f"M0 0H40V30H0Z{holes}"), smallest=True)) == (1, [10, 10])


def test_a_thicker_wall_at_the_rim_of_a_tile_is_kept(read):
    holes = "".join(f"M{0.5 + 10 * x} {0.5 + 10 * y}h9v9h-9z" for x, y in np.ndindex(5, 5))
    text = lines("M0 0H50V50H0Z" + holes.replace("h9v9h-9", "h8.8v9h-8.8", 1))
    assert sizes(quietly(read, "a.svg", text, bare=True)) == pytest.approx([1, 1.2])


def perforated(radius):
    holes = [shapely.Point(x, y).buffer(radius) for x, y in np.ndindex(5, 5)]
    return shapely.box(-1, -1, 5, 5).difference(shapely.union_all(holes))


@pytest.mark.parametrize(
    "text",
    [
        svg('<circle cx="5" cy="5" r="3"/>', 'viewBox="0 0 10 10"'),
        svg('<rect x="1" y="1" width="8" height="8"/>', 'viewBox="0 0 10 10"'),
        svg('<path d="M5 -.3L10.3 5L5 10.3L-.3 5Z"/>', 'viewBox="0 0 10 10"'),
        lines("M0 0H10V10H0ZM4 4H6V6H4Z"),
        as_filled_svg(perforated(0.45)),
        as_svg(rings_of(perforated(0.3))),
    ],
    ids=["disc", "square", "turning squares", "small hole", "round holes", "their contours"],
)
def test_a_shape_that_is_not_made_of_rods_is_refused(read, text):
    with pytest.raises(lj.InputError, match="not made of rods"):
        read("a.svg", text)


def test_the_choice_is_refused_where_there_is_none(read):
    with pytest.raises(lj.InputError, match="only filled shapes"):
        read("a.svg", svg(f'<path d="{CROSS}"/>'), outlines=False)
    with pytest.raises(lj.InputError, match="in space"):
        lj.import_drawing(DATA / "cubic.obj", outlines=True)


def test_the_figure_shows_the_walls_within_the_outline(read):
    ax = lj.plot.over_drawing(read("a.svg", svg(f'<path d="{CROSS}"/>'), bare=True))
    walls = ax.collections[2]
    lines = shapely.linestrings(walls.get_segments())
    strips = shapely.buffer(lines, walls.thickness / 2, cap_style="flat")
    assert shapely.union_all(strips).intersection(shapely.box(0, -10, 10, 0)).area == pytest.approx(
        19
    )
    assert ax.get_title().endswith("mismatch 0.0%")
