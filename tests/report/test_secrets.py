"""A secret in a query or an address reaches nothing that is shown or stored."""

import json
import sqlite3
import traceback
from contextlib import closing

import duckdb
import pandas as pd
import pytest

from spillover_assets.config.addresses import masked, scrubbed
from spillover_assets.errors import SpilloverError
from spillover_assets.warehouse.migrations import SCHEMA, migrate
from tests.support.pipeline import day, rows, run_stages, small_log, write_settings
from tests.support.secrets import SECRET, holders, project_with_queries, settings_with_queries


@pytest.mark.slow
def test_no_query_is_shown_or_stored_even_when_it_is_edited(tmp_path):
    run_stages(project_with_queries(tmp_path))
    write_settings(tmp_path, **settings_with_queries(f"{SECRET}2", alpha=0.1))
    run_stages(tmp_path)
    assert "alpha was not set" in rows(tmp_path, "SELECT reason FROM decisions ORDER BY recorded_at")[-1][0]
    assert (tmp_path / "reports" / "trial.html").read_text(encoding="utf-8").count("query: &#39;***&#39;") == 3
    assert holders(tmp_path) == []


@pytest.mark.parametrize(
    "source",
    [
        {"path": "app.duckdb", "query": f"SELECT * FROM read_csv('absent/{SECRET}.csv')"},
        {"path": "app.duckdb", "query": f"SELECT * FROM events WHERE value > '{SECRET}'"},
        {"path": "app.duckdb", "query": f"SELECT absent, $${SECRET}$$ FROM events"},
        {"database": "app.sqlite", "query": f"SELECT * FROM events AS e '{SECRET}'"},
        {"database": "app.sqlite", "query": f"SELECT '{SECRET}' FROM absent"},
    ],
)
def test_an_error_and_those_behind_it_leave_out_the_querys_text(tmp_path, source):
    events = small_log(days=1).drop(columns="day")
    with duckdb.connect(tmp_path / "app.duckdb") as connection:
        connection.from_df(events).create("events")
    with closing(sqlite3.connect(tmp_path / "app.sqlite")) as connection:
        pd.DataFrame(events).to_sql("events", connection)
    write_settings(tmp_path, sources=[source], end=day(1), experiments={})
    with pytest.raises(SpilloverError, match=r"app\.(duckdb|sqlite)") as raised:
        run_stages(tmp_path)
    assert SECRET not in "".join(traceback.format_exception(raised.value))


@pytest.mark.parametrize(
    ("address", "shown"),
    [
        ("https://{}@files.example/a.csv", "https://***@files.example/a.csv"),
        ("https://{}:@files.example/a.csv", "https://***:@files.example/a.csv"),
        *(
            (f"https://files.example/a.csv?day=1&{name}={{}}", f"https://files.example/a.csv?day=1&{name}=***")
            for name in ("key", "api-key", "code", "auth", "AccessKey", "jwt")
        ),
    ],
)
def test_a_token_in_an_address_is_masked(address, shown):
    given = address.format(SECRET)
    assert masked(given) == masked(shown) == shown
    assert SECRET not in scrubbed(f"{given} refused {SECRET}", given, {})


def test_a_key_among_the_headers_is_scrubbed():
    assert scrubbed(f"refused {SECRET}", "", {"headers": {"X-Api-Key": SECRET}}) == "refused ***"


def test_the_migration_takes_queries_and_tokens_out_of_what_was_recorded():
    def settings(secret, query):
        arms = {"path": f"https://{secret}@files.example/a.duckdb?day=1&key={secret}", "query": query}
        source = {"database": "${URL}", "query": query, "properties": {"query": "text"}}
        metrics = {"query": {"type": "count", "where": "url = '/a?key=1'"}}
        experiments = {"trial": {"assignments": arms, "end": None}, "mate": {"layer": "a"}}
        return {"sources": [source, {"path": "logs"}], "users": arms, "metrics": metrics, "experiments": experiments}

    quoted = f"FROM \"t\" WHERE k = '{SECRET}'"
    reason = 'assignments was {{"query": "{0}", "path": "a"}} and is now {{"query": "{0}…; the users file changed.'
    with duckdb.connect() as connection:
        migrate(connection, 0)
        standing = "INSERT INTO bookkeeping.standings VALUES ('trial', NULL, false, '', '[]', '{}', ?, '[]')"
        connection.execute(standing, [json.dumps(settings(SECRET, quoted))])
        decision = "INSERT INTO decisions VALUES ('trial', 'b', '2026-03-01', 'ship', '2026-03-02', '0.6.0', ?, true)"
        connection.execute(decision, [reason.format(json.dumps(quoted)[1:-1])])
        connection.execute((SCHEMA / "0007" / "withheld_queries.sql").read_text(encoding="utf-8"))
        [(kept, said)] = connection.execute("SELECT settings, reason FROM bookkeeping.standings, decisions").fetchall()
    assert (json.loads(kept), said) == (settings("***", "***"), reason.format("***"))
