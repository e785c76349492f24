"""`spillover run` in another process, where a fault can strike it."""

import importlib
import itertools
import multiprocessing
import os
import resource
import signal
import sys
import threading
import traceback
import weakref
from collections import Counter

from spillover_assets.cli.main import main

CONTEXT = multiprocessing.get_context("forkserver")
CONTEXT.set_forkserver_preload(
    [__name__, "spillover_assets.assets.launch", "sklearn.ensemble", "scipy.stats", "matplotlib.figure", "numba"]
)


class Run:
    """`fault` is a function of this module and its arguments, which the process calls first."""

    def __init__(self, folder, *fault, command=("run",)):
        self._messages, theirs = CONTEXT.Pipe(duplex=False)
        self._process = CONTEXT.Process(target=_run, args=(folder, theirs, fault, command))
        self._process.start()
        theirs.close()

    def finish(self):
        """Sets `code`, `output` and, if they were counted, `statements`."""
        try:
            self.output, self.statements = self._messages.recv()
        except EOFError:
            self.output = self.statements = None
        self._process.join()
        self.code = self._process.exitcode
        return self


class _Output(list):
    write = list.append

    def flush(self):
        pass

    def isatty(self):
        return False


_statements = Counter()


def _run(folder, messages, fault, command):
    sys.stdout = sys.stderr = output = _Output()
    signal.signal(signal.SIGINT, signal.default_int_handler)
    if fault:
        fault[0](*fault[1:])
    try:
        main([*command, "-p", str(folder)])
    except Exception:
        traceback.print_exc()
        raise
    finally:
        for thread in threading.enumerate():
            if isinstance(thread, threading.Timer):
                thread.join()
        messages.send(("".join(output), _statements))


def kill_at(database=None, statement=None, delay=0, kind=signal.SIGKILL):
    """A signal, `delay` seconds into the numbered statement to the warehouse or to Dagster's own storage."""
    import sqlalchemy

    from spillover_assets.warehouse.engine import Engine

    def count(store):
        _statements[store] += 1
        if (store, _statements[store]) == (database, statement):
            threading.Timer(delay, os.kill, (os.getpid(), kind)).start()

    def execute(self, sql, /, original=Engine.execute, **values):
        count("warehouse")
        return original(self, sql, **values)

    Engine.execute = execute
    sqlalchemy.event.listen(sqlalchemy.Engine, "before_cursor_execute", lambda *_: count("dagster"))


def kill_after(module, name):
    """A kill as soon as a function of one of our modules has first returned."""
    module = importlib.import_module(f"spillover_assets.{module}")

    original = getattr(module, name)

    def call(*arguments):
        original(*arguments)
        signal.raise_signal(signal.SIGKILL)

    setattr(module, name, call)


def interrupt_in(place, number):
    """Ctrl-C as Dagster's storage closes the numbered connection, or in a finalizer at our numbered statement."""
    from sqlalchemy.engine.default import DefaultDialect

    from spillover_assets.warehouse.engine import Engine

    owner, name = {"storage": (DefaultDialect, "do_close"), "finalizer": (Engine, "execute")}[place]
    original, calls = getattr(owner, name), itertools.count(1)

    def call(*arguments, **values):
        due = next(calls) == number
        if due and place == "storage":
            signal.raise_signal(signal.SIGINT)
        elif due:
            weakref.finalize(_Output(), signal.raise_signal, signal.SIGINT)
        return original(*arguments, **values)

    setattr(owner, name, call)


def kill_after_the_last_stage(kind):
    """A signal once the report is stored, and before Dagster has heard of it."""
    from spillover_assets.assets.listener import Herald

    def made(self, freshness, stage, partitions, original=Herald.made):
        if stage.name == "report":
            signal.raise_signal(kind)
        original(self, freshness, stage, partitions)

    Herald.made = made


def fill_disk_at(size):
    """The system refuses to grow any file beyond `size` bytes, as a full disk does."""
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))
