"""Our curves over the measured ones of Fernandes, Aizenberg, Weaver and Bertoldi (2021).

python experiments/sponge_tests.py
"""

import json
import warnings
from pathlib import Path

import lattice_jax as lj

ROOT = Path(__file__).parent.parent
SIDE, OUTER = 6.0, 6.2  # Between the centre lines of the frame, and over its outside.


def sponge_test(data, name):
    """Strain and stress of a perfect, elastic specimen, both over its outer size."""
    path = lj.example_path("sponge") if name == "A" else data / f"cells/sponge_{name.lower()}.toml"
    wall, strain = lj.rectangle(3.0, 0.2, poisson=0.5), 0.06 * OUTER / SIDE
    specimen = lj.Specimen(size=[SIDE, SIDE], origin=[0.5, 0.5], walls=wall, strain=strain)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lj.LatticeWarning)
        cell = lj.read_cell(path, **{"t_diagonal": 0.0707} if name == "B" else {})
        found = lj.compress(cell, specimen, 120)
    return found.strain * SIDE / OUTER, found.stress * SIDE / OUTER


if __name__ == "__main__":
    data = ROOT / "tests" / "data"
    figure, axes = lj.plot.panels(1, 4, size=(2.9, 3.3))
    measured = json.loads((data / "sponge_tests.json").read_text())
    for ax, (name, curves) in zip(axes, measured.items(), strict=True):
        for curve, label in zip(curves, ("measured", None, None), strict=True):
            ax.plot(curve["strain"], curve["stress"], color="grey", linewidth=0.9, label=label)
        strain, stress = sponge_test(data, name)
        ax.plot(strain, stress, linewidth=1.8, label="lattice_jax")
        ax.set(title=f"design {name}", xlabel="strain", xlim=(0, 0.06), ylim=(0, 0.018))
        print(name, *(f"{stress.max() / max(curve['stress']) - 1:+.0%}" for curve in curves))
    axes[0].set_ylabel("stress over shear modulus")
    axes[0].legend(loc="lower right")
    lj.plot.save(figure, ROOT / "docs" / "sponge-tests.png")
