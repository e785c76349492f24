import base64
import json
import os
import shutil
import struct
import uuid
import zlib

import deltalake
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyiceberg.manifest import DataFile, DataFileContent, FileFormat
from pyiceberg.typedef import Record
from pyiceberg.types import StringType
from pyroaring import BitMap64

from spillover_assets.errors import SpilloverError
from tests.places.stores import (
    COLUMNS,
    DeltaTable,
    IcebergTable,
    SqliteTable,
    as_arrow,
    expected,
    load,
    of_days,
    stored,
)
from tests.support.pipeline import day, rows


@pytest.fixture(params=[DeltaTable, IcebergTable])
def lake(request, tmp_path):
    return request.param(tmp_path / "lake/events")


@pytest.fixture(params=["local", "s3"])
def published(request, tmp_path):
    """Gives the source for the lake's table, after copying it to S3 if that is where it is to be."""
    bucket = request.getfixturevalue("bucket") if request.param == "s3" else None

    def source():
        if bucket:
            bucket.server.mirror(tmp_path / "lake", f"{bucket.name}/lake")
        return {"path": f"s3://{bucket.name}/lake/events" if bucket else str(tmp_path / "lake/events")}

    return source


def test_only_live_files_count_and_compaction_redoes_nothing(lake, published, tmp_path):
    lake.append(of_days(1, 3).assign(source="mistake"))
    load(folder := tmp_path / "project", published())
    lake.overwrite(of_days(1, 3).iloc[::2])
    lake.append(of_days(4))
    load(folder, published())
    lake.compact()
    assert load(folder, published()) == []
    assert stored(folder) == expected(of_days(1, 3).iloc[::2], of_days(4))


def test_a_new_day_downloads_one_data_file(lake, bucket, tmp_path):
    for number in range(1, 7):
        lake.append(of_days(number))
        bucket.server.mirror(lake.path, f"{bucket.name}/events")
        if number >= 5:
            bucket.relay.reset()
            load(tmp_path / "project", {"path": f"s3://{bucket.name}/events/"})
    assert len({key for key in bucket.downloads() if key.endswith(".parquet")}) == 1
    assert sum(key.endswith(".json") for key in bucket.downloads()) == 1


@pytest.mark.parametrize(
    ("lake", "path"),
    [
        (DeltaTable, "lake"),
        (IcebergTable, "lake/*"),
        *((each, "lake/events/**/*.parquet") for each in (DeltaTable, IcebergTable)),
    ],
    indirect=["lake"],
)
def test_a_path_around_or_inside_a_table_reads_no_dead_file(lake, published, tmp_path, path):
    lake.append(of_days(1, 2))
    lake.overwrite(of_days(1, 2).head(200))
    load(tmp_path / "project", {"path": published()["path"].replace("lake/events", path)})
    assert stored(tmp_path / "project") == expected(of_days(1, 2).head(200))


def test_a_table_that_was_moved_is_read_where_it_is(lake, tmp_path):
    lake.append(of_days(1))
    shutil.move(lake.path, tmp_path / "a b")
    load(tmp_path, {"path": "a b"})
    assert stored(tmp_path) == expected(of_days(1))


def test_delta_partitions_and_mapped_columns(published, tmp_path):
    def nested(log):
        table = as_arrow(log)
        about = pa.StructArray.from_arrays([table["target"].combine_chunks()], ["to"])
        return table.drop_columns("target").append_column("about", about)

    log = of_days(1, 2).replace({"behavior": {"share": "share/100% a=b"}})
    lake = DeltaTable(tmp_path / "lake/events", partition_by=["behavior"])
    lake.append(nested(log), configuration={"delta.columnMapping.mode": "name"})
    load(folder := tmp_path / "project", published() | {"columns": COLUMNS | {"target": "about.to"}})
    assert stored(folder) == expected(log)


def test_delta_columns_that_are_mapped_by_id_may_have_any_name_in_a_file(tmp_path):
    lake = DeltaTable(tmp_path / "events")
    lake.append(log := of_days(1), configuration={"delta.columnMapping.mode": "name"})
    [data], [commit] = lake.path.rglob("*.parquet"), lake.path.glob("_delta_log/*.json")
    fields = [
        pa.field(f"old{n}", each.type, metadata={"PARQUET:field_id": str(n)})
        for n, each in enumerate(as_arrow(log).schema, 1)
    ]
    size = data.stat().st_size
    pq.write_table(pa.table(as_arrow(log).columns, schema=pa.schema(fields)), data)
    text = commit.read_text().replace(f'"size":{size}', f'"size":{data.stat().st_size}')
    commit.write_text(text.replace('.mode":"name"', '.mode":"id"'))
    load(tmp_path, lake.source)
    assert stored(tmp_path) == expected(log)


def test_a_delta_table_may_be_partitioned_by_any_type(tmp_path):
    log = of_days(1).head(2).assign(source=["1", "2"], target=[None, "u1"], value=[0.5, 2.0])
    table = as_arrow(log).append_column("flag", [[True, False]]).append_column("date", [[day(1), None]])
    table = table.append_column("hour", table["time"].cast(pa.timestamp("us", "UTC"))).append_column("n", [[1, 2]])
    lake = DeltaTable(tmp_path / "events", partition_by=["target", "time", "value", "flag", "date", "hour", "n"])
    lake.append(table)
    load(tmp_path, lake.source | {"properties": ["flag", "date", "hour", "n"]})
    assert stored(tmp_path) == expected(log)
    found = rows(
        tmp_path, "SELECT value, properties ->> 'flag', properties ->> 'date' FROM interactions ORDER BY source"
    )
    assert found == [(0.5, "true", "2026-03-01"), (2.0, "false", None)]


def test_a_delta_column_may_have_been_widened(tmp_path):
    lake = DeltaTable(tmp_path / "events")
    lake.append(as_arrow(of_days(1).head(1)).set_column(0, "source", [pa.array([7], pa.int32())]))
    [commit] = lake.path.glob("_delta_log/*.json")
    commit.write_text(
        commit.read_text().replace('"timestampNtz"', '"timestampNtz","typeWidening"').replace("integer", "long")
    )
    load(tmp_path, lake.source)
    assert stored(tmp_path) == expected(of_days(1).head(1).assign(source="7"))


def test_a_column_that_a_delta_table_gained_is_empty_before(tmp_path):
    lake = DeltaTable(tmp_path / "events")
    lake.append(of_days(1).drop(columns="target"))
    lake.append(of_days(2), schema_mode="merge")
    load(tmp_path, lake.source)
    assert stored(tmp_path) == expected(of_days(1).assign(target=None), of_days(2))


def delete_by_vector(path, positions):
    """Commits a deletion vector as Spark does, in the form of Delta's protocol. delta-rs writes none."""
    first = (path / "_delta_log" / f"{0:020}.json").read_text().splitlines()
    [add] = [action["add"] for action in map(json.loads, first) if "add" in action]
    bitmap, name = struct.pack("<I", 1681511377) + BitMap64(positions).serialize(), uuid.uuid4()
    content = b"\x01" + struct.pack(">I", len(bitmap)) + bitmap + struct.pack(">I", zlib.crc32(bitmap))
    (path / f"deletion_vector_{name}.bin").write_bytes(content)
    b85 = b"0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz!#$%&()*+-;<=>?@^_`{|}~"
    z85 = b"0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ.-:+=^!/*?&<>()[]{}@%$#"
    encoded = base64.b85encode(name.bytes).translate(bytes.maketrans(b85, z85)).decode()
    vector = {"storageType": "u", "pathOrInlineDv": encoded, "offset": 1, "sizeInBytes": len(bitmap)}
    actions = [
        {"remove": {"path": add["path"], "deletionTimestamp": 1, "dataChange": True}},
        {"add": add | {"deletionVector": vector | {"cardinality": len(positions)}}},
    ]
    (path / "_delta_log" / f"{1:020}.json").write_text("\n".join(map(json.dumps, actions)))


def test_delta_deletion_vectors_are_honoured(published, tmp_path):
    log = of_days(1, 2).assign(behavior="a b%")
    lake = DeltaTable(tmp_path / "lake/events", partition_by=["behavior"])
    lake.append(log, configuration={"delta.enableDeletionVectors": "true"})
    load(folder := tmp_path / "project", published())
    delete_by_vector(lake.path, [130, 131, 200])
    assert pa.table(deltalake.DeltaTable(lake.path).scan()).num_rows == 237
    assert load(folder, published()) == [day(2)]
    assert stored(folder) == expected(log.drop(log.index[[130, 131, 200]]))


def add_deletes(lake, content, deletes, **more):
    """Commits a file of deletes, as Spark and Flink do. PyIceberg only rewrites data files."""
    pq.write_table(deletes, path := lake.path / "data/deletes.parquet")
    file = DataFile.from_args(
        content=content, file_path=path.as_uri(), file_format=FileFormat.PARQUET, partition=Record(),
        record_count=len(deletes), file_size_in_bytes=path.stat().st_size, **more,
    )  # fmt: skip
    file.spec_id = 0
    with lake.table.transaction() as change, change.update_snapshot().fast_append() as snapshot:
        snapshot.append_data_file(file)


def test_iceberg_position_deletes_and_renamed_columns_are_honoured(published, tmp_path):
    lake = IcebergTable(tmp_path / "lake/events")
    lake.append((log := of_days(1, 2)).rename(columns={"target": "old_name"}).drop(columns="value"))
    lake.table.update_schema().rename_column("old_name", "target").add_column("value", StringType()).commit()
    load(folder := tmp_path / "project", published())
    [task] = lake.table.scan().plan_files()
    deletes = pa.table({"file_path": [task.file.file_path] * 2, "pos": [130, 200]})
    add_deletes(lake, DataFileContent.POSITION_DELETES, deletes)
    assert load(folder, published()) == [day(2)]
    assert stored(folder) == expected(log.drop(log.index[[130, 200]]))


def test_iceberg_equality_deletes_are_refused_and_not_ignored(tmp_path):
    lake = IcebergTable(tmp_path / "events")
    lake.append(of_days(1))
    add_deletes(lake, DataFileContent.EQUALITY_DELETES, pa.table({"source": ["u1"]}), equality_ids=[1])
    with pytest.raises(SpilloverError, match=r"equality deletes.*Compact the table"):
        load(tmp_path, lake.source)


def test_two_iceberg_commits_of_one_version_need_the_right_one_named(tmp_path):
    lake = IcebergTable(tmp_path / "events")
    lake.append(of_days(1))
    committed = lake.table.metadata_location.removeprefix("file://")
    shutil.copy(committed, lake.path / f"metadata/00001-{uuid.uuid4()}.metadata.json")
    with pytest.raises(SpilloverError, match="follow the same version"):
        load(tmp_path, lake.source)
    assert load(tmp_path, {"path": committed}) == [day(1)]


def test_iceberg_versions_may_start_again_when_a_catalog_takes_a_table_over(tmp_path):
    lake = IcebergTable(tmp_path / "events")
    for number in 1, 2, 3:
        lake.append(of_days(number))
    for number, path in enumerate(sorted(lake.path.glob("metadata/*.metadata.json")), start=1):
        last = path.rename(path.with_name(f"v{number}.metadata.json"))
    lake.table = lake.catalog.register_table("app.again", last.as_uri())
    lake.append(of_days(4))
    os.utime(last)  # as when the folder is copied
    load(tmp_path, lake.source)
    assert stored(tmp_path) == expected(of_days(1, 4))


def test_a_table_named_through_its_catalog_leaves_out_a_failed_commit(tmp_path):
    lake = IcebergTable(tmp_path / "events", uri := f"sqlite:///{tmp_path}/catalog.db")
    lake.append(of_days(1))
    committed = lake.table.metadata_location
    lake.append(of_days(2))
    SqliteTable(tmp_path / "catalog.db").execute(f"UPDATE iceberg_tables SET metadata_location = '{committed}'")
    source = {"catalog": "test", "table": "app.events", "options": {"uri": uri}}
    assert load(tmp_path, source) == [day(1)]
    lake.table.refresh()
    lake.append(of_days(3))
    load(tmp_path)
    assert stored(tmp_path) == expected(of_days(1), of_days(3))
    with pytest.raises(SpilloverError, match=r"app\.evnts in the catalog test could not be read: Table does not exist"):
        load(tmp_path, source | {"table": "app.evnts"})


def test_iceberg_data_whose_metadata_is_elsewhere_needs_it_named(published, tmp_path):
    lake = IcebergTable(tmp_path / "lake/events", **{"write.metadata.path": (tmp_path / "meta").as_uri()})
    lake.append(log := of_days(1))
    lake.delete_user(user := log.source.iloc[0])
    with pytest.raises(SpilloverError, match="Iceberg table whose metadata is not beside it"):
        load(tmp_path, published())
    load(tmp_path, {"path": lake.table.metadata_location.removeprefix("file://")})
    assert stored(tmp_path) == expected(log[log.source != user])


def test_a_live_file_that_is_missing_stops_the_run(lake, tmp_path):
    lake.append(of_days(1))
    next(lake.path.rglob("*.parquet")).unlink()
    lake.append(of_days(2))
    with pytest.raises(SpilloverError, match=r"could not be read.*parquet"):
        load(tmp_path, lake.source)
    assert rows(tmp_path, "SELECT count(*) FROM bookkeeping.files") == [(0,)]


def test_a_hudi_table_is_refused(tmp_path):
    (tmp_path / "events/.hoodie").mkdir(parents=True)
    (tmp_path / "events/.hoodie/hoodie.properties").write_text("")
    pq.write_table(as_arrow(of_days(1)), tmp_path / "events/a.parquet")
    with pytest.raises(SpilloverError, match="Hudi"):
        load(tmp_path, {"path": "events"})
