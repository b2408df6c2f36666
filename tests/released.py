"""The public surface as data, and the jobs whose files `data/format1` holds.

Run with the package at a released commit, this writes that folder. A checkpoint knows its lattice
by its bits, so those here are of a preset, which takes no arithmetic that machines round apart.
"""

import dataclasses
import inspect
import json
import shutil
import sys
import warnings
from pathlib import Path

import numpy as np
import typer

import lattice_jax as lj
from lattice_jax.cli.main import app

FOLDER = Path(__file__).parent / "data" / "format1"


def _arguments(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def signatures():
    named = {name: getattr(lj, name) for name in lj.__all__ if name != "plot"}
    named |= {f"plot.{name}": getattr(lj.plot, name) for name in lj.plot.__all__}
    for owner in (lj.Lattice, lj.Checkpoint, type(lj.open_cell(FOLDER / "cell.toml"))):
        for name, method in inspect.getmembers(owner, inspect.isfunction):
            if not name.startswith("_"):
                named[f"{owner.__name__}.{name}"] = method
    return {
        name: [] if name.endswith(("Error", "Warning")) else _arguments(value)
        for name, value in named.items()
    }


def records():
    """The fields of every named tuple and dataclass of the package, by name."""
    found = {}
    for name in lj.__all__:
        getattr(lj, name)
    for module in [m for n, m in sys.modules.items() if n.startswith("lattice_jax.")]:
        for name, value in vars(module).items():
            if name in RESULTS and getattr(value, "__module__", "") == module.__name__:
                fields = getattr(value, "_fields", None)
                if not fields and not dataclasses.is_dataclass(value):
                    continue
                found[name] = {
                    "tuple": fields is not None,
                    "fields": list(fields or (f.name for f in dataclasses.fields(value))),
                }
    return found


RESULTS = """Band BandPath Bifurcation Continuum Design DesignProblem Domain EllipticityLoss
ForcedResponse Gap History Lattice Macro Mode ModeShape Moduli Outcome Patch Prestretched
ResponseMaps Rod RodMatrices Scan Section Sensitivity Slowness Source Spring Stability
Sweep""".split()  # noqa: SIM905


def flags():
    return {
        name: {option: repr(p.default) for p in command.params for option in p.opts}
        for name, command in typer.main.get_command(app).commands.items()
    }


def scan(journal, **options):
    lattice = lj.read_cell(FOLDER / "grid.toml")
    return lj.scan(lattice, 6, "buckling", journal=journal, **options).values


def sweep(journal, build=None, **options):
    cell = lj.open_cell(FOLDER / "grid.toml")
    values = {"kappa": np.arange(70) / 256}
    return lj.sweep(build or cell.build, values, journal=journal, **options).critical


def design(journal, goals=None, **options):
    problem = lj.design_problem(lj.open_cell(FOLDER / "grid.toml"))
    problem = problem._replace(goals=goals or problem.goals)
    return lj.optimize(*problem, starts=2, steps=8, journal=journal, **options)


def _write():
    warnings.simplefilter("ignore", lj.LatticeWarning)
    shutil.copy(lj.example_path("strongest"), FOLDER / "cell.toml")
    surface = {"signatures": signatures(), "records": records(), "flags": flags()}
    (FOLDER / "surface.json").write_text(json.dumps(surface, ensure_ascii=False) + "\n")

    def interrupt(*progress):
        if len(progress) == 2 or progress[1] == 5:
            raise KeyboardInterrupt

    for job in (sweep, design):
        try:
            with lj.Checkpoint(FOLDER / job.__name__) as journal:
                job(journal, progress=interrupt)
        except KeyboardInterrupt:
            pass
    with lj.Checkpoint(FOLDER / "scan") as journal:
        scan(journal)
    whole = design(None)
    strongest = lj.optimize(*lj.design_problem(cell := lj.open_cell(FOLDER / "cell.toml")))
    cell = cell.at(strongest.parameters)
    (FOLDER / "design.toml").write_text(cell.to_toml())
    answers = {
        "scan": scan(None).tolist(),
        "sweep": sweep(None).tolist(),
        "design": whole.parameters,
        "critical": strongest.verified.critical.multiplier,
    }
    (FOLDER / "answers.json").write_text(json.dumps(answers) + "\n")


if __name__ == "__main__":
    _write()
