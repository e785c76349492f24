"""The entry point."""

import atexit
import gc
import io
import sys
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module, metadata
from typing import Annotated

import typer

from spillover_assets.cli.output import escaped
from spillover_assets.errors import SpilloverError, printable
from spillover_assets.helpers.interrupts import interrupted_safely, is_interrupt

COMMANDS = (
    "demo",
    "init",
    "run",
    "status",
    "sources",
    "experiments",
    "ui",
    "plan",
    "aa",
    "export",
    "report",
    "backup",
    "forget",
    "simulate",
    "cluster",
    "analyze",
)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(metadata.version("spillover-assets"))
        raise typer.Exit


def _root(
    context: typer.Context,
    project: Annotated[str | None, typer.Option("--project", "-p", metavar="DIR", help="The project folder.")] = None,
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Cluster-randomised A/B tests for social products."""
    if project is not None:
        context.default_map = {name: {"project": project} for name in COMMANDS}


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command, and exit with its status."""
    owns_process = arguments is None
    if owns_process:  # it would spend a tenth of its time searching libraries for garbage
        gc.set_threshold(50_000, 100)
        atexit.register(gc.freeze)
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors in ("strict", "surrogateescape"):
        sys.stdout.reconfigure(errors="backslashreplace")  # for names that its encoding lacks, as stderr does
    app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
    app.callback()(_root)
    with _interruptible():
        for name in arguments[:1] if arguments and arguments[0] in COMMANDS else COMMANDS:
            app.command(name)(_interruptible()(escaped()(import_module(f"spillover_assets.cli.{name}").command)))
    try:
        app(arguments, prog_name="spillover")
    except SpilloverError as error:
        _fail(str(error))
    except OSError as error:
        _fail(printable(f"{error.filename}: {error.strerror}." if error.filename else str(error)))
    except Exception:
        if not owns_process:
            raise
        sys.exit(printable(traceback.format_exc(), keep="\n"))  # a library's message may quote users' data


@contextmanager
def _interruptible() -> Iterator[None]:
    """Ends Ctrl-C with one line, where Python would print a traceback and Typer nothing."""
    try:
        with interrupted_safely():
            yield
    except BaseException as error:
        if not is_interrupt(error):
            raise
        print("Interrupted. What was finished is kept: run the command again to go on.", file=sys.stderr)
        sys.exit(130)


def _fail(message: str) -> None:
    print(f"Error: {message}", file=sys.stderr)
    sys.exit(1)
