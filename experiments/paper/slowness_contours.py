"""Slowness contours of the anisotropic rhombic grid and its continuum at frequency 0.01."""

import numpy as np
from common import FRACTIONS, run, save

import lattice_jax as lj


def main(quick):
    lattice = lj.rhombic_grid(60, 7, 15)
    limit = lj.stability(lattice).macro.multiplier
    figure, axes = lj.plot.panels(2, 2)
    shortfall = []
    for ax, fraction in zip(axes, FRACTIONS, strict=True):
        contours = lj.slowness_contours(lattice, 0.01, fraction * limit)
        tips = [np.linalg.norm(np.vstack(curves), axis=1).max() for curves in contours[1:]]
        print(
            f"{fraction:g} of the limit: the lattice's tip is {1 - tips[0] / tips[1]:.1%} inside "
            "the continuum's"
        )
        shortfall.append(1 - tips[0] / tips[1])
        lj.plot.slowness(contours, ax).set_title(f"{fraction:g} of the limit")
    # They agree without load, and the lattice's falls ever further inside.
    assert abs(shortfall[0]) < 1e-3 and (np.diff(shortfall) > 0).all()
    save(figure, "slowness_contours", quick)


if __name__ == "__main__":
    run(main)
