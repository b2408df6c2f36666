"""Every snippet of the manual runs, in the order of its page, and so does every docstring's.

A comment after a `print` or a command is what it must print. A picture `figures/PAGE/FILE` must be
a file that the page's snippets write, and `make figures` stores it again.
"""

import doctest
import inspect
import os
import re
import shlex
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot
from support import ROOT, cli

import lattice_jax as lj

README, MANUAL = ROOT / "README.md", sorted((ROOT / "docs").glob("*.md"))


def shell(line):
    """Runs `lattice-jax ... [> FILE]`. Set-up commands are run by CI itself."""
    program, *words = shlex.split(line, comments=True)
    if program == "cat":
        with open(words[-1], "a", encoding="utf-8") as file:
            file.write(Path(words[0]).read_text(encoding="utf-8"))
        return
    if program != "lattice-jax":
        assert program in ("make", "pip", "python", ".")
        return
    arguments = words[: words.index(">")] if ">" in words else words
    result = cli(*arguments)
    assert result.exit_code == 0, (line, result.stderr)
    assert line.partition("  # ")[2] in result.stdout, line
    if ">" in words:
        Path(words[-1]).write_text(result.stdout, encoding="utf-8")


def check_picture(written, stored):
    assert written.exists(), f"no snippet writes {written}"
    if os.environ.get("UPDATE_FIGURES"):
        stored.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(written, stored)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [pytest.param(README, marks=pytest.mark.newest), *MANUAL], ids=lambda page: page.name
)
def test_snippets_run_and_links_resolve(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    warnings.simplefilter("ignore", lj.LatticeWarning)
    text, names = page.read_text(encoding="utf-8"), {}
    for language, code in re.findall(r"^```(\w+)\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        assert language in ("python", "toml", "svg", "sh", "text", "slurm")
        if language == "python":
            exec(code, names)
            promised = re.findall(r"^print\(.*?(?:  # (.*))?$", code, re.MULTILINE)
            assert capsys.readouterr().out.splitlines() == promised
        elif language in ("toml", "svg"):
            Path(code.split()[1]).write_text(code, encoding="utf-8")
        elif language == "sh":
            for line in code.splitlines():
                shell(line)
    for target in re.findall(r"\]\(([^)#]+)", re.sub(r"```.*?```", "", text, flags=re.DOTALL)):
        if written := target.partition(f"figures/{page.stem}/")[2]:
            check_picture(Path(written), page.parent / target)
        assert (page.parent / target).exists(), target


FUNCTIONS = {
    f"{module.__name__}.{name}": value
    for module in (lj, lj.plot)
    for name in module.__all__
    if inspect.isfunction(value := getattr(module, name))
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_function_has_an_example_that_holds(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    warnings.simplefilter("ignore", lj.LatticeWarning)
    pyplot.switch_backend("agg")
    names = {"lj": lj, "np": np}
    test = doctest.DocTestParser().get_doctest(FUNCTIONS[name].__doc__, names, name, None, 0)
    assert any(example.want for example in test.examples)
    assert doctest.DocTestRunner().run(test).failed == 0
    pyplot.close("all")


@pytest.mark.parametrize("name", [*FUNCTIONS, "Checkpoint", "Rod", "Section", "Spring"])
def test_every_parameter_is_documented(name):
    value = FUNCTIONS.get(name) or getattr(lj, name)
    section = inspect.getdoc(value).partition("Args:\n")[2].partition("\n\n")[0]
    documented = re.findall(r"^    \**(\w+): \S", section, re.MULTILINE)
    assert documented == list(inspect.signature(value).parameters)


def test_every_source_that_the_code_cites_is_in_the_references():
    listed = (ROOT / "docs" / "references.md").read_text(encoding="utf-8").split("\n- ")
    cited = set()
    for path in (ROOT / "src").rglob("*.py"):
        text = " ".join(path.read_text(encoding="utf-8").replace("#", " ").split())
        cited.update(re.findall(r"([A-Z]\w+)(?: et al\.)? \(?((?:18|19|20)\d\d)\)", text))
    assert ("Williams", "1971") in cited
    for author, year in cited:
        assert any(author in entry and f"({year})" in entry for entry in listed), (author, year)
