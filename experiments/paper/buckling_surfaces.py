"""Buckling surfaces of the square grid, with and without springs, along two load paths."""

import numpy as np
from common import run, save

import lattice_jax as lj

DIAGONAL = -(0.5**0.5)
CASES = {
    "equibiaxial, κ = 0": (0.0, DIAGONAL, DIAGONAL, 7.685),
    "uniaxial, κ = 0": (0.0, -1.0, 0.0, 5.688),
    "equibiaxial, κ = 0.2": (0.2, DIAGONAL, DIAGONAL, 2**0.5 * np.pi**2),
    "uniaxial, κ = 0.2": (0.2, -1.0, 0.0, 15.013),
}


def main(quick):
    figure, axes = lj.plot.panels(2, 2, size=(4.6, 4.2))
    for ax, (name, (kappa, p1, p2, least)) in zip(axes, CASES.items(), strict=True):
        lattice = lj.rhombic_grid(kappa=kappa, p1=p1, p2=p2)
        surface = lj.scan(lattice, 64 if quick else 256, "buckling")
        print(f"{name}: least multiplier {surface.values.min():.4f}")
        assert abs(surface.values.min() - least) < 1e-3
        lj.plot.zone_map(surface, ax, mark=lj.stability(lattice).critical.eta).set_title(
            name, pad=10
        )
    save(figure, "buckling_surfaces", quick)


if __name__ == "__main__":
    run(main)
