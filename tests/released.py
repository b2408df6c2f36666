"""The documented interface as data, and the jobs whose files `data/released` holds.

To pin a release, make a folder named after its commit, copy the last one's input files into it,
and run `python tests/released.py COMMIT` with the package at that commit. Only the latest release
needs `surface.json` and `commands.json`.
"""

import atexit
import contextlib
import dataclasses
import inspect
import json
import re
import sys
import tempfile
import typing
import warnings
from pathlib import Path

import numpy as np
import typer
from support import cli, cli_json, quietly

import lattice_jax as lj
from lattice_jax.cli.main import app

RELEASES = Path(__file__).parent / "data" / "released"
FIRST, LATEST = RELEASES / "bcc8e0f", RELEASES / "6c9a805"
_COPIES = tempfile.TemporaryDirectory()
atexit.register(_COPIES.cleanup)


def as_released(path):
    """A cell file with the two lines that bring back the model in which it was written."""
    text = path.read_text(encoding="utf-8")
    if "young" in text:
        text = re.sub("(?m)^basis", 'joints = "rigid"\nbasis', text)
    if "deform" not in text:
        text = text.replace("[load]", "[load]\ndeform = false")
    (copy := Path(_COPIES.name) / f"{path.parent.name}-{path.name}").write_text(text, "utf-8")
    return copy


def exports():
    named = {name: getattr(lj, name) for name in lj.__all__ if name != "plot"}
    return named | {f"plot.{name}": getattr(lj.plot, name) for name in lj.plot.__all__}


def signatures():
    """The arguments of each export that documents them, with their defaults."""
    return {
        name: [
            [p.name, p.kind is p.KEYWORD_ONLY, None if p.default is p.empty else repr(p.default)]
            for p in inspect.signature(value).parameters.values()
        ]
        for name, value in exports().items()
        if "Args:" in value.__doc__
    }


def result_classes():
    """The classes with documented attributes that the exports return, at any depth."""
    found = []

    def visit(annotation):
        for inner in typing.get_args(annotation):
            visit(inner)
        is_result = inspect.isclass(annotation) and "Attributes:" in (annotation.__doc__ or "")
        if is_result and annotation not in found:
            found.append(annotation)
            for base in annotation.__mro__:
                for field in inspect.get_annotations(base).values():
                    visit(field)

    for function in filter(inspect.isfunction, exports().values()):
        visit(inspect.signature(function).return_annotation)
    return found


def documented_attributes(result):
    section = inspect.getdoc(result).partition("Attributes:\n")[2].partition("\n\n")[0]
    return re.findall(r"^    (\w+): ", section, re.MULTILINE)


def flags():
    return {
        name: {option: repr(p.default) for p in command.params for option in p.opts}
        for name, command in typer.main.get_command(app).commands.items()
    }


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


def tested_sweep(folder, journal, **options):
    cell = lj.open_cell(as_released(folder / "part.toml"))
    values = {"t_post": [0.6, 0.7, 0.8, 0.9, 1.0]}
    found = lj.sweep(cell.build, values, journal=journal, specimen=cell.specimen, **options)
    return np.stack([found.critical, found.peak, found.energy])


def _problem(folder, name):
    return lj.design_problem(lj.open_cell(as_released(folder / f"{name}.toml")))


def design(folder, journal, goals=None, **options):
    problem = _problem(folder, "grid")
    problem = dataclasses.replace(problem, goals=goals or problem.goals)
    return lj.optimize(*problem, starts=2, steps=8, journal=journal, **options).parameters


def free_design(folder, journal, **options):
    problem = _problem(folder, "free")
    return lj.optimize(*problem, starts=2, steps=8, journal=journal, **options).parameters


def part_design(folder, journal, **options):
    problem = _problem(folder, "part")
    return lj.optimize(*problem, starts=1, rounds=1, journal=journal, **options).parameters


def front(folder, journal, **options):
    problem, levels = _problem(folder, "free"), [0.01, 0.02]
    found = lj.front(*problem, "young_x", levels, starts=2, steps=8, journal=journal, **options)
    return found.objectives


def objective(folder, job, parameters):
    """What the design of a job maximizes."""
    name = {"design": "grid", "free_design": "free", "part_design": "part"}[job]
    cell = _problem(folder, name).cell_at(parameters)
    if job == "design":
        return quietly(lj.stability, cell.lattice).critical.multiplier
    if job == "free_design":
        return float(lj.engineering_moduli(cell.lattice).young_y)
    return quietly(lj.compress, cell.lattice, cell.specimen()).peak.stress


CHECKPOINTS = (
    *(scan, plane_scan, space_scan, sweep, tested_sweep, scatter),
    *(design, free_design, part_design, front),
)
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
    "compress": "compress part.toml --points 10",
    "import": "import job.inp",
}


def run_command(folder, name, out):
    """What a command prints as JSON, and the names of the files and arrays that it writes."""
    command, file, *options = COMMANDS[name].split()
    path = folder / file if command == "import" else as_released(folder / file)
    printed = cli_json(command, path, *options, "--out", out)
    files = {}
    for path in sorted(out.glob("[!.]*.*")):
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
        if job is tested_sweep and progress[0] <= progress[1] / 2:
            return  # It is interrupted among its tests.
        if len(progress) == 2 or progress[1] == 5:
            raise KeyboardInterrupt

    warnings.simplefilter("ignore", lj.LatticeWarning)
    results = [[x.__name__, documented_attributes(x)] for x in result_classes()]
    surface = {"signatures": signatures(), "results": results, "flags": flags()}
    _save(folder / "surface.json", surface)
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
