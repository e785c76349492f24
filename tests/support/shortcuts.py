"""Leaves out the parts of a run that a test of its tables cannot see. They take about half of a small project's run.

Commands, `project.run()`, the tests of Dagster and one of the random lives take no shortcuts.
"""

from contextlib import ExitStack, contextmanager
from functools import cache
from unittest.mock import patch

import dagster as dg
from matplotlib.figure import Figure

from spillover_assets.warehouse import connection


@contextmanager
def shortcuts():
    """For a run whose history in Dagster is thrown away. Its events, checks and figures are still made."""
    connect, save = connection._connect_checked, Figure.savefig

    def save_unless_a_preview(figure, *arguments, **options):
        if options.get("format") != "png":
            save(figure, *arguments, **options)

    with ExitStack() as stack:
        kept_open = cache(lambda path: stack.enter_context(connect(path)))
        stack.enter_context(patch.object(connection, "_connect_checked", lambda path: kept_open(path).cursor()))
        stack.enter_context(patch.object(dg.OpExecutionContext, "log_event", lambda context, event: None))
        stack.enter_context(patch.object(Figure, "savefig", save_unless_a_preview))
        yield
