"""Readouts from a table with one row for each user, with no project."""
