"""Toward a macro failure the acoustic slope vanishes; toward a micro one the zone's corner
sinks."""

import numpy as np
from common import run, save

import lattice_jax as lj


def main(quick):
    fractions, grid = ((0, 1), 64) if quick else ((0, 0.5, 0.9, 1), 128)
    figure, axes = lj.plot.panels(2, len(fractions), dict.fromkeys(range(2 * len(fractions)), "3d"))
    for kappa, kind in ((0.0, "macro"), (0.4, "micro")):
        lattice = lj.rhombic_grid(kappa=kappa)
        critical = lj.stability(lattice).critical
        for fraction in fractions:
            scan = lj.scan(lattice, grid, count=2, load=fraction * critical.multiplier)
            ax = lj.plot.dispersion_surfaces(scan, axes.pop(0), count=1)
            ax.set(zlim=(0, 1.7), title=f"κ = {kappa:g}, {fraction:g} of the {kind} load")
        corner = scan.values[0, 0, 0]
        slope = scan.values[grid // 2 + 1, grid // 2, 0] / scan.axis[grid // 2 + 1]
        print(f"κ = {kappa:g}: slope {slope:.4f}, frequency at the corner {corner:.4f}")
        assert critical.kind == kind
        assert np.array_equal(
            [slope < 0.02, abs(corner) < 1e-5], [kind == "macro", kind == "micro"]
        )
    save(figure, "dispersion_surfaces", quick)


if __name__ == "__main__":
    run(main)
