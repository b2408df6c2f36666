"""What the default model costs, over the ideal frame that deforms."""

import tempfile
import tomllib
import warnings
from functools import partial
from pathlib import Path

from commands import BRACED, KAGOME, STRONGEST, Bench
from measure import duration, heading, process, row
from models import in_turns

import lattice_jax as lj

PLAIN = Path(__file__).parent.parent / "tests" / "data" / "plain"
RIGID = 'joints = "rigid"\n'
CELLS = {
    "Honeycomb": (PLAIN / "honeycomb.toml").read_text(),
    "Triangles": (PLAIN / "triangles.toml").read_text(),
    "Kagome": KAGOME.removeprefix(RIGID),
    "Sponge": lj.example_path("sponge").read_text().replace(RIGID.strip(), ""),
    "Octet": lj.example_path("octet").read_text(),
    "Kelvin": lj.example_path("kelvin").read_text(),
}


def compared(ideal, default):
    return duration(ideal), f"**{default / ideal:.1f}**"


def cold_and_again(bench, text, command, *options):
    """The columns of a whole process with an empty cache, and of the same once more."""
    times = []
    for joints in (RIGID, ""):
        job = "-m", "lattice_jax", command, bench.file("cell", joints + text), *options
        cache = bench.empty_cache()
        times.append([process(*job, **cache)[0] for _ in range(2)])
    cold, again = zip(*times, strict=True)
    return *compared(*cold), *compared(*again)


def warm(text):
    cells = (lj.read_cell(tomllib.loads(joints + text)) for joints in (RIGID, ""))
    return compared(*in_turns(*(partial(lj.critical_load, cell) for cell in cells)))


def main():
    warnings.simplefilter("ignore", lj.LatticeWarning)
    columns = (x for name in ("Cold", "Again", "Warm") for x in (name, "Default, over that"))
    heading("The default model", "Ideal frame", *columns)
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(Path(folder))
        for name, text in CELLS.items():
            row(name, *cold_and_again(bench, text, "stability"), *warm(text))
        design = BRACED.removeprefix(RIGID) + STRONGEST.format([0.2, 1.0], 2.4)
        row("Free design", *cold_and_again(bench, design, "design", "--starts", 2), "", "")


if __name__ == "__main__":
    main()
