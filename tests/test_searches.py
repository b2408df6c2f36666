"""Searches over a domain lose no local minimum, and one that stops short says so."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from ideal import ideal_frame
from scipy.ndimage import minimum_filter
from support import quietly

import lattice_jax as lj
from lattice_jax.buckling import local_minimum
from lattice_jax.continuum import acoustic
from lattice_jax.design import descent
from lattice_jax.design.trial import Audit
from lattice_jax.paths.frozen import FrozenPath
from lattice_jax.runtime import cache
from lattice_jax.runtime.programs import unload_programs
from lattice_jax.solvers import global_search, nelder_mead
from lattice_jax.solvers.status import Status


def test_the_least_minimum_wins_though_twenty_look_lower_on_the_grid():
    zone = global_search.HalfZone(64)
    centre = zone.points.reshape(*zone.shape, 2)[9, 21] + 0.049

    def function(phase):
        narrow = 30 * ((phase - centre) ** 2).sum(axis=-1) - 0.1
        return jnp.minimum(narrow, 0.1 * (jnp.sin(4 * phase) ** 2).sum(axis=-1))

    def refine(starts, _):
        least, place, _ = nelder_mead.nelder_mead(function, starts, 0.1, 1e-8, 1e-9)
        return global_search.Minima(least, place)

    seeds = global_search.grid_minima(
        zone.mesh, function(zone.points) + 1e-3 * (zone.points[:, 0] > 0)
    )
    values = np.asarray(seeds.value).copy()
    assert (values < function(zone.points.reshape(*zone.shape, 2)[9, 21])).sum() > 20
    none = global_search.Minima(jnp.full(2, jnp.inf, float), jnp.zeros((2, 2)))
    found = global_search.lowest_minima(
        seeds, refine, none, partial(global_search.could_undercut, noise=0), 2
    )
    np.testing.assert_allclose(found.details[0], centre, atol=1e-6)


@pytest.mark.parametrize(("grid", "dimension"), [(8, 2), (7, 2), (4, 3), (5, 3)])
def test_the_neighbours_on_half_the_zone_are_those_on_all_of_it(grid, dimension):
    zone, axes = global_search.HalfZone(grid, dimension), tuple(range(dimension))
    values = np.random.default_rng(0).random((grid,) * dimension)
    values += np.roll(np.flip(values), 1, axes)
    least = minimum_filter(values, 3, mode="wrap").ravel()[: zone.size]
    np.testing.assert_array_equal(zone.mesh.around(values.ravel()[: zone.size], np.minimum), least)


@pytest.fixture
def patched(monkeypatch):
    """Compiled code that saw a patch must not outlive it."""
    monkeypatch.setattr(cache, "_in_use", [])
    unload_programs()
    yield monkeypatch.setattr
    unload_programs()


SKEW = [
    lj.Rod("A", "A", lj.Section(1.0, b), cell, -0.01)
    for b, cell in [(0.01, (1, 0)), (0.013, (0, 1)), (0.02, (1, -1))]
]
CELL = ideal_frame([[1, 0], [0.4, 0.9]], {"A": (0, 0)}, SKEW)
GRID = ideal_frame([[1, 0], [0.4, 0.9]], {"A": (0, 0)}, SKEW[:2])


@pytest.mark.parametrize(
    ("module", "analysis", "lattice"),
    [(local_minimum, lj.critical_load, CELL), (acoustic, lj.ellipticity_loss, GRID)],
    ids=["zone", "normals"],
)
def test_a_search_that_meets_its_cap_says_so(patched, module, analysis, lattice):
    patched(module, "_MOST_STEPS", 1)
    with pytest.raises(lj.ConvergenceError, match="limit of steps"):
        analysis(lattice)


def test_a_status_passes_through_jit_and_vmap(patched):
    patched(nelder_mead, "_MOST_STEPS", 40)

    def status(accuracy):
        bowl = lambda x: (x**2).sum(axis=-1)  # noqa: E731
        return nelder_mead.nelder_mead(bowl, jnp.ones((1, 2)), 1.0, accuracy, np.inf)[2][0]

    found = jax.jit(jax.vmap(status))(np.array([0.1, 1e-30]))
    assert found.tolist() == [Status.CONVERGED, Status.STEP_LIMIT]


def test_a_failed_search_for_the_next_band_is_no_single_band(patched):
    audit, search = Audit(GRID, None, 16), FrozenPath.first_root

    def failing(path, probe, findings, end, start=None):
        """Only the search for a later band is given a start."""
        root = search(path, probe, findings, end, start)
        return root if start is None else root._replace(status=jnp.int8(Status.STEP_LIMIT))

    patched(FrozenPath, "first_root", failing)
    assert len(audit.stability.macro.bands) == 1
    with pytest.raises(lj.ConvergenceError, match="next band"):
        lj.single_band().check(audit)


def design(goals, **options):
    def build(x):
        return lj.triangular(20 + x["x"])

    return lj.optimize(
        build, {"x": 0.5}, {"x": (0, 1)}, goals, starts=2, steps=9, rounds=1, **options
    )


@pytest.mark.parametrize("size", [1e-9, 1e9])
def test_a_bound_of_zero_is_judged_by_the_size_of_its_quantity(size):
    never = design([lj.require(lambda _, x: size * (1 + x["x"]), max=0)])
    assert not never.met and never.outcomes[0].miss == pytest.approx(1 / 1.5, rel=0.1)
    found = design([lj.require(lambda _, x: size * (x["x"] ** 2 - 0.09), 0)])
    assert found.met and found.parameters["x"] == pytest.approx(0.3, rel=1e-5)


def test_a_design_tells_of_missing_slopes_and_of_an_unfinished_polish(monkeypatch):
    cusp = design([lj.minimize(lambda _, x: jnp.sqrt(x["x"]))])
    assert cusp.parameters["x"] == 0 and "no finite derivative" in " ".join(cusp.notes)
    goals = [lj.maximize("young_x")]
    assert "refinement" not in " ".join(design(goals).notes)
    minimize = descent.minimize
    monkeypatch.setattr(
        descent,
        "minimize",
        lambda *given, **own: minimize(*given, **own | {"options": {"maxiter": 0}}),
    )
    assert "the final refinement did not converge" in " ".join(design(goals).notes)


def test_sweeps_and_designs_pass_on_doubts_about_validity():
    with pytest.warns(lj.LatticeWarning) as caught:
        lj.sweep(lambda x: lj.triangular(x["slenderness"]), {"slenderness": [40, 8, 9]})
    stocky = [str(w.message) for w in caught if "stocky" in str(w.message)]
    assert len(stocky) == 1 and "2 of 3 points, the first being slenderness = 8" in stocky[0]
    found = quietly(lj.optimize, lj.triangular, 10.0, (8, 20), [lj.maximize("young_x")], starts=2)
    assert any("stocky" in note for note in found.notes)
