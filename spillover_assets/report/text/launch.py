"""The effect at full rollout, in plain words. It says how much a launch would do."""

import re
from collections.abc import Iterable

from spillover_assets.helpers.words import between, lift, listed, number
from spillover_assets.report.text.amounts import difference
from spillover_assets.stages.decision.facts import Facts, Launch, Result
from spillover_assets.stages.decision.facts.launch import is_stale

ESTIMATED = "“If everyone had it” is an estimate that adds what friends pass on. The decision rests on the test."
IN_BRIEF = (
    "“If everyone had it” is an estimate, given where it should be closer than the test. Its range is for one look."
)
AT_OTHERS_COST = "The gain in the test comes at other users' cost."


def remarks(facts: Facts, result: Result, launch: Launch) -> list[str]:
    """Returns the sentences that go with a figure: its two parts if the data tell them apart, and any caveat."""
    row, found = launch.row, []
    if launch.has_clear_spillover(facts.alpha):
        direct, spillover = (
            lift(row[part] / abs(row["baseline"])) if launch.relative_interval else difference(result, row[part])
            for part in ("direct_effect", "spillover_effect")
        )
        found.append(f"Clear evidence of spillover: {direct} from having it, and {spillover} from friends having it.")
    return [*found, *filter(None, (row["at_others_cost"] and AT_OTHERS_COST, row["note"]))]


def why_absent(facts: Facts) -> str:
    """Says why the readouts have no rows of `full_rollout` beside them."""
    if facts.name in facts.freshness.retention.final:
        return "These results became final without it, and are never recomputed."
    if is_stale(facts.freshness, facts.name, facts.day):
        return "Its stored figures are out of date, so they are not shown. Use spillover run."
    return "It has yet to be computed. Use spillover run, or see why with spillover status."


def withheld(facts: Facts, results: Iterable[Result]) -> list[str]:
    """Says why these results' effects at full rollout are withheld, with each reason once."""
    said = [
        (result, [f"Withheld. {launch.row['note'] or launch.row['status']}"] * launch.withheld)
        for result in results
        if (launch := facts.launches.get(result.key))
    ]
    return _each_once(facts, said)


def assumptions(facts: Facts, results: Iterable[Result]) -> list[str]:
    """Returns what these results' effects at full rollout assume, with each sentence once."""
    said = [
        (result, re.split(r"(?<=\.) ", launch.row["assumption"] or ""))
        for result in results
        if (launch := facts.launches.get(result.key)) and not launch.withheld
    ]
    return _each_once(facts, said)


def _name(facts: Facts, result: Result) -> str:
    return f"{result.label} in {result.row['arm']}" if len(facts.experiment.arms) > 2 else result.label


def _each_once(facts: Facts, said: list[tuple[Result, list[str]]]) -> list[str]:
    """Merges the sentences on several comparisons. Those that hold for only some follow the names of these."""
    grouped: dict[str, list[str]] = {}
    for sentence in dict.fromkeys(each for _, sentences in said for each in sentences):
        names = [_name(facts, result) for result, sentences in said if sentence in sentences]
        grouped.setdefault(f"{listed(names, most=len(names))}: " * (len(names) < len(said)), []).append(sentence)
    return [names + " ".join(grouped[names]) for names in sorted(grouped, key=bool)]


def caution(facts: Facts) -> str:
    """Returns a warning that the interval is for one look, or nothing if this look was fixed in advance."""
    if facts.ends_as_planned:
        return ""
    why = "this end was not planned" if facts.final else "the experiment is still running: do not stop it on this"
    return f"The estimate's range holds for one look on a day fixed in advance, and {why}."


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
