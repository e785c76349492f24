"""spillover report"""

import json
import re
from html import unescape

import matplotlib
import pytest
import yaml

from spillover_assets.pipeline.freshness import Freshness
from spillover_assets.report.page import experiment as page
from spillover_assets.report.previews import previews
from spillover_assets.report.settings import settings_text
from spillover_assets.stages.chain import STAGES, load_project
from spillover_assets.stages.decision.facts import Facts
from spillover_assets.stages.decision.facts import experiment as facts_module
from spillover_assets.warehouse.connection import open_warehouse
from spillover_assets.warehouse.engine import LARGE_TABLES, as_stored
from tests.support.pipeline import day, rows, run_stages
from tests.support.report import HOSTILE


def edit(folder, name, **changes):
    path = folder / "spillover.yaml"
    settings = yaml.safe_load(path.read_text(encoding="utf-8"))
    settings["experiments"][name] |= changes
    path.write_text(yaml.safe_dump(settings, sort_keys=False), encoding="utf-8")


def facts_on(engine, project, name, last_day):
    return Facts(Freshness(engine, project, STAGES), name, last_day)


def test_the_same_small_tables_give_the_same_bytes(folder, pages, spillover):
    with open_warehouse(load_project(folder)) as engine:
        for table in LARGE_TABLES:
            engine.execute(f"DROP TABLE {as_stored(table)}")
        for table in "readouts", "segment_readouts", "containment", "unit_sizes":
            engine.execute(f"CREATE OR REPLACE TABLE {table} AS FROM {table} ORDER BY ALL DESC")
    with matplotlib.rc_context({"font.size": 30, "text.usetex": True}):
        outcome = spillover("report", HOSTILE, "-p", folder)
    assert (outcome.code, outcome.err) == (0, "")
    [path] = set((folder / "reports").iterdir()) - {folder / "reports" / "index.html"}
    assert f"The report is in {path}." in outcome.out
    assert path.read_bytes() == pages[HOSTILE].read_bytes()
    assert 'href="index.html"' in path.read_text(encoding="utf-8") and path.with_name("index.html").exists()


def test_json_and_out(folder, spillover, tmp_path):
    outcome = spillover("report", "planted", "-p", folder, "--json", "--out", tmp_path / "new" / "a.html")
    printed = json.loads(outcome.out)
    assert (printed["day"], printed["finished"], printed["arms"][0]["decision"]) == (str(day(21)), True, "ship")
    sql = "SELECT metric, effect FROM readouts WHERE experiment = 'planted' AND headline AND day = ?"
    assert {row["metric"]: row["effect"] for row in printed["readouts"]} == dict(rows(folder, sql, day(21)))
    assert "index.html" not in (tmp_path / "new" / "a.html").read_text(encoding="utf-8")


def test_refusals_write_nothing(folder, spillover):
    before = (folder / "spillover.yaml").read_bytes()
    assert '"planted"' in spillover("report", "plantd", "-p", folder).err
    assert "ends in .html" in spillover("report", "planted", "-p", folder, "--out", folder / "spillover.yaml").err
    assert (folder / "spillover.yaml").read_bytes() == before
    edit(folder, "planted", alpha=0.1)
    outcome = spillover("report", "planted", "-p", folder)
    assert (outcome.code, "out of date" in outcome.err) == (1, True)
    edit(folder, "running", buckets=7)
    assert "frozen" in spillover("report", "running", "-p", folder).err
    assert not (folder / "reports").exists()


def test_stops_before_the_days_that_late_events_made_stale(folder, spillover):
    with (folder / "logs" / "all.csv").open("a") as file:
        file.write(f"u1,u2,share,{day(18)} 12:00:00,\n")
    run_stages(folder, stages=("interactions",))
    outcome = spillover("report", "planted", "-p", folder)
    assert f"out of date after {day(17)}" in outcome.err
    assert "Incomplete: day 3 of 7" in outcome.out
    assert f"The WGSR through {day(17)}" in (folder / "reports" / "planted.html").read_text(encoding="utf-8")


def test_before_any_run(folder, spillover):
    (folder / "warehouse.duckdb").unlink()
    (folder / "results.duckdb").unlink()
    assert "No results yet" in spillover("report", "future", "-p", folder).out
    assert "have not been assigned" in (folder / "reports" / "future.html").read_text(encoding="utf-8")
    assert not (folder / "warehouse.duckdb").exists()


def test_the_settings_shown_load_as_the_same_project(original, pages, tmp_path):
    text = re.search("<pre>(.*)</pre>", pages[HOSTILE].read_text(encoding="utf-8"), re.DOTALL)[1]
    (tmp_path / "spillover.yaml").write_text(unescape(text), encoding="utf-8")
    project = load_project(original)
    pinned = project.experiments[HOSTILE].model_copy(update={"seed": HOSTILE, "snapshot": day(15)})
    assert load_project(tmp_path).model_dump() == project.model_dump() | {"experiments": {HOSTILE: pinned.model_dump()}}


def test_the_settings_leave_the_balance_to_auto(original):
    project = load_project(original)
    clustering = project.clustering.model_copy(update={"max_cluster_size": "auto"})
    with open_warehouse(project) as engine:
        facts = facts_on(engine, project.model_copy(update={"clustering": clustering}), "future", None)
        assert "balance:" not in settings_text(facts)
        assert "balance:" in settings_text(facts_on(engine, project, "future", None))


def test_the_settings_leave_out_where_it_ran(original):
    project = load_project(original)
    spark = {"master": "local", "redis": "redis://:secret@127.0.0.1", "storage": "store"}
    with open_warehouse(project) as engine:
        assert "secret" not in settings_text(
            facts_on(engine, project.model_copy(update={"spark": spark}), "future", None)
        )


def test_what_is_left_out_of_a_large_experiment_is_counted(original, monkeypatch):
    monkeypatch.setattr(facts_module, "MOST_IN_DETAIL", 1)
    monkeypatch.setattr(page, "MOST_SEGMENTS", 1)
    project = load_project(original)
    with open_warehouse(project) as engine:
        text = page.render(facts_on(engine, project, HOSTILE, day(21)))
    assert "the first 1 of 8 comparisons" in text
    assert re.search("Not shown: [123] smaller segment", text)
    assert len(re.findall(r'class="card\b', text)) == 8


@pytest.mark.filterwarnings("error")
def test_the_pictures_for_dagster_take_any_name(original):
    project = load_project(original)
    with open_warehouse(project) as engine:
        assert list(previews(facts_on(engine, project, HOSTILE, day(21)), "readouts")) == ["effects", "lift_by_day"]
        assert previews(facts_on(engine, project, "by_user", None), "assignments") == {}
