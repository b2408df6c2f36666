"""Every way of running the one engine gives the same answers."""

import dataclasses
import json
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from ideal import frozen_under
from support import assert_taylor, finished, process, quietly, random_cell

import lattice_jax as lj
from lattice_jax.assembly.padding import on_kernels, padded
from lattice_jax.buckling.critical import instabilities
from lattice_jax.buckling.report import stability_report
from lattice_jax.design.analyses import Detail, known_analyses
from lattice_jax.design.quantities import LOADS
from lattice_jax.design.terms import CellTerms
from lattice_jax.design.trial import Trial
from lattice_jax.model.lattice import on_host
from lattice_jax.paths.load_path import examine
from lattice_jax.paths.loading import as_frozen
from lattice_jax.runtime import programs
from lattice_jax.runtime.background import COMPILERS
from lattice_jax.runtime.programs import Program
from lattice_jax.runtime.rehearsal import rehearsal

IN_ONE_PROGRAM = Program(instabilities, (1,))


def loaded_cell(seed, nodes, deform):
    lattice = random_cell(seed, nodes)
    return quietly(lj.apply_stress, lattice, lattice.frozen_stress, deform)


@pytest.mark.parametrize("deform", [False, True])
@pytest.mark.parametrize("nodes", [2, 4])
def test_one_traced_program_agrees_with_the_shared_kernels(nodes, deform):
    for seed in range(1 if deform else 4):
        lattice = loaded_cell(seed, nodes, deform)
        with on_kernels(lattice) as shared:
            one, other = IN_ONE_PROGRAM(lattice, 64), instabilities(shared, 64)
        assert len(shared.nodes) > nodes or nodes == 4
        assert one.status == other.status == 0
        for a, b in zip(one[:3], other[:3], strict=True):
            assert a.multiplier == pytest.approx(float(b.multiplier), rel=1e-9)
        np.testing.assert_allclose(one.macro.normal_deg, other.macro.normal_deg, atol=1e-6)


def test_small_cells_share_one_shape():
    def shapes(cell):
        leaves, structure = jax.tree.flatten(padded(cell))
        return structure, *map(np.shape, leaves)

    assert len(set(map(shapes, [lj.kagome(), lj.rhombic_grid(), random_cell(0)]))) == 1
    assert len({shapes(lj.supercell(lj.honeycomb(), n, 2)) for n in (2, 3)}) == 1


def test_padding_leaves_no_trace_in_a_deformed_shape():
    lattice = loaded_cell(0, 2, True)
    load = 0.9 * lj.stability(lattice).critical.multiplier
    traced = jax.jit(lj.equilibrium)(lattice, load)
    for one, other in zip(
        *map(jax.tree.leaves, (lj.equilibrium(lattice, load), traced)), strict=True
    ):
        np.testing.assert_allclose(one, other, rtol=1e-7, atol=1e-10)


def test_a_design_of_another_small_cell_compiles_no_search(monkeypatch):
    def step(lattice):
        return known_analyses(on_host(lattice), Detail(24), lj.maximize("critical").analyses)

    def plain(preset):
        return lj.apply_stress(preset, -1e-5 * np.diag([0.3, 1.0]), deform=True)

    first, other = plain(lj.honeycomb()), plain(lj.kagome())
    with rehearsal():
        step(first)
    COMPILERS.wait()
    monkeypatch.setattr(programs._Build, "_compile", lambda *_: pytest.fail("it compiled"))
    loads = step(other).branches
    least = min(
        loads["bands"].values[0, 0], loads["waves"].values.min(), loads["ends"].values.min()
    )
    monkeypatch.undo()
    assert least == pytest.approx(lj.stability(other).critical.multiplier, rel=1e-8)


def test_the_frozen_model_shares_the_searches_of_a_cell_that_deforms():
    lattice = loaded_cell(0, 2, True)
    alone = lj.stability(as_frozen(lattice)).critical
    stability_report(lattice, 64)
    compiled = len(examine._builds)
    beside = lj.stability(lattice).frozen
    assert len(examine._builds) == compiled
    assert beside.multiplier == pytest.approx(alone.multiplier, rel=1e-10)
    assert beside.kind == alone.kind


@pytest.mark.newest
def test_a_first_sensitivity_is_right_without_optimized_code(tmp_path):
    env = os.environ | {"LATTICE_JAX_CACHE_DIR": str(tmp_path), "XLA_FLAGS": ""}
    text = lj.example_path("reentrant").read_text().replace("depth = 0.02", 'depth = "2 * l"')
    (path := tmp_path / "cell.toml").write_text(text.replace("* 0.02", "* 2 * l"))
    found = json.loads(finished(process("sensitivity", path, "--json", env=env))[0])
    assert not found["warnings"] and found["model"]["joints"] == "solid"
    for name in ("critical", "macro", "short_wave"):
        own = found["elasticities"][name]
        # A load falls as the stress rises, and does not change with the unit of length.
        assert own["s22"] == pytest.approx(-1, abs=1e-7)
        assert own["l"] + own["h"] + own["t"] == pytest.approx(0, abs=1e-7)


@pytest.mark.parametrize("deform", [False, True])
def test_the_gradients_of_a_design_step_pass_a_taylor_test(deform):
    """The units are far from one, and the cell is padded if it deforms."""
    cell, random = lj.kagome(60.0), np.random.default_rng(0)
    lattice = cell.replace(
        basis=7 * cell.basis,
        nodes=7 * cell.nodes + random.uniform(-0.1, 0.1, (3, 2)),
        axial=300 * cell.axial,
        bending=3e4 * cell.bending * random.uniform(0.7, 1.3, 6),
        yield_force=0.3,
        yield_moment=0.1,
    )
    lattice = on_host(quietly(lj.apply_stress, lattice, [[-0.03, 0.01], [0.01, -0.1]], deform))
    goals = [lj.maximize(name) for name in ("critical", "short_wave", "yield")]
    terms = CellTerms((*goals,), Detail(24))

    def worst(cell):
        values, jacobian, labels = terms.of_rows([(cell, {})], None)
        places = [np.where(labels[:, 1] == n, values[0], -np.inf).argmax() for n in range(3)]
        return values[0, places], jacobian[0, places]

    names = "nodes", "bending", "axial", "yield_force"
    ends = np.cumsum([0, *map(np.size, jax.tree.leaves(lattice))])
    order = [path[0].name for path, _ in jax.tree.leaves_with_path(lattice)]
    for goal, row in enumerate(worst(lattice)[1]):
        point = {name: getattr(lattice, name) for name in names}
        slopes = {
            n: row[ends[order.index(n)] :][: x.size].reshape(x.shape) for n, x in point.items()
        }
        value = lambda x, goal=goal: worst(dataclasses.replace(lattice, **x))[0][goal]  # noqa: E731
        assert_taylor(value, slopes, point, step=1e-3)


def test_a_step_on_a_lattice_that_is_not_physical_has_no_terms():
    good = on_host(loaded_cell(3, 2, True))
    bad, terms = good.replace(bending=-1.0), CellTerms((lj.maximize("macro"),), Detail(24))
    rows = [(on_host(bad), {}), (good, {})]
    both, alone = terms.of_rows(rows, None)[0], terms.of_rows(rows[:1], lambda: rows[1])[0]
    assert np.isnan(both[0]).all() and np.isfinite(both[1]).all()
    np.testing.assert_array_equal(alone, both[:1])


@pytest.mark.parametrize(
    "goal",
    [
        *map(lj.maximize, LOADS),
        *map(lj.first, ("macro", "micro", "both")),
        lj.single_band(),
        lj.require("band_normal_deg", 30.0),
        lj.require("band_normal", [1.0, 0.0]),
    ],
    ids=lambda goal: type(goal).__name__,
)
def test_every_goal_names_the_analyses_that_it_uses(goal, monkeypatch):
    """One that did not would still be right, but would compile its searches a second time."""
    used, shapes = set(), {"bands": (3, 3), "band_spread": ()}
    monkeypatch.setattr(
        Trial, "_values", lambda _, name: used.add(name) or jnp.ones(shapes.get(name, 2))
    )
    jax.eval_shape(lambda: goal.terms(Trial(lj.honeycomb(), {}, Detail(24))))
    assert used == set(goal.analyses)


def irregular(side):
    cell = lj.supercell(lj.honeycomb(60.0), side, side)
    shift = np.random.default_rng(0).uniform(-0.1, 0.1, cell.nodes.shape)
    return quietly(frozen_under, cell.replace(nodes=cell.nodes + shift), -1e-4 * np.eye(2))


@pytest.mark.parametrize("load", [0.5, 1.9], ids=["stable", "with unstable waves"])
def test_a_supercell_s_bands_are_its_cell_s_folded(load):
    cell, eta = lj.honeycomb(60.0), np.array([[0, 0], [1e-5, 2e-5], [np.pi, np.pi], [1.1, -2.3]])
    folds = 2 * np.pi * np.array(list(np.ndindex(4, 4)))
    folded = np.sort(np.reshape(lj.bands(cell, (eta[:, None] + folds) / 4, 6, load), (4, -1)))
    found = lj.bands(lj.supercell(cell, 4, 4), eta, 6, load)
    np.testing.assert_allclose(found, folded[:, :6], rtol=1e-9)


@pytest.mark.slow
def test_a_large_cell_s_velocities_match_differences():
    lattice, eta = irregular(4), np.array([0.7, -1.9])
    steps = 1e-5 * np.asarray(lattice.basis).T
    omega = np.asarray(lj.bands(lattice, np.vstack([eta + steps, eta - steps])))
    velocity = (omega[:2] - omega[2:]).T / 2e-5
    np.testing.assert_allclose(lj.group_velocity(lattice, eta), velocity, atol=1e-7)


def test_a_supercell_s_surface_is_its_cell_s_folded():
    cell, eta = random_cell(1), np.random.default_rng(0).uniform(-np.pi, np.pi, (20, 2))
    folds = 2 * np.pi * np.array(list(np.ndindex(3, 3)))
    folded = np.min(lj.buckling_surface(cell, (eta[:, None] + folds) / 3), axis=1)
    np.testing.assert_allclose(
        lj.buckling_surface(lj.supercell(cell, 3, 3), eta), folded, rtol=1e-9
    )


@pytest.mark.slow
def test_a_vmap_over_many_lattices_returns():
    lattice = irregular(3)

    def both(factor):
        cell = lattice.replace(bending=lattice.bending * factor)
        return lj.ellipticity_loss(cell).multiplier + lj.engineering_moduli(cell).young_x

    factors = np.linspace(0.5, 2, 300)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(both)))(factors)
    np.testing.assert_allclose(np.gradient(values, factors)[1:-1], slopes[1:-1], rtol=1e-3)
