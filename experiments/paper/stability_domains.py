"""Stability domains in the plane of p1 and p2: lines are loss of ellipticity, dots
micro-buckling."""

from functools import partial

import numpy as np
from common import run, save

import lattice_jax as lj

SPRINGS = {0.0: "#000000", 0.1: "#0072B2", 0.2: "#009E73", 0.4: "#E69F00", 0.7: "#D55E00"}


def main(quick):
    rays, angles = (8, [90]) if quick else (360, [90, 60, 45, 30])
    figure, axes = lj.plot.panels(2, len(angles), size=(4, 4.6))
    cases = [(angle, *pair) for pair in ((10, 10), (7, 15)) for angle in angles]
    for ax, case in zip(axes, cases, strict=True):
        macro = []
        for kappa, colour in SPRINGS.items():
            domain = lj.stability_domain(partial(lj.rhombic_grid, *case, kappa), rays)
            lj.plot.domain(domain, ax, names=("p1", "p2"), label=f"κ = {kappa:g}", color=colour)
            assert (domain.kind[(domain.direction >= 0).all(axis=1)] == "none").all()
            assert kappa > 0 or "micro" not in domain.kind
            assert kappa < 0.2 or case[0] < 90 or "micro" in domain.kind
            macro.append(domain.macro)
        # Springs only ever enlarge the elliptic region.
        assert (np.array(macro[1:]) >= np.array(macro[:-1]) * (1 - 1e-9)).all()
        ax.set(xlim=(-42, 12), ylim=(-42, 12), aspect=1)
        ax.set_title("angle {}°, slenderness {} and {}".format(*case), fontsize=10)
    figure.suptitle("lines: loss of ellipticity; dots: micro-buckling, where it comes first")
    save(figure, "stability_domains", quick)


if __name__ == "__main__":
    run(main)
