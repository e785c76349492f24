"""Reads the record of the files. A run asks the same of it before each stage, so the answers are kept."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

from spillover_assets.warehouse.digests import digest
from spillover_assets.warehouse.engine import Engine, Row

Read = Callable[..., list[Row]]


def survey_reader(engine: Engine) -> Read:
    """Returns `engine.read` for SQL over `bookkeeping.file_days` alone, to be used before that table next changes.

    The rows are shared with later callers, so they must not be changed.
    """
    answers = _answers(digest(engine.read("SELECT count(*), sum(hash(*COLUMNS(*))) FROM bookkeeping.file_days")))

    def read(sql: str, **values: Any) -> list[Row]:
        key = digest(sql, engine.parameters(sql, values))
        if key not in answers:
            answers[key] = engine.read(sql, **values)
        return answers[key]

    return read


@lru_cache(maxsize=1)
def _answers(_content: str) -> dict[str, list[Row]]:
    """Returns what is known of the table with this digest, and forgets what was known of any other."""
    return {}
