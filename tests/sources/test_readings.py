"""All the files of a source have one reading of its numbers and dates."""

import zipfile

import pytest

from spillover_assets.api.init import init_project
from spillover_assets.errors import SpilloverError
from tests.support.pipeline import rows, write_settings
from tests.support.quick import run_up_to

VALUE = {"columns": {"value": "value"}}


def log(time="2026-03-01", value="1"):
    return f'source,target,behavior,time,value\nann,bob,share,{time},"{value}"\n'


@pytest.fixture
def archive(write):
    def save(*logs):
        with zipfile.ZipFile(path := write(b"", "logs.zip"), "w") as file:
            for number, text in enumerate(logs):
                file.writestr(f"{number}.csv", text)
        return path

    return save


@pytest.mark.parametrize(
    ("doubt", "proof", "column", "expected"),
    [
        (log(value="1.000"), log(value="2,50"), "value", 1000),
        (log(value="1.000"), log(value="2"), "value", 1),
        (log(value="1,000"), log(value="2.50"), "value", 1000),
        (log(value="$1,000"), log(value="$2,50"), "value", 1),
        (log("03/04/2026"), log("13/04/2026"), "day", "2026-04-03"),
        (log("03/04/2026"), log("04/13/2026"), "day", "2026-03-04"),
        (log(46_047), log(90_000), "day", "1970-01-01"),
        (log(2_461_101), log(90_000), "day", "1970-01-29"),
    ],
)
def test_an_ambiguous_file_follows_one_before_or_after_it(read, archive, doubt, proof, column, expected):
    assert read(archive(doubt, proof), **VALUE).column(column)[0] == expected
    assert read(archive(proof, doubt), **VALUE).column(column)[1] == expected


def test_the_proof_may_come_in_a_later_block_of_the_file(read, tiny_blocks):
    lines = [log(value=value).partition("\n")[2] for value in ["1.000"] * 5 + ["2,50"]]
    assert read(log() + "".join(lines), **VALUE).column("value") == [1, *[1000] * 5, 2.5]


@pytest.mark.parametrize(
    ("one", "other", "cure"),
    [
        (log(value="2.50"), log(value="2,50"), "--decimal"),
        (log(value="$5"), log(value="5 €"), "one currency"),
        (log("13/04/2026"), log("04/13/2026"), "--time-format"),
        (
            '{"source": "a", "target": "b", "behavior": "c", "time": "2026-03-01", "value": 1.125}',
            log(value="2,50"),
            "--decimal",
        ),
    ],
)
def test_files_that_contradict_each_other_are_both_named(tmp_path, one, other, cure):
    (logs := tmp_path / "logs").mkdir()
    (logs / "one").write_text(one), (logs / "other").write_text(other)
    with pytest.raises(SpilloverError, match=f"one, line .* but .*other, line 2 .*{cure}"):
        init_project(tmp_path, logs, columns={"value": "value"})


def deliver(folder, files, **settings):
    """Adds the files to the project's logs, or removes those that are None, and returns the stored days and values."""
    (folder / "logs").mkdir(exist_ok=True)
    for name, text in files.items():
        (folder / "logs" / name).write_text(text) if text else (folder / "logs" / name).unlink()
    write_settings(
        folder, start="2026-02-28", end=None, sources=[{"path": "logs", "sparse": True} | settings], experiments={}
    )
    run_up_to(folder, "interactions")
    return rows(folder, "SELECT strftime(day, '%b %-d'), value FROM interactions ORDER BY day")


def test_later_files_follow_a_proof_that_has_expired(tmp_path):
    deliver(tmp_path, {"1.csv": log("28/02/2026", "2,50")})
    found = deliver(tmp_path, {"1.csv": None, "2.csv": log("01/03/2026", "1.000")})
    assert found == [("Feb 28", 2.5), ("Mar 1", 1000)]


def test_a_file_that_disproves_a_stored_reading_stops_the_run_until_the_setting_settles_it(tmp_path):
    assert deliver(tmp_path, {"1.csv": log("2026-02-28", "1.000")}) == [("Feb 28", 1)]
    with pytest.raises(SpilloverError, match=r'1\.csv, line 2: "1\.000" was taken .* "2,50" .* Set decimal'):
        deliver(tmp_path, {"2.csv": log("2026-03-01", "2,50")})
    assert deliver(tmp_path, {}, decimal=",") == [("Feb 28", 1000), ("Mar 1", 2.5)]
