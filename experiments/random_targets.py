"""Fifty random band targets, each met from the square grid with default settings.

Each target is the band normal of a random design within the bounds, so it can be reached.

    python experiments/random_targets.py [SEED]
"""

import sys
import time

import numpy as np

import lattice_jax as lj

START = {"angle_deg": 90.0, "slenderness_1": 10.0, "slenderness_2": 10.0, "kappa": 0.0, "p2": -1.0}
BOUNDS = {
    "angle_deg": (25, 90),
    "slenderness_1": (5, 20),
    "slenderness_2": (5, 20),
    "kappa": (0, 0.5),
    "p2": (-3, 0),
}


def build(parameters):
    return lj.rhombic_grid(**parameters)


def main(seed=0, targets=50):
    random, seconds, met = np.random.default_rng(seed), [], 0
    while len(seconds) < targets:
        source = lj.stability(
            build({name: random.uniform(*bounds) for name, bounds in BOUNDS.items()})
        )
        if source.critical.kind != "macro":
            continue
        target, began = source.macro.bands[0].normal_deg, time.perf_counter()
        design = lj.optimize(
            build, START, BOUNDS, [lj.require("band_normal_deg", target), lj.first("macro", 0.0)]
        )
        seconds.append(time.perf_counter() - began)
        met += design.met
        print(
            f"target {target:8.3f}°: {'met' if design.met else 'NOT met'}, off by "
            f"{design.outcomes[0].miss:.1e}°, {seconds[-1]:.1f} s"
        )
    print(
        f"{met} of {targets} met; median {np.median(seconds):.1f} s, slowest after the first "
        f"{max(seconds[1:]):.1f} s"
    )
    assert met >= 0.96 * targets


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
