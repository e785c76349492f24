"""The effect at full rollout, in plain words. It says how much a launch would do, and has no part in the decision."""

import re

from spillover_assets.helpers.words import between, change, lift, number, p_equals
from spillover_assets.inference.corrections import PRIMARY
from spillover_assets.report.text.metric import effect
from spillover_assets.stages.decision.facts import Facts, Launch, Result
from spillover_assets.stages.decision.facts.launch import is_stale
from spillover_assets.warehouse.engine import Row

IN_BRIEF = (
    "The effect if everyone had it is an estimate, whose assumption is in the report. Its interval is for one look, "
    "and it has no part in the decision."
)


def unit(launch: Launch) -> str:
    """Says what the effect at full rollout is measured in."""
    return "of the level if nobody had it" if launch.relative_interval else "in the metric's own units"


def part(launch: Launch, column: str) -> str:
    """Writes the direct effect or the spillover on the scale of the whole effect, so that the two add up to it."""
    row = launch.row
    return lift(row[column] / abs(row["baseline"])) if launch.relative_interval else change(row[column])


def why_withheld(launch: Launch) -> str:
    return launch.row["note"] or f"Its status is {launch.row['status']}."


def by_reason(facts: Facts) -> dict[str, list[Result]]:
    """Returns the comparisons whose effect at full rollout is withheld, grouped by the reason."""
    found: dict[str, list[Result]] = {}
    for result in facts.results:
        if (launch := facts.launches.get(result.key)) and launch.withheld:
            found.setdefault(why_withheld(launch), []).append(result)
    return found


def why_absent(facts: Facts) -> str:
    """Says why the readouts have no rows of `full_rollout` beside them."""
    if facts.name in facts.freshness.retention.final:
        return "These results became final without it, and are never recomputed."
    if is_stale(facts.freshness, facts.name, facts.day):
        return "Its stored figures are out of date, so they are not shown. Use spillover run."
    return "It has yet to be computed. Use spillover run, or see why with spillover status."


def shared_assumption(facts: Facts) -> list[str]:
    """Returns the sentences that all shown figures have in their `assumption`, so that they can be said once."""
    each = [_sentences(launch) for launch in facts.launches.values() if not launch.withheld]
    return [sentence for sentence in each[0] if all(sentence in other for other in each)] if each else []


def own_assumption(launch: Launch, shared: list[str]) -> str:
    """Returns the sentences of one figure's `assumption` that are not among the `shared` ones."""
    return " ".join(sentence for sentence in _sentences(launch) if sentence not in shared)


def _sentences(launch: Launch) -> list[str]:
    return re.split(r"(?<=\.) ", launch.row["assumption"]) if launch.row["assumption"] else []


def caution(facts: Facts) -> str:
    """Returns a warning that the interval is for one look, or nothing if this look was fixed in advance."""
    if facts.ends_as_planned:
        return ""
    why = "this end was not planned" if facts.final else "the experiment is still running: do not stop it on this"
    return f"The interval for a launch holds for one look on a day fixed in advance, and {why}."


def plot_in_words(launch: Launch, metric: str) -> str:
    """The text alternative of the plot of the outcome against exposure, with every point."""
    sentences = [f"{metric}, by the share of a user's contact that came from users with the feature."]
    for treated, name in (False, "In control"), (True, "With the feature"):
        found = [
            f"{number(point['outcome'])} at {point['exposure']:.0%}"
            + ("" if point["ci_low"] is None else f" ({between((point['ci_low'], point['ci_high']), number)})")
            for point in launch.side(treated)
        ]
        sentences += [f"{name}: {'; '.join(found)}."] * bool(found)
    return " ".join(sentences)


def in_brief(row: Row) -> tuple[str, str]:
    """Writes a row of `full_rollout` as its figure and its interval, or as "withheld", for a list of experiments."""
    launch = Launch(row, [])
    if launch.withheld:
        return "withheld", ""
    figure, bounds = effect(launch)
    return figure, bounds if launch.relative_interval else f"{bounds}, {unit(launch)}"


def as_lines(facts: Facts, arm: str, confidence: str) -> list[str]:
    """Returns the lines that a terminal shows for the effect at full rollout on an arm's primary metrics."""
    keys = [result.key for result in facts.results if (result.row["role"], result.row["arm"]) == (PRIMARY, arm)]
    shared, launches = shared_assumption(facts), facts.launches
    lines = [f"  {key[0]}: {_as_line(launches[key], confidence, shared)}" for key in keys if key in launches]
    return ["If everyone had it (an estimate, and no part of the decision):", *lines] if lines else []


def _as_line(launch: Launch, confidence: str, shared: list[str]) -> str:
    if launch.withheld:
        return f"Withheld. {why_withheld(launch)}"
    (figure, bounds), test = effect(launch), launch.row["spillover_p_value"]
    split = f"Direct {part(launch, 'direct_effect')}, spillover {part(launch, 'spillover_effect')}"
    tested = "" if test is None else f" ({p_equals(test)})"
    figure += "" if launch.relative_interval else f" {unit(launch)}"
    line = f"{figure}, {confidence} interval {bounds}. {split}{tested}."
    return "\n    ".join(filter(None, (line, launch.row["note"], own_assumption(launch, shared))))
