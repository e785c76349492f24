"""The page in Chromium, against the tables."""

import re

import pytest

from spillover_assets.report.page import render
from spillover_assets.stages.chain import load_project
from spillover_assets.stages.decision.facts import current_facts
from spillover_assets.warehouse.connection import open_warehouse
from tests.report.figures import assert_reads_as, compare, last_rows, launch_rows, unfold
from tests.support.pipeline import SHORT, frame, run_stages, small_log, small_project
from tests.support.report import ARMS, CAPTIONS, HOSTILE, LONG, METRICS, SEGMENTS

pytestmark = pytest.mark.slow


def test_opens_with_no_error_or_request(tab, pages):
    page, problems, requests = tab, [], []
    page.on("console", lambda message: problems.append(message.text))
    page.on("pageerror", problems.append)
    page.on("request", lambda request: requests.append(request.url))
    for path in pages.values():
        page.goto(path.as_uri())
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0 && image.alt)")
        assert page.evaluate(
            "[...document.querySelectorAll('[href^=\"#\"]')].every(to => document.querySelector(to.hash))"
        )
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
    cards, effects = compare(page, "verdict", rows + rollout, final), compare(page, "effects", rows, final)
    assert cards.count("verdict") == sum(row["role"] != "secondary" for row in rows)
    assert effects.count("verdict") == len(rows)
    assert effects.count("relative_effect") + effects.count("effect") == sum(row["status"] == "ok" for row in rows)
    assert ("planned_end_relative_ci" in effects, "always_valid_relative_ci" in effects) == (final, not final)
    assert ("always_valid_relative_ci" if final else "planned_end_relative_ci") not in cards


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
    assert "relative_ci" in compare(page, "segments", by_cluster[1])
    significant = sum((row["corrected_p_value"] or 1) < 0.05 for row in by_cluster[1] if row["relative_ci_low"])
    assert page.locator("#segments .track.cluster b").count() == significant

    assert "relative_effect" in compare(page, "designs", [row for row in readouts if row["headline"]])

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


def test_a_rate_is_given_in_percent_and_its_change_in_points(original, opened):
    [row] = [
        row for row in last_rows(original, "planted", "readouts") if row["headline"] and row["metric"] == "retention"
    ]
    text = opened("planted").inner_text(".card[data-metric=retention]")
    said = re.search(r"From .* in control to .* points", text)[0]
    assert_reads_as(said, row["control_mean"], row["treatment_mean"], 100 * row["effect"])


def test_penetration_is_said_to_be_cumulative(tmp_path, tab):
    metrics = {"sharers": {"type": "penetration", "behavior": "share"}}
    run_stages(small_project(tmp_path, small_log(days=5), metrics=metrics, **SHORT))
    tab.goto((tmp_path / "reports" / "trial.html").as_uri())
    assert "cumulative" in tab.inner_text(".card[data-metric=sharers]")


@pytest.mark.parametrize(("contrast", "words"), [(0.02, "almost none"), (0.3, "only part"), (0.8, "most")])
def test_how_much_is_kept_follows_the_exposure_contrast(folder, tab, contrast, words):
    project = load_project(folder)
    with open_warehouse(project) as engine:
        engine.execute(
            "UPDATE containment SET exposure_contrast = $contrast WHERE exposure_contrast NOT NULL", contrast=contrast
        )
        unfold(tab, render(current_facts(engine, project, HOSTILE)))
    assert f"By cluster, {words} of that is kept." in tab.inner_text("#designs")


def test_names_and_captions_stay_text(opened):
    page = opened(HOSTILE)
    assert (page.inner_text("h1"), page.title()) == ("<b>", "<b>: experiment report")
    assert {*ARMS, *SEGMENTS, "=1+1", "<i>", LONG} <= set(page.locator("bdi").all_inner_texts())
    for name in HOSTILE, "planted":
        assert opened(name).locator("script, h1 b, :not(.track) > i, img:not([src^='data:'])").count() == 0
    assert page.title() == f"{CAPTIONS['title']}: experiment report"
    assert all(each in page.inner_text("header") for each in CAPTIONS.values())
    assert all(each in page.inner_text("#verdict") for each in (METRICS["retention"]["label"], "<i>shares</i> a user"))


@pytest.mark.parametrize("name", ["planted", "running", "by_user", "lopsided"])
def test_the_first_screen_has_the_decision_a_size_and_what_to_weigh_in_plain_words(opened, name):
    page = opened(name, unfolded=False)
    for width, height in (390, 844), (1280, 800):
        page.set_viewport_size({"width": width, "height": height})
        for box in (page.locator(part).first.bounding_box() for part in (".conclusion", ".card")):
            assert box["y"] + box["height"] <= height
    assert not re.search("p [=<]|[α-ω]|CUP|WGSR|Holm|interval", page.inner_text("#verdict"))


def test_the_first_screen_has_each_arms_decision_and_explains_controls_levels(folder, tab):
    project = load_project(folder)
    with open_warehouse(project) as engine:
        html = render(current_facts(engine, project, HOSTILE))
    tab.set_viewport_size({"width": 390, "height": 844})
    tab.set_content(html.replace(LONG, "ratio").replace("W" * 120, ""))
    boxes = [each.bounding_box() for each in tab.locator(".arms .conclusion").all()]
    assert len(boxes) == 2 and all(box["y"] + box["height"] <= 844 for box in boxes)
    assert "can differ a little from arm to arm" in tab.inner_text("#verdict")


def test_each_link_of_the_contents_unfolds_its_section_and_all_of_them_print(opened):
    page = opened(HOSTILE, unfolded=False)
    shown = "sections => sections.filter(each => each.checkVisibility()).map(each => each.id)"
    assert page.locator("section").evaluate_all(shown) == ["verdict"]
    page.emulate_media(media="print")
    printed = page.locator("section").evaluate_all(shown)
    assert len(printed) == page.locator("section").count() > 10
    page.emulate_media(media="screen")
    for number, link in enumerate(page.locator("nav a").all(), start=2):
        link.click()
        assert page.locator("section").evaluate_all(shown) == printed[:number]


def test_a_failed_check_stands_before_the_figures(opened):
    page = opened("lopsided")
    text = page.inner_text("#verdict")
    assert text.index("Do not decide") < text.index("not as large as planned") < text.index("Likely range")
    assert "supports shipping" not in text
    assert page.locator(".card", has_text="In doubt").count() == page.locator(".card").count() == 3


def test_says_what_it_cannot_say(opened):
    assert "Nothing to decide on yet" in opened("future").inner_text("#verdict")
    assert "Still running: day 8 of 16" in opened("running").inner_text("header")
    page = opened("by_user")
    assert "no value before day 7" in page.inner_text(".card[data-metric=retention]")
    assert page.locator("#designs").count() == 0
    assert "Not measured" in page.inner_text("#checks [data-check=observed_wgsr]")
    assert "Synthetic" not in page.inner_text("header")
