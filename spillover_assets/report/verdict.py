"""The table `verdicts` and the checks, in plain words. Nothing here tests anything anew."""

from dataclasses import dataclass

from spillover_assets.pipeline.checks import Gravity
from spillover_assets.report.checks import failures, invalidated, meaning
from spillover_assets.report.facts import Facts, Result
from spillover_assets.report.wording import between, change, counted, full_day, lift, listed, percent

GOOD, BAD, DOUBT, PLAIN = "good", "bad", "doubt", "plain"
SYNTHETIC = "Synthetic data: these users and events were simulated, and say nothing of any real product."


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
    if result.verdict != "inconclusive":
        return ("Better", GOOD) if result.verdict == "better" else ("Worse", BAD)
    if result.row["role"] == "guardrail":
        if result.row["verdict"] == "worse":
            return "Possible harm", DOUBT
        return "No harm found" if result.final else "No harm found so far", PLAIN
    return "No clear difference" if result.final else "Too early to tell", PLAIN


def effect(result: Result) -> tuple[str, str]:
    """With its interval. Relative where that has bounds, and else in the metric's own units."""
    if bounds := result.relative_interval:
        return lift(result.row["relative_effect"]), between(bounds)
    assert result.interval
    return change(result.row["effect"]), between(result.interval, change)


def remarks(result: Result, facts: Facts) -> list[str]:
    """What a reader needs in order not to misread the figure."""
    found = [result.row["note"]] if result.row["note"] else []
    if not result.interval:
        return found
    if not result.relative_interval:
        found.append("The effect is in the metric's own units.")
    low, high = result.interval
    if result.verdict == "inconclusive" and (low > 0 or high < 0):
        found.append("The interval excludes zero, but with this many comparisons that could be chance.")
    elif result.verdict == "inconclusive" and result.row["role"] == "guardrail":
        end = facts.project.metrics[result.row["metric"]].direction == "down"
        worst = lift(result.relative_interval[end]) if result.relative_interval else change(result.interval[end])
        found.append(f"A change as bad as {worst} is not ruled out.")
    return found


def progress(facts: Facts) -> str:
    """Where the experiment stands."""
    start, end = facts.experiment.start, facts.experiment.end
    if facts.day is None:
        return f"No results yet. The first day is {full_day(start)}."
    days = (facts.day - start).days + 1
    if facts.final:
        return f"Finished: {counted(days, 'day')}, {full_day(start)} to {full_day(facts.day)}."
    planned = f"of {(end - start).days + 1}" if end else "with no end set"
    state = "Incomplete" if facts.behind else "Still running"
    return f"{state}: day {days} {planned}, with data through {full_day(facts.day)}."


def confidence(facts: Facts) -> str:
    return percent(1 - facts.experiment.alpha)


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
    decision, tone, title, advice = _decide(facts, results, bool(reservations))
    deciding = [result for result in results if result.row["role"] != "secondary"]
    return Conclusion(arm, decision, tone, title, f"{_tally(results)} {advice}".strip(), reservations, deciding)


def _tally(results: list[Result]) -> str:
    sentences = {
        "Better on {}.": _metrics(results, "primary", "better"),
        "Worse on {}.": _metrics(results, "primary", "worse"),
        "No clear difference on {}.": _metrics(results, "primary", "inconclusive"),
        "Worse on the guardrail {}.": _metrics(results, "guardrail", "worse"),
    }
    return " ".join(sentence.format(listed(metrics)) for sentence, metrics in sentences.items() if metrics)


def _decide(facts: Facts, results: list[Result], reserved: bool) -> tuple[str, str, str, str]:
    better, worse, unclear = (_metrics(results, "primary", verdict) for verdict in ("better", "worse", "inconclusive"))
    early = "" if facts.final else " This holds despite the early look, but only for the days so far."
    if invalidated(facts.findings):
        advice = "None of this can be trusted until the failed check is explained."
        return "invalid", BAD, "Do not decide on this: a check failed", advice
    if _metrics(results, "guardrail", "worse"):
        advice = f"A guardrail is a metric that the feature must not harm.{early}"
        return "do_not_ship", BAD, "Do not ship: a guardrail is worse", advice
    if better and worse:
        return "mixed", DOUBT, "Mixed: better in some ways, worse in others", f"Weigh the gain against the loss.{early}"
    if worse:
        return "do_not_ship", BAD, "Do not ship: worse than control", early.strip()
    if better and reserved:
        advice = f"Weigh the points below before shipping.{early}"
        return "ship_with_reservations", DOUBT, "Better than control, with reservations", advice
    if better:
        title = "Better than control" if facts.final else "Better than control so far"
        return "ship", GOOD, title, f"The evidence supports shipping.{early}"
    if not unclear:
        title = "No verdict" if facts.final else "No verdict yet"
        return "no_verdict", PLAIN, title, "No primary metric has a figure."
    if facts.final:
        advice = "That is no proof that the feature does nothing: its effect may lie anywhere in the intervals below."
        return "inconclusive", PLAIN, "No clear difference from control", advice
    return "wait", PLAIN, "Too early to tell", "Let the experiment run."


def _reservations(facts: Facts, results: list[Result], in_both_designs: list[Result]) -> list[str]:
    harmed = _metrics(results, "guardrail", "worse")
    suspect = {
        result.row["metric"]: None
        for result in in_both_designs
        if (result.row["role"], result.row["verdict"]) == ("guardrail", "worse") and result.row["metric"] not in harmed
    }
    # The always-valid test that guards against a false win is also slow to find harm.
    undecided = [*_metrics(results, "primary", "inconclusive"), *_metrics(results, "guardrail", "inconclusive")]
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
    if facts.experiment.correction == "none" and (tests := primary_tests(facts)) > 1:
        found.append(f"The {tests} primary comparisons are not corrected for their number, so one may pass by chance.")
    if facts.behind:
        found.append("Later days are left out, since their results are out of date.")
    return found


def primary_tests(facts: Facts) -> int:
    return sum(result.row["role"] == "primary" and result.verdict is not None for result in facts.results)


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
                figures = f"{effect(result)[0]}, {confidence(facts)} interval {effect(result)[1]}"
            lines.append(f"  {result.row['metric']} ({result.row['role']}): {label(result)[0]}. {figures}")
    if failed := failures(facts.findings):
        lines += ["", *(f"Failed check {finding.check}: {finding.description}" for finding in failed)]
    return "\n".join(lines)
