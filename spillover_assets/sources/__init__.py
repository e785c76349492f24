"""Reads the files that users supply, as events, tables or edge lists."""
