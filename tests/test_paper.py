"""The scripts that reproduce the paper, in their quick mode; each checks its own numbers."""

import importlib

import pytest
from run_all import SCRIPTS


@pytest.mark.parametrize("name", SCRIPTS)
@pytest.mark.slow
def test_script(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    importlib.import_module(name).main(quick=True)
    assert name == "table_1" or list(tmp_path.glob("out/paper/*.png"))
