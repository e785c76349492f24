"""Writes values into SQL where it cannot take parameters."""

from pathlib import Path


def literal(text: str | Path) -> str:
    """Returns text or a path as SQL, for ATTACH, COPY and the relations that are handed on as text."""
    return "'" + str(text).replace("'", "''").replace("\0", "") + "'"
