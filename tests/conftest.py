import os
from dataclasses import dataclass
from pathlib import Path

import pytest
from hypothesis import settings

from spillover_assets.cli.main import main

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def datasets():
    """The folder of public research data, which is not part of the project."""
    folder = os.environ.get("SPILLOVER_DATASETS")
    if not folder:
        pytest.skip("SPILLOVER_DATASETS is not set")
    return Path(folder).resolve()


@dataclass
class Outcome:
    code: int
    out: str
    err: str


@pytest.fixture
def spillover(capsys):
    """Runs a command in this process: spillover("run", "-p", folder)."""

    def run(*arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return Outcome(stop.value.code, *capsys.readouterr())

    return run
