"""One metric's verdict and effect, in plain words."""

from spillover_assets.helpers.words import lift, percent
from spillover_assets.inference.cohorts import EVERYONE, NEWCOMERS
from spillover_assets.inference.corrections import EXPLORATORY, GUARDRAIL
from spillover_assets.report.text.amounts import change, difference
from spillover_assets.report.wording import described, is_rate
from spillover_assets.stages.decision.conclusion import BAD, DOUBT, GOOD, PLAIN, is_harmed
from spillover_assets.stages.decision.facts import Facts, Result


def verdict(result: Result) -> tuple[str, str]:
    """Returns a metric's verdict in a few words, and the tone to show it in."""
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
    if result.alarming and not is_harmed(result):
        return "Possible harm", DOUBT
    if result.verdict == "worse":
        return "Worse", BAD
    if result.margin_verdict:
        return "Harm not ruled out", DOUBT
    if result.row["role"] == GUARDRAIL:
        return "No harm found" if result.final else "No harm found so far", PLAIN
    return "No clear difference" if result.final else "Too early to tell", PLAIN


def measured(result: Result) -> str:
    """Says what the metric measures."""
    if result.formula:
        return f"{described(result.formula)}."
    was = f" It was measured as: {result.row['definition']}." if result.row["definition"] else ""
    return f"This metric has since been changed or removed.{was}"


def newcomers_share(part: Result) -> str:
    """Says how much of a metric is the newcomers', given their result."""
    row, is_ratio = part.row, bool(part.formula and part.formula.denominator)
    shares = {
        "its denominator" if is_ratio else "users": row["denominator_share"],
        "this metric": row["numerator_share"],
    }
    return " and ".join(
        f"{share:.0%} of {what}" for what, share in shares.items() if share is not None and 0 <= share <= 1
    )


def by_cohort(result: Result, facts: Facts) -> str:
    """Gives a result's effect on members and on newcomers, or nothing unless both have a lift with bounds."""
    parts, said = facts.parts.get(result.key, {}), []
    for cohort, part in parts.items() if all(part.relative_interval for part in parts.values()) else ():
        share = newcomers_share(part) if cohort == NEWCOMERS else ""
        size, bounds = change(part, part.row, test=part.prefix)
        said.append(f"{cohort.capitalize()}{f', who are {share}' * bool(share)}: {size} ({bounds}).")
    return " ".join(said)


def remarks(result: Result, facts: Facts) -> list[str]:
    """Returns the sentences that a reader needs in order not to misread the figure."""
    found = [result.row["note"]] if result.row["note"] else []
    if not result.interval:
        return found
    if result.key in facts.parts and facts.cohort == EVERYONE and result.formula and is_rate(result.formula):
        found.append("Bringing in more newcomers raises this too.")
    low, high = result.interval
    if result.verdict == "inconclusive" and (low > 0 or high < 0):
        found.append("The range excludes zero, but with this many comparisons that could be chance.")
    if result.margin_verdict:
        shown = {"within": "shown to be less", "beyond": "shown to be more", "unclear": "not shown to be less"}
        margin = f"Harm of up to {percent(result.row['margin'])} is tolerable."
        found.append(f"{margin} Here it is {shown[result.margin_verdict]}.")
    elif result.verdict == "inconclusive" and result.row["role"] == GUARDRAIL and low <= 0 <= high:
        end, relative = result.row["direction"] == "down", result.relative_interval
        worst = lift(relative[end]) if relative else difference(result, result.interval[end])
        found.append(f"A change as bad as {worst} is not ruled out.")
    return found
