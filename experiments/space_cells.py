"""Space cells: a public catalogue, and the default zone grid against a much finer one.

    python experiments/space_cells.py [FOLDER]

FOLDER holds cell files, and their compliances in Mandel's notation in `compliance.json`.
"""

import json
import resource
import sys
import time
import warnings
from pathlib import Path

import numpy as np
from ideal import frozen_under, ideal_frame

import lattice_jax as lj

SHEAR = [[0, 0, 1], [0, 0, 0], [1, 0, 0]]
STRESSES = -1e-5 * np.array([np.diag([0, 0, 1]), np.eye(3), SHEAR])
PAIRS = np.array([(0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)]).T
MANDEL = np.repeat([1, 2**0.5], 3)
FINE, CELLS = 48, 60


def stiffness_ratios(lattice, compliance):
    """Our stiffness over the published one, along the principal strains of the pair."""
    tensor = np.asarray(lj.homogenize(lattice, 0.0).tensor)
    ours = tensor[*PAIRS][:, *PAIRS] * np.outer(MANDEL, MANDEL)
    return np.linalg.eigvals(ours @ compliance).real


def catalogue(folder):
    ratios = []
    for entry in json.loads((folder / "compliance.json").read_text()):
        name = Path(entry["file"]).name
        lattice, loads = lj.read_cell(folder / name), []
        ratios += stiffness_ratios(lattice, entry["compliance"]).tolist()
        for stress in STRESSES:
            start, loaded = time.perf_counter(), frozen_under(lattice, stress)
            loads.append(lj.stability(loaded).critical.multiplier)
            assert np.isfinite(loads[-1]) == (loaded.preload.min() < 0)
        seconds = time.perf_counter() - start
        print(name, len(lattice.nodes), "nodes:", loads, f"{seconds:.2f} s", flush=True)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"stiffness ratios from {min(ratios):.4f} to {max(ratios):.4f}; peak {peak:.0f} MB")
    assert min(ratios) > 0.98 and max(ratios) < 1.01


def random_cell(random):
    """Two nodes in a skew cell, with seven unequal rods, under any stress."""
    basis = np.eye(3) + random.uniform(-0.2, 0.2, (3, 3))
    nodes = {"A": np.zeros(3), "B": random.uniform(0.35, 0.65, 3) @ basis}
    links = [("A", cell) for cell in np.eye(3, dtype=int).tolist()]
    links += [("B", cell) for cell in ([0, 0, 0], [1, 1, 0], [1, 0, 1], [0, 1, 1])]
    rods = [lj.Rod(a, "A", lj.rectangle(1.0, *random.uniform(0.01, 0.05, 2)), c) for a, c in links]
    stress = random.normal(size=(3, 3))
    return frozen_under(ideal_frame(basis, nodes, rods), 1e-5 * (stress + stress.T - np.eye(3)))


def grids():
    random, excess, micro = np.random.default_rng(0), [], 0
    for _ in range(CELLS):
        lattice = random_cell(random)
        usual, fine = (lj.critical_load(lattice, grid) for grid in (None, FINE))
        if np.isfinite(fine.multiplier):
            excess.append(float(usual.multiplier / fine.multiplier) - 1)
            micro += not fine.is_macro
    print(f"{len(excess)} cells, {micro} micro: at most {max(excess):.1e} above the {FINE}³ grid")
    assert max(excess) < 1e-7


if __name__ == "__main__":
    warnings.simplefilter("ignore", lj.LatticeWarning)
    lj.use_cache()
    catalogue(Path(sys.argv[1])) if sys.argv[1:] else grids()
