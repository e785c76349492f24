"""What commands print: results on standard output, progress and warnings on standard error."""

import json
import math
import sys
import textwrap
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

from rich import box
from rich.console import Console
from rich.table import Table

from spillover_assets.errors import printable

if TYPE_CHECKING:
    from spillover_assets.api.project import Project

SECONDS_BETWEEN_LINES = 5.0


class _Escaping:
    """A stream that writes each control character but the line break as its escape."""

    def __init__(self, stream: TextIO) -> None:
        self.stream = stream

    def write(self, text: str) -> int:
        return self.stream.write(printable(text, keep="\n"))

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)


@contextmanager
def escaped() -> Iterator[None]:
    """Keeps control characters out of all that is printed inside the block, whoever prints it."""
    with redirect_stdout(_Escaping(sys.stdout)), redirect_stderr(_Escaping(sys.stderr)):
        yield


def _console(stream: TextIO, width: int | None = None) -> Console:
    """Returns a console that bypasses `escaped`, since Rich draws with control characters. Give it escaped text."""
    while isinstance(stream, _Escaping):
        stream = stream.stream
    return Console(file=stream, markup=False, emoji=False, highlight=False, width=width)


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if hasattr(value, "tolist"):
        return _plain(value.tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_json(value: Any) -> None:
    """Strict JSON: a missing figure is null and a date is ISO text."""
    print(json.dumps(_plain(value), indent=2, default=str, allow_nan=False))


def _cell(value: Any) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"
    return printable(str(value))


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]], title: str | None = None) -> None:
    """A table in which users' text is never markup and no figure is cut short."""
    table = Table(box=box.SIMPLE_HEAD, title=title and printable(title), title_justify="left", pad_edge=False)
    for name in header:
        table.add_column(printable(name), overflow="fold")
    for row in rows:
        table.add_row(*map(_cell, row))
    _console(sys.stdout, None if sys.stdout.isatty() else 200).print(table)


def print_paragraph(text: str) -> None:
    print(textwrap.fill(text, 79))


def warn(*messages: str) -> None:
    for message in messages:
        print(f"Warning: {printable(message)}", file=sys.stderr)


@contextmanager
def progress(first: str, in_lines: bool = False) -> Iterator[Callable[[str], None]]:
    """A spinner on a terminal. Call what it yields to say what is happening now.

    Elsewhere it shows nothing, or with `in_lines` a line every few seconds, for work that grows with the user's data.
    """
    from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    console = _console(sys.stderr)
    if not console.is_terminal:
        yield _in_lines() if in_lines else lambda _: None
        return
    columns = SpinnerColumn(), TextColumn("{task.description}", markup=False), TimeElapsedColumn()
    with Progress(*columns, console=console, transient=True, redirect_stdout=sys.stdout.isatty()) as display, escaped():
        task = display.add_task(printable(first))
        yield lambda text: display.update(task, description=printable(text))


@contextmanager
def working_on(folder: Path, first: str, in_lines: bool = False) -> Iterator["Project"]:
    """Opens the project, and shows its `progress` until the block ends."""
    from spillover_assets.api.project import open_project

    with progress(first, in_lines) as say:
        yield open_project(folder, say)


def _in_lines() -> Callable[[str], None]:
    """Returns a function that prints progress at most every few seconds, so a quick command prints none."""
    began = printed = time.monotonic()

    def say(text: str) -> None:
        nonlocal printed
        if time.monotonic() - printed >= SECONDS_BETWEEN_LINES:
            printed = time.monotonic()
            print(f"[{printed - began:.0f} s] {printable(text)}", file=sys.stderr, flush=True)

    return say
