"""A free-form cell of nine nodes and 36 variables, designed toward a band inclined at 55°.

Every thickness, the nodes and the basis vary, and the cell deforms under its stress. The result is
checked with corotational finite elements.
"""

import warnings
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from corotational import Corotational
from ideal import ideal_frame

import lattice_jax as lj

TARGET_DEG = 55.0
STRESS = [[-1e-4, 0.0], [0.0, -3e-5]]
SIDE = 3  # nodes along each edge of the square net that is the start
PLACES = np.array(list(np.ndindex(SIDE, SIDE)))
LINKS = [
    (node, SIDE * (x % SIDE) + y % SIDE, (x // SIDE, y // SIDE))
    for node, place in enumerate(PLACES)
    for x, y in (place + np.eye(2, dtype=int)).tolist()
]
START = {
    "thickness": np.full(len(LINKS), 0.025),
    "shift": np.zeros((len(PLACES) - 1, 2)),  # one node stays, as moving all changes nothing
    "a2": np.array([0.0, 1.0]),
}
BOUNDS = {"thickness": (0.012, 0.05), "shift": (-0.08, 0.08), "a2": ([-0.9, 0.6], [0.9, 1.3])}


def build(parameters):
    basis = jnp.array([(1.0, 0.0), tuple(parameters["a2"])])
    positions = (PLACES / SIDE + jnp.vstack([jnp.zeros(2), parameters["shift"]])) @ basis
    nodes = {str(node): position for node, position in enumerate(positions)}
    rods = [
        lj.Rod(str(start), str(end), lj.rectangle(1.0, thickness), cell)
        for (start, end, cell), thickness in zip(LINKS, parameters["thickness"], strict=True)
    ]
    return lj.apply_stress(ideal_frame(basis, nodes, rods), STRESS, deform=True)


def band_by_finite_elements(design, target_deg):
    """A wave 500 cells long, across the band and then across its neighbours."""
    critical, model = design.verified.critical.multiplier, Corotational(design.lattice, 6)
    for load in np.linspace(0, 0.99 * critical, 20):
        model.solve(load)
    basis = np.asarray(design.lattice.basis) @ model.stretch(critical)
    turns = np.array([-0.2, 0, 0.2])
    normals = np.radians(target_deg + 90 + turns)
    etas = 0.012 * np.column_stack([np.cos(normals), np.sin(normals)]) @ basis.T
    loads = [model.root(0.99 * critical, 1.1 * critical, eta) for eta in etas]
    curve = np.polynomial.Polynomial.fit(turns, loads, 2)
    turn = curve.deriv().roots()[0].real
    print(f"ours: {critical:.6f}; finite elements: {curve(turn):.6f} at {target_deg + turn:.3f}°")
    assert abs(turn) < 0.02 and abs(curve(turn) / critical - 1) < 1e-3


def main():
    warnings.simplefilter("ignore", lj.LatticeWarning)
    goals = [
        lj.require("band_inclination_deg", TARGET_DEG),
        lj.single_band(0.05),
        lj.first("macro", 0.02),
        lj.require("density", max=0.16),
    ]
    design = lj.optimize(build, START, BOUNDS, goals, starts=4, rounds=1)
    print(f"{len(design.history.names)} variables, {len(design.history.step)} evaluations")
    print(*design.outcomes, sep="\n")
    figure, axes = lj.plot.panels(1, 3, size=(4.4, 4.6))
    lj.plot.shear_bands(build(START), lj.stability(build(START)), axes[0])
    lj.plot.shear_bands(design.lattice, design.verified, axes[1])
    lj.plot.convergence(design.history, axes[2])
    Path("out").mkdir(exist_ok=True)
    lj.plot.save(figure, "out/free_form.png")
    assert design.met
    band_by_finite_elements(design, TARGET_DEG)


if __name__ == "__main__":
    main()
