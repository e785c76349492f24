"""The page in Chromium, against the tables."""

import pytest

from spillover_assets.report.page import render
from spillover_assets.stages.chain import load_project
from spillover_assets.stages.decision.facts import current_facts
from spillover_assets.warehouse.connection import open_warehouse
from tests.report.figures import assert_reads_as, compare, last_rows, launch_rows
from tests.support.pipeline import SHORT, frame, run_stages, small_log, small_project
from tests.support.report import ARMS, HOSTILE, LONG, METRICS, SEGMENTS

pytestmark = pytest.mark.slow


def test_opens_with_no_error_or_request(tab, pages):
    page, problems, requests = tab, [], []
    page.on("console", lambda message: problems.append(message.text))
    page.on("pageerror", problems.append)
    page.on("request", lambda request: requests.append(request.url))
    for path in pages.values():
        page.goto(path.as_uri())
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0 && image.alt)")
    assert problems == []
    assert [url for url in requests if not url.startswith("data:")] == [path.as_uri() for path in pages.values()]


@pytest.mark.parametrize("name", [HOSTILE, "lopsided"])
def test_fits_every_width(opened, name):
    page = opened(name)
    for media, width in ("screen", 1280), ("screen", 760), ("screen", 320), ("print", 688):
        page.emulate_media(media=media)
        page.set_viewport_size({"width": width, "height": 800})
        assert page.evaluate("document.documentElement.scrollWidth") <= width


@pytest.mark.parametrize("name", [HOSTILE, "running", "by_user"])
def test_verdicts_and_effects_equal_the_tables(original, opened, name):
    page, final = opened(name), name != "running"
    joined = "cohort_readouts NATURAL JOIN (SELECT * EXCLUDE (p_value) FROM verdicts)"
    design = "user" if name == "by_user" else "cluster"
    rows = [row for row in last_rows(original, name, joined) if row["design"] == design]
    rollout = launch_rows(last_rows(original, name, "full_rollout"))
    compare(page, "launch", rows + rollout, final)
    assert page.locator(".exposure").count() == sum(row["status"] == "ok" for row in rollout)
    cards, effects = compare(page, "verdict", rows + rollout, final), compare(page, "effects", rows, final)
    assert cards.count("verdict") == sum(row["role"] != "secondary" for row in rows)
    assert effects.count("verdict") == len(rows)
    assert effects.count("relative_effect") + effects.count("effect") == sum(row["status"] == "ok" for row in rows)
    for columns in cards, effects:
        assert ("planned_end_relative_ci" in columns, "always_valid_relative_ci" in columns) == (final, not final)


def test_the_other_sections_equal_the_tables(original, opened):
    page = opened(HOSTILE)
    readouts, segments = (last_rows(original, HOSTILE, table) for table in ("readouts", "segment_readouts"))
    theirs = [row for row in last_rows(original, HOSTILE, "cohort_readouts") if row["cohort"] == "newcomers"]
    lifts = page.locator("#newcomers [data-cohort=newcomers] [data-column=relative_effect]").all_inner_texts()
    expected = [row["relative_effect"] for row in theirs if row["design"] == "cluster"]
    assert lifts and set(lifts) <= {f"{lift:+.{digits}%}" for lift in expected if lift is not None for digits in (1, 2)}
    by_cluster = [[row for row in rows if row["design"] == "cluster"] for rows in (readouts, segments)]
    assert "variance_reduction" in compare(page, "methods", by_cluster[0])
    assert page.locator("#methods [data-method]").count() == len(by_cluster[0])
    assert "corrected_p_value" in compare(page, "segments", by_cluster[1])
    significant = sum((row["corrected_p_value"] or 1) < 0.05 for row in by_cluster[1] if row["relative_ci_low"])
    assert page.locator("#segments .track.cluster b").count() == significant

    interference = last_rows(original, HOSTILE, "interference")
    contrasts = [
        {key: row[key] for key in ("metric", "arm", f"{design}_exposure_contrast")} | {"design": design}
        for row in interference
        for design in ("cluster", "user")
    ]
    seen = compare(page, "designs", [row for row in readouts if row["headline"]] + contrasts)
    assert {"user_exposure_contrast", "relative_effect"} <= set(seen)
    assert page.inner_text("#designs").count("not corrected") == sum(row["p_value"] is not None for row in interference)

    expected = "(SELECT experiment, design, arm, wgsr AS expected_wgsr FROM expected_containment)"
    contained = last_rows(original, HOSTILE, f"containment JOIN {expected} USING (experiment, design, arm)")
    assert compare(page, "containment", contained).count("wgsr") == 6
    counts = "count(*) AS users, count(DISTINCT cluster_id) AS units"
    arms = frame(original, f"SELECT design, arm, {counts} FROM assignments WHERE experiment = ? GROUP BY ALL", HOSTILE)
    assert compare(page, "settings", arms.to_dict("records")).count("users") == 6


def test_the_forest_plot_stands_where_its_axis_says(original, opened):
    page = opened("planted")
    [row] = [row for row in last_rows(original, "planted", "readouts") if row["metric"] == "shares" and row["headline"]]
    for width in 1280, 375:
        page.set_viewport_size({"width": width, "height": 800})
        ticks = {
            float(tick.inner_text().rstrip("%")) / 100: box["x"] + box["width"] / 2
            for tick in page.locator("#effects .axis span").all()
            for box in [tick.bounding_box()]
        }
        per_unit = (ticks[max(ticks)] - ticks[0]) / max(ticks)
        bar, dot = (page.locator(f"#effects [data-metric=shares] .track {mark}").bounding_box() for mark in "ib")
        drawn = bar["x"], dot["x"] + dot["width"] / 2, bar["x"] + bar["width"]
        values = row["relative_ci_low"], row["relative_effect"], row["relative_ci_high"]
        assert drawn == pytest.approx([ticks[0] + per_unit * value for value in values], abs=1.5)


def test_a_rates_change_is_given_in_points_too(original, opened):
    page, rows = opened("planted"), last_rows(original, "planted", "readouts")
    rates = [name for name, metric in METRICS.items() if metric["type"] in ("penetration", "retention")]
    cells = page.locator("#effects tr:has([data-points])").all()
    assert sorted(cell.get_attribute("data-metric") for cell in cells) == sorted(rates) != []
    for cell in cells:
        [row] = [row for row in rows if row["headline"] and row["metric"] == cell.get_attribute("data-metric")]
        assert_reads_as(cell.locator("[data-points]").inner_text(), 100 * (row["treatment_mean"] - row["control_mean"]))
        assert "Cumulative" not in cell.inner_text()


def test_penetration_is_said_to_be_cumulative(tmp_path, tab):
    metrics = {"sharers": {"type": "penetration", "behavior": "share"}}
    run_stages(small_project(tmp_path, small_log(days=5), metrics=metrics, **SHORT))
    tab.goto((tmp_path / "reports" / "trial.html").as_uri())
    for section in "#verdict", "#effects":
        assert "cumulative" in tab.inner_text(f"{section} [data-metric=sharers]").lower()


@pytest.mark.parametrize(("contrast", "words"), [(0.02, "almost none"), (0.3, "only part"), (0.8, "most")])
def test_how_much_is_kept_follows_the_exposure_contrast(folder, tab, contrast, words):
    project = load_project(folder)
    with open_warehouse(project) as engine:
        engine.execute(
            "UPDATE containment SET exposure_contrast = $contrast WHERE exposure_contrast NOT NULL", contrast=contrast
        )
        tab.set_content(render(current_facts(engine, project, HOSTILE)))
    assert f"By cluster, {words} of that is kept: the exposure contrast is as low as {contrast:.0%}." in tab.inner_text(
        "#designs"
    )
    assert f"Here {words} of it stays there" in tab.inner_text("#verdict")


def test_names_stay_text(opened):
    page = opened(HOSTILE)
    assert (page.inner_text("h1"), page.title()) == ("<b>", "<b>: experiment report")
    assert page.locator("script, h1 b, th i, img:not([src^='data:'])").count() == 0
    assert {*ARMS, *SEGMENTS, "=1+1", "<i>", LONG} <= set(page.locator("bdi").all_inner_texts())


def test_sections_come_in_order_and_all_print(opened):
    page = opened(HOSTILE)
    page.emulate_media(media="print")
    assert page.locator("section:visible").evaluate_all("sections => sections.map(section => section.id)") == [
        *("verdict", "effects", "newcomers", "launch", "days", "methods", "designs"),
        *("containment", "clusters", "segments", "checks", "settings"),
    ]


def test_a_failed_check_stands_before_the_figures(opened):
    page = opened("lopsided")
    text = page.inner_text("#verdict")
    assert text.index("Do not decide") < text.index("not as large as planned") < text.index("95% interval")
    assert "supports shipping" not in text
    assert page.locator(".card", has_text="in doubt").count() == page.locator(".card").count() == 3


def test_says_what_it_cannot_say(opened):
    assert "Nothing to decide on yet" in opened("future").inner_text("#verdict")
    assert "Still running: day 8 of 16" in opened("running").inner_text("header")
    page = opened("by_user")
    assert "no value before day 7" in page.inner_text(".card[data-metric=retention]")
    assert page.locator("#designs").count() == 0
    assert "Not measured" in page.inner_text("#checks [data-check=observed_wgsr]")
    assert "Synthetic" not in page.inner_text("header")
