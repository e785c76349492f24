"""The stage, check and metric type of docs/reference/architecture.md, added to a copy of the package."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from spillover_assets.warehouse.migrations import latest_version
from tests.support.pipeline import day, experiment, frame, rows, small_log, write_settings

ROOT = Path(__file__).parents[2]
METRICS = {
    "long_watches": {"type": "count_over", "behavior": "watch", "over": 30},
    "never": {"type": "count_over", "behavior": "watch", "over": 10**6},
}


@pytest.mark.slow
def test_each_example_works_on_an_existing_project_with_no_other_file_changed(finished, tmp_path):
    package = shutil.copytree(ROOT / "spillover_assets", tmp_path / "copy" / "spillover_assets")
    page = (ROOT / "docs" / "reference/architecture.md").read_text(encoding="utf-8")
    files = re.findall(
        r"(?:is|migration,) `([\w/]+\.(?:py|sql))`[^\n]*(?:\n[^\n]+)?\n\n```\w+\n(.*?)```", page, re.DOTALL
    )
    assert len(files) == 4
    for name, text in files:
        path = package / name.replace("NNNN", f"{latest_version() + 1:04}")
        path.parent.mkdir(exist_ok=True)
        path.write_text(text, encoding="utf-8")
    write_settings(finished, metrics=METRICS, experiments={"trial": experiment(guardrails="long_watches")})

    command = [sys.executable, "-m", "spillover_assets", "run", "-p", finished]
    environment = os.environ | {"PYTHONPATH": str(package.parent)}
    run = subprocess.run(command, cwd=package.parent, env=environment, capture_output=True, text=True)
    assert run.returncode == 0 and "Warning: trial: Zero for everyone: never." in run.stderr, run.stderr

    log = small_log()
    events = log[log.day.between(day(15), day(21))].merge(
        frame(finished, "FROM assignments"), left_on="source", right_on="user_id"
    )
    reached = rows(finished, "SELECT arm, people FROM reach WHERE day = ?", day(21), file="results.duckdb")
    assert dict(reached) == events.groupby("arm").target.nunique().to_dict()
    total = "SELECT sum(numerator) FROM bucket_metrics WHERE day = ? AND metric = 'long_watches'"
    assert rows(finished, total, day(21)) == [((events.value > 30).sum(),)]
    report = (finished / "reports" / "trial.html").read_text(encoding="utf-8")
    assert "A metric is zero for everyone" in report and "watch events with a value over 30" in report
