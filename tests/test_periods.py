"""The period of a drawing, against the cell that the drawing was made from."""

import numpy as np
import pytest
from drawn import DATA, lines, noted, shape, sizes, svg
from ideal import ideal_example
from patches import (
    as_segments,
    as_svg,
    block,
    cropped,
    fabric,
    frame,
    lattice_of,
    turn,
    turned_fabric,
)
from support import cli, cli_json, quietly
from tilings import TILINGS

import lattice_jax as lj

pytestmark = pytest.mark.newest


def assert_same(found, lattice, rotation, cells=1):
    cell = found.cell.joined
    assert len(cell.axial) == cells * len(lattice.axial)
    assert abs(np.linalg.det(cell.basis) / np.linalg.det(lattice.basis)) == pytest.approx(
        cells, rel=1e-4
    )
    assert fabric(cell) == pytest.approx(
        turned_fabric(lattice, rotation), abs=2e-4 * fabric(lattice).max()
    )


@pytest.mark.parametrize("name", TILINGS)
@pytest.mark.parametrize("rim", ["ragged", "cropped", "framed"])
def test_a_turned_patch_gives_its_cell(read, name, rim):
    lattice, rotation = lattice_of(TILINGS[name]), turn(2, 10 + 7 * list(TILINGS).index(name))
    half = np.linalg.norm(lattice.basis[0]) * np.array([2.3, 1.9])
    rods = block(lattice, *[4 if rim == "ragged" else 11] * 2) @ rotation.T
    rods = rods if rim == "ragged" else cropped(rods, half)
    rods = np.vstack([rods, frame(half)]) if rim == "framed" else rods
    found, notes = noted(
        read, "a.svg", as_svg(np.random.default_rng(1).permutation(rods), digits=4)
    )
    assert_same(found, lattice, rotation, 0.5 if name == "cem" else 1)  # Its cell is centred.
    assert ("do not repeat" in notes) == (rim == "framed")


@pytest.mark.parametrize("rim", ["ragged", "cropped"])
def test_a_turned_patch_in_space(read, rim):
    lattice, rotation = lattice_of(ideal_example("octet")), turn(3, 25)
    rods = block(lattice, *[4 if rim == "ragged" else 12] * 3) @ rotation.T
    half = np.linalg.norm(lattice.basis[0]) * np.array([1.6, 1.9, 1.7])
    text = as_segments(rods if rim == "ragged" else cropped(rods, half), 5)
    assert_same(quietly(read, "a.csv", text), lattice, rotation)


def test_a_ragged_honeycomb_is_a_regular_one():
    cell = quietly(lj.import_drawing, DATA / "hex_patch.svg", thickness=0.5).cell
    compliance = np.linalg.inv(
        np.asarray(lj.homogenize(cell.joined.replace(shear=np.inf), 0.0).tensor)[
            [0, 0, 1, 1], [0, 0, 1, 1], [0, 1, 0, 1], [0, 1, 0, 1]
        ].reshape(2, 2)
    )
    # This is the modulus of Gibson and Ashby, with the stretching of the walls.
    assert 1 / np.diag(compliance) == pytest.approx(
        [4 / 3**0.5 * 0.05**3 / (1 + 3 * 0.05**2)] * 2, rel=1e-4
    )


@pytest.mark.parametrize("basis", [[30, 17], [50, 51.9616], [15, 17.3205], [[30, 0], [5, 17.3205]]])
def test_a_basis_that_is_no_period_is_refused(basis):
    with pytest.raises(lj.InputError, match=r"is no period .* repeats by \(15, -8.66"):
        lj.import_drawing(DATA / "hex_patch.svg", thickness=0.5, basis=basis)


@pytest.mark.parametrize(
    ("basis", "nodes"), [([30, 17.32], 4), ([[15, 8.66], [0, 17.32]], 2), ([60, 34.641], 16)]
)
def test_a_basis_that_is_a_period_is_kept(basis, nodes):
    found = quietly(lj.import_drawing, DATA / "hex_patch.svg", thickness=0.5, basis=basis)
    assert shape(found) == (nodes, pytest.approx([10] * (3 * nodes // 2), rel=1e-4))
    assert np.diag(found.cell.joined.basis).tolist() == (
        basis if np.ndim(basis) == 1 else np.diag(basis).tolist()
    )


@pytest.mark.parametrize(
    ("name", "right", "wrong"),
    [("pattern.svg", [20, 10], [8, 10]), ("one.lat", [1, 0.5, 1], [0.5, 0.5, 0.5])],
)
def test_a_basis_must_be_a_period_of_the_files_own(name, right, wrong):
    cell = lj.import_drawing(DATA / name, thickness=0.01, basis=right).cell.joined
    assert np.diag(cell.basis).tolist() == right and len(cell.nodes) == 2
    with pytest.raises(lj.InputError, match="no period"):
        lj.import_drawing(DATA / name, thickness=0.01, basis=wrong)


def test_a_single_cell_with_a_wrong_basis_is_refused(read):
    with pytest.raises(lj.InputError, match=r"no period.* shifted by \(9, 0\)"):
        read("a.svg", lines("M0 0H10V10H0ZM0 0L10 10"), basis=[9, 10])


def test_a_box_that_is_a_period_stays_the_basis():
    result = cli_json("import", DATA / "grid31.svg", "--thickness", 0.1)
    assert result["nodes"] == 961 and "(1, 0) and (0, 1); --smallest" in result["warnings"][0]
    result = cli_json("import", DATA / "grid31.svg", "--thickness", 0.1, "--smallest")
    assert (result["nodes"], result["basis"], result["warnings"]) == (1, [[1, 0], [0, 1]], [])
    assert cli("import", DATA / "grid31.svg", "--smallest", "--basis", "1,1").exit_code == 2


def grid(across, down, width, height):
    return "".join(f"M{x} 0V{height}" for x in across) + "".join(f"M0 {y}H{width}" for y in down)


def test_a_box_past_the_limit_names_the_smaller_cell(read):
    text = lines(grid(range(41), range(41), 40, 40))
    with pytest.raises(lj.InputError, match=r"1,600 nodes.* --smallest"):
        read("a.svg", text)
    assert shape(read("a.svg", text, smallest=True)) == (1, [1, 1])


def test_the_smallest_cell_of_one_tile(read):
    bricks = "M0 0H10M0 5H10M0 10H10M0 0V5M10 0V5M5 5V10"
    assert "2 copies of a smaller one" in " ".join(read("a.svg", lines(bricks)).steps)
    assert shape(read("a.svg", lines(bricks), smallest=True)) == (2, [5, 5, 5])
    coloured = svg(f'<path d="{bricks[:-7]}" stroke="black"/><path d="M5 5V10" stroke="red"/>')
    assert shape(read("a.svg", coloured, smallest=True))[0] == 4
    side = 2 * np.abs(lattice_of(ideal_example("octet")).basis).max()
    cube = cropped(
        block(lattice_of(ideal_example("octet")), 7, 7, 7) + 0.1 * side * np.array([1, 2, 3.3]),
        np.full(3, side / 2),
    )
    assert shape(read("a.csv", as_segments(cube, 9), smallest=True)) == (
        1,
        pytest.approx([side / 2**0.5] * 6, abs=1e-5),
    )


@pytest.mark.parametrize(
    ("across", "down", "box", "basis", "words"),
    [
        ([0.5, 1.5, 2.5, 3.5], [0.2, 1.2, 2.2], (3.7, 2.9), [1, 1], "taken for a patch"),
        ([0.5, 1.5, 2.5, 3.5], [0.7], (3.7, 2), [1, 2], "taken for a patch"),  # a strip
        ([0.7, 1.7], [0.7, 1.7], (2.4, 2.4), [2.4, 2.4], "could be a patch"),  # uneven on purpose
        ([0, 1, 2, 3.7], [0, 1, 2, 3.7], (3.7, 3.7), [3.7, 3.7], ""),
    ],
)
def test_where_a_grid_is_cropped_and_where_it_is_uneven(read, across, down, box, basis, words):
    found, notes = noted(read, "a.svg", lines(grid(across, down, *box)))
    assert found.cell.joined.basis == pytest.approx(np.diag(basis)) and words in notes


def test_a_supercell_keeps_its_flaw(read):
    found, notes = noted(read, "a.svg", lines(grid(range(8), range(8), 7, 7) + "M3 3L4 4"))
    assert len(found.cell.joined.axial) == 99 and "could be a patch" in notes


def test_sections_count_in_the_period(read):
    def drawing(widths):
        posts = "".join(f'<path d="M{n} 0V4.6" stroke-width="{x}"/>' for n, x in enumerate(widths))
        floors = grid([], range(5), len(widths) - 0.3, 0)
        return svg(f'<g stroke="black" stroke-width=".1">{posts}<path d="{floors}"/></g>')

    found = quietly(read, "a.svg", drawing([0.1, 0.2] * 4), bare=True)
    assert found.cell.joined.basis.tolist() == [[2, 0], [0, 1]] and sizes(found) == [0.1, 0.2]
    with pytest.raises(lj.InputError, match=r"the lines repeat .* but their sections do not"):
        read("a.svg", drawing(np.linspace(0.1, 0.3, 8)), bare=True)


def test_a_patch_of_curves_is_cut_from_one_copy(read):
    at = np.linspace(0.13, 4.6, 1500)
    waves = [np.column_stack([at, n + 0.1 * np.sin(2 * np.pi * at)]) for n in range(1, 5)]
    text = as_svg([x @ turn(2, 20).T for x in (*waves, *(x[:, ::-1] for x in waves))])
    cell = quietly(read, "a.svg", text).cell.joined
    assert cell.basis == pytest.approx(turn(2, 20).T, abs=1e-4) and len(cell.axial) < 60
    assert fabric(cell).trace() == pytest.approx(2 * 1.09238, rel=2e-3)


def test_a_drawing_made_by_hand_is_averaged(read):
    lattice = lattice_of(TILINGS["hcb"])
    rods = block(lattice, 6, 6)
    shaken = rods + 0.008 * np.sin(np.round(rods, 6) @ np.array([[97.0, 57], [31, 83]]))
    found, notes = noted(read, "a.svg", as_svg(shaken))
    assert (
        shape(found) == (2, pytest.approx([1] * 3, abs=5e-3)) and "from their mean place" in notes
    )


def test_the_figure_repeats_the_cell_over_the_drawing():
    found = quietly(lj.import_drawing, DATA / "hex_patch.svg", thickness=0.5)
    drawn = {x.get_label(): x.get_segments() for x in lj.plot.over_drawing(found).collections}
    middles, walls = np.mean(drawn["section black"], axis=1), np.mean(drawn["drawing"], axis=1)
    assert np.linalg.norm(walls[:, None] - middles, axis=2).min(axis=1).max() < 1e-3
    assert len(drawn["one cell"]) == 4
