"""A space specimen that absorbs more energy than the octet's, with no more mass and no higher peak.

It needs the `bench` extra.

    python experiments/absorbing_octet.py
"""

import dataclasses
import tomllib

import numpy as np
import opensees
from gallery import designed, save
from ideal import ideal_example

import lattice_jax as lj

STRUT = {"young": 2300, "poisson": 0.35, "radius": 0.4, "yield_stress": 45, "hardening": 0.02}


def octet():
    """Cubes of 10 mm. The rods are those of the example."""
    rods = tomllib.loads(ideal_example("octet").read_text(encoding="utf-8"))["rods"]
    return {
        "basis": [[0, 5, 5], [5, 0, 5], [5, 5, 0]],
        "nodes": {"A": [0, 0, 0]},
        "rods": rods,
        "joints": "rigid",
        "sections": {"strut": STRUT},
        "load": {"stress": np.diag([0, 0, -1.0]), "deform": True},
        "specimen": {"size": [20, 20, 20], "strain": 0.1, "flaws": {"size": 0.02, "move": 0.05}},
    }


def problem(table, density, peak):
    """The level struts stay solid, and the sloping ones may become tubes."""
    rods = [
        x | {"section": "sloping" if x["cell"][0] + x["cell"][1] else "level"}
        for x in table["rods"]
    ]
    sloping = {"radius": "r_sloping", "inner_radius": "bore * r_sloping"}
    return table | {
        "rods": rods,
        "parameters": {"r_level": 0.25, "r_sloping": 0.5, "bore": 0.5},
        "sections": {"level": STRUT | {"radius": "r_level"}, "sloping": STRUT | sloping},
        "design": {
            "maximize": "energy",
            "vary": {"r_level": [0.15, 0.4], "r_sloping": [0.4, 0.6], "bore": [0, 0.6]},
            "require": {"density": {"max": density}, "peak": {"max": peak}},
        },
    }


def energy_by_opensees(cell):
    stress = opensees.through_snaps(cell.lattice, cell.specimen(), 100, 6, layers=3)
    return np.trapezoid(stress, dx=cell.specimen().strain / 100), np.nanmax(stress)


def main():
    plain = lj.open_cell(octet())
    test = lj.compress(plain.lattice, plain.specimen())
    density = lj.homogenize(plain.lattice).density
    print(f"octet: density {density:.4f}, peak {test.peak.stress:.4g}, energy {test.energy:.4g}")
    start = lj.open_cell(problem(octet(), density, test.peak.stress))
    design, found = designed(start, "absorbing_octet", starts=1)
    after = design.part.after
    print(design.parameters, f"peak {after.peak.stress:.4g}, contact {after.contact}")
    print(f"{after.energy / test.energy - 1:.1%} more energy", flush=True)
    print("with other flaws:", [(x.peak.stress, x.energy) for x in design.part.flawed])
    beside_octet = dataclasses.replace(design, part=dataclasses.replace(design.part, before=test))
    save(lj.plot.design_test(beside_octet), "absorbing_octet")
    print("OpenSees: energy and peak", *energy_by_opensees(found))
    assert design.met and after.energy > 1.25 * test.energy


if __name__ == "__main__":
    main()
