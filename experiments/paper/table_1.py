"""Table 1: loss of ellipticity of four grids without springs."""

import numpy as np
from common import TABLE_1, run

import lattice_jax as lj


def main(quick):
    for name, (numbers, load, normals) in TABLE_1.items():
        macro = lj.stability(lj.rhombic_grid(*numbers)).macro
        found = [band.normal_deg for band in macro.bands]
        print(
            f"| {name} | {load} | {macro.multiplier:.5f} | {normals} | "
            f"{np.round(found, 3).tolist()} |"
        )
        assert round(macro.multiplier, 3) == load and np.round(found, 1).tolist() == normals


if __name__ == "__main__":
    run(main)
