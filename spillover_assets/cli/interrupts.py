"""Ends a command with one line when the user presses Ctrl-C, whichever library was at work."""

import logging
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from spillover_assets.errors import is_interrupt

_SECONDS_TO_LEAVE_A_FINALIZER = 0.05


@contextmanager
def interruptible() -> Iterator[None]:
    """Python would print a traceback, and Typer nothing. Ctrl-C is an exception in whatever code runs at that moment.

    Some libraries log it on its way out, as SQLAlchemy does while it closes a connection. That record is dropped.
    In a finalizer or a callback from C, Python prints it and carries on. There the signal is sent again.
    """
    report, last_resort = sys.unraisablehook, logging.lastResort or logging.NullHandler()

    def send_again(unraisable: "sys.UnraisableHookArgs") -> None:
        if is_interrupt(unraisable.exc_value):
            timer = threading.Timer(_SECONDS_TO_LEAVE_A_FINALIZER, os.kill, (os.getpid(), signal.SIGINT))
            timer.daemon = True
            timer.start()
        else:
            report(unraisable)

    sys.unraisablehook = send_again
    last_resort.addFilter(_is_about_something_else)
    try:
        yield
    except BaseException as error:
        if not is_interrupt(error):
            raise
        print("Interrupted. What was finished is kept: run the command again to go on.", file=sys.stderr)
        sys.exit(130)
    finally:
        sys.unraisablehook = report
        last_resort.removeFilter(_is_about_something_else)


def _is_about_something_else(record: logging.LogRecord) -> bool:
    return not (record.exc_info and is_interrupt(record.exc_info[1]))
