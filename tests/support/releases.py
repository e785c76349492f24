"""Earlier releases, taken from git's history and run as users run them."""

import os
import subprocess
import sys
from pathlib import Path

CHECKOUT = Path(__file__).parents[2]


def checked_out(commit, tmp_path_factory):
    """Tests share a release's folder, so that its kernels are compiled once."""
    folder = tmp_path_factory.getbasetemp() / f"release-{commit}"
    if folder.exists():
        return folder
    folder.mkdir()
    archive = subprocess.run(["git", "archive", commit], cwd=CHECKOUT, capture_output=True, check=True).stdout
    subprocess.run(["tar", "x"], input=archive, cwd=folder, check=True)
    return folder


def python(source, *arguments, **environment):
    """Runs Python on the package in `source`."""
    settings = {"cwd": source, "env": os.environ | {"PYTHONPATH": str(source)} | environment}
    done = subprocess.run([sys.executable, *map(str, arguments)], **settings, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def spillover(source, folder, *arguments):
    return python(source, "-m", "spillover_assets", *arguments, "-p", folder)
