"""Imports point down the layers, and the searches for instability serve every model."""

import ast
import re

from support import ROOT

LAYERS = [
    "errors",
    "runtime",
    "solvers",
    "model",
    "materials",
    "elements",
    "assembly",
    "paths",
    "continuum",
    "waves",
    "buckling",
    "response",
    "parts",
    "batch",
    "design",
    "files",
    "drawings",
    "exports",
    "plot",
    "page",
    "cli",
]


def test_imports_point_down():
    for path in (package := ROOT / "src" / "lattice_jax").glob("*/**/*.py"):
        layer = path.relative_to(package).parts[0]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("lattice_jax."):
                assert LAYERS.index(node.module.split(".")[1]) <= LAYERS.index(layer), (
                    path,
                    node.module,
                )


def test_the_searches_do_not_ask_which_model_they_have():
    """Only the report and its warnings differ by model, and the curve is for one model alone."""
    for path in (ROOT / "src" / "lattice_jax" / "buckling").glob("*.py"):
        if path.stem not in ("report", "validity", "curve"):
            text = path.read_text(encoding="utf-8")
            assert not re.search(r"isinstance|\.deforms|(Frozen|Deform\w+)(Path|State)", text), path


def test_the_engine_never_asks_whether_it_is_traced():
    """Arguments are checked and converted once, by the public functions that are named here."""
    public = {"elements/single_rod.py", "parts/compress.py", "parts/specimen.py"}
    package = ROOT / "src" / "lattice_jax"
    for layer in ("materials", "elements", "assembly", "parts"):
        for path in (package / layer).rglob("*.py"):
            if path.relative_to(package).as_posix() not in public:
                text = path.read_text(encoding="utf-8")
                assert not re.search(r"is_concrete|is_untraced|real_scalar|real_array", text), path
