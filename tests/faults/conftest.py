import pytest

from tests.support.pipeline import run_stages, short_project


@pytest.fixture(scope="session")
def finished_original(tmp_path_factory):
    """Here `finished` is the short project."""
    folder = short_project(tmp_path_factory.mktemp("finished"))
    run_stages(folder)
    return folder


@pytest.fixture
def fresh(tmp_path):
    """The same, never run."""
    return short_project(tmp_path / "fresh")
