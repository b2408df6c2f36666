"""Specimens in space against OpenSeesPy. It writes the reference values that the tests use.

python experiments/specimens_in_space.py
"""

import json
from pathlib import Path

import numpy as np
from ideal import ideal_frame

import lattice_jax as lj

POINTS = 20
# The material, and the last strain.
CASES = {
    "elastic": ({}, 0.1),
    "plastic bars": ({"yield_stress": 0.01, "hardening": 0.05}, 0.08),
    "plastic rectangles": ({"yield_stress": 0.01, "hardening": 0.05}, 0.08),
}


def skew_cell(case):
    """A cell with no symmetry, so that its path has no bifurcation for OpenSees to miss."""
    material = CASES[case][0]
    flat = lj.rectangle(1.0, 0.04, 0.06, **material)
    bar = lj.tube(1.0, 0.025, **material)
    first, second = {"elastic": (flat, bar), "plastic bars": (bar, bar)}.get(case, (flat, flat))
    rods = [
        lj.Rod("A", "A", first, (1, 0, 0), up=(0, 1, 2)),
        lj.Rod("A", "A", first, (0, 1, 0)),
        lj.Rod("A", "B", second),
        lj.Rod("B", "A", second, (0, 0, 1)),
    ]
    basis = [[1.0, 0.0, 0.1], [0.1, 0.9, -0.05], [0.0, 0.0, 1.1]]
    lattice = ideal_frame(basis, {"A": (0, 0, 0), "B": (0.2, 0.12, 0.5)}, rods)
    return lattice.replace(shear=np.full(len(rods), np.inf))  # As OpenSees' elements are.


def skew_specimen(case):
    return lj.Specimen(size=[2.8, 1.6, 2.2], origin=[-0.2, -0.2, 0.4], strain=CASES[case][1])


if __name__ == "__main__":
    import opensees

    curves = {}
    for case in CASES:
        test = skew_cell(case), skew_specimen(case), POINTS
        ours = lj.compress(*test)
        # The error of straight elements falls as the square of their length.
        coarse, fine = (opensees.stresses(*test, elements) for elements in (16, 32))
        right = fine + (fine - coarse) / 3
        misses = (f"{np.abs(x - right).max() / right.max():.2%}" for x in (ours.stress, fine))
        print(case, len(ours.shapes.thickness), "rods; ours and 32 elements differ by", *misses)
        curves[case] = [float(f"{x:.7g}") for x in right]
    path = Path(__file__).parent.parent / "tests" / "data" / "specimens_in_space.json"
    path.write_text(json.dumps(curves) + "\n")
