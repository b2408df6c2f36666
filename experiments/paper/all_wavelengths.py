"""The spring stiffness at which modes of every wavelength appear at once, found by the
optimizer."""

import numpy as np
from common import run, save

import lattice_jax as lj


def main(quick):
    cell = lj.open_cell(lj.example_path("all_wavelengths"))
    design = lj.optimize(*lj.design_problem(cell))
    kappa, load = design.parameters["kappa"], design.verified.critical.multiplier
    print(f"κ = {kappa:.6f} at multiplier {load:.5f}")
    assert design.met and abs(kappa - 0.127170) < 1e-6 and abs(load - 3.42561) < 1e-5
    figure, (ax,) = lj.plot.panels(size=(5, 3.8))
    for value in (0.145, 0.11, kappa):
        surface = lj.scan(cell.build({"kappa": value}), 64, "buckling")
        section = surface.values[32]
        ax.plot(surface.axis, section, label=f"κ = {value:.4g}")
    assert np.ptp(section) < 1e-6
    ax.set(xlabel=r"$\eta_2$, at $\eta_1 = 0$", ylabel="first buckling multiplier")
    ax.legend(loc=(0.66, 0.6))
    save(figure, "all_wavelengths", quick)


if __name__ == "__main__":
    run(main)
