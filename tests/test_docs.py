"""Every snippet of the manual runs, in the order of its page."""

import re
import shlex
import warnings
from pathlib import Path

import pytest
from support import ROOT, cli

import lattice_jax as lj

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def shell(line):
    """Runs `lattice-jax ... [> FILE]`. Set-up commands are run by CI itself."""
    program, *words = shlex.split(line, comments=True)
    if program != "lattice-jax":
        assert program in ("make", "pip", "python", ".")
        return
    arguments = words[: words.index(">")] if ">" in words else words
    result = cli(*arguments)
    assert result.exit_code == 0, (line, result.stderr)
    if ">" in words:
        Path(words[-1]).write_text(result.stdout, encoding="utf-8")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_snippets_run_and_links_resolve(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    warnings.simplefilter("ignore", lj.LatticeWarning)
    text, names = page.read_text(encoding="utf-8"), {}
    for language, code in re.findall(r"^```(\w+)\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        assert language in ("python", "toml", "sh", "text", "slurm")
        if language == "python":
            exec(code, names)
        elif language == "toml":
            Path(code.split()[1]).write_text(code, encoding="utf-8")
        elif language == "sh":
            for line in code.splitlines():
                shell(line)
    for target in re.findall(r"\]\(([^)#]+)", re.sub(r"```.*?```", "", text, flags=re.DOTALL)):
        assert (page.parent / target).exists(), target
