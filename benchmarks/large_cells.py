"""Bands of large cells against shift-invert ARPACK, and a cell of 1,000 nodes."""

import sys
import time
import warnings
from functools import partial

import numpy as np
from measure import best, compiled, duration, heading, process, row

# isort: split
from baselines import one_core, usual_model
from finite_elements import Model
from kernels import error, irregular_honeycomb

import lattice_jax as lj

ETAS = np.random.default_rng(0).uniform(-np.pi, np.pi, (1024, 2))


def bands():
    heading(
        "Six bands at 1,024 wave vectors", "Nodes", "Ours", "(a), one core", "Its error", "Ratio"
    )
    job = partial(Model.frequencies, count=6, load=0.0, dense=False)
    for side, share in ((5, 16), (10, 64)):
        lattice = irregular_honeycomb(side, side)
        found = compiled(call := partial(lj.bands, lattice, ETAS, 6, 0.0))[2]
        model = usual_model(lattice)
        times = [(best(call, 0), share * one_core(job, model, ETAS[::share])) for _ in range(2)]
        ours, theirs = np.min(times, axis=0)
        miss = error(job(model, ETAS[0]), np.asarray(found[0]))
        row(len(lattice.nodes), duration(ours), duration(theirs), miss, f"**{theirs / ours:.0f}**")


def thousand(what):
    lattice, start = irregular_honeycomb(25, 20), time.perf_counter()
    if what == "critical":
        print(lj.critical_load(lattice).multiplier)
    else:
        print(lj.bands(lattice, lj.band_path(lattice).eta, 6, 0.0).max())
    print(time.perf_counter() - start)


def whole_processes():
    heading("A cell of 1,000 nodes", "Job", "Time, with compilation", "Peak memory")
    for what, name in (("critical", "Critical load"), ("bands", "Six bands at 200 wave vectors")):
        _, megabytes, seconds = process(__file__, what)
        row(name, duration(float(seconds)), f"**{megabytes:.0f} MB**")


if __name__ == "__main__":
    warnings.simplefilter("ignore", lj.LatticeWarning)
    thousand(sys.argv[1]) if sys.argv[1:] else (whole_processes(), bands())
