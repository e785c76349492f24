"""Estimates effects from sums by bucket. Nothing here depends on Dagster, DuckDB or files."""
