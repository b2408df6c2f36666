"""Plane lattices of any depth, against the solid prism that is printed.

    python experiments/deep_walls.py [--solve]

It draws the errors against the depth. The cells are listed with their results in
`tests/data/prisms.json`. `--solve` computes those results again, which takes some minutes and needs
NGSolve, from the extra `bench`.
"""

import json
import sys
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
from solid_joints_in_space import errors

import lattice_jax as lj
from lattice_jax.model.joints import solid

ROOT = Path(__file__).parent.parent
PRISMS = ROOT / "tests" / "data" / "prisms.json"
ORDER = 4


def solve(cases):
    import prisms

    for case in cases:
        shape = [np.array(case[name]) for name in ("basis", "nodes", "links", "thicknesses")]
        prism = prisms.Prism(*shape, case["depth"], case["poisson"], ORDER)
        case["density"], case["stiffness"] = prism.density, prism.stiffness.tolist()
        case["load"] = prism.buckling(np.array(case["stress"]), np.pi * np.array(*case["waves"]))
    PRISMS.write_text(json.dumps(cases) + "\n")


def draw(cases):
    depths = [case["depth"] / np.median(case["thicknesses"]) for case in cases]
    figure, axes = lj.plot.panels(1, 2, size=(4.4, 3.6))
    for joints, colour, label in (("rigid", "C1", "ideal frame"), ("solid", "C0", "default")):
        found = 100 * np.array([errors(case, joints) for case in cases])
        print(label, "density, stiffness and load:", abs(found).max(axis=0).round(1))
        for ax, column in zip(axes, found.T[1:], strict=True):
            ax.semilogx(depths, column, "o", color=colour, markersize=3, label=label)
    for ax, title in zip(axes, ("stiffness, in the worst direction", "buckling load"), strict=True):
        ax.axhline(0, color="grey", linewidth=0.6, zorder=0)
        ax.set(title=title, xlabel="depth over thickness")
    axes[0].set_ylabel("error against the solid, %")
    axes[0].legend()
    lj.plot.save(figure, ROOT / "docs" / "deep-walls.png")


if __name__ == "__main__":
    lj.use_cache()
    warnings.simplefilter("ignore", lj.LatticeWarning)
    stored = json.loads(PRISMS.read_text())
    if "--solve" in sys.argv:
        solve(stored)
    draw(stored)
    with mock.patch.object(solid, "MOST_NODES", 0):
        print("estimated joints:", 100 * abs(np.array([errors(x) for x in stored])).max(axis=0))
