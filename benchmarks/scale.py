"""Large scans and large response windows, each in a process of its own for its peak memory."""

import sys
import time

import numpy as np
from measure import compiled, duration, heading, once, process, row

import lattice_jax as lj

WINDOW = 350
SOURCES = {
    "static dipole": (0.0, 0.0),
    "ω = 0.1, damping 0.1": (0.1, 0.1),
    "ω = 0.01, undamped": (0.01, 0.0),
}


def child(job, case):
    """Prints the time of the work alone."""
    lattice = lj.rhombic_grid(kappa=0.2)
    if job in ("bands", "buckling"):
        stamps = []
        lj.scan(
            lattice,
            int(case),
            job,
            progress=lambda done, _: stamps.append((done, time.perf_counter())),
        )
        # The first step compiles, so the rate is taken over the others.
        print((stamps[-1][1] - stamps[0][1]) * stamps[-1][0] / (stamps[-1][0] - stamps[0][0]))
        return
    source, (omega, damping), load = lj.dipole(lattice), SOURCES[case], 0.9 * np.pi**2
    if job == "patch":
        lj.patch_response(lattice, source, 8, omega, damping, load)
        print(once(lambda: lj.patch_response(lattice, source, WINDOW, omega, damping, load))[0])
    else:
        cells = np.moveaxis(np.mgrid[:WINDOW, :WINDOW], 0, -1) - WINDOW // 2
        compiling, warm, result = compiled(
            lambda: lj.forced_response(lattice, source, cells, omega, damping, load)
        )
        print(warm, compiling, result.error)


def main():
    heading(
        "Scans",
        "Quantity",
        "1296×1296",
        "4096×4096",
        "Ratio, for 10 times the work",
        "Peak memory beyond the output",
    )
    for job, columns in (("buckling", 1), ("bands", 6)):
        small, large = (process(__file__, job, grid) for grid in (1296, 4096))
        beyond = large[1] - columns * 8 * 4096**2 / 2**20
        row(
            job,
            duration(float(small[2])),
            duration(float(large[2])),
            f"**{float(large[2]) / float(small[2]):.1f}**",
            f"**{beyond:.0f} MB**",
        )
    heading(
        f"Response on {WINDOW}×{WINDOW} cells",
        "Source",
        "Infinite lattice",
        "Compile",
        "Estimated error",
        "Memory",
        "Sparse patch",
        "Its memory",
        "Ratio",
    )
    for case in SOURCES:
        # A clamped patch reflects undamped waves, so that case keeps the damped patch before it.
        if "undamped" not in case:
            patch = process(__file__, "patch", case)
        ours = process(__file__, "window", case)
        warm, compiling, error = map(float, ours[2].split())
        row(
            case,
            duration(warm),
            duration(compiling),
            f"{error:.0e}",
            f"{ours[1]:.0f} MB",
            duration(float(patch[2])),
            f"{patch[1]:.0f} MB",
            f"**{float(patch[2]) / warm:.0f}**",
        )


if __name__ == "__main__":
    child(*sys.argv[1:]) if sys.argv[1:] else main()
