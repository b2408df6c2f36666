"""At the micro-buckling load a quadrupole turns the joints to and fro, unseen by the continuum."""

import numpy as np
from common import run, save

import lattice_jax as lj


def main(quick):
    lattice = lj.rhombic_grid(kappa=0.4)
    source = lj.quadrupole(lattice, "mid2", "mid1")
    maps = lj.response_maps(lattice, source, 41 if quick else 151, load=np.pi**2, patch=True)
    figure, axes = lj.plot.panels(2, 2, size=(4.8, 4.2))
    for ax, medium in zip(axes, ("lattice", "continuum"), strict=False):
        lj.plot.response_map(maps, medium, ax)
    lj.plot.transform(maps, None, axes[2])
    lj.plot.deformed(maps, axes[3])
    save(figure, "quadrupole_response", quick)
    middle = len(maps.cells) // 2
    near = maps.displacement[middle + 3 : middle + 9, middle + 3 : middle + 9]
    turn = near[:, :, 0, 2] * (-1.0) ** np.add.outer(range(6), range(6))
    print(
        "near the source the midpoints move "
        f"{np.abs(near[:, :, 1:, :2]).max() / np.abs(near[:, :, 0, :2]).max():.0f} times as far "
        "as the joints"
    )
    assert (turn * turn[0, 0] > 0).all() and maps.continuum is not None
    assert np.abs(near[:, :, 1:, :2]).max() > 10 * np.abs(near[:, :, 0, :2]).max()


if __name__ == "__main__":
    run(main)
