"""The command line as whole processes, against the least that any JAX program takes."""

import itertools
import sys
import tempfile
from pathlib import Path

from measure import duration, heading, process, row

# isort: split
from ideal import ideal_example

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
JOBS = Path(__file__).parent / "finite_element_jobs.py"
KAGOME = """joints = "rigid"
basis = [[2, 0], [1, "sqrt(3)"]]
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
BRACED = """joints = "rigid"
basis = [[10, 0], [0, 10]]
nodes = { A = [0, -10], B = [5, -15] }
sections.wall = { young = 2300, thickness = 0.5, depth = 10 }
load = { stress = [[0, 0], [0, -1]] }
rods = [
  { from = "A", to = "A", cell = [0, 1], section = "wall" },
  { from = "A", to = "A", cell = [1, 0], section = "wall" },
  { from = "A", to = "B", cell = [-1, 0], section = "wall" },
  { from = "A", to = "B", cell = [-1, 1], section = "wall" },
  { from = "A", to = "B", section = "wall" },
  { from = "A", to = "B", cell = [0, 1], section = "wall" },
]
"""
STRONGEST = """[design]
maximize = "critical"
free = {{ size = {} }}
require = {{ density = {{ max = {} }} }}
"""
# The server's part of `explore`: it prints the seconds from its first picture to its first chart.
PAGE = """import gc, os, sys, time
gc.set_threshold(200_000, 20, 100)
import lattice_jax as lj
from lattice_jax.runtime.compiler import prepare_xla
prepare_xla()
lj.use_cache()
page = lj.explore(lj.open_cell(sys.argv[1]), browser=False)
eta, drawn = page.answer("/state", {})["eta"], time.perf_counter()
page.answer("/surface", {"eta": eta})
print(time.perf_counter() - drawn, flush=True)
os._exit(0)
"""


class Bench:
    """Runs commands in a folder, each beside the floor, since a shared machine's speed drifts."""

    def __init__(self, folder):
        self.folder, self._numbers = folder, itertools.count()

    def empty_cache(self):
        return {"LATTICE_JAX_CACHE_DIR": str(self.folder / f"cache{next(self._numbers)}")}

    def file(self, name, text):
        (self.folder / name).write_text(text)
        return self.folder / name

    def timed(self, *arguments, **env):
        """The seconds of a Python process, those of the floor around it, and its last line."""
        before = process(*FLOOR)[0]
        seconds, _, printed = process(*arguments, **env)
        return seconds, (before + process(*FLOOR)[0]) / 2, printed

    def show(self, name, seconds, floor):
        row(name, duration(seconds), f"**{seconds / floor:.1f}**")

    def command(self, name, arguments, cache):
        self.show(name, *self.timed("-m", "lattice_jax", *arguments, **cache)[:2])

    def finite_elements(self, name, *arguments):
        self.show(name, *self.timed(*arguments, OPENBLAS_NUM_THREADS="1")[:2])


def stabilities(bench):
    bench.command("`--help`", ["--help"], {})
    bench.finite_elements("Finite elements on a honeycomb", "-c", BASELINE)
    first, second = ideal_example("open_gap"), bench.file("kagome", KAGOME)
    for flag in ("--no-deform", "--deform"):
        name, cache = f"`stability {flag}`", bench.empty_cache()
        bench.command(f"{name} on it, empty cache", ["stability", first, flag], cache)
        bench.command(f"{name} then on a new topology", ["stability", second, flag], cache)
    solid = "stability", lj.example_path("open_gap")
    bench.command("`stability` with solid joints, empty cache", solid, bench.empty_cache())


def sensitivities(bench):
    job = "sensitivity", ideal_example("reentrant")
    bench.command("`sensitivity` of `reentrant`, empty cache", job, bench.empty_cache())
    bench.finite_elements("The same by finite elements", JOBS, "sensitivity")


def demo(bench):
    job = "design", lj.example_path("band_inclination"), "--out", bench.folder / "out"
    bench.command("The demo, empty cache", job, cache := bench.empty_cache())
    bench.command("The demo again", job, cache)


def designs(bench):
    cache, options = bench.empty_cache(), ("--starts", 2, "--out", bench.folder / "out")
    braced = bench.file("braced", BRACED + STRONGEST.format([0.2, 1.0], 2.4))
    kagome = bench.file("other", KAGOME + STRONGEST.format([0.02, 0.1], 0.0866))
    bench.command(
        "Free design of a braced square, empty cache", ["design", braced, *options], cache
    )
    bench.finite_elements("The same by finite elements", JOBS, "design")
    for name in ("Then that of a kagome cell", "The kagome cell again"):
        bench.command(name, ["design", kagome, *options], cache)


def octet(bench):
    job = "design", ideal_example("strongest_octet"), "--starts", 2, "--steps", 15
    bench.command(
        "`strongest_octet`, empty cache", [*job, "--out", bench.folder / "out"], bench.empty_cache()
    )


def page(bench):
    seconds, floor, chart = bench.timed(
        "-c", PAGE, ideal_example("reentrant"), **bench.empty_cache()
    )
    bench.show(
        "The page's first picture of `reentrant`, empty cache", seconds - float(chart), floor
    )
    bench.show("Its first chart", float(chart), floor)


def main(*names):
    heading("Whole processes", "Command", "Time", "Over the floor")
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(Path(folder))
        for part in (stabilities, sensitivities, demo, designs, octet, page):
            if part.__name__ in (names or [part.__name__]):
                part(bench)


if __name__ == "__main__":
    main(*sys.argv[1:])
