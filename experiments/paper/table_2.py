"""Table 2: critical modes of grids with springs. Its loads are rounded, so multipliers are near
1."""

import numpy as np
from common import run, save

import lattice_jax as lj

# angle, slenderness 1 and 2, kappa, p1, p2; and the critical eta over π
TABLE_2 = {
    "B1": ((90, 10, 10, 0.2, -(np.pi**2), -(np.pi**2)), (1, 1)),
    "B2": ((60, 10, 10, 0.3, -7.16, -12.40), (1, 1)),
    "B3": ((45, 10, 10, 0.7, -4.05, -15.13), (1, 1)),
    "B4": ((90, 7, 15, 0.4, -7.72, -18.64), (1, 1)),
    "B5": ((90, 7, 15, 0.2, -3.41, -25.91), (0, 1)),
    "B6": ((60, 7, 15, 0.3, -6.98, -20.93), (1, 1)),
    "B7": ((60, 7, 15, 0.3, -2.12, -32.40), (0, 1)),
    "B8": ((45, 7, 15, 0.5, -4.00, -30.37), (1, 1)),
    "B∞": ((90, 7, 15, 0.128, -3.44, -20.62), (0, 1)),
}


def main(quick):
    figure, axes = lj.plot.panels(3, 3, size=(3, 3))
    for ax, (name, (numbers, eta)) in zip(axes, TABLE_2.items(), strict=True):
        lattice = lj.rhombic_grid(*numbers)
        critical = lj.stability(lattice).critical
        print(
            f"| {name} | {critical.multiplier:.5f} | "
            f"{np.round(np.divide(critical.eta, np.pi), 6).tolist()} |"
        )
        assert abs(critical.multiplier - 1) < 1e-3 and np.allclose(
            critical.eta, np.multiply(eta, np.pi)
        )
        lj.plot.buckled(lattice, lj.buckling_mode(lattice, critical.eta), ax, across=4).set_title(
            name
        )
    save(figure, "table_2", quick)


if __name__ == "__main__":
    run(main)
