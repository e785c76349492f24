"""The report: one HTML file that needs no network and runs no script."""

from itertools import groupby
from pathlib import Path
from typing import Any

from spillover_assets.helpers.files import replacing
from spillover_assets.inference.corrections import GUARDRAIL, PRIMARY, correct_family
from spillover_assets.inference.methods import METHODS
from spillover_assets.report.overview import INDEX, report_file
from spillover_assets.report.page.environment import template
from spillover_assets.report.page.scale import Scale
from spillover_assets.report.settings import settings_text
from spillover_assets.report.text.size import leading
from spillover_assets.report.text.summary import captions, confidence, to_weigh
from spillover_assets.stages.decision.conclusion import conclusions
from spillover_assets.stages.decision.facts import Facts, Interval, Launch, Result, interval
from spillover_assets.stages.decision.facts.launch import is_stale
from spillover_assets.stages.decision.record import corrections
from spillover_assets.warehouse.engine import Row

MOST_SEGMENTS = 12
"""The page shows this many segments of one attribute, and any other with a clear effect."""


def write_report(facts: Facts, path: Path) -> None:
    """Writes the page. It links to the index only from its own place, since a file elsewhere has none beside it."""
    is_in_place = path.resolve() == report_file(facts.freshness.project, facts.name).resolve()
    page = render(facts, f"{INDEX}.html" if is_in_place else None)
    with replacing(path) as draft:
        draft.write_bytes(page.encode())


def render(facts: Facts, index: str | None = None) -> str:
    """Returns the page, with a link to `index` if that is given."""
    from spillover_assets.report.page import charts

    deciding = [result for result in facts.detailed if result.row["role"] in (PRIMARY, GUARDRAIL)]
    compared, decided, (title, description) = _compared(facts, deciding), conclusions(facts), captions(facts)
    launched = {key: launch for key, launch in facts.launches.items() if not launch.withheld}
    # Where no `full_rollout` is stored, the line through the two designs stands in for it.
    two_point = bool(compared) and not facts.launches and not is_stale(facts.freshness, facts.name, facts.day)
    segments = [(result, *_segments(facts, result)) for result in facts.detailed if facts.segments[result.key]]
    triggered = [(result, facts.triggered[result.key]) for result in facts.detailed if result.key in facts.triggered]
    weeks = [
        periods
        for result in facts.results
        if (periods := facts.periods.get(result.key)) and (periods.trend or result.row["role"] in (PRIMARY, GUARDRAIL))
    ]
    scales = {
        "weeks": _scale([row for periods in weeks for row in periods.rows]),
        "triggered": Scale.around(
            (each[f"{prefix}relative_effect"], interval(each, f"{prefix}relative_"))
            for result, row in triggered
            for each, prefix in ((row, ""), (row, "diluted_"), (result.row, ""))
        ),
        "effects": Scale.around(map(_lift, facts.results)),
        "cohorts": Scale.around(_lift(part) for parts in facts.parts.values() for part in parts.values()),
        "launch": Scale.around([*map(_lift, facts.results), *map(_lift, launched.values())]),
        "methods": _scale([row for result in deciding for row in facts.methods[result.key]]),
        "segments": _scale([row for _, rows, _ in segments for row in rows]),
        "designs": Scale.around(
            (row[f"{prefix}relative_effect"], interval(row, f"{prefix}relative_"))
            for each in compared
            for row, prefix in (*((row, "") for row in each["readouts"]), (each, "full_rollout_"))
            if two_point or not prefix
        ),
    }
    return template("report.html").render(
        facts=facts,
        synthetic=facts.project.synthetic,
        methods=METHODS,
        confidence=confidence(facts),
        index=index,
        title=title,
        description=description,
        conclusions=decided,
        points=to_weigh(facts, decided),
        a_launch_leads=any(leading(facts, result) for result in facts.results),
        deciding=deciding,
        weeks=weeks,
        corrections=corrections(facts.freshness.engine, facts.name),
        compared=compared,
        two_point=two_point,
        launched=launched,
        segments=segments,
        triggered=triggered if any(row["effect"] is not None for _, row in triggered) else [],
        scales=scales,
        charts=charts,
        exposures=[
            (result, launch)
            for result, launch in facts.plotted
            if result.row["role"] == PRIMARY or launch.has_clear_spillover(facts.alpha)
        ],
        clusters=_clusters(facts),
        contrast=facts.assignment.least_contrast,
        settings=settings_text(facts),
    )


def _compared(facts: Facts, deciding: list[Result]) -> list[Row]:
    """Returns the rows of `interference` for the `deciding` comparisons, each with its `result` and both `readouts`.

    Each `p_value` is given Holm's correction for all of the metrics and arms.
    """
    readouts, both = {(each.row["design"], *each.key): each.row for each in facts.of_members}, facts.interference
    p_values = dict(zip(both, correct_family([row["p_value"] for row in both.values()], "holm"), strict=True))
    return [
        both[each.key]
        | {"result": each, "p_value": p_values[each.key]}
        | {"readouts": [readouts[design, *each.key] for design in ("user", "cluster")]}
        for each in deciding
        if each.key in both
    ]


def _lift(estimate: Result | Launch) -> tuple[float | None, Interval | None]:
    return estimate.row["relative_effect"], estimate.relative_interval


def _scale(rows: list[Row]) -> Scale:
    return Scale.around((row["relative_effect"], interval(row, "relative_")) for row in rows)


def _segments(facts: Facts, result: Result) -> tuple[list[Row], int]:
    """Returns the segments' rows to show, each marked `significant` or not, and how many rows are left out."""
    rows, shown = facts.segments[result.key], []
    for _, group in groupby(rows, key=lambda row: row["attribute"]):
        for place, row in enumerate(group):
            significant = row["corrected_p_value"] is not None and row["corrected_p_value"] < facts.alpha
            if significant or place < MOST_SEGMENTS:
                shown.append(row | {"significant": significant})
    return shown, len(rows) - len(shown)


def _clusters(facts: Facts) -> dict[str, Any]:
    sizes = facts.assignment.cluster_sizes
    if not sizes:
        return {}
    users, squares = (sum(size**power * count for size, count in sizes.items()) for power in (1, 2))
    return {"count": sum(sizes.values()), "largest": max(sizes), "effective": round(users**2 / squares)}
