"""A force pulsating at frequency 0.01, and the transform of its field near loss of ellipticity."""

import numpy as np
from common import compare_responses, peak_wave_vectors, run, save

import lattice_jax as lj


def force(lattice):
    """Diagonal on the square grids and vertical on the rhombic ones, to excite every band."""
    return lj.point_force(lattice, 45 if abs(lattice.basis[1, 0]) < 1e-9 else 90)


def main(quick):
    last = compare_responses("forced", force, 0.01, quick)
    figure, axes = lj.plot.panels(2, len(last), size=(4.6, 4.2))
    for column, (label, maps) in enumerate(last.items()):
        contours = lj.slowness_contours(maps.lattice, 0.01, maps.load)
        lj.plot.transform(maps, contours, axes[column]).set_title(label)
        lj.plot.deformed(maps, axes[len(last) + column])
        on_contour = np.vstack(contours.lattice) @ np.asarray(maps.lattice.basis).T
        gap = np.linalg.norm(on_contour - peak_wave_vectors(maps, 0.999)[0], axis=1).min()
        assert gap < 2 * np.pi / len(maps.cells)
    save(figure, "forced_transforms", quick)


if __name__ == "__main__":
    run(main)
