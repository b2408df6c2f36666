"""A free-form cell of six nodes and 32 variables, designed toward a band inclined at 55°.

The result is checked with the finite element model.
"""

import warnings
from pathlib import Path

import numpy as np
from finite_elements import Model

import lattice_jax as lj

TARGET_DEG = 55.0
STRESS = [[-1e-4, 0.0], [0.0, -1e-4]]
PLACES = np.array([(i / 3, j / 2) for i in range(3) for j in range(2)])
LINKS = [
    (2 * i + j, 2 * ((i + di) % 3) + (j + dj) % 2, ((i + di) // 3, (j + dj) // 2))
    for i in range(3)
    for j in range(2)
    for di, dj in ((1, 0), (0, 1))
]
START = {
    "thickness": np.full(12, 0.025),
    "young": np.ones(8),
    "shift": np.zeros((5, 2)),
    "a2": np.array([0.0, 0.8]),
}
BOUNDS = {
    "thickness": (0.012, 0.05),
    "young": (0.5, 2.0),
    "shift": (-0.1, 0.1),
    "a2": ([-0.9, 0.5], [0.9, 1.1]),
}


def build(parameters):
    basis = [(1.0, 0.0), parameters["a2"]]
    shifts, young = [np.zeros(2), *parameters["shift"]], [*parameters["young"], 1.0, 1.0, 1.0, 1.0]
    fractions = [place + shift for place, shift in zip(PLACES, shifts, strict=True)]
    nodes = {str(n): x * np.array(basis[0]) + y * basis[1] for n, (x, y) in enumerate(fractions)}
    rods = [
        lj.Rod(str(start), str(end), lj.rectangle(modulus, thickness), cell)
        for (start, end, cell), modulus, thickness in zip(
            LINKS, young, parameters["thickness"], strict=True
        )
    ]
    return lj.apply_stress(lj.make_lattice(basis, nodes, rods), STRESS)


def main():
    warnings.simplefilter("ignore", lj.LatticeWarning)
    goals = [
        lj.require("band_inclination_deg", TARGET_DEG),
        lj.single_band(0.1),
        lj.require("density", max=0.16),
    ]
    design = lj.optimize(build, START, BOUNDS, goals, starts=4)
    print(
        f"{len(design.history.names)} variables, {len(design.history.step)} evaluations",
        *design.outcomes,
        sep="\n",
    )
    model, critical = Model(design.lattice), design.verified.macro.multiplier
    load, normal = model.softest_long_wave()
    print(
        f"ours: {critical:.6f} at {TARGET_DEG}°; finite elements: {load:.6f} at "
        f"{(normal + 90) % 180:.3f}°"
    )
    share = lj.uncarried_share(design.lattice, STRESS)
    print(
        f"{design.verified.critical.kind} first; {share:.0%} of the stress is not carried axially"
    )
    assert design.met and abs((normal + 90) % 180 - TARGET_DEG) < 0.02
    assert (
        abs(load / critical - 1) < 1e-4
        and abs(model.critical() / design.verified.critical.multiplier - 1) < 1e-4
    )
    figure, axes = lj.plot.panels(1, 3, size=(4.4, 4.6))
    lj.plot.shear_bands(build(START), lj.stability(build(START)), axes[0])
    lj.plot.shear_bands(design.lattice, design.verified, axes[1])
    lj.plot.convergence(design.history, axes[2])
    Path("out").mkdir(exist_ok=True)
    lj.plot.save(figure, "out/free_form.png")


if __name__ == "__main__":
    main()
