"""What the studies of docs/gallery.md share."""

import time
import warnings
from pathlib import Path

import lattice_jax as lj

OUT = Path("out")
lj.use_cache()


def designed(cell, name, **options):
    """Solve a file's problem, say how it went, and write the cell that was found."""
    warnings.simplefilter("ignore", lj.LatticeWarning)
    problem, began = lj.design_problem(cell), time.perf_counter()

    def progress(stage, step, least):
        if step % 20 == 0:
            print(
                f"  {time.perf_counter() - began:.0f} s: {stage} step {step}, violation "
                f"{least:.1e}",
                flush=True,
            )

    design = lj.optimize(*problem, progress=progress, **options)
    size, seconds = design.history.parameters.shape, time.perf_counter() - began
    print(f"{size[1]} variables, {size[0]} evaluations, {seconds:.0f} s")
    print(*design.outcomes, *design.restraints, *design.notes, sep="\n", flush=True)
    found = problem.cell_at(design.parameters)
    OUT.mkdir(exist_ok=True)
    (OUT / f"{name}.toml").write_text(found.to_toml(), encoding="utf-8")
    return design, found


def save(figure, name):
    figure.savefig(OUT / f"{name}.png", dpi=90, bbox_inches="tight")
