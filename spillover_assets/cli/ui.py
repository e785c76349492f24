"""spillover ui"""

import os
import signal
import socket
import sys
from pathlib import Path
from typing import Annotated

import typer

from spillover_assets.cli.demo import USERS
from spillover_assets.cli.options import ProjectFolder
from spillover_assets.cli.output import progress
from spillover_assets.cli.relay import print_through_relay
from spillover_assets.errors import SpilloverError

HOST = "127.0.0.1"


def command(
    project: ProjectFolder = Path(),
    port: Annotated[int, typer.Option(min=1, max=65535, help="The port on 127.0.0.1.")] = 3000,
) -> None:
    """Start the Dagster UI and daemon for the project, on 127.0.0.1."""
    from spillover_assets.api.demo import demo_of_checkout, run_demo
    from spillover_assets.api.project import open_project
    from spillover_assets.assets.home import dagster_home

    _refuse_busy_port(port)
    if (demo := demo_of_checkout(project)) and not (demo / "reports").exists():
        print(f"Making the demo in {demo} first.", flush=True)
        with progress("Making a synthetic social product") as say:
            run_demo(demo, USERS, 0, say)
    settings = open_project(demo or project).settings
    home = dagster_home(settings)
    os.environ |= {
        "DAGSTER_HOME": str(home),
        "SPILLOVER_PROJECT": str(settings.folder),
        "DAGSTER_DISABLE_TELEMETRY": "1",
        # Its successor, dg dev, is a further package that does the same here.
        "PYTHONWARNINGS": "ignore:Function `dev_command` is superseded",
    }
    print(f"Starting the Dagster UI at http://{HOST}:{port}. Stop it with Ctrl-C.", flush=True)
    # Not the project's folder, where a user's own file could shadow a module.
    os.chdir(home)
    # Started in the background, this process may have inherited an ignored SIGINT.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    arguments = ["dev", "--module-name", "spillover_assets.definitions", "--host", HOST, "--port", str(port)]
    if os.name == "posix":
        print_through_relay()
    os.execv(sys.executable, [sys.executable, "-m", "dagster", *arguments])


def _refuse_busy_port(port: int) -> None:
    try:
        socket.create_server((HOST, port)).close()
    except OSError:
        raise SpilloverError(f"Port {port} on {HOST} is not free. Choose another with --port.") from None
