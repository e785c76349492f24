"""The decision on each arm, from its metrics' verdicts and the checks."""

from collections.abc import Sequence
from dataclasses import dataclass

from spillover_assets.helpers.words import change, counted, lift, listed
from spillover_assets.inference.cohorts import EVERYONE, MEMBERS, NEWCOMERS
from spillover_assets.inference.corrections import GUARDRAIL, PRIMARY
from spillover_assets.pipeline.checks import Consequence
from spillover_assets.stages.decision.facts import Facts, Periods, Result
from spillover_assets.stages.decision.facts.periods import FADES
from spillover_assets.stages.decision.findings import bearing_on_every_arm, failures, meaning

GOOD, BAD, DOUBT, PLAIN = "good", "bad", "doubt", "plain"
"""The tones in which a decision or a verdict is shown."""

Decided = tuple[str, str, str, str]

_WITHHELD = {
    Consequence.INVALID: (
        "invalid",
        BAD,
        "Do not decide on this: a check failed",
        "None of this can be trusted until the failed check is explained.",
    ),
    Consequence.WAIT: (
        "wait",
        PLAIN,
        "Wait: a day has only partly arrived",
        "Decide once the rest of it has come.",
    ),
}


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
    """The arm's results on the primary metrics and the guardrails."""
    hidden_spillover: str
    """A sentence on how much spillover the readout hides, or nothing if there was no event between users."""


def conclusions(facts: Facts) -> list[Conclusion]:
    """Returns the decision on each arm other than control."""
    arms: dict[str, list[Result]] = {}
    for result in facts.all_results:
        arms.setdefault(result.row["arm"], []).append(result)
    return [_conclude(facts, arm, results) for arm, results in arms.items()]


def _metrics(results: list[Result], role: str, verdict: str | None) -> list[str]:
    return [result.label for result in results if (result.row["role"], result.verdict) == (role, verdict)]


def _conclude(facts: Facts, arm: str, in_both_designs: list[Result]) -> Conclusion:
    results = [result for result in in_both_designs if result.row["design"] == facts.design]
    reservations = _reservations(facts, results, in_both_designs)
    withheld = (_WITHHELD[each.consequence] for each in failures(facts.findings) if each.consequence in _WITHHELD)
    weeks = [facts.periods[result.key] for result in results if result.key in facts.periods]
    decision, tone, title, advice = next(withheld, None) or decide(results, facts.final, bool(reservations), weeks)
    summary = " ".join(filter(None, (_tally(results), advice, _left_out(facts))))
    deciding = [result for result in results if result.row["role"] in (PRIMARY, GUARDRAIL)]
    return Conclusion(arm, decision, tone, title, summary, reservations, deciding, _hidden_spillover(facts, arm))


def _left_out(facts: Facts) -> str:
    """Says whom the decision leaves out, if people arrived during the experiment and it is not of them."""
    experiment, late = facts.experiment, facts.assignment.late_users
    if not late or (experiment.enrols_newcomers and facts.cohort == EVERYONE):
        return ""
    newcomers = f"This leaves out {counted(late, 'newcomer')}, who arrived after the arms were drawn"
    if experiment.enrols_newcomers:
        return f"{newcomers}: its analysis was planned on the members alone."
    credited = ", apart from what the members' recruits did" * (facts.cohort == EVERYONE)
    return f"{newcomers} and got no arm{credited}."


def _harmed_cohorts(facts: Facts, results: list[Result]) -> dict[str, list[str]]:
    """Returns by cohort the metrics that look worse for it, though they are not for all who decide.

    It takes the test for one look, since the sequential one is slow to find harm and a false alarm costs little.
    """
    deciding = (one for one in results if one.row["role"] in (PRIMARY, GUARDRAIL) and one.verdict != "worse")
    parts = [part for result in deciding for part in facts.parts.get(result.key, {}).values()]
    worse = [part for part in parts if part.row["verdict"] == "worse" and part.margin_verdict != "within"]
    cohorts = (cohort for cohort in (NEWCOMERS, MEMBERS) if cohort != facts.cohort)
    return {cohort: [part.label for part in worse if part.row["cohort"] == cohort] for cohort in cohorts}


def _hidden_spillover(facts: Facts, arm: str) -> str:
    """Says how much of any spillover the arm's readout hides, which is one less its exposure contrast."""
    days = facts.assignment.containment.get((facts.design, arm))
    if not days or days[-1]["exposure_contrast"] is None:
        return ""
    hidden = 5 * round(20 * (1 - days[-1]["exposure_contrast"]))
    amount = "nearly all" if hidden >= 95 else "almost none" if hidden <= 0 else f"about {hidden}%"
    by_user = "Users were randomised one by one. " * (facts.assignment.is_by_user and facts.design != "user")
    return f"{by_user}The test misses {amount} of any spillover, which is what the feature sets off among friends."


def _tally(results: list[Result]) -> str:
    sentences = {
        "Better on {}.": _metrics(results, "primary", "better"),
        "Worse on {}.": _metrics(results, "primary", "worse"),
        "No clear difference on {}.": _metrics(results, "primary", "inconclusive"),
        "Worse on the guardrail {}.": [result.label for result in results if is_harmed(result)],
    }
    return " ".join(sentence.format(listed(metrics)) for sentence, metrics in sentences.items() if metrics)


def is_harmed(result: Result) -> bool:
    """Whether a guardrail settles the decision alone. Lesser alarms only stand in the way of a win.

    It takes the sequential test even on a planned last day, when the primary metrics have spent all of α.
    """
    may_yet_be_tolerable = result.margin_verdict == "unclear" and not result.final
    return result.alarming and result.row["always_valid_verdict"] == "worse" and not may_yet_be_tolerable


def decide(results: list[Result], final: bool, reserved: bool, weeks: Sequence[Periods] = ()) -> Decided:
    """Decides on one arm's results in one design. Returns the decision, and its tone, title and advice.

    `final` says that the experiment is finished, and `reserved` that there is a reservation. `weeks` are the results'
    periods. Where the latest contradicts a total, only another metric's harm still settles the decision.
    """
    on_totals = _decide_on_totals(results, final, reserved)
    changed = [each for each in weeks if each.total.row["role"] in (PRIMARY, GUARDRAIL) and each.contradicts]
    others = [result for result in results if all(result.key != each.total.key for each in changed)]
    is_worse = _metrics(others, PRIMARY, "worse") or any(is_harmed(one) or (final and one.alarming) for one in others)
    if not changed or (on_totals[0] == "do_not_ship" and is_worse):
        return on_totals
    found = " ".join(map(_latest_against_total, changed))
    if final:
        advice = f"{found} The latest week is the better guide to what a launch would go on doing."
        return "mixed", DOUBT, "Mixed: the latest week contradicts the total", advice
    return "wait", DOUBT, "Wait: the latest week contradicts the total", f"{found} Let the experiment run."


def _latest_against_total(weeks: Periods) -> str:
    assert weeks.latest is not None
    rows = week, _ = weeks.latest, weeks.total.row
    has_lifts = all(row["relative_effect"] is not None for row in rows)
    latest, total = (lift(row["relative_effect"]) if has_lifts else change(row["effect"]) for row in rows)
    return f"The effect on {weeks.total.label} is {total} in all, but {latest} in week {week['period']}."


def _decide_on_totals(results: list[Result], final: bool, reserved: bool) -> Decided:
    better, worse, unclear = (_metrics(results, "primary", verdict) for verdict in ("better", "worse", "inconclusive"))
    early = "" if final else " This holds despite the early look, but only for the days so far."
    guarding = f"A guardrail is a metric that the feature must not harm.{early}"
    if any(map(is_harmed, results)):
        return "do_not_ship", BAD, "Do not ship: a guardrail is worse", guarding
    if better and final and any(result.alarming for result in results):
        return "do_not_ship", BAD, "Do not ship: a guardrail shows signs of harm", guarding
    if better and worse:
        return "mixed", DOUBT, "Mixed: better in some ways, worse in others", f"Weigh the gain against the loss.{early}"
    if worse:
        return "do_not_ship", BAD, "Do not ship: worse than control", early.strip()
    unproven = [one.label for one in results if one.row["margin"] and one.margin_verdict != "within"]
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
        advice = "That is no proof that the feature does nothing: its effect may lie anywhere in the ranges below."
        return "inconclusive", PLAIN, "No clear difference from control", advice
    return "wait", PLAIN, "Too early to tell", "Let the experiment run."


def _reservations(facts: Facts, results: list[Result], in_both_designs: list[Result]) -> list[str]:
    harmed = [result.label for result in results if is_harmed(result)]
    suspect = {one.label: None for one in in_both_designs if one.alarming and one.label not in harmed}
    # The always-valid test that guards against a false win is also slow to find harm.
    unbounded = [result for result in results if not result.row["margin"]]
    undecided = [*_metrics(results, "primary", "inconclusive"), *_metrics(unbounded, "guardrail", "inconclusive")]
    wins = [one for one in results if one.is_win]
    early_win = not facts.final and wins
    weeks = (facts.periods.get(one.key) for one in wins)
    fading = [each.total.label for each in weeks if each and each.trend == FADES and not each.contradicts]
    moved = [one.label for one in wins if (launch := facts.launches.get(one.key)) and launch.row["at_others_cost"]]
    unexamined = [one.label for one in wins if one in facts.unexamined_gains]
    sentences = {
        "The gain in {} comes at other users' cost.": moved,
        "Whether the gain in {} comes at other users' cost has yet to be worked out.": unexamined,
        "The gain in {} fades from week to week.": fading,
        "It is too early to rule out harm to {}.": undecided if early_win else [],
        "The guardrail {} shows signs of harm.": list(suspect),
        "The guardrail {} has no figure, so harm to it would go unseen.": _metrics(results, "guardrail", None),
        "There is no figure for {}.": _metrics(results, "primary", None),
        "Among the other metrics, it is worse on {}.": _metrics(results, "secondary", "worse"),
        **{
            f"For {cohort}, it looks worse on {{}}.": names for cohort, names in _harmed_cohorts(facts, results).items()
        },
    }
    found = [sentence.format(listed(metrics)) for sentence, metrics in sentences.items() if metrics]
    found += [
        f"{meaning(finding).failure}."
        for finding in bearing_on_every_arm(facts.findings)
        if finding.consequence is not Consequence.WAIT
    ]
    if facts.design == "user":
        found.append("Users were randomised one by one, so the readout misses what the feature sets off among friends.")
    if facts.correction == "none" and (tests := _primary_tests(facts)) > 1:
        found.append(f"The {tests} primary comparisons are not corrected for their number, so one may pass by chance.")
    if facts.behind:
        found.append("Later days are left out, since their results are out of date.")
    return found


def _primary_tests(facts: Facts) -> int:
    return sum(result.row["role"] == "primary" and result.verdict is not None for result in facts.results)
