"""Bucket sums in, estimates out. Nothing here knows of Dagster, DuckDB or files."""
