"""The package works from a new environment outside the checkout. These tests download its dependencies."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.ui import asset_keys, serving

CHECKOUT = Path(__file__).parents[2]
UV = [sys.executable, "-m", "uv"]


def run(*command, cwd):
    result = subprocess.run(command, cwd=cwd, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result.stdout


def wheel(folder):
    run(*UV, "build", "--out-dir", folder / "dist", CHECKOUT, cwd=folder)
    [built] = (folder / "dist").glob("*.whl")
    return built


def git_url(folder):
    return f"git+{CHECKOUT.as_uri()}"


@pytest.mark.parametrize("origin", [wheel, git_url])
def test_the_demo_and_the_ui_work_once_installed(tmp_path, origin):
    python, spillover = tmp_path / "env/bin/python", tmp_path / "env/bin/spillover"
    run(*UV, "venv", "--python", sys.executable, "env", cwd=tmp_path)
    pins = ["--constraint", CHECKOUT / "constraints.txt"]
    run(*UV, "pip", "install", "--compile-bytecode", "--python", python, *pins, origin(tmp_path), cwd=tmp_path)
    assert not list(tmp_path.glob("env/lib/*/site-packages/pyspark"))

    results = json.loads(run(spillover, "demo", "--json", cwd=tmp_path))
    assert results["data"] == "synthetic" and (tmp_path / results["report"]).is_file()
    with serving([spillover], tmp_path / "demo") as address:
        assert {"interactions", "clusters", "share_panel/readouts"} <= asset_keys(address)
