"""Analyse every cell file in a folder, each in a fresh process, and check the small ones.

    python experiments/many_cells.py FOLDER

Cells of up to 12 nodes are compared with the finite element model, whose loads lie above the exact
ones by up to 2.2e-4 with ten elements per rod (the error of a rod clamped at both ends).
"""

import json
import os
import subprocess
import sys
import time
import warnings
from pathlib import Path

from finite_elements import Model

import lattice_jax as lj

MODEL_ERROR = 2.2e-4
LONG_WAVE_NOISE = 1e-5  # the model's rounding for a wave a thousand cells long


def analyse(path):
    start = time.perf_counter()
    command = [sys.executable, "-m", "lattice_jax", "stability", str(path), "--json", "--no-cache"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    return (
        json.loads(output) if status == 0 else None,
        time.perf_counter() - start,
        usage.ru_maxrss / 1024,
    )


def main(folder):
    warnings.simplefilter("ignore", lj.LatticeWarning)
    times, memory, excess, failures = {}, {}, {}, []
    # All first: a child's peak memory counts what its parent held when it started.
    results = {path: analyse(path) for path in sorted(Path(folder).glob("*.toml"))}
    for path, (result, seconds, megabytes) in results.items():
        name, times[path.stem], memory[path.stem] = path.stem, seconds, megabytes
        if result is None or result["critical"]["multiplier"] is None:
            failures.append(name)
            continue
        lattice, critical = lj.read_cell(path), result["critical"]
        line = (
            f"{name:8} {len(lattice.nodes):3} nodes {critical['multiplier']:12.8f} "
            f"{critical['kind']:6} {seconds:5.1f} s {megabytes:5.0f} MB"
        )
        if len(lattice.nodes) <= 12:
            excess[name] = Model(lattice).critical() / critical["multiplier"] - 1
            line += f"  model {excess[name]:+.1e}"
            if not -LONG_WAVE_NOISE < excess[name] < MODEL_ERROR:
                failures.append(name)
        print(line, flush=True)
    slowest = max(times, key=times.get)
    print(
        f"{len(times)} cells; slowest {slowest}, {times[slowest]:.1f} s; most memory "
        f"{max(memory.values()):.0f} MB"
    )
    print(
        f"{len(excess)} compared; the model's excess is {min(excess.values()):+.1e} to "
        f"{max(excess.values()):+.1e}"
    )
    assert not failures, failures


if __name__ == "__main__":
    main(sys.argv[1])
