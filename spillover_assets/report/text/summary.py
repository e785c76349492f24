"""Where an experiment stands, what its verdicts rest on, and the top of its report as text."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from spillover_assets.helpers.words import counted, full_day, listed, percent
from spillover_assets.inference.corrections import EXPLORATORY, PRIMARY
from spillover_assets.report.text import launch
from spillover_assets.report.text.metric import by_cohort, verdict
from spillover_assets.report.text.size import leading, size, warnings_on
from spillover_assets.stages.decision.conclusion import Conclusion, conclusions
from spillover_assets.stages.decision.facts import Facts, Launch, Result, interval
from spillover_assets.stages.decision.findings import bearing_on_every_arm, failures, invalidated, meaning

SYNTHETIC = "Synthetic data: these users and events were simulated."


class Point(NamedTuple):
    """Something that a reader must weigh."""

    text: str
    arms: list[str]
    """The arms that it is of, or none if it is of them all."""
    check: str | None
    """The failed check that it comes from."""


def captions(facts: Facts) -> tuple[str, str | None]:
    """Returns the experiment's title, or else its name, and its description. A final result takes today's too."""
    experiment = facts.freshness.project.experiments.get(facts.name, facts.experiment)
    return experiment.title or facts.name, experiment.description


def to_weigh(facts: Facts, decided: list[Conclusion]) -> list[Point]:
    """Returns the failed checks that bear on the decision, the gravest first, and then the other reservations."""
    points = {}
    for finding in bearing_on_every_arm(facts.findings):
        check = meaning(finding)
        points[f"{check.failure}."] = Point(f"{check.failure}. {check.risk}", [], finding.check)
    for text in (text for conclusion in decided for text in conclusion.reservations):
        arms = [conclusion.arm for conclusion in decided if text in conclusion.reservations]
        points.setdefault(text, Point(text, arms * (len(arms) < len(decided)), None))
    return list(points.values())


def progress(facts: Facts) -> str:
    """Says whether the experiment is running, finished or final, and which days are read out."""
    start, end = facts.experiment.start, facts.experiment.end
    if facts.day is None:
        return f"No results yet. The first day is {full_day(start)}."
    days = (facts.day - start).days + 1
    ran = f"{counted(days, 'day')}, {full_day(start)} to {full_day(facts.day)}."
    if gone := facts.freshness.retention.final.get(facts.name):
        return f"Final: {ran} These results are kept, and never recomputed, since {gone}."
    if facts.final:
        return f"Finished: {ran}"
    planned = f"of {(end - start).days + 1}" if end else "with no end set"
    state = "Incomplete" if facts.behind else "Still running"
    return f"{state}: day {days} {planned}, with data through {full_day(facts.day)}."


def confidence(facts: Facts) -> str:
    return percent(1 - facts.alpha)


def basis(facts: Facts) -> str:
    """Says which test the verdicts and intervals rest on."""
    if not facts.final:
        tighter = facts.plan and facts.plan.end and not facts.plan.end_moved
        text = "While the test runs, verdicts and measured intervals are stricter, so they hold however often you look."
        return f"{text} They tighten on the last day." if tighter else text
    if not facts.ends_as_planned:
        return (
            "The end was set or moved after the first readout, so verdicts and measured intervals are those of the "
            "sequential test, which holds whenever you stop."
        )
    allowing = any(result.interval != interval(result.row) for result in facts.results)
    return f"The experiment ended as planned{', and its intervals allow for the daily looks before' * allowing}."


def as_text(facts: Facts, without_cells: Callable[[str], str] = str) -> str:
    """Returns the top of the report as text. Whatever may quote the logs passes through `without_cells`."""
    title, description = captions(facts)
    lines = [SYNTHETIC] * facts.project.synthetic
    lines += [f"{title}{f' ({facts.name})' * (title != facts.name)}. {progress(facts)}", *filter(None, [description])]
    if facts.experiment.population:
        lines.append(f"Population: {facts.experiment.population}")
    if not facts.project.metrics:
        lines.append("The project has no metrics, so there is nothing to decide on.")
    for conclusion in conclusions(facts):
        lines += ["", f"{conclusion.arm}: {conclusion.title}.", conclusion.summary, *conclusion.reservations]
        lines += filter(None, [conclusion.hidden_spillover])
        lines += (line for result in conclusion.results for line in _as_lines(facts, result, without_cells))
    primary = [each for each in facts.results if each.row["role"] == PRIMARY and not invalidated(facts.findings)]
    if assumed := launch.assumptions(facts, primary):
        lines += ["", f"{launch.ESTIMATED} {launch.caution(facts)}".strip(), *(f"  {each}" for each in assumed)]
    if facts.final and not facts.ends_as_planned:
        lines += ["", basis(facts)]
    if added := dict.fromkeys(result.label for result in facts.results if result.row["role"] == EXPLORATORY):
        lines += ["", f"Added after the first readout, so exploratory and no part of the decision: {listed(added)}."]
    if failed := failures(facts.findings):
        lines += ["", *(without_cells(f"Failed check {finding.check}: {finding.description}") for finding in failed)]
    return "\n".join(lines)


def _as_lines(facts: Facts, result: Result, without_cells: Callable[[str], str]) -> Iterator[str]:
    """Yields a metric's verdict with the size that leads, and beneath it the other size and any remark."""

    def sized(of: Launch | None) -> str:
        said = size(result, of)
        return f"{said.effect} {said.basis} ({confidence(facts)} interval {said.interval}). {said.levels}."

    is_invalid, first = invalidated(facts.findings), leading(facts, result)
    figures = sized(first) if result.interval else without_cells(result.row["note"] or "")
    yield f"  {result.label} ({result.row['role']}{', in doubt' * is_invalid}): {verdict(result)[0]}. {figures}"
    below = warnings_on(facts, result)
    found = facts.launches.get(result.key)
    if found and result.interval and result.row["role"] == PRIMARY and not is_invalid:
        if found.withheld:
            below.append(f"If everyone had it: {without_cells(*launch.withheld(facts, [result]))}")
        else:
            below += [sized(None if first else found), *launch.remarks(facts, result, found)]
    yield from (f"    {line}" for line in dict.fromkeys([*below, by_cohort(result, facts)]) if line)
