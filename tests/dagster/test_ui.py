"""The Dagster UI, in a real browser."""

import re
import sys
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta

import pytest
from playwright.sync_api import expect

from spillover_assets import open_project
from tests.support.pipeline import day, experiment, run_stages, small_log, small_project, tables, write_settings
from tests.support.ui import PATIENCE_SECONDS, ask, serving, until

pytestmark = pytest.mark.slow

BACKFILLS = "{partitionBackfillsOrError{... on PartitionBackfills{results{status}}}}"
RUNS = "{runsOrError{... on Runs{results{jobName status}}}}"
WAITING = '{assetNodeOrError(assetKey:{path:["next","assignments"]}){... on AssetNode{assetMaterializations{runId}}}}'
LOADED = '{assetNodeOrError(assetKey:{path:["interactions"]}){... on AssetNode{assetMaterializations(limit:1){runId}}}}'
LAUNCHPAD = "/locations/spillover_assets.definitions/jobs/catch_up/playground"


class Ui:
    def __init__(self, page, address):
        self.page, self.address = page, address

    def shows(self, path, *texts):
        self.page.goto(self.address + path)
        for text in texts:
            expect(self.page.locator("body")).to_contain_text(text, timeout=90_000)

    def click(self, name):
        self.page.get_by_role("button", name=name).first.click()

    def until(self, condition, what):
        """The page has to be served its requests while the test waits."""
        return until(lambda: self.page.wait_for_timeout(1) or condition(), what)

    def runs(self):
        """The latest first."""
        return ask(self.address, RUNS)["runsOrError"]["results"]

    def end_of_run(self, number):
        def ended():
            runs = self.runs()
            return len(runs) == number and runs[0]["status"] in ("SUCCESS", "FAILURE", "CANCELED") and runs[0]["status"]

        return self.until(ended, f"the end of run {number}")


@contextmanager
def opened(browser, folder):
    with (
        serving([sys.executable, "-m", "spillover_assets"], folder) as address,
        browser.new_page(viewport={"width": 1600, "height": 900}) as page,
    ):
        page.set_default_timeout(PATIENCE_SECONDS * 1000)
        page.route(lambda url: not url.startswith(address), lambda route: route.abort())
        yield Ui(page, address)


def live_project(folder, shift):
    """Yesterday was its day 11, and one experiment has yet to start."""
    log = small_log(days=11)
    log = log.assign(time=log.time + shift, day=log.day + shift)
    experiments = {
        "trial": experiment(start=day(9) + shift, end=None),
        "next": experiment(start=day(30) + shift, end=day(40) + shift),
    }
    return small_project(
        folder, log, start=day(1) + shift, end=None, experiments=experiments, daily_run_at=_in_half_a_day()
    )


def _in_half_a_day():
    return f"{datetime.now(UTC) + timedelta(hours=12):%H:%M}"


def test_materialize_all_works_with_an_experiment_in_the_future_and_shows_partitions_checks_and_plots(
    tmp_path, browser
):
    shift = datetime.now(UTC).date() - day(12)
    folder = live_project(tmp_path / "ui", shift)
    with opened(browser, folder) as ui:
        ui.shows("/asset-groups", "events", "snapshots", "trial", "next")
        ui.click("Materialize all")
        ui.click(re.compile("^All$"))
        ui.click("Launch backfill")

        def ended():
            [backfill] = ask(ui.address, BACKFILLS)["partitionBackfillsOrError"]["results"] or [{"status": "REQUESTED"}]
            return backfill["status"] != "REQUESTED" and backfill["status"]

        assert ui.until(ended, "the backfill") == "COMPLETED_FAILED"  # as Dagster calls one that leaves a partition out
        assert {run["status"] for run in ui.runs()} == {"SUCCESS"}
        ui.shows("/assets/trial/readouts?view=lineage&lineageScope=upstream", "bucket_metrics", "interactions")
        ui.shows(
            "/assets/trial/readouts?view=partitions", str(day(9) + shift), str(day(11) + shift), "Materialized (3)"
        )
        ui.shows("/assets/trial/containment?view=checks", "observed_wgsr", "trial: The WGSR")
        ui.shows("/assets/clusters?view=checks", "max_cluster_size", "Succeeded")
        ui.shows("/assets/next/assignments?view=checks&checkDetail=up_to_date", "Waiting: it needs the snapshot of")
        assert ask(ui.address, WAITING)["assetNodeOrError"]["assetMaterializations"] == []
        ui.shows(
            "/assets/trial/readouts?view=overview",
            "shares (primary), treatment by cluster",
            "95% always-valid interval",
        )
        ui.click("Plots")
        expect(ui.page.locator("body")).to_contain_text("treatment by cluster: lower bound", timeout=60_000)
        expect(ui.page.locator("canvas").nth(3)).to_be_attached()

    run_stages(live_project(tmp_path / "direct", shift))
    assert tables(folder, "results.duckdb")["readouts"] == tables(tmp_path / "direct")["readouts"] != []
    assert tables(folder) == tables(tmp_path / "direct")
    assert (folder / "reports" / "trial.html").exists()


def test_a_late_file_shows_as_work_which_terminate_stops_and_one_click_completes(tmp_path, browser):
    # The run that is terminated gets these, so that it is still at work when Terminate is pressed.
    metrics = {f"capped_{n}": {"type": "count", "behavior": "share", "winsorize": 0.9 + n / 1000} for n in range(60)}
    project = open_project(small_project(tmp_path))
    project.run()
    before = tables(tmp_path)
    check = "/assets/trial/readouts?view=checks&checkDetail=up_to_date"

    def deliver(number):
        late = small_log(days=number, seed=number)
        late[late.day == day(number)].drop(columns="day").to_csv(tmp_path / "logs" / f"late-{number}.csv", index=False)
        ui.shows(check, "Failed", f"Stale for {day(max(15, number))} to {day(21)}", "Launch the job catch_up")

    def behind():
        return {state.stage for state in project.status().states if state.state != "done"}

    with opened(browser, tmp_path) as ui:
        ui.shows(check, "Succeeded")
        deliver(13)
        ui.shows(LAUNCHPAD)
        loaded = ask(ui.address, LOADED)
        write_settings(tmp_path, metrics=metrics)
        ui.click("Launch Run")
        ui.until(lambda: ask(ui.address, LOADED) != loaded, "work")
        ui.click("Terminate")
        ui.click("Terminate 1 run")
        assert ui.end_of_run(2) == "CANCELED"
        write_settings(tmp_path)
        assert {"readouts", "report"} <= behind() and "interactions" not in behind()

        ui.shows(terminated := ui.page.url.removeprefix(ui.address), "Canceled")
        ui.click("arrow_drop_down")
        ui.page.get_by_text("From Failure").first.click()
        assert (ui.end_of_run(3), behind()) == ("SUCCESS", set())
        ui.shows(terminated, "Canceled")
        ui.click("Re-execute all")
        assert (ui.end_of_run(4), behind()) == ("SUCCESS", set())

        deliver(20)
        ui.shows(LAUNCHPAD)
        ui.click("Launch Run")
        assert (ui.end_of_run(5), behind()) == ("SUCCESS", set())
        ui.shows(check, "Succeeded")
        expect(ui.page.locator("body")).not_to_contain_text("Failed")
        assert {run["jobName"] for run in ui.runs()} == {"catch_up"}

    after = tables(tmp_path, "results.duckdb")
    assert after["assignments"] == before["assignments"]
    assert len(after["readouts"]) == len(before["readouts"]) and after["readouts"] != before["readouts"]
