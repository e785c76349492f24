"""A project whose events, users and imported arms each come from a query that holds a secret."""

import duckdb
import pandas as pd

from tests.support.pipeline import day, experiment, rows, small_log, write_settings

SECRET = "hunter" + "2xyzzy"


def settings_with_queries(secret=SECRET, **changes):
    def read(table):
        return {"path": f"{table}.duckdb", "query": f"FROM {table} WHERE '{secret}' <> ''"}

    trial = experiment(start=day(4), end=day(5), assignments=read("arms"), **changes)
    return {"end": day(5), "sources": [read("events")], "users": read("people"), "experiments": {"trial": trial}}


def project_with_queries(folder):
    ids = pd.DataFrame({"user_id": [f"u{number}" for number in range(240)]})
    content = {
        "events": small_log(days=5).drop(columns="day"),
        "people": ids.assign(plan=["pro", "free", "free"] * 80),
        "arms": ids.assign(arm=["control", "treatment"] * 120),
    }
    write_settings(folder, **settings_with_queries())
    for table, values in content.items():
        with duckdb.connect(folder / f"{table}.duckdb") as connection:
            connection.from_df(values).create(table)
    return folder


def holders(folder):
    """The tables, reports and files of Dagster's that hold the secret."""
    found = [
        f"{file} {table}"
        for file in ("warehouse.duckdb", "results.duckdb")
        for (table,) in rows(folder, "SELECT schema_name || '.' || table_name FROM duckdb_tables()", file=file)
        if SECRET in str(rows(folder, f"SELECT COLUMNS(*)::VARCHAR FROM {table}", file=file))
    ]
    files = [*folder.glob("reports/*"), *folder.glob("dagster_home/**/*")]
    return found + [path.name for path in files if path.is_file() and SECRET.encode() in path.read_bytes()]
