import os

import pytest

from spillover_assets.config.sources import Source
from spillover_assets.errors import SpilloverError
from spillover_assets.sources.places.folder import file_stamp, list_files

DATA = ["a[1].csv", "logs/b.csv", "logs/day=2/part-0.parquet"]
OTHERS = [
    "spillover.yaml",
    "warehouse.duckdb",
    "reports/r.csv",
    "dagster_home/h.csv",
    "logs/_SUCCESS",
    "logs/.b.csv.crc",
    "logs/c.csv.tmp",
    "logs/README.txt",
    "logs/_temporary/0/d.csv",
    "logs/~$open.xlsx",
]


@pytest.fixture
def folder(tmp_path):
    folder = tmp_path / "project [copy]*"
    for name in DATA + OTHERS:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(name)
    return folder


def listed(folder, path):
    return [file.relative_to(folder).as_posix() for file in list_files(folder, Source(path=path))]


@pytest.mark.parametrize(
    ("path", "expected"),
    [
        (".", DATA),
        ("*", DATA),
        ("**", DATA),
        ("**/*.csv", DATA[:2]),
        ("logs", DATA[1:]),
        ("logs/day=*", DATA[2:]),
        ("a[1].csv", DATA[:1]),
        ("logs/*.tmp", ["logs/c.csv.tmp"]),
        ("reports/*.csv", ["reports/r.csv"]),
        ("warehouse.duckdb", []),
        ("missing/*.csv", []),
    ],
)
def test_a_path_names_data_and_never_markers_or_the_products_own_files(folder, path, expected):
    assert listed(folder, path) == expected


def test_a_log_may_be_named_like_the_warehouse(folder):
    (folder / "warehouse.csv").write_text("")
    assert listed(folder, "warehouse.csv") == ["warehouse.csv"]


def test_links_deliver_a_file_once(folder):
    (folder / "logs/a-latest.csv").symlink_to("b.csv")
    (folder / "logs/again").symlink_to(".")
    assert listed(folder, "logs") == DATA[1:]


def test_a_remote_path_is_refused(folder):
    with pytest.raises(SpilloverError, match="only local files"):
        listed(folder, "s3://bucket/logs")


def test_a_stamp_changes_with_the_content_even_if_size_and_time_do_not(write):
    path = write("1,2,3\n")
    before, status = file_stamp(path), path.stat()
    assert file_stamp(path) == before
    path.write_text("1,2,4\n")
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    assert file_stamp(path) != before
