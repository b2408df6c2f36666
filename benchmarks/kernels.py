"""The main analyses against the baselines, their gradients, and the kernel's flop rate."""

import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from measure import best, compiled, duration, heading, row

# isort: split
from ideal import frozen_under

from lattice_jax.assembly.root_counts import count_roots
from lattice_jax.elements.frozen import static_count_terms

# isort: split
from baselines import all_cores, one_core, plain_surface, reference, usual_model
from finite_elements import Model, half_zone

import lattice_jax as lj
from lattice_jax.assembly.root_counts import phase_table

TURNS = 4
STRESS = -1e-4 * np.array([[0.6, 0.1], [0.1, 1.0]])
AXIS = (np.arange(128) + 0.5) * (2 * np.pi / 128) - np.pi
ZONE = np.stack(np.meshgrid(AXIS, AXIS), axis=-1).reshape(-1, 2)
SAMPLE = np.random.default_rng(0).choice(len(ZONE), 8)


def irregular_honeycomb(n1, n2):
    cell, random = lj.supercell(lj.honeycomb(60.0), n1, n2), np.random.default_rng(0)
    return frozen_under(
        cell.replace(nodes=cell.nodes + random.uniform(-0.1, 0.1, cell.nodes.shape)), STRESS
    )


def error(found, expected):
    return f"{np.abs(np.asarray(found) / expected - 1).max():.0e}"


def compare(name, call, ours, model, job, etas, checked, expected, share=1):
    """Our warm time. The baseline is timed on every `share`-th wave vector, and scaled up."""
    (compiling, found), timed = ours, etas[::share]
    # In turns, and the best of each, since a shared machine's speed drifts.
    warm, one = np.min([(best(call), one_core(job, model, timed)) for _ in range(TURNS)], axis=0)
    one, both = np.array([one, all_cores(job, model, timed)]) * len(etas) / len(timed)
    theirs = error([job(model, eta) for eta in checked], expected)
    row(
        name,
        duration(warm),
        duration(compiling),
        error(found, expected),
        duration(one),
        duration(both),
        theirs,
        f"**{one / warm:.0f}**",
    )
    return warm


def critical_load(name, lattice, share):
    compiling, _, found = compiled(call := partial(lj.critical_load, lattice))
    model, etas = usual_model(lattice), half_zone(64)
    solvers = [
        partial(Model.buckling, dense=dense) for dense in (False, True)[: 1 + (model.size < 1000)]
    ]
    # Several trials, or one hiccup could hand the baseline its slower solver.
    job = min(solvers * 8, key=lambda job: one_core(job, model, etas[:8]))
    # Errors are taken at the critical wave vector, or near it if that is the origin.
    eta = np.asarray(found.eta) if np.any(found.eta) else np.array([0.3, 0.2])
    value = found.multiplier if np.any(found.eta) else lj.buckling_surface(lattice, eta)
    name += "" if job.keywords["dense"] else " (sparse baseline)"
    compare(
        name,
        call,
        (compiling, value),
        model,
        job,
        etas,
        [eta],
        reference(lattice, Model.buckling, [eta]),
        share,
    )


def against_baselines(grid):
    heading(
        "Against finite elements",
        "Job",
        "Ours",
        "Compile",
        "Our error",
        "(a), one core",
        "(a), all cores",
        "Its error",
        "Ratio, one core",
    )
    critical_load("Critical load, 64×64 zone", grid, 1)
    for cells, share in (((2, 1), 4), ((3, 2), 8), ((7, 4), 32)):
        lattice = irregular_honeycomb(*cells)
        critical_load(f"Critical load, {len(lattice.nodes)} nodes", lattice, share)
    model, results = usual_model(grid), []
    for name, analysis, job in (
        ("Buckling surface, 128×128", lj.buckling_surface, Model.buckling),
        ("Six bands, 128×128", lj.bands, partial(Model.frequencies, count=6)),
    ):
        compiling, _, found = compiled(call := partial(analysis, grid, ZONE))
        ours, expected = (compiling, found[SAMPLE]), reference(grid, job, ZONE[SAMPLE])
        warm = compare(name, call, ours, model, job, ZONE, ZONE[SAMPLE], expected)
        results.append((warm, expected))
    heading("Against plain JAX", "Job", "(b)", "Compile", "Its error", "Ratio")
    compiling, warm, found = compiled(lambda: plain_surface(grid, ZONE))
    row(
        "Buckling surface, 128×128",
        duration(warm),
        duration(compiling),
        error(found[SAMPLE], results[0][1]),
        f"**{warm / results[0][0]:.0f}**",
    )


def against_bare_eigh():
    """A bound below any dense finite element scan: its eigensolver alone, on one core."""
    heading("A skew grid, built inside the jit", "Ours", "2,048 calls of eigh, size 57", "Ratio")
    critical = jax.jit(lambda kappa: lj.critical_load(lj.rhombic_grid(60, 7, 15, kappa, -1, -3)))
    model, ours = usual_model(lj.rhombic_grid(60, 7, 15, 0.3, -1, -3)), partial(critical, 0.3)
    pair, top = (
        list(model._matrices(np.ones(2), [(0, -1, 0), (1, 0, 0)], True)),
        [model.size - 1] * 2,
    )

    def eigh(*_):
        scipy.linalg.eigh(*pair, eigvals_only=True, subset_by_index=top, check_finite=False)

    times = [(best(ours), one_core(eigh, None, range(2048))) for _ in range(TURNS)]
    warm, theirs = np.min(times, axis=0)
    row(duration(warm), duration(theirs), f"**{theirs / warm:.0f}**")


def gradients():
    heading(
        "Gradient of the critical load",
        "Parameters",
        "Value",
        "Value and gradient",
        "Compile",
        "Ratio",
    )
    cell = irregular_honeycomb(5, 2)

    def free_form(x):
        return frozen_under(
            cell.replace(axial=x[:30], bending=x[30:60], nodes=x[60:].reshape(-1, 2)), STRESS
        )

    for name, build, point in (
        (
            "6, grid with springs",
            lambda x: lj.rhombic_grid(*x),
            np.array([90, 10, 10, 0.2, -1, -1]),
        ),
        (
            "100, cell of 20 nodes",
            free_form,
            np.concatenate([cell.axial, cell.bending, cell.nodes.ravel()]),
        ),
    ):

        def critical(x, build=build):
            return lj.critical_load(build(x)).multiplier

        value, both = (
            compiled(partial(jax.jit(f), point)) for f in (critical, jax.value_and_grad(critical))
        )
        row(
            name,
            duration(value[1]),
            duration(both[1]),
            duration(both[0]),
            f"**{both[1] / value[1]:.2f}**",
        )


def count_loads(grid, load, table):
    return count_roots(grid.topology, static_count_terms(grid, load), table)


def flop_rate(grid):
    heading(
        "Main kernel: rods, assembly and factorization",
        "Time per matrix",
        "Flops per matrix",
        "Rate",
        "Matrix product, all cores",
        "Share",
    )
    load, table, repeats = jnp.linspace(1, 9, 1024), phase_table(grid.topology, ZONE[:1024]), 200
    flops = jax.jit(count_loads).lower(grid, load, table).compile().cost_analysis()["flops"] / len(
        load
    )

    @jax.jit
    def repeated(grid, load, table):
        return jax.lax.fori_loop(
            0, repeats, lambda _, x: x + 1e-30 * sum(count_loads(grid, x, table)), load
        )

    seconds = best(lambda: repeated(grid, load, table)) / repeats / len(load)
    matrix = jnp.ones((2048, 2048))
    peak = 2 * 2048**3 / best(lambda: matrix @ matrix)
    row(
        f"{1e9 * seconds:.0f} ns",
        f"{flops:.0f}",
        f"{flops / seconds / 1e9:.0f} Gflop/s",
        f"{peak / 1e9:.0f} Gflop/s",
        f"**{flops / seconds / peak:.0%}**",
    )


def main():
    warnings.simplefilter("ignore", lj.LatticeWarning)
    grid = lj.rhombic_grid(kappa=0.2)
    against_baselines(grid)
    against_bare_eigh()
    gradients()
    flop_rate(grid)


if __name__ == "__main__":
    main()
