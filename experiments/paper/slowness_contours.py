"""Slowness contours of the anisotropic rhombic grid and its continuum at frequency 0.01."""

import numpy as np
from common import FRACTIONS, run, save

import lattice_jax as lj


def main(quick):
    lattice = lj.rhombic_grid(60, 7, 15)
    limit = lj.stability(lattice).macro.multiplier
    figure, axes = lj.plot.panels(2, 2)
    for ax, fraction in zip(axes, FRACTIONS, strict=True):
        contours = lj.slowness_contours(lattice, 0.01, fraction * limit)
        tips = [np.linalg.norm(np.vstack(curves), axis=1).max() for curves in contours[1:]]
        print(
            f"{fraction:g} of the limit: the lattice's tip is {1 - tips[0] / tips[1]:.1%} inside the continuum's"
        )
        assert (tips[0] < 0.9 * tips[1]) if fraction > 0.9 else (0.97 < tips[0] / tips[1] < 1.001)
        lj.plot.slowness(contours, ax).set_title(f"{fraction:g} of the limit")
    save(figure, "slowness_contours", quick)


if __name__ == "__main__":
    run(main)
