"""The honeycomb's three critical modes, which come long before its loss of ellipticity."""

import numpy as np
from common import run, save

import lattice_jax as lj


def main(quick):
    lattice = lj.honeycomb()
    figure, axes = lj.plot.panels(1, 3, size=(3.6, 3.6))
    for ax, eta in zip(axes, np.pi * np.array([(1, 0), (0, 1), (1, 1)]), strict=True):
        mode = lj.buckling_mode(lattice, eta)
        assert np.isclose(mode.load, np.arccos(-1 / 3) ** 2, rtol=1e-10, atol=0)
        lj.plot.buckled(lattice, mode, ax, across=5)
    save(figure, "honeycomb_modes", quick)
    macro = [lj.stability(lj.honeycomb(slenderness)).macro.multiplier for slenderness in (20, 2000)]
    print(
        f"three modes at {float(mode.load):.6f}; ellipticity lost at {macro[0]:.4f}, or "
        f"{macro[1]:.4f} if slender"
    )
    assert np.round(macro, 3).tolist() == [6.996, 7.014]


if __name__ == "__main__":
    run(main)
