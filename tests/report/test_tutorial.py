"""docs/tutorial.md, followed to the letter."""

import base64
import io
import re
import runpy
import shlex
import sys
from pathlib import Path

import dagster as dg
import matplotlib.image

ROOT = Path(__file__).parents[2]


def without_figures(text):
    """The last digits follow the clustering, which a release may improve."""
    return re.sub(r"\d+\.\d+%", "%", text)


def test_the_tutorial_leads_to_its_decision(tmp_path, monkeypatch, spillover):
    monkeypatch.chdir(tmp_path)
    page, printed, kept = tmp_path / "tutorial" / "reports" / "share_panel.html", "", None
    blocks = re.findall(r"```(\w+)\n(.*?)```", (ROOT / "docs" / "tutorial.md").read_text(encoding="utf-8"), re.DOTALL)
    assert {language for language, _ in blocks} == {"sh", "yaml", "text"}
    for language, block in blocks:
        if language == "yaml":
            Path("tutorial/spillover.yaml").write_text(block, encoding="utf-8")
        elif language == "text":
            assert without_figures(block) in without_figures(printed)
        for program, *arguments in map(shlex.split, block.splitlines() if language == "sh" else []):
            if program == "python":
                monkeypatch.setattr(sys, "argv", arguments)
                runpy.run_path(str(ROOT / arguments[0]), run_name="__main__")
                continue
            kept = page.read_bytes() if page.exists() else None
            outcome = spillover(*arguments)
            assert (program, outcome.code) == ("spillover", 0), outcome.err
            printed = outcome.out

    assert kept == page.read_bytes(), "the asset's page is the command's"
    assert b"Synthetic data" in kept
    with dg.DagsterInstance.from_config(str(tmp_path / "tutorial" / "dagster_home")) as instance:
        _check_metadata(instance)


def _check_metadata(instance):
    def metadata(stage, **partitions):
        wanted = dg.AssetRecordsFilter(dg.AssetKey(["share_panel", stage]), **partitions)
        return instance.fetch_materializations(wanted, limit=1).records[0].asset_materialization.metadata

    last = {"asset_partitions": ["2026-03-29"]}
    found = {**metadata("assignments"), **metadata("containment", **last), **metadata("readouts", **last)}
    for name in "cluster_sizes", "stability", "wgsr_by_day", "effects", "lift_by_day":
        picture = re.fullmatch(r"!\[\w+\]\(data:image/png;base64,(.+)\)", found[name].value)[1]
        assert matplotlib.image.imread(io.BytesIO(base64.b64decode(picture))).std() > 0.01
    assert "The evidence supports shipping." in metadata("report")["verdict"].value
