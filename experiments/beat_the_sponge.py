"""A lattice with the glass sponge's joints and mass that is stronger along both of its axes.

The design is confirmed with finite elements, and its scatter is set beside the sponge's.

    python experiments/beat_the_sponge.py [SEED]
"""

import sys

import numpy as np
from corotational import Shearing
from finite_elements import half_zone
from gallery import designed, save
from scipy.linalg.lapack import zpotrf

import lattice_jax as lj

TARGET = 0.0104
FLAWS = {"size": 0.05, "move": 0.01, "cells": 1, "samples": 64}


def by_finite_elements(case):
    """The load of our critical wave, extrapolated from two meshes. No wave of a 16×16 zone is
    unstable just below it."""
    critical, loads = case.verified.critical, []
    eta = critical.eta if critical.eta and any(critical.eta) else None
    for elements in (4, 8):
        model = Shearing(case.lattice, elements)
        for load in np.linspace(0, 0.95 * critical.multiplier, 5):
            model.solve(load)
        loads.append(model.root(load, 1.25 * critical.multiplier, eta))
    matrix = model.bloch(0.995 * critical.multiplier)
    assert not any(zpotrf(matrix(eta), lower=True)[1] for eta in half_zone(16))
    return (4 * loads[1] - loads[0]) / 3


def main(seed=0):
    sponge = lj.open_cell(lj.example_path("beat_the_sponge"))
    design, found = designed(sponge, "beat_the_sponge", seed=seed)
    for case in design.cases:
        ours, theirs = case.verified.critical.multiplier, by_finite_elements(case)
        print(f"{case.values}: ours {ours:.6f}, finite elements {theirs:.6f}", flush=True)
        assert design.met and min(ours, theirs) > TARGET and abs(theirs / ours - 1) < 0.01
    figure, axes = lj.plot.panels(2, 2, size=(4.6, 4.2))
    cells = ("sponge", sponge, "#666666"), ("design", found, "#0072B2")
    for ax, (name, cell, colour) in zip(axes, cells, strict=False):
        lj.plot.cell(cell.lattice, ax).set_title(name)
        for below, angle in zip(axes[2:], (0, 45), strict=True):
            flawed = lj.scatter(cell.at({"angle_deg": angle}).lattice, **FLAWS)
            print(
                f"{name} at {angle}°: perfect {flawed.perfect:.5f}, mean {flawed.mean:.5f}, std "
                f"{flawed.std:.5f}, 5 % below {flawed.quantiles[0.05]:.5f}; "
                f"{np.isfinite(flawed.bend).sum()} bend first, from {flawed.bend.min():.5f}",
                flush=True,
            )
            lj.plot.scatter(flawed, below, label=name, color=colour).set_title(f"load at {angle}°")
    save(figure, "beat_the_sponge")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
