"""Passes on what the UI's processes print, with control characters escaped, until the user presses Ctrl-C.

A terminal sends Ctrl-C to all of them, and each one that is still loading prints a traceback. This file runs as a
program beside them, so it gets the signal too. It then prints one line and discards the rest.
"""

import codecs
import os
import runpy
import select
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

_STREAMS = (1, 2)


def print_through_relay() -> None:
    """Sends the output of this process, and of those that it starts or becomes, through a relay."""
    readers, writers = zip(*(os.pipe() for _ in _STREAMS), strict=True)
    subprocess.Popen([sys.executable, "-I", "-S", __file__, *map(str, readers)], pass_fds=readers)
    for writer, stream in zip(writers, _STREAMS, strict=True):
        os.dup2(writer, stream)


def _relay(streams: dict[int, int]) -> None:
    """Reads until the last writer has ended, so that none of them meets a closed pipe while it shuts down."""
    stopping = False
    # This program runs without the package on its path, so that it starts at once.
    printable = runpy.run_path(str(Path(__file__).parents[1] / "errors.py"))["printable"]
    decoders = {reader: codecs.getincrementaldecoder("utf-8")("backslashreplace") for reader in streams}

    def stop(*_: object) -> None:
        nonlocal stopping
        if not stopping:
            stopping = True
            _write(2, b"Stopping the UI. What was finished is kept.\n")

    signal.signal(signal.SIGINT, stop)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    while streams:
        for reader in select.select(list(streams), [], [])[0]:
            if not (data := os.read(reader, select.PIPE_BUF)):
                del streams[reader]
            elif not stopping:
                _write(streams[reader], printable(decoders[reader].decode(data), keep="\n").encode())


def _write(stream: int, data: bytes) -> None:
    with suppress(OSError):  # the terminal may have been closed
        while data:
            data = data[os.write(stream, data) :]


if __name__ == "__main__":
    _relay(dict(zip(map(int, sys.argv[1:]), _STREAMS, strict=True)))
