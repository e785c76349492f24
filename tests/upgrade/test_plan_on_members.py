"""An experiment that the release before newcomers began to read out, as this one finishes it."""

import shutil

import pytest

from spillover_assets import open_project
from tests.newcomers.test_verdicts import BEFORE, covers, posting
from tests.support.growth import START, write_growth, write_log
from tests.support.pipeline import day, rows, run_stages
from tests.support.releases import checked_out, spillover


@pytest.mark.slow
def test_it_keeps_deciding_on_its_members_and_harm_to_newcomers_is_a_reservation(tmp_path, tmp_path_factory):
    release, folder = checked_out("37c7230", tmp_path_factory), write_growth(tmp_path / "project", BEFORE)
    spillover(release, folder, "run")
    served = shutil.copytree(folder, tmp_path / "served")
    run_stages(served)
    write_log(folder, posting(served, 1.3, 0.1), "during")
    spillover(release, folder, "run", "--through", day(START + 1))
    so_far = "SELECT COLUMNS(lambda name: name <> 'cohort') FROM {} WHERE day <= ? ORDER BY ALL"
    before = [rows(folder, so_far.format(table), day(START + 1)) for table in ("readouts", "verdicts")]

    run_stages(folder)

    assert [rows(folder, so_far.format(table), day(START + 1)) for table in ("readouts", "verdicts")] == before
    report = open_project(folder).report("trial")
    [arm] = report.arms
    assert (arm.decision, arm.reservations) == ("ship_with_reservations", ["For newcomers, it looks worse on posts."])
    assert covers(report.readouts[0], 0.3) and "planned on the members alone" in arm.summary
