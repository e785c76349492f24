"""The table `verdicts` and the checks, in plain words. Nothing here tests anything anew."""

from dataclasses import dataclass

from spillover_assets.inference.corrections import EXPLORATORY, GUARDRAIL, PRIMARY
from spillover_assets.inference.looks import PLANNED_END
from spillover_assets.pipeline.checks import Gravity
from spillover_assets.report.checks import failures, invalidated, meaning
from spillover_assets.report.facts import Facts, Result
from spillover_assets.report.wording import (
    between,
    change,
    counted,
    described,
    full_day,
    is_rate,
    lift,
    listed,
    percent,
    points,
)

GOOD, BAD, DOUBT, PLAIN = "good", "bad", "doubt", "plain"
SYNTHETIC = "Synthetic data: these users and events were simulated, and say nothing of any real product."
_INVALID = (
    "invalid",
    BAD,
    "Do not decide on this: a check failed",
    "None of this can be trusted until the failed check is explained.",
)


@dataclass(frozen=True)
class Conclusion:
    """The decision on one arm."""

    arm: str
    decision: str
    """ship, ship_with_reservations, do_not_ship, mixed, inconclusive, wait, invalid or no_verdict."""
    tone: str
    title: str
    summary: str
    reservations: list[str]
    results: list[Result]
    """On the primary metrics and the guardrails."""


def label(result: Result) -> tuple[str, str]:
    """A metric's verdict, and its tone."""
    if result.verdict is None:
        return "Not yet" if result.row["status"] == "not_yet" and not result.final else "No figure", PLAIN
    if result.row["role"] == EXPLORATORY:
        return {"better": "Exploratory: better", "worse": "Exploratory: worse"}.get(
            result.verdict, "Exploratory"
        ), PLAIN
    if result.verdict == "better":
        return "Better", GOOD
    if result.margin_verdict == "within":
        return "Within its margin", GOOD
    if result.alarming and not _harmed(result):
        return "Possible harm", DOUBT
    if result.verdict == "worse":
        return "Worse", BAD
    if result.margin_verdict:
        return "Harm not ruled out", DOUBT
    if result.row["role"] == GUARDRAIL:
        return "No harm found" if result.final else "No harm found so far", PLAIN
    return "No clear difference" if result.final else "Too early to tell", PLAIN


def _harmed(result: Result) -> bool:
    """Whether a guardrail settles the decision alone. Lesser alarms only stand in the way of a win.

    It takes the sequential test even on a planned last day, when the primary metrics have spent all of α.
    """
    may_yet_be_tolerable = result.margin_verdict == "unclear" and not result.final
    return result.alarming and result.row["always_valid_verdict"] == "worse" and not may_yet_be_tolerable


def measured(result: Result) -> str:
    """What the metric measures, and which way is better if that is down."""
    if result.formula:
        what = f"{described(result.formula)}."
    else:
        was = f" It was measured as: {result.row['definition']}." if result.row["definition"] else ""
        what = f"This metric has since been changed or removed.{was}"
    return f"{what} Lower is better." if result.row["direction"] == "down" else what


def unit(result: Result) -> str:
    """What the figure of `effect` is measured in. A rate's change is given in percentage points as well."""
    relative = result.relative_interval is not None
    if not (result.formula and is_rate(result.formula)):
        return "of control's level" if relative else "in the metric's own units"
    measure = "of control's level" if relative else "as a fraction of users"
    return f"{measure}, or {points(result.row['effect'])}"


def effect(result: Result) -> tuple[str, str]:
    """With its interval. Relative where that has bounds, and else in the metric's own units."""
    if bounds := result.relative_interval:
        return lift(result.row["relative_effect"]), between(bounds)
    assert result.interval
    return change(result.row["effect"]), between(result.interval, change)


def remarks(result: Result, facts: Facts) -> list[str]:
    """What a reader needs in order not to misread the figure."""
    found = [result.row["note"]] if result.row["note"] else []
    if result.row["role"] == EXPLORATORY:
        found.append("It was added after the first readout, so it has no part in the decision and is not corrected.")
    if not result.interval:
        return found
    low, high = result.interval
    if result.verdict == "inconclusive" and (low > 0 or high < 0):
        found.append("The interval excludes zero, but with this many comparisons that could be chance.")
    if result.margin_verdict:
        shown = {"within": "shown to be less", "beyond": "shown to be more", "unclear": "not shown to be less"}
        margin = f"Harm of up to {percent(result.row['margin'])} of control's level is tolerable."
        found.append(f"{margin} Here it is {shown[result.margin_verdict]}.")
    elif result.verdict == "inconclusive" and result.row["role"] == GUARDRAIL and low <= 0 <= high:
        end, relative = result.row["direction"] == "down", result.relative_interval
        worst = f"{lift(relative[end])} of control's level" if relative else change(result.interval[end])
        found.append(f"A change as bad as {worst} is not ruled out.")
    return found


def progress(facts: Facts) -> str:
    """Where the experiment stands."""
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


def conclusions(facts: Facts) -> list[Conclusion]:
    arms: dict[str, list[Result]] = {}
    for result in facts.all_results:
        arms.setdefault(result.row["arm"], []).append(result)
    return [_conclude(facts, arm, results) for arm, results in arms.items()]


def _metrics(results: list[Result], role: str, verdict: str | None) -> list[str]:
    return [result.row["metric"] for result in results if (result.row["role"], result.verdict) == (role, verdict)]


def _conclude(facts: Facts, arm: str, in_both_designs: list[Result]) -> Conclusion:
    results = [result for result in in_both_designs if result.row["design"] == facts.design]
    reservations = _reservations(facts, results, in_both_designs)
    invalid = invalidated(facts.findings)
    decision, tone, title, advice = _INVALID if invalid else decide(results, facts.final, bool(reservations))
    deciding = [result for result in results if result.row["role"] in (PRIMARY, GUARDRAIL)]
    return Conclusion(arm, decision, tone, title, f"{_tally(results)} {advice}".strip(), reservations, deciding)


def _tally(results: list[Result]) -> str:
    sentences = {
        "Better on {}.": _metrics(results, "primary", "better"),
        "Worse on {}.": _metrics(results, "primary", "worse"),
        "No clear difference on {}.": _metrics(results, "primary", "inconclusive"),
        "Worse on the guardrail {}.": [result.row["metric"] for result in results if _harmed(result)],
    }
    return " ".join(sentence.format(listed(metrics)) for sentence, metrics in sentences.items() if metrics)


def decide(results: list[Result], final: bool, reserved: bool) -> tuple[str, str, str, str]:
    """The decision on one arm's results in one design, with its tone, title and advice."""
    better, worse, unclear = (_metrics(results, "primary", verdict) for verdict in ("better", "worse", "inconclusive"))
    early = "" if final else " This holds despite the early look, but only for the days so far."
    guarding = f"A guardrail is a metric that the feature must not harm.{early}"
    if any(map(_harmed, results)):
        return "do_not_ship", BAD, "Do not ship: a guardrail is worse", guarding
    if better and final and any(result.alarming for result in results):
        return "do_not_ship", BAD, "Do not ship: a guardrail shows signs of harm", guarding
    if better and worse:
        return "mixed", DOUBT, "Mixed: better in some ways, worse in others", f"Weigh the gain against the loss.{early}"
    if worse:
        return "do_not_ship", BAD, "Do not ship: worse than control", early.strip()
    unproven = [one.row["metric"] for one in results if one.row["margin"] and one.margin_verdict != "within"]
    if better and unproven:
        advice = f"Shipping needs the harm to {listed(unproven)} to be shown smaller than its margin."
        if final:
            return "inconclusive", DOUBT, "Better than control, but harm is not ruled out", advice
        return "wait", DOUBT, "Better so far, but harm is not ruled out", f"{advice} Let the experiment run."
    if better and reserved:
        advice = f"Weigh the points below before shipping.{early}"
        return "ship_with_reservations", DOUBT, "Better than control, with reservations", advice
    if better:
        title = "Better than control" if final else "Better than control so far"
        return "ship", GOOD, title, f"The evidence supports shipping.{early}"
    if not unclear:
        title = "No verdict" if final else "No verdict yet"
        return "no_verdict", PLAIN, title, "No primary metric has a figure."
    if final:
        advice = "That is no proof that the feature does nothing: its effect may lie anywhere in the intervals below."
        return "inconclusive", PLAIN, "No clear difference from control", advice
    return "wait", PLAIN, "Too early to tell", "Let the experiment run."


def _reservations(facts: Facts, results: list[Result], in_both_designs: list[Result]) -> list[str]:
    harmed = [result.row["metric"] for result in results if _harmed(result)]
    suspect = {one.row["metric"]: None for one in in_both_designs if one.alarming and one.row["metric"] not in harmed}
    # The always-valid test that guards against a false win is also slow to find harm.
    unbounded = [result for result in results if not result.row["margin"]]
    undecided = [*_metrics(results, "primary", "inconclusive"), *_metrics(unbounded, "guardrail", "inconclusive")]
    early_win = not facts.final and _metrics(results, "primary", "better")
    sentences = {
        "It is too early to rule out harm to {}.": undecided if early_win else [],
        "The guardrail {} shows signs of harm.": list(suspect),
        "The guardrail {} has no figure, so harm to it would go unseen.": _metrics(results, "guardrail", None),
        "There is no figure for {}.": _metrics(results, "primary", None),
        "Among the other metrics, it is worse on {}.": _metrics(results, "secondary", "worse"),
    }
    found = [sentence.format(listed(metrics)) for sentence, metrics in sentences.items() if metrics]
    found += [
        f"{meaning(finding).failure}."
        for finding in failures(facts.findings)
        if meaning(finding).gravity > Gravity.HARMLESS and finding.check != "guardrails"  # that one is by arm
    ]
    if facts.design == "user":
        found.append("Users were randomised one by one, so whatever the feature sets off among friends is missed.")
    if facts.correction == "none" and (tests := primary_tests(facts)) > 1:
        found.append(f"The {tests} primary comparisons are not corrected for their number, so one may pass by chance.")
    if facts.behind:
        found.append("Later days are left out, since their results are out of date.")
    return found


def primary_tests(facts: Facts) -> int:
    return sum(result.row["role"] == "primary" and result.verdict is not None for result in facts.results)


def exploratory(facts: Facts) -> str:
    """A sentence that names the exploratory metrics, or nothing if there are none."""
    names = dict.fromkeys(result.row["metric"] for result in facts.results if result.row["role"] == EXPLORATORY)
    return (
        f"Added after the first readout, so exploratory and no part of the decision: {listed(names)}." if names else ""
    )


def basis(facts: Facts) -> str:
    """Which test the verdicts and intervals rest on."""
    if not facts.final:
        tighter = facts.plan and facts.plan.end and not facts.plan.end_moved
        text = (
            "While the experiment runs, verdicts and intervals are stricter, so that they hold however often you look."
        )
        return f"{text} They tighten on the last day." if tighter else text
    if not facts.ends_as_planned:
        return (
            "The end was set or moved after the first readout, so verdicts and intervals are those of the sequential "
            "test, which holds whenever you stop."
        )
    allowing = any(result.prefix == PLANNED_END for result in facts.results)
    return f"The experiment ended as planned{', and its intervals allow for the daily looks before' * allowing}."


def as_text(facts: Facts) -> str:
    """The top of the report, for a terminal or the Dagster UI."""
    lines = [SYNTHETIC] * facts.project.synthetic + [f"{facts.name}. {progress(facts)}"]
    if not facts.project.metrics:
        lines.append("The project has no metrics, so there is nothing to decide on.")
    for conclusion in conclusions(facts):
        lines += ["", f"{conclusion.arm}: {conclusion.title}.", conclusion.summary, *conclusion.reservations]
        for result in conclusion.results:
            figures = result.row["note"]
            if result.interval:
                figures = f"{effect(result)[0]} {unit(result)}, {confidence(facts)} interval {effect(result)[1]}"
            lines.append(f"  {result.row['metric']} ({result.row['role']}): {label(result)[0]}. {figures}")
    if facts.final and not facts.ends_as_planned:
        lines += ["", basis(facts)]
    if added := exploratory(facts):
        lines += ["", added]
    if failed := failures(facts.findings):
        lines += ["", *(f"Failed check {finding.check}: {finding.description}" for finding in failed)]
    return "\n".join(lines)
