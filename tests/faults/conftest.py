import pytest

from tests.support.pipeline import small_project


@pytest.fixture
def fresh(tmp_path):
    """The small project, never run."""
    return small_project(tmp_path / "fresh")
