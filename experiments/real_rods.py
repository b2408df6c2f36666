"""Our rods against published Abaqus results, and our joints against the solid part.

    python experiments/real_rods.py FOLDER

FOLDER holds the cell files that `tests/data/sponge.json` and `solid.json` name.
"""

import json
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import scipy.linalg

import lattice_jax as lj

ROOT = Path(__file__).parent.parent
STRAINS = np.array([[1, 0, 0], [0, 0, 0.5], [0, 0, 0.5], [0, 1, 0]])


def reference(name):
    return json.loads((ROOT / "tests" / "data" / f"{name}.json").read_text())


def sponges(folder, ax):
    for name, entry in zip("ABCD", reference("sponge"), strict=True):
        cell, angles = lj.open_cell(folder / entry["file"]), np.array(entry["angle_deg"])
        ours = lj.sweep(cell.build, {"angle_deg": angles}, 16).critical
        (line,) = ax.plot(angles, ours, label=f"design {name}")
        ax.plot(angles, entry["buckling"], "o", color=line.get_color(), markersize=3)
        print(name, f"{np.abs(ours / entry['buckling'] - 1).max():.1%}")
    ax.set(xlabel="direction of the load, degrees", ylabel="buckling stress", ylim=(0, None))
    ax.set_title("lines: ours; dots: Abaqus (Fernandes et al. 2021)", fontsize=10)
    ax.legend(ncols=2, fontsize=8)


def solids(folder, ax):
    rows = []
    for entry in reference("solid"):
        with tempfile.TemporaryDirectory() as temporary:
            text = (folder / entry["file"]).read_text().replace('joints = "rigid"', "")
            (path := Path(temporary) / "cell.toml").write_text(text)
            cells = [lj.read_cell(file, **entry["set"]) for file in (folder / entry["file"], path)]
        # The reference is frozen too; bare preloads spare the check of the deforming cell.
        cells = [cell.replace(preload=cell.preload) for cell in cells]
        loads = [lj.stability(cell, 24).critical.multiplier / entry["critical"] for cell in cells]
        unloaded = lj.homogenize(cells[1], 0.0)
        both = (
            STRAINS.T @ np.reshape(x, (4, 4)) @ STRAINS for x in (unloaded.tensor, entry["tensor"])
        )
        stiffness = max(scipy.linalg.eigvalsh(*both) - 1, key=abs)
        rows.append(
            [
                entry["density"],
                *np.subtract(loads, 1),
                stiffness,
                unloaded.density / entry["density"] - 1,
            ]
        )
    density, *misses = np.transpose(rows)
    for miss, style, label in zip(
        misses,
        "xo^",
        ("load, plain rods", "load, solid joints", "stiffness, solid joints"),
        strict=False,
    ):
        ax.plot(density, 100 * miss, style, markersize=4, label=label)
    ax.axhline(0, color="grey", linewidth=0.6)
    ax.set(xlabel="density", ylabel="error against the solid, %", xlim=(0, None))
    ax.legend(fontsize=8)
    for part in (density <= 0.2, density > 0.2):
        print("plain, load, stiffness, density:", [f"{np.abs(x[part]).max():.2%}" for x in misses])


if __name__ == "__main__":
    warnings.simplefilter("ignore", lj.LatticeWarning)
    lj.use_cache()
    figure, (left, right) = lj.plot.panels(1, 2)
    sponges(Path(sys.argv[1]), left)
    solids(Path(sys.argv[1]), right)
    lj.plot.save(figure, ROOT / "docs" / "real-rods.png")
