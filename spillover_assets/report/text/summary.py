"""Where an experiment stands, what its verdicts rest on, and the top of its report as text."""

from spillover_assets.helpers.words import counted, full_day, listed, percent
from spillover_assets.inference.corrections import EXPLORATORY
from spillover_assets.report.text.launch import as_lines, caution, shared_assumption
from spillover_assets.report.text.metric import by_cohort, effect, label, unit
from spillover_assets.stages.decision.conclusion import conclusions
from spillover_assets.stages.decision.facts import Facts, interval
from spillover_assets.stages.decision.findings import failures, invalidated

SYNTHETIC = "Synthetic data: these users and events were simulated, and say nothing of any real product."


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


def exploratory(facts: Facts) -> str:
    """A sentence that names the exploratory metrics, or nothing if there are none."""
    names = dict.fromkeys(result.row["metric"] for result in facts.results if result.row["role"] == EXPLORATORY)
    return (
        f"Added after the first readout, so exploratory and no part of the decision: {listed(names)}." if names else ""
    )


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


def as_text(facts: Facts) -> str:
    """Returns the top of the report as text, for a terminal or the Dagster UI."""
    lines = [SYNTHETIC] * facts.project.synthetic + [f"{facts.name}. {progress(facts)}"]
    if facts.experiment.population:
        lines.append(f"Population: {facts.experiment.population}")
    if not facts.project.metrics:
        lines.append("The project has no metrics, so there is nothing to decide on.")
    is_invalid = invalidated(facts.findings)
    for conclusion in conclusions(facts):
        lines += ["", f"{conclusion.arm}: {conclusion.title}.", conclusion.summary, *conclusion.reservations]
        lines += filter(None, [conclusion.hidden_spillover])
        for result in conclusion.results:
            figures = result.row["note"]
            if result.interval:
                figures = f"{effect(result)[0]} {unit(result)}, {confidence(facts)} interval {effect(result)[1]}"
            role = result.row["role"] + ", in doubt" * is_invalid
            lines.append(f"  {result.row['metric']} ({role}): {label(result)[0]}. {figures}")
            lines += [f"    {parts}" for parts in [by_cohort(result, facts)] if parts]
        lines += [] if is_invalid else as_lines(facts, conclusion.arm, confidence(facts))
    if not is_invalid and (assumed := shared_assumption(facts)):
        lines += ["", " ".join(["Assumption:", *assumed])]
    if caution(facts) and not all(launch.withheld for launch in facts.launches.values()):
        lines += ["", caution(facts)]
    if facts.final and not facts.ends_as_planned:
        lines += ["", basis(facts)]
    if added := exploratory(facts):
        lines += ["", added]
    if failed := failures(facts.findings):
        lines += ["", *(f"Failed check {finding.check}: {finding.description}" for finding in failed)]
    return "\n".join(lines)
