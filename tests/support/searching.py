"""Looks for a text in all that a project's folder holds."""

import gzip
import html
import json
import os

import duckdb


def found_in(folder, *texts, but_for=("logs", "users.csv", "arms.csv")):
    """Returns the files with one of the texts among their bytes, and the tables with one in a row."""
    forms = {form for text in texts for form in (text, html.escape(text), json.dumps(text)[1:-1])}
    found = []
    for path in sorted(path for path in folder.rglob("*") if path.is_file()):
        name, content = path.relative_to(folder), path.read_bytes()
        if name.parts[0] in but_for:
            continue
        content = gzip.decompress(content) if path.suffix == ".gz" else content
        found += [str(name)] * any(form.encode() in content for form in forms)
        if path.suffix in (".duckdb", ".parquet"):  # both compress their text
            found += [f"{name}: {table}" for table in _tables_with(path, texts)]
    return found


def _tables_with(path, texts):
    with duckdb.connect(path, read_only=True) if path.suffix == ".duckdb" else duckdb.connect() as database:
        tables = database.sql("SELECT schema_name || '.' || table_name FROM duckdb_tables()").fetchall()
        for [table] in tables or [[f"read_parquet('{os.fspath(path)}')"]]:
            sql = f"SELECT 1 FROM {table} AS t, unnest($1) AS s(sought) WHERE contains(t::VARCHAR, sought) LIMIT 1"
            if database.execute(sql, [list(texts)]).fetchall():
                yield table
