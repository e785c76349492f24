"""Experiments that the release before `period_readouts` shipped on a gain that did not last."""

import shutil

import pytest

from spillover_assets import open_project
from tests.periods.test_change import END, planted
from tests.support.pipeline import day, rows, run_stages
from tests.support.releases import checked_out, spillover


@pytest.mark.long
def test_a_finished_result_is_corrected_and_a_final_one_keeps_its_decision(tmp_path, tmp_path_factory):
    release, finished, final = checked_out("4aa12ca", tmp_path_factory), tmp_path / "finished", tmp_path / "final"
    finished.mkdir()
    spillover(release, planted(finished, ["reversed"]), "run")
    spillover(release, shutil.copytree(finished, final), "forget", "--before", day(END))
    kept = "FROM readouts", "FROM verdicts", "SELECT fingerprint FROM bookkeeping.partitions WHERE stage = 'readouts'"
    before = [rows(finished, f"{sql} ORDER BY ALL") for sql in kept]

    for folder, decisions in (finished, ["ship", "mixed"]), (final, ["ship"]):
        assert all(each.stage != "readouts" for each in run_stages(folder))
        assert [rows(folder, f"{sql} ORDER BY ALL") for sql in kept] == before
        recorded = rows(folder, "SELECT decision, reason FROM decisions ORDER BY recorded_at")
        assert [decision for decision, _ in recorded] == decisions
        assert open_project(folder).report("trial").arms[0].decision == decisions[-1]
        assert ("weighs the latest week" in recorded[-1][1]) == (folder == finished)
    assert rows(final, "FROM period_readouts") == []
