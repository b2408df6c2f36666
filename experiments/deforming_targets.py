"""Twenty random targets on a cell that deforms, each sought with default settings.

A target is the band, the critical load and the density of a random design within the bounds, so it
can be reached.

    python experiments/deforming_targets.py [SEED]
"""

import sys
import time
import warnings

import numpy as np
from gallery import OUT, as_parts, save

import lattice_jax as lj

START = {"lean": 0.0, "height": 1.0, "t_floor": 0.05, "t_post": 0.05, "sideways": 0.5}
BOUNDS = {
    "lean": (-0.6, 0.6),
    "height": (0.7, 1.3),
    "t_floor": (0.03, 0.1),
    "t_post": (0.03, 0.1),
    "sideways": (0, 2),
}
CELL = {
    "basis": [[1, 0], ["lean", "height"]],
    "nodes": {"A": [0, 0]},
    "rods": [
        {"from": "A", "to": "A", "cell": [1, 0], "section": "floor"},
        {"from": "A", "to": "A", "cell": [0, 1], "section": "post"},
    ],
    "parameters": START,
    "joints": "rigid",
    "sections": {name: {"young": 1, "thickness": f"t_{name}"} for name in ("floor", "post")},
    "load": {"stress": [["-1e-4 * sideways", 0], [0, -1e-4]], "deform": True},
}


def main(seed=0, targets=20):
    warnings.simplefilter("ignore", lj.LatticeWarning)
    build, random, seconds, designs = lj.open_cell(CELL).build, np.random.default_rng(seed), [], []
    while len(designs) < targets:
        source = build({name: random.uniform(*bounds) for name, bounds in BOUNDS.items()})
        report, began = lj.stability(source), time.perf_counter()
        if report.critical.kind != "macro":
            continue
        goals = [
            lj.require("band_inclination_deg", report.macro.bands[0].inclination_deg),
            lj.require("critical", report.critical.multiplier),
            lj.require("density", max=float(lj.homogenize(source, 0.0).density)),
            lj.first("macro", 0.0),
        ]
        designs.append(design := lj.optimize(build, START, BOUNDS, goals))
        seconds.append(time.perf_counter() - began)
        stated = ", ".join(outcome.goal for outcome in design.outcomes[:3])
        print(f"{stated}: {'met' if design.met else 'NOT met'}, {seconds[-1]:.1f} s", flush=True)
    met = sum(design.met for design in designs)
    print(f"{met} of {targets} met; median {np.median(seconds):.1f} s")
    shares, bands = [], 0
    for design in designs:
        stress, critical = np.asarray(design.lattice.stress), design.verified.critical
        size = np.linalg.norm(stress)
        strain = np.vdot(stress, critical.stretch - np.eye(2)) / size
        (test,) = as_parts({"block": design.lattice}, cells=[6, 6], strain=2 * strain)
        shares.append(test.peak.stress / (critical.multiplier * size))
        bands += test.localization is not None
    print(f"peak over critical load: {np.quantile(shares, [0, 0.5, 1])}; {bands} narrow bands")
    figure, axes = lj.plot.panels(1, 3, size=(3.6, 4))
    lj.plot.shear_bands(build(START), lj.stability(build(START)), axes[0])
    for design, ax in zip(designs, axes[1:], strict=False):
        lj.plot.shear_bands(design.lattice, design.verified, ax)
    OUT.mkdir(exist_ok=True)
    save(figure, "deforming_targets")
    assert met >= 0.95 * targets


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
