import shutil

import dagster as dg
import pandas as pd
import pytest

from spillover_assets import open_project
from tests.dagster.shown import SETTINGS
from tests.support.pipeline import small_log, small_project


@pytest.fixture(scope="session")
def run_in_dagster(tmp_path_factory):
    """A project that `spillover run` took to its end. Do not change it."""
    folder = small_project(tmp_path_factory.mktemp("in_dagster"), small_log(days=7), **SETTINGS)
    pd.DataFrame({"user_id": ["u1", "u2"], "phone": ["ios", "web"]}).to_csv(folder / "users.csv", index=False)
    open_project(folder).run()
    return folder


@pytest.fixture
def project(run_in_dagster, tmp_path):
    """A copy to change, with its history."""
    return open_project(shutil.copytree(run_in_dagster, tmp_path / "project"))


@pytest.fixture
def instance(project):
    with dg.DagsterInstance.from_config(str(project.folder / "dagster_home")) as instance:
        yield instance
