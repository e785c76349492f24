"""The DuckDB file: connection, schema, migrations, and each stage's SQL."""
