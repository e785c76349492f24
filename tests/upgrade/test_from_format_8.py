"""Format 8 did not read a corrected file that had an even number of behaviors. The upgrade does."""

import pytest

from tests.support.pipeline import day, rows, write_days, write_settings
from tests.support.releases import checked_out, python
from tests.support.stored import BARE, LOG, assert_holds, failed, load

TWO_BEHAVIORS = LOG[LOG.behavior != "watch"]
CORRECTED = TWO_BEHAVIORS.assign(source=TWO_BEHAVIORS.source + "x")
LOAD = "import sys; from tests.support.stored import load; load(sys.argv[1])"


def test_a_corrected_file_is_read_whatever_its_number_of_behaviors(tmp_path):
    write_settings(tmp_path, **BARE)
    for log in TWO_BEHAVIORS, CORRECTED:
        write_days(tmp_path, log)
        load(tmp_path)
        assert_holds(tmp_path, log)


@pytest.mark.long
def test_the_upgrade_reads_the_corrections_that_format_8_missed(tmp_path, tmp_path_factory):
    release, is_corrected = checked_out("37c7230", tmp_path_factory), CORRECTED.day.isin([day(1), day(4)])
    write_settings(tmp_path, **BARE)
    for log in TWO_BEHAVIORS, CORRECTED[is_corrected]:
        write_days(tmp_path, log)
        python(release, "-c", LOAD, tmp_path)
    (tmp_path / "logs" / f"{day(1)}.csv").unlink()
    python(release, "-c", LOAD, tmp_path)
    assert rows(tmp_path, "FROM interactions WHERE source LIKE '%x'") == []
    assert load(tmp_path) == [4]
    assert_holds(tmp_path, CORRECTED.where(CORRECTED.day == day(4), TWO_BEHAVIORS))
    assert "expired_events" in failed(tmp_path)
