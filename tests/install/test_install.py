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


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dist")
    run(*UV, "build", "--out-dir", folder, CHECKOUT, cwd=folder)
    [built] = folder.glob("*.whl")
    return built


def test_the_demo_and_the_ui_work_once_installed(tmp_path, wheel):
    python, spillover = tmp_path / "env/bin/python", tmp_path / "env/bin/spillover"
    run(*UV, "venv", "--python", sys.executable, "env", cwd=tmp_path)
    pins = ["--constraint", CHECKOUT / "constraints.txt"]
    run(*UV, "pip", "install", "--python", python, *pins, wheel, cwd=tmp_path)
    assert not list(tmp_path.glob("env/lib/*/site-packages/pyspark"))

    results = json.loads(run(spillover, "demo", "--users", "2000", "--json", cwd=tmp_path))
    assert results["data"] == "synthetic" and (tmp_path / results["report"]).is_file()
    with serving([spillover], tmp_path / "demo") as address:
        assert {"interactions", "clusters", "share_panel/readouts"} <= asset_keys(address)


def test_a_git_url_installs_the_same_files_as_the_wheel(tmp_path, wheel):
    """Git gives the last commit, so this fails while the package has changes that are not committed."""

    def files(origin, target):
        run(*UV, "pip", "install", "--python", sys.executable, "--no-deps", "--target", target, origin, cwd=tmp_path)
        paths = [*target.glob("spillover_assets/**/*"), *target.glob("bin/*"), *target.glob("*.dist-info/METADATA")]
        return {str(path.relative_to(target)): path.read_bytes() for path in paths if path.is_file()}

    from_git = files(f"git+{CHECKOUT.as_uri()}", tmp_path / "git")
    assert {"bin/spillover", "spillover_assets/__init__.py"} <= set(from_git)
    assert from_git == files(wheel, tmp_path / "wheel")
