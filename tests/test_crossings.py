"""Joints that a drawing implies but does not list."""

import jax
import numpy as np
import pytest
from ideal import ideal_frame
from support import INPUTS, cli, cli_json

import lattice_jax as lj

WALL = lj.Section(1.0, 0.002)
BRICKS = (INPUTS / "brick_wall.toml").read_text()


def test_the_messages_name_the_cause():
    bricks, springs = (cli("show", INPUTS / f"{n}.toml") for n in ("brick_wall", "springs_only"))
    assert bricks.exit_code == springs.exit_code == 2
    assert all(x in bricks.stderr for x in ("node 'T' lies on rod 1", "T junction", "join_cross"))
    assert "springs but no rods" in springs.stderr and "`axial` = stiffness" in springs.stderr


def test_a_t_junction_is_joined(tmp_path):
    (path := tmp_path / "bricks.toml").write_text("join_crossings = true\n" + BRICKS)
    assert cli_json("stability", path)["critical"]["multiplier"] == pytest.approx(1.6537863, 1e-7)


def tensor(lattice):
    return np.asarray(lj.homogenize(lattice).tensor)


def test_four_rods_through_one_point_and_rods_that_leave_the_cell():
    square = [lj.Rod("A", "A", WALL, cell) for cell in [(1, 0), (0, 1), (1, 1), (1, -1)]]
    cross = [lj.Rod("B", "B", WALL, (1, 0)), lj.Rod("C", "C", WALL, (0, 1))]
    nodes = {"A": (0, 0), "B": (3.2, 0.5), "C": (0.5, -1.9)}
    with pytest.raises(lj.InputError, match=r"cross without a joint.*disconnected"):
        ideal_frame(np.eye(2), nodes, square + cross)
    joined = ideal_frame(np.eye(2), nodes, square + cross, join_crossings=True)
    steps = [(1, 0), (0, 1), (1, 1), (1, -1)]
    places = {f"{i}{j}": (i / 2, j / 2) for i in range(2) for j in range(2)}
    by_hand = [
        lj.Rod(f"{i}{j}", f"{(i + x) % 2}{(j + y) % 2}", WALL, ((i + x) // 2, (j + y) // 2))
        for i in range(2)
        for j in range(2)
        for x, y in steps[: 4 if i == j else 2]
    ]
    assert len(joined.nodes) == 6
    expected = tensor(ideal_frame(np.eye(2), places, by_hand))
    np.testing.assert_allclose(tensor(joined), expected, atol=1e-13)


CROSSED = """join_crossings = true
basis = [[1, 0], ["lean", 1]]
rods = [
  { from = "A", to = "A", cell = [1, 0], section = "s" },
  { from = "B", to = "B", cell = [0, 1], section = "s" },
]
parameters = { lean = 0.3, y = 0.4 }
nodes = { A = [0, 0], B = [0.5, "y"] }
sections.s = { axial = 1, bending = 0.01 }
"""


def test_a_new_joint_follows_traced_parameters(tmp_path):
    (path := tmp_path / "crossed.toml").write_text(CROSSED)
    slope = jax.jacfwd(lambda lean: lj.read_cell(path, lean=lean).nodes[2])(0.3)
    np.testing.assert_allclose(slope, [-0.4 + lj.read_cell(path).nodes[2, 1], 0], atol=1e-12)


def test_a_parameter_that_pulls_a_t_junction_apart_is_named(tmp_path):
    text = BRICKS.replace("T = [0, 0.5]", 'T = [0, "h"]') + "[parameters]\nh = 0.5\n"
    (path := tmp_path / "bricks.toml").write_text("join_crossings = true\n" + text)
    assert "node 'T' leaves the rod" in lj.open_cell(path).inconsistency("h", 0.45)
