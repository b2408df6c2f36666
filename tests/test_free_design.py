"""Whole lattices from a file: free form, cases, fronts, conflicts and scatter."""

import copy

import jax
import numpy as np
import pytest
from ideal import frozen_under, ideal_example, ideal_frame
from support import assert_taylor, cli, cli_json, quietly, random_cell

import lattice_jax as lj
from lattice_jax.batch.scatter import flawed_blocks
from lattice_jax.design.analyses import Detail
from lattice_jax.design.trial import Trial
from lattice_jax.model.lattice import density, on_host, rod_lengths
from lattice_jax.model.symmetry import node_moves, rod_classes, symmetries

GRID = {
    "joints": "rigid",
    "basis": [[1, 0], [0, 1]],
    "nodes": {"A": [0, 0]},
    "rods": [
        {"from": "A", "to": "A", "cell": cell, "section": "wall"} for cell in ([1, 0], [0, 1])
    ],
    "parameters": {"t": 0.05, "etch": 0.0},
    "sections": {"wall": {"young": 1, "thickness": "t - etch"}},
    "design": {
        "maximize": "young_y",
        "free": {"size": [0.01, 0.08], "symmetry": "none"},
        "require": {"density": {"max": 0.1}},
    },
}


def problem_file(tmp_path, **design):
    table = copy.deepcopy(GRID)
    table["design"] = {key: x for key, x in (table["design"] | design).items() if x is not None}
    (tmp_path / "problem.toml").write_text(lj.open_cell(table).to_toml())
    return tmp_path / "problem.toml"


def joined(name):
    return lj.open_cell(ideal_example(name)).joined


@pytest.mark.parametrize(
    ("lattice", "order", "sizes", "moves"),
    [
        (lambda: lj.honeycomb(), 12, 1, 0),
        (lambda: lj.subdivide(lj.rhombic_grid(60, 7, 15), []), 2, 2, 0),
        (lambda: lj.supercell(lj.kagome(), 2, 2), 48, 1, 0),
        (lambda: lj.subdivide(lj.subdivide(lj.honeycomb(), [0], 0.3), [1, 2], 0.7), 6, 2, 1),
        (lambda: joined("sponge"), 16, 5, 3),
        (lambda: joined("reentrant"), 4, 2, 1),
        (lambda: joined("octet"), 48, 1, 0),
        (lambda: joined("octet").replace(axial=np.array([1, 1, 2, 2, 2, 2.0])), 16, 2, 0),
        (lambda: random_cell(0, 4), 1, 7, 8),
    ],
)
def test_symmetries_are_found_and_kept(lattice, order, sizes, moves):
    lattice = on_host(lattice())
    group = symmetries(lattice)
    found = node_moves(group)
    assert (len(group), len(set(rod_classes(group))), len(found)) == (order, sizes, moves)
    assert np.max(sum(np.abs(move.shifts) for move in found)) <= 1 + 1e-12
    shift = sum(0.02 / (n + 1) * move.shifts for n, move in enumerate(found))
    moved = lattice.replace(nodes=lattice.nodes + shift * rod_lengths(lattice).min())
    assert len(symmetries(moved)) == order


def test_hinges_masses_and_depths_break_symmetry():
    rods = [lj.Rod("A", "A", lj.rectangle(1, 0.1), cell) for cell in [(1, 0), (0, 1)]]
    pinned = [rods[0]._replace(hinge_from=0.0), rods[1]]
    assert len(symmetries(ideal_frame(np.eye(2), {"A": (0, 0)}, pinned))) == 2
    assert len(symmetries(lj.honeycomb().replace(node_mass=np.array([1.0, 0])))) == 6
    rods = [lj.Rod("A", "A", lj.rectangle(1, 0.1, 0.2), cell) for cell in np.eye(3)]
    assert len(symmetries(ideal_frame(np.eye(3), {"A": (0, 0, 0)}, rods))) == 8


@pytest.mark.parametrize("name", ["sponge", "resonator", "hinged_cross"])
def test_a_free_cell_starts_as_drawn_and_is_written_as_searched(name, tmp_path):
    table = {
        "basis": [["a", 0], [0, 1]],
        "join_crossings": True,
        "parameters": {"a": 1.2},
        "nodes": {"A": [0, 0], "B": ["a", 1], "C": [0, 1]},
        "masses": {"B": {"mass": 2}},
        "rods": [
            {"from": "A", "to": "B", "section": "s", "hinge_from": 0.1, "hinge_to": 0.2},
            {"from": "C", "to": "A", "cell": [1, 0], "section": "s"},
        ],
        "sections": {"s": {"young": 1, "radius": 0.05, "inner_radius": 0.02}},
    }
    cell = lj.open_cell(table if name == "hinged_cross" else ideal_example(name))
    text = (
        cell.to_toml().split("[load]")[0]
        + '[design]\nminimize = "density"\n[design.free]\nsymmetry = "none"\n'
    )
    is_shaped = all(section.young for section in cell.entry.sections.values())
    has_preloads = any(rod.preload for rod in cell.entry.rods)
    text += "size = [1e-4, 9]\n" * is_shaped + "move = 0.01\n" * (not has_preloads)
    (tmp_path / "free.toml").write_text(text)
    problem = quietly(lj.design_problem, lj.open_cell(tmp_path / "free.toml"))
    random = np.random.default_rng(0)
    found = {
        k: x * random.uniform(0.9, 1.1) + 1e-3 * bool(problem.bounds[k])
        for k, x in problem.start.items()
    }
    (tmp_path / "found.toml").write_text(problem.cell_at(found).to_toml())
    stretched = {"a": 1.5} if name == "hinged_cross" else {}
    pairs = [(problem.build(found), lj.open_cell(tmp_path / "found.toml").joined)]
    pairs += [(problem.build(stretched), cell.at(stretched).joined)]
    for one, other in pairs:
        assert one.topology == other.topology
        for a, b in zip(jax.tree.leaves(one), jax.tree.leaves(other), strict=True):
            np.testing.assert_allclose(a, b, rtol=1e-12, atol=1e-14)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("t - etch", 0.02),
        ("t * (1 - etch)", 0.0297),
        ("-2 * etch + t", 0.01),
        ("0.05 * (1 + etch)", 0.0303),
    ],
)
def test_a_free_size_still_follows_the_cases(formula, expected):
    table = copy.deepcopy(GRID)
    table["sections"]["wall"]["thickness"], table["design"]["over"] = formula, {"etch": [0, 0.01]}
    problem = lj.design_problem(lj.open_cell(table))
    found = problem.cell_at(problem.start | {"size_rod1": 0.03})
    assert [found.at({"etch": x}).joined.axial[0] for x in (0, 0.01)] == pytest.approx(
        [0.03, expected]
    )


def test_the_worst_case_governs(tmp_path):
    """The heaviest case bounds the density, and the thinnest sets the stiffness, which is t_y."""
    file = problem_file(tmp_path, over={"etch": [-0.005, 0.0, 0.005]})
    result = cli("design", file, "--starts", 2, "--steps", 10, "--out", tmp_path)
    assert "etch = -0.005" in result.stdout and "is limited by the bound" in result.stdout
    found = cli_json("design", file, "--starts", 2, "--steps", 10)
    assert [x["value"] for x in found["requirements"]] == pytest.approx([0.1, 0.075], rel=1e-6)
    assert found["governing"] == [[0], [2]]
    written = lj.open_cell(tmp_path / "design.toml")
    assert written.entry.design is None and written.parameters == GRID["parameters"]
    assert written.at({"etch": 0.005}).joined.axial == pytest.approx([0.005, 0.075], rel=1e-6)


def test_conflicts_name_goals_and_bounds(tmp_path):
    require = {"density": {"max": 0.06}, "young_y": {"min": 0.07}, "young_x": {"max": 1}}
    file = problem_file(tmp_path, maximize=None, require=require)
    found = cli_json("design", file, "--starts", 2, "--steps", 10, "--rounds", 1, code=3)
    (restraint,) = found["restraints"]
    assert {restraint["goal"], *restraint["conflicts"]} == {"density <= 0.06", "young_y >= 0.07"}
    assert restraint["bounds"] == ["size_rod1 >= 0.01"]
    assert any("conflicts with" in note for note in found["warnings"])


def test_a_front_against_its_closed_form(tmp_path):
    """young_x + young_y is the density, within the bounds of the two sizes."""
    options = "--front", "young_x=0.005:0.095:7", "--starts", 2, "--steps", 10, "--rounds", 1
    found = cli_json("design", problem_file(tmp_path), *options, "--out", tmp_path, code=3)["front"]
    assert [point["met"] for point in found] == [True] * 6 + [False]
    assert [x["objective"] for x in found[:6]] == pytest.approx(
        [0.08, 0.08, 0.065, 0.05, 0.035, 0.02], rel=1e-5
    )
    points = np.array([(x["value"], x["objective"]) for x in found[:6]])
    assert not (
        (points[:, None] >= points).all(axis=2) & (points[:, None] > points).any(axis=2)
    ).any()
    for point in found[:6]:
        sizes = lj.open_cell(tmp_path / point["file"]).joined.axial
        assert sizes == pytest.approx([point["value"], point["objective"]], rel=1e-9)
        assert point["requirements"][2]["goal"] == f"young_x >= {point['bound']:g}"
    assert (tmp_path / "front.png").exists() and not (tmp_path / "design_7.toml").exists()


def test_a_large_design_reaches_the_tapered_optimum(monkeypatch):
    """Sixteen sizes in series: at a given mass the stiffest bar is uniform, whatever the start."""
    monkeypatch.setattr("lattice_jax.design.family._MOST_FORWARD", 16)  # as for hundreds
    names = [f"n{n}" for n in range(16)]
    table = copy.deepcopy(GRID)
    table["nodes"] = {name: [0, n / 16] for n, name in enumerate(names)}
    table["sections"] = {
        name: {"young": 1, "thickness": 0.02 + n / 400} for n, name in enumerate(names)
    }
    table["rods"] = [{"from": "n0", "to": "n0", "cell": [1, 0], "section": "n0"}] + [
        {"from": name, "to": names[(n + 1) % 16], "cell": [0, n // 15], "section": name}
        for n, name in enumerate(names)
    ]
    table["design"]["require"] = {"density": {"max": 0.06}}
    result = quietly(lj.optimize, *lj.design_problem(lj.open_cell(table)), starts=4, steps=30)
    assert result.met and result.outcomes[0].value <= 0.06 * (1 + 1e-6)
    assert result.outcomes[1].value == pytest.approx(0.05, rel=1e-3)


@pytest.mark.slow
def test_near_modes_are_the_next_loads_with_their_slopes():
    """In a block of four pinned cells every post buckles at one load, and each must be seen."""
    block = lj.supercell(lj.read_cell(lj.example_path("pinned")), 2, 2)
    block = block.replace(
        bending=block.bending * np.random.default_rng(0).uniform(1, 1.01, len(block.axial))
    )

    def loads(bending):
        lattice = lj.apply_stress(block.replace(bending=bending), [[0, 0], [0, -1e-5]], deform=True)
        return jax.numpy.sort(Trial(lattice, None, Detail(8, True)).loads("near_modes"))[:8]

    both = jax.jit(
        lambda x: jax.value_and_grad(lambda x: (loads(x).sum(), loads(x)), has_aux=True)(x)
    )
    (_, found), slope = both(block.bending)
    pushed = -quietly(frozen_under, block, [[0, 0], [0, -1e-5]]).preload
    euler = np.sort((np.pi**2 * block.bending / rod_lengths(block) ** 2 / pushed)[pushed > 0])
    assert np.asarray(found) == pytest.approx(np.asarray(euler[:8]), rel=0.02)
    assert float(slope @ block.bending) == pytest.approx(float(found.sum()), rel=0.02)
    assert (np.abs(slope * block.bending) > 0.5 * found[0]).sum() == 8


@pytest.mark.slow
def test_near_modes_of_rigid_joints_against_the_exact_loads():
    lattice = random_cell(0, 4)

    def loads(axial):
        return jax.numpy.sort(
            Trial(lattice.replace(bending=axial), None, Detail(24, True)).loads("near_modes")
        )

    both = jax.jit(jax.value_and_grad(lambda x: (lambda y: (y[0], y))(loads(x)), has_aux=True))
    (_, found), slope = both(lattice.bending)
    critical = float(lj.critical_load(lattice).multiplier)
    corners = lj.buckling_surface(lattice, np.pi * np.array([[1, 0], [0, 1], [1, 1]]))
    assert found[0] >= critical * (1 - 1e-9) and np.isfinite(found[:12]).all()
    assert all(np.abs(found / load - 1).min() < 0.05 * (load / critical) for load in corners)
    assert_taylor(lambda x: both(x)[0][0], slope, lattice.bending, step=2e-2)


@pytest.mark.parametrize(
    ("design", "words"),
    [
        (
            {"free": {"size": [0.06, 0.08]}},
            "design.free.size: section 'wall' starts at the thickness 0.05",
        ),
        ({"free": {"size": [0, 0.08]}}, "0 < low <= high"),
        ({"free": {"move": -1}}, "move is -1"),
        ({"free": {}}, "give `size"),
        ({"free": {"move": 0.1, "symmetry": "kept"}}, "did you mean 'keep'"),
        ({"free": None}, "nothing may change"),
        ({"over": {"ech": [0]}}, "design.over.ech: there is no parameter"),
        ({"over": {"etch": [0.06]}}, "design.over.etch: at 0.06"),
        ({"over": {"t": [0.04]}, "vary": {"t": [0.01, 0.1]}}, "already in design.vary"),
        (
            {"over": {"t": np.linspace(0.04, 0.05, 20), "etch": np.linspace(0, 0.001, 20)}},
            "400 combinations",
        ),
    ],
)
def test_bad_problems(tmp_path, design, words):
    result = cli("design", problem_file(tmp_path, **design))
    assert result.exit_code == 2 and words in result.stderr


def test_what_cannot_be_freed_or_traded_is_refused_by_name(tmp_path):
    for name, free, words in [
        ("grid", "move = 0.1", "a preset"),
        ("braced", "size = [0.1, 1]", "no size to vary"),
        ("braced", "move = 0.1", "given preloads"),
    ]:
        text = (
            ideal_example(name).read_text()
            + f'\n[design]\nmaximize = "critical"\nfree = {{ {free} }}'
        )
        (tmp_path / "a.toml").write_text(text)
        assert words in cli("design", tmp_path / "a.toml").stderr
    for front, words in [
        ("young_y=0:1:3", "is the objective"),
        ("young=0:1:3", "did you mean"),
        ("young_x=1", "write NAME=LOW"),
    ]:
        assert words in cli("design", problem_file(tmp_path), "--front", front).stderr


@pytest.mark.parametrize(("section", "power"), [({"thickness": 0.05}, 3), ({"radius": 0.03}, 4)])
@pytest.mark.parametrize("joints", ["rigid", "pinned"])
def test_flaws_have_the_stated_spread(section, power, joints):
    table = {key: GRID[key] for key in ("basis", "nodes")} | {"joints": joints}
    table["rods"] = [*GRID["rods"], {"from": "A", "to": "A", "cell": [1, 1], "section": "wall"}]
    table |= {"sections": {"wall": {"young": 1} | section}, "load": {"stress": -np.eye(2)}}
    flawed = flawed_blocks(quietly(lj.read_cell, table), 0.05, 0.01, 2, 0)
    perfect, *samples = (quietly(flawed, n) for n in range(100))
    sizes = np.array([x.bending / perfect.bending for x in samples]) ** (1 / power)
    assert np.array([x.axial / perfect.axial for x in samples]) == pytest.approx(
        sizes ** (power - 2)
    )
    assert sizes.mean() == pytest.approx(1, abs=0.005) and sizes.std() == pytest.approx(
        0.05, rel=0.07
    )
    assert np.std([x.nodes - perfect.nodes for x in samples]) == pytest.approx(0.01, rel=0.07)
    assert all(
        x.has_hinges == (joints == "pinned") and np.ptp(x.preload - perfect.preload)
        for x in samples
    )


@pytest.mark.newest
def test_flaws_refit_solid_joints():
    table = {key: GRID[key] for key in ("basis", "nodes", "rods", "parameters", "sections")}
    lattice = lj.read_cell(table | {"joints": "solid"})
    flawed = flawed_blocks(lattice, 0.05, 0.0, 1, 0)
    assert density(flawed(0)) == pytest.approx(float(density(lattice)), rel=1e-12)
    x, y = flawed(1).axial[:2]
    assert x != y and density(flawed(1)) == pytest.approx(x + y - x * y, rel=1e-3)


def test_scatter_is_seeded_resumable_and_right(tmp_path):
    grid, options = lj.rhombic_grid(), {"size": 0.05, "cells": 1, "samples": 20, "grid": 64}

    def interrupt(done, total):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), lj.Checkpoint(tmp_path / "steps") as journal:
        quietly(lj.scatter, grid, **options, journal=journal, progress=interrupt)
    with lj.Checkpoint(tmp_path / "steps", resume=True) as journal:
        found = quietly(lj.scatter, grid, **options, journal=journal)
    assert journal.replayed == 1 and found.perfect == pytest.approx(5.4343, rel=1e-4)
    own = [lj.critical_load(flawed_blocks(grid, 0.05, 0, 1, 0)(n)).multiplier for n in range(1, 21)]
    assert found.critical == pytest.approx(np.array(own), rel=1e-9)
    with (
        pytest.raises(lj.InputError, match="another problem"),
        lj.Checkpoint(tmp_path / "steps", resume=True) as journal,
    ):
        lj.scatter(grid, **options, seed=1, journal=journal)
    (tmp_path / "grid.toml").write_text('preset = "rhombic_grid"')
    flags = [x for name, value in options.items() for x in (f"--{name}", value)]
    printed = cli_json("scatter", tmp_path / "grid.toml", *flags, "--out", tmp_path)
    assert [printed["mean"], printed["std"]] == pytest.approx([np.mean(own), np.std(own, ddof=1)])
    assert (
        printed["quantiles"]["0.5"] == pytest.approx(np.median(own))
        and (tmp_path / "scatter.png").exists()
    )
    assert "given preloads" in cli("scatter", tmp_path / "grid.toml", "--move", 0.01).stderr
    assert "from 0 to 0.3" in cli("scatter", tmp_path / "grid.toml", "--size", 5).stderr
