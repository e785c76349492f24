"""Ctrl-C is told from an error, however a library passes it on."""

import dagster as dg
import duckdb
import pytest

from spillover_assets.errors import SpilloverError
from spillover_assets.helpers.interrupts import is_interrupt


@pytest.mark.parametrize("kind", [KeyboardInterrupt, dg.DagsterExecutionInterruptedError, ValueError])
def test_duckdb_only_names_what_python_code_raised_under_it(kind):
    def stop(value: int) -> int:
        raise kind

    with duckdb.connect() as connection, pytest.raises(duckdb.Error) as caught:
        connection.create_function("stop", stop).execute("SELECT stop(1)").fetchall()
    assert is_interrupt(caught.value) == (kind is not ValueError)


def test_a_message_that_quotes_the_users_text_is_not_an_interrupt():
    with duckdb.connect() as connection, pytest.raises(duckdb.Error) as caught:
        connection.execute("SELECT 'KeyboardInterrupt'::TIMESTAMP")
    explained = SpilloverError('Line 2 has the time "KeyboardInterrupt".')
    explained.__context__ = caught.value
    assert not is_interrupt(explained)
