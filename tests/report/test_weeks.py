"""Each week by itself on the page, and an effect that changes on its card."""

import pytest

from spillover_assets.report.overview import overview
from spillover_assets.report.page import render
from spillover_assets.report.text.summary import as_text
from spillover_assets.stages.decision.facts import current_facts
from tests.report.figures import compare, unfold

WEEK = {"days": 7, "recent": True, "status": "ok", "p_value": 0.001, "earlier_p_value": 0.001}


def week(period, lift, differs):
    figures = {"effect": lift, "ci_low": lift - 0.05, "ci_high": lift + 0.05, "earlier_effect": 3}
    relative = {key.replace("effect", "relative_effect").replace("ci", "relative_ci"): figures[key] for key in figures}
    return WEEK | figures | relative | {"period": period, "differs_p_value": differs}


@pytest.mark.parametrize(
    ("lift", "differs", "trend", "badge"),
    [
        (2, 0.9, None, "Better"),
        (2, 1e-4, "fades", "Better"),
        (4, 1e-4, "grows", "Better"),
        (-0.14, 1e-4, "reverses", "Changing"),
    ],
)
def test_a_change_is_on_the_card_with_the_latest_weeks_figure(warehouse, tab, monkeypatch, lift, differs, trend, badge):
    monkeypatch.setattr("spillover_assets.report.page.charts.drawn", lambda *_: "")
    engine, project = warehouse
    with engine.transaction(keep=False):
        facts = current_facts(engine, project, "planted")
        [first] = engine.read(
            "FROM period_readouts WHERE experiment = 'planted' AND metric = 'shares' AND day = $day", day=facts.day
        )
        rows = [first | week(1, 3, None) | {"recent": False}, first | week(2, lift, differs)]
        engine.execute("DELETE FROM period_readouts")
        engine.write("period_readouts", rows)
        card = unfold(tab, render(facts)).locator(".card[data-metric=shares]")
        [listed] = [each for each in overview(facts.freshness) if each.experiment == "planted"]
        said = f"The effect {trend}: in the test's latest week it was {lift:+.1%} (likely {lift - 0.05:+.1%} to"
        for text in card.inner_text(), as_text(facts), " ".join(listed.sizes[-1].warnings):
            assert said in text if trend else "latest week" not in text
    assert card.locator(".badge").inner_text() == badge
    assert compare(tab, "weeks", [row | {"period": str(row["period"])} for row in rows]).count("relative_ci") == 2
    assert tab.locator("#weeks .track.cluster").count() == bool(trend)
