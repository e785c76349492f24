"""spillover ui"""

import os
import signal
import socket
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from spillover_assets.cli.options import ProjectFolder
from spillover_assets.cli.output import progress
from spillover_assets.errors import SpilloverError

if TYPE_CHECKING:
    from spillover_assets.config.project import ProjectFile

HOST = "127.0.0.1"


def command(
    project: ProjectFolder = Path(),
    port: Annotated[int, typer.Option(min=1, max=65535, help="The port on 127.0.0.1.")] = 3000,
) -> None:
    """Start the Dagster UI and daemon for the project, on 127.0.0.1."""
    from spillover_assets.assets.home import dagster_home

    _refuse_busy_port(port)
    settings = project_to_serve(project)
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
    os.execv(sys.executable, [sys.executable, "-m", "dagster", *arguments])


def project_to_serve(folder: Path) -> "ProjectFile":
    """A checkout of this package is no project itself, and serves the demo, which is made if it is not there."""
    from spillover_assets.cli.demo import make_demo
    from spillover_assets.config.load import FILE_NAME, load_project

    is_checkout = (folder / "workspace.yaml").exists() and (folder / "spillover_assets").is_dir()
    if is_checkout and not (folder / FILE_NAME).exists():
        folder /= "demo"
        if not (folder / FILE_NAME).exists():
            with progress("Making the demo") as say:
                make_demo(folder, say)
    return load_project(folder)


def _refuse_busy_port(port: int) -> None:
    try:
        socket.create_server((HOST, port)).close()
    except OSError:
        raise SpilloverError(f"Port {port} on {HOST} is not free. Choose another with --port.") from None
