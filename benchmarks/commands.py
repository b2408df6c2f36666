"""The command line as whole processes, against the least that any JAX program takes."""

import tempfile
from pathlib import Path

from measure import duration, heading, process, row

import lattice_jax as lj

FLOOR = "-c", "import jax; jax.jit(lambda x: x + 1)(1.0)"
# The same honeycomb by ten elements a rod, in a process that needs no JAX.
BASELINE = f"""import sys, numpy as np, types
sys.path.insert(0, {str(Path(__file__).parent.parent / "experiments")!r})
from finite_elements import Model, half_zone, linear_axial_element
links = types.SimpleNamespace(rods=[(0, 1, 0, 0), (1, 0, 0, 1), (1, 0, -1, 1)], springs=[])
numbers = dict(axial=0.05, bending=1e-5, mass=1, rotary=0, preload=-1e-5)
cell = types.SimpleNamespace(
    basis=[[3**0.5, 0], [3**0.5 / 2, 1.5]], nodes=[[0, 0], [0, 1]], topology=links,
    spring_stiffness=[], **{{name: [value] * 3 for name, value in numbers.items()}})
print(min(map(Model(cell, 10, linear_axial_element).buckling, half_zone(64))))
"""
KAGOME = """basis = [[2, 0], [1, "sqrt(3)"]]
nodes = { A = [0, 0], B = [1, 0], C = [0.5, "sqrt(3) / 2"] }
sections.wall = { young = 1, thickness = 0.05 }
load.stress = [[-1e-4, 0], [0, -1e-4]]
rods = [
  { from = "A", to = "B", section = "wall" },
  { from = "A", to = "C", section = "wall" },
  { from = "B", to = "C", section = "wall" },
  { from = "B", to = "A", cell = [1, 0], section = "wall" },
  { from = "C", to = "A", cell = [0, 1], section = "wall" },
  { from = "C", to = "B", cell = [-1, 1], section = "wall" },
]
"""


def main():
    heading("Whole processes", "Command", "Time", "Over the floor")
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)

        def run(*arguments, cache="cache", code=0):
            where = {"LATTICE_JAX_CACHE_DIR": str(folder / cache)}
            return process("-m", "lattice_jax", *arguments, code=code, **where)[0]

        def report(name, job, times=3):
            # In turns, and the best of each, since a shared machine's speed drifts.
            pairs = [(job(turn), process(*FLOOR)[0]) for turn in range(times)]
            seconds, floor = map(min, zip(*pairs, strict=True))
            row(name, duration(seconds), f"**{seconds / floor:.1f}**")

        for name in ("open_gap", "strongest"):
            text = lj.example_path(name).read_text().replace("deform = true", "")
            (folder / name).write_text(text)
        (folder / "kagome").write_text(KAGOME)
        report("`--help`", lambda _: run("--help"))
        report(
            "Finite elements on a honeycomb",
            lambda _: process("-c", BASELINE, OPENBLAS_NUM_THREADS="1")[0],
        )
        for flags in ([], ["--deform"]):
            name = " ".join(["`stability", *flags]) + "`"
            first = ["stability", folder / "open_gap", *flags]
            report(
                f"{name} on it, empty cache",
                lambda turn, job=first: run(*job, cache=f"{turn}-{len(job)}"),
            )
            run(*first)
            report(
                f"{name} on a second cell, which compiles",
                lambda _, job=first: run(*job[:1], folder / "strongest", *job[2:]),
                1,
            )
            report(
                f"{name} on a topology never seen",
                lambda _, job=first: run(*job[:1], folder / "kagome", *job[2:]),
            )
        demo = "design", lj.example_path("band_inclination"), "--out", folder / "out"
        report("The demo with its figure, empty cache", lambda _: run(*demo, cache="demo"), 1)
        report("The demo, warm", lambda _: run(*demo, cache="demo"))


if __name__ == "__main__":
    main()
