import gzip
import os
import zipfile

import pandas as pd
import pytest

from spillover_assets.config.sources import Source
from spillover_assets.sources.places.folder import file_stamp, list_files

DATA = ["a[1].csv", "logs/b.csv", "logs/day=2/part-0.parquet"]
OTHERS = [
    "spillover.yaml",
    "warehouse.duckdb",
    "warehouse.duckdb.wal",
    "warehouse.duckdb.tmp/duckdb_temp_block-1.block",
    "warehouse.lock",
    "results.duckdb",
    "results.duckdb.wal",
    ".results.duckdb.draft",
    ".results.duckdb.draft.wal",
    ".run.lock",
    "dagster_home/told",
    "simulation.png",
    "logs/shared.html",
    "reports/index.html",
    "reports/trial-plan.png",
    "spark/_warehouse-0123456789ab/interactions/part.parquet",
    "demo/spillover.yaml",
    "demo/results.duckdb",
    "demo/dagster_home/h.csv",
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
        ("reports", ["reports/r.csv"]),
        ("**/*", DATA),
        ("warehouse.duckdb", []),
        ("results.duckdb", []),
        ("logs/../results.duckdb", []),
        ("**/*.duckdb", []),
        ("*.wal", []),
        ("*.lock", []),
        (".*", []),
        ("dagster_home/*", []),
        ("spark/_*", []),
        ("spark/*/**/*.parquet", []),
        ("demo/results.duckdb", ["demo/results.duckdb"]),
        ("*/results.duckdb", ["demo/results.duckdb"]),
        ("missing/*.csv", []),
    ],
)
def test_a_path_names_data_and_never_markers_or_the_products_own_files(folder, path, expected):
    assert listed(folder, path) == expected


@pytest.mark.parametrize("pattern", ["link", "link/*", "link/**/*", "*", "**/*", "."])
def test_own_files_are_known_by_an_absolute_path_from_above_or_through_a_link(folder, pattern):
    (folder.parent / "link").symlink_to(folder)
    (folder / "logs/latest").symlink_to(folder / "results.duckdb")
    found = list_files(folder, Source(path=f"{folder.parent}/{pattern}"))
    assert [path.resolve().relative_to(folder).as_posix() for path in found] == DATA


def test_a_project_may_lie_in_the_reports_of_another(folder):
    inner = folder / "reports" / "inner"
    inner.mkdir()
    (inner / "log.csv").write_text("")
    assert listed(inner, "*") == ["log.csv"]


def test_only_a_table_with_exactly_our_columns_is_taken_for_our_own(folder):
    pd.DataFrame({"user_id": ["a"], "cluster_id": [1]}).to_parquet(folder / "logs/clusters")
    (folder / "logs/clusters.tsv.gz").write_bytes(gzip.compress(b"user_id\tcluster_id\na\t1\n"))
    logs = {"c.csv": b"user_id,cluster_id,time\n", "d.gz": b"\x1f\x8bcut", "e.parquet": b"PAR1", "features.json": b"{}"}
    (folder / "more").mkdir()
    for name, content in logs.items():
        (folder / "more" / name).write_bytes(content)
    assert listed(folder, ".") == DATA + [f"more/{name}" for name in logs]


def test_a_log_may_be_named_like_the_warehouse(folder):
    (folder / "warehouse.csv").write_text("")
    assert listed(folder, "warehouse.csv") == ["warehouse.csv"]


def test_links_deliver_a_file_once(folder):
    (folder / "logs/a-latest.csv").symlink_to("b.csv")
    (folder / "logs/again").symlink_to(".")
    assert listed(folder, "logs") == DATA[1:]


@pytest.mark.parametrize(
    "name",
    [
        *("a.csv.metadata", "0a1b-manifest.csv", "manifest", "events_manifest", "0000.manifest", "manifest.json"),
        *("day_$folder$", "day=1_$folder$", "export_info_june.json", "manifest-summary.json", "schema.sql", "SUCCESS"),
        *("_committed_52", "events.metadata.json", "SHA256SUMS", "a.csv._COPYING_", "a.csv.done", "schema.json"),
        *("a.csv:Zone.Identifier", "a.csv.sha256sum", "metadata", "datapackage.json", "photo.JPG", "desktop.ini"),
    ],
)
def test_the_side_files_of_an_unload_are_passed_over_unless_named(folder, name):
    (folder / "logs" / name).write_text("anything")
    assert listed(folder, "logs") == listed(folder, "logs/*") == DATA[1:]
    assert listed(folder, f"logs/{name}") == [f"logs/{name}"]


@pytest.mark.parametrize("name", ["desktop.jsonl", "license.tsv", "thumbs.json", "readme_clicks.csv", "meta.csv"])
def test_a_log_may_have_the_name_of_a_side_file_with_another_ending(folder, read, name):
    (folder / "logs" / name).write_text("anything")
    assert f"logs/{name}" in listed(folder, "logs")
    with zipfile.ZipFile(folder / "export.zip", "w") as archive:
        for each in "mobile.csv", name:
            archive.writestr(each, f"source,target,behavior,time\n{each},b,share,2026-01-05\n")
    assert sorted(read(folder / "export.zip").column("source")) == sorted(["mobile.csv", name])


def test_a_stamp_changes_with_the_content_even_if_size_and_time_do_not(write):
    path = write("1,2,3\n")
    before, status = file_stamp(path), path.stat()
    assert file_stamp(path) == before
    path.write_text("1,2,4\n")
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    assert file_stamp(path) != before
