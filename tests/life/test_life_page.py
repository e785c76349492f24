"""docs/start/life.md, followed to the letter."""

import pytest

from spillover_assets import open_project
from tests.support.pages import follow


@pytest.mark.usefixtures("no_dagster")
@pytest.mark.slow
def test_the_page_takes_an_experiment_from_its_plan_to_the_archive(tmp_path, monkeypatch, spillover):
    monkeypatch.chdir(tmp_path)
    assert len(list(follow("start/life.md", tmp_path / "life", spillover))) > 10
    project = open_project(tmp_path / "life")
    assert project.table("assignments").entry.nunique() == 2
    last = project.table("decisions").sort_values("recorded_at").iloc[-1]
    assert (last.decision, last.finished) == ("ship", True)
    assert "share_panel.end was not set and is now 2026-03-28" in last.reason
