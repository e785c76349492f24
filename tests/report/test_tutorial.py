"""docs/start/tutorial.md, followed to the letter."""

import base64
import io
import re

import dagster as dg
import matplotlib.image
import pytest

from tests.support.pages import follow


@pytest.mark.slow
def test_the_tutorial_leads_to_its_decision(tmp_path, monkeypatch, spillover):
    monkeypatch.chdir(tmp_path)
    page, kept = tmp_path / "tutorial" / "reports" / "share_panel.html", None
    for _ in follow("start/tutorial.md", tmp_path / "tutorial", spillover):
        kept = page.read_bytes() if page.exists() else None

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
    found |= metadata("full_rollout", **last)
    for name in "cluster_sizes", "stability", "wgsr_by_day", "effects", "lift_by_day", "outcome_by_exposure":
        picture = re.fullmatch(r"!\[\w+\]\(data:image/png;base64,(.+)\)", found[name].value)[1]
        assert matplotlib.image.imread(io.BytesIO(base64.b64decode(picture))).std() > 0.01
    assert "The evidence supports shipping." in metadata("report")["verdict"].value
