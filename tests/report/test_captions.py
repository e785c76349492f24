"""An experiment's title and description, and a metric's label and unit."""

import json

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from spillover_assets import open_project
from spillover_assets.errors import SpilloverError
from spillover_assets.metrics.ratio import Ratio
from spillover_assets.metrics.shares import Retention
from spillover_assets.metrics.totals import Count
from spillover_assets.pipeline.quoting import without_cells
from spillover_assets.report.text.amounts import difference, levels
from spillover_assets.report.text.size import size
from spillover_assets.report.text.summary import as_text
from spillover_assets.stages.chain import load_project
from spillover_assets.stages.decision.facts import Result, current_facts
from tests.support.pipeline import day, rows, run_stages
from tests.support.report import CAPTIONS


def edit(folder, change):
    path = folder / "spillover.yaml"
    content = yaml.safe_load(path.read_text(encoding="utf-8"))
    change(content)
    path.write_text(yaml.safe_dump(content, sort_keys=False), encoding="utf-8")


def caption(content):
    content["experiments"]["trial"] |= {"title": "New <b>panel</b>", "description": "Two\nlines."}
    for name, metric in content["metrics"].items():
        metric |= {"label": f"All {name}", "unit": "things"}


def stored(folder):
    return rows(folder, "FROM bookkeeping.partitions WHERE stage <> 'report' ORDER BY ALL"), [
        rows(folder, f"FROM {table} ORDER BY ALL") for table in ("decisions", "verdicts", "bookkeeping.analysis_plans")
    ]


@pytest.mark.parametrize("state", ["finished", "final"])
def test_captions_redo_only_the_report(finished, spillover, state):
    if state == "final":
        edit(finished, lambda content: content.update(start=day(10)))
        run_stages(finished)
    before = stored(finished)
    edit(finished, caption)
    assert [each.stage for each in run_stages(finished)] == ["report"]
    assert stored(finished) == before
    for name in "trial", "index":
        page = (finished / "reports" / f"{name}.html").read_text(encoding="utf-8")
        assert all(each in page for each in ("New &lt;b&gt;panel&lt;/b&gt;", "Two lines.", "All shares"))
    [listed] = json.loads(spillover("experiments", "-p", finished, "--json").out)["experiments"]
    assert (listed["state"], listed["title"]) == (state, "New <b>panel</b>")
    assert "All shares" in [each["label"] for each in listed["sizes"]]

    if state == "final":
        edit(finished, lambda content: content["metrics"]["shares"].update(behavior="message"))
        assert "All shares" not in open_project(finished).report("trial").text, "it now names another metric"


def test_the_text_and_the_decisions_sentences_have_them_whole(warehouse):
    engine, project = warehouse
    text = as_text(current_facts(engine, project, "planted"), without_cells(project))
    assert text.startswith(f"{CAPTIONS['title']} (planted). Finished") and CAPTIONS["description"] in text
    assert f"  {project.metrics['retention'].label} (guardrail)" in text


@pytest.mark.parametrize(("title", "why"), [("a\x1b[2J", "control character"), ("a" * 201, "limit of 200 characters")])
def test_a_title_that_cannot_be_shown_is_refused(folder, title, why):
    edit(folder, lambda content: content["experiments"]["planted"].update(title=title))
    with pytest.raises(SpilloverError, match=rf"line \d+: experiments.planted.title: .*{why}"):
        load_project(folder)


def result_of(metric, before, after):
    row = {"metric": "m", "arm": "b", "control_mean": before, "treatment_mean": after, "effect": after - before}
    row |= {"ci_low": 1, "ci_high": 2, "relative_ci_low": None, "relative_ci_high": None}
    return Result(row, True, "", metric.formula({"n": Count()}), metric)


def ratio(unit):
    return Ratio(numerator="n", denominator="n", unit=unit)


@pytest.mark.parametrize(
    ("metric", "before", "after", "words", "change"),
    [
        (Count(unit="messages"), 4.014, 4.9792, "From 4.0 to 5.0 messages a user", "+0.965"),
        (Count(), 1.04, 1.16, "From 1.04 to 1.16 per user", "+0.120"),
        (Count(unit="$"), 4.1, -1.2, "From $4.10 to -$1.20 a user", "-$5.30"),
        (Count(unit="R$"), 1200.4, 1500, "From R$1,200 to R$1,500 a user", "+R$300"),
        (Count(unit="kr"), 0, 0, "From 0.0 to 0.0 kr a user", "0"),
        (Retention(unit="$"), 0.8758, 0.9, "From 87.6% in control to 90.0% (+2.4 points)", "+2.4 points"),
        (ratio("%"), 0.123, 0.1, "From 12.3% in control to 10.0% (-2.3 points)", "-2.3 points"),
        (ratio("€"), 20, 25, "From €20 to €25", "+€5.00"),
        (ratio("seconds a video"), 31.2, 33, "From 31.2 to 33.0 seconds a video", "+1.80"),
    ],
)
def test_a_size_is_in_the_metrics_unit(metric, before, after, words, change):
    result = result_of(metric, before, after)
    assert (size(result).levels, difference(result, after - before)) == (words, change)


@settings(derandomize=True, max_examples=100)
@given(st.floats(1e-9, 1e15), st.floats(0.005, 10))
def test_two_levels_keep_the_gap_between_them(level, lift):
    ends = level, level * (1 + lift)
    before, after = (float(each.replace(",", "")) for each in levels(result_of(Count(), *ends), *ends, is_clear=True))
    assert after - before == pytest.approx(level * lift, rel=0.26)
