import gzip
from http.server import BaseHTTPRequestHandler, HTTPServer
from threading import Thread

import pandas as pd
import pytest

from spillover_assets import open_project
from spillover_assets.errors import SpilloverError
from tests.places.stores import COLUMNS, LOG, expected, load, of_days, stored
from tests.support.pipeline import SHORT, day, experiment, rows, run_stages, small_log, write_settings


def as_csv(log):
    return log.drop(columns="day").to_csv(index=False).encode()


def test_a_new_day_downloads_only_itself_after_one_listing_in_pages(bucket, tmp_path):
    """benchmarks/transfer.py does this with 3,000 objects of events. Here, side files fill the listing's first page."""
    bucket.put({f"logs/0000/{number}.crc": b"" for number in range(1000)})
    bucket.append(of_days(1, 9))
    assert len(load(tmp_path, bucket.source)) == len(bucket.downloads()) == 9
    bucket.relay.reset()
    bucket.append(of_days(10))
    assert load(tmp_path) == [day(10)]
    assert bucket.downloads() == [f"logs/{day(10)}.csv"]
    assert bucket.relay.sent.count(b"continuation-token=") == 1
    assert stored(tmp_path) == expected(of_days(1, 10))


def test_objects_change_and_expire_as_files_do(bucket, tmp_path):
    bucket.append(of_days(1, 5))
    load(tmp_path, bucket.source)
    bucket.relay.reset()
    bucket.append(corrected := of_days(4).head(100))
    bucket.append(of_days(5))  # written again, with the same content
    bucket.server.files.rm_file(f"{bucket.name}/logs/{day(1)}.csv")
    assert load(tmp_path) == [day(4)]
    assert {*bucket.downloads()} <= {f"logs/{day(4)}.csv", f"logs/{day(5)}.csv"}
    assert stored(tmp_path) == expected(of_days(1, 3), corrected, of_days(5))
    removed = open_project(tmp_path).status().removed_files
    taken_for = {each.file.removeprefix(f"s3://{bucket.name}/logs/"): each.taken_for for each in removed}
    assert taken_for == {f"{day(1)}.csv": "expired", f"{day(4)}.csv": "correction"}


def test_copies_are_deleted_once_loaded_and_a_late_row_does_not_need_them(bucket, tmp_path):
    bucket.append(of_days(1, 2))
    load(tmp_path, bucket.source)
    assert not list((tmp_path / ".source_copies").glob("*/parts/*"))
    bucket.put({"logs/late.csv": as_csv(late := of_days(1).head(1).assign(source="latecomer"))})
    assert load(tmp_path) == [day(1)]
    assert stored(tmp_path) == expected(of_days(1, 2), late)


@pytest.mark.parametrize("path", ["logs", "logs/", "logs/*", "logs/**/*.gz", "l*/behavior=*/*.csv.gz"])
def test_a_prefix_or_a_pattern_finds_partitions_and_leaves_side_files(bucket, tmp_path, path):
    log = of_days(1, 2)
    parts = {kind: gzip.compress(as_csv(each.drop(columns="behavior"))) for kind, each in log.groupby("behavior")}
    bucket.put({f"logs/behavior={kind}/a b+é.csv.gz": data for kind, data in parts.items()})
    others = "logs/_SUCCESS", "logs/manifest", "logs/_temporary/0/x.csv.gz", "logs/x.csv.metadata", "logs-old/y.csv"
    bucket.put(dict.fromkeys(others, b"not data"))
    load(tmp_path, {"path": f"s3://{bucket.name}/{path}"})
    assert stored(tmp_path) == expected(log)


def test_the_users_file_and_an_imported_assignment_may_be_objects(bucket, tmp_path):
    bucket.append(small_log(days=5))
    users = pd.DataFrame({"user_id": [f"u{n}" for n in range(240)], "country": ["FR", "DE"] * 120})
    arms = users[["user_id"]].assign(arm=["control", "control", "treatment", "treatment"] * 60)
    bucket.put({"users.csv": users.to_csv(index=False).encode(), "arms.parquet": arms.to_parquet()})
    trial = experiment(start=day(4), end=day(5), assignments=f"s3://{bucket.name}/arms.parquet")
    settings = SHORT | {"experiments": {"trial": trial}, "users": f"s3://{bucket.name}/users.csv"}
    write_settings(tmp_path, sources=[bucket.source | {"columns": COLUMNS}], **settings)
    run_stages(tmp_path)
    assert rows(tmp_path, "SELECT user_id, arm FROM assignments ORDER BY 1") == sorted(map(tuple, arms.values))
    assert bucket.downloads().count("users.csv") == bucket.downloads().count("arms.parquet") == 1

    bucket.put({"arms.parquet": arms.assign(arm="control").to_parquet()})
    with pytest.raises(SpilloverError, match=r"arms\.parquet has changed since it was imported"):
        run_stages(tmp_path)
    bucket.server.files.rm_file(f"{bucket.name}/arms.parquet")
    assert run_stages(tmp_path) == []
    bucket.put({"users.csv": users.assign(country=["ES", "IT"] * 120).to_csv(index=False).encode()})
    run_stages(tmp_path)
    assert rows(tmp_path, "SELECT DISTINCT value FROM user_attributes ORDER BY 1") == [("ES",), ("IT",)]
    open_project(tmp_path).forget(users="u17")
    run_stages(tmp_path)
    assert run_stages(tmp_path) == [] and not list(tmp_path.glob(".source_copies/*/parts"))
    bucket.server.files.rm_file(f"{bucket.name}/users.csv")
    with pytest.raises(SpilloverError, match=r'users: there is no file "s3://.*users.csv"'):
        run_stages(tmp_path)


def test_init_takes_an_address(bucket, tmp_path, spillover):
    bucket.append(LOG)
    made = spillover("init", tmp_path, "--from", bucket.source["path"])
    assert made.code == 0, made.err
    load(tmp_path)
    assert len(bucket.downloads()) == 12
    assert stored(tmp_path) == expected(LOG)


class Archive(BaseHTTPRequestHandler):
    """Answers as S3 does for a bucket whose one object is in Glacier. SeaweedFS has no such class."""

    def do_GET(self):
        item = "<Contents><Key>logs/2019.csv</Key><Size>9</Size><StorageClass>GLACIER</StorageClass></Contents>"
        listing = f"<ListBucketResult>{item * ('prefix=logs%2F&' in self.path + '&')}</ListBucketResult>"
        self.send_response(200 if "list-type" in self.path else 403)
        self.end_headers()
        self.wfile.write(
            (listing if "list-type" in self.path else "<Error><Code>InvalidObjectState</Code></Error>").encode()
        )

    def do_HEAD(self):
        self.send_error(404)


def test_an_archived_object_is_named(tmp_path):
    with HTTPServer(("127.0.0.1", 0), Archive) as server:
        Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        options = {"endpoint_url": f"http://127.0.0.1:{server.server_port}", "key": "test", "secret": "test-secret"}
        with pytest.raises(SpilloverError, match=r"s3://old/logs/2019\.csv is in an archive storage class.*Restore"):
            load(
                tmp_path,
                {"path": "s3://old/logs", "options": options | {"client_kwargs": {"region_name": "us-east-1"}}},
            )
        server.shutdown()


def test_another_store_of_fsspec_is_read_the_same_way(tmp_path):
    (tmp_path / "logs/deeper").mkdir(parents=True)
    (tmp_path / "logs/deeper/a.csv").write_bytes(as_csv(of_days(1)))
    load(tmp_path, {"path": (tmp_path / "logs").as_uri()})
    assert stored(tmp_path) == expected(of_days(1))
