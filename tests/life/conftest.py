import shutil

import pytest

from tests.support.pipeline import small_project
from tests.support.stored import BARE, LOG, load


@pytest.fixture(scope="session")
def six_days(tmp_path_factory):
    load(folder := small_project(tmp_path_factory.mktemp("loaded"), LOG, **BARE))
    return folder


@pytest.fixture
def loaded(six_days, tmp_path):
    return shutil.copytree(six_days, tmp_path / "project")
