"""A real `spillover ui`, on a free port of 127.0.0.1."""

import json
import os
import signal
import socket
import subprocess
import time
import urllib.request
from contextlib import contextmanager, suppress

PATIENCE_SECONDS = 900
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def until(condition, what):
    give_up = time.monotonic() + PATIENCE_SECONDS
    while not (found := condition()):
        assert time.monotonic() < give_up, f"gave up waiting for {what}"
        time.sleep(0.5)
    return found


def ask(address, query):
    """The answer of Dagster's GraphQL API."""
    body, headers = json.dumps({"query": query}).encode(), {"Content-Type": "application/json"}
    with _DIRECT.open(urllib.request.Request(f"{address}/graphql", body, headers), timeout=60) as response:
        return json.load(response)["data"]


def asset_keys(address):
    with suppress(OSError):
        return {
            "/".join(node["assetKey"]["path"]) for node in ask(address, "{assetNodes{assetKey{path}}}")["assetNodes"]
        }


@contextmanager
def starting(command, folder):
    """Yields the process, which leads a group as it would in a terminal, its address and the file of its output."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    address, log = f"http://127.0.0.1:{port}", folder / "ui.log"
    with log.open("w") as output:
        arguments = [*command, "ui", "-p", folder, "--port", str(port)]
        process = subprocess.Popen(arguments, cwd=folder, stdout=output, stderr=output, start_new_session=True)
    try:
        yield process, address, log
    finally:
        process.send_signal(signal.SIGINT)
        with suppress(subprocess.TimeoutExpired):
            process.wait(30)
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


@contextmanager
def serving(command, folder):
    """Yields the address, once the project's assets are loaded."""
    with starting(command, folder) as (process, address, log):
        until(lambda: process.poll() is not None or asset_keys(address), "the UI")
        assert process.poll() is None, log.read_text()
        yield address
