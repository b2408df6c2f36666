"""Past micro-buckling a dipole's field fills the patch, with the waves of zero frequency."""

import numpy as np
from common import peak_wave_vectors, run, save

import lattice_jax as lj


def main(quick):
    lattice, size = lj.rhombic_grid(kappa=0.4), 41 if quick else 151
    source = lj.dipole(lattice, (1, 0), "mid2")
    figure, axes = lj.plot.panels(2, 3, size=(4.6, 4.2))
    for column, fraction in enumerate((1.0, 1.05, 1.1)):
        maps = lj.response_maps(lattice, source, size, load=fraction * np.pi**2, patch=True)
        contours = lj.slowness_contours(lattice, 0.0, maps.load) if fraction > 1 else None
        lj.plot.response_map(maps, "lattice", axes[column]).set_title(
            f"{fraction:g} of the critical load"
        )
        lj.plot.transform(maps, contours, axes[3 + column])
        if contours:
            peaks, curve = peak_wave_vectors(maps, 0.999), np.vstack(contours.lattice)
            gap = np.linalg.norm(peaks[:, None] - curve, axis=-1).min(axis=1).max()
            print(
                f"{fraction:g}: peaks lie within {gap:.3f} of the contour; the patch resolves "
                f"{2 * np.pi / size:.3f}"
            )
            assert gap < 2 * np.pi / size
    save(figure, "explosive_response", quick)


if __name__ == "__main__":
    run(main)
