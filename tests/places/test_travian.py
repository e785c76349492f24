"""A real log gives the same events from every kind of place. One place is also taken through the later stages."""

import pandas as pd
import pyarrow as pa
import pytest
import yaml

from tests.places.stores import DeltaTable, IcebergTable
from tests.support.pipeline import rows, run_stages

pytestmark = pytest.mark.long


def tables(folder):
    """The count and a hash of each public table's rows. `decisions` has times, and `parts` the place's names."""
    names = rows(folder, "SELECT table_name FROM information_schema.tables WHERE table_schema = 'main'")
    sql = "SELECT count(*), sum(hash(*COLUMNS(*))) FROM {}"
    return {name: rows(folder, sql.format(name)) for (name,) in names if name not in ("decisions", "parts")}


@pytest.fixture(scope="module")
def log(datasets):
    return pd.read_csv(datasets / "travian.csv.gz")


def run(folder, datasets, source, stages=("interactions",)):
    """Returns what the run made."""
    settings = yaml.safe_load((datasets / "travian.yaml").read_text())
    settings["sources"] = [{"columns": settings["sources"][0]["columns"]} | source]
    folder.mkdir(exist_ok=True)
    (folder / "spillover.yaml").write_text(yaml.safe_dump(settings, sort_keys=False))
    return run_stages(folder, stages=stages)


@pytest.fixture(scope="module")
def references(datasets, tmp_path_factory):
    """The tables that the file gives, once its events are loaded and after a whole run."""
    run(folder := tmp_path_factory.mktemp("travian"), datasets, {"path": str(datasets / "travian.csv.gz")})
    assert rows(folder, "SELECT count(*) FROM interactions") == [(1_282_668,)]
    loaded = tables(folder)
    run_stages(folder)
    assert rows(folder, "SELECT count(*) > 0 FROM readouts") == [(True,)]
    return {"loaded": loaded, "finished": tables(folder)}


def differing(folder, reference):
    return [name for name, found in tables(folder).items() if found != reference[name]]


def test_from_s3(bucket, log, datasets, references, tmp_path):
    bucket.put({f"logs/{n}.parquet": log.iloc[n::7].to_parquet(index=False) for n in range(7)})
    run(tmp_path, datasets, bucket.source, stages=())
    assert differing(tmp_path, references["finished"]) == []


def test_from_postgres(pg, log, datasets, references, tmp_path):
    pg.append(pa.Table.from_pandas(log))
    pg.execute("ALTER TABLE events ALTER timestamp TYPE timestamptz USING timestamp::timestamptz")
    run(tmp_path, datasets, pg.source)
    assert differing(tmp_path, references["loaded"]) == []


def test_from_sqlite(sqlite, log, datasets, references, tmp_path):
    sqlite.append(log)
    run(tmp_path, datasets, sqlite.source)
    assert differing(tmp_path, references["loaded"]) == []


@pytest.mark.parametrize("kind", [DeltaTable, IcebergTable])
def test_from_a_table_that_was_overwritten_deleted_from_and_compacted(kind, log, datasets, references, tmp_path):
    lake, folder, half = kind(tmp_path / "events"), tmp_path / "project", len(log) // 2
    log = log.astype({"source": str})

    def arrow(rows):
        return pa.Table.from_pandas(rows, preserve_index=False).replace_schema_metadata()

    lake.append(arrow(log.iloc[::3]))
    lake.overwrite(arrow(pd.concat([log.iloc[:half], log.iloc[::500].assign(source="leaver")])))
    lake.append(arrow(log.iloc[half:]))
    lake.delete_user("leaver")
    run(folder, datasets, lake.source)
    lake.compact()
    assert run_stages(folder, stages="interactions") == []
    assert differing(folder, references["loaded"]) == []
