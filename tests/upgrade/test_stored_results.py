"""What earlier releases really stored of a finished experiment, as this one shows and keeps it."""

import json
import re
import shutil
from collections import Counter

import duckdb
import pandas as pd
import pytest

from spillover_assets import open_project
from tests.support.pipeline import day, frame, rows, run_stages, tables, write_settings
from tests.support.releases import checked_out, spillover
from tests.support.secrets import SECRET, holders, project_with_queries, settings_with_queries

pytestmark = pytest.mark.slow

RELEASES = {"6ba9d52": 1, "a0bb9be": 3, "b5e076d": 6}
"""Each with its format. The first ended on the fixed test, and the second had no effect at full rollout."""
QUARTERS = {"control": 0.25, "treatment": 0.25}
METRICS = {
    "shares": {"type": "count", "behavior": "share"},
    "watching": {"type": "sum", "behavior": "watch", "direction": "down"},
    "messages": {"type": "count", "behavior": "message"},
}
SETTINGS = {"metrics": METRICS} | settings_with_queries(
    arms=QUARTERS, user_arms=QUARTERS, alpha=0.1, primary="shares", guardrails="watching"
)
# Treated users share twice as much. Four of each eight groups of friends are randomised whole.
EDITS = {
    "arms": """
        CREATE OR REPLACE TABLE arms AS
        SELECT user_id, n // 12 AS cluster_id, if(n // 24 % 2 = 0, 'cluster', 'user') AS design,
            if(if(design = 'cluster', n // 12, n) % 2 = 0, 'control', 'treatment') AS arm
        FROM (SELECT user_id, user_id[2:]::INTEGER AS n FROM arms)
    """,
    "events": f"""
        INSERT INTO events SELECT events.* FROM events, range(4)
        WHERE behavior = 'share' AND time >= '{day(4)}' AND source[2:]::INTEGER // 12 % 2 = 1
    """,
}
RESULTS = ("assignments", "covariates", "segment_metrics", "readouts", "segment_readouts", "verdicts", "interference")


def edit(folder, table, sql):
    with duckdb.connect(folder / f"{table}.duckdb") as connection:
        connection.execute(sql)


@pytest.fixture(scope="module", params=RELEASES)
def left(request, tmp_path_factory):
    """The format, the finished project, and the decisions and the page of its report."""
    release = checked_out(request.param, tmp_path_factory)
    folder = project_with_queries(tmp_path_factory.mktemp("left"))
    for table, sql in EDITS.items():
        edit(folder, table, sql)
    write_settings(folder, **SETTINGS)
    spillover(release, folder, "run")
    assert rows(folder, "SELECT max(version) FROM bookkeeping.format") == [(RELEASES[request.param],)]
    decisions = [arm["decision"] for arm in json.loads(spillover(release, folder, "report", "trial", "--json"))["arms"]]
    return RELEASES[request.param], folder, decisions, page(folder)


def page(folder):
    return (folder / "reports" / "trial.html").read_text(encoding="utf-8")


def figures(html):
    """The lifts, verdicts and p-values of every metric. The test that a planned end rests on has had two names."""
    table = html.partition('id="effects"')[2].partition("</section>")[0].replace("planned_end_", "")
    return Counter(re.findall(r'data-column="(relative_\w+|verdict|corrected_p_value)"[^>]*>([^<]+)', table))


def assert_kept(folder, before, names):
    after = tables(folder)
    for name in names:
        assert [row[: len(before[name][0])] for row in after[name]] == before[name], name


def test_a_final_result_shows_the_same_figures_and_decision_and_no_secret(left, tmp_path):
    _, original, decisions, html = left
    folder = shutil.copytree(original, tmp_path / "project")
    write_settings(folder, **SETTINGS, start=day(5))
    run_stages(folder)
    project = open_project(folder)
    assert [each.state for each in project.experiments()] == ["final"]
    assert [arm.decision for arm in project.report("trial").arms] == decisions
    assert figures(html).total() >= 8 and figures(html) == figures(page(folder))
    assert rows(folder, "SELECT DISTINCT alpha FROM verdicts") == [(0.1,)]
    assert_kept(folder, tables(original), RESULTS)
    assert SECRET in html and holders(folder) == []


def test_the_stored_segments_are_frozen_though_the_users_file_changes_before_the_first_run(left, tmp_path):
    version, original, *_ = left
    folder = shutil.copytree(original, tmp_path / "project")
    edit(folder, "people", "UPDATE people SET plan = if(user_id < 'u15', 'pro', 'free')")
    made = {partition.stage for partition in run_stages(folder)}
    assert "users" in made and not made & {"covariates", "bucket_metrics"}
    assert_kept(folder, tables(original), RESULTS[:3])
    for table in RESULTS[3:] if version > 2 else ():  # they are made again, and sums are now taken in another order
        before, after = (frame(each, f"FROM {table} ORDER BY ALL") for each in (original, folder))
        pd.testing.assert_frame_equal(after[before.columns], before, rtol=1e-9)
    write_settings(folder, **SETTINGS | {"metrics": METRICS | {"more": METRICS["shares"]}})
    run_stages(folder)
    sums = "SELECT * EXCLUDE metric FROM segment_metrics WHERE metric = ? ORDER BY ALL"
    assert rows(folder, sums, "more") == rows(original, sums, "shares") != []
    assert holders(folder) == []
