"""A space cell that is stronger than the octet of its density, under pressure and along z.

The start is the octet with each rod in three pieces. Each load is measured in the octet's own
critical one, so a multiplier above 1 beats it.
"""

import numpy as np
from gallery import as_parts, designed, save
from ideal import ideal_example

import lattice_jax as lj

RADIUS, PIECES = 0.02, 3


def problem(octet, pressure, along_z):
    basis, nodes, rods = np.asarray(octet.basis), {"A": [0.0, 0.0, 0.0]}, []
    for number, (_, _, *cell) in enumerate(octet.topology.rods):
        inner = {f"r{number}_{n}": cell @ basis * n / PIECES for n in range(1, PIECES)}
        nodes |= inner
        for start, end in zip(["A", *inner], [*inner, "A"], strict=True):
            reach = cell if end == "A" else [0, 0, 0]
            rods.append({"from": start, "to": end, "cell": reach, "section": "strut"})
    sides, top = f"-{pressure} * pressed", f"-{pressure} * pressed - {along_z} * (1 - pressed)"
    return {
        "basis": basis,
        "nodes": nodes,
        "rods": rods,
        "parameters": {"pressed": 1},
        "joints": "rigid",
        "sections": {"strut": {"young": 1, "poisson": 0.3, "radius": RADIUS}},
        "load": {"stress": [[sides, 0, 0], [0, sides, 0], [0, 0, top]], "deform": True},
        "design": {
            "maximize": "critical",
            "free": {"size": [0.008, 0.04], "move": 0.05},
            "over": {"pressed": [1, 0]},
            "require": {"density": {"max": lj.homogenize(octet, 0.0).density}},
        },
    }


def draw(octet, design):
    figure, axes = lj.plot.panels(1, 3, size=(4, 4))
    lj.plot.cell(octet, axes[0]).set_title("octet")
    lj.plot.cell(design, axes[1]).set_title("design")
    places = np.vstack([design.nodes[:PIECES], design.basis[2]])  # along the first rod
    axes[2].axhline(RADIUS, color="#666666", linestyle="--", label="octet")
    axes[2].stairs(design.thickness[:PIECES] / 2, np.linalg.norm(places, axis=1), label="design")
    axes[2].set(xlabel="along a rod", ylabel="radius", ylim=(0, 1.5 * RADIUS))
    axes[2].legend()
    save(figure, "beat_the_octet")


def main():
    octet = lj.open_cell(ideal_example("octet")).at({"r": RADIUS})
    loaded = [octet.at({"s11": side, "s22": side}).lattice for side in (-1e-4, 0.0)]
    loads = [1e-4 * lj.stability(lattice).critical.multiplier for lattice in loaded]
    print(f"the octet buckles at the pressure {loads[0]:.4g}, and along z at {loads[1]:.4g}")
    start = lj.open_cell(problem(octet.lattice, *loads))
    design, found = designed(start, "beat_the_octet", starts=2, steps=30)
    gains = [case.verified.critical.multiplier for case in design.cases]
    print(f"times the octet's: {gains[0]:.4f} under pressure, {gains[1]:.4f} along z")
    draw(octet.at({"s11": -1e-4, "s22": -1e-4}).lattice, found.lattice)
    along_z = {"octet": octet.at({"s11": 0, "s22": 0}), "design": found.at({"pressed": 0})}
    side = 4 * float(abs(octet.lattice.basis).max())
    as_parts({name: cell.lattice for name, cell in along_z.items()}, size=[side] * 3, strain=0.03)
    assert design.met and min(gains) > 1.01


if __name__ == "__main__":
    main()
