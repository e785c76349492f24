import gc
import os
import shutil
from dataclasses import dataclass
from pathlib import Path

import pytest
from hypothesis import settings

from spillover_assets.cli.main import main
from tests.support.pipeline import run_stages, small_project

os.environ["DAGSTER_DISABLE_TELEMETRY"] = "1"
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")


def pytest_collection_finish():
    """Otherwise a tenth of the time goes on searching the imported libraries for garbage."""
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Keeps each file's tests on one worker, and all those of the report, so that their fixtures are made once."""
    for item in items:
        shared = item.path.parent if item.path.parent.name == "report" else item.path
        item.add_marker(pytest.mark.xdist_group(f"{shared.parent.name}/{shared.stem}"))


def pytest_make_parametrize_id(val):
    """Workers must agree on the tests' names, and packed files hold the time at which they were made."""
    return "bytes" if isinstance(val, bytes) else None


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


@pytest.fixture
def no_dagster(monkeypatch):
    """Has `spillover run`, `plan` and `Project.run` call the loop directly, for a test of what they print or store."""

    def launch(loop, _instance, on_done):
        (loop.project.folder / "dagster_home").mkdir(exist_ok=True)
        return loop.run(on_done=on_done)

    monkeypatch.setattr("spillover_assets.assets.launch.launch", launch)


@pytest.fixture(scope="session")
def finished_original(tmp_path_factory):
    """The small project, run to its end. Do not change it."""
    folder = small_project(tmp_path_factory.mktemp("finished"))
    run_stages(folder)
    return folder


@pytest.fixture
def finished(finished_original, tmp_path):
    """A copy to change."""
    return shutil.copytree(finished_original, tmp_path / "project")


@pytest.fixture(scope="module")
def browser():
    """Headless Chromium, through Playwright."""
    from playwright.sync_api import sync_playwright

    names = os.environ.get("SPILLOVER_BROWSER", "chromium"), "chromium-browser", "google-chrome"
    path = next(filter(None, map(shutil.which, names)), None)
    if not path:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium is neither on PATH nor in SPILLOVER_BROWSER")
    with sync_playwright() as playwright:
        flags = ["--disable-background-networking", "--disable-component-update", "--disable-quic", "--disable-sync"]
        yield playwright.chromium.launch(executable_path=path, args=flags)
