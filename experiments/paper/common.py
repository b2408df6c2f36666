"""What the scripts share: the paper's four lattices, and where results go."""

import sys
from pathlib import Path

import numpy as np

import lattice_jax as lj

# Table 1: (angle, slenderness 1, slenderness 2), the preload -p at loss of ellipticity, normals.
TABLE_1 = {
    "square, cubic": ((90, 10, 10), 5.434, [0.0, 90.0]),
    "square, orthotropic": ((90, 7, 15), 2.071, [0.0]),
    "rhombic, orthotropic": ((60, 10, 10), 5.345, [88.2, 151.8]),
    "rhombic, anisotropic": ((60, 7, 15), 2.043, [151.4]),
}
FRACTIONS = (0.0, 0.8, 0.9, 0.99)


def run(main):
    """Run one script: `python SCRIPT [--quick]`."""
    main(quick="--quick" in sys.argv)


def save(figure, name, quick):
    """Quick runs draw everything, but at a size that is not worth keeping in two formats."""
    folder = Path("out") / "paper"
    folder.mkdir(parents=True, exist_ok=True)
    for ending in ("png",) if quick else ("png", "pdf"):
        lj.plot.save(figure, folder / f"{name}.{ending}")


def angle_gap(a, b):
    return np.abs((np.subtract(a, b) + 90) % 180 - 90)


def compare_responses(name, source_of, omega, quick):
    """Lattice and continuum for Table 1's lattices at four loads. Returns the maps at 0.99."""
    last = {}
    for label, (numbers, _, normals) in list(TABLE_1.items())[-1 if quick else 0 :]:
        lattice = lj.rhombic_grid(*numbers)
        report, fractions = lj.stability(lattice), FRACTIONS[::3] if quick else FRACTIONS
        figure, axes = lj.plot.panels(2, len(fractions), size=(4.4, 3.4))
        differences = []
        for column, fraction in enumerate(fractions):
            load = fraction * report.macro.multiplier
            maps = lj.response_maps(
                lattice, source_of(lattice), 81 if quick else 350, omega, load=load
            )
            differences.append(maps.difference)
            for ax, medium in zip(
                axes[column :: len(fractions)], ("lattice", "continuum"), strict=True
            ):
                lj.plot.response_map(maps, medium, ax).set_title(
                    f"{medium}, {fraction:g} of the limit", fontsize=10
                )
        figure.suptitle(label)
        save(figure, f"{name}_{label.replace(', ', '_')}", quick)
        seen = lj.measured_normals(maps)[: len(normals)]
        print(
            f"| {label} | "
            + " | ".join(f"{d:.1%}" for d in differences)
            + f" | {sorted(seen)} | {normals} |"
        )
        assert differences[0] < 0.15 and differences[0] < differences[-1]
        assert max(angle_gap(seen, normal).min() for normal in normals) < 2
        last[label] = maps
    return last


def peak_wave_vectors(maps, share):
    """The eta at which the transform is within `share` of its peak."""
    eta, size = lj.spectrum(maps)
    return eta[size > share * size.max()]
