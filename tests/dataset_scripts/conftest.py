import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

SCRIPTS = Path(__file__).parents[2] / "datasets"


@pytest.fixture
def script(monkeypatch):
    """Run a script with arguments."""

    def run(name, *arguments):
        monkeypatch.syspath_prepend(SCRIPTS)
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(SCRIPTS / name), run_name="__main__")

    return run


@pytest.fixture
def definitions(monkeypatch):
    """Load what a script defines, without running it."""
    monkeypatch.syspath_prepend(SCRIPTS)
    return lambda name: SimpleNamespace(**runpy.run_path(str(SCRIPTS / name)))
