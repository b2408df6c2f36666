"""The exported jobs in CalculiX, against our frozen load over the same wave vectors."""

import re
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
from ideal import frozen_under, ideal_example

import lattice_jax as lj


def first_factor(job):
    subprocess.run(["ccx", job.stem], cwd=job.parent, check=True, capture_output=True)
    return float(re.search(r"FACTOR\s+1\s+(\S+)", job.with_suffix(".dat").read_text())[1])


def curve_of(job, specimen):
    """The strains and stresses of a specimen's job, as far as CalculiX gets."""
    subprocess.run(["ccx", job.stem], cwd=job.parent, check=False, capture_output=True)
    text, size = job.with_suffix(".dat").read_text(), np.asarray(specimen.size)
    rows = np.array(re.findall(r"force .* time +(\S+)\s+(\S+) +(\S+) +(\S+)", text), float)
    return rows[:, 0] * specimen.strain, rows[:, len(size)] / size[:-1].prod()


def in_block(cell, cells):
    """Our least load among the waves that fit the block."""
    stress = cell.stress()
    lattice = cell.lattice if stress is None else frozen_under(cell.lattice, stress)
    eta = 2 * np.pi * np.array(list(np.ndindex(*cells)))[1:] / cells
    return min(np.min(lj.buckling_surface(lattice, eta)), lj.stability(lattice).cell_periodic)


def main():
    lj.use_cache()
    warnings.simplefilter("ignore", lj.LatticeWarning)
    for name, values, cells in [
        ("honeycomb", {"slenderness": 300}, (2, 2)),
        ("honeycomb", {"slenderness": 35}, (2, 2)),
        ("sponge", {}, (2, 2)),
        ("reentrant", {}, (4, 4)),
        ("octet", {"r": 0.002}, (4, 4, 4)),
        ("octet", {}, (4, 4, 4)),
    ]:
        cell = lj.open_cell(ideal_example(name)).at(values)
        with tempfile.TemporaryDirectory() as folder:
            part = lj.export(cell, Path(folder) / "job.inp", cells)
            theirs = first_factor(part.path) * part.load_scale
        endless, ours = part.expected_factor * part.load_scale, in_block(cell, cells)
        print(
            f"{name} {values} {cells}: CalculiX {theirs:.5g}, {theirs / ours - 1:+.1%} from ours "
            "in "
            f"the block, {theirs / endless - 1:+.1%} from the endless lattice",
            flush=True,
        )


if __name__ == "__main__":
    main()
