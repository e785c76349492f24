"""The Dagster UI, in a real browser."""

import sys

import pytest
from playwright.sync_api import expect

from tests.support.pipeline import day, experiment, run_stages, small_project, tables
from tests.support.ui import PATIENCE_SECONDS, ask, serving, until

SETTINGS = {"end": day(11), "experiments": {"trial": experiment(start=day(9), end=day(11))}}
BACKFILLS = "{partitionBackfillsOrError{... on PartitionBackfills{results{status}}}}"


def finished_backfills(address):
    found = [backfill["status"] for backfill in ask(address, BACKFILLS)["partitionBackfillsOrError"]["results"]]
    return [status for status in found if status != "REQUESTED"]


@pytest.mark.slow
def test_a_backfill_from_the_lineage_page_succeeds_and_shows_partitions_and_checks(tmp_path, browser):
    folder = small_project(tmp_path / "ui", **SETTINGS)
    page = browser.new_page(viewport={"width": 1600, "height": 900})
    page.set_default_timeout(PATIENCE_SECONDS * 1000)

    def shows(path, *texts):
        page.goto(address + path)
        for text in texts:
            expect(page.locator("body")).to_contain_text(text, timeout=60_000)

    with serving([sys.executable, "-m", "spillover_assets"], folder) as address:
        page.route(lambda url: not url.startswith(address), lambda route: route.abort())
        shows("/asset-groups", "events", "snapshots", "trial")
        page.get_by_role("button", name="Materialize all").click()
        page.get_by_role("button", name="All", exact=True).click()
        page.get_by_role("button", name="Launch backfill").click()
        assert until(lambda: finished_backfills(address), "the backfill") == ["COMPLETED_SUCCESS"]

        shows(
            "/assets/trial/readouts?view=lineage&lineageScope=upstream&lineageDepth=2", "bucket_metrics", "assignments"
        )
        shows("/assets/trial/readouts?view=overview", "relative_effect", "Row count")
        shows("/assets/trial/readouts?view=partitions", str(day(9)), str(day(11)), "Materialized (3)")
        shows("/assets/trial/containment?view=checks", "observed_wgsr", "The WGSR of trial")
        shows("/assets/clusters?view=checks", "max_cluster_size", "Succeeded")

    run_stages(small_project(tmp_path / "direct", **SETTINGS))
    assert tables(folder, "results.duckdb")["readouts"] == tables(tmp_path / "direct")["readouts"]
    assert tables(folder) == tables(tmp_path / "direct")
    assert (folder / "reports" / "trial.html").exists()
