"""The small project's experiment runs from day 15 to day 21, and its pre-period begins on day 8."""

import json

import dagster as dg
import pytest

from spillover_assets import open_project
from spillover_assets.errors import SpilloverError
from spillover_assets.stages.results.readouts import readouts
from tests.support.pipeline import (
    day,
    experiment,
    frame,
    log_path,
    rows,
    run_stages,
    small_log,
    small_project,
    tables,
    write_days,
    write_settings,
)
from tests.support.quick import one_file_project

RESULTS = ("readouts", "verdicts", "bucket_metrics", "containment", "assignments", "covariates")
SHARES = {"shares": {"type": "count", "behavior": "share"}}


def results(folder):
    published = tables(folder, "results.duckdb")
    return {name: published[name] for name in RESULTS}


def decisions(folder):
    return open_project(folder).table("decisions").sort_values("recorded_at")


def expire(folder, through):
    for number in range(1, through + 1):
        log_path(folder, number).unlink(missing_ok=True)


def test_a_metric_added_after_the_files_expired_is_measured_on_all_the_events(finished):
    before = results(finished)
    expire(finished, 21)
    assert run_stages(finished) == []
    assert results(finished) == before
    write_settings(finished, metrics=SHARES | {"messages": {"type": "count", "behavior": "message"}})
    run_stages(finished)
    log, users = small_log(), frame(finished, "FROM assignments").user_id
    sent = log[(log.behavior == "message") & log.day.between(day(15), day(21)) & log.source.isin(users)]
    sql = "SELECT sum(numerator) FROM bucket_metrics WHERE metric = 'messages' AND day = ?"
    assert rows(finished, sql, day(21)) == [(len(sent),)]
    assert len(decisions(finished)) == 1


@pytest.mark.slow
@pytest.mark.parametrize("start", [10, 18])
def test_moving_start_forward_makes_a_result_final_and_moving_it_back_undoes_that(finished, start, monkeypatch):
    before, verdict = results(finished), open_project(finished).report("trial")
    with monkeypatch.context() as upgraded:
        upgraded.setattr(readouts, "version", readouts.version + 1)
        write_settings(finished, start=day(start), metrics={"views": {"type": "count", "behavior": "watch"}})
        run_stages(finished)
    project = open_project(finished)
    assert results(finished) == before
    assert project.table("final_results").experiment.tolist() == ["trial"]
    assert {each.state for each in project.status().states if each.experiment and each.stage != "report"} == {"final"}
    report = project.report("trial")
    assert (report.readouts, report.failed_checks) == (verdict.readouts, verdict.failed_checks)
    assert "never recomputed" in report.text
    assert "never recomputed" in report.path.read_text()
    write_settings(finished)
    run_stages(finished)
    assert results(finished) == before
    assert project.table("final_results").empty
    assert len(decisions(finished)) == 1


@pytest.mark.slow
def test_forget_gives_the_disk_space_back(tmp_path, spillover):
    """The file grows and shrinks by blocks of 256 KB, so the forgotten events must fill many of those."""
    one_file_project(tmp_path, small_log(events_a_day=30_000), experiments={})
    run_stages(tmp_path, stages=["interactions"])
    size = (tmp_path / "warehouse.duckdb").stat().st_size
    spillover("forget", "-p", tmp_path, "--before", day(21))
    assert size - (tmp_path / "warehouse.duckdb").stat().st_size > 2**21


@pytest.mark.slow
def test_forget_says_what_it_deletes_and_results_stay_whatever_happens_next(finished, spillover):
    before, log = results(finished), small_log()
    asked = "forget", "-p", finished, "--before", day(16)
    said = spillover(*asked, "--dry-run").out
    assert f"{(log.day < day(16)).sum():,} events of 2026-03-01 to 2026-03-15" in said
    assert "snapshots of 2026-03-08, 2026-03-15." in said
    assert rows(finished, "SELECT count(*) FROM interactions") == [(len(log),)]
    assert "Deleted" in spillover(*asked).out
    assert "never recomputed" in (finished / "reports" / "trial.html").read_text()
    assert rows(finished, "SELECT DISTINCT snapshot FROM graph_edges") == [(day(22),)]
    write_days(finished, small_log(days=30, seed=1))
    later = {"trial": experiment(end=day(25)), "next": experiment(start=day(29), end=day(30))}
    write_settings(finished, end=day(30), experiments=later)
    run_stages(finished)
    assert rows(finished, "SELECT min(day) FROM interactions") == [(day(16),)]
    assert {name: [row for row in some if row[0] == "trial"] for name, some in results(finished).items()} == before
    listed = json.loads(spillover("experiments", "-p", finished, "--json").out)["experiments"]
    assert [(each["experiment"], each["state"], each["days"]) for each in listed] == [
        ("next", "finished", 2),
        ("trial", "final", 7),
    ]
    project = open_project(finished)
    for refused in lambda: project.run(replace_assignment="trial"), lambda: project.aa("trial", runs=10):
        with pytest.raises(SpilloverError, match="the events before 2026-03-16 were forgotten"):
            refused()


@pytest.mark.slow
def test_snapshots_begin_anew_after_everything_was_forgotten(finished):
    open_project(finished).forget(day(23))
    expire(finished, 21)
    log = small_log(days=37)
    write_days(finished, log[log.day > day(22)])
    later = {"too_soon": experiment(start=day(29), end=day(30)), "next": experiment(start=day(36), end=day(37))}
    write_settings(finished, end=day(37), experiments={"trial": experiment()} | later)
    run_stages(finished)
    assert rows(finished, "SELECT snapshot, stability FROM cluster_quality") == [(day(36), None)]
    found = {each.experiment: (each.state, each.note) for each in open_project(finished).experiments()}
    forgotten = "the events before 2026-03-23 were forgotten"
    assert found == {"next": ("finished", None), "too_soon": ("planned", forgotten), "trial": ("final", forgotten)}


@pytest.mark.slow
def test_a_backfill_in_dagster_leaves_expired_events_and_final_results_alone(finished):
    expire(finished, 12)
    run_stages(finished)
    (project := open_project(finished)).forget(day(10))
    before, definitions = tables(finished), project.definitions()
    for key, first, last in (["interactions"], 1, 22), (["trial", "readouts"], 15, 21), (["clusters"], 15, 22):
        tags = {
            "dagster/asset_partition_range_start": str(day(first)),
            "dagster/asset_partition_range_end": str(day(last)),
        }
        assert dg.materialize(
            definitions.assets, selection=[dg.AssetKey(key)], tags=tags, resources=definitions.resources
        ).success
    assert tables(finished) == before
    assert len(decisions(finished)) == 1


@pytest.mark.slow
def test_what_a_live_experiment_needs_can_be_neither_forgotten_nor_cut_off(finished):
    live = {"trial": experiment(end=None)}
    write_settings(finished, end=day(40), experiments=live)
    run_stages(finished)
    before, project = tables(finished), open_project(finished)
    with pytest.raises(SpilloverError, match=r'"trial" has not been read out.*--before 2026-03-08'):
        project.forget(day(9))
    with pytest.raises(SpilloverError, match="have not been loaded yet"):
        project.forget("2062-03-01")
    write_settings(finished, start=day(9), end=day(40), experiments=live)
    with pytest.raises(SpilloverError, match=r'"trial" is still live.*from 2026-03-08'):
        run_stages(finished)
    assert tables(finished) == before
    write_settings(finished, end=day(40), experiments=live)
    assert project.forget(day(8)).final == []
    assert [each.stage for each in run_stages(finished)] in ([], ["report"])
    write_settings(finished, end=day(40), experiments=live, graph={"window_days": 14})
    with pytest.raises(SpilloverError, match="pre-period would now begin on 2026-03-01"):
        run_stages(finished)


@pytest.mark.usefixtures("no_dagster")
@pytest.mark.slow
def test_each_change_of_final_figures_is_recorded_with_its_cause(finished, monkeypatch):
    log = small_log()
    write_days(finished, log[log.day == day(17)].head(280))
    set_aside, notice = open_project(finished).run().notices
    assert "set aside: logs/2026-03-17.csv" in set_aside and notice.startswith("The finished result of trial changed.")
    log_path(finished, 15).unlink()
    open_project(finished).drop("logs")
    run_stages(finished)
    write_days(finished, log)
    run_stages(finished)

    def write_otherwise(engine, scope, write=readouts.write):
        write(engine, scope)
        engine.execute("UPDATE readouts SET std_error = 2 * std_error")

    monkeypatch.setattr(readouts, "version", readouts.version + 1)
    monkeypatch.setattr(readouts, "write", write_otherwise)
    run_stages(finished)
    first, corrected, withdrawn, restored, upgraded = decisions(finished).itertuples()
    assert (first.day.date(), first.finished) == (day(21), True)
    assert "final figures changed: shares (effect" in corrected.reason
    assert "the events of 2026-03-17 arrived late, or were corrected" in corrected.reason
    assert withdrawn.decision == "withdrawn"
    assert "has no rows for 2026-03-15" in withdrawn.reason
    assert restored.decision == first.decision == open_project(finished).report("trial").arms[0].decision
    assert "computes readouts differently" in upgraded.reason
    assert "computes readouts differently" in (finished / "reports" / "trial.html").read_text()


@pytest.mark.usefixtures("no_dagster")
@pytest.mark.slow
def test_status_shows_a_report_that_failed_to_build(finished, spillover):
    (finished / "reports" / "trial.html").unlink()
    (finished / "reports" / "trial.html").mkdir()
    assert spillover("run", "-p", finished).code == 1
    [state] = [each for each in open_project(finished).status().states if each.stage == "report"]
    assert (state.state, "trial.html" in state.reason) == ("failing", True)


@pytest.mark.slow
def test_the_index_links_to_each_report_even_of_an_experiment_named_index(tmp_path, browser):
    names = {"index": experiment(start=day(4), end=day(5)), "<b>é": experiment(start=day(9), end=day(12))}
    run_stages(small_project(tmp_path, small_log(days=5), end=day(12), graph={"window_days": 3}, experiments=names))
    page = browser.new_page()
    page.goto((tmp_path / "reports" / "index.html").as_uri())
    waiting, done = page.locator("tbody tr").all_inner_texts()
    assert ("<b>é" in waiting, "0 days of 4" in waiting, "Finished" in done) == (True, True, True)
    page.get_by_role("link", name="index").click()
    assert page.title() == "index: experiment report"
