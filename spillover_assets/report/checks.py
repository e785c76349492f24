"""What each check means for someone who has to decide."""

from dataclasses import dataclass
from enum import IntEnum

from spillover_assets.pipeline.scope import Finding


class Gravity(IntEnum):
    """Of a failure."""

    HARMLESS = 0
    RESERVATION = 1
    FATAL = 2


@dataclass(frozen=True)
class Meaning:
    subject: str
    failure: str
    consequence: str
    gravity: Gravity = Gravity.RESERVATION


_UNFAIR = "The arms may not be comparable, so a difference between them need not come from the feature."
_LEAKY = "What the feature sets off reaches control too, so its effect at full rollout may differ from this one."
_PARTIAL = "The figures may rest on part of the events."
_MEANINGS = {
    "sample_ratio": Meaning("Size of the arms", "The arms are not as large as planned", _UNFAIR, Gravity.FATAL),
    "pre_period_balance": Meaning(
        "Arms alike before the start", "The arms differed before the start", _UNFAIR, Gravity.FATAL
    ),
    "guardrails": Meaning("Guardrails", "A guardrail looks worse than control", "The feature may be doing harm."),
    "analysis_plan": Meaning(
        "Analysis fixed in advance",
        "The analysis changed after results were available",
        "A choice made with the results in view can make chance look like an effect.",
    ),
    "observed_wgsr": Meaning("Spillover contained", "Too much spillover crossed between the arms", _LEAKY),
    "expected_wgsr": Meaning("Spillover expected to be contained", "The clusters were expected to leak", _LEAKY),
    "rejected_rows": Meaning("Readable logs", "Too many rows of a log could not be read", _PARTIAL),
    "volume": Meaning("Complete days", "Some days have too few events", _PARTIAL),
    "behaviors": Meaning(
        "Behaviors in the logs", "The logs lack something that the settings name", "A metric may be counting nothing."
    ),
    "max_cluster_size": Meaning(
        "Size of the clusters",
        "A cluster is larger than the cap",
        "A few large clusters can sway the result, and make its intervals less reliable.",
    ),
    "stability": Meaning(
        "Stable clusters",
        "The clusters change much from week to week",
        "The comparison stays fair, but more spillover may cross between the arms as the weeks pass.",
        Gravity.HARMLESS,
    ),
    "winsorising": Meaning(
        "Caps on heavy users",
        "A metric could not be capped",
        "The comparison stays fair, but a few heavy users can widen its interval.",
        Gravity.HARMLESS,
    ),
}
_NEED_DATA = ("expected_wgsr", "observed_wgsr", "pre_period_balance", "stability")


def meaning(finding: Finding) -> Meaning:
    return _MEANINGS.get(finding.check) or Meaning(finding.check, f"The check {finding.check} failed", "")


def failures(findings: list[Finding]) -> list[Finding]:
    """The gravest first."""
    return sorted((finding for finding in findings if not finding.passed), key=lambda one: -meaning(one).gravity)


def invalidated(findings: list[Finding]) -> bool:
    return any(meaning(finding).gravity == Gravity.FATAL for finding in failures(findings))


def outcome(finding: Finding) -> str:
    """A check with nothing to measure does not fail, but it is no assurance either."""
    if not finding.passed:
        return "Failed"
    unmeasured = finding.check in _NEED_DATA and (not finding.figures or None in finding.figures.values())
    return "Not measured" if unmeasured else "Passed"
