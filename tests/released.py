"""The public interface as data, and the jobs whose files `data/released` holds.

To pin a release, make a folder named after its commit, copy the last one's input files into it,
and run `python tests/released.py COMMIT` with the package at that commit.

A checkpoint recognises its lattice by its bits. So the cells of these checkpoints have given
preloads, and need no arithmetic that one machine rounds differently from another.
"""

import contextlib
import dataclasses
import inspect
import json
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import typer
from support import cli, cli_json

import lattice_jax as lj
from lattice_jax.cli.main import app

RELEASES = Path(__file__).parent / "data" / "released"
FIRST, LATEST = RELEASES / "bcc8e0f", RELEASES / "5294430"
RESULTS = """Band BandPath Bifurcation Case Continuum Curve Design DesignProblem Domain
EllipticityLoss Equilibrium Exported ForcedResponse Front Gap History Imported Lattice Macro Mode
ModeShape Moduli Outcome Patch Prestretched ResponseMaps Restraint Rod RodMatrices Scan Scatter
Section Sensitivity Slowness Source SpaceModuli Spring Stability Sweep
Yield""".split()  # noqa: SIM905


def _arguments(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def signatures():
    named = {name: getattr(lj, name) for name in lj.__all__ if name != "plot"}
    named |= {f"plot.{name}": getattr(lj.plot, name) for name in lj.plot.__all__}
    for owner in (lj.Lattice, lj.Checkpoint, type(lj.open_cell(FIRST / "cell.toml"))):
        for name, method in inspect.getmembers(owner, inspect.isfunction):
            if not name.startswith("_"):
                named[f"{owner.__name__}.{name}"] = method
    return {
        name: [] if name.endswith(("Error", "Warning")) else _arguments(value)
        for name, value in named.items()
    }


def records():
    """The fields and other attributes of each kind of result, and the module that pickles name."""
    found = {}
    for name in lj.__all__:
        getattr(lj, name)
    for module in [m for n, m in sys.modules.items() if n.startswith("lattice_jax.")]:
        for name, value in vars(module).items():
            if name in RESULTS and getattr(value, "__module__", "") == module.__name__:
                fields = getattr(value, "_fields", None)
                if not fields and not dataclasses.is_dataclass(value):
                    continue
                attributes = {*dir(value), *inspect.get_annotations(value)}
                found[name] = {
                    "tuple": fields is not None,
                    "fields": list(fields or (f.name for f in dataclasses.fields(value))),
                    "attributes": sorted(x for x in attributes if not x.startswith("_")),
                    "module": module.__name__,
                }
    return found


def flags():
    return {
        name: {option: repr(p.default) for p in command.params for option in p.opts}
        for name, command in typer.main.get_command(app).commands.items()
    }


def leaf_order():
    """Checkpoints depend on the order in which a lattice's numbers are flattened."""
    names = [f.name for f in dataclasses.fields(lj.Lattice)][1:]
    lattice = lj.Lattice(lj.honeycomb().topology, *names)
    return [leaf for _, leaf in lattice.tree_flatten_with_keys()[0]]


# The jobs that write checkpoints. Each takes the folder of a release, and returns plain numbers.


def scan(folder, journal, **options):
    lattice = lj.read_cell(folder / "grid.toml")
    return lj.scan(lattice, 6, "buckling", journal=journal, **options).values


def plane_scan(folder, journal, **options):
    return lj.scan(lj.read_cell(folder / "plane.toml"), 4, journal=journal, **options).values


def space_scan(folder, journal, **options):
    return lj.scan(lj.read_cell(folder / "space.toml"), 4, journal=journal, **options).values


def sweep(folder, journal, build=None, **options):
    cell = lj.open_cell(folder / "grid.toml")
    values = {"kappa": np.arange(70) / 256}
    return lj.sweep(build or cell.build, values, journal=journal, **options).critical


def scatter(folder, journal, **options):
    lattice = lj.read_cell(folder / "grid.toml")
    return lj.scatter(lattice, 0.05, 0, 1, 12, grid=64, journal=journal, **options).critical


def _problem(folder, name):
    return lj.design_problem(lj.open_cell(folder / f"{name}.toml"))


def design(folder, journal, goals=None, **options):
    problem = _problem(folder, "grid")
    problem = problem._replace(goals=goals or problem.goals)
    return lj.optimize(*problem, starts=2, steps=8, journal=journal, **options).parameters


def free_design(folder, journal, **options):
    problem = _problem(folder, "free")
    return lj.optimize(*problem, starts=2, steps=8, journal=journal, **options).parameters


def front(folder, journal, **options):
    problem, levels = _problem(folder, "free"), [0.01, 0.02]
    found = lj.front(*problem, "young_x", levels, starts=2, steps=8, journal=journal, **options)
    return found.objectives


def parameter_ranges(folder, job):
    """The scale on which each parameter of a design is compared."""
    bounds = _problem(folder, "grid" if job == "design" else "free").bounds
    return {name: ends[1] - ends[0] if ends else 0.0 for name, ends in bounds.items()}


CHECKPOINTS = scan, plane_scan, space_scan, sweep, scatter, design, free_design, front
COMMANDS = {
    "show": "show plane.toml",
    "homogenize": "homogenize grid.toml",
    "stability": "stability grid.toml --set angle_deg=60 --set p2=-3 --modes 3",
    "deforming": "stability imported.toml",
    "yield": "stability plane.toml",
    "sensitivity": "sensitivity grid.toml --set angle_deg=60 --set p2=-3",
    "bands": "bands grid.toml --points 8",
    "scan": "scan grid.toml --grid 6 --quantity buckling",
    "sweep": "sweep grid.toml --set p2=-3 --vary kappa=0:0.4:3",
    "design": "design free.toml --starts 2 --steps 8",
    "import": "import job.inp",
}


def run_command(folder, name, out):
    """What a command prints as JSON, and the names of the files and arrays that it writes."""
    command, file, *options = COMMANDS[name].split()
    printed = cli_json(command, folder / file, *options, "--out", out)
    files = {}
    for path in sorted(out.glob("*.*")):
        files[path.name] = []
        if path.suffix == ".npz":
            with np.load(path) as arrays:
                files[path.name] = sorted(arrays)
        elif path.suffix == ".csv":
            files[path.name] = path.read_text(encoding="utf-8").splitlines()[0].split(",")
    return {"json": printed, "files": files}


def _save(path, data):
    text = json.dumps(data, ensure_ascii=False, default=lambda array: array.tolist())
    path.write_text(text + "\n", encoding="utf-8")


def _write_cell_files(folder, scratch):
    imported = cli("import", folder / "drawing.svg", "--thickness", 0.5, "--deform").stdout
    (folder / "imported.toml").write_text(imported, encoding="utf-8")
    lj.export(lj.open_cell(folder / "imported.toml"), folder / "job.inp", 1, elements=2)
    run_command(folder, "design", scratch / "free")
    (folder / "design.toml").write_bytes((scratch / "free" / "design.toml").read_bytes())


def _write(folder, scratch):
    def interrupt(*progress):
        if len(progress) == 2 or progress[1] == 5:
            raise KeyboardInterrupt

    warnings.simplefilter("ignore", lj.LatticeWarning)
    surface = {"signatures": signatures(), "records": records(), "flags": flags()}
    _save(folder / "surface.json", surface | {"leaves": leaf_order()})
    _write_cell_files(folder, scratch)
    answers = {"young_y": lj.engineering_moduli(lj.read_cell(folder / "design.toml")).young_y}
    for job in CHECKPOINTS:
        with (
            contextlib.suppress(KeyboardInterrupt),
            lj.Checkpoint(folder / job.__name__) as journal,
        ):
            job(folder, journal, progress=interrupt)
        answers[job.__name__] = job(folder, None)
    _save(folder / "answers.json", answers)
    _save(folder / "commands.json", {x: run_command(folder, x, scratch / x) for x in COMMANDS})


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        _write(RELEASES / sys.argv[1], Path(temporary))
