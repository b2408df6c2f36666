"""The acoustic tensor's lower eigenvalue at half the limit load, and at the limit."""

import numpy as np
from common import TABLE_1, run, save

import lattice_jax as lj


def main(quick):
    figure, axes = lj.plot.panels(2, 2, dict.fromkeys(range(4), "polar"))
    for ax, (name, (numbers, _, normals)) in zip(axes, TABLE_1.items(), strict=True):
        lattice = lj.rhombic_grid(*numbers)
        limit = lj.stability(lattice).macro.multiplier
        half, full = (
            np.linalg.eigvalsh(lj.acoustic_tensor(lattice, normals, f * limit))[:, 0]
            for f in (0.5, 1)
        )
        assert (np.abs(full) < 1e-4 * half).all()
        lj.plot.acoustic_polar(lattice, [limit / 2, limit], ax)
        ax.set_title(f"{name}\n{ax.get_title()}", fontsize=10)
    save(figure, "polar_plots", quick)


if __name__ == "__main__":
    run(main)
