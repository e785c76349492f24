"""Ctrl-C and Terminate, which reach Python as an exception in whatever code runs at that moment."""

import os
import re
import signal
import sys
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

from spillover_assets.errors import SpilloverError

# By name, so that a command that has no need of Dagster does not wait for it to load.
_INTERRUPT = re.compile("KeyboardInterrupt|DagsterExecutionInterruptedError|Query interrupted")
_SECONDS_HELD_BACK = 0.02


def is_interrupt(error: BaseException | None) -> bool:
    """A library may raise an error of its own: an ImportError has the interrupt as its cause, and DuckDB names it."""
    if not isinstance(error, SpilloverError) and _INTERRUPT.search(str(error)):  # ours may quote the user's text
        return True
    while error and not _INTERRUPT.fullmatch(type(error).__name__):
        error = error.__cause__ or error.__context__
    return error is not None


@contextmanager
def interrupted_safely() -> Iterator[None]:
    """Sends the signal again a moment later if it comes while the block is in code that cannot take it.

    Dagster's storage would be left with a transaction open, and its next write would wait for the lock and fail.
    A compiled library that is being loaded may abort the process. A finalizer would print the interrupt and go on.
    """
    interrupt, report = signal.getsignal(signal.SIGINT), sys.unraisablehook
    if not callable(interrupt) or threading.current_thread() is not threading.main_thread():
        yield
        return

    def on_signal(number: int, frame: FrameType | None) -> None:
        if any(_cannot_take_it(caller) for caller, _ in traceback.walk_stack(frame)):
            _send_again()
        else:
            interrupt(number, frame)

    def on_unraisable(unraisable: "sys.UnraisableHookArgs") -> None:
        if is_interrupt(unraisable.exc_value):
            _send_again()
        else:
            report(unraisable)

    try:
        signal.signal(signal.SIGINT, on_signal)
        sys.unraisablehook = on_unraisable
        yield
    finally:
        sys.unraisablehook = report
        signal.signal(signal.SIGINT, interrupt)


def _cannot_take_it(frame: FrameType) -> bool:
    in_storage = str(frame.f_globals.get("__name__")).startswith("dagster._core.storage.")
    return in_storage or frame.f_code.co_qualname.startswith("ExtensionFileLoader.")


def _send_again() -> None:
    timer = threading.Timer(_SECONDS_HELD_BACK, os.kill, (os.getpid(), signal.SIGINT))
    timer.daemon = True
    timer.start()
