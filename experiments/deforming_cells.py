"""Follow every cell file in a folder as it deforms, and compare the frozen model.

    python experiments/deforming_cells.py FOLDER

The files need the parameters t, s11, s22 and s12. Each is taken under pressure, compression along y
and a compression with shear; those of up to 12 nodes also with random rods, loads and nodes.
"""

import sys
import warnings
from collections import Counter
from pathlib import Path

import numpy as np

import lattice_jax as lj

GRID = 32
LOADS = {}, {"s11": 0.0}, {"s11": -3e-5, "s12": 4e-5}


def cases(cell, random):
    for load in LOADS:
        yield load, cell.build(load)
    if len(cell.lattice.nodes) <= 12:
        load = {
            "t": random.choice([0.01, 0.02, 0.1, 0.15]),
            "s11": random.uniform(-1e-4, 5e-5),
            "s12": random.uniform(-3e-5, 3e-5),
        }
        lattice = cell.build(load)
        shift = random.normal(size=lattice.nodes.shape) * random.choice([0.002, 0.02, 0.06])
        bending = np.asarray(lattice.bending) * random.uniform(0.5, 2, len(lattice.bending))
        yield load, lattice.replace(nodes=np.asarray(lattice.nodes) + shift, bending=bending)


def main(folder):
    warnings.simplefilter("ignore", lj.LatticeWarning)
    lj.use_cache()
    random, kinds, rows, failures = np.random.default_rng(0), Counter(), [], []
    for path in sorted(Path(folder).glob("*.toml")):
        for load, lattice in cases(lj.open_cell(path).deforming(), random):
            try:
                report = lj.stability(lattice, GRID)
            except (lj.ConvergenceError, lj.InputError) as error:
                failures.append((path.stem, load, error))
                print("failed:", *failures[-1], flush=True)
                continue
            real = report.critical
            kinds[real.kind] += 1
            rows.append(report.frozen.multiplier / real.multiplier - 1)
            print(path.stem, f"{real.multiplier:.6g} {real.kind} {rows[-1]:+.1%}", flush=True)
    miss = np.array(rows)
    print(f"{len(rows)} cases, {len(failures)} failures: {dict(kinds)}")
    print(f"frozen off by over 5 %: {(abs(miss) > 0.05).sum()}, too high {(miss > 0.05).sum()}")
    assert not failures


if __name__ == "__main__":
    main(sys.argv[1])
