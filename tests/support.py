"""Cells and checks that several test files use."""

import json
import socket
import subprocess
import sys
import tomllib
import warnings
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pytest
from ideal import frozen_under, ideal_example, ideal_frame
from tilings import ROUNDING, TILINGS
from typer.testing import CliRunner

import lattice_jax as lj
from lattice_jax.cli.main import app
from lattice_jax.files.destination import Destination
from lattice_jax.files.examples import examples

ROOT = Path(__file__).parent.parent
INPUTS = ROOT / "tests" / "data" / "inputs"
PLAIN = ROOT / "tests" / "data" / "plain"
SHARED = ROOT.parent / "shared"
# Two nodes take the unrolled kernel, and four the general one.
LINKS = {
    2: [(0, 1, 0, 0), (1, 0, 1, 0), (1, 0, 0, 1), (0, 0, 1, 0)],
    4: [
        (0, 1, 0, 0),
        (1, 0, 1, 0),
        (2, 3, 0, 0),
        (3, 2, 1, 0),
        (0, 2, 0, 0),
        (3, 1, 0, 1),
        (1, 2, 0, 0),
    ],
}
PLACES = {2: [(0, 0), (0.45, 0.5)], 4: [(0, 0), (0.5, 0), (0.1, 0.5), (0.6, 0.5)]}


def reference(name):
    return json.loads((ROOT / "tests" / "data" / f"{name}.json").read_text())


def quietly(function, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lj.LatticeWarning)
        return function(*arguments, **options)


def reference_cases(name, keep=lambda entry: True, slow=lambda entry: False, public=True):
    """Run a test for each entry of a file of reference values.

    An entry for a public net runs on our own tiling of that name, if there is one. Where the nets'
    folder is present it also runs on the net itself, unless `public` is false.
    """
    entries = []
    for entry in filter(keep, reference(name)):
        file = Path(entry["file"])
        is_net = file.parent.name == "nets"
        if is_net and file.stem in TILINGS:
            entries.append(entry | {"file": f"tilings/{file.stem}", "rounding": ROUNDING})
        if not is_net or (public and (SHARED / "nets").is_dir()):
            entries.append(entry)
    cases = [pytest.param(x, id=x["file"], marks=[pytest.mark.slow] * slow(x)) for x in entries]
    return pytest.mark.parametrize("entry", cases)


def tolerance(entry, stated):
    """A tiling differs from the net of its reference values by the net's rounded coordinates."""
    return max(stated, entry.get("rounding", 0.0))


def reference_path(entry):
    folder, name = entry["file"].split("/")
    if folder == "tilings":
        return TILINGS[name]
    if folder == "nets":
        return SHARED / folder / name
    is_packaged = name.removesuffix(".toml") in examples()
    return ideal_example(name) if is_packaged else ROOT / "tests" / "data" / "cells" / name


def frozen_file(path):
    cell = lj.open_cell(path)
    return cell.frozen() if cell.entry.load else cell


def reference_file(entry):
    cell = frozen_file(reference_path(entry)).at(entry.get("set", {}))
    return cell.deforming() if entry.get("deform") else cell


def reference_cell(entry):
    return quietly(reference_file(entry).build, {})


def random_cell(seed, nodes=2):
    """An oblique cell with unequal rods, rotary inertia and a spring, under a random
    compression."""
    random = np.random.default_rng(seed)
    basis = np.array([[1, 0], [0, 1]]) + random.uniform(-0.2, 0.2, (2, 2))
    places = (np.array(PLACES[nodes]) + random.uniform(-0.06, 0.06, (nodes, 2))) @ basis
    rods = [
        lj.Rod(
            f"n{a}",
            f"n{b}",
            lj.rectangle(
                random.uniform(0.5, 2), random.uniform(0.02, 0.08), density=random.uniform(0.5, 2)
            ),
            cell,
        )
        for a, b, *cell in LINKS[nodes]
    ]
    springs = [lj.Spring("n0", "n1", random.uniform(0, 2e-3), (-1, -1))]
    lattice = quietly(
        ideal_frame, basis, {f"n{n}": place for n, place in enumerate(places)}, rods, springs
    )
    shear = random.uniform(-0.3, 0.3)
    stress = -1e-4 * np.array([[random.uniform(-0.2, 1), shear], [shear, random.uniform(0.3, 1)]])
    return quietly(frozen_under, lattice, stress)


def assert_taylor(function, gradient, point, seed=0, step=1e-3):
    """The remainder after the gradient's term must fall as the square of the step."""
    random = np.random.default_rng(seed)
    direction = jax.tree.map(lambda x: np.asarray(x) * random.uniform(-1, 1, np.shape(x)), point)
    slope = sum(
        np.sum(g * d)
        for g, d in zip(jax.tree.leaves(gradient), jax.tree.leaves(direction), strict=True)
    )
    value = float(function(point))
    remainders = [
        abs(
            function(jax.tree.map(lambda x, d, h=h: x + h * d, point, direction))
            - value
            - h * slope
        )
        for h in (step, step / 4, step / 16)
    ]
    orders = np.log(np.divide(remainders[:-1], remainders[1:])) / np.log(4)
    assert orders.min() > 1.8, (orders, remainders)


def cli(*arguments):
    """The command line in this process, which shares its compiled code.

    Every use also checks that each file was claimed before the work, and that no figure has failed.
    """

    def spy(name):
        usual = getattr(Destination, name)
        return mock.patch.object(Destination, name, autospec=True, side_effect=usual)

    with spy("claim") as claim, spy("write") as write:
        result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    claimed = {name for call in claim.call_args_list for name in call.args[1:]}
    names = {name for call in write.call_args_list for name in call.args[1]}
    assert {name for name in names if not name.startswith("result.")} <= claimed
    assert "could not be made" not in result.stderr
    return result


def cli_json(*arguments, code=0):
    result = cli(*arguments, "--json")
    assert result.exit_code == code, result.stderr
    return json.loads(result.stdout, parse_constant=lambda name: pytest.fail(f"{name} in JSON"))


def process(*arguments, **options):
    # A shell starts background jobs with SIGINT ignored, which a child would inherit.
    start = (
        "import runpy, signal; signal.signal(signal.SIGINT, signal.default_int_handler); "
        "runpy.run_module('lattice_jax')"
    )
    command = [sys.executable, "-c", start, *map(str, arguments)]
    return subprocess.Popen(
        command,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        **options,
    )


def finished(child, code=0):
    output, errors = child.communicate(timeout=400)
    assert child.returncode == code, errors
    return output, errors


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


def specimen_file(name):
    return ROOT / "tests" / "data" / "specimens" / f"{name}.toml"


def compressed(lattice, points=10, **specimen):
    """The test of a specimen, which must reach its last strain."""
    found = quietly(lj.compress, lattice, lj.Specimen(**specimen), points)
    assert found.stopped is None
    return found


def storeys(post, floor, slope=0.0, springs=(), **options):
    """A grid of upright posts of length 10, and of floors that rise by `slope`."""
    rods = [lj.Rod("A", "A", post, (0, 1)), lj.Rod("A", "A", floor, (1, 0))]
    basis = [[10, 10 * slope], [0, 10]]
    return quietly(ideal_frame, basis, {"A": (0, 0)}, rods, springs, **options)


def polymer(thickness, **more):
    return lj.rectangle(2300.0, thickness, depth=10.0, poisson=0.35, **more)


def portal(specimen=(), **more):
    """The example `crushed`, cut so small that a test takes a fraction of a second."""
    table = tomllib.loads(ideal_example("crushed").read_text(encoding="utf-8"))
    table["specimen"] |= {"size": [10, 20], "strain": 0.02} | dict(specimen)
    return lj.open_cell(table | more)


def written(cell, folder):
    (path := folder / "cell.toml").write_text(cell.to_toml(), encoding="utf-8")
    return path
